"""Dividing the pairs of two trees into tasks that each meet few patches.

A task returns a histogram for each of its patches. Square tiles of the table of patch against patch
keep those few: 200 patches in 256 tasks give about 20 a task, where its rows would give 200.
"""

from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._engine.trees.tree import Tree, frontier
from shatterkit._engine.walkers.pairs import roots_within
from shatterkit.correlation._covariance.tallies import Entries

_TASKS, _FEWEST_TASKS = 256, 32
_PAIRS_PER_BIN = 3000  # in a task, for which its histograms cost little beside the counting


class Tile(NamedTuple):
    """One task."""

    seeds: Array  # (seeds, 2): a piece of the left tree, and a root of the right one
    rows_of_seed: Array
    entries: Entries


def tiles(left: Tree, right: Tree, reach2: float, unique: bool, n_bins: int) -> list[Tile]:
    """The tasks. With `unique`, two patches meet in only one order."""
    nodes, homes = frontier(left)
    near = roots_within(left, nodes, right, reach2)
    if unique:
        near &= homes[:, None] <= np.arange(right.n_roots)
    piece, root = np.nonzero(near)
    seeds, patches = np.column_stack([nodes[piece], root]), np.column_stack([homes[piece], root])
    if right.n_roots == 1:
        _, rows_of_seed, entries = _tile(seeds[:1], patches[:1])
        return [Tile(seed[None], rows_of_seed, entries) for seed in seeds]
    pairs = left.sizes[nodes[piece]] * right.sizes[root].astype(float)
    n_tasks = int(np.clip(pairs.sum() / (_PAIRS_PER_BIN * n_bins), _FEWEST_TASKS, _TASKS))
    # Within a patch, pairs are closer and so cost more.
    costs = pairs * np.where(patches[:, 0] == patches[:, 1], 2, 1)
    groups = _halved(np.arange(len(seeds)), np.c_[patches, piece], costs, n_tasks)
    return [_tile(seeds[group], patches[group]) for group in groups if len(group)]


def _halved(members: Array, labels: Array, costs: Array, n_tasks: int) -> list[Array]:
    """Groups of about equal cost, cut each time across the side that has more patches."""
    if n_tasks == 1 or len(members) <= 1:
        return [members]
    left, right, piece = labels[members].T
    by_right = len(np.unique(right)) > len(np.unique(left))
    members = members[np.lexsort((piece, right) if by_right else (right, piece))]
    running, half = np.cumsum(costs[members]), n_tasks // 2
    cut = np.searchsorted(running, running[-1] * half / n_tasks).clip(0, len(members) - 2) + 1
    return [
        *_halved(members[:cut], labels, costs, half),
        *_halved(members[cut:], labels, costs, n_tasks - half),
    ]


def _tile(seeds: Array, patches: Array) -> Tile:
    """A patch has one histogram for the pairs within it, and one for those with one end in it."""
    within = patches[:, :1] == patches[:, 1:]
    kinds, rows = np.unique(2 * patches + within, return_inverse=True)
    rows = np.where(within & [False, True], -1, rows.reshape(-1, 2))
    entries = Entries.of(np.arange(len(kinds)), kinds // 2, 1, (1 + kinds % 2) / 2)
    return Tile(seeds, np.ascontiguousarray(rows, np.int64), entries)
