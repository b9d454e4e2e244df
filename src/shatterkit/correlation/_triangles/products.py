"""What a triangle contributes to its bin, for each kind of field.

A *list* holds points by column: coordinates, squared distance from the apex, row in the input, then
the values of `Blocks`. The apex lies opposite the longest side; `near` and `far` are the other two
corners. The apex and the far corner are single points, and the near corners a vector.
"""

from typing import NamedTuple

from shatterkit._engine.arrays import Array
from shatterkit._engine.jit.compiler import compiled_methods, inline
from shatterkit._engine.simd.vector import Mask, Vec, load, read, splat, where
from shatterkit._engine.trees.tree import Tree, nearest_image
from shatterkit.correlation._pairs.products import FIELD, NUMBER, WEIGHT

DISTANCE2, ROW, VALUE = range(3)
"""Rows of a list, counted from the end of its coordinates."""


@compiled_methods
class Corners(NamedTuple):
    """The lists that hold the three corners, and the places in them."""

    apex: Array
    near: Array
    far: Array
    j: int
    k: int
    dimension: int

    def corner_values(self, row: int) -> tuple[Vec, Vec, Vec]:
        at = self.dimension + VALUE + row
        apex, far = read(self.apex, (at, 0)), read(self.far, (at, self.k))
        return splat(apex), load(self.near, (at, self.j)), splat(far)

    def corner_product(self, row: int) -> Vec:
        apex, near, far = self.corner_values(row)
        return apex * far * near

    def legs(self, tree: Tree, axis: int) -> tuple[Vec, Vec]:
        """One component of the steps from the apex to the near and the far corner."""
        origin = read(self.apex, (axis, 0))
        near = load(self.near, (axis, self.j)) - origin
        far = splat(read(self.far, (axis, self.k)) - origin)
        if tree.periodic:
            period = read(tree.period, axis)
            return nearest_image(near, period), nearest_image(far, period)
        return near, far


@compiled_methods
class ScalarTriple(NamedTuple):
    """The number of triangles, their weight, and the product of three scalars."""

    n_values: int = 3

    def triangle_values(self, tree: Tree, at: Corners, swapped: Mask) -> tuple[Vec, ...]:
        return at.corner_product(NUMBER), at.corner_product(WEIGHT), at.corner_product(FIELD)


@compiled_methods
class DataAndRandoms(NamedTuple):
    """Number and weight of the triangles with 0, 1, 2 and 3 random corners.

    After FIELD come four rows: the number and weight of data, then of randoms.
    """

    n_values: int = 8

    def triangle_values(self, tree: Tree, at: Corners, swapped: Mask) -> tuple[Vec, ...]:
        number = _expand(at.corner_values(FIELD + 1), at.corner_values(FIELD + 3))
        weight = _expand(at.corner_values(FIELD + 2), at.corner_values(FIELD + 4))
        first = number[0], weight[0], number[1], weight[1]
        return first + (number[2], weight[2], number[3], weight[3])


@inline
def _expand(d: tuple[Vec, Vec, Vec], r: tuple[Vec, Vec, Vec]) -> tuple[Vec, Vec, Vec, Vec]:
    dd, dr, rr = d[0] * d[2], d[0] * r[2] + r[0] * d[2], r[0] * r[2]
    return dd * d[1], dd * r[1] + dr * d[1], dr * r[1] + rr * d[1], rr * r[1]


Complex = tuple[Vec, Vec]


@inline
def _dot(total: Complex, step: Vec, real: Vec, imaginary: Vec) -> Complex:
    return total[0] + step * real, total[1] + step * imaginary


@inline
def _norm2(u: Complex) -> Vec:
    return u[0] * u[0] + u[1] * u[1]


@inline
def _squared(u: Complex) -> Complex:
    return u[0] * u[0] - u[1] * u[1], (u[0] + u[0]) * u[1]


@inline
def _choose(mask: Mask, u: Complex, v: Complex) -> Complex:
    return where(mask, u[0], v[0]), where(mask, u[1], v[1])


@inline
def _products(u0: Complex, u1: Complex, u2: Complex, size: Vec, swapped: Mask) -> tuple[Vec, ...]:
    """The eight products of components of three shears, from roots that give only their phases."""
    norm = _norm2(u0) * _norm2(u1) * _norm2(u2)
    scale = where(norm > 0.0, size / norm, 0.0)
    a, b, c = _squared(u0), _squared(_choose(swapped, u2, u1)), _squared(_choose(swapped, u1, u2))
    a = scale * a[0], scale * a[1]
    ab = a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]
    first = ab[0] * c[0], ab[0] * c[1], ab[1] * c[0], ab[1] * c[1]
    return first + (ab[2] * c[0], ab[2] * c[1], ab[3] * c[0], ab[3] * c[1])


@compiled_methods
class ShearTriple(NamedTuple):
    """Number, weight, and eight products each about the first side and about the centroid."""

    n_values: int = 18

    def triangle_values(self, tree: Tree, at: Corners, swapped: Mask) -> tuple[Vec, ...]:
        dimension, zero = len(tree.axes), (splat(-0.0), splat(-0.0))
        # Each spinor is dotted with both legs; every direction needed is a sum of those.
        apex_n = apex_f = near_n = near_f = far_n = far_f = zero
        size_apex = size_near = size_far = zero[0]
        for axis in range(dimension):
            to_near, to_far = at.legs(tree, axis)
            re, im = at.corner_values(FIELD + axis), at.corner_values(FIELD + dimension + axis)
            apex_n, apex_f = _dot(apex_n, to_near, re[0], im[0]), _dot(apex_f, to_far, re[0], im[0])
            near_n, near_f = _dot(near_n, to_near, re[1], im[1]), _dot(near_f, to_far, re[1], im[1])
            far_n, far_f = _dot(far_n, to_near, re[2], im[2]), _dot(far_f, to_far, re[2], im[2])
            size_apex += _norm2((re[0], im[0]))
            size_near += _norm2((re[1], im[1]))
            size_far += _norm2((re[2], im[2]))
        size = 0.125 * size_apex * size_far * size_near
        along_side = _products(
            _choose(swapped, apex_f, apex_n),
            _choose(swapped, near_f, near_n),
            _choose(swapped, far_f, far_n),
            size,
            swapped,
        )
        inwards = apex_n[0] + apex_f[0], apex_n[1] + apex_f[1]
        # An apex at the centroid has no direction to it; take that of the line that it lies on.
        inwards = _choose(_norm2(inwards) > 1e-18 * _norm2(apex_f), inwards, apex_f)
        about_centroid = _products(
            inwards,
            (near_f[0] - 2.0 * near_n[0], near_f[1] - 2.0 * near_n[1]),
            (far_n[0] - 2.0 * far_f[0], far_n[1] - 2.0 * far_f[1]),
            size,
            swapped,
        )
        return (at.corner_product(NUMBER), at.corner_product(WEIGHT)) + along_side + about_centroid
