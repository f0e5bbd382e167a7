"""A sparse matrix in space, and all that the other folders may do with one."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from ddprec.arrays import aligned_empty, summed
from ddprec.runtime import checks
from ddprec.runtime.ranks import ALONE, Comm

from . import kernels
from .blocks import KernelArrays, kernel_arrays, lane_ranges
from .layout import Layout

Weights = np.ndarray | float  # one for each lane, or one for all


def is_diagonal(matrix: sparse.csr_array) -> bool:
    return np.count_nonzero(matrix.data) == np.count_nonzero(matrix.diagonal())


class Matrix:
    """Immutable. `entries` are this rank's rows, which here are all.

    `shape` counts the rows and columns that this rank holds of its vectors, and `whole_shape` those
    of all ranks of `comm`. Every method may be collective on `comm`.
    """

    comm: Comm = ALONE
    first_row = 0

    def __init__(self, entries: sparse.sparray | np.ndarray) -> None:
        ready = type(entries) is sparse.csr_array
        self.entries: sparse.csr_array = entries if ready else sparse.csr_array(entries)
        self.shape: tuple[int, int] = self.entries.shape
        self.whole_shape = self.shape

    @cached_property
    def rows(self) -> Layout:
        return Layout(self.shape[0])

    @cached_property
    def columns(self) -> Layout:
        return Layout(self.shape[1])

    def like(self, entries: sparse.sparray) -> Matrix:
        """A matrix with the same rows and columns."""
        return Matrix(entries)

    def __add__(self, other: Matrix) -> Matrix:
        return self.like(self.entries + other.entries)

    def __sub__(self, other: Matrix) -> Matrix:
        return self.like(self.entries - other.entries)

    def __mul__(self, factor: float) -> Matrix:
        return self.like(self.entries * factor)

    def __abs__(self) -> Matrix:
        return self.like(abs(self.entries))

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        """The product with a vector or a block."""
        block = np.ascontiguousarray(x if x.ndim == 2 else x[:, None], dtype=float)
        return self.multiply(block).reshape(self.shape[0], *x.shape[1:])

    @cached_property
    def T(self) -> Matrix:
        return Matrix(self.entries.T)

    @cached_property
    def symmetric(self) -> bool:
        return checks.is_symmetric(self.entries)

    def is_symmetric(self, tolerance: float) -> bool:
        return checks.is_symmetric(self.entries, tolerance)

    @cached_property
    def lumped(self) -> bool:
        """Whether it is diagonal."""
        return is_diagonal(self.entries)

    @cached_property
    def zero(self) -> bool:
        """Whether it stores no entry."""
        return not any(self.comm.allgather(self.entries.nnz))

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.entries.diagonal(self.first_row)

    @cached_property
    def arrays(self) -> KernelArrays:
        return kernel_arrays(self.entries)

    @cached_property
    def _spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each row's entries start and stop, as far as this rank holds their columns."""
        return self.arrays[0][:-1], self.arrays[0][1:]

    def identity(self) -> Matrix:
        starts = np.arange(self.shape[0] + 1, dtype=np.int32)
        arrays = (np.ones(self.shape[0]), self.first_row + starts[:-1], starts)
        return self.like(sparse.csr_array(arrays, shape=self.entries.shape))

    def stacked(self, factors: np.ndarray) -> Matrix:
        """factors ⊗ A, for the unknowns of one stage after another."""
        return Matrix(sparse.kron(factors, self.entries))

    def symmetric_part(self) -> Matrix:
        return self if self.symmetric else (self + self.T) * 0.5

    def is_dominant(self) -> bool:
        """Whether its diagonal outweighs the rest of each row, which proves it semidefinite."""
        slack = 2 * self.diagonal - (1 - 1e-12) * abs(self).row_sums()
        return all(self.comm.allgather(bool(np.all(slack >= 0))))

    def squared_entries(self) -> Matrix:
        return self.like(self.entries.power(2))

    def row_sums(self) -> np.ndarray:
        return self.entries.sum(axis=1)

    def whole(self) -> sparse.csr_array:
        """All rows, on every rank."""
        return self.entries

    def toarray(self) -> np.ndarray:
        return self.whole().toarray()

    def noise(self, columns: int, seed: int = 0) -> np.ndarray:
        """A block of random numbers in (−1, 1), with this matrix's rows."""
        return np.random.default_rng([seed, self.comm.rank]).uniform(
            -1, 1, (self.shape[0], columns)
        )

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """leftᵀ A right."""
        return summed(self.comm, left.T @ (self @ right))

    def scaled(self, scale: np.ndarray) -> Matrix:
        """D A D, with `scale` on the diagonal of D."""
        return self.with_values(self.scaled_values(scale[:, None])[:, 0])

    def scaled_values(self, scales: np.ndarray) -> np.ndarray:
        """The values [entry, lane] of D A D, for each lane's D."""
        return self.values_times(scales) * scales[self._entry_rows]

    def values_times(self, scales: np.ndarray) -> np.ndarray:
        """The values [entry, lane] of A D, for each lane's D."""
        return self.entries.data[:, None] * scales[self.entries.indices]

    def peaks(self) -> Matrix:
        """One where an entry is the largest of its row, and else zero."""
        sizes, tops = abs(self.entries.data), np.zeros(self.shape[0])
        np.maximum.at(tops, self._entry_rows, sizes)
        return self.with_values(1.0 * (sizes == tops[self._entry_rows]) * (sizes > 0))

    @property
    def _entry_rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.shape[0]), np.diff(self.entries.indptr))

    def with_values(self, values: np.ndarray) -> Matrix:
        """This pattern, with other values."""
        ours = self.entries
        return self.like(sparse.csr_array((values, ours.indices, ours.indptr), shape=ours.shape))

    def places_of(self, other: Matrix) -> np.ndarray | slice | None:
        """Where the entries of `other` stand among ours, or None if we lack one of them."""
        ours, theirs = self.entries, other.entries
        if np.array_equal(ours.indptr, theirs.indptr) and np.array_equal(
            ours.indices, theirs.indices
        ):
            return slice(None)
        wanted, held = other._keys, self._keys
        ranks = np.searchsorted(held, wanted, sorter=self._sorter)
        places = self._sorter[ranks[ranks < held.size]]
        return places if np.array_equal(held[places], wanted) else None

    @cached_property
    def _keys(self) -> np.ndarray:
        return self._entry_rows * self.entries.shape[1] + self.entries.indices

    @cached_property
    def _sorter(self) -> np.ndarray:
        return np.argsort(self._keys)

    def joined_with(self, others: Sequence[Matrix]) -> Matrix:
        """A pattern that holds ours and theirs, stored zeros included."""
        ones = [each.with_values(np.ones(each.entries.nnz)) for each in (self, *others)]
        return sum(ones[1:], ones[0])

    def multiply(
        self,
        x: np.ndarray,
        out: np.ndarray | None = None,
        weights: Weights = 1.0,
        base: np.ndarray | None = None,
    ) -> np.ndarray:
        """base + weights × (A x) for blocks. `out` may be `base`."""
        (rows, columns), lanes = self.shape, x.shape[1]
        out = aligned_empty(rows, lanes) if out is None else out
        add, base = base is not None, out if base is None else base
        if not (x.shape[0] == columns and out.shape == base.shape == (rows, lanes)):
            raise ValueError(f"blocks {x.shape} and {out.shape} do not fit {self.shape}")
        weights = np.full(lanes, weights, dtype=float)
        for width, first, stop in lane_ranges(lanes):
            multiply = kernels.multiply(len(width))
            multiply(width, first, stop, *self._spans, *self.arrays[1:], x, weights, base, add, out)
        return out

    def add_lane_products(
        self, values: np.ndarray, x: np.ndarray, out: np.ndarray, weights: Weights, transpose: bool
    ) -> None:
        """out += weights × (A x), where each lane's A has this pattern and its own `values`."""
        lanes = x.shape[1]
        sizes = (len(x), len(out)) if transpose else (len(out), len(x))
        if not (sizes == self.shape and out.shape[1] == values.shape[1] == lanes):
            raise ValueError(f"blocks {x.shape} and {out.shape} do not fit {self.shape}")
        weights = np.full(lanes, weights, dtype=float)
        for width, first, stop in lane_ranges(lanes):
            multiply = kernels.multiply_lanes(len(width))
            multiply(width, first, stop, *self.arrays[:2], values, x, weights, transpose, out)
