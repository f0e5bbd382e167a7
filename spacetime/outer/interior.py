"""Bounds by a primal-dual interior-point method, whose steps do not grow as ω falls."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddprec.arrays import largest
from ddprec.runtime.ranks import total

from ..controls.restrained import Restrained
from ..formulations.interface import Formulation
from ..formulations.system import Iterate, System
from ..progress import Progress
from .interface import Accuracy, Outcome
from .linear import solve_renewed

_FORCING, _TIGHTEST = 0.05, 1e-4  # a solve's reduction, at first and after many stalls
_STALL = 0.85  # a step that leaves more of the gap has stalled
_PATIENCE, _TIGHTENING = 3, 3.0  # after so many stalls, each solve is so much tighter than the last
_TO_BOUNDARY = 0.8  # the most of a slack or a multiplier that one step takes away
_BOLDNESS = 30  # a step's length, against the longest that no entry would have to cut short
_CENTRING = 0.1, 0.5  # the part of the gap that a step aims to leave, after a full step and at most
_SIGNS = np.array([1.0, -1.0])[:, None, None]  # of the change in each slack, as z rises


class Centre(NamedTuple):
    """A point near the central path, its duality `gap`, and the `sides` that it is heading for."""

    outcome: Outcome
    gap: float
    sides: np.ndarray


def central_path(
    formulation: Formulation,
    system: System,
    bounds: np.ndarray,
    free: Iterate,
    accuracy: Accuracy,
    progress: Progress,
) -> Iterator[Centre]:
    """Take Newton steps towards slack × multiplier = μ, with a falling μ, for as long as asked.

    Each is the problem without bounds, with multiplier/slack added to the diagonal of ω M_c.
    `free` roughly solves the problem without bounds, and gives the scales.
    """
    partition, control, everyone = system.partition, system.control, system.partition.ranks.everyone
    mass, pinned = control.mass.matrix.diagonal[:, None], (bounds[0] == bounds[1])[:, None]
    present = np.isfinite(bounds)[:, :, None] & ~pinned
    volume = total(everyone, float(np.sum(present * mass) * partition.weights.sum())) or 1

    z = _inside(system, bounds, free)
    idle = partition.clear(0 * free.state + system.initial[:, None])
    gap = max(system.objective(free._replace(state=idle, control=z)), system.objective(free))
    del idle
    barriers = [
        _Barrier(block, bounds, present & (weights > 0), mass / volume, gap)
        for block, weights in zip(z, partition.weights, strict=True)
    ]
    iterate, centring, stalls, rough = free, 0.2, 0, accuracy._replace(reduction=_FORCING)
    del free
    while True:
        aim, freedom, load = centring * gap, np.empty_like(z), np.empty_like(z)
        for block, barrier in enumerate(barriers):
            penalty, load[block] = barrier.newton_terms(aim)
            freedom[block] = ~pinned / (1 + penalty / (control.omega * mass))
        step = replace(system, control=Restrained.of(control, freedom, z, load))
        del freedom, load
        outcome = solve_renewed(formulation, step, iterate, rough, progress)
        formulation = outcome.formulation
        progress.newton_steps += 1

        # The few entries that are in the way stop early, so that they do not hold back all others.
        pairs = list(zip(barriers, outcome.iterate.control, strict=True))
        worst = np.array([_most(*each.shrinking(aim, new)) for each, new in pairs])
        primal, dual = (1 / max(largest(everyone, each) / _BOLDNESS, 1) for each in worst.T)
        sides = np.array([each.advance(aim, new, primal, dual) for each, new in pairs])
        if primal < 1:
            outcome = outcome._replace(iterate=iterate.plus(primal, outcome.iterate.minus(iterate)))
        iterate = outcome.iterate
        z.clip(*bounds[:, :, None], out=iterate.control)
        earlier, gaps = gap, [each.gap for each in barriers]
        gap = total(everyone, float(np.vdot(partition.weights, gaps)))
        stalls += gap > _STALL * earlier
        if stalls > _PATIENCE:  # then the solves' errors are in the way, as with point sensors
            rough = rough._replace(reduction=max(rough.reduction / _TIGHTENING, _TIGHTEST))
        centring = np.clip((1 - min(primal, dual)) ** 2, *_CENTRING)
        del step, pairs
        yield Centre(outcome, gap, partition.clear(np.where(pinned, 1, sides)))


class _Barrier:
    """The slacks and multipliers [side, control, lane] of one block `z`, which it moves in place.

    One block at a time stays in the cache. On the central path, each slack times its multiplier is
    its `share` of the gap.
    """

    def __init__(
        self, z: np.ndarray, bounds: np.ndarray, present: np.ndarray, share: np.ndarray, gap: float
    ) -> None:
        self._z, self._present, self._share = z, present, share
        self._slacks = np.where(present, _SIGNS * (z - bounds[:, :, None]), 1.0)
        self._multipliers = self._pull(gap)

    @property
    def gap(self) -> np.ndarray:
        """For each lane."""
        return np.einsum("scl,scl->l", self._slacks, self._multipliers)

    def newton_terms(self, aim: float) -> tuple[np.ndarray, np.ndarray]:
        """What the diagonal of ω M_c and the load on z gain, in a step towards the gap `aim`."""
        penalty, (up, down) = np.sum(self._multipliers / self._slacks, axis=0), self._pull(aim)
        return penalty, penalty * self._z + up - down

    def shrinking(self, aim: float, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parts of the slacks and of the multipliers that a full step to `new` takes away."""
        of_slacks = self._present * _SIGNS * (self._z - new) / self._slacks
        growth = self._pull(aim) / np.where(self._present, self._multipliers, 1)
        return of_slacks, self._present - growth - of_slacks

    def advance(self, aim: float, new: np.ndarray, primal: float, dual: float) -> np.ndarray:
        """Take a step of those two lengths. Return the sides that the controls are heading for."""
        of_slacks, of_multipliers = self.shrinking(aim, new)
        lengths = _cut_short(primal, of_slacks.max(axis=0))
        self._z += lengths * (new - self._z)
        self._slacks *= 1 - lengths * of_slacks
        self._multipliers *= 1 - _cut_short(dual, of_multipliers) * of_multipliers
        lower, upper = of_slacks > of_multipliers  # Tapia's indicator: the slack goes to zero
        return upper.astype(np.int8) - lower

    def _pull(self, gap: float) -> np.ndarray:
        return self._present * (gap * self._share) / self._slacks


def _most(*arrays: np.ndarray) -> list[float]:
    return [array.max(initial=0) for array in arrays]


def _cut_short(length: float, shrinking: np.ndarray) -> np.ndarray:
    """Each entry's length, where a step of length 1 would take away the part `shrinking` of it."""
    return _TO_BOUNDARY / np.maximum(shrinking, _TO_BOUNDARY / length)


def _inside(system: System, bounds: np.ndarray, free: Iterate) -> np.ndarray:
    """A control well inside the bounds, and near zero where they are far apart."""
    partition, control, everyone = system.partition, system.control, system.partition.ranks.everyone
    lower, upper = bounds[:, :, None]
    sizes = (control.cost(each, partition.weights) for each in (free.control, 0 * free.control + 1))
    scale = np.sqrt(np.divide.reduce([total(everyone, size) for size in sizes]))
    scale = scale or largest(everyone, abs(bounds[np.isfinite(bounds)])) or 1.0
    margin = np.minimum((upper - lower) / 2, scale)
    return np.zeros_like(free.control).clip(lower + margin, upper - margin)
