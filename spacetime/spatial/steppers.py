"""Time steps with one matrix, by a factorisation, by multigrid or by the user's solver."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from ddprec.direct import SingularMatrix
from ddprec.runtime import checks

from .blocks import Sparse
from .factor import Factor
from .multigrid import Multigrid

SpatialSolver = str | Callable[[sparse.csc_array], Any]


class Stepper(Protocol):
    """See `Factor.step`. If `exact`, the step is right to rounding error."""

    exact: bool

    def step(
        self, b: np.ndarray, carry: np.ndarray, out: np.ndarray, weights: np.ndarray | None = None
    ) -> None: ...


class SolverSteps:
    """Steps by anything with a method `solve(b, trans)`.

    The solver computes only the change from `carry`. An approximate one then errs by a part of
    that change. A part of the whole state, lost at each step, would swamp the slow decay.
    """

    def __init__(self, solver: Any, matrix: Any, mass: Sparse, *, exact: bool = False) -> None:
        if not callable(getattr(solver, "solve", None)):
            raise TypeError("spatial_solver must return an object with a method solve(b, trans)")
        self.solver, self.mass, self.exact = solver, mass, exact
        self.excess = Sparse(matrix - mass.matrix)

    def step(
        self, b: np.ndarray, carry: np.ndarray, out: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        if weights is None:
            defect = self.excess.multiply(carry, weights=-1, base=b)
        else:
            defect = self.mass.multiply(b, weights=weights)
            self.excess.T.multiply(carry, defect, -1, defect)
        change = self.solver.solve(defect, "N" if weights is None else "T")
        change = checks.real_array("the result of spatial_solver", change)
        if change.shape != b.shape and not (b.shape[1] == 1 and change.shape == (b.size,)):
            raise ValueError(f"spatial_solver returned shape {change.shape} for {b.shape}")
        np.add(carry, change.reshape(b.shape), out=out)


class Steppers:
    """Makes the stepper for a matrix. `kind` is "direct", with an `order`, "amg" or a function."""

    def __init__(self, kind: SpatialSolver, mass: Sparse, order: np.ndarray | None) -> None:
        self.kind, self.mass, self.order = kind, mass, order

    def __call__(self, matrix: sparse.csr_array) -> Stepper:
        if callable(self.kind):
            return SolverSteps(self.kind(sparse.csc_array(matrix, copy=True)), matrix, self.mass)
        symmetric = checks.is_symmetric(matrix)
        if self.order is None:
            return SolverSteps(Multigrid(matrix, symmetric), matrix, self.mass)
        try:
            factor = Factor(matrix, self.mass, self.order, symmetric)
            if _is_accurate(factor, matrix):
                return factor
        except SingularMatrix:
            pass
        try:
            return SolverSteps(splu(sparse.csc_array(matrix)), matrix, self.mass, exact=True)
        except RuntimeError:
            raise SingularMatrix(
                "the shifted time step, mass + Δt (stiffness + mass/√omega), is singular"
            ) from None


def _is_accurate(factor: Factor, matrix: sparse.csr_array) -> bool:
    """Whether leaving out the pivoting cost no digits, as it can with strong convection."""
    b = matrix @ np.random.default_rng(0).uniform(1, 2, (matrix.shape[0], 1))
    x = np.zeros_like(b)
    factor.step(b, x, x)
    return bool(np.all(abs(matrix @ x - b) <= 1e-12 * (abs(matrix) @ abs(x))))
