"""The rule that finds the tuples that match: Gray's exclusion and inclusion, then enumeration.

    count = the number of sets of points for which some variant v has, for all roles i < j,
            lower_v[i, j] <= distance(i, j) < upper_v[i, j]

Nodes are excluded if no variant allows their ranges of distance, and included whole if one allows
all of them. What is left is opened, or goes to `enumeration`.
"""

from typing import Any, NamedTuple

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._engine.jit.compiler import compiled_methods, inline, subroutine
from shatterkit._engine.trees.cells import Blocks
from shatterkit._engine.trees.clumps import CLUMP, HOLDS_CLUMP
from shatterkit._engine.trees.tree import Tree, node_range
from shatterkit._engine.walkers.tuples import ENUMERATE, EXCLUDE, INCLUDE
from shatterkit.correlation._tuples.enumeration import TupleLists, enumerate_tuples, overlap
from shatterkit.correlation._tuples.matchers import Matcher

_SMALL_NODE = 64
_NO_CLUMP = -9


@compiled_methods
class TupleRule(NamedTuple):
    """Gives `sink` every tuple that matches."""

    blocks: Blocks
    matcher: Matcher
    follows: Array
    shares_list: (
        Array  # (depth, role): whether, in one node, it has the candidates of the role before
    )
    clumps: Array  # each node's kind; empty if there are none, or they must be taken point by point
    sink: Any
    takes_wholes: bool
    stratifies: bool
    theta: float
    budget: int
    lists: TupleLists
    needed: Array

    def judge_tuple(self, tree: Tree, nodes: Array) -> int:
        if self.needed[0]:
            return EXCLUDE
        ranges, order, nested = self.lists.ranges, len(nodes), False
        for i in range(order):
            for j in range(i + 1, order):
                near2, far2 = node_range(tree, nodes[i], tree, nodes[j])
                if near2 >= self.matcher.limits2[i, j, 1] or far2 < self.matcher.limits2[i, j, 0]:
                    return EXCLUDE
                ranges[i, j, 0], ranges[j, i, 0], ranges[i, j, 1] = near2, near2, far2
                nested |= overlap(tree, nodes[i], nodes[j]) and nodes[i] != nodes[j]
        possible = certain = False
        for word in range(self.matcher.n_words()):
            some = every = -1
            for i in range(order):
                for j in range(i + 1, order):
                    bits = self.matcher.allowing_range(i, j, word, ranges[i, j, 0], ranges[i, j, 1])
                    some, every = some & bits[0], every & bits[1]
            possible, certain = possible or some != 0, certain or every != 0
        if not possible:
            return EXCLUDE
        if certain and self.takes_wholes:
            return _most_points(tree, nodes) if nested else INCLUDE
        if self.theta > 0:
            return _too_coarse(self.blocks, tree, nodes, ranges, self.theta)
        if self.stratifies:
            return _widest(tree, nodes, 0)
        if len(self.clumps):
            role = _parting_clumps(tree, self.clumps, nodes)
            if role != _NO_CLUMP:
                return role
        # Opening the other roles pays only where leaves are small enough to be taken whole.
        shrink = (min(32, tree.n_points(nodes[0])) / tree.n_points(nodes[0])) ** (
            2 / len(tree.axes)
        )
        if self.takes_wholes and 25 * shrink * tree.diagonal2(nodes[0]) < self.matcher.narrowest**2:
            role = _widest(tree, nodes, _SMALL_NODE)
            if role >= 0:
                return role
        return ENUMERATE if tree.is_leaf(nodes[0]) else 0

    def take_tuple(self, tree: Tree, nodes: Array, seed: int) -> None:
        self.sink.add_nodes(tree, nodes, seed)

    def sum_tuple(self, tree: Tree, nodes: Array, seed: int, halt: Array) -> bool:
        return enumerate_tuples(self, tree, nodes, seed, halt)


@inline
def _most_points(tree: Tree, nodes: Array) -> int:
    best = 0
    for role in range(len(nodes)):
        best = role if tree.n_points(nodes[role]) > tree.n_points(nodes[best]) else best
    return best


@subroutine
def _widest(tree: Tree, nodes: Array, least_points: int) -> int:
    best, width = ENUMERATE, -1.0
    for role in range(len(nodes)):
        node = nodes[role]
        if (
            not tree.is_leaf(node)
            and tree.n_points(node) > least_points
            and tree.diagonal2(node) > width
        ):
            best, width = role, tree.diagonal2(node)
    return best


@subroutine
def _too_coarse(blocks: Blocks, tree: Tree, nodes: Array, ranges: Array, theta: float) -> int:
    """The widest role whose cells subtend more than `theta` from some other role."""
    best, width = ENUMERATE, -1.0
    for role in range(len(nodes)):
        node, near2 = nodes[role], np.inf
        for other in range(len(nodes)):
            near2 = near2 if other == role else min(near2, ranges[role, other, 0])
        fails = not tree.is_leaf(node) and blocks.coarseness[node] ** 2 >= theta**2 * near2
        if fails and tree.diagonal2(node) > width:
            best, width = role, tree.diagonal2(node)
    return best


@subroutine
def _parting_clumps(tree: Tree, clumps: Array, nodes: Array) -> int:
    """The role to open until each clump is a role's whole node, and overlaps no other role's."""
    verdict = _NO_CLUMP
    for role in range(len(nodes)):
        if clumps[nodes[role]] == HOLDS_CLUMP:
            return role
        if clumps[nodes[role]] == CLUMP:
            verdict = ENUMERATE
    for role in range(len(nodes) if verdict == ENUMERATE else 0):
        for other in range(len(nodes)):
            is_larger = tree.n_points(nodes[role]) > tree.n_points(nodes[other])
            if (
                clumps[nodes[role]] == CLUMP
                and is_larger
                and overlap(tree, nodes[role], nodes[other])
            ):
                return role
    if verdict == ENUMERATE and clumps[nodes[0]] != CLUMP and not tree.is_leaf(nodes[0]):
        return 0
    return verdict
