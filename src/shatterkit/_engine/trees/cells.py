"""Stand-ins for the points of a node, for methods with an opening angle.

Zhang and Pen replace a distant node by one point at its centroid. Doing so a node at a time would
leave the vector unit idle, so each inner node is instead represented by a *block* of 32 *cells*:
its descendants five levels down. Cells are numbered after the tree's slots and stored in the same
arrays, so that one kernel serves points and cells alike. A leaf's block is its own points.
"""

import math
from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, aligned, frozen
from shatterkit._engine.jit.compiler import compiled_methods, inline, kernel
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.simd.vector import maximum, read, square
from shatterkit._engine.trees.build import piece_of_leaf
from shatterkit._engine.trees.tree import CHILD, START, STOP, Tree

_LEVELS = 5
BLOCK = 2**_LEVELS
"""Cells in a block, and the leaf size that a tree with cells must have."""


@compiled_methods
class Blocks(NamedTuple):
    """The points and cells of a tree, with the values that they carry."""

    coords: Array
    """(dimension, slots + cells)"""
    values: Array
    """(rows, slots + cells)"""
    spans: Array
    """The first and end place of each node's block."""
    coarseness: Array
    """The largest cell radius in each node's block: 0 for a leaf, infinite if it has no block."""

    def block_of(self, node: int) -> tuple[int, int]:
        return read(self.spans, (node, START)), read(self.spans, (node, STOP))


def points_only(tree: Tree, values: Array) -> Blocks:
    """Blocks for an exact method: inner nodes have none."""
    coarseness = np.where(tree.links[:, CHILD] < 0, 0.0, np.inf)
    return Blocks(tree.coords, frozen(values), tree.links, frozen(coarseness))


def with_cells(
    tree: Tree,
    values: Array,
    runner: Runner,
    *,
    largest: float,
    on_sphere: bool,
    additive: list[int],
) -> tuple[Blocks, Array]:
    """Blocks for every node whose cells may be as small as `largest`, and each cell's slots.

    Row 0 of `values` is the weight, whose magnitude places the centroids. The `additive` rows
    are summed over each cell; the caller fills in the rest. The tree must have been built `fine`.
    """
    dimension, slots = tree.coords.shape
    diagonal = np.linalg.norm(
        tree.bounds[:, dimension : 2 * dimension] - tree.bounds[:, :dimension], axis=1
    )
    nodes = np.flatnonzero((tree.links[:, CHILD] >= 0) & (diagonal <= BLOCK / 2 * largest))
    places = (slots + BLOCK * len(nodes)) | WIDTH
    blocks = Blocks(
        aligned((dimension, places)),
        aligned((len(values), places)),
        tree.links.copy(),
        points_only(tree, values).coarseness.copy(),
    )

    def copy(first: int, end: int) -> None:
        blocks.coords[:, first:end] = tree.coords[:, first:end]
        blocks.values[:, first:end] = values[:, first:end]

    runner.split(copy, slots)
    blocks.spans[nodes, START] = slots + BLOCK * np.arange(len(nodes))
    blocks.spans[nodes, STOP] = blocks.spans[nodes, START] + BLOCK
    members = np.empty((BLOCK * len(nodes), 2), np.int64)
    runner.split(
        lambda first, end: _fill_blocks(
            tree, blocks, nodes[first:end], members, on_sphere, np.array(additive)
        ),
        len(nodes),
        chunk=256,
    )
    return blocks, members


@inline
def _slots_of_cell(tree: Tree, node: int, number: int) -> tuple[int, int]:
    depth = _LEVELS
    while depth and not tree.is_leaf(node):
        depth -= 1
        node = tree.first_child(node) + (number >> depth & 1)
    return piece_of_leaf(tree.first_slot(node), tree.end_slot(node), depth, number % (1 << depth))


@kernel
def _fill_blocks(
    tree: Tree, blocks: Blocks, nodes: Array, members: Array, on_sphere: bool, additive: Array
) -> None:
    for node in nodes:
        radius2 = 0.0
        for number in range(BLOCK):
            cell = blocks.spans[node, START] + number
            first, end = _slots_of_cell(tree, node, number)
            members[cell - len(tree.order), 0], members[cell - len(tree.order), 1] = first, end
            for row in additive:
                result = 0.0
                for slot in range(first, end):
                    result += read(blocks.values, (row, slot))
                blocks.values[row, cell] = result
            _place_centroid(tree, blocks, cell, first, end, on_sphere)
            for slot in range(first, end):
                r2 = 0.0
                for axis in range(len(tree.axes)):
                    r2 += square(
                        read(tree.coords, (axis, slot)) - read(blocks.coords, (axis, cell))
                    )
                radius2 = maximum(r2, radius2)
        blocks.coarseness[node] = math.sqrt(radius2)


@inline
def _place_centroid(
    tree: Tree, blocks: Blocks, cell: int, first: int, end: int, on_sphere: bool
) -> None:
    mass = norm2 = 0.0
    for slot in range(first, end):
        mass += abs(read(blocks.values, (0, slot)))
    for axis in range(len(tree.axes)):
        # Measured from a member, so that coincident points give their own position exactly.
        origin, moment = read(tree.coords, (axis, first)), 0.0
        for slot in range(first + 1, end):
            moment += abs(read(blocks.values, (0, slot))) * (
                read(tree.coords, (axis, slot)) - origin
            )
        blocks.coords[axis, cell] = origin + moment / mass if mass else origin
        norm2 += square(blocks.coords[axis, cell])
    if on_sphere and abs(norm2 - 1) > 1e-15 and norm2 > 0:
        for axis in range(len(tree.axes)):
            blocks.coords[axis, cell] /= math.sqrt(norm2)
