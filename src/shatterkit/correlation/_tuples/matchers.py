"""Matchers: lower and upper thresholds on every distance within a tuple.

A set of points counts once if any ordering of it matches. So the kernels meet each set in one
order, and test it against every distinct reordering of the matcher: its *variants*, one bit each.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from shatterkit._engine.arrays import Array, frozen
from shatterkit._engine.jit.compiler import compiled_methods, inline
from shatterkit._engine.simd.vector import Vec, lowest_bit, read, splat, where
from shatterkit._engine.trees.tree import Tree, pair_distance2, squared_thresholds
from shatterkit._geometry.space import (
    as_lengths,
    as_separations,
    require_comparable,
    require_within_half_box,
)
from shatterkit._inputs.checks import as_integer
from shatterkit.catalog import Catalog
from shatterkit.errors import InputError

MAX_ORDER = 24
_MAX_REORDERED = 8  # 8! variants


@compiled_methods
class Matcher(NamedTuple):
    """For each pair of roles: the distinct intervals of squared distance, and the variants of each."""

    n_intervals: Array  # (n, n)
    intervals: Array  # (n, n, most intervals, 2)
    variants: Array  # (n, n, most intervals, words)
    limits2: Array  # (n, n, 2): the interval that holds all the others
    narrowest: float  # the least width of any interval, as a length

    def n_words(self) -> int:
        return self.variants.shape[3]

    def allowing(self, first: int, second: int, word: int, r2: Vec) -> Vec:
        """The variants that allow these squared distances between two roles."""
        bits = splat(0)
        for number in range(read(self.n_intervals, (first, second))):
            low = read(self.intervals, (first, second, number, 0))
            inside = (r2 >= low) & (r2 < read(self.intervals, (first, second, number, 1)))
            bits = where(inside, bits | read(self.variants, (first, second, number, word)), bits)
        return bits

    def allowing_range(
        self, first: int, second: int, word: int, near2: float, far2: float
    ) -> tuple[int, int]:
        """The variants that allow some of a range of squared distances, and those that allow all."""
        some = every = 0
        for number in range(self.n_intervals[first, second]):
            low, high = (
                self.intervals[first, second, number, 0],
                self.intervals[first, second, number, 1],
            )
            some |= (
                self.variants[first, second, number, word] if far2 >= low and near2 < high else 0
            )
            every |= (
                self.variants[first, second, number, word] if near2 >= low and far2 < high else 0
            )
        return some, every


@inline
def matching_variant(tree: Tree, matcher: Matcher, slots: Array) -> int:
    """The first variant that a tuple of slots matches, or -1."""
    for word in range(matcher.n_words()):
        possible = -1
        for second in range(1, len(slots)):
            for first in range(second if possible else 0):
                r2 = pair_distance2(tree, tree.coords, slots[first], slots[second])
                possible &= matcher.allowing_range(first, second, word, r2, r2)[0]
        if possible:
            return 64 * word + lowest_bit(possible)
    return -1


def as_thresholds(
    lower: Any, upper: Any, order: int | None, catalog: Catalog
) -> tuple[Array, Array]:
    """Symmetric (n, n) or (matchers, n, n) thresholds, in the catalogue's unit."""
    require_comparable(catalog, "lower and upper", lower, upper)
    given = [as_separations(lower, catalog, "lower"), as_separations(upper, catalog, "upper")]
    sizes = {size for each in given if each.ndim > 1 for size in each.shape[-2:]}
    if order is not None:
        sizes.add(as_integer(order, "order", 2, MAX_ORDER))
    if len(sizes) != 1 or max(each.ndim for each in given) > 3:
        raise InputError(
            "lower and upper must be n x n matrices, or numbers with order=n, for one n that is also "
            "the number of catalogues if there are several; "
            f"they have shapes {given[0].shape} and {given[1].shape}"
        )
    order = as_integer(sizes.pop(), "the order", 2, MAX_ORDER)
    square = [x[..., None, None] if x.ndim < 2 else _symmetric(x) for x in given]
    try:
        low, high = (
            np.where(np.eye(order, dtype=bool), 0.0, x) for x in np.broadcast_arrays(*square)
        )
    except ValueError:
        raise InputError("lower and upper hold different numbers of matchers") from None
    if low.size == 0 or np.isnan(high).any() or not (np.isfinite(low) & (low >= 0)).all():
        raise InputError(
            "thresholds must be numbers of at least 0, and only upper ones may be infinite"
        )
    _require_consistent(low, high)
    require_within_half_box(max(low.max(), high[np.isfinite(high)].max()), catalog, "a threshold")
    return low, high


def _symmetric(matrix: Array) -> Array:
    """A symmetric matrix, from itself or from either triangle."""
    above, below = np.triu(matrix, 1), np.tril(matrix, -1).swapaxes(-1, -2)
    if above.any() and below.any() and not np.array_equal(above, below, equal_nan=True):
        raise InputError(
            "a matrix of thresholds must be symmetric, or zero on one side of its diagonal"
        )
    half = above if above.any() else below
    return np.asarray(half + half.swapaxes(-1, -2))


def _require_consistent(low: Array, high: Array) -> None:
    reach = high
    for via in range(high.shape[-1]):
        reach = np.minimum(reach, reach[..., via, None] + reach[..., via, None, :])
    for limit, reason in (
        (high, "the upper threshold is"),
        (reach, "the other upper thresholds keep them within"),
    ):
        wrong = np.argwhere((low >= limit) & ~np.eye(low.shape[-1], dtype=bool))
        if len(wrong):
            at = tuple(wrong[0])
            raise InputError(
                f"the thresholds contradict each other: points {at[-2]} and {at[-1]} must be at least "
                f"{low[at]:g} apart, but {reason} {limit[at]:g}"
            )


def make_matcher(
    low: Array, high: Array, kinds: Sequence[int], catalog: Catalog
) -> tuple[Matcher, Array]:
    """The matcher of one pair of matrices, and for each variant the role that each point plays.

    Roles of the same kind may be swapped.
    """
    order = len(low)
    bounds = np.stack([low, high], axis=-1)
    with np.errstate(invalid="ignore"):
        lengths = np.where(
            np.isfinite(bounds),
            as_lengths(np.where(np.isfinite(bounds), bounds, 0), catalog),
            np.inf,
        )
    first, second = np.triu_indices(order, 1)
    orderings = np.arange(order)[None]
    if len(np.unique(bounds[first, second], axis=0)) > 1:
        if order > _MAX_REORDERED:
            raise InputError(f"unequal thresholds are limited to {_MAX_REORDERED} points")
        orderings = np.array(list(itertools.permutations(range(order))))
        orderings = orderings[(np.take(kinds, orderings) == kinds).all(axis=1)]
        shuffled = bounds[orderings[:, first], orderings[:, second]].reshape(len(orderings), -1)
        orderings = orderings[np.sort(np.unique(shuffled, axis=0, return_index=True)[1])]
    squared, words = squared_thresholds(lengths), -(-len(orderings) // 64)
    n_intervals, limits2 = np.zeros((order, order), np.int64), np.zeros((order, order, 2))
    intervals = np.zeros((order, order, len(first), 2))
    chosen = np.zeros((order, order, len(first), 64 * words), np.bool_)
    for i, j in zip(first, second, strict=True):
        distinct, which = np.unique(
            squared[orderings[:, i], orderings[:, j]], axis=0, return_inverse=True
        )
        n_intervals[i, j], limits2[i, j] = (
            len(distinct),
            (distinct[:, 0].min(), distinct[:, 1].max()),
        )
        intervals[i, j, : len(distinct)] = distinct
        chosen[i, j, which.ravel(), np.arange(len(orderings))] = True
    variants = np.packbits(chosen, axis=-1, bitorder="little").view("<i8")
    narrowest = float(np.diff(lengths[first, second]).min())
    return Matcher(
        frozen(n_intervals), frozen(intervals), frozen(variants), frozen(limits2), narrowest
    ), orderings
