"""Time steps, cut into subdomains and dealt out to ranks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ddprec.runtime.ranks import Comm
from ddprec.runtime.stack import mpi

from .clock import Clock
from .spatial.blocks import new_block

_TILE = 1024  # unknowns that are transposed at once, inside the cache


class Partition:
    """This rank's subdomains, and the layout of its space-time vectors.

    A vector is an array [slot, unknown, lane]: each subdomain is a lane, and its steps fill the
    slots. So one block [slot] holds a step of every subdomain. Subdomains differ by at most one
    step. The `short` ones leave the last slot empty, and vectors are zero there.
    """

    def __init__(self, steps: int, subdomains: int, comm: Comm, clock: Clock) -> None:
        self.subdomains, self.comm, self.clock = subdomains, comm, clock
        self.rank_edges = np.arange(comm.size + 1) * subdomains // comm.size
        self.first_subdomain, stop = self.rank_edges[comm.rank : comm.rank + 2]
        edges = np.arange(self.first_subdomain, stop + 1) * steps // subdomains
        self.steps = slice(int(edges[0]), int(edges[-1]))
        self.offsets, self.lengths = edges[:-1] - edges[0], np.diff(edges)
        self.slots, self.lanes = int(self.lengths.max()), len(self.lengths)
        self.short = np.flatnonzero(self.lengths < self.slots)

    def empty(self, unknowns: int) -> np.ndarray:
        return new_block(self.slots, unknowns, self.lanes)

    def blocks(self, flat: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(flat).reshape(self.slots, -1, self.lanes)

    def steps_in(self, slot: int) -> np.ndarray:
        """Each lane's step, counted from this rank's first. A short lane repeats its last."""
        return self.offsets + np.minimum(slot, self.lengths - 1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """[slot, lane] from one number for each of this rank's steps."""
        return self.pack(values[:, None])[:, 0]

    def pack(self, rows: np.ndarray) -> np.ndarray:
        """A vector from this rank's steps × unknowns."""
        vector = self.empty(rows.shape[1])
        for slot, block in enumerate(vector):
            block[:] = rows[self.steps_in(slot)].T
        self.clear(vector)
        return vector

    def unpack(self, vector: np.ndarray) -> np.ndarray:
        rows = np.empty((self.lengths.sum(), vector.shape[1]))
        for slot in reversed(range(self.slots)):  # so that real steps overwrite the empty slot
            steps = self.steps_in(slot)
            for tile in (slice(i, i + _TILE) for i in range(0, vector.shape[1], _TILE)):
                rows[steps, tile] = vector[slot, tile].T
        return rows

    def clear(self, vector: Any) -> None:
        vector[-1][:, self.short] = 0

    def last(self, vector: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """The last step of each subdomain, as a new block."""
        block = vector[-1].copy()
        if self.short.size:
            block[:, self.short] = vector[-2][:, self.short]
        return block

    def add_to_last(self, vector: np.ndarray, block: np.ndarray) -> None:
        vector[-1] += block
        if self.short.size:
            vector[-2][:, self.short] += block[:, self.short]
            self.clear(vector)

    def following(self, vector: np.ndarray, after: np.ndarray) -> list[np.ndarray]:
        """For each slot the next step, given the step `after` each subdomain."""
        blocks = [*vector[1:], after]
        if self.short.size:
            blocks[-2] = blocks[-2].copy()
            blocks[-2][:, self.short] = after[:, self.short]
        return blocks

    def from_earlier(self, block: np.ndarray) -> np.ndarray:
        """Each lane gets the column of the subdomain before it. The very first gets zero."""
        moved = new_block(*block.shape)
        moved.ravel()[1:] = block.ravel()[:-1]
        moved[:, 0] = self.exchange(block[:, -1], +1)
        return moved

    def from_later(self, block: np.ndarray) -> np.ndarray:
        """Each lane gets the column of the subdomain after it. The very last gets zero."""
        moved = new_block(*block.shape)
        moved.ravel()[:-1] = block.ravel()[1:]
        moved[:, -1] = self.exchange(block[:, 0], -1)
        return moved

    def exchange(self, values: np.ndarray, distance: int) -> np.ndarray:
        """Send to the rank `distance` later, and return what arrives, or zero."""
        arrived = np.zeros(values.shape)
        if self.comm.size > 1:
            target, source = self._neighbour(distance), self._neighbour(-distance)
            with self.clock.sending(1, values.nbytes):
                self.comm.Sendrecv(np.ascontiguousarray(values), target, 0, arrived, source, 0)
        return arrived

    def receive(self, size: int, direction: int) -> np.ndarray:
        """Wait for what the neighbour passes on in `direction`, ±1. Zero where there is none."""
        arrived = np.zeros(size)
        if self.comm.size > 1:
            with self.clock.phase("communication"):
                self.comm.Recv(arrived, self._neighbour(-direction))
        return arrived

    def pass_on(self, values: np.ndarray, direction: int) -> None:
        if self.comm.size > 1:
            with self.clock.sending(1, values.nbytes):
                self.comm.Send(np.ascontiguousarray(values), self._neighbour(direction))

    def _neighbour(self, distance: int) -> int:
        rank = self.comm.rank + distance
        return rank if 0 <= rank < self.comm.size else mpi().PROC_NULL
