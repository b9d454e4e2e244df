"""The rule that bins triangles:

    sums[bin] = sum over the triangles in the bin of  (1,  w w w,  w a w b w c, ...)

A triangle is met once, at its apex: the corner opposite the longest side, the base. The other two
are the near and the far corner. Of equal sides, the one opposite the later row of the input counts
as longer. The shortest side at each of the other corners is its leg to the apex, so their opening
angles need be tested only from there.

The walker pairs nodes of apexes with nodes of near corners. Each apex then lists its neighbours.
"""

from typing import Any, NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array
from shatterkit._engine.jit.compiler import compiled_methods, inline, subroutine
from shatterkit._engine.simd.bins import Bins
from shatterkit._engine.simd.elementary import arcsin
from shatterkit._engine.simd.vector import (
    Mask,
    Vec,
    add_to,
    count,
    lane_numbers,
    load,
    maximum,
    minimum,
    pack,
    poll,
    read,
    replaced,
    splat,
    sqrt,
    store,
    transposed,
    where,
)
from shatterkit._engine.trees.cells import Blocks
from shatterkit._engine.trees.tree import Tree, distance2, nearest_image, node_range, step_to
from shatterkit._engine.walkers.tuples import ENUMERATE, EXCLUDE, Reach, list_blocks
from shatterkit.correlation._fields.kinds import OnePoint, PointVector, Step
from shatterkit.correlation._triangles.patch_sums import Histograms
from shatterkit.correlation._triangles.products import Triangles

APEX, NEAR = range(2)
"""Roles."""

DISTANCE2, KEY, BASE2, VALUES = range(4)
"""Rows of a list of points, after its coordinates. The rows of `Blocks.values` come last."""

_EVERY_ROOT = -1
RINGS = 16
BATCH = 16 * WIDTH
COLLINEAR = 1e-9  # the sine of an angle below which a triangle has no handedness


class TriangleGrid(NamedTuple):
    """Bins of (a^2, b^2, c^2), or of (r^2, u, v)."""

    first: Bins
    second: Bins
    third: Bins
    by_sides: bool
    handed: bool
    on_sphere: bool
    least_near2: float
    least_far2: float
    reach2: float


class TriangleLists(NamedTuple):
    """One thread's work space."""

    apex: Array
    near: Array
    far: Array
    ring_ends: Array  # in `near`, which is sorted by distance from the apex
    batch: Array  # the near corners that make a triangle with this apex and far corner
    values: Array  # of the batch, triangle by triangle
    binned: Array  # for each of those that has a bin: its number << 8 | its place in the batch
    blocks: Array  # (2, nodes + 1): those in reach for near corners, and for far ones


class Source(NamedTuple):
    """The points and cells."""

    blocks: Blocks
    keys: Array  # each one's row in the input, times a power of 2, plus its patch
    patch_mask: int  # that power less 1


@compiled_methods
class TriangleRule(NamedTuple):
    """See the module. Without an opening angle, the near node stands for every root."""

    source: Source
    grid: TriangleGrid
    products: Any
    theta: float
    lists: TriangleLists
    needed: Array
    sums: Histograms

    def judge_tuple(self, tree: Tree, nodes: Array) -> int:
        if self.needed[0]:
            return EXCLUDE
        if self.theta == 0:
            return ENUMERATE if tree.is_leaf(nodes[APEX]) else APEX
        near2, far2 = node_range(tree, nodes[APEX], tree, nodes[NEAR])
        if near2 >= self.grid.reach2 or far2 < self.grid.least_near2:
            return EXCLUDE
        cell2 = self.source.blocks.coarseness[nodes[APEX]] ** 2
        if cell2 < self.theta**2 * near2 or tree.is_leaf(nodes[APEX]):
            return ENUMERATE
        # Parting the near corners pays only if some are far enough for this apex's cells.
        could_merge = cell2 < self.theta**2 * self.grid.reach2
        larger = tree.diagonal2(nodes[NEAR]) > tree.diagonal2(nodes[APEX])
        return NEAR if could_merge and larger and not tree.is_leaf(nodes[NEAR]) else APEX

    def take_tuple(self, tree: Tree, nodes: Array, seed: int) -> None:
        """Never called: three nodes seldom fit in one bin."""

    def sum_tuple(self, tree: Tree, nodes: Array, seed: int, halt: Array) -> bool:
        grid, lists, blocks = self.grid, self.lists, self.source.blocks
        near_reach = Reach(grid.least_near2, grid.reach2, self.theta)
        far_reach = Reach(grid.least_far2, grid.reach2, self.theta)
        nears, fars, under = lists.blocks[0], lists.blocks[1], nodes[NEAR]
        under = under if self.theta > 0 else _EVERY_ROOT
        n_nears, room = list_blocks(tree, blocks, nodes[APEX], under, near_reach, nears)
        n_fars, more = list_blocks(tree, blocks, nodes[APEX], _EVERY_ROOT, far_reach, fars)
        if max(room, more) + 2 * WIDTH > lists.near.shape[1]:
            self.needed[0] = max(room, more)
            return True
        first, end = blocks.block_of(nodes[APEX])
        for i in range(first, end if n_fars else first):
            n_near = _gather(tree, self.source, i, nears[:n_nears], near_reach, lists.far)
            if n_near == 0:
                continue
            _sort_into_rings(lists, len(tree.axes), n_near, grid.reach2)
            n_far = _gather(tree, self.source, i, fars[:n_fars], far_reach, lists.far)
            for axis in range(len(tree.axes)):
                lists.apex[axis, 0] = blocks.coords[axis, i]
            for row in range(len(blocks.values)):
                lists.apex[len(tree.axes) + VALUES + row, 0] = blocks.values[row, i]
            for k in range(n_far):
                if poll(halt):
                    return False
                ring = _ring_of(read(lists.far, (len(tree.axes) + DISTANCE2, k)), grid.reach2)
                _sum_around(self, tree, self.source.keys[i], k, read(lists.ring_ends, ring))
        return True


@subroutine
def _gather(tree: Tree, source: Source, i: int, nodes: Array, reach: Reach, out: Array) -> int:
    """List the points of some blocks that are in range of point `i`."""
    blocks, dimension, filled = source.blocks, len(tree.axes), 0
    for node in nodes:
        first, end = blocks.block_of(node)
        for j in range(first, end, WIDTH):
            r2 = distance2(tree, blocks.coords, i, blocks.coords, j, tree.periodic)
            keep = (r2 >= reach.least2) & (r2 < reach.greatest2)
            if count(keep):
                for axis in range(dimension):
                    pack(out, (axis, filled), keep, load(blocks.coords, (axis, j)))
                pack(out, (dimension + DISTANCE2, filled), keep, r2)
                pack(out, (dimension + KEY, filled), keep, load(source.keys, j))
                for row in range(len(blocks.values)):
                    values = load(blocks.values, (row, j))
                    pack(out, (dimension + VALUES + row, filled), keep, values)
                filled += count(keep)
    return filled


@inline
def _ring_of(distance2: float, reach2: float) -> int:
    return min(int(distance2 / reach2 * RINGS), RINGS - 1)


@subroutine
def _sort_into_rings(lists: TriangleLists, dimension: int, length: int, reach2: float) -> None:
    """Move the near corners, gathered in `far`, to `near` in rings of distance from the apex.

    A far corner then needs to meet only those up to its own ring.
    """
    gathered, near, ends = lists.far, lists.near, lists.ring_ends
    ends[:] = 0
    for j in range(length):
        ring = _ring_of(read(gathered, (dimension + DISTANCE2, j)), reach2)
        store(ends, ring + 1, read(ends, ring + 1) + 1)
    for ring in range(RINGS):  # each ring's start, which moves on to its end as it is filled
        ends[ring + 1] += ends[ring]
    for j in range(length):
        ring = _ring_of(read(gathered, (dimension + DISTANCE2, j)), reach2)
        place = read(ends, ring)
        store(ends, ring, place + 1)
        for row in range(len(near)):
            store(near, (row, place), read(gathered, (row, j)))
    store(near, (dimension + DISTANCE2, length), splat(np.nan))


@inline
def _longer(side2: Any, opposite: Any, other2: Any, other_opposite: Any) -> Mask:
    return (side2 > other2) | ((side2 == other2) & (opposite > other_opposite))


@inline
def _sum_around(rule: Any, tree: Tree, apex_key: float, k: int, n_near: int) -> None:
    """Sum the triangles of one apex and one far corner, a dense batch at a time."""
    near, far, batch, dimension = rule.lists.near, rule.lists.far, rule.lists.batch, len(tree.axes)
    far2, far_key = read(far, (dimension + DISTANCE2, k)), read(far, (dimension + KEY, k))
    filled = 0
    for j in range(0, n_near, WIDTH):
        near2, near_key = load(near, (dimension + DISTANCE2, j)), load(near, (dimension + KEY, j))
        base2 = distance2(tree, far, k, near, j, tree.periodic)
        # The strict order also rules out any point that appears twice.
        keep = _longer(base2, apex_key, far2, near_key) & _longer(far2, near_key, near2, far_key)
        if rule.grid.by_sides:
            keep &= base2 < rule.grid.reach2
        if count(keep):
            for row in range(dimension + BASE2):
                pack(batch, (row, filled), keep, load(near, (row, j)))
            pack(batch, (dimension + BASE2, filled), keep, base2)
            for row in range(dimension + VALUES, len(near)):
                pack(batch, (row, filled), keep, load(near, (row, j)))
            filled += count(keep)
        if filled > BATCH - WIDTH or (filled and j + WIDTH >= n_near):
            _bin_batch(rule, tree, k, filled)
            filled = 0


@inline
def _step_to_far(tree: Tree, lists: TriangleLists, k: int) -> Step:
    zero = splat(0.0)
    step = zero, zero, zero
    for axis in range(min(len(tree.axes), 3)):
        along = read(lists.far, (axis, k)) - read(lists.apex, (axis, 0))
        step = replaced(step, axis, splat(nearest_image(along, read(tree.period, axis))))
    return step


@inline
def _is_clockwise(tree: Tree, apex: Array, near: Step, far: Step, scale2: Vec) -> Mask:
    """Whether apex, near, far turn clockwise; on the sky, as seen from inside."""
    turn = near[0] * far[1] - near[1] * far[0]
    if len(tree.axes) == 3:
        turn = -(
            read(apex, (0, 0)) * (near[1] * far[2] - near[2] * far[1])
            + read(apex, (1, 0)) * (near[2] * far[0] - near[0] * far[2])
            + read(apex, (2, 0)) * turn
        )
    return (turn < 0.0) & (turn * turn > COLLINEAR**2 * scale2)


@inline
def _length(side2: Vec, on_sphere: bool) -> Vec:
    return arcsin(minimum(0.5 * sqrt(side2), 1.0)) if on_sphere else sqrt(side2)


@inline
def _store_by_triangle(values: tuple[Vec, ...], out: Array, first: int) -> None:
    """Lay each triangle's values side by side, so that whole vectors can be added to its bin."""
    stride, zero = -(-len(values) // WIDTH) * WIDTH, splat(0.0)
    for start in range(0, stride, WIDTH):
        square = zero, zero, zero, zero, zero, zero, zero, zero
        for row in range(min(WIDTH, len(values) - start)):
            square = replaced(square, row, values[start + row])
        square = transposed(square)
        for row in range(WIDTH):
            store(out, (first + row) * stride + start, square[row])


@inline
def _bin_batch(rule: Any, tree: Tree, k: int, filled: int) -> None:
    grid, lists, dimension = rule.grid, rule.lists, len(tree.axes)
    far2, to_far = splat(read(lists.far, (dimension + DISTANCE2, k))), _step_to_far(tree, lists, k)
    far, n_binned, top = _length(far2, grid.on_sphere), 0, dimension + VALUES
    radius_bin = grid.first.bins_of(far2, grid.first.covers(far2))
    for j in range(0, filled, WIDTH):
        real = lane_numbers() < filled - j
        near2 = where(real, load(lists.batch, (dimension + DISTANCE2, j)), 0.0)
        base2 = where(real, load(lists.batch, (dimension + BASE2, j)), 0.0)
        to_near = step_to(tree, lists.apex, 0, lists.batch, j, tree.periodic)
        swapped = clockwise = far2 < 0.0
        if grid.handed:
            clockwise = _is_clockwise(tree, lists.apex, to_near, to_far, near2 * far2)
        if grid.by_sides:
            swapped = clockwise
            keys = base2, where(swapped, near2, far2), where(swapped, far2, near2)
        else:
            near, base = _length(near2, grid.on_sphere), _length(base2, grid.on_sphere)
            u = where(near > 0.0, minimum(near / far, 1.0), 0.0)
            v = where(near > 0.0, minimum(maximum((base - far) / near, 0.0), 1.0), 0.0)
            keys = far2, u, where(clockwise, -v, v)
        apex, nears = OnePoint(lists.apex, 0, top), PointVector(lists.batch, j, top)
        at = Triangles(apex, nears, OnePoint(lists.far, k, top), to_near, to_far, swapped)
        values = rule.products.triangle_values(at)
        _store_by_triangle(values, lists.values, j)
        real &= (
            grid.first.covers(keys[0]) & grid.second.covers(keys[1]) & grid.third.covers(keys[2])
        )
        numbers = grid.first.bins_of(keys[0], real) if grid.by_sides else radius_bin
        numbers = numbers * grid.second.n_bins() + grid.second.bins_of(keys[1], real)
        numbers = numbers * grid.third.n_bins() + grid.third.bins_of(keys[2], real)
        pack(lists.binned, n_binned, real, (numbers << 8) | (lane_numbers() + j))
        n_binned += count(real)
    _scatter(rule, dimension + KEY, k, n_binned, -(-len(values) // WIDTH) * WIDTH)


@inline
def _scatter(rule: Any, key_row: int, k: int, n_binned: int, stride: int) -> None:
    """Add each triangle of the batch to its bin, in the histograms of its patches."""
    lists, sums, mask = rule.lists, rule.sums, rule.source.patch_mask
    if len(sums.rows) == 1:
        for triangle in range(n_binned):
            _add_triangle(lists, read(lists.binned, triangle), stride, sums.rows, 0)
        return
    far_patch = int(read(lists.far, (key_row, k))) & mask
    for triangle in range(n_binned):
        binned = read(lists.binned, triangle)
        first, second = sums.rows_for(
            int(read(lists.batch, (key_row, binned & 255))) & mask, far_patch
        )
        _add_triangle(lists, binned, stride, sums.rows, first)
        if second >= 0:
            _add_triangle(lists, binned, stride, sums.rows, second)


@inline
def _add_triangle(lists: TriangleLists, binned: int, stride: int, sums: Array, row: int) -> None:
    number, place = binned >> 8, binned & 255
    for value in range(0, stride, WIDTH):
        add_to(sums, (row, number * stride + value), load(lists.values, place * stride + value))
