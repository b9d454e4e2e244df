"""What the rules that bin pairs have in common."""

from typing import Any, NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array
from shatterkit._engine.jit.compiler import compiled_methods, inline, subroutine
from shatterkit._engine.simd.bins import Bins
from shatterkit._engine.simd.vector import (
    Mask,
    Vec,
    count,
    lane_numbers,
    load,
    pack,
    read,
    store,
    where,
)
from shatterkit._engine.trees.cells import Blocks
from shatterkit._engine.trees.tree import Tree, distance2, points_range
from shatterkit._engine.walkers.pairs import Visit
from shatterkit.correlation._pairs.products import SEPARATION2, VALUES, Scratch

CROSS, UNIQUE, ORDERED = range(3)
"""Two catalogues; one, with each pair once; or one, with each pair in both orders."""

_PLACE_BITS = 16


@compiled_methods
class PairJob(NamedTuple):
    """What all the pair rules share."""

    left: Blocks
    right: Blocks
    bins: Bins  # of squared separation
    pairing: int
    scratch: Scratch
    sums: Array  # (seeds, bins x values)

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
            pack(self.scratch.rows, listed, useful, lane_numbers() + place)
            listed += count(useful)
        return listed

    def separation2(self, tree: Tree, i: int, j: int, wraps: bool, same_block: bool) -> Vec:
        """Squared separations, with NaN for the pairs that must not count."""
        r2 = distance2(tree, self.left.coords, i, self.right.coords, j, wraps)
        if same_block:
            others = lane_numbers() + j
            return where(others > i if self.pairing == UNIQUE else others != i, r2, np.nan)
        return r2


@inline
def issue_tickets(tickets: Array, issued: int, place: int, binned: Mask, numbers: Vec) -> int:
    """Note the bins of a vector of buffered pairs, and return how many tickets there now are."""
    pack(tickets, issued, binned, (numbers << _PLACE_BITS) | (lane_numbers() + place))
    return issued + count(binned)


@subroutine
def redeem_tickets(
    scratch: Scratch, issued: int, first: int, like: tuple[Any, ...], sums: Array
) -> None:
    """Add pairs to their bins one by one. Values before `first` are 1, and are not in the buffer."""
    for ticket in range(issued):
        number, place = (
            read(scratch.tickets, ticket) >> _PLACE_BITS,
            read(scratch.tickets, ticket) & 2**_PLACE_BITS - 1,
        )
        for value in range(len(like)):
            at = number * len(like) + value
            amount = read(scratch.buffer, (VALUES + value, place)) if value >= first else 1.0
            store(sums, at, read(sums, at) + amount)


@inline
def bin_one_by_one(job: PairJob, seed: int, filled: int, first: int, like: tuple[Any, ...]) -> None:
    """Add the buffered pairs, which end with a vector of NaN, to their bins of separation."""
    issued = 0
    for place in range(0, filled, WIDTH):
        r2 = load(job.scratch.buffer, (SEPARATION2, place))
        binned = job.bins.covers(r2)
        issued = issue_tickets(
            job.scratch.tickets, issued, place, binned, job.bins.bins_of(r2, binned)
        )
    redeem_tickets(job.scratch, issued, first, like, job.sums[seed])
