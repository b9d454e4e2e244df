"""The loops of `_series`. Lengths are in bandwidths, from the lower corner of the points."""

import math
from typing import NamedTuple

from shatterkit._engine.arrays import WIDTH, Array
from shatterkit._engine.jit.compiler import inline, kernel
from shatterkit._engine.simd.elementary import exp
from shatterkit._engine.simd.vector import (
    add_to,
    lane_numbers,
    load,
    read,
    replaced,
    splat,
    store,
    to_float,
    total,
    transposed,
)

ORDER = WIDTH
"""Terms of the series along each axis."""

BAND = 12.0
"""Cells farther than this along an axis are only bounded."""

BLOCK = 256
_FACTOR, _OFFSETS, _POWERS = 0, 1, 3  # rows of the scratch
SCRATCH_ROWS = _POWERS + ORDER


class Lattice(NamedTuple):
    """The cells. With one axis, there is one along the first of these two."""

    corner: Array
    per_length: float  # 1 / bandwidth
    width: float
    moments: Array  # (cells, cells, ORDER or 1, ORDER)
    counts: Array


@inline
def cell_of(lattice: Lattice, positions: Array, row: int, axis: int) -> tuple[int, float]:
    """A point's cell along an axis, and its offset from the middle."""
    x = (read(positions, (row, axis)) - read(lattice.corner, axis)) * lattice.per_length
    cell = int(x * (1 / lattice.width))
    return cell, x - (cell + 0.5) * lattice.width


@kernel
def add_moments(
    lattice: Lattice,
    points: tuple[Array, Array],
    stripe: tuple[int, int],
    scratch: Array,
    cells: Array,
) -> None:
    """Add the points of every stripe[1]-th row of cells, from row stripe[0]. That is a power of 2."""
    (positions, weights), filled = points, 0
    last = positions.shape[1] - 1
    for row in range(len(positions)):
        first, across = cell_of(lattice, positions, row, 0) if last else (0, 0.0)
        second, along = cell_of(lattice, positions, row, last)
        store(scratch, (_FACTOR, filled), read(weights, row))
        store(scratch, (_OFFSETS, filled), across)
        store(scratch, (_OFFSETS + 1, filled), along)
        store(cells, (0, filled), first)
        store(cells, (1, filled), second)
        filled += first & (stripe[1] - 1) == stripe[0]
        if filled == BLOCK or row == len(positions) - 1:
            _add_block(lattice, scratch, cells, filled)
            filled = 0


@inline
def _add_block(lattice: Lattice, scratch: Array, cells: Array, filled: int) -> None:
    for start in range(0, filled, WIDTH):
        x, y = load(scratch, (_OFFSETS, start)), load(scratch, (_OFFSETS + 1, start))
        term = load(scratch, (_FACTOR, start)) * exp(-0.5 * (x * x + y * y))
        powers = term, term, term, term, term, term, term, term
        for n in range(1, ORDER):
            powers = replaced(powers, n, powers[n - 1] * y)
        powers = transposed(powers)
        for lane in range(WIDTH):
            store(scratch, (_POWERS + lane, 0), powers[lane])
        for point in range(start, min(start + WIDTH, filled)):
            first, second = read(cells, (0, point)), read(cells, (1, point))
            store(lattice.counts, (first, second), read(lattice.counts, (first, second)) + 1)
            row = load(scratch, (_POWERS + point - start, 0))
            for n in range(lattice.moments.shape[2]):
                add_to(lattice.moments, (first, second, n, 0), row)
                row *= read(scratch, (_OFFSETS, point))


@kernel
def mark_points(lattice: Lattice, positions: Array, cells: Array, marks: Array) -> None:
    """Give each point the mark of its cell."""
    last = positions.shape[1] - 1
    for row in range(len(positions)):
        first = cell_of(lattice, positions, row, 0)[0] if last else 0
        marks[row] = cells[first, cell_of(lattice, positions, row, last)[0]]


@inline
def _band(x: float, width: float, n_cells: int) -> tuple[int, int]:
    """A run of cells that holds all within BAND of a query."""
    low, high = (x - BAND) / width, (x + BAND) / width + 1
    return int(min(max(low, 0.0), n_cells)), int(min(max(high, 0.0), n_cells))


@kernel
def sum_on_line(moments: Array, width: float, queries: Array, values: Array, errors: Array) -> None:
    """`moments` is (ORDER, cells and a vector of 0), divided by n!. Errors are those within the band."""
    for query in range(len(queries)):
        first, end = _band(queries[query], width, moments.shape[1] - WIDTH)
        value = error = splat(0.0)
        for cell in range(first, end, WIDTH):
            u = queries[query] - (to_float(lane_numbers() + cell) + 0.5) * width
            series, reach = load(moments, (ORDER - 1, cell)), abs(u) * (0.5 * width)
            for n in range(ORDER - 2, -1, -1):
                series = series * u + load(moments, (n, cell))
            gaussian, fourth = exp(-0.5 * u * u), (reach * reach) * (reach * reach)
            value += gaussian * series
            error += gaussian * exp(reach) * (fourth * fourth) * load(moments, (0, cell))
        values[query], errors[query] = total(value), total(error) / math.gamma(ORDER + 1)


@kernel
def sum_across(
    lattice: Lattice, terms: Array, queries: Array, columns: tuple[int, int], out: Array
) -> None:
    """out[query, column, n] = sum over cells and m of terms[cell, m, query] moments[cell, column, m, n].

    The queries are sorted, and come in whole vectors.
    """
    zero = splat(0.0)
    for column in range(columns[0], columns[1]):
        for start in range(0, len(queries), WIDTH):
            first = _band(queries[start], lattice.width, len(terms))[0]
            sums = zero, zero, zero, zero, zero, zero, zero, zero
            for cell in range(
                first, _band(queries[start + WIDTH - 1], lattice.width, len(terms))[1]
            ):
                for m in range(ORDER if read(lattice.counts, (cell, column)) else 0):
                    row = load(lattice.moments, (cell, column, m, 0))
                    for n in range(WIDTH):
                        sums = replaced(sums, n, sums[n] + row * read(terms, (cell, m, start + n)))
            for n in range(WIDTH):
                store(out, (start + n, column, 0), sums[n])


@kernel
def multiply(left: Array, right: Array, out: Array) -> None:
    """The matrix product, for a `right` of whole vectors. BLAS would start threads of its own."""
    zero = splat(0.0)
    for column in range(0, right.shape[1], WIDTH):
        for start in range(0, len(left), WIDTH):
            sums = zero, zero, zero, zero, zero, zero, zero, zero
            for k in range(len(right)):
                row = load(right, (k, column))
                for n in range(WIDTH):
                    sums = replaced(sums, n, sums[n] + row * read(left, (start + n, k)))
            for n in range(WIDTH):
                store(out, (start + n, column), sums[n])
