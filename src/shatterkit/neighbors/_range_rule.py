"""The rule for range counts and range searches, with a radius for each query."""

import math
from typing import NamedTuple

from shatterkit._engine.arrays import WIDTH, Array
from shatterkit._engine.jit.compiler import compiled_methods
from shatterkit._engine.simd.vector import (
    count,
    lane,
    lane_numbers,
    load,
    lowest_bit,
    mask_bits,
    read,
    store,
)
from shatterkit._engine.trees.tree import Tree, distance2, may_wrap, node_range, points_range
from shatterkit._engine.walkers.pairs import DROP, OPEN, TAKE, Visit


@compiled_methods
class RangeRule(NamedTuple):
    """Tree `a` holds the queries. With room in `indices`, matches are listed at each one's cursor."""

    limits: Array  # by slot: squared distances under this are in range
    node_limits: Array  # (nodes, 2): the least and greatest of those
    skips_self: bool
    cursors: Array
    indices: Array
    distances: Array

    def judge(self, a: Tree, b: Tree, visit: Visit) -> tuple[int, int, int]:
        near2, far2 = node_range(a, visit.a, b, visit.b)
        if near2 >= self.node_limits[visit.a, 1]:
            return DROP, 0, 0
        return TAKE if far2 < self.node_limits[visit.a, 0] and not len(self.indices) else OPEN, 0, 0

    def take(self, a: Tree, b: Tree, visit: Visit) -> None:
        for i in range(a.first_slot(visit.a), a.end_slot(visit.a)):
            itself = self.skips_self and b.first_slot(visit.b) <= i < b.end_slot(visit.b)
            store(self.cursors, i, read(self.cursors, i) + b.n_points(visit.b) - itself)

    def pair_up(self, a: Tree, b: Tree, visit: Visit) -> None:
        wraps = may_wrap(a, visit.a, b, visit.b)
        for place in range(a.first_slot(visit.a), a.end_slot(visit.a), WIDTH):
            waiting = mask_bits(
                points_range(a.coords, place, b, visit.b)[0] < load(self.limits, place)
            )
            while waiting:
                i = place + lowest_bit(waiting)
                waiting &= waiting - 1
                cursor, itself = read(self.cursors, i), i if self.skips_self else -1
                for j in range(b.first_slot(visit.b), b.end_slot(visit.b), WIDTH):
                    r2 = distance2(a, a.coords, i, b.coords, j, wraps)
                    inside = (r2 < read(self.limits, i)) & (lane_numbers() + j != itself)
                    bits, at = mask_bits(inside) if len(self.indices) else 0, cursor
                    while bits:
                        store(self.indices, at, read(b.order, j + lowest_bit(bits)))
                        store(self.distances, at, math.sqrt(lane(r2, lowest_bit(bits))))
                        bits, at = bits & (bits - 1), at + 1
                    cursor += count(inside)
                store(self.cursors, i, cursor)
