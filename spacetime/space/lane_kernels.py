"""The hot loops of factors that have their own values in each lane. See `lanes.LaneFactor`.

A call takes `len(width)` lanes, from lane `first` of the blocks on. A column of the pattern begins
with its pivot. Values are arrays [side, entry, lane], with a side for L and one for Uᵀ, or a
single one if the matrix is symmetric.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .kernels import _IN, _INDICES, _OUT, _VALUES, _input
from .simd import _entry, _Lanes, at, fma, kernel, load, prefetch, store, zeros

_FACTOR, _SINGLE = types.float64[:, :, ::1], _input(types.float32, 2)
_LINE = (0,) * 8  # the width for which `prefetch` asks for one cache line


@intrinsic
def widened(_: Any, array: Any, offset: Any, width: Any) -> Any:
    """`simd.load` from float32."""
    single, double = (ir.VectorType(kind(), len(width)) for kind in (ir.FloatType, ir.DoubleType))

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = builder.bitcast(_entry(context, builder, array, values), single.as_pointer())
        return builder.fpext(builder.load(address, align=4), double)

    return _Lanes(len(width))(array, types.intp, width), build


@intrinsic
def narrowed(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """`simd.store` to float32."""
    single = ir.VectorType(ir.FloatType(), lanes.count)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address = builder.bitcast(_entry(context, builder, array, values), single.as_pointer())
        builder.store(builder.fptrunc(values[2], single), address, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, lanes), build


@kernel(*[_INDICES] * 3, *[types.uint32[::1]] * 3)
def fill(
    width: Any, starts: Any, columns: Any, parents: Any, ends: Any, rows: Any, marks: Any
) -> None:
    """The `rows` of L's entries. `ends` begin as the starts of the columns."""
    for row in range(parents.size):
        rows[ends[row]] = marks[row] = row
        ends[row] += 1
        for p in range(starts[row], starts[row + 1]):
            column = columns[p]
            while column < row and marks[column] != row:
                rows[ends[column]] = marks[column] = row
                ends[column] += 1
                column = parents[column]


@kernel(types.int64, _INDICES, _IN, _VALUES, _FACTOR)
def assemble(width: Any, first: int, places: Any, values: Any, weights: Any, factor: Any) -> None:
    """Add weights × `values` [entry, lane], or one column for all lanes, at the `places`."""
    lanes, stride, weight = len(width), values.shape[1], load(weights, first, width)
    for p in range(places.size):
        there = at(places, p) * lanes
        if there >= factor.size:  # the side that a symmetric factor leaves out
            continue
        if stride == 1:
            store(factor, there, fma(at(values, p), weight, load(factor, there, width)))
        else:
            value = load(values, p * stride + first, width)
            store(factor, there, fma(value, weight, load(factor, there, width)))


@kernel(*[_INDICES] * 6, _FACTOR, _OUT, types.float32[:, :, ::1], _OUT)
def factorise(
    width: Any, starts: Any, rows: Any, row_starts: Any, row_entries: Any, row_columns: Any,
    following: Any, factor: Any, work: Any, single: Any, reciprocals: Any,
) -> None:  # fmt: skip
    """Eliminate, column by column. `single` gets −L and −Uᵀ, and `reciprocals` −1/pivot.

    `factor` comes with the matrix, and is left with L Δ and Uᵀ Δ. Up to four earlier columns that
    share their rows are taken at once: `following` counts those that come after each.
    """
    lanes, (sides, entries, _) = len(width), factor.shape
    nothing = zeros(width)
    for column in range(starts.size - 1):
        top, bottom = at(starts, column), at(starts, column + 1)
        for side in range(sides):
            own, other = side * entries * lanes, (sides - 1 - side) * entries * lanes
            for p in range(top, bottom):
                store(work, at(rows, p) * lanes, load(factor, own + p * lanes, width))
            turn, last = np.int64(at(row_starts, column)), np.int64(at(row_starts, column + 1)) - 1
            while turn < last:
                earlier, a = at(row_columns, turn), at(row_entries, turn) * lanes
                below = range(np.int64(at(row_entries, turn)), np.int64(at(starts, earlier + 1)))
                scale = load(reciprocals, earlier * lanes, width)
                x0 = fma(scale, load(factor, other + a, width), nothing)
                if at(following, earlier) < 3 or turn + 3 >= last:
                    for p in below:
                        there, value = at(rows, p) * lanes, load(factor, own + p * lanes, width)
                        store(work, there, fma(x0, value, load(work, there, width)))
                    turn += 1
                    continue
                b, c = at(row_entries, turn + 1) * lanes, at(row_entries, turn + 2) * lanes
                d = at(row_entries, turn + 3) * lanes
                scale = load(reciprocals, (earlier + 1) * lanes, width)
                x1 = fma(scale, load(factor, other + b, width), nothing)
                scale = load(reciprocals, (earlier + 2) * lanes, width)
                x2 = fma(scale, load(factor, other + c, width), nothing)
                scale = load(reciprocals, (earlier + 3) * lanes, width)
                x3 = fma(scale, load(factor, other + d, width), nothing)
                for p in below:
                    there, step = at(rows, p) * lanes, own + p * lanes - a
                    total = fma(x0, load(factor, step + a, width), load(work, there, width))
                    total = fma(x1, load(factor, step + b, width), total)
                    total = fma(x2, load(factor, step + c, width), total)
                    store(work, there, fma(x3, load(factor, step + d, width), total))
                turn += 4
            for lane in range(lanes if side == 0 else 0):
                pivot = work[column, lane]
                reciprocals[column, lane] = -1 / pivot if pivot else np.nan
            scale = load(reciprocals, column * lanes, width)
            for p in range(top, bottom):
                value = load(work, at(rows, p) * lanes, width)
                store(factor, own + p * lanes, value)
                narrowed(single, own + p * lanes, fma(scale, value, nothing))


@kernel(types.int64, *[_INDICES] * 3, _SINGLE, _SINGLE, _IN, _IN, _OUT, _OUT)
def solve(
    width: Any, first: int, place: Any, starts: Any, rows: Any, lower: Any, upper: Any,
    reciprocals: Any, b: Any, work: Any, out: Any,
) -> None:  # fmt: skip
    """out = (L Δ U)⁻¹ b, from what `factorise` left."""
    lanes, (size, stride), nothing, line = len(width), out.shape, zeros(width), _LINE
    for row in range(size):
        prefetch(b, (row + 16) * stride + first, width)
        store(work, at(place, row) * lanes, load(b, row * stride + first, width))
    for column in range(size):
        x = load(work, column * lanes, width)
        for p in range(at(starts, column) + 1, at(starts, column + 1)):
            prefetch(lower, p * lanes + 1024, line)
            there = at(rows, p) * lanes
            store(work, there, fma(widened(lower, p * lanes, width), x, load(work, there, width)))
        x = fma(load(reciprocals, column * lanes, width), x, nothing)
        store(work, column * lanes, fma(-1.0, x, nothing))
    for column in range(size - 1, -1, -1):
        x, y = load(work, column * lanes, width), nothing  # two sums, so that neither waits
        for p in range(at(starts, column + 1) - 1, at(starts, column), -1):
            prefetch(upper, p * lanes - 1024, line)
            known = load(work, at(rows, p) * lanes, width)
            x, y = y, fma(widened(upper, p * lanes, width), known, x)
        store(work, column * lanes, fma(1.0, x, y))
    for row in range(size):
        prefetch(out, (row + 16) * stride + first, width)
        store(out, row * stride + first, load(work, at(place, row) * lanes, width))
