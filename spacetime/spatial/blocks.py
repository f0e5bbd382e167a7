"""Sparse matrices that act on blocks of lanes."""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from . import kernels

WIDEST = 32


def new_block(*shape: int) -> np.ndarray:
    """An uninitialised array that starts on a cache line, so that no load of lanes spans two."""
    size = math.prod(shape)
    memory = np.empty(size + 7)
    offset = -memory.ctypes.data % 64 // 8
    return memory[offset : offset + size].reshape(shape)


@cache
def lane_ranges(lanes: int) -> list[tuple[tuple[int, ...], int, int]]:
    """(width, first, stop) for the kernel calls that cover `lanes` lanes."""
    ranges, first = [], 0
    for width in (WIDEST, 16, 8, 4, 1):
        stop = first + (lanes - first) // width * width
        if stop > first:
            ranges.append(((0,) * width, first, stop))
        first = stop
    return ranges


def kernel_arrays(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The three arrays of a CSR or BSR matrix. Unsigned indices spare Numba a test for sign."""
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data.ravel()


class Sparse:
    """A sparse matrix for C-ordered blocks of unknowns × lanes."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = sparse.csr_array(matrix)
        self.arrays = kernel_arrays(self.matrix)

    @cached_property
    def T(self) -> "Sparse":
        return Sparse(self.matrix.T)

    def multiply(
        self,
        x: np.ndarray,
        out: np.ndarray | None = None,
        weights: np.ndarray | float = 1.0,
        base: np.ndarray | None = None,
    ) -> np.ndarray:
        """base + weights × (matrix @ x), with a weight for each lane. `out` may be `base`."""
        (rows, columns), lanes = self.matrix.shape, x.shape[1]
        out = new_block(rows, lanes) if out is None else out
        add, base = base is not None, out if base is None else base
        if not (x.shape[0] == columns and out.shape == base.shape == (rows, lanes)):
            raise ValueError(f"blocks {x.shape} and {out.shape} do not fit {self.matrix.shape}")
        weights = np.full(lanes, weights, dtype=float)
        for width, first, stop in lane_ranges(lanes):
            multiply = kernels.multiply(len(width))
            multiply(width, first, stop, *self.arrays, x, weights, base, add, out)
        return out


def combine(weights: Sequence[float], blocks: Sequence[np.ndarray], out: np.ndarray) -> np.ndarray:
    """The weighted sum of four blocks, in one pass."""
    kernels.combine(1)((0,), *weights, *(block.ravel() for block in blocks), out.ravel())
    return out
