"""Building a tree: every node is cut at its median, to the nearest whole vector.

A kd-tree cuts across the widest axis. A ball tree is Zhang and Pen's bisection tree: it cuts across
the line from the centroid to the farthest point. The shape depends only on the number of points,
so depth is logarithmic for any data. Subtrees are built on separate threads.

A midpoint tree is the exception, for expansions, which need round nodes however steep the density:
it cuts the widest axis in half. Its nodes are made as the cuts are found.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, aligned, frozen, padded
from shatterkit._engine.jit.compiler import inline, kernel, subroutine
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.simd.vector import (
    bits_mask,
    count,
    lane_numbers,
    largest,
    load,
    lowest_bit,
    mask_bits,
    maximum,
    minimum,
    pack,
    read,
    smallest,
    splat,
    square,
    store,
    total,
    where,
)
from shatterkit._engine.trees.tree import CHILD, START, STOP, Tree

TreeKind = Literal["kd", "ball", "midpoint"]

_DEEPEST_MIDPOINT = 60  # below this, median cuts keep the depth within the walker's stack
_SUBTREE = 2**15  # points that one task builds alone


class _Site(NamedTuple):
    """The arrays that a build works on. Nodes touch only their own slots, so threads can share."""

    rows: Array  # the coordinates, then each point's row in the input
    links: Array
    bounds: Array
    keys: Array  # position along the cut's normal; written only for a ball tree
    spare: Array
    sides: Array  # for each vector of slots, the bits of those that go left
    depths: Array  # of each node of a midpoint tree; empty for the other kinds
    leaf_size: int
    balls: bool
    fine: bool


def build_tree(
    positions: Array,
    runner: Runner,
    *,
    kind: TreeKind = "kd",
    leaf_size: int = 32,
    box: Array | None = None,
    groups: Array | None = None,
    n_groups: int = 1,
    fine: bool = False,
) -> Tree:
    """A tree of (N, D) finite float64 positions, with one root for each group.

    With `fine`, the points inside each leaf are put in order too, by repeated halving.
    """
    dimension = positions.shape[1]
    sizes = np.array([len(positions)]) if groups is None else np.bincount(groups, None, n_groups)
    links = _plan_links(sizes, sizes.max() if kind == "midpoint" else leaf_size)
    # An odd number of cache lines per row keeps the rows out of each other's cache sets.
    slots = int(padded(sizes).sum()) | WIDTH
    if kind == "midpoint":  # room for two children at every place where a cut can fall
        links = np.concatenate([links, np.zeros((2 * slots // WIDTH, 3), np.int64)])
    rows = aligned((dimension + 1, slots))
    order = rows[dimension].view(np.int64)
    order[:] = -1
    by_group = np.arange(len(positions)) if groups is None else _sorting(groups, n_groups)
    for (start, stop, _), end in zip(links[: len(sizes)], np.cumsum(sizes), strict=True):
        order[start:stop] = by_group[end - (stop - start) : end]
    del by_group
    source = frozen(np.ascontiguousarray(positions))
    runner.split(lambda start, stop: _transpose(source, order, rows, start, stop), slots)

    balls = kind == "ball"
    site = _Site(
        rows,
        links,
        np.zeros((len(links), 3 * dimension + 1 if balls else 2 * dimension)),
        aligned(slots if balls or fine else WIDTH),
        aligned(slots),
        np.zeros(slots // WIDTH, np.uint8),
        np.zeros(len(links) if kind == "midpoint" else 0, np.uint8),
        leaf_size,
        balls,
        fine,
    )
    _build_levels(site, np.flatnonzero(sizes), runner)
    bounds = site.bounds
    if kind == "midpoint":
        nodes, links = _by_level(links, len(sizes))
        bounds = bounds[nodes]
    period = np.full(dimension, np.inf) if box is None else np.array(box, np.float64)
    return Tree(
        tuple(range(dimension)) if dimension in (2, 3) else frozen(np.arange(dimension)),
        frozen(rows[:dimension]),
        frozen(order),
        frozen(links),
        frozen(bounds),
        frozen(period),
        len(sizes),
        box is not None,
        balls,
    )


def _sorting(groups: Array, n_groups: int) -> Array:
    return np.argsort(
        groups.astype(np.min_scalar_type(n_groups)), kind="stable"
    )  # by radix, if narrow


def _plan_links(sizes: Array, leaf_size: int) -> Array:
    """Slots and children of every node, level by level, so that parents precede children."""
    starts = np.cumsum(padded(sizes)) - padded(sizes)
    stops = starts + sizes
    levels, numbered = [], len(sizes)
    while len(starts):
        opened = stops - starts > leaf_size
        children = np.where(opened, numbered + 2 * (np.cumsum(opened) - 1), -1)
        levels.append(np.column_stack([starts, stops, children]))
        starts, stops = starts[opened], stops[opened]
        cuts = starts + (stops - starts + WIDTH) // (2 * WIDTH) * WIDTH
        starts, stops = np.ravel([starts, cuts], "F"), np.ravel([cuts, stops], "F")
        numbered += len(starts)
    return np.concatenate(levels).astype(np.int64)


def _by_level(links: Array, n_roots: int) -> tuple[Array, Array]:
    """The nodes in use, level by level, and their links when numbered so."""
    levels = [np.arange(n_roots)]
    while len(levels[-1]):
        children = links[levels[-1], CHILD]
        levels.append((children[children >= 0, None] + [0, 1]).ravel())
    nodes = np.concatenate(levels)
    links, opened = links[nodes], links[nodes, CHILD] >= 0
    links[opened, CHILD] = n_roots + 2 * np.arange(opened.sum())
    return nodes, links


def _build_levels(site: _Site, nodes: Array, runner: Runner) -> None:
    """Cut the large nodes a level at a time, then give each thread whole subtrees."""

    def build(nodes: Array, descend: bool) -> None:
        def work(node: int) -> None:
            _build(site, node, descend, np.empty(128, np.int64))

        runner.run(work, nodes.tolist())

    subtrees = []
    while len(nodes):
        large = site.links[nodes, STOP] - site.links[nodes, START] > max(_SUBTREE, site.leaf_size)
        subtrees.append(nodes[~large])
        build(nodes[large], descend=False)
        children = site.links[nodes[large], CHILD]
        nodes = np.concatenate([children, children + 1])
    if subtrees:
        build(np.concatenate(subtrees), descend=True)


@kernel
def _transpose(positions: Array, order: Array, rows: Array, start: int, stop: int) -> None:
    for slot in range(start, stop):
        point = order[slot]
        for axis in range(positions.shape[1]):
            store(rows, (axis, slot), read(positions, (point, axis)) if point >= 0 else np.nan)


@kernel
def _build(site: _Site, node: int, descend: bool, stack: Array) -> None:
    stack[0] = node
    pending = 1
    while pending:
        pending -= 1
        node = stack[pending]
        start, stop, child = (
            site.links[node, START],
            site.links[node, STOP],
            site.links[node, CHILD],
        )
        widest = _fit_box(site.rows, start, stop, site.bounds[node])
        keys = site.rows[widest]
        if site.balls:
            _fit_ball(site.rows, start, stop, site.bounds[node], site.keys)
            keys = site.keys
        if len(site.depths) and stop - start > site.leaf_size:
            child = _add_children(site, node, widest)
        if child < 0:
            if site.fine:
                _order_leaf(site.rows, start, stop, site.keys, site.spare)
            continue
        _cut(site, keys, start, stop, site.links[child, STOP] - start)
        if descend:
            stack[pending], stack[pending + 1] = child + 1, child
            pending += 2


@subroutine
def _add_children(site: _Site, node: int, axis: int) -> int:
    """Plan a cut at the middle of an axis. The children are numbered by the slot where it falls."""
    start, stop, below = site.links[node, START], site.links[node, STOP], 0
    middle = 0.5 * (site.bounds[node, axis] + site.bounds[node, len(site.rows) - 1 + axis])
    for slot in range(start, stop, WIDTH):
        below += count(load(site.rows, (axis, slot)) < middle)
    if site.depths[node] >= _DEEPEST_MIDPOINT or below == 0:
        below = (stop - start) // 2
    cut = start + WIDTH * min(max((below + WIDTH // 2) // WIDTH, 1), (stop - start - 1) // WIDTH)
    child = site.links[node, CHILD] = len(site.links) - 2 * (cut // WIDTH)
    for each, first, end in ((child, start, cut), (child + 1, cut, stop)):
        site.links[each, START], site.links[each, STOP], site.links[each, CHILD] = first, end, -1
        site.depths[each] = site.depths[node] + 1
    return child


@inline
def _cut(site: _Site, keys: Array, start: int, stop: int, n_left: int) -> None:
    median, ties_left = _select(keys, start, stop, n_left, site.spare)
    _mark_sides(keys, start, stop, median, ties_left, site.sides)
    for row in range(len(site.rows)):
        _partition(site.rows[row], start, stop, site.sides, site.spare)


@subroutine
def _fit_box(rows: Array, start: int, stop: int, bounds: Array) -> int:
    """Write a node's tight box, and return its widest axis."""
    dimension = len(rows) - 1
    widest, width = 0, -1.0
    for axis in range(dimension):
        low, high = splat(np.inf), splat(-np.inf)
        for slot in range(start, stop, WIDTH):
            x = load(rows, (axis, slot))
            low, high = minimum(x, low), maximum(x, high)
        bounds[axis], bounds[dimension + axis] = smallest(low), largest(high)
        if largest(high) - smallest(low) > width:
            widest, width = axis, largest(high) - smallest(low)
    return widest


@subroutine
def _fit_ball(rows: Array, start: int, stop: int, bounds: Array, keys: Array) -> None:
    """Write a node's centroid and radius, and each point's position towards the farthest one."""
    dimension = len(rows) - 1
    centre = bounds[2 * dimension :]
    for axis in range(dimension):
        moment = splat(0.0)
        for slot in range(start, stop, WIDTH):
            moment += maximum(load(rows, (axis, slot)) - bounds[axis], 0.0)
        centre[axis] = min(bounds[axis] + total(moment) / (stop - start), bounds[dimension + axis])
    reach2, reached_at = splat(-1.0), splat(start)
    for slot in range(start, stop, WIDTH):
        r2 = splat(0.0)
        for axis in range(dimension):
            r2 += square(load(rows, (axis, slot)) - read(centre, axis))
        reached_at = where(r2 > reach2, lane_numbers() + slot, reached_at)
        reach2 = maximum(r2, reach2)
    farthest = smallest(where(reach2 == largest(reach2), reached_at, stop))
    bounds[3 * dimension] = math.sqrt(largest(reach2))
    for slot in range(start, stop, WIDTH):
        key = splat(0.0)
        for axis in range(dimension):
            direction = read(rows, (axis, farthest)) - read(centre, axis)
            key += (load(rows, (axis, slot)) - read(centre, axis)) * direction
        store(keys, slot, key)


@inline
def _pivot(values: Array, start: int, length: int, rank: int, salt: int) -> float:
    """Of eight scattered values, the one whose rank among them best matches the wanted one."""
    sample = splat(0.0)
    for number in range(WIDTH):
        scatter = ((number + salt) * 40503 + salt * salt * 7919) & 0xFFFF
        value = read(values, start + (((number << 16) + scatter) * length >> 19))
        sample = where(lane_numbers() == number, value, sample)
    wanted = rank * WIDTH // length
    for _ in range(wanted):
        sample = where(
            bits_mask(1 << lowest_bit(mask_bits(sample == smallest(sample)))), np.inf, sample
        )
    return smallest(sample)


@subroutine
def _select(keys: Array, start: int, stop: int, rank: int, spare: Array) -> tuple[float, int]:
    """The key of a given rank, and how many keys equal to it come before that rank."""
    values, length = keys, stop - start
    while True:
        pivot = _pivot(values, start, length, rank, length)
        below = equal = 0
        for slot in range(start, start + length, WIDTH):
            x, real = load(values, slot), lane_numbers() < start + length - slot
            below += count((x < pivot) & real)
            equal += count((x == pivot) & real)
        if below <= rank < below + equal:
            return pivot, rank - below
        sign = 1.0 if rank < below else -1.0
        if rank >= below:
            rank -= below + equal
        kept = start
        for slot in range(start, start + length, WIDTH):
            x = load(values, slot)
            keep = (sign * x < sign * pivot) & (lane_numbers() < start + length - slot)
            pack(spare, kept, keep, x)
            kept += count(keep)
        values, length = spare, kept - start


@subroutine
def _mark_sides(keys: Array, start: int, stop: int, median: float, ties: int, sides: Array) -> None:
    for slot in range(start, stop, WIDTH):
        x = load(keys, slot)
        left = mask_bits(x < median)
        tied = mask_bits(x == median) if ties else 0
        while tied and ties:
            left |= tied & -tied
            tied &= tied - 1
            ties -= 1
        store(sides, slot // WIDTH, left)


@subroutine
def _partition(row: Array, start: int, stop: int, sides: Array, spare: Array) -> None:
    """A stable partition. Writes trail the reads, so they never leave the node's own slots."""
    left = right = start
    for slot in range(start, stop, WIDTH):
        x, goes_left = load(row, slot), bits_mask(read(sides, slot // WIDTH))
        pack(row, left, goes_left, x)
        pack(spare, right, ~goes_left, x)
        left += count(goes_left)
        right += WIDTH - count(goes_left)
    for step in range(0, right - start, WIDTH):
        store(row, left + step, load(spare, start + step))


@inline
def piece_of_leaf(start: int, stop: int, depth: int, number: int) -> tuple[int, int]:
    """The slots of one of the 2**depth pieces that repeated halving cuts a leaf into."""
    return start + ((stop - start) * number >> depth), start + (
        (stop - start) * (number + 1) >> depth
    )


@subroutine
def _order_leaf(rows: Array, start: int, stop: int, keys: Array, spare: Array) -> None:
    """Sort the halves of a leaf along their widest axes, then their halves, down to pairs."""
    depth = 0
    while (stop - start) > 2 << depth:
        for number in range(1 << depth):
            first, end = piece_of_leaf(start, stop, depth, number)
            if end - first > 2:
                _sort_piece(rows, first, end, keys, spare)
        depth += 1


@inline
def _sort_piece(rows: Array, first: int, end: int, ranks: Array, spare: Array) -> None:
    widest, width = 0, -1.0
    for axis in range(len(rows) - 1):
        low, high = np.inf, -np.inf
        for slot in range(first, end):
            low, high = (
                minimum(read(rows, (axis, slot)), low),
                maximum(read(rows, (axis, slot)), high),
            )
        widest = axis if high - low > width else widest
        width = maximum(high - low, width)
    for slot in range(first, end):
        key, rank = read(rows, (widest, slot)), first
        for other in range(first // WIDTH * WIDTH, end, WIDTH):
            x, slots = load(rows, (widest, other)), lane_numbers() + other
            before = (x < key) | ((x == key) & (slots < slot))
            rank += count(before & (slots >= first) & (slots < end))
        store(ranks, slot, rank)
    for row in range(len(rows)):
        for slot in range(first, end):
            store(spare, int(read(ranks, slot)), read(rows, (row, slot)))
        for slot in range(first, end):
            store(rows, (row, slot), read(spare, slot))
