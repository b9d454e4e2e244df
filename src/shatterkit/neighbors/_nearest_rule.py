"""The rule for the k nearest neighbours. Each leaf of queries meets the references nearest first."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, aligned, padded
from shatterkit._engine.jit.compiler import compiled_methods, inline, kernel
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
    store,
    where,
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
from shatterkit.neighbors._trees import Pairing

_BATCH = 32  # references that are tested before a query's list is brought up to date
DIRECT_BLOCK = 256


class Lists(NamedTuple):
    """The best so far for the queries of one task, by slot from the task's first."""

    first: int
    distance2: Array  # (queries, k + _BATCH), sorted
    slots: Array
    lengths: Array
    limits: Array  # the k-th squared distance, or infinity
    fresh: Array  # new candidates' distances
    fresh_slots: Array
    places: Array  # the columns to which new candidates, and a vector of old ones, move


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
                for first in range(b.first_slot(visit.b), end, _BATCH):
                    limit, found = read(lists.limits, i - lists.first), 0
                    for j in range(first, min(first + _BATCH, end), WIDTH):
                        r2, slots = (
                            distance2(a, a.coords, i, b.coords, j, wraps),
                            lane_numbers() + j,
                        )
                        better = (r2 < limit) & (slots != itself)
                        pack(lists.fresh, found, better, r2)
                        pack(lists.fresh_slots, found, better, slots)
                        found += count(better)
                    if found:
                        _merge(lists, i - lists.first, found, self.k)


@inline
def _merge(lists: Lists, query: int, found: int, k: int) -> None:
    """Find by counting where each old and new neighbour belongs, then move them all: no branches."""
    fresh, places, old = lists.fresh, lists.places, read(lists.lengths, query)
    for start in range(0, found, WIDTH):
        x, ranks = load(fresh, start), splat(1)
        for other in range(min(start + WIDTH, found)):
            value = read(fresh, other)
            ahead = (x > value) | ((x == value) & (lane_numbers() + start > other))
            ranks = where(ahead, ranks + 1, ranks)
        for other in range(start + WIDTH, found):
            ranks = where(x > read(fresh, other), ranks + 1, ranks)
        store(places, (0, start), ranks)
    # From the back, so that nothing is overwritten. Entries past the end exceed every candidate.
    for start in range((old - 1) // WIDTH * WIDTH + 1, 0, -WIDTH):
        x, columns = load(lists.distance2, (query, start)), lane_numbers() + start
        for other in range(found):
            behind = x > read(fresh, other)
            columns = where(behind, columns + 1, columns)
            store(places, (0, other), read(places, (0, other)) + WIDTH - count(behind))
        store(places, (1, 0), columns)
        for number in range(WIDTH - 1, -1, -1):
            column = read(places, (1, number))
            store(lists.distance2, (query, column), read(lists.distance2, (query, start + number)))
            store(lists.slots, (query, column), read(lists.slots, (query, start + number)))
    for number in range(found):
        column = read(places, (0, number))
        store(lists.distance2, (query, column), read(fresh, number))
        store(lists.slots, (query, column), read(lists.fresh_slots, number))
    length = min(old + found, k)
    store(lists.lengths, query, length)
    if length == k:
        store(lists.limits, query, read(lists.distance2, (query, k)))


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
    first, end = tree.links[node, :2].tolist()
    size = end - first
    shape = size, 1 + int(padded(k)) + _BATCH
    lists = Lists(
        first,
        np.full(shape, np.inf),
        np.empty(shape, np.int64),
        np.zeros(size, np.int64),
        aligned(padded(size)),
        aligned(_BATCH + WIDTH),
        aligned(_BATCH + WIDTH, np.int64),
        aligned((2, _BATCH + WIDTH), np.int64),
    )
    lists.limits[:size] = np.inf
    rule = NearestRule(k, skips_self, direct, lists)
    walk(rule, tree, references, np.array([[node, 0]]), runner, NEAREST_FIRST)
    return lists


def query_tasks(tree: Tree, k: int) -> list[int]:
    """Pieces of the queries whose lists fit in a cache."""
    return [int(x) for x in frontier(tree, max(int(tree.sizes[0]) * (k + 16) // 2**17, 256))[0]]


@kernel
def write_out(
    lists: Lists, query_rows: Array, point_rows: Array, distances: Array, indices: Array
) -> None:
    """Copy a task's lists to their rows of the result."""
    for query in range(len(lists.lengths)):
        row = query_rows[lists.first + query]
        for rank in range(distances.shape[1] if lists.lengths[query] == distances.shape[1] else 0):
            store(distances, (row, rank), np.sqrt(read(lists.distance2, (query, rank + 1))))
            store(indices, (row, rank), read(point_rows, read(lists.slots, (query, rank + 1))))


def search(
    pairing: Pairing, k: int, runner: Runner, skips_self: bool, use: Callable[[Lists], None]
) -> None:
    """Find the neighbours of all queries, and `use` each task's lists on its own thread."""
    tree, references = pairing.query_tree, pairing.references
    runner.run(
        lambda node: use(
            nearest_under(tree, node, references, k, runner, skips_self, pairing.direct)
        ),
        query_tasks(tree, k),
        label="neighbours",
    )


def kth_distance2(pairing: Pairing, k: int, runner: Runner, skips_self: bool) -> Array:
    """By slot, the squared distance to the k-th neighbour."""
    result = aligned(len(pairing.query_tree.order))

    def keep(lists: Lists) -> None:
        result[lists.first : lists.first + len(lists.limits)] = lists.limits

    search(pairing, k, runner, skips_self, keep)
    return result
