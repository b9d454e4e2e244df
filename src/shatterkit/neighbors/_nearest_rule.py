"""The rule for the k nearest neighbours. Each leaf of queries meets the references nearest first."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, aligned
from shatterkit._engine.jit.compiler import compiled_methods
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.simd.vector import (
    count,
    lane_numbers,
    largest,
    load,
    lowest_bit,
    mask_bits,
    maximum,
    pack,
    read,
    splat,
)
from shatterkit._engine.trees.tree import (
    Tree,
    distance2,
    frontier,
    may_wrap,
    node_range,
    points_range,
)
from shatterkit._engine.walkers.pairs import (
    DIRECT,
    DROP,
    NEAREST_FIRST,
    OPEN_A,
    OPEN_B,
    Visit,
    walk,
)
from shatterkit.neighbors._lists import BATCH, Lists, make_lists, merge
from shatterkit.neighbors._screen import can_screen, make_panels, screened_under
from shatterkit.neighbors._trees import Pairing

DIRECT_BLOCK = 256


@compiled_methods
class NearestRule(NamedTuple):
    """Tree `a` holds the queries."""

    k: int
    skips_self: bool
    direct: bool
    lists: Lists

    def judge(self, a: Tree, b: Tree, visit: Visit) -> tuple[int, int, int]:
        if not a.is_leaf(visit.a):
            return OPEN_A, 0, 0
        if self.direct:
            return DIRECT if b.n_points(visit.b) <= DIRECT_BLOCK else OPEN_B, 0, 0
        limit = splat(0.0)
        for slot in range(a.first_slot(visit.a), a.end_slot(visit.a), WIDTH):
            limit = maximum(load(self.lists.limits, slot - self.lists.first), limit)
        return DROP if node_range(a, visit.a, b, visit.b)[0] >= largest(limit) else OPEN_B, 0, 0

    def take(self, a: Tree, b: Tree, visit: Visit) -> None:
        """Never called."""

    def pair_up(self, a: Tree, b: Tree, visit: Visit) -> None:
        lists, wraps, end = self.lists, may_wrap(a, visit.a, b, visit.b), b.end_slot(visit.b)
        for place in range(a.first_slot(visit.a), a.end_slot(visit.a), WIDTH):
            waiting = mask_bits(
                points_range(a.coords, place, b, visit.b)[0]
                < load(lists.limits, place - lists.first)
            )
            while waiting:
                i = place + lowest_bit(waiting)
                waiting &= waiting - 1
                itself = i if self.skips_self else -1
                for first in range(b.first_slot(visit.b), end, BATCH):
                    limit, found = read(lists.limits, i - lists.first), 0
                    for j in range(first, min(first + BATCH, end), WIDTH):
                        r2, slots = (
                            distance2(a, a.coords, i, b.coords, j, wraps),
                            lane_numbers() + j,
                        )
                        better = (r2 < limit) & (slots != itself)
                        pack(lists.fresh, found, better, r2)
                        pack(lists.fresh_slots, found, better, slots)
                        found += count(better)
                    if found:
                        merge(lists, i - lists.first, found, self.k)


def nearest_under(
    tree: Tree,
    node: int,
    references: Tree,
    k: int,
    runner: Runner,
    skips_self: bool,
    direct: bool = False,
) -> Lists:
    """The neighbours of the queries under one node. They are in columns 1 to k of the lists."""
    lists = make_lists(tree, node, k)
    rule = NearestRule(k, skips_self, direct, lists)
    walk(rule, tree, references, np.array([[node, 0]]), runner, NEAREST_FIRST)
    return lists


def query_tasks(tree: Tree, k: int) -> list[int]:
    """Pieces of the queries whose lists fit in a cache."""
    return [int(x) for x in frontier(tree, max(int(tree.sizes[0]) * (k + 16) // 2**17, 256))[0]]


def search(
    pairing: Pairing, k: int, runner: Runner, skips_self: bool, use: Callable[[Lists], None]
) -> None:
    """Find the neighbours of all queries, and `use` each task's lists on its own thread."""
    tree, references = pairing.query_tree, pairing.references
    tasks = query_tasks(tree, k)
    panels = make_panels(pairing, runner) if tasks and can_screen(pairing) else None

    def work(node: int) -> None:
        if panels is None:
            use(nearest_under(tree, node, references, k, runner, skips_self, pairing.direct))
        else:
            use(screened_under(pairing, panels, node, k, skips_self, runner))

    runner.run(work, tasks, label="neighbours")


def kth_distance2(pairing: Pairing, k: int, runner: Runner, skips_self: bool) -> Array:
    """By slot, the squared distance to the k-th neighbour."""
    result = aligned(len(pairing.query_tree.order))

    def keep(lists: Lists) -> None:
        result[lists.first : lists.first + len(lists.limits)] = lists.limits

    search(pairing, k, runner, skips_self, keep)
    return result
