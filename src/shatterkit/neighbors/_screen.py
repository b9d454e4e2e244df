"""Nearest neighbours without pruning: screened by a single-precision product, and then made exact.

About a common centre,  |q - r|^2 = |q|^2 + |r|^2 - 2 q . r,  and all the q . r form a matrix product.
In single precision, with u = 2^-24 and D axes, that errs by less than

    margin (|q|^2 + |r|^2),    margin = 2 (D + 8) u,

since each input is rounded once and each sum has D + 1 terms. So every pair has a lower and an upper
bound. A point is a candidate while its lower bound is under the k-th least upper bound, and only the
candidates left at the end, hardly more than k, have their distances worked out in double precision.
"""

from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, aligned, frozen
from shatterkit._engine.jit.compiler import has_avx512, inline, kernel, subroutine
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.simd.vector import (
    Vec,
    added,
    like,
    load,
    lowest_bit,
    mask_bits,
    outer,
    poll,
    read,
    square,
    store,
)
from shatterkit.neighbors._lists import BATCH, Lists, make_lists, merge
from shatterkit.neighbors._trees import Pairing

_LANES, _GROUP = 2 * WIDTH, 6
_VECTORS = 4 if has_avx512() else 1  # a group of queries times these fills the registers
_PANEL = _VECTORS * _LANES
_UNDERFLOW = 1e-30  # what tiny products can lose, where the largest length is 1


class Panels(NamedTuple):
    """The references in single precision, _PANEL slots at a time, and their exact positions."""

    coords: (
        Array  # (panels, axes + 1, _PANEL); last comes (1 - margin) |r|^2 / 2, or NaN in padding
    )
    norms2: Array
    positions: Array
    rows: Array
    centre: Array
    scale: float
    margin: float


class _Task(NamedTuple):
    """Some queries, and their state. Lengths are scaled."""

    positions: Array
    rows: Array
    coords: Array  # (groups, axes, _GROUP), negated
    norms2: Array
    thresholds: Array  # on a product, under which a point is a candidate
    uppers: Array  # (queries, k): a heap of the least upper bounds, the greatest on top
    lowers: Array  # (queries, room): those of the candidates
    candidates: Array
    n_candidates: Array
    products: Array  # (_GROUP, _PANEL)
    skips_self: bool


def can_screen(pairing: Pairing) -> bool:
    """Whether there is nothing to prune, and distances are those of open space."""
    return pairing.direct and pairing.points.box is None and pairing.points.dimension < 2**16


def make_panels(pairing: Pairing, runner: Runner) -> Panels:
    """Those of a search."""
    positions, rows = np.ascontiguousarray(pairing.points.positions), pairing.references.order
    dimension, centre = positions.shape[1], positions[:: len(positions) // 1000 + 1].mean(axis=0)
    corners = np.vstack(
        [tree.bounds[0, : 2 * dimension] for tree in (pairing.references, pairing.query_tree)]
    )
    reach = np.linalg.norm(np.abs(corners.reshape(-1, dimension) - centre).max(axis=0))
    n_panels = -(-len(rows) // _PANEL)
    panels = Panels(
        aligned((n_panels, dimension + 1, _PANEL), np.float32),
        np.zeros(n_panels * _PANEL),
        frozen(positions),
        rows,
        centre,
        float(1 / reach if reach > 1e-150 else 1),
        2 * (dimension + 8) * 2.0**-24,
    )
    runner.split(lambda first, end: _fill_panels(panels, first, end), n_panels * _PANEL, 2**12)
    return panels._replace(coords=frozen(panels.coords))


@kernel
def _fill_panels(panels: Panels, first: int, end: int) -> None:
    dimension = len(panels.centre)
    for slot in range(first, end):
        row, norm2 = panels.rows[slot] if slot < len(panels.rows) else -1, 0.0
        for axis in range(dimension if row >= 0 else 0):
            x = (panels.positions[row, axis] - panels.centre[axis]) * panels.scale
            panels.coords[slot // _PANEL, axis, slot % _PANEL] = x
            norm2 += x * x
        half = 0.5 * (1 - panels.margin) * norm2 if row >= 0 else np.nan
        panels.coords[slot // _PANEL, dimension, slot % _PANEL], panels.norms2[slot] = half, norm2


def screened_under(
    pairing: Pairing, panels: Panels, node: int, k: int, skips_self: bool, runner: Runner
) -> Lists:
    """As `nearest_under`."""
    lists = make_lists(pairing.query_tree, node, k)
    size, dimension = len(lists.lengths), len(panels.centre)
    rows = pairing.query_tree.order[lists.first : lists.first + size]
    positions, n_groups = pairing.queries.positions[rows], -(-size // _GROUP)
    moved = np.zeros((n_groups * _GROUP, dimension))
    moved[:size] = (panels.centre - positions) * panels.scale
    task = _Task(
        positions,
        rows,
        frozen(moved.reshape(n_groups, _GROUP, dimension).swapaxes(1, 2).astype(np.float32, "C")),
        np.einsum("ij,ij->i", moved, moved),
        np.where(np.arange(len(moved)) < size, np.inf, -np.inf).astype(np.float32),
        np.full((size, k), np.inf),
        np.empty((size, 2 * k + 64)),
        np.empty((size, 2 * k + 64), np.int64),
        np.zeros(size, np.int64),
        aligned((_GROUP, _PANEL), np.float32),
        skips_self,
    )
    _screen(panels, task, lists, runner.halt)
    return lists


if _VECTORS == 4:

    @inline
    def _references(coords: Array, panel: int, axis: int) -> tuple[Vec, ...]:
        first = load(coords, (panel, axis, 0)), load(coords, (panel, axis, _LANES))
        return first + (
            load(coords, (panel, axis, 2 * _LANES)),
            load(coords, (panel, axis, 3 * _LANES)),
        )

else:

    @inline
    def _references(coords: Array, panel: int, axis: int) -> tuple[Vec, ...]:
        return (load(coords, (panel, axis, 0)),)


@inline
def _query(coords: Array, group: int, axis: int, member: int) -> Vec:
    return like(coords, read(coords, (group, axis, member)))


@inline
def _multiply(panels: Array, panel: int, queries: Array, group: int, out: Array) -> None:
    """(1 - margin) |r|^2 / 2 - q . r, for a group of queries against a panel."""
    dimension = queries.shape[1]
    halves = _references(panels, panel, dimension)
    sums = halves + halves + halves + halves + halves + halves
    for axis in range(dimension):
        q = _query(queries, group, axis, 0), _query(queries, group, axis, 1)
        r = _query(queries, group, axis, 2), _query(queries, group, axis, 3)
        s = _query(queries, group, axis, 4), _query(queries, group, axis, 5)
        sums = added(sums, outer(q + r + s, _references(panels, panel, axis)))
    for number in range(len(sums)):
        store(out, (number // _VECTORS, number % _VECTORS * _LANES), sums[number])


@kernel
def _screen(panels: Panels, task: _Task, lists: Lists, halt: Array) -> None:
    for panel in range(len(panels.coords)):
        if poll(halt):
            return
        for group in range(len(task.coords)):
            _multiply(panels.coords, panel, task.coords, group, task.products)
            for member in range(_GROUP):
                query, hits = group * _GROUP + member, 0
                threshold = read(task.thresholds, query)
                for place in range(0, _PANEL, _LANES):
                    hits |= mask_bits(load(task.products, (member, place)) < threshold) << place
                while hits:
                    place = lowest_bit(hits)
                    hits &= hits - 1
                    product = read(task.products, (member, place))
                    _admit(panels, task, lists, query, panel * _PANEL + place, product)
    for query in range(len(task.rows)):
        _discard(task, query)
        _confirm(panels, task, lists, query)


@inline
def _admit(
    panels: Panels, task: _Task, lists: Lists, query: int, slot: int, product: float
) -> None:
    if product >= task.thresholds[query] or (task.skips_self and slot == lists.first + query):
        return
    own = (1 - panels.margin) * task.norms2[query]
    lower = own + 2.0 * product - _UNDERFLOW
    upper = lower + 2 * (panels.margin * (task.norms2[query] + panels.norms2[slot]) + _UNDERFLOW)
    _replace_top(task.uppers[query], upper)
    place = task.n_candidates[query]
    task.lowers[query, place], task.candidates[query, place] = lower, slot
    task.n_candidates[query] = place + 1
    if place + 1 == task.lowers.shape[1]:
        _discard(task, query)
        if 4 * task.n_candidates[query] > 3 * place:  # too many are alike to tell apart
            _confirm(panels, task, lists, query)
    half = 0.5 * (task.uppers[query, 0] - own + _UNDERFLOW)
    # Rounded upwards. Nothing can beat k points that coincide with the query.
    task.thresholds[query] = half + 2.0**-23 * abs(half) if lists.limits[query] > 0 else -np.inf


@inline
def _replace_top(heap: Array, value: float) -> None:
    """Put a value in place of the greatest, if it is less."""
    if value >= read(heap, 0):
        return
    place, child = 0, 1
    while child < len(heap):
        child += read(heap, min(child + 1, len(heap) - 1)) > read(heap, child)
        if read(heap, child) <= value:
            break
        store(heap, place, read(heap, child))
        place, child = child, 2 * child + 1
    store(heap, place, value)


@inline
def _discard(task: _Task, query: int) -> None:
    """Drop the candidates that k others are sure to beat."""
    lowers, candidates, kept = task.lowers[query], task.candidates[query], 0
    for place in range(task.n_candidates[query]):
        lowers[kept], candidates[kept] = lowers[place], candidates[place]
        kept += lowers[place] <= task.uppers[query, 0]
    task.n_candidates[query] = kept


@subroutine
def _confirm(panels: Panels, task: _Task, lists: Lists, query: int) -> None:
    """Move the candidates to the query's list, by their exact distances."""
    found, last = 0, task.n_candidates[query] - 1
    for place in range(last + 1):
        slot, r2 = task.candidates[query, place], 0.0
        row = panels.rows[slot]
        for axis in range(len(panels.centre)):
            r2 += square(read(panels.positions, (row, axis)) - read(task.positions, (query, axis)))
        lists.fresh[found], lists.fresh_slots[found] = r2, slot
        found += r2 < lists.limits[query]
        if found == BATCH or (found and place == last):
            merge(lists, query, found, task.uppers.shape[1])
            found = 0
    task.n_candidates[query] = 0
