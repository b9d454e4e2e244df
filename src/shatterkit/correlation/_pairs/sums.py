"""Running a pair rule over two samples, patch against patch."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, aligned, frozen
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.simd.bins import Bins
from shatterkit._engine.trees.tree import frontier, node_sums
from shatterkit._engine.walkers.pairs import ALL_PAIRS, UNIQUE_PAIRS, roots_within, walk
from shatterkit.catalog import Catalog
from shatterkit.correlation._covariance.patches import Patching, Tally
from shatterkit.correlation._fields.samples import Sample, weighted_sample
from shatterkit.correlation._pairs.binners import SightRule
from shatterkit.correlation._pairs.binning import Binning, separation_bins
from shatterkit.correlation._pairs.blocks import CROSS, ORDERED, UNIQUE, PairJob
from shatterkit.correlation._pairs.count_rule import CountRule, Screen, make_screen
from shatterkit.correlation._pairs.domains import pieces
from shatterkit.correlation._pairs.products import (
    FIELD,
    NUMBER,
    VALUES,
    WEIGHT,
    ScalarScalar,
    Scratch,
    Weights,
    WithSeparation,
)
from shatterkit.correlation._pairs.rule import FieldRule

_LEAF_SIZE = 64
_BUFFER_BYTES = 2**14  # half of a first-level cache
_NO_TOTALS = frozen(np.zeros((0, 0)))


def count_pairs(
    a: Catalog,
    b: Catalog,
    binning: Binning,
    patching: Patching,
    runner: Runner,
    *,
    mean_separation: bool = False,
    ordered: bool = False,
    label: str = "pairs",
) -> Tally:
    """The number of pairs, their weight, and if asked their weighted separation."""
    field = with_separation(Weights(), a) if mean_separation else Weights()
    tally = patching.tally((*binning.shape, field.n_values))
    pairing = CROSS if b is not a else ORDERED if ordered else UNIQUE
    depth = 0.0 if binning.pi_edges is None else np.abs(binning.pi_edges).max()
    reach = math.hypot(math.sqrt(separation_bins(binning.edges, a).edges[-1]), depth)
    for piece in pieces(a, b, pairing, reach, patching):
        _count_piece(*piece, field, binning, patching, tally, runner, label)
    a._ranks.add_up(tally.arrays)
    return tally


def _count_piece(
    a: Catalog,
    b: Catalog,
    pairing: int,
    field: Any,
    binning: Binning,
    patching: Patching,
    tally: Tally,
    runner: Runner,
    label: str,
) -> None:
    plain = isinstance(field, Weights) and not (a.weighted or b.weighted) and binning.second is None
    left = weighted_sample(a, patching, runner, leaf_size=_LEAF_SIZE, weights=not plain)
    right = left
    if b is not a:
        right = weighted_sample(b, patching, runner, leaf_size=_LEAF_SIZE, weights=not plain)
    bins = separation_bins(binning.edges, a)
    if plain:

        def screen() -> Screen:
            return make_screen(_LEAF_SIZE)

        def count_rule(job: PairJob) -> CountRule:
            return CountRule(job, runner.scratch(screen))

        _walk_patches(
            count_rule, left, right, bins, pairing, tally, runner, label, _LEAF_SIZE**2, 1
        )
    elif binning.second is None:
        sum_field(field, left, right, bins, pairing, tally, runner, label=label)
    else:
        second, is_mu = binning.second_bins(), binning.mu_edges is not None
        depth2 = 0.0 if is_mu else float(np.abs(second.edges).max())

        def rule(job: PairJob) -> SightRule:
            return SightRule(job, field, second, binning.sight, is_mu, binning.signed, depth2)

        capacity = WIDTH * _LEAF_SIZE * 3 // 2
        _walk_patches(
            rule, left, right, bins, pairing, tally, runner, label, capacity, field.n_values, depth2
        )


def with_separation(field: Any, catalog: Catalog) -> WithSeparation:
    """`field`, with the weighted separation as one more value."""
    return WithSeparation(field, catalog.geometry == "sky", field.n_values + 1)


def sum_field(
    field: Any,
    left: Sample,
    right: Sample,
    bins: Bins,
    pairing: int,
    tally: Tally,
    runner: Runner,
    *,
    theta: float = 0.0,
    label: str = "pairs",
) -> None:
    """Add a field's pair values to `tally`."""
    totals = _node_totals(field, left), _node_totals(field, right)

    def rule(job: PairJob) -> FieldRule:
        return FieldRule(job, field, theta, *totals)

    capacity = max(_BUFFER_BYTES // (8 * (1 + field.n_values)), WIDTH * _LEAF_SIZE)
    _walk_patches(rule, left, right, bins, pairing, tally, runner, label, capacity, field.n_values)


def _node_totals(field: Any, sample: Sample) -> Array:
    """Per node, the factors whose products are the sums over all pairs of two nodes."""
    if not isinstance(field, Weights | ScalarScalar):
        return _NO_TOTALS
    sums = node_sums(sample.tree, sample.blocks.values)
    if isinstance(field, Weights):
        return frozen(np.column_stack([sample.tree.sizes, sums[:, WEIGHT]]))
    return frozen(np.ascontiguousarray(sums[:, [NUMBER, WEIGHT, FIELD]]))


def _walk_patches(
    make_rule: Callable[[PairJob], Any],
    left: Sample,
    right: Sample,
    bins: Bins,
    pairing: int,
    tally: Tally,
    runner: Runner,
    label: str,
    capacity: int,
    n_values: int,
    depth2: float = 0.0,
) -> None:
    """One task for each piece of the left tree, against every patch of the right one in reach."""
    nodes, patches = frontier(left.tree)
    near = roots_within(left.tree, nodes, right.tree, (bins.edges[-1] + depth2) * (1 + 1e-13))
    if pairing == UNIQUE:
        near &= patches[:, None] <= np.arange(right.tree.n_roots)
    shape = tally.count.shape
    width = (capacity + 4 * WIDTH) // WIDTH * WIDTH | WIDTH

    def make_scratch() -> Scratch:
        lists = (aligned(size + WIDTH, np.int64) for size in (width, _LEAF_SIZE))
        return Scratch(aligned((VALUES + n_values, width)), *lists)

    def work(task: int) -> Array:
        roots = np.flatnonzero(near[task])
        sums = np.zeros((len(roots), math.prod(shape) * n_values))
        job = PairJob(left.blocks, right.blocks, bins, pairing, runner.scratch(make_scratch), sums)
        seeds = np.column_stack([np.full(len(roots), nodes[task]), roots])
        way = UNIQUE_PAIRS if pairing == UNIQUE else ALL_PAIRS
        walk(make_rule(job), left.tree, right.tree, seeds, runner, way, bins.n_bins())
        return sums

    def merge(task: int, sums: Array) -> None:
        for root, part in zip(np.flatnonzero(near[task]), sums, strict=True):
            tally.add(
                (patches[task], root), part.reshape(*shape, n_values)
            )  # a lone count serves as weight

    runner.accumulate(work, range(len(nodes)), merge, tally.arrays, label)
