"""The rule that bins pairs about a line of sight: in (s, mu) or in (r_p, pi).

Both coordinates are binned as squares, the second with its sign, so no square root is taken.
"""

import math
from typing import Any, NamedTuple

from shatterkit._engine.arrays import WIDTH
from shatterkit._engine.jit.compiler import compiled_methods, inline, subroutine
from shatterkit._engine.simd.bins import Bins
from shatterkit._engine.simd.vector import (
    Vec,
    count,
    load,
    maximum,
    minimum,
    pack,
    read,
    splat,
    square,
    store,
    where,
)
from shatterkit._engine.trees.tree import Tree, axis_range, may_wrap, node_range, offset
from shatterkit._engine.walkers.pairs import DROP, OPEN, Visit
from shatterkit.correlation._pairs.blocks import PairJob, issue_tickets, redeem_tickets
from shatterkit.correlation._pairs.products import SECOND, SEPARATION2, VALUES, Meeting, Scratch

MIDPOINT = -1


@compiled_methods
class SightRule(NamedTuple):
    """Weighted counts on a grid whose second axis runs fastest."""

    job: PairJob
    field: Any
    second: Bins
    sight: int  # an axis, or MIDPOINT
    is_mu: bool
    signed: bool
    depth2: float  # the largest pi^2 in any bin; 0 for mu

    def judge(self, a: Tree, b: Tree, visit: Visit) -> tuple[int, int, int]:
        near2, far2 = node_range(a, visit.a, b, visit.b)
        if near2 > self.reach2() or far2 < self.job.bins.edge(0):
            return DROP, visit.low, visit.high
        if not self.is_mu:
            across2, along2 = _cylinder_gaps(a, b, visit, self.sight)
            if across2 >= self.job.bins.edge(visit.high) or along2 > self.depth2:
                return DROP, visit.low, visit.high
        return OPEN, visit.low, visit.high

    def reach2(self) -> float:
        return (self.job.bins.edge(self.job.bins.n_bins()) + self.depth2) * (1 + 1e-14)

    def take(self, a: Tree, b: Tree, visit: Visit) -> None:
        """Never called: two nodes seldom fit in one bin of a grid."""

    def pair_up(self, a: Tree, b: Tree, visit: Visit) -> None:
        rows = self.job.rows_in_reach(b, visit, self.job.bins.edge(0), self.reach2())
        wraps, same_block = may_wrap(a, visit.a, b, visit.b), self.job.overlaps(a, b, visit)
        if rows == 0:
            return
        if self.sight == MIDPOINT and not same_block:  # a survey's case, compiled without the tests
            _sum_blocks(self, a, visit, rows, MIDPOINT, False, False)
        else:
            _sum_blocks(self, a, visit, rows, self.sight, wraps, same_block)


@inline
def _sum_blocks(
    rule: SightRule, tree: Tree, visit: Visit, rows: int, sight: int, wraps: bool, same_block: bool
) -> None:
    """About half the pairs are in range, so they are gathered into full vectors to be binned."""
    job, buffer, filled = rule.job, rule.job.scratch.buffer, 0
    first, end = job.right.block_of(visit.b)
    for j in range(first, end, WIDTH):
        for row in range(rows):
            i = read(job.scratch.rows, row)
            s2 = job.separation2(tree, i, j, wraps, same_block)
            r2, second = _coordinates(rule, tree, Meeting(i, j, s2, wraps, False), sight)
            values = rule.field.pair_values(
                tree, job.left, job.right, Meeting(i, j, r2, wraps, False)
            )
            near = r2 < job.bins.edge(job.bins.n_bins())
            pack(buffer, (SEPARATION2, filled), near, r2)
            pack(buffer, (SECOND, filled), near, second)
            for value in range(1, len(values)):
                pack(buffer, (VALUES + value, filled), near, values[value])
            filled += count(near)
        if j + WIDTH >= end or filled + WIDTH * (rows + 1) > buffer.shape[1]:
            issued = _bin_buffer(job.scratch, job.bins, rule.second, filled)
            redeem_tickets(job.scratch, issued, 1, values, job.sums[visit.seed])
            filled = 0


@subroutine
def _bin_buffer(scratch: Scratch, major: Bins, minor: Bins, filled: int) -> int:
    store(scratch.buffer, (SEPARATION2, filled), splat(math.nan))
    issued = 0
    for place in range(0, filled, WIDTH):
        r2, second = (
            load(scratch.buffer, (SEPARATION2, place)),
            load(scratch.buffer, (SECOND, place)),
        )
        binned = major.covers(r2) & minor.covers(second)
        numbers = major.bins_of(r2, binned) * minor.n_bins() + minor.bins_of(second, binned)
        issued = issue_tickets(scratch.tickets, issued, place, binned, numbers)
    return issued


@inline
def _coordinates(rule: SightRule, tree: Tree, at: Meeting, sight: int) -> tuple[Vec, Vec]:
    """(s^2, mu^2) or (r_p^2, pi^2). A pair with no line of sight has mu = pi = 0."""
    here, there = rule.job.left.coords, rule.job.right.coords
    along = across2 = sight2 = splat(0.0)
    if sight == MIDPOINT:
        for axis in range(len(tree.axes)):
            middle = load(there, (axis, at.j)) + read(here, (axis, at.i))
            along += middle * offset(tree, here, at.i, there, at.j, axis, False)
            sight2 += middle * middle
    else:
        along, sight2 = offset(tree, here, at.i, there, at.j, sight, at.wraps), splat(1.0)
    scale = sight2 * at.r2 if rule.is_mu else sight2
    second = where(scale == 0.0, 0.0, square(along) / scale)
    if rule.is_mu:
        first, second = at.r2, minimum(1.0, second)
    elif sight == MIDPOINT:
        first = maximum(0.0, at.r2 - second)
    else:
        for axis in range(len(tree.axes)):
            if axis != sight:
                across2 += square(offset(tree, here, at.i, there, at.j, axis, at.wraps))
        first = where(at.r2 >= 0.0, across2, at.r2)
    return first, where(along < 0.0, -second, second) if rule.signed else second


@inline
def _cylinder_gaps(a: Tree, b: Tree, visit: Visit, sight: int) -> tuple[float, float]:
    """Lower bounds on r_p^2 and pi^2 between two nodes."""
    if sight != MIDPOINT:
        across2 = along2 = 0.0
        for axis in range(len(a.axes)):
            low, high = a.low_corner(visit.a, axis), a.high_corner(visit.a, axis)
            gap2 = square(axis_range(b, visit.b, axis, low, high)[0])
            along2 += gap2 if axis == sight else 0.0
            across2 += 0.0 if axis == sight else gap2
        return across2, along2
    step2 = middle2 = along = 0.0
    for axis in range(len(a.axes)):
        here = 0.5 * (a.low_corner(visit.a, axis) + a.high_corner(visit.a, axis))
        there = 0.5 * (b.low_corner(visit.b, axis) + b.high_corner(visit.b, axis))
        step2 += square(there - here)
        middle2 += square(there + here)
        along += (there - here) * (there + here)
    if middle2 == 0:
        return 0.0, 0.0
    # Points lie within `radii` of the centres, which turns the sight by at most 2 radii / |middle|.
    radii = 0.5 * (math.sqrt(a.diagonal2(visit.a)) + math.sqrt(b.diagonal2(visit.b)))
    slack = radii + math.sqrt(step2) * (2 * radii / math.sqrt(middle2) + 1e-7)
    along2 = along * along / middle2
    across = math.sqrt(max(step2 - along2, 0.0))
    return square(max(across - slack, 0.0)), square(max(math.sqrt(along2) - slack, 0.0))
