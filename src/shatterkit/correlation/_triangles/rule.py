"""The rule that bins triangles. Its roles are the apex, the near corner and the far corner.

A triangle is met once, at the corner opposite its longest side. Of equal sides, the one opposite
the later row of the input counts as longer. The shortest side at each of the other corners is its
leg to the apex, so their opening angles need be tested only from there.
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
from shatterkit._engine.trees.tree import Tree, distance2, node_range
from shatterkit._engine.walkers.tuples import ENUMERATE, EXCLUDE, list_blocks
from shatterkit.correlation._triangles.products import DISTANCE2, ROW, VALUE, Corners

APEX, NEAR, FAR = range(3)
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
    batch: Array  # the near corners that make a triangle with this apex and far corner
    values: Array
    tickets: Array
    blocks: Array  # (2, nodes + 1)


@compiled_methods
class TriangleRule(NamedTuple):
    """Sums of a field over triangles."""

    blocks: Blocks
    rows: Array  # each place's row in the input; cells continue the numbering
    grid: TriangleGrid
    field: Any
    theta: float
    lists: TriangleLists
    needed: Array
    sums: Array  # (seeds, bins x values padded to whole vectors)

    def judge_tuple(self, tree: Tree, nodes: Array) -> int:
        near2, far2 = node_range(tree, nodes[APEX], tree, nodes[NEAR])
        if self.needed[0] or near2 >= self.grid.reach2 or far2 < self.grid.least_near2:
            return EXCLUDE
        if self.blocks.coarseness[nodes[APEX]] ** 2 < self.theta**2 * near2:
            return ENUMERATE
        if tree.is_leaf(nodes[APEX]):
            return ENUMERATE
        # Parting the near corners pays only if some are far enough for this apex's cells.
        could_merge = self.blocks.coarseness[nodes[APEX]] ** 2 < self.theta**2 * self.grid.reach2
        larger = tree.diagonal2(nodes[NEAR]) > tree.diagonal2(nodes[APEX])
        return NEAR if could_merge and larger and not tree.is_leaf(nodes[NEAR]) else APEX

    def take_tuple(self, tree: Tree, nodes: Array, seed: int) -> None:
        """Never called: three nodes seldom fit in one bin."""

    def sum_tuple(self, tree: Tree, nodes: Array, seed: int, halt: Array) -> bool:
        grid, lists, blocks = self.grid, self.lists, self.blocks
        nears, fars, limits = lists.blocks[0], lists.blocks[1], (grid.reach2, self.theta)
        n_nears, room = list_blocks(
            tree, blocks, nodes[APEX], nodes[NEAR], grid.least_near2, *limits, nears
        )
        n_fars, more = list_blocks(
            tree, blocks, nodes[APEX], nodes[FAR], grid.least_far2, *limits, fars
        )
        if max(room, more) + 2 * WIDTH > lists.near.shape[1]:
            self.needed[0] = max(room, more)
            return True
        first, end = blocks.block_of(nodes[APEX])
        for i in range(first, end if n_fars else first):
            n_near = _gather(
                tree,
                blocks,
                self.rows,
                i,
                nears[:n_nears],
                grid.least_near2,
                grid.reach2,
                lists.near,
            )
            if n_near == 0:
                continue
            n_far = _gather(
                tree, blocks, self.rows, i, fars[:n_fars], grid.least_far2, grid.reach2, lists.far
            )
            for axis in range(len(tree.axes)):
                lists.apex[axis, 0] = blocks.coords[axis, i]
            for row in range(len(blocks.values)):
                lists.apex[len(tree.axes) + VALUE + row, 0] = blocks.values[row, i]
            for k in range(n_far):
                if poll(halt):
                    return False
                _sum_around(self, tree, self.rows[i], k, n_near, self.sums[seed])
        return True


@subroutine
def _gather(
    tree: Tree,
    blocks: Blocks,
    rows: Array,
    i: int,
    nodes: Array,
    least2: float,
    reach2: float,
    out: Array,
) -> int:
    """List the points of some blocks that are in range of point `i`."""
    dimension, filled = len(tree.axes), 0
    for node in nodes:
        first, end = blocks.block_of(node)
        for j in range(first, end, WIDTH):
            r2 = distance2(tree, blocks.coords, i, blocks.coords, j, tree.periodic)
            keep = (r2 >= least2) & (r2 < reach2)
            if count(keep):
                for axis in range(dimension):
                    pack(out, (axis, filled), keep, load(blocks.coords, (axis, j)))
                pack(out, (dimension + DISTANCE2, filled), keep, r2)
                pack(out, (dimension + ROW, filled), keep, load(rows, j))
                for row in range(len(blocks.values)):
                    pack(
                        out, (dimension + VALUE + row, filled), keep, load(blocks.values, (row, j))
                    )
                filled += count(keep)
    store(out, (dimension + DISTANCE2, filled), splat(np.nan))
    return filled


@inline
def _longer(side2: Any, opposite: Any, other2: Any, other_opposite: Any) -> Mask:
    return (side2 > other2) | ((side2 == other2) & (opposite > other_opposite))


@inline
def _sum_around(rule: Any, tree: Tree, apex_row: float, k: int, n_near: int, sums: Array) -> None:
    """Sum the triangles of one apex and one far corner, a dense batch at a time."""
    near, far, batch, dimension = rule.lists.near, rule.lists.far, rule.lists.batch, len(tree.axes)
    far2, far_row = read(far, (dimension + DISTANCE2, k)), read(far, (dimension + ROW, k))
    filled = 0
    for j in range(0, n_near, WIDTH):
        near2, near_row = load(near, (dimension + DISTANCE2, j)), load(near, (dimension + ROW, j))
        base2 = distance2(tree, far, k, near, j, tree.periodic)
        # The strict order also rules out any point that appears twice.
        keep = _longer(base2, apex_row, far2, near_row) & _longer(far2, near_row, near2, far_row)
        if rule.grid.by_sides:
            keep &= base2 < rule.grid.reach2
        if count(keep):
            for row in range(len(near)):
                pack(batch, (row, filled), keep, load(near, (row, j)))
            pack(batch, (dimension + ROW, filled), keep, base2)  # rows have served
            filled += count(keep)
        if filled > BATCH - WIDTH or (filled and j + WIDTH >= n_near):
            _bin_batch(rule, tree, k, filled, sums)
            filled = 0


@inline
def _is_clockwise(tree: Tree, at: Corners, near2: Vec, far2: Vec) -> Mask:
    """Whether apex, near, far turn clockwise; on the sky, as seen from inside."""
    (near_x, far_x), (near_y, far_y) = at.legs(tree, 0), at.legs(tree, 1)
    turn = near_x * far_y - near_y * far_x
    if len(tree.axes) == 3:
        near_z, far_z = at.legs(tree, 2)
        turn = -(
            read(at.apex, (0, 0)) * (near_y * far_z - near_z * far_y)
            + read(at.apex, (1, 0)) * (near_z * far_x - near_x * far_z)
            + read(at.apex, (2, 0)) * turn
        )
    return (turn < 0.0) & (turn * turn > COLLINEAR**2 * near2 * far2)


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
def _bin_batch(rule: Any, tree: Tree, k: int, filled: int, sums: Array) -> None:
    grid, lists, dimension = rule.grid, rule.lists, len(tree.axes)
    far2 = splat(read(lists.far, (dimension + DISTANCE2, k)))
    far, issued = _length(far2, grid.on_sphere), 0
    radius_bin = grid.first.bins_of(far2, grid.first.covers(far2))
    for j in range(0, filled, WIDTH):
        at, real = (
            Corners(lists.apex, lists.batch, lists.far, j, k, dimension),
            lane_numbers() < filled - j,
        )
        near2 = where(real, load(lists.batch, (dimension + DISTANCE2, j)), 0.0)
        base2 = where(real, load(lists.batch, (dimension + ROW, j)), 0.0)
        swapped = clockwise = far2 < 0.0
        if grid.handed:
            clockwise = _is_clockwise(tree, at, near2, far2)
        if grid.by_sides:
            swapped = clockwise
            keys = base2, where(swapped, near2, far2), where(swapped, far2, near2)
        else:
            near, base = _length(near2, grid.on_sphere), _length(base2, grid.on_sphere)
            u = where(near > 0.0, minimum(near / far, 1.0), 0.0)
            v = where(near > 0.0, minimum(maximum((base - far) / near, 0.0), 1.0), 0.0)
            keys = far2, u, where(clockwise, -v, v)
        values = rule.field.triangle_values(tree, at, swapped)
        _store_by_triangle(values, lists.values, j)
        real &= (
            grid.first.covers(keys[0]) & grid.second.covers(keys[1]) & grid.third.covers(keys[2])
        )
        cells = (
            grid.first.bins_of(keys[0], real) if grid.by_sides else radius_bin
        ) * grid.second.n_bins()
        cells = (cells + grid.second.bins_of(keys[1], real)) * grid.third.n_bins()
        cells += grid.third.bins_of(keys[2], real)
        pack(lists.tickets, issued, real, (cells << 8) | (lane_numbers() + j))
        issued += count(real)
    stride = -(-len(values) // WIDTH) * WIDTH
    for number in range(issued):
        cell, place = read(lists.tickets, number) >> 8, read(lists.tickets, number) & 255
        for value in range(0, stride, WIDTH):
            add_to(sums, cell * stride + value, load(lists.values, place * stride + value))
