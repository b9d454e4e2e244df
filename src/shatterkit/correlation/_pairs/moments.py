"""The moments of a node's shears, from which whole nodes are correlated (see `expansions`).

Each node has a chart about its centre: z = x + i y in a plane, and the stereographic one on the sky,
where |z| = tan(angle / 2). With the shears g transported to the centre, and rho the largest |z|,

    M[m][n] = sum w g conj(z / rho)^m (z / rho)^n,      m = 0, 1, 2;  n < TERMS.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, aligned, frozen
from shatterkit._engine.jit.compiler import inline, kernel
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.simd.complex import Complex, conjugate, times
from shatterkit._engine.simd.vector import (
    add_to,
    lane_numbers,
    largest,
    load,
    maximum,
    splat,
    store,
    total,
    where,
)
from shatterkit._engine.trees.tree import CHILD, Tree
from shatterkit.correlation._fields.kinds import WEIGHT
from shatterkit.correlation._fields.samples import Sample
from shatterkit.correlation._fields.spinors import tangent_basis

TERMS = 2 * WIDTH
_TRUNCATION = 3e-15  # of the sum of the terms' sizes
SLOWEST = 0.1  # the ratio of a series for which TERMS suffice

CENTRE, RHO, N_POINTS, TOTAL_WEIGHT, BASIS, BASIS_IMAG = 0, 3, 4, 5, WIDTH, WIDTH + 3
"""Columns of a chart. The basis is x - i y, as for spinors."""


class Moments(NamedTuple):
    """Those of every node. One that is too wide to have any has an infinite rho."""

    charts: Array  # (nodes, 2 WIDTH)
    terms: Array  # (nodes, (m, real and imaginary, n))


def moments_of(sample: Sample, row: int, widest: float, runner: Runner) -> Moments:
    """For the shear whose spinors start at `row`, in nodes whose diagonal is at most `widest`."""
    tree, values = sample.tree, sample.blocks.values
    moments = Moments(aligned((len(tree.links), 2 * WIDTH)), aligned((len(tree.links), 6 * TERMS)))
    points = _Points(tree.coords, values[WEIGHT], values[row:])

    def work(first: int, end: int) -> None:
        scratch = aligned((6 * TERMS, WIDTH)), np.zeros((tree.dimension, 1))
        _expand_nodes(tree, points, widest**2, (first, end), scratch, moments)

    runner.split(work, len(tree.links), 2**9)
    return Moments(*map(frozen, moments))


def widest_useful(trees: Sequence[Tree], edges2: Array) -> float:
    """The largest diagonal of a node that can be taken whole; 0 if too few leaves could be."""
    edges, leaves = np.sqrt(edges2), 0.0
    widest = float(np.minimum(np.diff(edges), 2 * SLOWEST * edges[1:]).max())
    for tree in trees:
        bounds, dimension = (
            tree.bounds[(tree.links[:, CHILD] < 0) & (tree.sizes > 0)],
            tree.dimension,
        )
        sides = (bounds[:, dimension : 2 * dimension] - bounds[:, :dimension])[
            :: len(bounds) // 999 + 1
        ]
        leaves += np.quantile(np.linalg.norm(sides, axis=1), 0.25) if len(sides) else np.inf
    return widest if 1.5 * leaves < widest else 0.0


@inline
def order_for(ratio: float) -> int:
    """The total degree after which a series with the terms (n + 1) ratio^n may be cut."""
    order, rest = 0, ratio
    while (order + 2) * rest > _TRUNCATION and order < TERMS - 1:
        order, rest = order + 1, rest * ratio
    return order


class _Points(NamedTuple):
    coords: Array
    weights: Array
    spinors: Array


@kernel
def _expand_nodes(
    tree: Tree,
    points: _Points,
    widest2: float,
    nodes: tuple[int, int],
    scratch: tuple[Array, Array],
    moments: Moments,
) -> None:
    sums, centre = scratch
    for node in range(nodes[0], nodes[1]):
        chart = moments.charts[node]
        if tree.n_points(node) == 0 or not tree.diagonal2(node) <= widest2:
            chart[RHO] = math.inf
            continue
        _place_chart(tree, node, centre, chart)
        first, end = tree.first_slot(node), tree.end_slot(node)
        rho2 = weight = splat(0.0)
        for slot in range(first, end, WIDTH):
            z = _in_chart(tree, points, chart, slot, end)[0]
            rho2, weight = (
                maximum(z[0] * z[0] + z[1] * z[1], rho2),
                weight + load(points.weights, slot),
            )
        chart[RHO], chart[N_POINTS], chart[TOTAL_WEIGHT] = (
            math.sqrt(largest(rho2)),
            end - first,
            total(weight),
        )
        scale = 1 / chart[RHO] if chart[RHO] else 0.0
        for row in range(len(sums)):
            store(sums, (row, 0), splat(0.0))
        for slot in range(first, end, WIDTH):
            z, shear = _in_chart(tree, points, chart, slot, end)
            z = scale * z[0], scale * z[1]
            for m in range(3):
                term = shear
                for n in range(TERMS):
                    add_to(sums, (2 * m * TERMS + n, 0), term[0])
                    add_to(sums, ((2 * m + 1) * TERMS + n, 0), term[1])
                    term = times(term, z)
                shear = times(shear, conjugate(z))
        for row in range(len(sums)):
            moments.terms[node, row] = total(load(sums, (row, 0)))


@inline
def _place_chart(tree: Tree, node: int, centre: Array, chart: Array) -> None:
    norm2 = 0.0
    for axis in range(len(tree.axes)):
        centre[axis, 0] = 0.5 * (tree.low_corner(node, axis) + tree.high_corner(node, axis))
        norm2 += centre[axis, 0] ** 2
    for axis in range(len(tree.axes)):
        centre[axis, 0] /= math.sqrt(norm2) if len(tree.axes) == 3 else 1.0
    basis = tangent_basis(centre, 0)
    for axis in range(len(tree.axes)):
        chart[CENTRE + axis] = centre[axis, 0]
        chart[BASIS + axis], chart[BASIS_IMAG + axis] = basis[axis].real, basis[axis].imag


@inline
def _in_chart(
    tree: Tree, points: _Points, chart: Array, slot: int, end: int
) -> tuple[Complex, Complex]:
    """z and w g for a vector of points, or 0 past the end."""
    dimension, zero = len(tree.axes), splat(0.0)
    z, root, sum2 = (zero, zero), (zero, zero), zero
    for axis in range(dimension):
        x, basis = (
            load(points.coords, (axis, slot)),
            (chart[BASIS + axis], -chart[BASIS_IMAG + axis]),
        )
        step, middle = x - chart[CENTRE + axis], x + chart[CENTRE + axis]
        spinor = load(points.spinors, (axis, slot)), load(points.spinors, (dimension + axis, slot))
        turned = times(spinor, basis)
        z, sum2 = (z[0] + step * basis[0], z[1] + step * basis[1]), sum2 + middle * middle
        root = root[0] + turned[0], root[1] + turned[1]
    # On the sky both have the factor 1 + cos(angle) = sum2 / 2.
    for_root = 2.0 / sum2 if dimension == 3 else splat(0.5)
    for_z, real = for_root if dimension == 3 else splat(1.0), lane_numbers() < end - slot
    root = where(real, for_root * root[0], 0.0), where(real, for_root * root[1], 0.0)
    return (where(real, for_z * z[0], 0.0), where(real, for_z * z[1], 0.0)), times(root, root)
