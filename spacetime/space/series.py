"""A matrix that may differ from one moment to the next, held as the lanes need it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddprec.arrays import summed

from .matrix import Matrix, Weights


class Changing(NamedTuple):
    """For each block of a vector, values [entry, lane] on one pattern. An absent block is zero."""

    pattern: Matrix
    values: Mapping[int, np.ndarray]


@dataclass(frozen=True)
class Series:
    """For each block and lane of a space-time vector, the matrix `steady` plus the `changing`."""

    steady: Matrix
    changing: tuple[Changing, ...] = ()

    @staticmethod
    def of(zero: Matrix, blocks: Iterable[list[Matrix]]) -> Series:
        """From each block's matrix for each lane. Equal blocks in a row share their storage."""
        pattern, values = zero, list[np.ndarray]()
        for matrices in blocks:
            places = [pattern.places_of(matrix) for matrix in matrices]
            if any(pattern.comm.allgather(any(place is None for place in places))):
                narrow, pattern = pattern, pattern.joined_with(matrices)
                values = [_placed(pattern, pattern.places_of(narrow), each) for each in values]
                places = [pattern.places_of(matrix) for matrix in matrices]
            rows = [
                _placed(pattern, place, matrix.entries.data)
                for place, matrix in zip(places, matrices, strict=True)
            ]
            block = np.ascontiguousarray(np.transpose(rows))
            values.append(values[-1] if values and np.array_equal(block, values[-1]) else block)
        return Series(zero, (Changing(pattern, dict(enumerate(values))),))

    def __add__(self, other: Series) -> Series:
        return Series(self.steady + other.steady, self.changing + other.changing)

    def changes_in(self, block: int) -> bool:
        return any(block in term.values for term in self.changing)

    def repeats(self, block: int, other: int) -> bool:
        """Whether the two blocks share their storage, and so are equal."""
        return all(term.values.get(block) is term.values.get(other) for term in self.changing)

    def multiply(
        self,
        block: int,
        x: np.ndarray,
        out: np.ndarray,
        weights: Weights,
        base: np.ndarray,
        transpose: bool = False,
    ) -> np.ndarray:
        """base + weights × (A x), or with Aᵀ, for one block. `out` may be `base`."""
        steady = self.steady.T if transpose and not self.steady.symmetric else self.steady
        if out is not base or not steady.zero:
            steady.multiply(x, out, weights, base)
        for pattern, values in self.changing:
            if block in values:
                pattern.add_lane_products(values[block], x, out, weights, transpose)
        return out

    def diagonals(self, block: int) -> np.ndarray:
        """[unknown, lane], or one column for all lanes."""
        diagonals = self.steady.diagonal[:, None]
        for pattern, values in self.changing:
            if block in values:
                numbers = pattern.with_values(np.arange(1.0, pattern.entries.nnz + 1)).diagonal
                held = np.flatnonzero(numbers)
                diagonals = diagonals + np.zeros(values[block].shape[1])
                diagonals[held] += values[block][numbers[held].astype(int) - 1]
        return diagonals

    def means(self, shares: np.ndarray) -> Series:
        """A block for each of `shares` [mean, block, lane]: each lane's weighted mean matrix."""
        shares = shares / shares.sum(axis=1, keepdims=True)

        def mean(values: Mapping[int, np.ndarray], weights: np.ndarray) -> np.ndarray:
            total = np.zeros_like(next(iter(values.values())))
            for block in values.keys() & np.flatnonzero(weights.any(axis=1)):
                total += values[block] * weights[block]
            return total

        terms = (
            Changing(pattern, {number: mean(values, each) for number, each in enumerate(shares)})
            for pattern, values in self.changing
        )
        return Series(self.steady, tuple(terms))

    def projected(self, block: int, basis: np.ndarray, lanes: int) -> np.ndarray:
        """Vᵀ A V [lane, row, column] for one block."""
        matrices = np.empty((basis.shape[1], basis.shape[1], lanes))
        for column, vector in enumerate(basis.T):
            x = vector[:, None].repeat(lanes, axis=1)
            image = np.zeros_like(x)
            matrices[:, column] = basis.T @ self.multiply(block, x, image, 1.0, image)
        return summed(self.steady.comm, matrices).transpose(2, 0, 1)

    def matrix(self, block: int, lane: int) -> Matrix:
        own = (
            pattern.with_values(values[block][:, lane].copy())
            for pattern, values in self.changing
            if block in values
        )
        return sum(own, self.steady)

    def combination(self, shares: np.ndarray) -> Matrix:
        """The sum of all the matrices, each times its entry of `shares` [block, lane]."""
        total = self.steady * float(shares.sum())
        for pattern, values in self.changing:
            mixed = np.zeros(pattern.entries.nnz)
            for block in values.keys() & np.flatnonzero(shares.any(axis=1)):
                lanes = np.flatnonzero(shares[block])
                span = slice(lanes[0], lanes[-1] + 1)
                mixed += values[block][:, span] @ shares[block, span]
            total = total + pattern.with_values(mixed)
        return total


def _placed(pattern: Matrix, places: np.ndarray | slice | None, values: np.ndarray) -> np.ndarray:
    wide = np.zeros((pattern.entries.nnz, *values.shape[1:]))
    wide[places] = values
    return wide
