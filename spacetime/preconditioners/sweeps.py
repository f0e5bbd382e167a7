"""Sweeps with Ĵ through all of a rank's subdomains at once."""

import numpy as np

from ddprec.runtime.ranks import raise_together

from ..partition import Partition
from ..spatial.blocks import new_block
from .shifted import Group, ShiftedSteps


class Sweeps:
    """Solves with Ĵ and Ĵᵀ inside each subdomain, from given values at its ends."""

    def __init__(self, shifted: ShiftedSteps, partition: Partition) -> None:
        self.shifted, self.partition = shifted, partition
        self.mass, self.size = shifted.matrices.mass, shifted.matrices.data.size
        self._failure: Exception | None = None
        blocks = 2 if partition.short.size else 1  # a short lane ends in the slot before the last
        self._scratch = [new_block(self.size, partition.lanes) for _ in range(blocks)]
        self.zero = new_block(self.size, partition.lanes)
        self.zero[:] = 0
        self._whole = [(shifted.groups[0], np.arange(partition.lanes))]

    def members(self) -> list[np.ndarray]:
        """For each lane, the group numbers of its steps."""
        return np.split(self.shifted.member, self.partition.offsets[1:])

    def groups_in(self, slot: int) -> list[tuple[Group, np.ndarray]]:
        """The groups of a slot's steps, each with its lanes. Slot −1 is each lane's last step."""
        if len(self.shifted.groups) == 1:
            return self._whole
        member = self.shifted.member[self.partition.steps_in(slot % self.partition.slots)]
        return [(self.shifted.groups[g], np.flatnonzero(member == g)) for g in np.unique(member)]

    def step(
        self, slot: int, b: np.ndarray, carry: np.ndarray, out: np.ndarray, backward: bool = False
    ) -> np.ndarray:
        """out = A⁻¹(b + M carry), or `backward` A⁻ᵀ M (Δt b + carry).

        An error in a user's solver waits for `raise_failure`, so that the ranks stay in step.
        """
        try:
            for group, lanes in self.groups_in(slot):
                weights = np.full(lanes.size, group.dt) if backward else None
                if lanes.size == out.shape[1]:
                    group.stepper.step(b, carry, out, weights)
                else:
                    part = carry.take(lanes, axis=1)
                    group.stepper.step(b.take(lanes, axis=1), part, part, weights)
                    out[:, lanes] = part
        except Exception as error:
            self._failure, out[:] = self._failure or error, 0
        return out

    def raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        with self.partition.clock.phase("communication"):
            raise_together(self.partition.comm, failure)

    def forward(self, r: np.ndarray, start: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
        """Solve Ĵ y = r after the step `start`, and return each subdomain's last step."""
        blocks = self._blocks(y)
        with self.partition.clock.phase("subdomain_solves"):
            for slot, block in enumerate(blocks):
                start = self.step(slot, r[slot], start, block)
            self.partition.clear(blocks)
            return self.partition.last(blocks)

    def backward(self, y: np.ndarray, end: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        """Solve Ĵᵀ x = M_u y before the step `end`, and return each subdomain's first step."""
        blocks, short = self._blocks(x), self.partition.short
        with self.partition.clock.phase("subdomain_solves"):
            carry = self.step(-1, y[-1], end, blocks[-1], backward=True)
            carry[:, short] = end[:, short]
            for slot in reversed(range(len(blocks) - 1)):
                carry = self.step(slot, y[slot], carry, blocks[slot], backward=True)
            self.partition.clear(blocks)
            return carry.copy()

    def _blocks(self, vector: np.ndarray | None) -> list[np.ndarray]:
        """Without a vector to fill, the steps overwrite one another and stay in the cache."""
        if vector is None:
            return [self._scratch[0]] * (self.partition.slots - 1) + [self._scratch[-1]]
        return list(vector)
