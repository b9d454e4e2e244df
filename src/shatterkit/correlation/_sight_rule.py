"""The rule that bins pairs about a line of sight: in (s, mu) or in (r_p, pi).

Both coordinates are binned as squares, the second with its sign, so no square root is taken.
"""

import math
from typing import Any, NamedTuple

from shatterkit._engine.bins import CELL_BITS, Bins
from shatterkit._engine.compiler import compiled_methods, inline
from shatterkit._engine.memory import WIDTH
from shatterkit._engine.tree import Tree, axis_range, may_wrap, node_range, offset
from shatterkit._engine.vector import (
    Vec,
    compress,
    count,
    lane_numbers,
    load,
    maximum,
    minimum,
    read,
    splat,
    square,
    store,
    where,
)
from shatterkit._engine.walk import DROP, OPEN, Visit
from shatterkit.correlation._pair_job import PLACE_BITS, PairJob
from shatterkit.correlation._pair_values import SECOND, SEPARATION2, VALUES, Meeting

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
        job, buffer, tickets = self.job, self.job.scratch.buffer, self.job.scratch.tickets
        rows = job.rows_in_reach(b, visit, job.bins.edge(0), self.reach2())
        first, end = job.right.block_of(visit.b)
        wraps, same_block = may_wrap(a, visit.a, b, visit.b), job.overlaps(a, b, visit)
        for j in range(first, end if rows else first, WIDTH):
            issued = 0
            for row in range(rows):
                i, place = read(job.scratch.rows, row), row * WIDTH
                s2 = job.separation2(a, i, j, wraps, same_block)
                r2, second = self.coordinates(a, Meeting(i, j, s2, wraps, False))
                at = Meeting(i, j, r2, wraps, False)
                values = self.field.pair_values(a, job.left, job.right, at)
                store(buffer, (SEPARATION2, place), r2)
                store(buffer, (SECOND, place), second)
                for value in range(len(values)):
                    store(buffer, (VALUES + value, place), values[value])
                cells = (self.second.cells_of(second) << CELL_BITS) | job.bins.cells_of(r2)
                binned = job.bins.covers(r2) & self.second.covers(second)
                ticket = (cells << PLACE_BITS) | (lane_numbers() + place)
                store(tickets, issued, compress(binned, ticket))
                issued += count(binned)
            for number in range(issued):
                ticket = read(tickets, number)
                place, major = job.redeem(ticket)
                minor = self.second.bin_of(
                    ticket >> (PLACE_BITS + CELL_BITS), buffer, SECOND, place
                )
                job.add_pair(
                    job.sums[visit.seed], major * self.second.n_bins() + minor, place, values
                )

    def coordinates(self, tree: Tree, at: Meeting) -> tuple[Vec, Vec]:
        """(s^2, mu^2) or (r_p^2, pi^2). A pair with no line of sight has mu = pi = 0."""
        here, there = self.job.left.coords, self.job.right.coords
        along = across2 = sight2 = splat(0.0)
        if self.sight == MIDPOINT:
            for axis in range(len(tree.axes)):
                middle = load(there, (axis, at.j)) + read(here, (axis, at.i))
                along += middle * offset(tree, here, at.i, there, at.j, axis, False)
                sight2 += middle * middle
        else:
            along, sight2 = offset(tree, here, at.i, there, at.j, self.sight, at.wraps), splat(1.0)
        scale = sight2 * at.r2 if self.is_mu else sight2
        second = where(scale == 0.0, 0.0, square(along) / scale)
        if self.is_mu:
            first, second = at.r2, minimum(1.0, second)
        elif self.sight == MIDPOINT:
            first = maximum(0.0, at.r2 - second)
        else:
            for axis in range(len(tree.axes)):
                if axis != self.sight:
                    across2 += square(offset(tree, here, at.i, there, at.j, axis, at.wraps))
            first = where(at.r2 >= 0.0, across2, at.r2)
        return first, where(along < 0.0, -second, second) if self.signed else second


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
