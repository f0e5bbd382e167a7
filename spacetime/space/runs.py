"""Solvers for steps that differ, by a factor for each lane. A run of like slots shares one."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .. import costs
from .elimination import Elimination
from .interface import Solver
from .lanes import LaneFactoriser, Term
from .likeness import ALIKE, Signatures, difference
from .matrix import Matrix
from .series import Series

_SAME = 1e-10  # a difference that the rounding to float32 hides
_ACCURATE = 1e-5  # of a solve. A sweep adds up such errors, unless it lags them.
_USABLE = 1e-2


def run_solvers(
    elimination: Elimination,
    mass: Matrix,
    rates: Series,
    durations: np.ndarray,
    slots: list[int],
    memory: float,
) -> list[Solver] | None:
    """For each of the `slots`, about (M + Δt R)⁻¹ with each lane's own Δt and R.

    A run's matrix is its mean. If the run is short and its steps are close, that may simply stand
    for each of them. If there is no room for so many factors, the runs grow, but only as far as a
    sweep that lags the difference is stable. None if that is not enough, or pivoting is needed.
    """
    signatures, lanes = Signatures(mass, rates, durations), durations.shape[1]
    symmetric = signatures.symmetric
    most = _affordable(elimination, 1 if symmetric else 2, durations.size, memory) / lanes

    def path(steps: int) -> np.ndarray:
        new = [0] + [
            place
            for place, (before, slot) in enumerate(pairwise(slots), start=1)
            if not (rates.repeats(before, slot) and np.all(durations[before] == durations[slot]))
        ]
        gains, pairs = np.zeros(len(slots)), pairwise(signatures(slots[place]) for place in new)
        gains[new[1:]] = [difference(*pair, steps) for pair in pairs]
        return np.cumsum(gains)

    runs = _runs(path(costs.SHORT_RUN), costs.CLOSE_STEPS, costs.SHORT_RUN)
    if lagged := len(runs) > most:
        runs = _runs(path(1), 2 * ALIKE, len(slots))
    if len(runs) > most:
        return None

    factorise, solvers = LaneFactoriser(elimination, lanes, symmetric, len(runs)), []
    probe = (1.5 + mass.noise(1) / 2).repeat(lanes, axis=1)
    for run in runs:
        terms = _mean_terms(mass, rates, durations, slots[run])
        solver = factorise(terms)
        solver.solve(image := _product(terms, probe), image)
        error = np.abs(np.subtract(image, probe, out=image), out=image).max()
        if not error <= _USABLE:
            return None
        solver.exact = bool(error <= _ACCURATE and not lagged)
        solvers += [solver] * len(slots[run])
    return solvers


def _affordable(elimination: Elimination, sides: int, steps: int, memory: float) -> float:
    """How many factors fit, and take no longer than the sweeps and the solvers of groups would."""
    entries, flops = elimination.entries, elimination.flops
    shared = costs.FACTOR_PER_FLOP * flops + costs.FACTOR_PER_ENTRY * entries
    time = costs.MOST_SOLVERS * shared + costs.GROUPED_SWEEPS_PER_ENTRY * steps * entries
    each = 4 * sides * entries + 8 * elimination.place.size
    if sides * entries >= 2**31:
        return 0
    return min(
        memory / each - costs.LANE_WORK_SPACE, time / (costs.LANE_FACTOR_PER_FLOP * sides * flops)
    )


def _runs(path: np.ndarray, span: float, longest: int) -> list[slice]:
    """Pieces in which the rising `path` gains at most `span`. Only flat ones exceed `longest`."""
    edges = [0]
    while (first := edges[-1]) < len(path):
        flat, near = np.searchsorted(path, path[first] + np.array([_SAME, span]), side="right")
        edges.append(max(flat, min(near, first + longest)))
    return [slice(*pair) for pair in pairwise(edges)]


def _mean_terms(mass: Matrix, rates: Series, durations: np.ndarray, run: list[int]) -> list[Term]:
    terms = [
        Term(mass, mass.entries.data[:, None], np.ones(durations.shape[1])),
        Term(rates.steady, rates.steady.entries.data[:, None], durations[run].mean(axis=0)),
    ]
    for pattern, values in rates.changing:
        sharing: dict[int, list[int]] = {}
        for slot in sorted(values.keys() & run):
            sharing.setdefault(id(values[slot]), []).append(slot)
        for same in sharing.values():
            terms.append(Term(pattern, values[same[0]], durations[same].sum(axis=0) / len(run)))
    return terms


def _product(terms: Sequence[Term], x: np.ndarray) -> np.ndarray:
    out = np.zeros_like(x)
    for pattern, values, weights in terms:
        if values.shape[1] == x.shape[1]:
            pattern.add_lane_products(values, x, out, weights, transpose=False)
        else:
            pattern.multiply(x, out, weights, out)
    return out
