"""Sweeps and scaling studies, behind `spacetime study`. These names are internal.

`cases` expands the sweep. `runner` starts a `worker` on the ranks of each case, at once or from
a `batch` script, and `store` keeps the outcome. `table` and `figures` present the stored cases.
"""
