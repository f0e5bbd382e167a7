"""The spatial matrices of this rank's steps."""

import numpy as np
import scipy.sparse as sparse

from ddprec.runtime import checks

from .budget import Budget
from .data import ProblemData
from .spatial.blocks import Sparse
from .spatial.mass import Mass
from .spatial.steppers import Steppers


class LocalMatrices:
    """M, B, M_c, and Δt and K for each of the `steps` that this rank owns. Does not communicate."""

    def __init__(self, data: ProblemData, steps: slice, budget: Budget) -> None:
        self.data, self.dt = data, data.durations(steps)
        self.stiffness = [data.stiffness(steps.start)]
        for step in range(steps.start + 1, steps.stop):
            self.stiffness.append(_share_storage(data.stiffness(step), self.stiffness[-1]))
        self.symmetric = not data.varying and checks.is_symmetric(self.stiffness[0])
        self._constant = None if data.varying else Sparse(self.stiffness[0])
        self._transposes = [matrix.T for matrix in self.stiffness] if data.varying else []  # views

        direct = budget.order is not None
        self.steppers = Steppers(budget.spatial_solver, Sparse(data.mass), budget.order)
        self.mass = self.control_mass = Mass("mass", data.mass, direct, budget.order)
        if not data.distributed:
            self.control_mass = Mass("control_mass", data.control_mass, direct)
        self.control_operator = Sparse(data.control_operator)

    def add_stiffness(
        self, steps: np.ndarray, x: np.ndarray, out: np.ndarray, transpose: bool
    ) -> None:
        """Add Δt K x, or Δt Kᵀ x, to `out`. Each lane of these blocks is one of the `steps`."""
        if self._constant:
            matrix = self._constant.T if transpose and not self.symmetric else self._constant
            matrix.multiply(x, out, self.dt[steps], out)
            return
        matrices = self._transposes if transpose else self.stiffness
        columns = zip(steps, np.ascontiguousarray(x.T), strict=True)
        out += np.transpose([matrices[step] @ column for step, column in columns]) * self.dt[steps]

    def control_reach(self, free: np.ndarray | float = 1.0) -> sparse.csr_array:
        """N with N M⁻¹ Nᵀ ≈ B M_c⁻¹ Bᵀ: the mass matrix, scaled by the control's local strength.

        Row sums give that strength, unless a few controls act on many unknowns each. Then the
        diagonals give a far smaller one, which suits all but a few spatial modes.
        `free` weights each control.
        """
        data = self.data
        if data.distributed and np.all(free == 1):
            return data.mass

        def strengths(operator: sparse.csr_array, mass: sparse.csr_array, weights: object) -> list:
            by_rows = abs(operator) @ (weights * abs(operator).sum(axis=0) / abs(mass).sum(axis=0))
            return [by_rows, operator.power(2) @ (weights / mass.diagonal())]

        by_rows, by_diagonals = np.divide(
            strengths(data.control_operator, data.control_mass, free),
            strengths(data.mass, data.mass, 1.0),
        )
        scale = sparse.diags_array(np.minimum(by_rows, 4 * by_diagonals) ** 0.25)
        return sparse.csr_array(scale @ data.mass @ scale)


def _share_storage(matrix: sparse.csr_array, earlier: sparse.csr_array) -> sparse.csr_array:
    if matrix is earlier:
        return matrix
    if np.array_equal(matrix.indptr, earlier.indptr) and np.array_equal(
        matrix.indices, earlier.indices
    ):
        if np.array_equal(matrix.data, earlier.data):
            return earlier
        matrix.indptr, matrix.indices = earlier.indptr, earlier.indices
    return matrix
