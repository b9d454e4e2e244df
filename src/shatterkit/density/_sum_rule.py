"""The rule that sums a kernel over weighted points, with hard bounds (Gray 2003, chapter 3).

    S(q) = sum over the references r of  w_r K(|q - r|^2 sharpness_r / h^2)

Finite difference: between two nodes the kernel lies within [K_least, K_most], its values at their
greatest and least distance. A node of net weight W and gross weight G = sum |w| then gives

    S += W (K_most + K_least) / 2,    error += G (K_most - K_least) / 2,

if (K_most - K_least) / 2 <= (rtol x a lower bound on sum |w K|  +  atol) / the G of all references.
What is so added to a node of queries is deferred: it passes to the children when they are next visited.

With many bandwidths, the range of those still undecided narrows on the way down.
"""

from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array
from shatterkit._engine.jit.compiler import compiled_methods, inline, kernel
from shatterkit._engine.simd.vector import (
    lane_numbers,
    load,
    minimum,
    poll,
    read,
    smallest,
    splat,
    store,
    where,
)
from shatterkit._engine.trees.tree import Tree, node_range, points_range
from shatterkit._engine.walkers.pairs import DROP, OPEN, Visit
from shatterkit.density._leaf_sums import (
    ERROR,
    GROSS,
    HEAVIEST,
    LEAST_SHARP,
    LEAST_SIZE,
    MOST_SHARP,
    N_SUMS,
    NET,
    SIZE,
    VALUE,
    WEIGHT,
    sum_leaves,
)
from shatterkit.density._profile import Profile

_CROWD = 64  # points; with fewer, summing them costs less than bounding them


class Accuracy(NamedTuple):
    """The error allowed: per unit of weight for finite differences, and relative for a series
    and for the exponential."""

    relative: float
    absolute: Array  # for each bandwidth
    series: float
    exponential: float


@compiled_methods
class SumRule(NamedTuple):
    """Tree `a` holds the queries."""

    profile: Profile
    scales: Array  # 1 / h^2 for each bandwidth, from the narrowest
    references: Array
    nodes: Array
    accuracy: Accuracy
    skips_self: bool
    parents: Array  # -1 at the top of a task
    deferred: Array  # (nodes, bandwidths, 4)
    sums: Array  # (bandwidths, 3, slots)
    spare: Array  # (2, room)
    halt: Array  # once set, every pair of nodes is settled by its bounds
    prior: Array  # for each bandwidth, a bound like LEAST_SIZE for the whole task, known from the start

    def judge(self, a: Tree, b: Tree, visit: Visit) -> tuple[int, int, int]:
        near2, far2 = node_range(a, visit.a, b, visit.b)
        near2, far2 = (
            near2 * self.nodes[visit.b, LEAST_SHARP],
            far2 * self.nodes[visit.b, MOST_SHARP],
        )
        low, high, step = visit.low, visit.high, 1
        while (
            low < high and step >= -1
        ):  # from the narrowest bandwidth up, then from the widest down
            if not _settle(self, a, b, visit, low if step > 0 else high - 1, (near2, far2)):
                step = -1 if step > 0 and high - low > 1 else -2
            else:
                low, high = (low + 1, high) if step > 0 else (low, high - 1)
        if low < high and _leaf_faces_crowd(self, a, b, visit):
            while low < high and _settle_by_points(self, a, b, visit, high - 1):
                high -= 1
        child = a.first_child(visit.a)
        for number in range(low, high if child >= 0 else low):
            _hand_down(self.deferred, visit.a, child, number)
        return DROP if low == high else OPEN, low, high

    def take(self, a: Tree, b: Tree, visit: Visit) -> None:
        """Never called: `judge` settles bandwidth by bandwidth."""

    def pair_up(self, a: Tree, b: Tree, visit: Visit) -> None:
        sum_leaves(self, a, b, visit)
        for number in range(visit.low, visit.high):
            _raise_least_sizes(self, a, visit.a, number)


@kernel
def find_prior(rule: SumRule, a: Tree, node: int, b: Tree, coarse: Array) -> None:
    """Bound a task's sums from a few large nodes, so that a wide kernel prunes from the start."""
    for other in coarse:
        overlap = a.first_slot(node) < b.end_slot(other) and b.first_slot(other) < a.end_slot(node)
        if rule.nodes[other, GROSS] == 0 or (rule.skips_self and overlap):
            continue
        near2, far2 = node_range(a, node, b, other)
        near2, far2 = near2 * rule.nodes[other, LEAST_SHARP], far2 * rule.nodes[other, MOST_SHARP]
        for number, scale in enumerate(rule.scales):
            least, most = rule.profile.extremes(near2 * scale, far2 * scale, rule.spare[0])
            rule.prior[number] += max(least, -most, 0.0) * rule.nodes[other, GROSS]


@inline
def _hand_down(deferred: Array, node: int, child: int, number: int) -> None:
    for part in range(N_SUMS):
        amount = read(deferred, (node, number, part))
        for each in range(child, child + 2):
            store(deferred, (each, number, part), read(deferred, (each, number, part)) + amount)
    deferred[node, number, LEAST_SIZE] += deferred[node, number, SIZE]
    for part in range(N_SUMS):
        store(deferred, (node, number, part), 0.0)


@inline
def _settle(
    rule: SumRule, a: Tree, b: Tree, visit: Visit, number: int, range2: tuple[float, float]
) -> bool:
    """Take the finite difference for one bandwidth, if it is good enough."""
    deferred, gross = rule.deferred[visit.a, number], rule.nodes[visit.b, GROSS]
    if gross == 0:
        return True
    least, most = rule.profile.extremes(
        range2[0] * rule.scales[number], range2[1] * rule.scales[number], rule.spare[0]
    )
    middle, half, size = 0.5 * (most + least), 0.5 * (most - least), max(least, -most, 0.0)
    first, end = (
        max(a.first_slot(visit.a), b.first_slot(visit.b)),
        min(a.end_slot(visit.a), b.end_slot(visit.b)),
    )
    overlap = rule.skips_self and first < end
    size *= max(gross - rule.nodes[visit.b, HEAVIEST], 0.0) if overlap else gross
    allowed = _allowed(rule, number, deferred[LEAST_SIZE] + deferred[SIZE] + size)
    # Taking a point's own term back out would cancel badly if it outweighed the rest.
    cancels = overlap and most != 0 and rule.nodes[visit.b, HEAVIEST] > 0.99 * gross
    if not (half <= allowed and half < np.inf and not cancels) and not poll(rule.halt):
        return False
    deferred[VALUE] += middle * rule.nodes[visit.b, NET]
    deferred[ERROR] += half * gross
    deferred[SIZE] += size
    for slot in range(first, end if overlap else first):
        rule.sums[number, VALUE, slot] -= middle * rule.references[WEIGHT, slot]
        rule.sums[number, ERROR, slot] -= half * abs(rule.references[WEIGHT, slot])
    return True


@inline
def _allowed(rule: SumRule, number: int, bound: float) -> float:
    return rule.accuracy.relative * max(bound, rule.prior[number]) + rule.accuracy.absolute[number]


@inline
def _leaf_faces_crowd(rule: SumRule, a: Tree, b: Tree, visit: Visit) -> bool:
    """Whether a wide leaf faces a small, full node, every point of which it would have to meet."""
    apart = a.end_slot(visit.a) <= b.first_slot(visit.b) or b.end_slot(visit.b) <= a.first_slot(
        visit.a
    )
    if len(rule.profile.turns2) or (rule.skips_self and not apart):
        return False
    if a.is_leaf(visit.a):
        return b.n_points(visit.b) > _CROWD and a.diagonal2(visit.a) > 2 * b.diagonal2(visit.b)
    return (
        b.is_leaf(visit.b)
        and a.n_points(visit.a) > _CROWD
        and b.diagonal2(visit.b) > 2 * a.diagonal2(visit.a)
    )


@inline
def _settle_by_points(rule: SumRule, a: Tree, b: Tree, visit: Visit, number: int) -> bool:
    """The finite difference between each point of the leaf and the other node as a whole."""
    by_query, deferred, ends = a.is_leaf(visit.a), rule.deferred[visit.a, number], rule.spare[0]
    first, size = (
        (a.first_slot(visit.a), a.n_points(visit.a))
        if by_query
        else (b.first_slot(visit.b), b.n_points(visit.b))
    )
    length, scale = (size + WIDTH - 1) // WIDTH * WIDTH, rule.scales[number]
    for i in range(0, length, WIDTH):
        if by_query:
            near2, far2 = points_range(a.coords, first + i, b, visit.b)
        else:
            near2, far2 = points_range(b.coords, first + i, a, visit.a)
        store(ends, i, near2 * rule.nodes[visit.b, LEAST_SHARP] * scale)
        store(ends, length + i, far2 * rule.nodes[visit.b, MOST_SHARP] * scale)
    rule.profile.apply(ends, 2 * length)
    allowed = _allowed(rule, number, deferred[LEAST_SIZE] + deferred[SIZE])
    for i in range(size):
        if not abs(ends[i] - ends[length + i]) <= min(2 * allowed, 1e300):
            return False
    for i in range(size):
        least, most = min(ends[i], ends[length + i]), max(ends[i], ends[length + i])
        net = rule.nodes[visit.b, NET] if by_query else rule.references[WEIGHT, first + i]
        gross = rule.nodes[visit.b, GROSS] if by_query else abs(net)
        gains = (
            0.5 * (most + least) * net,
            0.5 * (most - least) * gross,
            max(least, -most, 0.0) * gross,
        )
        for part in range(N_SUMS):
            if by_query:
                rule.sums[number, part, first + i] += gains[part]
            else:
                deferred[part] += gains[part]
    return True


@inline
def _raise_least_sizes(rule: SumRule, tree: Tree, leaf: int, number: int) -> None:
    least, deferred = splat(np.inf), rule.deferred
    for i in range(tree.first_slot(leaf), tree.end_slot(leaf), WIDTH):
        least = where(
            lane_numbers() < tree.end_slot(leaf) - i,
            minimum(load(rule.sums, (number, SIZE, i)), least),
            least,
        )
    deferred[leaf, number, LEAST_SIZE], node = smallest(least), rule.parents[leaf]
    while node >= 0:
        left, right = (
            deferred[tree.first_child(node), number],
            deferred[tree.first_child(node) + 1, number],
        )
        bound = min(left[LEAST_SIZE] + left[SIZE], right[LEAST_SIZE] + right[SIZE])
        if not bound > deferred[node, number, LEAST_SIZE]:
            break
        deferred[node, number, LEAST_SIZE], node = bound, rule.parents[node]
