"""What the rules that bin pairs have in common."""

from typing import NamedTuple

import numpy as np

from shatterkit._engine.bins import CELL_BITS, Bins
from shatterkit._engine.cells import Blocks
from shatterkit._engine.compiler import compiled_methods
from shatterkit._engine.memory import WIDTH, Array
from shatterkit._engine.tree import Tree, distance2, points_range
from shatterkit._engine.vector import (
    Vec,
    compress,
    count,
    lane_numbers,
    load,
    read,
    store,
    where,
)
from shatterkit._engine.walk import Visit
from shatterkit.correlation._pair_values import SEPARATION2, VALUES, Scratch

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

    def add_pair(self, sums: Array, number: int, place: int, like: tuple[Vec, ...]) -> None:
        """Add a buffered pair to one seed's sums."""
        for value in range(len(like)):
            at = number * len(like) + value
            store(sums, at, read(sums, at) + read(self.scratch.buffer, (VALUES + value, place)))
