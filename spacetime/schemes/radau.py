"""Radau IIA with two stages: third order, and it damps stiff modes as Euler does."""

from collections.abc import Container, Mapping

import numpy as np

from ..space.interface import Solver
from ..space.likeness import Signatures, difference
from ..space.matrix import Matrix
from ..space.resolvent import Resolvent
from ..space.series import Changing, Series
from ..space.stepping import own_solvers, step_solvers
from .interface import Scheme, Step
from .lagged import LaggedStep

_BUTCHER = np.array([[5 / 12, -1 / 12], [3 / 4, 1 / 4]])
_POLE = 6**-0.5  # γ, the size of the eigenvalues of the Butcher matrix
_PIVOTS = np.array([9 / 8, 1.0])  # of T


class Radau(Scheme):
    """The stages' matrix is T ⊗ M + Δt diag(b) ⊗ R: one complex shift of R, in effect."""

    name, butcher = "radau", _BUTCHER
    orders = {"state": 3, "control": 2, "objective": 3}

    def steps(self, typical: Resolvent, rates: Series, durations: np.ndarray) -> list[Step]:
        return [
            LaggedStep(solver, rates, 2 * slot, np.outer(self.weights, durations[slot]))
            for slot, solver in enumerate(self._solvers(typical, rates, durations))
        ]

    def _solvers(self, typical: Resolvent, rates: Series, durations: np.ndarray) -> list[Solver]:
        """One exact factor for both stages if all steps are alike, and else real solves."""
        space, mass = typical.space.stacked(2), typical.mass
        if space and not rates.changing and np.ptp(durations) == 0:
            decay = rates.steady.stacked(np.diag(self.weights * durations[0, 0]))
            return [space.solver(mass.stacked(self.derivative) + decay)] * len(durations)
        apart = _far_apart(mass, rates, durations)
        blocks = [2 * slot + stage for slot in apart for stage in (0, 1)]
        lengths = np.kron(durations, (self.weights / _PIVOTS)[:, None])
        own = own_solvers(typical, rates, lengths, blocks)
        shorter = typical.over(_POLE * typical.duration)
        means = step_solvers(shorter, _mean_of_stages(rates, apart), _POLE * durations)
        return [
            _StageByStage(own[2 * slot], own[2 * slot + 1], mass, self.derivative)
            if slot in apart
            else _RealSolves(mean, mass)
            for slot, mean in enumerate(means)
        ]


class _RealSolves(Solver):
    """W (γ + (a − γ) M W) diag(b)⁻¹ with W = (M + γ Δt R)⁻¹, on both stages.

    That is the inverse of the stages' matrix, with (1 + γ z)² in place of its determinant
    1 + 2z/3 + z²/6. It is exact for no decay z and for endless decay, and off by 9% at most.
    """

    def __init__(self, solver: Solver, mass: Matrix) -> None:
        self._solver, self._mass = solver, mass

    def solve(self, b: np.ndarray, out: np.ndarray, transpose: bool = False) -> None:
        first, second = (
            (matrix / _BUTCHER[-1]).T if transpose else matrix / _BUTCHER[-1]
            for matrix in (_POLE * np.eye(2), _BUTCHER - _POLE * np.eye(2))
        )
        stages = b.reshape(2, b.shape[0] // 2, b.shape[1])
        loads, inner = np.tensordot(first, stages, 1), np.tensordot(second, stages, 1)
        for load, block, result in zip(loads, inner, out.reshape(stages.shape), strict=True):
            self._solver.solve(block, block, transpose)
            self._solver.solve(self._mass.multiply(block, load, base=load), result, transpose)


class _StageByStage(Solver):
    """Block elimination of the stages' matrix, with a solver for each stage's own R.

    The second pivot leaves out the first stage's decay, which would take up to 3/8 of M from it.
    """

    def __init__(self, first: Solver, second: Solver, mass: Matrix, derivative: np.ndarray) -> None:
        self._first, self._second, self._mass, self._derivative = first, second, mass, derivative

    def solve(self, b: np.ndarray, out: np.ndarray, transpose: bool = False) -> None:
        shares = (self._derivative.T if transpose else self._derivative) / _PIVOTS[:, None]
        shape = (2, b.shape[0] // 2, b.shape[1])
        (early, late), (one, two) = b.reshape(shape) / _PIVOTS[:, None, None], out.reshape(shape)
        self._first.solve(early, one, transpose)
        self._second.solve(self._mass.multiply(one, late, -shares[1, 0], late), two, transpose)
        self._first.solve(self._mass.multiply(two, early, -shares[0, 1], early), one, transpose)


def _far_apart(mass: Matrix, rates: Series, durations: np.ndarray) -> list[int]:
    """The slots whose stages differ widely, as where a control meets its bound in only one."""
    if not rates.changing:
        return []
    signatures = Signatures(mass, rates, durations.repeat(2, axis=0))
    gaps = [difference(signatures(2 * k), signatures(2 * k + 1)) for k in range(len(durations))]
    return np.flatnonzero(np.max(mass.comm.allgather(gaps), axis=0) > 1).tolist()


def _mean_of_stages(rates: Series, without: Container[int]) -> Series:
    def merged(values: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        means: dict[int, np.ndarray] = {}
        for block, each in values.items():
            if block // 2 not in without:
                means[block // 2] = means.get(block // 2, 0) + each / 2
        return means

    terms = (Changing(pattern, merged(values)) for pattern, values in rates.changing)
    return Series(rates.steady, tuple(terms))
