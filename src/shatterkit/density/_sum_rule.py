"""The rule that sums a kernel over weighted points, with hard bounds (Gray 2003, chapter 3).

Finite difference: between two nodes the kernel lies between its values at their least and greatest
distance. Their midpoint is taken if the half-difference fits the references' share, by weight, of
the error allowed; that is `rtol` times a running lower bound on the sum of the terms' magnitudes.
What a node of queries is owed passes to its children only when they are next visited.

With many bandwidths, the range of those still undecided narrows on the way down. At a pair of
leaves they share the distances, and where they can, the moments of a short series in r^2.
"""

import math
from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array
from shatterkit._engine.jit.compiler import compiled_methods, inline, kernel
from shatterkit._engine.simd.elementary import exp, rough_exp2
from shatterkit._engine.simd.vector import (
    Vec,
    add_to,
    lane_numbers,
    load,
    mask_bits,
    maximum,
    minimum,
    poll,
    read,
    replaced,
    smallest,
    splat,
    store,
    where,
    zeros_like,
)
from shatterkit._engine.trees.tree import Tree, distance2, may_wrap, node_range, points_range
from shatterkit._engine.walkers.pairs import DROP, OPEN, Visit
from shatterkit.density._kernels import EPANECHNIKOV, GAUSSIAN
from shatterkit.density._profile import Profile

VALUE, ERROR, SIZE, FLOOR = range(4)
"""A sum; a bound on its error; a lower bound on its terms' magnitudes; and for a node, the least
SIZE of any of its points, without what the node itself is still owed."""

WEIGHT, SHARPNESS = range(2)
"""Rows of the references: the weight, and 1 / h^2 relative to the bandwidths in `scales`."""

NET, GROSS, HEAVIEST, LEAST_SHARP, MOST_SHARP = range(5)
"""Columns for a node of references."""

_GAUSSIAN_BITS = -0.5 / math.log(2)
_TERMS = 8  # of the series, whose remainder is bounded by the next moment
_CROWD = 64  # points; with fewer, summing them costs less than bounding them
_SHARING = 4  # with fewer bandwidths than this, moments cost more than they save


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
    owed: Array  # (nodes, bandwidths, 4)
    sums: Array  # (bandwidths, 3, slots)
    spare: Array  # (2, room)
    hurry: Array  # once set, every pair of nodes is settled by its bounds
    prior: Array  # for each bandwidth, a bound like FLOOR for the whole task, known from the start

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
            if not _settle(self, a, b, visit, low if step > 0 else high - 1, near2, far2):
                step = -1 if step > 0 and high - low > 1 else -2
            else:
                low, high = (low + 1, high) if step > 0 else (low, high - 1)
        if low < high and _is_lopsided(self, a, b, visit):
            while low < high and _settle_by_points(self, a, b, visit, high - 1):
                high -= 1
        child = a.first_child(visit.a)
        for number in range(low, high if child >= 0 else low):
            _hand_down(self.owed, visit.a, child, number)
        return DROP if low == high else OPEN, low, high

    def take(self, a: Tree, b: Tree, visit: Visit) -> None:
        """Never called: `judge` settles bandwidth by bandwidth."""

    def pair_up(self, a: Tree, b: Tree, visit: Visit) -> None:
        first, end, wraps = (
            b.first_slot(visit.b),
            b.end_slot(visit.b),
            may_wrap(a, visit.a, b, visit.b),
        )
        same, distances = self.skips_self and visit.a == visit.b, self.spare[1]
        shares = visit.high - visit.low >= _SHARING and self.accuracy.series > 0 and not same
        for i in range(a.first_slot(visit.a), a.end_slot(visit.a), WIDTH):
            if self.profile.kind >= EPANECHNIKOV and self.profile.address == 0:
                near2 = points_range(a.coords, i, b, visit.b)[0] * self.nodes[visit.b, LEAST_SHARP]
                if not mask_bits(near2 * self.scales[visit.high - 1] < 1.0):
                    continue
            if visit.high - visit.low == 1 and not same:  # the usual cases need no buffer
                if self.profile.kind == GAUSSIAN and self.accuracy.exponential:
                    _add_at_once(self, a, i, b, first, end, visit.low, wraps, GAUSSIAN)
                    continue
                if self.profile.kind == EPANECHNIKOV:
                    _add_at_once(self, a, i, b, first, end, visit.low, wraps, EPANECHNIKOV)
                    continue
            for j in range(first, end):
                r2 = distance2(a, b.coords, j, a.coords, i, wraps) * read(
                    self.references, (SHARPNESS, j)
                )
                store(distances, (j - first) * WIDTH, r2)
            moments = _moments(self, distances, first, end if shares else first)
            for number in range(visit.low, visit.high):
                if not (shares and _add_series(self, moments, number, i)):
                    _add_terms(self, distances, first, end, number, i, same)
        for number in range(visit.low, visit.high):
            _raise_floors(self, a, visit.a, number)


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
def _hand_down(owed: Array, node: int, child: int, number: int) -> None:
    for part in range(FLOOR):
        amount = read(owed, (node, number, part))
        for each in range(child, child + 2):
            store(owed, (each, number, part), read(owed, (each, number, part)) + amount)
    owed[node, number, FLOOR] += owed[node, number, SIZE]
    for part in range(FLOOR):
        store(owed, (node, number, part), 0.0)


@inline
def _settle(
    rule: SumRule, a: Tree, b: Tree, visit: Visit, number: int, near2: float, far2: float
) -> bool:
    """Take the finite difference for one bandwidth, if it is good enough."""
    owed, gross = rule.owed[visit.a, number], rule.nodes[visit.b, GROSS]
    if gross == 0:
        return True
    least, most = rule.profile.extremes(
        near2 * rule.scales[number], far2 * rule.scales[number], rule.spare[0]
    )
    middle, half, size = 0.5 * (most + least), 0.5 * (most - least), max(least, -most, 0.0)
    first, end = (
        max(a.first_slot(visit.a), b.first_slot(visit.b)),
        min(a.end_slot(visit.a), b.end_slot(visit.b)),
    )
    overlap = rule.skips_self and first < end
    size *= max(gross - rule.nodes[visit.b, HEAVIEST], 0.0) if overlap else gross
    allowed = _allowed(rule, number, owed[FLOOR] + owed[SIZE] + size)
    # Taking a point's own term back out would cancel badly if it outweighed the rest.
    lopsided = overlap and most != 0 and rule.nodes[visit.b, HEAVIEST] > 0.99 * gross
    if not (half <= allowed and half < np.inf and not lopsided) and not poll(rule.hurry):
        return False
    owed[VALUE] += middle * rule.nodes[visit.b, NET]
    owed[ERROR] += half * gross
    owed[SIZE] += size
    for slot in range(first, end if overlap else first):
        rule.sums[number, VALUE, slot] -= middle * rule.references[WEIGHT, slot]
        rule.sums[number, ERROR, slot] -= half * abs(rule.references[WEIGHT, slot])
    return True


@inline
def _allowed(rule: SumRule, number: int, floor: float) -> float:
    return rule.accuracy.relative * max(floor, rule.prior[number]) + rule.accuracy.absolute[number]


@inline
def _is_lopsided(rule: SumRule, a: Tree, b: Tree, visit: Visit) -> bool:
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
    by_query, owed, ends = a.is_leaf(visit.a), rule.owed[visit.a, number], rule.spare[0]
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
    allowed = _allowed(rule, number, owed[FLOOR] + owed[SIZE])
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
        for part in range(FLOOR):
            if by_query:
                rule.sums[number, part, first + i] += gains[part]
            else:
                owed[part] += gains[part]
    return True


@inline
def _add_at_once(
    rule: SumRule,
    a: Tree,
    i: int,
    b: Tree,
    first: int,
    end: int,
    number: int,
    wraps: bool,
    kind: int,
) -> None:
    value = size = splat(0.0)
    for j in range(first, end):
        r2, weight = (
            distance2(a, b.coords, j, a.coords, i, wraps),
            read(rule.references, (WEIGHT, j)),
        )
        scale = read(rule.references, (SHARPNESS, j)) * read(rule.scales, number)
        term = (
            rough_exp2(r2 * (scale * _GAUSSIAN_BITS))
            if kind == GAUSSIAN
            else maximum(1.0 - r2 * scale, 0.0)
        )
        value, size = value + term * weight, size + term * abs(weight)
    error = size * (rule.accuracy.exponential if kind == GAUSSIAN else 0.0)
    add_to(rule.sums, (number, VALUE, i), value)
    add_to(rule.sums, (number, ERROR, i), error)
    add_to(rule.sums, (number, SIZE, i), size - error)


@inline
def _add_terms(
    rule: SumRule, distances: Array, first: int, end: int, number: int, i: int, same: bool
) -> None:
    values, length = rule.spare[0], (end - first) * WIDTH
    for place in range(0, length, WIDTH):
        store(values, place, load(distances, place) * rule.scales[number])
    rule.profile.apply(values, length)
    for j in range(max(first, i), min(end, i + WIDTH) if same else 0):
        values[(j - first) * WIDTH + j - i] = 0.0
    value = size = splat(0.0)
    for j in range(first, end):
        weight = read(rule.references, (WEIGHT, j))
        if weight:  # so that a weightless point adds nothing, even where the kernel is infinite
            term = load(values, (j - first) * WIDTH) * weight
            value, size = value + term, size + abs(term)
    add_to(rule.sums, (number, VALUE, i), value)
    add_to(rule.sums, (number, SIZE, i), size)


@inline
def _moments(
    rule: SumRule, distances: Array, first: int, end: int
) -> tuple[tuple[Vec, ...], Vec, Vec]:
    """For each query: weighted moments of r^2 about the middle of its range, and that range."""
    least, most, sums = splat(np.inf), splat(0.0), zeros_like((0, 0, 0, 0, 0, 0, 0, 0, 0))
    for place in range(0, (end - first) * WIDTH, WIDTH):
        least, most = minimum(load(distances, place), least), maximum(load(distances, place), most)
    for j in range(first, end):
        step, term = (
            0.5 * (least + most) - load(distances, (j - first) * WIDTH),
            splat(read(rule.references, (WEIGHT, j))),
        )
        for power in range(_TERMS + 1):
            sums, term = replaced(sums, power, sums[power] + term), term * step
    return sums, least, most


@inline
def _add_series(
    rule: SumRule, moments: tuple[tuple[Vec, ...], Vec, Vec], number: int, i: int
) -> bool:
    sums, least, most = moments
    scale, middle, error = rule.scales[number], 0.5 * (least + most), splat(0.0)
    if rule.profile.kind == GAUSSIAN:
        value, factor = splat(0.0), 1.0
        for power in range(_TERMS):
            value, factor = value + factor * sums[power], factor * (0.5 / (power + 1)) * scale
        value, error = (
            value * exp(-0.5 * scale * middle),
            factor * sums[_TERMS] * exp(-0.5 * scale * least),
        )
        # Far in the tail both are 0, which the caller's second look at such queries allows for.
        good = ~(error > rule.accuracy.series * (value - error)) & ~(scale * (most - least) > 40.0)
    else:
        value = sums[0] * (1.0 - scale * middle) + scale * sums[1]
        good = ~(scale * most > 0.999) if rule.profile.kind == EPANECHNIKOV else most < -1.0
        if not mask_bits(scale * least < 1.0) and rule.profile.kind >= EPANECHNIKOV:
            return True
    if mask_bits(~good) or not math.isfinite(scale**_TERMS):
        return False
    add_to(rule.sums, (number, VALUE, i), value)
    add_to(rule.sums, (number, ERROR, i), error)
    add_to(rule.sums, (number, SIZE, i), value - error)
    return True


@inline
def _raise_floors(rule: SumRule, tree: Tree, leaf: int, number: int) -> None:
    least, owed = splat(np.inf), rule.owed
    for i in range(tree.first_slot(leaf), tree.end_slot(leaf), WIDTH):
        least = where(
            lane_numbers() < tree.end_slot(leaf) - i,
            minimum(load(rule.sums, (number, SIZE, i)), least),
            least,
        )
    owed[leaf, number, FLOOR], node = smallest(least), rule.parents[leaf]
    while node >= 0:
        left, right = owed[tree.first_child(node), number], owed[tree.first_child(node) + 1, number]
        floor = min(left[FLOOR] + left[SIZE], right[FLOOR] + right[SIZE])
        if not floor > owed[node, number, FLOOR]:
            break
        owed[node, number, FLOOR], node = floor, rule.parents[node]
