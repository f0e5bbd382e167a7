"""What both applications need from the machine: ranks, PETSc, memory, files, a command line.

Internal to the project: these names may change between releases.
"""
