"""Angular harmonics of the neighbours in one bin around one centre.

A *segment* holds those neighbours by column. Each class here fills the columns, and turns them into
complex *coefficients*, with which the multipoles of all the centre's triangles are mere products.
Pairs of a neighbour with itself are removed through the *self terms*.
"""

from typing import NamedTuple

from shatterkit._engine.arrays import WIDTH, Array
from shatterkit._engine.jit.compiler import compiled_methods, inline
from shatterkit._engine.simd.elementary import inverse_sqrt
from shatterkit._engine.simd.vector import Vec, load, read, replaced, splat, store, total
from shatterkit._engine.trees.cells import Blocks
from shatterkit._engine.trees.tree import Tree, offset
from shatterkit.correlation._pairs.products import FIELD, NUMBER, WEIGHT

# Columns of a segment. Rows after the field's own in `Blocks.values` hold sums of squares.
COUNT, W, W2, X, Y, F, F2 = range(7)
Z = F_IMAG = 7
SQUARE, SQUARE_IMAG = 8, 9

# Columns of a centre: its position, and the axes from which its angles are measured.
PLACE, X_AXIS, Y_AXIS = range(3)

# Factors from the centre, and self terms.
BY_WEIGHT, BY_FIELD, BY_CONJUGATE = range(3)
N_SELF_TERMS = 5

SWEEP = 3


@inline
def _heading(tree: Tree, blocks: Blocks, centre: Array, j: int) -> tuple[Vec, Vec, Vec]:
    """The cosine and sine of the direction from the centre, and 1 / the tangent step squared."""
    x = y = splat(-0.0)
    for axis in range(len(tree.axes)):
        step = offset(tree, centre, PLACE, blocks.coords, j, axis, tree.periodic)
        x, y = x + step * read(centre, (axis, X_AXIS)), y + step * read(centre, (axis, Y_AXIS))
    inverse = inverse_sqrt(x * x + y * y)
    return x * inverse, y * inverse, inverse * inverse


@inline
def _column_sum(segment: Array, column: int, length: int) -> float:
    result = splat(0.0)
    for j in range(0, length, WIDTH):
        result += load(segment, (column, j))
    return total(result)


@inline
def _put(rows: Array, row: int, number: int, real: float, imaginary: float) -> None:
    """Write a coefficient, and in the next row its conjugate."""
    store(rows, (2 * row, 0, number), real)
    store(rows, (2 * row, 1, number), imaginary)
    store(rows, (2 * row + 1, 0, number), real)
    store(rows, (2 * row + 1, 1, number), -imaginary)


@inline
def _circular_sums(
    segment: Array,
    length: int,
    top: int,
    complex_field: bool,
    powers: Array,
    rows: Array,
    number: int,
) -> None:
    """Rows 3m, 3m + 1 and 3m + 2: the sums of w e^(i m phi), f e^(i m phi) and f e^(-i m phi)."""
    for j in range(0, length, WIDTH):
        store(powers, (0, j), splat(1.0))
        store(powers, (1, j), splat(0.0))
    zero = splat(0.0)
    nothing = zero, zero, zero, zero, zero, zero
    for m in range(0, top + 1, SWEEP):  # several orders at once, to load each neighbour less often
        first = second = third = nothing
        for j in range(0, length, WIDTH):
            turn, phase = (
                (load(segment, (X, j)), load(segment, (Y, j))),
                (load(powers, (0, j)), load(powers, (1, j))),
            )
            values = (
                load(segment, (W, j)),
                load(segment, (F, j)),
                load(segment, (F_IMAG, j)) if complex_field else zero,
            )
            first, phase = _add_order(first, values, phase, turn, complex_field)
            second, phase = _add_order(second, values, phase, turn, complex_field)
            third, phase = _add_order(third, values, phase, turn, complex_field)
            store(powers, (0, j), phase[0])
            store(powers, (1, j), phase[1])
        _put_order(rows, m, number, first)
        _put_order(rows, m + 1, number, second)
        _put_order(rows, m + 2, number, third)


@inline
def _add_order(
    sums: tuple[Vec, ...],
    values: tuple[Vec, ...],
    phase: tuple[Vec, Vec],
    turn: tuple[Vec, Vec],
    complex_field: bool,
) -> tuple[tuple[Vec, ...], tuple[Vec, Vec]]:
    """Add each value times the cosine and the sine, and advance the phase by one order."""
    for k in range(6):
        if k < 4 or complex_field:
            sums = replaced(sums, k, sums[k] + values[k // 2] * phase[k % 2])
    return sums, (phase[0] * turn[0] - phase[1] * turn[1], phase[0] * turn[1] + phase[1] * turn[0])


@inline
def _put_order(rows: Array, m: int, number: int, sums: tuple[Vec, ...]) -> None:
    _put(rows, 3 * m, number, total(sums[0]), total(sums[1]))
    _put(rows, 3 * m + 1, number, total(sums[2] - sums[5]), total(sums[4] + sums[3]))
    _put(rows, 3 * m + 2, number, total(sums[2] + sums[5]), total(sums[4] - sums[3]))


@inline
def _scalar_columns(blocks: Blocks, j: int, x: Vec, y: Vec) -> tuple[Vec, ...]:
    values = blocks.values
    weights = load(values, (NUMBER, j)), load(values, (WEIGHT, j)), load(values, (FIELD + 1, j))
    return weights + (x, y, load(values, (FIELD, j)), load(values, (FIELD + 2, j)))


@inline
def _scalar_self_terms(segment: Array, length: int, terms: Array) -> None:
    terms[0], terms[1] = _column_sum(segment, W2, length), _column_sum(segment, F2, length)


@compiled_methods
class CircularScalar(NamedTuple):
    """A scalar in a plane or on the sky."""

    top: int

    def centre_field(self, tree: Tree, blocks: Blocks, i: int, centre: Array) -> complex:
        return complex(blocks.values[FIELD, i], 0.0)

    def columns(
        self, tree: Tree, blocks: Blocks, centre: Array, j: int, r2: Vec
    ) -> tuple[Vec, ...]:
        x, y, _ = _heading(tree, blocks, centre, j)
        return _scalar_columns(blocks, j, x, y)

    def expand(
        self, segment: Array, length: int, powers: Array, rows: Array, number: int, terms: Array
    ) -> None:
        _circular_sums(segment, length, self.top, False, powers, rows, number)
        _scalar_self_terms(segment, length, terms)


@compiled_methods
class CircularShear(NamedTuple):
    """The shear along the line to the centre. Extra rows: `_spinors`' squares, w^2 and |w g|^2."""

    top: int

    def centre_field(self, tree: Tree, blocks: Blocks, i: int, centre: Array) -> complex:
        root, dimension = 0j, len(tree.axes)
        for axis in range(dimension):
            spinor = complex(
                blocks.values[FIELD + axis, i], blocks.values[FIELD + dimension + axis, i]
            )
            root += spinor * complex(centre[axis, X_AXIS], centre[axis, Y_AXIS])
        return 0.25 * root * root

    def columns(
        self, tree: Tree, blocks: Blocks, centre: Array, j: int, r2: Vec
    ) -> tuple[Vec, ...]:
        x, y, inverse2 = _heading(tree, blocks, centre, j)
        values, dimension = blocks.values, len(tree.axes)
        re = im = splat(-0.0)
        for axis in range(dimension):
            step = offset(tree, centre, PLACE, blocks.coords, j, axis, tree.periodic)
            re += step * load(values, (FIELD + axis, j))
            im += step * load(values, (FIELD + dimension + axis, j))
        t, cross, extra = (
            (re * re - im * im) * inverse2,
            2.0 * re * im * inverse2,
            FIELD + 2 * dimension,
        )
        t2_re, t2_im = t * t - cross * cross, 2.0 * t * cross
        q_re, q_im = load(values, (extra, j)), load(values, (extra + 1, j))
        weights = load(values, (NUMBER, j)), load(values, (WEIGHT, j)), load(values, (extra + 2, j))
        squares = t2_re * q_re - t2_im * q_im, t2_re * q_im + t2_im * q_re
        return weights + (x, y, t, load(values, (extra + 3, j)), cross) + squares

    def expand(
        self, segment: Array, length: int, powers: Array, rows: Array, number: int, terms: Array
    ) -> None:
        _circular_sums(segment, length, self.top, True, powers, rows, number)
        re_cos = re_sin = im_cos = im_sin = size_cos = size_sin = splat(0.0)
        for j in range(0, length, WIDTH):
            x, y = load(segment, (X, j)), load(segment, (Y, j))
            cos, sin, size = x * x - y * y, 2.0 * x * y, load(segment, (F2, j))
            re, im = load(segment, (SQUARE, j)), load(segment, (SQUARE_IMAG, j))
            re_cos, re_sin, im_cos = re_cos + re * cos, re_sin + re * sin, im_cos + im * cos
            im_sin, size_cos, size_sin = (
                im_sin + im * sin,
                size_cos + size * cos,
                size_sin + size * sin,
            )
        terms[0] = _column_sum(segment, W2, length)
        terms[1] = complex(total(re_cos + im_sin), total(im_cos - re_sin))
        terms[2] = complex(total(re_cos - im_sin), total(im_cos + re_sin))
        terms[3] = terms[4] = complex(total(size_cos), -total(size_sin))


@compiled_methods
class SphericalScalar(NamedTuple):
    """A scalar in 3-D. Rows come in pairs (weight, field), for each m and then each l >= m."""

    top: int
    recurrence: Array  # (l, m, 2): the factors of the two harmonics before; at l = m, the first

    def centre_field(self, tree: Tree, blocks: Blocks, i: int, centre: Array) -> complex:
        return complex(blocks.values[FIELD, i], 0.0)

    def columns(
        self, tree: Tree, blocks: Blocks, centre: Array, j: int, r2: Vec
    ) -> tuple[Vec, ...]:
        inverse, there = inverse_sqrt(r2), blocks.coords
        x = offset(tree, centre, PLACE, there, j, 0, tree.periodic) * inverse
        y = offset(tree, centre, PLACE, there, j, 1, tree.periodic) * inverse
        return _scalar_columns(blocks, j, x, y) + (
            offset(tree, centre, PLACE, there, j, 2, tree.periodic) * inverse,
        )

    def expand(
        self, segment: Array, length: int, powers: Array, rows: Array, number: int, terms: Array
    ) -> None:
        row = 0
        for m in range(self.top + 1):
            for j in range(0, length, WIDTH):
                cos, sin = splat(1.0), splat(0.0)
                if m:
                    x, y = load(segment, (X, j)), load(segment, (Y, j))
                    cos, sin = load(powers, (0, j)), load(powers, (1, j))
                    cos, sin = cos * x - sin * y, cos * y + sin * x
                store(powers, (0, j), cos)
                store(powers, (1, j), sin)
                store(powers, (2, j), splat(read(self.recurrence, (m, m, 0))))
                store(powers, (3, j), splat(0.0))
            for degree in range(m, self.top + 1):
                ahead, behind = self.recurrence[degree + 1, m, 0], self.recurrence[degree + 1, m, 1]
                w_cos = w_sin = f_cos = f_sin = splat(0.0)
                for j in range(0, length, WIDTH):
                    legendre, weight, field = (
                        load(powers, (2, j)),
                        load(segment, (W, j)),
                        load(segment, (F, j)),
                    )
                    cos, sin = legendre * load(powers, (0, j)), legendre * load(powers, (1, j))
                    w_cos, w_sin = w_cos + weight * cos, w_sin + weight * sin
                    f_cos, f_sin = f_cos + field * cos, f_sin + field * sin
                    store(
                        powers,
                        (2, j),
                        ahead * load(segment, (Z, j)) * legendre - behind * load(powers, (3, j)),
                    )
                    store(powers, (3, j), legendre)
                _put(rows, row, number, total(w_cos), total(w_sin))
                _put(rows, row + 1, number, total(f_cos), total(f_sin))
                row += 2
        _scalar_self_terms(segment, length, terms)
