"""Exact solves by a sparse factorisation."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from ddprec.direct import SingularMatrix

from .elimination import Elimination
from .factor import Factor
from .interface import Solver, Space
from .matrix import Matrix
from .runs import run_solvers
from .series import Series
from .user import ForeignSolver


class DirectSpace(Space):
    """Eliminates the unknowns in `order`, or with SuperLU's pivoting where that is needed.

    The factors for steps that differ may take `memory` bytes.
    """

    name, exact = "direct", True

    def __init__(self, order: np.ndarray, capacity: int, memory: float = 0.0) -> None:
        self.order, self.capacity, self._memory = order, capacity, memory
        self._elimination: Elimination | None = None  # kept, as Newton steps share their pattern

    def solver(self, matrix: Matrix) -> Solver:
        try:
            factor = Factor(matrix, self.order)
            if _is_accurate(factor, matrix):
                return factor
        except SingularMatrix:
            pass
        try:
            return ForeignSolver(splu(sparse.csc_array(matrix.entries)), exact=True)
        except RuntimeError:
            raise SingularMatrix(
                "the shifted time step, mass + Δt (stiffness + mass/√omega), is singular"
            ) from None

    def lane_solvers(
        self, mass: Matrix, rates: Series, durations: np.ndarray, slots: list[int]
    ) -> list[Solver] | None:
        patterns, known = (
            [rates.steady, *(term.pattern for term in rates.changing)],
            self._elimination,
        )
        if not known or any(known.pattern.places_of(each) is None for each in (mass, *patterns)):
            known = self._elimination = Elimination(mass.joined_with(patterns), self.order)
        return run_solvers(known, mass, rates, durations, slots, self._memory)

    def stacked(self, stages: int) -> Space:
        order = self.order[:, None] + self.order.size * np.arange(stages)
        return DirectSpace(order.ravel(), max(self.capacity // stages**2, 1))


def _is_accurate(factor: Factor, matrix: Matrix) -> bool:
    """Whether leaving out the pivoting cost no digits, as it can with strong convection."""
    b = matrix @ (1.5 + matrix.noise(1) / 2)
    factor.solve(b, x := np.empty_like(b))
    return bool(np.all(abs(matrix @ x - b) <= 1e-12 * (abs(matrix) @ abs(x))))
