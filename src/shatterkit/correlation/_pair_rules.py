"""Rules that bin pairs by separation: plain counts, and sums of any field."""

import math
from typing import Any, NamedTuple

import numpy as np

from shatterkit._engine.bins import CELL_BITS, Bins
from shatterkit._engine.cells import Blocks
from shatterkit._engine.compiler import compiled_methods, inline
from shatterkit._engine.memory import WIDTH, Array
from shatterkit._engine.tree import Tree, distance2, may_wrap, node_range, points_range
from shatterkit._engine.vector import (
    Vec,
    compress,
    count,
    lane_numbers,
    load,
    read,
    replaced,
    splat,
    store,
    total,
    where,
    zeros_like,
)
from shatterkit._engine.walk import DIRECT, DROP, OPEN, OPEN_A, OPEN_B, TAKE, Visit
from shatterkit.correlation._pair_values import SEPARATION2, VALUES, Meeting, Scratch

CROSS, UNIQUE, ORDERED = range(3)
"""Two catalogues; one, with each pair once; or one, with each pair in both orders."""

PLACE_BITS = 16
_PLACE_MASK, _CELL_MASK = 2**PLACE_BITS - 1, 2**CELL_BITS - 1


@compiled_methods
class PairJob(NamedTuple):
    """What all the pair rules share."""

    left: Blocks
    right: Blocks
    bins: Bins  # of squared separation
    pairing: int
    scratch: Scratch
    sums: Array  # (seeds, bins, values)

    def overlaps(self, a: Tree, b: Tree, visit: Visit) -> bool:
        """Whether the two nodes share points."""
        return (
            self.pairing != CROSS
            and a.first_slot(visit.a) < b.end_slot(visit.b)
            and b.first_slot(visit.b) < a.end_slot(visit.a)
        )

    def in_one_bin(self, near2: float, far2: float, low: int) -> bool:
        return near2 >= self.bins.edge(low) and far2 < self.bins.edge(low + 1)

    def rows_in_reach(self, b: Tree, visit: Visit, least2: float, reach2: float) -> int:
        """List the points of the left block that may have a partner in the right node."""
        first, end = self.left.block_of(visit.a)
        listed = 0
        for place in range(first, end, WIDTH):
            near2, far2 = points_range(self.left.coords, place, b, visit.b)
            useful = (near2 < reach2) & (far2 >= least2) & (lane_numbers() < end - place)
            store(self.scratch.rows, listed, compress(useful, lane_numbers() + place))
            listed += count(useful)
        return listed

    def separation2(self, tree: Tree, i: int, j: int, wraps: bool, same_block: bool) -> Vec:
        """Squared separations, with NaN for the pairs that must not count."""
        r2 = distance2(tree, self.left.coords, i, self.right.coords, j, wraps)
        if same_block:
            others = lane_numbers() + j
            return where(others > i if self.pairing == UNIQUE else others != i, r2, np.nan)
        return r2

    def issue_tickets(self, filled: int) -> int:
        """List the buffered pairs that fall in some bin, with their cells."""
        issued = 0
        for place in range(0, filled, WIDTH):
            r2 = load(self.scratch.buffer, (SEPARATION2, place))
            ticket = (self.bins.cells_of(r2) << PLACE_BITS) | (lane_numbers() + place)
            store(self.scratch.tickets, issued, compress(self.bins.covers(r2), ticket))
            issued += count(self.bins.covers(r2))
        return issued

    def redeem(self, ticket: int) -> tuple[int, int]:
        """The place in the buffer of a listed pair, and its bin of separation."""
        place, cell = ticket & _PLACE_MASK, ticket >> PLACE_BITS & _CELL_MASK
        return place, self.bins.bin_of(cell, self.scratch.buffer, SEPARATION2, place)

    def add_pair(self, seed: int, number: int, place: int, like: tuple[Vec, ...]) -> None:
        for value in range(len(like)):
            at = seed, number, value
            store(self.sums, at, read(self.sums, at) + read(self.scratch.buffer, (VALUES + value, place)))


@compiled_methods
class CountRule(NamedTuple):
    """Unweighted counts: one vector comparison per undecided edge."""

    job: PairJob

    def judge(self, a: Tree, b: Tree, visit: Visit) -> tuple[int, int, int]:
        near2, far2 = node_range(a, visit.a, b, visit.b)
        low, high = self.job.bins.narrow(near2, far2, visit.low, visit.high)
        if low == high:
            return DROP, low, high
        whole = self.job.in_one_bin(near2, far2, low)
        if whole and (visit.a == visit.b or not self.job.overlaps(a, b, visit)):
            # Larger products would not be exact as floats.
            return TAKE if max(a.n_points(visit.a), b.n_points(visit.b)) < 2**26 else OPEN, low, high
        return OPEN, low, high

    def take(self, a: Tree, b: Tree, visit: Visit) -> None:
        pairs = a.n_points(visit.a) * b.n_points(visit.b)
        if self.job.overlaps(a, b, visit):
            pairs -= a.n_points(visit.a)
            pairs //= 2 if self.job.pairing == UNIQUE else 1
        self.job.sums[visit.seed, visit.low, 0] += pairs

    def pair_up(self, a: Tree, b: Tree, visit: Visit) -> None:
        job, buffer = self.job, self.job.scratch.buffer
        rows = job.rows_in_reach(b, visit, job.bins.edge(visit.low), job.bins.edge(visit.high))
        first, end = job.right.block_of(visit.b)
        wraps, same_block = may_wrap(a, visit.a, b, visit.b), job.overlaps(a, b, visit)
        filled = 0
        if wraps or same_block:
            filled = _fill_separations(job, a, rows, first, end, wraps, same_block)
        else:  # the usual case, compiled without those two tests
            filled = _fill_separations(job, a, rows, first, end, False, False)
        for spare in range(filled, filled + 3 * WIDTH, WIDTH):
            store(buffer, (SEPARATION2, spare), splat(np.nan))
        if visit.high - visit.low > 16:
            for number in range(job.issue_tickets(filled)):
                job.sums[visit.seed, job.redeem(read(job.scratch.tickets, number))[1], 0] += 1
            return
        closer = _count_closer(buffer, filled, job.bins.edge(visit.high))
        for number in range(visit.high - 1, visit.low - 1, -1):
            if closer == 0:
                break
            closer_still = 0  # nothing lies below an edge that narrowing has passed
            if number > visit.low or number == 0:
                closer_still = _count_closer(buffer, filled, job.bins.edge(number))
            job.sums[visit.seed, number, 0] += closer - closer_still
            closer = closer_still


@inline
def _fill_separations(
    job: PairJob, tree: Tree, rows: int, first: int, end: int, wraps: bool, same_block: bool
) -> int:
    filled = 0
    for j in range(first, end, WIDTH):
        for row in range(rows):
            r2 = job.separation2(tree, read(job.scratch.rows, row), j, wraps, same_block)
            store(job.scratch.buffer, (SEPARATION2, filled), r2)
            filled += WIDTH
    return filled


@inline
def _count_closer(buffer: Array, filled: int, edge: float) -> int:
    tallies = splat(0), splat(0), splat(0), splat(0)  # four chains hide the latency of an add
    for place in range(0, filled, len(tallies) * WIDTH):
        for chain in range(len(tallies)):
            closer = load(buffer, (SEPARATION2, place + chain * WIDTH)) < edge
            tallies = replaced(tallies, chain, where(closer, tallies[chain] + 1, tallies[chain]))
    return total(tallies[0] + tallies[1] + tallies[2] + tallies[3])


@compiled_methods
class FieldRule(NamedTuple):
    """Sums of a field's pair values, exactly or between cells within an opening angle."""

    job: PairJob
    field: Any
    theta: float
    left_totals: Array  # (nodes, values), if the pair values are products; otherwise empty
    right_totals: Array

    def judge(self, a: Tree, b: Tree, visit: Visit) -> tuple[int, int, int]:
        near2, far2 = node_range(a, visit.a, b, visit.b)
        low, high = self.job.bins.narrow(near2, far2, visit.low, visit.high)
        if low == high:
            return DROP, low, high
        if self.job.overlaps(a, b, visit):
            return OPEN, low, high
        if len(self.left_totals) and self.job.in_one_bin(near2, far2, low):
            return TAKE, low, high
        if self.theta == 0:
            return OPEN, low, high
        coarse_a = read(self.job.left.coarseness, visit.a)
        coarse_b = read(self.job.right.coarseness, visit.b)
        if max(coarse_a, coarse_b) <= self.theta * math.sqrt(max(near2, self.job.bins.edge(0))):
            return DIRECT, low, high
        if coarse_a == coarse_b:
            return OPEN, low, high
        return OPEN_A if coarse_a > coarse_b else OPEN_B, low, high

    def take(self, a: Tree, b: Tree, visit: Visit) -> None:
        for value in range(self.left_totals.shape[1]):
            product = self.left_totals[visit.a, value] * self.right_totals[visit.b, value]
            self.job.sums[visit.seed, visit.low, value] += product

    def pair_up(self, a: Tree, b: Tree, visit: Visit) -> None:
        job, buffer = self.job, self.job.scratch.buffer
        rows = job.rows_in_reach(b, visit, job.bins.edge(visit.low), job.bins.edge(visit.high))
        first, end = job.right.block_of(visit.b)
        wraps, same_block = may_wrap(a, visit.a, b, visit.b), job.overlaps(a, b, visit)
        far_side = job.bins.edge(visit.high) > 2.0
        filled = 0
        for j in range(first, end if rows else first, WIDTH):
            for row in range(rows):
                i = read(job.scratch.rows, row)
                at = Meeting(i, j, job.separation2(a, i, j, wraps, same_block), wraps, far_side)
                values = self.field.pair_values(a, job.left, job.right, at)
                store(buffer, (SEPARATION2, filled), at.r2)
                for value in range(len(values)):
                    store(buffer, (VALUES + value, filled), values[value])
                filled += WIDTH
            if j + WIDTH >= end or filled + WIDTH * rows > buffer.shape[1]:
                _bin_buffer(job, visit, filled, values)
                filled = 0


@inline
def _bin_buffer(job: PairJob, visit: Visit, filled: int, like: tuple[Vec, ...]) -> None:
    """Add the buffered pairs to their bins: by a masked pass per bin, or if many, one by one."""
    buffer = job.scratch.buffer
    if visit.high - visit.low > 7:
        for ticket in range(job.issue_tickets(filled)):
            place, number = job.redeem(read(job.scratch.tickets, ticket))
            job.add_pair(visit.seed, number, place, like)
        return
    for number in range(visit.low, visit.high):
        sums = zeros_like(like)
        for place in range(0, filled, WIDTH):
            r2 = load(buffer, (SEPARATION2, place))
            inside = (r2 >= job.bins.edge(number)) & (r2 < job.bins.edge(number + 1))
            for value in range(len(like)):
                grown = sums[value] + load(buffer, (VALUES + value, place))
                sums = replaced(sums, value, where(inside, grown, sums[value]))
        for value in range(len(like)):
            at = visit.seed, number, value
            store(job.sums, at, read(job.sums, at) + total(sums[value]))
