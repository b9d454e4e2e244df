"""What a pair contributes to its bin, for each kind of field.

Each class gives a tuple of vectors for one point against a vector of others: the number of pairs,
their weight, then the field's own products. Rows of `Blocks.values` hold the weight, the number of
points (more than one in a cell), then the weighted field.
"""

import math
from typing import Any, NamedTuple

from shatterkit._engine.arrays import Array
from shatterkit._engine.jit.compiler import compiled_methods, inline
from shatterkit._engine.simd.elementary import arcsin
from shatterkit._engine.simd.vector import Vec, load, minimum, read, splat, sqrt
from shatterkit._engine.trees.cells import Blocks
from shatterkit._engine.trees.tree import Tree, offset

WEIGHT, NUMBER, FIELD = range(3)


class Meeting(NamedTuple):
    """Point `i` of one block, and the vector of points at `j` of another."""

    i: int
    j: int
    r2: Vec
    wraps: bool
    far_side: bool  # on the sky, some pair may be more than 90 degrees apart


@inline
def _product(left: Blocks, right: Blocks, row: int, at: Meeting) -> Vec:
    return read(left.values, (row, at.i)) * load(right.values, (row, at.j))


@compiled_methods
class Weights(NamedTuple):
    """Weighted counts."""

    n_values: int = 2

    def pair_values(self, tree: Tree, left: Blocks, right: Blocks, at: Meeting) -> tuple[Vec, ...]:
        return splat(1.0), _product(left, right, WEIGHT, at)


@compiled_methods
class ScalarScalar(NamedTuple):
    """The product of two scalars. Counts are the scalar 1."""

    n_values: int = 3

    def pair_values(self, tree: Tree, left: Blocks, right: Blocks, at: Meeting) -> tuple[Vec, ...]:
        return (
            _product(left, right, NUMBER, at),
            _product(left, right, WEIGHT, at),
            _product(left, right, FIELD, at),
        )


@inline
def _tangent_length2(tree: Tree, left: Blocks, right: Blocks, at: Meeting) -> Vec:
    """The squared length of the separation, projected on the tangent plane at either end."""
    if len(tree.axes) == 2:
        return at.r2
    if not at.far_side:
        return at.r2 * (1.0 - 0.25 * at.r2)
    across2 = splat(0.0)  # 4 - r2, without its cancellation near the antipode
    for axis in range(3):
        across = load(right.coords, (axis, at.j)) + read(left.coords, (axis, at.i))
        across2 += across * across
    return 0.25 * at.r2 * across2


# The complex square root of a weighted shear in the basis of the pair's great circle. Its square is
# too large by `_tangent_length2`. See `_spinors` for the form that shears are stored in.


@inline
def _left_root(tree: Tree, left: Blocks, right: Blocks, at: Meeting) -> tuple[Vec, Vec]:
    re = im = splat(-0.0)  # adding -0 costs nothing
    for axis in range(len(tree.axes)):
        step = offset(tree, left.coords, at.i, right.coords, at.j, axis, at.wraps)
        re += step * read(left.values, (FIELD + axis, at.i))
        im += step * read(left.values, (FIELD + len(tree.axes) + axis, at.i))
    return re, im


@inline
def _right_root(tree: Tree, left: Blocks, right: Blocks, at: Meeting) -> tuple[Vec, Vec]:
    re = im = splat(-0.0)
    for axis in range(len(tree.axes)):
        step = offset(tree, left.coords, at.i, right.coords, at.j, axis, at.wraps)
        re += step * load(right.values, (FIELD + axis, at.j))
        im += step * load(right.values, (FIELD + len(tree.axes) + axis, at.j))
    return re, im


@compiled_methods
class ScalarShear(NamedTuple):
    """A scalar times the tangential, then the cross shear around it."""

    n_values: int = 4

    def pair_values(self, tree: Tree, left: Blocks, right: Blocks, at: Meeting) -> tuple[Vec, ...]:
        re, im = _right_root(tree, left, right, at)
        scale = -read(left.values, (FIELD, at.i)) / _tangent_length2(tree, left, right, at)
        return (
            _product(left, right, NUMBER, at),
            _product(left, right, WEIGHT, at),
            scale * (re * re - im * im),
            scale * (re + re) * im,
        )


@compiled_methods
class ShearShear(NamedTuple):
    """Products of tangential (t) and cross (x) shears: tt, xx, and tx + xt."""

    n_values: int = 5

    def pair_values(self, tree: Tree, left: Blocks, right: Blocks, at: Meeting) -> tuple[Vec, ...]:
        left_re, left_im = _left_root(tree, left, right, at)
        right_re, right_im = _right_root(tree, left, right, at)
        scale = 1.0 / _tangent_length2(tree, left, right, at)
        left_re, left_im = scale * left_re, scale * left_im
        # Multiplying the roots before squaring takes fewer steps: xi- is (re + i im)^2.
        both = left_re * right_re
        re, mirrored = both - left_im * right_im, both + left_im * right_im
        im = left_re * right_im + left_im * right_re
        return (
            _product(left, right, NUMBER, at),
            _product(left, right, WEIGHT, at),
            mirrored * mirrored - im * im,
            mirrored * mirrored - re * re,
            (re + re) * im,
        )


@compiled_methods
class WithSeparation(NamedTuple):
    """Another field's values, then the weight times the separation (in degrees on the sky)."""

    inner: Any
    on_sphere: bool
    n_values: int

    def pair_values(self, tree: Tree, left: Blocks, right: Blocks, at: Meeting) -> tuple[Vec, ...]:
        values = self.inner.pair_values(tree, left, right, at)
        separation = sqrt(at.r2)
        if self.on_sphere:
            separation = (360 / math.pi) * arcsin(minimum(0.5 * separation, 1.0))
        return values + (values[1] * separation,)


class Scratch(NamedTuple):
    """One thread's work space: pairs wait in `buffer` until they are binned together."""

    buffer: Array  # rows: the squared separation, the second coordinate, then the pair values
    tickets: Array  # for binning one by one: each pair's bin and its place in `buffer`
    rows: Array  # the points of a block that are within reach


SEPARATION2, SECOND, VALUES = range(3)
