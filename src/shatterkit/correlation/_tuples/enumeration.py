"""Finding, point by point, the matching tuples of some nodes.

Each point of the first role gathers a list of candidates for every other role. Fixing the next point
filters the remaining lists, a vector at a time, and so on down to the last role, whose survivors go to
a *sink* that counts, lists or bins them. The *depth* is the number of points fixed so far.

Any k points of a clump match alike. So one set of k stands in for all, and the sink multiplies what it
finds by the number of such sets.
"""

from typing import Any, NamedTuple

from shatterkit._engine.arrays import WIDTH, Array
from shatterkit._engine.jit.compiler import inline
from shatterkit._engine.simd.vector import (
    Mask,
    Vec,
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
from shatterkit._engine.trees.clumps import CLUMP
from shatterkit._engine.trees.tree import Tree, distance2, may_wrap, point_range
from shatterkit._engine.walkers.tuples import Reach, list_blocks
from shatterkit.correlation._fields.kinds import WEIGHT

PLACE, LIST_WEIGHT, VARIANTS = range(3)
"""Rows of a list, after its coordinates. From VARIANTS on come the bits of those still possible."""

_END_OF_LIST = -2.0  # a place that exceeds none


class TupleLists(NamedTuple):
    """One thread's work space."""

    candidates: Array  # (lists, rows, places)
    list_of: Array  # (depth, role): which list holds its candidates
    length: Array  # of each list
    cursor: Array  # at each depth, the next candidate to fix
    blocks: Array  # (roles, nodes + 1): those in reach of the first role's node
    n_blocks: Array
    chosen: Array  # the place of each fixed point
    weight: Array  # the product of the weights so far
    ranges: Array  # (n, n, 2): squared distances between the nodes
    follows: Array  # whether a role's places must exceed the last one's, in these nodes
    stand_ins: Array  # for a role in a clump, how many of its points stand in; otherwise 0
    work: Array  # vectors of candidates tested so far


class _Fixed(NamedTuple):
    """The last point to be fixed: candidate `at` of a list."""

    list: Array
    at: int
    role: int
    wraps: bool


class _Candidates(NamedTuple):
    """The vector from `j` on of a later role's list."""

    list: Array
    j: int
    role: int


@inline
def enumerate_tuples(rule: Any, tree: Tree, nodes: Array, seed: int, halt: Array) -> bool:
    """Give the rule's sink the matches. False means that it was halted, or ran over its budget."""
    lists, order, top = rule.lists, len(nodes), len(tree.axes)
    wraps = _prepare(rule, tree, nodes)
    first, end = _places_of(rule, nodes[0], 0)
    found, finished = (0, splat(0.0)), True
    for i in range(first, first if rule.needed[0] else end):
        lists.chosen[0] = i
        lists.weight[0] = 1.0 if lists.stand_ins[0] else rule.blocks.values[WEIGHT, i]
        depth = 1 if finished and _gather(rule, tree, i, wraps) else 0
        lists.cursor[1] = 0
        if depth and order == 2:
            found = _finish(rule, tree, _Fixed(lists.candidates[0], 0, 0, wraps), seed, found)
            continue
        while depth:
            if lists.work[0] > rule.budget or poll(halt):
                finished = False
                break
            own, at = read(lists.list_of, (depth, depth)), read(lists.cursor, depth)
            if at == read(lists.length, own):
                depth -= 1
                continue
            store(lists.cursor, depth, at + 1)
            fixed = _Fixed(lists.candidates[own], at, depth, wraps)
            store(lists.chosen, depth, read(fixed.list, (top + PLACE, at)))
            weight = read(lists.weight, depth - 1) * read(fixed.list, (top + LIST_WEIGHT, at))
            store(lists.weight, depth, weight)
            if depth == order - 2:
                found = _finish(rule, tree, fixed, seed, found)
            elif _narrow(rule, tree, fixed):
                depth += 1
                lists.cursor[depth] = 0
    rule.sink.add_sum(tree, nodes, lists.stand_ins, (found[0], total(found[1])), seed)
    return finished


@inline
def overlap(tree: Tree, one: int, other: int) -> bool:
    return tree.first_slot(one) < tree.end_slot(other) and tree.first_slot(other) < tree.end_slot(
        one
    )


@inline
def _places_of(rule: Any, node: int, role: int) -> tuple[int, int]:
    first, end = rule.blocks.block_of(node)
    return first, first + rule.lists.stand_ins[role] if rule.lists.stand_ins[role] else end


@inline
def _prepare(rule: Any, tree: Tree, nodes: Array) -> bool:
    """Assign the lists, find each role's blocks, and say whether any step may wrap."""
    lists, limits2, order, wraps = rule.lists, rule.matcher.limits2, len(nodes), False
    for role in range(order):
        lists.stand_ins[role] = 0
        for other in range(order if len(rule.clumps) and rule.clumps[nodes[role]] == CLUMP else 0):
            lists.stand_ins[role] += nodes[other] == nodes[role]
    for role in range(1, order):
        lists.follows[role] = rule.follows[role] and overlap(tree, nodes[role - 1], nodes[role])
        for depth in range(1, min(role, order - 2) + 1 if order > 2 else 2):
            shared = (
                role > depth and rule.shares_list[depth, role] and nodes[role] == nodes[role - 1]
            )
            own = (depth - 1) * order + role - 1
            lists.list_of[depth, role] = lists.list_of[depth, role - 1] if shared else own
        if lists.list_of[1, role] != role - 1:
            continue
        listed = lists.blocks[role]
        if rule.theta > 0 or lists.stand_ins[role]:  # the walker has already chosen the block
            listed[0], lists.n_blocks[role] = nodes[role], 1
        else:
            reach = Reach(limits2[0, role, 0], limits2[0, role, 1], 0.0)
            n_blocks, n_places = list_blocks(
                tree, rule.blocks, nodes[0], nodes[role], reach, listed
            )
            lists.n_blocks[role] = n_blocks
            if n_places + 2 * WIDTH > lists.candidates.shape[2]:
                rule.needed[0] = n_places
        for node in listed[: lists.n_blocks[role]]:
            wraps |= may_wrap(tree, nodes[0], tree, node)
    # Two candidates can be twice as far from each other as from the first point.
    for axis in range(len(tree.axes) if tree.periodic else 0):
        for role in range(1, order):
            wraps |= 16 * limits2[0, role, 1] > tree.period[axis] ** 2
    return wraps


@inline
def _gather(rule: Any, tree: Tree, i: int, wraps: bool) -> bool:
    """Fill the first lists from the tree, and say whether every role has a candidate."""
    lists, blocks, matcher, top = rule.lists, rule.blocks, rule.matcher, len(tree.axes)
    after = i
    for role in range(1, len(lists.chosen)):
        after = after if rule.follows[role] and rule.theta == 0 else -1
        if lists.list_of[1, role] != role - 1:
            continue
        out, filled = lists.candidates[role - 1], 0
        least, reach2 = i if role == 1 and lists.follows[1] else after, matcher.limits2[0, role, 1]
        for node in lists.blocks[role, : lists.n_blocks[role]]:
            first, end = _places_of(rule, node, role)
            if end <= least + 1 or point_range(blocks.coords, i, tree, node)[0] >= reach2:
                continue
            lists.work[0] += (end - first) // WIDTH
            for j in range(first, end, WIDTH):
                r2 = distance2(tree, blocks.coords, i, blocks.coords, j, wraps)
                places, possible = lane_numbers() + j, splat(0)
                for word in range(matcher.n_words()):
                    possible |= matcher.allowing(0, role, word, r2)
                keep = (possible != 0) & (places > least) & (places < end)
                for axis in range(top):
                    pack(out, (axis, filled), keep, load(blocks.coords, (axis, j)))
                pack(out, (top + PLACE, filled), keep, to_float(places))
                weights = splat(1.0) if lists.stand_ins[role] else load(blocks.values, (WEIGHT, j))
                pack(out, (top + LIST_WEIGHT, filled), keep, weights)
                for word in range(matcher.n_words()):
                    bits = reinterpret(matcher.allowing(0, role, word, r2))
                    pack(out, (top + VARIANTS + word, filled), keep, bits)
                filled += count(keep)
        store(out, (top + PLACE, filled), splat(_END_OF_LIST))
        lists.length[role - 1] = filled
        if filled == 0:
            return False
    return True


@inline
def _distance2(tree: Tree, fixed: _Fixed, others: _Candidates) -> Vec:
    return distance2(tree, fixed.list, fixed.at, others.list, others.j, fixed.wraps)


@inline
def _possible(rule: Any, tree: Tree, fixed: _Fixed, others: _Candidates, word: int, r2: Vec) -> Vec:
    """The variants that the fixed point and each candidate leave possible."""
    row = len(tree.axes) + VARIANTS + word
    own = reinterpret(splat(read(fixed.list, (row, fixed.at))))
    theirs = reinterpret(load(others.list, (row, others.j)))
    return own & theirs & rule.matcher.allowing(fixed.role, others.role, word, r2)


@inline
def _survivors(rule: Any, tree: Tree, fixed: _Fixed, others: _Candidates, r2: Vec) -> Mask:
    possible = splat(0)
    for word in range(rule.matcher.n_words()):
        possible |= _possible(rule, tree, fixed, others, word, r2)
    return possible != 0


@inline
def _narrow(rule: Any, tree: Tree, fixed: _Fixed) -> bool:
    """Filter the later roles' lists by one more fixed point, and say whether none is empty."""
    lists, top, depth, order = rule.lists, len(tree.axes), fixed.role, len(rule.lists.chosen)
    least = float(lists.chosen[depth])
    for role in range(depth + 1, order):
        least = least if lists.follows[role] else -1.0
        source, target = lists.list_of[depth, role], lists.list_of[depth + 1, role]
        if target != depth * order + role - 1:
            continue
        there, out, filled = lists.candidates[source], lists.candidates[target], 0
        lists.work[0] += lists.length[source] // WIDTH + 1
        for j in range(0, lists.length[source], WIDTH):
            others = _Candidates(there, j, role)
            r2 = _distance2(tree, fixed, others)
            keep = _survivors(rule, tree, fixed, others, r2) & (
                load(there, (top + PLACE, j)) > least
            )
            for row in range(top + VARIANTS):
                pack(out, (row, filled), keep, load(there, (row, j)))
            for word in range(rule.matcher.n_words()):
                bits = reinterpret(_possible(rule, tree, fixed, others, word, r2))
                pack(out, (top + VARIANTS + word, filled), keep, bits)
            filled += count(keep)
        store(out, (top + PLACE, filled), splat(_END_OF_LIST))
        lists.length[target] = filled
        if filled == 0:
            return False
    return True


@inline
def _finish(
    rule: Any, tree: Tree, fixed: _Fixed, seed: int, found: tuple[int, Vec]
) -> tuple[int, Vec]:
    """With all points but the last fixed, show the sink each match, and add to their number and weight."""
    lists, matcher, top = rule.lists, rule.matcher, len(tree.axes)
    depth, last = fixed.role, fixed.role + 1
    source = read(lists.list_of, (max(depth, 1), last))
    there, length = lists.candidates[source], read(lists.length, source)
    least = float(read(lists.chosen, depth)) if lists.follows[last] else -1.0
    start = fixed.at // WIDTH * WIDTH if depth and source == lists.list_of[depth, depth] else 0
    lists.work[0] += (length - start) // WIDTH + 1
    # Bits that survive from a matcher with one variant say nothing, so skip them.
    simple = depth > 0 and matcher.n_words() == 1 and matcher.variants[depth, last, 0, 0] == 1
    simple &= matcher.n_intervals[depth, last] == 1
    low, high = matcher.limits2[depth, last, 0], matcher.limits2[depth, last, 1]
    matches, weight = 0, splat(0.0)
    for j in range(start, length, WIDTH):
        others, places = _Candidates(there, j, last), load(there, (top + PLACE, j))
        keep = places > least
        if simple:
            r2 = _distance2(tree, fixed, others)
            keep &= (r2 >= low) & (r2 < high)
        elif depth:
            keep &= _survivors(rule, tree, fixed, others, _distance2(tree, fixed, others))
        matches += count(keep)
        weight = where(keep, weight + load(there, (top + LIST_WEIGHT, j)), weight)
        rule.sink.add_each(tree, rule.blocks, lists.chosen, places, keep, seed)
    return found[0] + matches, found[1] + read(lists.weight, depth) * weight
