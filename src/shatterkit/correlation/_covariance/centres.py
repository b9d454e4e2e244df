"""The centres of compact patches, by k-means."""

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, aligned, frozen, padded
from shatterkit._engine.jit.compiler import kernel
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.simd.vector import (
    lane_numbers,
    load,
    minimum,
    read,
    smallest,
    splat,
    square,
    where,
)
from shatterkit._inputs.checks import as_integer
from shatterkit.catalog import Catalog, Points, as_catalog
from shatterkit.errors import InputError

_ROUNDS = 30


def patch_centers(points: Points, count: int, *, threads: int | None = None) -> Array:
    """(count, D) centres of compact patches of about equal size, by k-means. No seed is needed.

    Pass them as `patches=` to several statistics for a joint covariance. A catalogue made from the
    sky is divided by direction, even if it has distances, and its centres are unit vectors.
    """
    catalog, runner = as_catalog(points), Runner(threads)
    count = as_integer(count, "the number of patches", 2)
    ranks = catalog._ranks
    ends = np.cumsum([0, *ranks.gather(len(catalog))])
    if count > ends[-1]:
        raise InputError(f"{count} patches cannot be made from {ends[-1]} points")
    size = min(ends[-1], max(20_000, 100 * count))
    rows = np.random.default_rng(0).choice(ends[-1], size, replace=False) - ends[ranks.rank]
    here, sample = (rows >= 0) & (rows < len(catalog)), np.zeros((size, catalog.dimension))
    sample[here] = _places(catalog[rows[here]])
    ranks.add_up([sample])
    centres = _equal_shares(sample, count)
    rounds = reseeded = 0
    while rounds < _ROUNDS:
        labels = nearest_centres(sample, centres, runner)
        sizes = np.bincount(labels, minlength=count)
        for centre, column in zip(centres.T, sample.T, strict=True):
            np.divide(np.bincount(labels, column, count), sizes, out=centre, where=sizes > 0)
        if sizes.all() or reseeded == _ROUNDS:
            rounds += 1
        else:
            _split_largest(centres, sample, labels, sizes)
            rounds, reseeded = min(rounds, _ROUNDS - 10), reseeded + 1
    if catalog.ra is not None:
        centres /= np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), 1e-300)
    return np.asarray(centres)


def _split_largest(centres: Array, sample: Array, labels: Array, sizes: Array) -> None:
    """Give each empty patch half of a large one. Between separate fields it would stay empty."""
    for empty, large in zip(
        np.flatnonzero(sizes == 0), np.argsort(-sizes, kind="stable"), strict=False
    ):
        if sizes[large] > 1:
            centres[[large, empty]] = _equal_shares(sample[labels == large], 2)


def _places(catalog: Catalog) -> Array:
    return (
        catalog if catalog.ra is None or catalog.geometry == "sky" else catalog.on_sky()
    ).positions


def _equal_shares(points: Array, count: int) -> Array:
    """Centroids of `count` slabs of equal population: a start from which k-means stays even."""
    if count == 1:
        return np.asarray(points.mean(axis=0, keepdims=True))
    order = np.argsort(points[:, points.var(axis=0).argmax()], kind="stable")
    half = count // 2
    cut = len(points) * half // count
    return np.vstack(
        [_equal_shares(points[order[:cut]], half), _equal_shares(points[order[cut:]], count - half)]
    )


def nearest_centres(points: Array, centres: Array, runner: Runner) -> Array:
    """The number of the centre that is nearest to each point; of equally near ones, the first."""
    by_axis = aligned((centres.shape[1], padded(len(centres))))
    by_axis[:], by_axis[:, : len(centres)] = np.nan, centres.T
    labels, points = np.zeros(len(points), np.int64), frozen(np.ascontiguousarray(points))

    def work(first: int, end: int) -> None:
        _label(points[first:end], frozen(by_axis), labels[first:end])

    runner.split(work, len(points), 2**21 // len(centres) + 1)
    return labels


@kernel
def _label(points: Array, centres: Array, labels: Array) -> None:
    for point in range(len(points)):
        least2, best = splat(np.inf), splat(0)
        for first in range(0, centres.shape[1], WIDTH):
            r2 = splat(0.0)
            for axis in range(len(centres)):
                r2 += square(load(centres, (axis, first)) - read(points, (point, axis)))
            best, least2 = where(r2 < least2, lane_numbers() + first, best), minimum(r2, least2)
        labels[point] = smallest(where(least2 == smallest(least2), best, centres.shape[1]))
