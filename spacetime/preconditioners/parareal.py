"""Both sweeps of Ŝ⁻¹ by one iteration of parareal (Lions, Maday and Turinici)."""

from collections.abc import Callable
from functools import cache, reduce
from itertools import groupby

import numpy as np

from ddprec.runtime.ranks import together

from .inverse import SweptInverse
from .sweeps import Sweeps

# From each subdomain's far end after a sweep from zero, and a direction ±1: where each must begin.
# It may overwrite the ends.
Propagator = Callable[[np.ndarray, int], np.ndarray]


class Parareal(SweptInverse):
    """Sweep from zero, carry the ends through the later subdomains coarsely, and sweep again.

    The backward sweep is the transpose of the forward one, so the result is symmetric.
    """

    def __init__(self, sweeps: Sweeps, propagate: Propagator) -> None:
        super().__init__(sweeps)
        self.propagate = propagate

    def forward(self, r: np.ndarray, y: np.ndarray) -> np.ndarray:
        ends = self.sweeps.forward(r, self.sweeps.zero)
        with self.partition.clock.phase("coarse_solve"):
            start = self.propagate(ends, +1)
        self.sweeps.forward(r, start, y)
        return start

    def backward(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        beginnings = self.sweeps.backward(y, self.sweeps.zero)
        with self.partition.clock.phase("coarse_solve"):
            end = self.propagate(beginnings, -1)
        self.sweeps.backward(y, end, x)
        return end


class ModalPropagator:
    """Carries the slow `modes` exactly, and the others no further than the next subdomain.

    Only their weights travel further, by a prefix scan of log₂(ranks) small messages.
    """

    def __init__(self, sweeps: Sweeps, modes: np.ndarray) -> None:
        self.partition, self.modes = sweeps.partition, modes
        self.duals = sweeps.mass.multiply(modes)
        steps = []
        with together(self.partition.comm):
            for group in sweeps.shifted.groups:
                image = np.zeros_like(modes)
                group.stepper.step(image, modes, image)
                steps.append(self.duals.T @ image)

        @cache
        def across(runs: tuple[tuple[int, int], ...]) -> np.ndarray:
            powers = (np.linalg.matrix_power(steps[group], count) for group, count in runs)
            return reduce(lambda earlier, later: later @ earlier, powers)

        runs = (tuple((g, len([*run])) for g, run in groupby(lane)) for lane in sweeps.members())
        forward = [across(each) for each in runs]
        self.maps = {+1: forward, -1: [matrix.T for matrix in reversed(forward)]}
        self.jumps = {direction: self._jumps(direction) for direction in (+1, -1)}

    def _jumps(self, direction: int) -> list[np.ndarray]:
        """The maps across the 1, 2, 4, … ranks that end with this one."""
        jumps = [reduce(lambda earlier, later: later @ earlier, self.maps[direction])]
        while 2 ** len(jumps) < self.partition.comm.size:
            distance = direction * 2 ** (len(jumps) - 1)
            jumps.append(jumps[-1] @ self.partition.exchange(jumps[-1], distance))
        return jumps

    def __call__(self, ends: np.ndarray, direction: int) -> np.ndarray:
        partition, maps = self.partition, self.maps[direction]
        weights = (ends.T @ self.duals)[::direction]
        leaving = np.zeros(self.modes.shape[1])
        for matrix, own in zip(maps, weights, strict=True):
            leaving = own + matrix @ leaving
        for level, jump in enumerate(self.jumps[direction]):
            leaving = leaving + jump @ partition.exchange(leaving, direction * 2**level)
        entering, carried = partition.exchange(leaving, direction), np.empty(weights.shape)
        for matrix, own, row in zip(maps, weights, carried, strict=True):
            row[:] = matrix @ entering
            entering = own + row
        ends += self.modes @ carried[::direction].T
        return partition.from_earlier(ends) if direction > 0 else partition.from_later(ends)
