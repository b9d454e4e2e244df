"""The rule that finds, for each query, the point at which a kernel is least or greatest."""

from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array
from shatterkit._engine.jit.compiler import compiled_methods
from shatterkit._engine.simd.vector import lane_numbers, load, read, splat, store, where
from shatterkit._engine.trees.tree import Tree, distance2, may_wrap, node_range
from shatterkit._engine.walkers.pairs import DROP, OPEN_A, OPEN_B, Visit
from shatterkit.density._profile import Profile


@compiled_methods
class ExtremeRule(NamedTuple):
    """Minimises `sign` times the kernel. Tree `a` holds the queries."""

    profile: Profile
    sign: float
    skips_self: bool
    best: Array
    rows: Array  # of the best points; -1 at first, and -2 once a value was NaN
    spare: Array

    def judge(self, a: Tree, b: Tree, visit: Visit) -> tuple[int, int, int]:
        if not a.is_leaf(visit.a):
            return OPEN_A, 0, 0
        near2, far2 = node_range(a, visit.a, b, visit.b)
        least, most = self.profile.extremes(near2, far2, self.spare)
        hope, useful = least if self.sign > 0 else -most, False
        for i in range(a.first_slot(visit.a), a.end_slot(visit.a)):
            useful |= hope < read(self.best, i) or read(self.rows, i) == -1
        return OPEN_B if useful else DROP, 0, 0

    def take(self, a: Tree, b: Tree, visit: Visit) -> None:
        """Never called."""

    def pair_up(self, a: Tree, b: Tree, visit: Visit) -> None:
        first, end, wraps = (
            b.first_slot(visit.b),
            b.end_slot(visit.b),
            may_wrap(a, visit.a, b, visit.b),
        )
        for i in range(a.first_slot(visit.a), a.end_slot(visit.a), WIDTH):
            for j in range(first, end):
                store(
                    self.spare, (j - first) * WIDTH, distance2(a, b.coords, j, a.coords, i, wraps)
                )
            self.profile.apply(self.spare, (end - first) * WIDTH)
            best, rows = load(self.best, i), load(self.rows, i)
            for j in range(first, end):
                value = self.sign * load(self.spare, (j - first) * WIDTH)
                other = lane_numbers() + i != (j if self.skips_self else -1)
                better, undefined = (
                    other & ((value < best) | (rows == -1)),
                    other & ~(value <= np.inf),
                )
                best = where(undefined, -np.inf, where(better, value, best))
                rows = where(undefined, splat(-2), where(better, read(b.order, j), rows))
            store(self.best, i, best)
            store(self.rows, i, rows)
