"""Multigrid over the ranks in space: GAMG coarsens, and our cycle takes all lanes at once."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ddprec.direct import SingularMatrix
from ddprec.interop import local_rows

from .coarsening import upwinded
from .interface import WeakSolver
from .layout import Layout
from .matrix import Matrix
from .multigrid import Multigrid, MultigridSpace
from .petsc_solvers import Options, exact_solver, set_up
from .relaxation import GaussSeidel
from .spread import SpreadMatrix

_GAMG: Options = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 100,
    "pc_gamg_threshold": 0.01,  # on the finest level, where the mass adds many weak couplings
    "pc_gamg_threshold_scale": 0,
    "pc_gamg_aggressive_coarsening": 1,
    # PETSc's smoothers would take one lane after another, so we need none of them.
    "mg_levels_ksp_type": "richardson",  # PETSc 3.18 is probed, and crashes with "preonly"
    "mg_levels_ksp_richardson_scale": 0,
    "mg_levels_pc_type": "none",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "none",
}
_STRONG_COUPLINGS: Options = {
    "pc_gamg_threshold": 0.08,
    "pc_gamg_threshold_scale": 1,
    "pc_gamg_aggressive_coarsening": 0,
}


class SpreadMultigridSpace(MultigridSpace):
    """The user's `options` for GAMG come before ours."""

    def __init__(
        self, mass: Matrix, capacity: int, budget: Callable[[], float], options: Options
    ) -> None:
        super().__init__(mass, capacity, budget)
        self._options = options

    def _candidates(self, matrix: Matrix) -> Iterator[Callable[[], Multigrid]]:
        for more in ({}, _STRONG_COUPLINGS):
            for upwind in (False,) if matrix.symmetric else (False, True):
                yield partial(_SpreadMultigrid, matrix, {**_GAMG, **more, **self._options}, upwind)


class _SpreadMultigrid(Multigrid):
    def __init__(self, finest: Matrix, options: Options, upwind: bool) -> None:
        matrices, self._interpolations = _levels(upwinded(finest) if upwind else finest, options)
        if upwind:
            matrices[1:] = map(upwinded, matrices[1:])
        sizes = np.sum(finest.comm.allgather([each.entries.nnz for each in matrices]), axis=0)
        self.work = sizes.sum() / sizes[0]
        self._smoothers = self._transposed = [*map(_Hybrid, matrices[:-1])]
        if not finest.symmetric:
            self._transposed = [_Hybrid(each.T) for each in matrices[:-1]]
        try:
            self._coarsest = exact_solver(matrices[-1])
        except SingularMatrix:
            raise WeakSolver("its coarsest matrix is singular") from None


class _Hybrid(GaussSeidel):
    """Each rank smooths its own rows, and takes the other ranks' unknowns as given."""

    def __init__(self, matrix: Matrix) -> None:
        assert isinstance(matrix, SpreadMatrix)
        super().__init__(matrix.own_block())
        self._halo, self._border = matrix.halo, matrix.border

    def start(self, b: np.ndarray, x: np.ndarray, rest: np.ndarray) -> None:
        self._sweep(b, b, x, rest, backward=False)
        self._sweep(b, rest, x, rest, backward=True)
        with self._halo.fetching(x) as ghosts:
            self._left.multiply(x, rest, -1, rest)
        self._border.add(ghosts, rest, -1)

    def finish(self, b: np.ndarray, x: np.ndarray, rest: np.ndarray) -> None:
        with self._halo.fetching(x) as ghosts:
            self._upper.multiply(x, rest, -1, b)
        for backward in (False, True):
            self._sweep(b, self._border.add(ghosts, rest, -1), x, rest, backward)


def _levels(finest: Matrix, options: Options) -> tuple[list[Matrix], list[Matrix]]:
    """The matrices and the interpolations between them, the finest first."""
    gamg, matrices, interpolations = set_up(finest, options), [finest], list[Matrix]()
    for level in range(gamg.getMGLevels() - 1, 0, -1):
        solver = gamg.getMGSmoother(level - 1)
        interpolation, (coarse, same) = gamg.getMGInterpolation(level), solver.getOperators()
        rows = Layout(coarse.getLocalSize()[0], finest.comm)
        interpolations.append(SpreadMatrix(local_rows(interpolation), matrices[-1].rows, rows))
        matrices.append(SpreadMatrix(local_rows(coarse), rows, rows))
        for handle in (solver, interpolation, coarse, same):
            handle.destroy()
    gamg.destroy()
    return matrices, interpolations
