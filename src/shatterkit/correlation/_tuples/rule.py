"""The rule that finds the tuples that match: Gray's exclusion and inclusion, then enumeration.

To enumerate, each point of the first role gathers a list of candidates for every other role. Fixing
the next point filters the remaining lists, a vector at a time, and so on down to the last role,
whose survivors go to a *sink* that counts, lists or bins them.
"""

from typing import Any, NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array
from shatterkit._engine.jit.compiler import compiled_methods, inline, subroutine
from shatterkit._engine.simd.vector import (
    Mask,
    count,
    lane_numbers,
    load,
    pack,
    poll,
    read,
    reinterpret,
    splat,
    store,
    to_float,
    total,
    where,
)
from shatterkit._engine.trees.cells import Blocks
from shatterkit._engine.trees.tree import Tree, distance2, may_wrap, node_range, point_range
from shatterkit._engine.walkers.tuples import ENUMERATE, EXCLUDE, INCLUDE, list_blocks
from shatterkit.correlation._pairs.products import WEIGHT
from shatterkit.correlation._tuples.matchers import Matcher

PLACE, LIST_WEIGHT, ALIVE = range(3)
"""Rows of a list, counted from the end of its coordinates. ALIVE holds the bits of the variants."""

_SMALL_NODE = 64


class TupleLists(NamedTuple):
    """One thread's work space. List (depth, role) holds the candidates once `depth` points are fixed."""

    candidates: Array  # (lists, rows, places)
    slot: Array  # (n, n): which list serves (depth, role); twins share one
    length: Array
    cursor: Array
    blocks: Array
    n_blocks: Array
    chosen: Array  # the place of each fixed point
    weight: Array  # the product of the weights so far
    ranges: Array  # (n, n, 2): squared distances between the nodes
    follows: Array  # whether a role's places must exceed the last one's, in these nodes
    work: Array  # vectors of candidates tested so far


@compiled_methods
class TupleRule(NamedTuple):
    """Gives `sink` every tuple that matches."""

    blocks: Blocks
    matcher: Matcher
    follows: Array
    twins: (
        Array  # (depth, role): whether its candidates are those of the role before, given one node
    )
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
                if near2 >= self.matcher.hull[i, j, 1] or far2 < self.matcher.hull[i, j, 0]:
                    return EXCLUDE
                ranges[i, j, 0], ranges[j, i, 0], ranges[i, j, 1] = near2, near2, far2
                nested |= _overlap(tree, nodes[i], nodes[j]) and nodes[i] != nodes[j]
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
        lists, order = self.lists, len(nodes)
        wraps = _prepare(self, tree, nodes)
        first, end = self.blocks.block_of(nodes[0])
        for i in range(first, first if self.needed[0] else end):
            lists.chosen[0], lists.weight[0] = i, self.blocks.values[WEIGHT, i]
            depth = 1 if _gather(self, tree, i, order, wraps) else 0
            lists.cursor[1] = 0
            if depth and order == 2:
                _finish(self, tree, lists.candidates[0], 0, 0, wraps, seed)
                continue
            while depth:
                if lists.work[0] > self.budget or poll(halt):
                    return False
                own, at = lists.slot[depth, depth], lists.cursor[depth]
                if at == lists.length[own]:
                    depth -= 1
                    continue
                lists.cursor[depth] += 1
                here, rows = lists.candidates[own], len(tree.axes)
                lists.chosen[depth] = here[rows + PLACE, at]
                lists.weight[depth] = lists.weight[depth - 1] * here[rows + LIST_WEIGHT, at]
                if depth == order - 2:
                    _finish(self, tree, here, at, depth, wraps, seed)
                elif _narrow(self, tree, here, at, depth, order, wraps):
                    depth += 1
                    lists.cursor[depth] = 0
        return True


@inline
def _overlap(tree: Tree, one: int, other: int) -> bool:
    return tree.first_slot(one) < tree.end_slot(other) and tree.first_slot(other) < tree.end_slot(
        one
    )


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


@inline
def _prepare(rule: Any, tree: Tree, nodes: Array) -> bool:
    """Assign the lists, find each role's blocks, and say whether any step may wrap."""
    lists, order, wraps = rule.lists, len(nodes), False
    for role in range(1, order):
        lists.follows[role] = rule.follows[role] and _overlap(tree, nodes[role - 1], nodes[role])
        for depth in range(1, min(role, order - 2) + 1 if order > 2 else 2):
            twin = role > depth and rule.twins[depth, role] and nodes[role] == nodes[role - 1]
            lists.slot[depth, role] = (
                lists.slot[depth, role - 1] if twin else (depth - 1) * order + role - 1
            )
        if lists.slot[1, role] != role - 1:
            continue
        least2, reach2, listed = (
            rule.matcher.hull[0, role, 0],
            rule.matcher.hull[0, role, 1],
            lists.blocks[role],
        )
        if rule.theta > 0:  # the walker has already chosen the blocks
            listed[0], lists.n_blocks[role] = nodes[role], 1
        else:
            found = list_blocks(
                tree, rule.blocks, nodes[0], nodes[role], least2, reach2, 0.0, listed
            )
            lists.n_blocks[role] = found[0]
            if found[1] + 2 * WIDTH > lists.candidates.shape[2]:
                rule.needed[0] = found[1]
        for node in listed[: lists.n_blocks[role]]:
            wraps |= may_wrap(tree, nodes[0], tree, node)
    # Two candidates can be twice as far from each other as from the first point.
    for axis in range(len(tree.axes) if tree.periodic else 0):
        for role in range(1, order):
            wraps |= 16 * rule.matcher.hull[0, role, 1] > tree.period[axis] ** 2
    return wraps


@inline
def _gather(rule: Any, tree: Tree, i: int, order: int, wraps: bool) -> bool:
    """Fill the first lists from the tree, and say whether every role has a candidate."""
    lists, blocks, rows = rule.lists, rule.blocks, len(tree.axes)
    after = i
    for role in range(1, order):
        after = after if rule.follows[role] and rule.theta == 0 else -1
        if lists.slot[1, role] != role - 1:
            continue
        out, filled, least = (
            lists.candidates[role - 1],
            0,
            i if role == 1 and lists.follows[1] else after,
        )
        for node in lists.blocks[role, : lists.n_blocks[role]]:
            first, end = blocks.block_of(node)
            if (
                end <= least + 1
                or point_range(blocks.coords, i, tree, node)[0] >= rule.matcher.hull[0, role, 1]
            ):
                continue
            lists.work[0] += (end - first) // WIDTH
            for j in range(first, end, WIDTH):
                r2, places = (
                    distance2(tree, blocks.coords, i, blocks.coords, j, wraps),
                    lane_numbers() + j,
                )
                alive = splat(0)
                for word in range(rule.matcher.n_words()):
                    alive |= rule.matcher.allowing(0, role, word, r2)
                keep = (alive != 0) & (places > least)
                for axis in range(rows):
                    pack(out, (axis, filled), keep, load(blocks.coords, (axis, j)))
                pack(out, (rows + PLACE, filled), keep, to_float(places))
                pack(out, (rows + LIST_WEIGHT, filled), keep, load(blocks.values, (WEIGHT, j)))
                for word in range(rule.matcher.n_words()):
                    bits = reinterpret(rule.matcher.allowing(0, role, word, r2))
                    pack(out, (rows + ALIVE + word, filled), keep, bits)
                filled += count(keep)
        store(out, (rows + PLACE, filled), splat(-2.0))
        lists.length[role - 1] = filled
        if filled == 0:
            return False
    return True


@inline
def _still_alive(
    rule: Any,
    here: Array,
    at: int,
    there: Array,
    j: int,
    row: int,
    roles: tuple[int, int],
    word: int,
    r2: Any,
) -> Any:
    """The variants that the fixed point and a vector of candidates leave possible."""
    own = reinterpret(splat(read(here, (row + word, at))))
    return (
        own
        & reinterpret(load(there, (row + word, j)))
        & rule.matcher.allowing(roles[0], roles[1], word, r2)
    )


@inline
def _survivors(
    rule: Any,
    tree: Tree,
    here: Array,
    at: int,
    there: Array,
    j: int,
    roles: tuple[int, int],
    least: float,
    r2: Any,
) -> Mask:
    alive = splat(0)
    for word in range(rule.matcher.n_words()):
        alive |= _still_alive(rule, here, at, there, j, len(tree.axes) + ALIVE, roles, word, r2)
    return (alive != 0) & (load(there, (len(tree.axes) + PLACE, j)) > least)


@inline
def _narrow(
    rule: Any, tree: Tree, here: Array, at: int, depth: int, order: int, wraps: bool
) -> bool:
    """Filter the later roles' lists by one more fixed point, and say whether none is empty."""
    lists, rows = rule.lists, len(tree.axes)
    least = float(lists.chosen[depth])
    for role in range(depth + 1, order):
        least = least if lists.follows[role] else -1.0
        source, target = lists.slot[depth, role], lists.slot[depth + 1, role]
        if target != depth * order + role - 1:
            continue
        there, out, filled = lists.candidates[source], lists.candidates[target], 0
        lists.work[0] += lists.length[source] // WIDTH + 1
        for j in range(0, lists.length[source], WIDTH):
            r2 = distance2(tree, here, at, there, j, wraps)
            keep = _survivors(rule, tree, here, at, there, j, (depth, role), least, r2)
            for row in range(rows + ALIVE):
                pack(out, (row, filled), keep, load(there, (row, j)))
            for word in range(rule.matcher.n_words()):
                bits = _still_alive(rule, here, at, there, j, rows + ALIVE, (depth, role), word, r2)
                pack(out, (rows + ALIVE + word, filled), keep, reinterpret(bits))
            filled += count(keep)
        store(out, (rows + PLACE, filled), splat(-2.0))
        lists.length[target] = filled
        if filled == 0:
            return False
    return True


@inline
def _finish(
    rule: Any, tree: Tree, here: Array, at: int, depth: int, wraps: bool, seed: int
) -> None:
    """With all points but the last fixed, hand the matches to the sink."""
    lists, rows, last = rule.lists, len(tree.axes), depth + 1
    source = lists.slot[max(depth, 1), last]
    there, length = lists.candidates[source], lists.length[source]
    least = float(lists.chosen[depth]) if lists.follows[last] else -1.0
    start = at // WIDTH * WIDTH if depth and source == lists.slot[depth, depth] else 0
    lists.work[0] += (length - start) // WIDTH + 1
    # Bits that survive from a matcher with one variant say nothing, so skip them.
    simple = (
        depth > 0 and rule.matcher.n_words() == 1 and rule.matcher.variants[depth, last, 0, 0] == 1
    )
    simple &= rule.matcher.n_intervals[depth, last] == 1
    low, high = rule.matcher.hull[depth, last, 0], rule.matcher.hull[depth, last, 1]
    matches, weight = 0, splat(0.0)
    for j in range(start, length, WIDTH):
        places = load(there, (rows + PLACE, j))
        keep = places > least
        if simple:
            r2 = distance2(tree, here, at, there, j, wraps)
            keep &= (r2 >= low) & (r2 < high)
        elif depth:
            r2 = distance2(tree, here, at, there, j, wraps)
            keep = _survivors(rule, tree, here, at, there, j, (depth, last), least, r2)
        matches += count(keep)
        weight = where(keep, weight + load(there, (rows + LIST_WEIGHT, j)), weight)
        rule.sink.add_each(tree, rule.blocks, lists.chosen, places, keep, seed)
    rule.sink.add_sum(matches, lists.weight[depth] * total(weight), seed)
