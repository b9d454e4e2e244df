"""The kernel sum between two leaves, term by term or by a short series.

Many bandwidths share the distances, and where they can, the moments M_p = sum w (m - r^2)^p about the
middle m of the range of r^2. With s = 1 / h^2,

    Gaussian       exp(-s m / 2) sum_p M_p (s / 2)^p / p!,    whose next term bounds the rest,
    Epanechnikov   (1 - s m) M_0 + s M_1,                     if every point is within reach.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array
from shatterkit._engine.jit.compiler import inline
from shatterkit._engine.simd.elementary import exp, rough_exp2
from shatterkit._engine.simd.vector import (
    Vec,
    add_to,
    load,
    mask_bits,
    maximum,
    minimum,
    read,
    replaced,
    splat,
    store,
    zeros_like,
)
from shatterkit._engine.trees.tree import Tree, distance2, may_wrap, points_range
from shatterkit._engine.walkers.pairs import Visit
from shatterkit.density._kernels import EPANECHNIKOV, GAUSSIAN

VALUE, ERROR, SIZE, LEAST_SIZE = range(4)
"""A sum; a bound on its error; a lower bound on its terms' magnitudes; and for a node, the least
SIZE of any of its points, without what is deferred at the node itself."""

N_SUMS = 3  # those before LEAST_SIZE

WEIGHT, SHARPNESS = range(2)
"""Rows of the references: the weight, and 1 / h^2 relative to the bandwidths in `scales`."""

NET, GROSS, HEAVIEST, LEAST_SHARP, MOST_SHARP = range(5)
"""Columns for a node of references."""

_GAUSSIAN_BITS = -0.5 / math.log(2)
_ORDER = 8  # terms of the series
_SHARING = 4  # with fewer bandwidths than this, moments cost more than they save


class _Terms(NamedTuple):
    """The vector of queries at `i`, against the references from `first` to `end`."""

    i: int
    first: int
    end: int
    wraps: bool
    skips_self: bool


@inline
def sum_leaves(rule: Any, a: Tree, b: Tree, visit: Visit) -> None:
    """Add the terms of the undecided bandwidths to the sums of a `SumRule`."""
    first, end, wraps = (
        b.first_slot(visit.b),
        b.end_slot(visit.b),
        may_wrap(a, visit.a, b, visit.b),
    )
    same, distances = rule.skips_self and visit.a == visit.b, rule.spare[1]
    shares = visit.high - visit.low >= _SHARING and rule.accuracy.series > 0 and not same
    for i in range(a.first_slot(visit.a), a.end_slot(visit.a), WIDTH):
        terms = _Terms(i, first, end, wraps, same)
        if rule.profile.kind >= EPANECHNIKOV and rule.profile.address == 0:
            near2 = points_range(a.coords, i, b, visit.b)[0] * rule.nodes[visit.b, LEAST_SHARP]
            if not mask_bits(near2 * rule.scales[visit.high - 1] < 1.0):
                continue
        if visit.high - visit.low == 1 and not same:  # the usual cases need no buffer
            if rule.profile.kind == GAUSSIAN and rule.accuracy.exponential:
                _add_at_once(rule, a, b, terms, visit.low, GAUSSIAN)
                continue
            if rule.profile.kind == EPANECHNIKOV:
                _add_at_once(rule, a, b, terms, visit.low, EPANECHNIKOV)
                continue
        for j in range(first, end):
            r2 = distance2(a, b.coords, j, a.coords, i, wraps) * read(
                rule.references, (SHARPNESS, j)
            )
            store(distances, (j - first) * WIDTH, r2)
        moments = _moments(rule, distances, first, end if shares else first)
        for number in range(visit.low, visit.high):
            if not (shares and _add_series(rule, moments, number, i)):
                _add_terms(rule, distances, terms, number)


@inline
def _add_at_once(rule: Any, a: Tree, b: Tree, terms: _Terms, number: int, kind: int) -> None:
    i, first, end, wraps, _ = terms
    value = size = splat(0.0)
    for j in range(first, end):
        r2, weight = (
            distance2(a, b.coords, j, a.coords, i, wraps),
            read(rule.references, (WEIGHT, j)),
        )
        scale = read(rule.references, (SHARPNESS, j)) * read(rule.scales, number)
        term = (
            rough_exp2(r2 * (scale * _GAUSSIAN_BITS))
            if kind == GAUSSIAN
            else maximum(1.0 - r2 * scale, 0.0)
        )
        value, size = value + term * weight, size + term * abs(weight)
    error = size * (rule.accuracy.exponential if kind == GAUSSIAN else 0.0)
    add_to(rule.sums, (number, VALUE, i), value)
    add_to(rule.sums, (number, ERROR, i), error)
    add_to(rule.sums, (number, SIZE, i), size - error)


@inline
def _add_terms(rule: Any, distances: Array, terms: _Terms, number: int) -> None:
    i, first, end, _, same = terms
    values, length = rule.spare[0], (end - first) * WIDTH
    for place in range(0, length, WIDTH):
        store(values, place, load(distances, place) * rule.scales[number])
    rule.profile.apply(values, length)
    for j in range(max(first, i), min(end, i + WIDTH) if same else 0):
        values[(j - first) * WIDTH + j - i] = 0.0
    value = size = splat(0.0)
    for j in range(first, end):
        weight = read(rule.references, (WEIGHT, j))
        if weight:  # so that a weightless point adds nothing, even where the kernel is infinite
            term = load(values, (j - first) * WIDTH) * weight
            value, size = value + term, size + abs(term)
    add_to(rule.sums, (number, VALUE, i), value)
    add_to(rule.sums, (number, SIZE, i), size)


@inline
def _moments(rule: Any, distances: Array, first: int, end: int) -> tuple[tuple[Vec, ...], Vec, Vec]:
    """For each query: weighted moments of r^2 about the middle of its range, and that range."""
    least, most, sums = splat(np.inf), splat(0.0), zeros_like((0, 0, 0, 0, 0, 0, 0, 0, 0))
    for place in range(0, (end - first) * WIDTH, WIDTH):
        least, most = minimum(load(distances, place), least), maximum(load(distances, place), most)
    for j in range(first, end):
        step, term = (
            0.5 * (least + most) - load(distances, (j - first) * WIDTH),
            splat(read(rule.references, (WEIGHT, j))),
        )
        for power in range(_ORDER + 1):
            sums, term = replaced(sums, power, sums[power] + term), term * step
    return sums, least, most


@inline
def _add_series(rule: Any, moments: tuple[tuple[Vec, ...], Vec, Vec], number: int, i: int) -> bool:
    sums, least, most = moments
    scale, middle, error = rule.scales[number], 0.5 * (least + most), splat(0.0)
    if rule.profile.kind == GAUSSIAN:
        value, factor = splat(0.0), 1.0
        for power in range(_ORDER):
            value, factor = value + factor * sums[power], factor * (0.5 / (power + 1)) * scale
        value, error = (
            value * exp(-0.5 * scale * middle),
            factor * sums[_ORDER] * exp(-0.5 * scale * least),
        )
        # Far in the tail both are 0, which the caller's second look at such queries allows for.
        good = ~(error > rule.accuracy.series * (value - error)) & ~(scale * (most - least) > 40.0)
    else:
        value = sums[0] * (1.0 - scale * middle) + scale * sums[1]
        good = ~(scale * most > 0.999) if rule.profile.kind == EPANECHNIKOV else most < -1.0
        if not mask_bits(scale * least < 1.0) and rule.profile.kind >= EPANECHNIKOV:
            return True
    if mask_bits(~good) or not math.isfinite(scale**_ORDER):
        return False
    add_to(rule.sums, (number, VALUE, i), value)
    add_to(rule.sums, (number, ERROR, i), error)
    add_to(rule.sums, (number, SIZE, i), value - error)
    return True
