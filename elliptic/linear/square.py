"""P1 finite elements on DOLFINx's unit square, which all three benchmarks share."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from ddprec.runtime.forms import compile_form
from ddprec.runtime.memory import require_memory
from ddprec.runtime.ranks import Comm
from ddprec.runtime.stack import dolfinx_petsc, require_dolfinx


def corner_bump(x: np.ndarray) -> np.ndarray:
    """The target ŷ = (2x₁ − 1)² (2x₂ − 1)² on [0, ½]², and zero elsewhere."""
    return (np.minimum(2 * x[:2] - 1, 0) ** 2).prod(axis=0)


def node_count(n: int) -> float:
    """For estimates of memory, which must not overflow at an absurd `n`."""
    return float(min(n, 10**50) + 1) ** 2


def assembly_bytes(n: int, comm: Comm) -> float:
    """The memory of one rank for the mesh and the matrices. Rank 0 first makes all the cells."""
    return node_count(n) * (300 + 900 / comm.size)


class UnitSquare(ExitStack):
    """The mesh with `n` cells a side. Closing it destroys the matrices that it assembled."""

    def __init__(self, n: int, comm: Comm) -> None:
        super().__init__()
        dolfinx = require_dolfinx("assembling a benchmark")
        require_memory(comm, assembly_bytes(n, comm), f"a mesh with n = {n}")
        self.n, self.comm = int(n), comm
        no_ghosts = dolfinx.mesh.GhostMode.none
        self.mesh = dolfinx.mesh.create_unit_square(comm, self.n, self.n, ghost_mode=no_ghosts)
        self.space = dolfinx.fem.functionspace(self.mesh, ("Lagrange", 1))

    @property
    def points(self) -> np.ndarray:
        """The 2 × n coordinates of this rank's nodes."""
        return self.space.tabulate_dof_coordinates()[: self.space.dofmap.index_map.size_local, :2].T

    def keep(self, petsc_object: Any) -> Any:
        self.callback(petsc_object.destroy)
        return petsc_object

    def assemble(self, integrand: Any) -> Any:
        """The PETSc matrix of a bilinear form."""
        import ufl

        matrix = self.keep(dolfinx_petsc().assemble_matrix(compile_form(integrand * ufl.dx)))
        matrix.assemble()
        return matrix

    def mass(self, rows: Any = None, columns: Any = None) -> Any:
        """The matrix of L² products between two spaces, which are P1 by default."""
        import ufl

        trial, test = ufl.TrialFunction(columns or self.space), ufl.TestFunction(rows or self.space)
        return self.assemble(trial * test)

    def laplacian(self) -> Any:
        import ufl

        trial, test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        return self.assemble(ufl.inner(ufl.grad(trial), ufl.grad(test)))

    def function(self, values: np.ndarray, space: Any = None) -> Any:
        """The DOLFINx function with these values on this rank's nodes. Collective."""
        from dolfinx import fem

        function = fem.Function(space or self.space)
        function.x.array[: values.size] = values
        function.x.scatter_forward()
        return function
