"""How the shift of the Schur system follows the bounds from one unknown to the next."""

import math

import numpy as np

from ddprec.arrays import largest, summed
from ddprec.runtime.ranks import total

from ..space.matrix import Matrix
from ..space.resolvent import Resolvent

_REACH = 2  # a shift σ spills as far as K carries a load in the time _REACH/σ
_MOST_STEPS = 32
_HARMLESS = 0.3  # of an unknown's own rate of decay: a shift that Ŝ hardly feels on rough errors
_PEAKED = 0.6  # of a mass matrix's squared entries, at least, are on its diagonal


class Spill:
    """Lets σ² diffuse into the unknowns next to a free control, by steps of damped Jacobi.

    A jump of σ puts eigenvalues of Ŝ⁻¹S far above 1. `usual` is the shift without bounds.
    """

    def __init__(self, step: Resolvent, usual: np.ndarray) -> None:
        mass, sizes = step.mass, abs(step.rates.T)
        own = sizes.diagonal / mass.diagonal
        needed = (_REACH * own / (largest(mass.comm, usual) or np.inf)).clip(0, _MOST_STEPS)
        self._steps = math.ceil(total(mass.comm, needed.sum()) / mass.whole_shape[0])
        shares, sums = np.minimum(needed / max(self._steps, 1), 1), sizes.T.row_sums()
        taken = sizes.values_times((shares / np.where(sums > 0, sums, 1))[:, None])
        self._mean = sizes.with_values(taken[:, 0]).T + mass.identity().scaled((1 - shares) ** 0.5)
        self._most = _HARMLESS * own[:, None]

    def __call__(self, rate: np.ndarray) -> np.ndarray:
        """For σ [unknown, lane]."""
        square = rate**2
        for _ in range(self._steps):
            square = self._mean @ square
        return np.maximum(rate, np.minimum(np.sqrt(square), self._most))


def homes(operator: Matrix) -> Matrix | None:
    """Ones that give each control its unknown, if B is like some columns of a consistent mass.

    A free control among held ones then loads its neighbours in one fixed ratio. A shift on each of
    them would be far too large, so it scales that one column of M alone.
    """
    columns = operator.T
    peaks, squares = columns.peaks(), columns.entries.data**2
    parts = [squares @ peaks.entries.data, squares.sum(), peaks.entries.data.sum()]
    peaked, whole, count = summed(columns.comm, np.array(parts))
    nodal = count == columns.whole_shape[0] and _PEAKED * whole < peaked < 0.999 * whole
    return peaks.T if nodal else None
