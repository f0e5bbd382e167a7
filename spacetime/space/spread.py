"""A sparse matrix whose rows are spread over the ranks in space."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ddprec.interop import local_rows
from ddprec.runtime.stack import petsc

from .blocks import KernelArrays
from .halo import Border, Halo
from .layout import Layout
from .matrix import Matrix, Weights

_SHARED_NOISE = 2**22  # numbers, up to which each rank draws all of them


class SpreadMatrix(Matrix):
    """`entries` are this rank's rows with all columns. Making one does not communicate.

    Products run in the lane kernels, while PETSc fetches the `halo`.
    """

    def __init__(
        self, entries: sparse.sparray, rows: Layout, columns: Layout, halo: Halo | None = None
    ) -> None:
        super().__init__(entries)
        self.rows, self.columns, self.comm, self.first_row = rows, columns, rows.comm, rows.first
        self.shape = (rows.size, columns.size)
        self.whole_shape = (rows.whole_size, columns.whole_size)
        if halo is None:  # SciPy may sort later, and in place
            self.entries.sort_indices()
        self.halo = halo or Halo(self.entries, columns)

    def like(self, entries: sparse.sparray) -> Matrix:
        return SpreadMatrix(entries, self.rows, self.columns)

    def with_values(self, values: np.ndarray) -> Matrix:
        ours = self.entries
        entries = sparse.csr_array((values, ours.indices, ours.indptr), shape=ours.shape)
        return SpreadMatrix(entries, self.rows, self.columns, self.halo)

    def __mul__(self, factor: float) -> Matrix:
        return self.with_values(self.entries.data * factor)

    def __abs__(self) -> Matrix:
        return self.with_values(abs(self.entries.data))

    @property
    def T(self) -> Matrix:  # type: ignore[override]
        return self if self.symmetric else self._transposed

    @cached_property
    def _transposed(self) -> Matrix:
        with self.in_petsc() as matrix:
            transposed = matrix.transpose(petsc().Mat())
        entries = local_rows(transposed)
        transposed.destroy()
        return SpreadMatrix(entries, self.columns, self.rows)

    @cached_property
    def symmetric(self) -> bool:
        return self.is_symmetric(1e-13)

    def is_symmetric(self, tolerance: float) -> bool:
        """By products with noise, which need no transposed copy."""
        if not self.rows.matches(self.columns):
            return False
        noise = super().noise(4)
        skew = self @ noise - self.halo.collected(self._local.entries.T @ noise)
        close = np.all(abs(skew).max(axis=1) <= tolerance * abs(self).row_sums())
        return all(self.comm.allgather(bool(close)))

    @cached_property
    def lumped(self) -> bool:
        own = np.count_nonzero(self.entries.data) == np.count_nonzero(self.diagonal)
        return all(self.comm.allgather(own))

    @cached_property
    def arrays(self) -> KernelArrays:
        """With the columns numbered as the rows of an extended block."""
        return self.entries.indptr.astype(np.uint32), self.halo.indices, self.entries.data

    @cached_property
    def _spans(self) -> tuple[np.ndarray, np.ndarray]:
        return self.halo.own_spans

    @cached_property
    def border(self) -> Border:
        return Border(self.halo, self.entries.data)

    def noise(self, columns: int, seed: int = 0) -> np.ndarray:
        """Where that is cheap, the numbers that one rank would draw, so that it chooses alike."""
        if self.whole_shape[0] * columns > _SHARED_NOISE:
            return super().noise(columns, seed)
        random = np.random.default_rng([seed, 0])
        return random.uniform(-1, 1, (self.whole_shape[0], columns))[self.rows.numbers]

    def values_times(self, scales: np.ndarray) -> np.ndarray:
        return self.entries.data[:, None] * self.halo.extended(scales)[self.halo.indices]

    def stacked(self, factors: np.ndarray) -> Matrix:
        """Each rank holds its own rows of one stage after another."""
        stages, ours, edges = len(factors), self.entries, self.columns.edges
        owners = self.columns.owners_at(ours.indices)
        first, sizes = ours.indices + (stages - 1) * edges[owners], np.diff(edges)[owners]
        shape = (self.shape[0], stages * self.whole_shape[1])
        parts = [
            sparse.csr_array((ours.data, first + stage * sizes, ours.indptr), shape=shape)
            for stage in range(stages)
        ]
        rows = [
            sum(factor * part for factor, part in zip(row, parts, strict=True)) for row in factors
        ]
        layout = Layout(stages * self.shape[0], self.comm)
        return SpreadMatrix(sparse.vstack(rows, format="csr"), layout, layout)

    def own_block(self) -> sparse.csr_array:
        """The couplings among this rank's unknowns."""
        return self.entries[:, self.columns.first : self.columns.first + self.shape[1]]

    def whole(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.vstack(self.comm.allgather(self.entries), format="csr"))

    def multiply(
        self,
        x: np.ndarray,
        out: np.ndarray | None = None,
        weights: Weights = 1.0,
        base: np.ndarray | None = None,
    ) -> np.ndarray:
        if x.shape[0] != self.shape[1]:
            raise ValueError(f"a block {x.shape} does not fit {self.shape}")
        with self.halo.fetching(x) as ghosts:
            out = super().multiply(x, out, weights, base)
        return self.border.add(ghosts, out, weights)

    def add_lane_products(
        self, values: np.ndarray, x: np.ndarray, out: np.ndarray, weights: Weights, transpose: bool
    ) -> None:
        if transpose:
            wide = np.zeros((self._local.shape[1], x.shape[1]))
            self._local.add_lane_products(values, x, wide, weights, True)
            out += self.halo.collected(wide)
        else:
            self._local.add_lane_products(values, self.halo.extended(x), out, weights, False)

    @cached_property
    def _local(self) -> Matrix:
        """This rank's rows, for products with extended blocks. It shares our arrays."""
        ours, shape = self.entries, (self.shape[0], self.shape[1] + len(self.halo.ghosts))
        indices = self.halo.indices.view(np.int32)
        local = Matrix(sparse.csr_array((ours.data, indices, ours.indptr), shape=shape))
        local.arrays = self.arrays
        return local

    @contextmanager
    def in_petsc(self) -> Iterator[Any]:
        """A copy as a PETSc matrix. What is made from it may keep it beyond the block."""
        PETSc, ours = petsc(), self.entries
        starts, indices = (
            each.astype(PETSc.IntType, copy=False) for each in (ours.indptr, ours.indices)
        )
        sizes = tuple(zip(self.shape, self.whole_shape, strict=True))
        matrix = PETSc.Mat().createAIJ(sizes, csr=(starts, indices, ours.data), comm=self.comm)
        yield matrix
        matrix.destroy()
