"""The sorted lists of the nearest points found so far."""

from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, aligned, padded
from shatterkit._engine.jit.compiler import inline, kernel
from shatterkit._engine.simd.vector import (
    count,
    lane_numbers,
    load,
    read,
    splat,
    store,
    where,
)
from shatterkit._engine.trees.tree import (
    Tree,
)

BATCH = 32  # references that are tested before a query's list is brought up to date


class Lists(NamedTuple):
    """The best so far for the queries of one task, by slot from the task's first."""

    first: int
    distance2: Array  # (queries, k + BATCH), sorted
    slots: Array
    lengths: Array
    limits: Array  # the k-th squared distance, or infinity
    fresh: Array  # new candidates' distances
    fresh_slots: Array
    places: Array  # the columns to which new candidates, and a vector of old ones, move


def make_lists(tree: Tree, node: int, k: int) -> Lists:
    """Empty ones for the queries under a node."""
    first, end = tree.links[node, :2].tolist()
    size = end - first
    shape = size, 1 + int(padded(k)) + BATCH
    lists = Lists(
        first,
        np.full(shape, np.inf),
        np.empty(shape, np.int64),
        np.zeros(size, np.int64),
        aligned(padded(size)),
        aligned(BATCH + WIDTH),
        aligned(BATCH + WIDTH, np.int64),
        aligned((2, BATCH + WIDTH), np.int64),
    )
    lists.limits[:size] = np.inf
    return lists


@inline
def merge(lists: Lists, query: int, found: int, k: int) -> None:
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
