"""Both sweeps of Ŝ⁻¹ by one iteration of parareal (Lions, Maday and Turinici)."""

from collections.abc import Callable
from functools import cache, reduce
from itertools import groupby

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from ddprec.runtime.ranks import together

from .inverse import SweptInverse
from .similar import similar
from .sweeps import Sweeps

# From each subdomain's far end after a sweep from zero, and a direction ±1: where each must begin.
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


def _members(sweeps: Sweeps) -> list[np.ndarray]:
    return np.split(sweeps.shifted.member, sweeps.partition.offsets[1:])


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

        runs = (tuple((g, len([*run])) for g, run in groupby(lane)) for lane in _members(sweeps))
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
        ends = ends + self.modes @ carried[::direction].T
        return partition.from_earlier(ends) if direction > 0 else partition.from_later(ends)


class Dg1Propagator:
    """Carries everything by one step of DG(1) for each subdomain, one subdomain after another.

    That step is R(M⁻¹E), for E summed over the subdomain and R(z) = (6 − 2z)/(6 + 4z + z²).
    R has two conjugate poles, so it costs one complex solve.
    """

    POLE, RESIDUE = -2 + 2**0.5 * 1j, -1 - 5j / 2**0.5

    def __init__(self, sweeps: Sweeps) -> None:
        self.partition, self.mass, shifted = sweeps.partition, sweeps.mass.matrix, sweeps.shifted
        groups = range(len(shifted.groups))
        counts = np.array([np.bincount(lane, minlength=len(groups)) for lane in _members(sweeps)])
        with together(self.partition.comm):
            signatures = np.array(
                [shifted.signature(int(np.argmax(shifted.member == g))) for g in groups]
            )
            self.member = similar(
                len(counts),
                lambda lane: np.tensordot(counts[lane], signatures, 1),
                0.02,
                shifted.limit,
            )
            self.factors = []
            for number in range(self.member.max() + 1):
                mean = counts[self.member == number].mean(axis=0)
                excess = sum(
                    mean[g] * shifted.groups[g].excess.matrix for g in np.flatnonzero(mean)
                )
                matrix = sparse.csc_array(excess - self.POLE * self.mass)
                options = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
                self.factors.append(splu(matrix, "MMD_AT_PLUS_A", **options))

    def __call__(self, ends: np.ndarray, direction: int) -> np.ndarray:
        value = self.partition.receive(len(ends), direction)
        own, beginnings = np.ascontiguousarray(ends.T), np.empty(ends.shape[::-1])
        for lane in range(self.partition.lanes)[::direction]:
            beginnings[lane] = value
            load = self.RESIDUE * (self.mass @ value)
            solved = self.factors[self.member[lane]].solve(load, "N" if direction > 0 else "T")
            value = own[lane] + 2 * solved.real
        self.partition.pass_on(value, direction)
        return np.ascontiguousarray(beginnings.T)
