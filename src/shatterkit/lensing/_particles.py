"""The field of single particles on the sphere: point masses, and Epanechnikov discs.

With k = q / 4 pi, x = sin^2(separation / 2) and w the step from the particle in the target's basis,
a point mass has psi = k (ln x + 1), alpha = k w / 2x and gamma = -k w^2 / 8x^2. A disc of radius
sigma has X = sin^2(sigma / 2); outside it, only a constant in psi tells it from a point.
"""

from typing import NamedTuple

from shatterkit._engine.arrays import WIDTH, Array
from shatterkit._engine.jit.compiler import inline
from shatterkit._engine.simd.elementary import log, polynomial
from shatterkit._engine.simd.vector import (
    Vec,
    add_to,
    load,
    mask_bits,
    maximum,
    minimum,
    read,
    replaced,
    where,
    zeros_like,
)
from shatterkit.lensing._caps import global_basis

STRENGTH, DISC = range(2)
"""Rows of the sources' values: k, and X (0 for a point)."""

POTENTIAL, DEFLECTION, SHEAR, CONVERGENCE, SKIPPED = 0, 1, 3, 5, 6
N_OUTPUTS = 7
"""Rows of the output. SKIPPED is the strength of the point masses that lie on the target."""

_COINCIDENT = (
    1e-14  # radians; one direction, worked out in two ways, differs by up to a tenth of this
)
_EXCESS = tuple(1 / n for n in range(10, 1, -1))


@inline
def _excess(x: Vec) -> Vec:
    """(-ln(1 - x) - x) / x^2, without its cancellation at small x."""
    series = polynomial(x, _EXCESS)
    if not mask_bits(x > 0.02):
        return series
    rest = 1.0 - x
    return where(x > 0.02, (-log(rest) - (1.0 - rest)) / ((1.0 - rest) * (1.0 - rest)), series)


@inline
def potential_offset(disc: Vec) -> Vec:
    """psi / k - ln x outside a particle: 1 for a point."""
    return 1.5 - disc - (1.0 - disc) * (1.0 - disc) * _excess(disc)


class Run(NamedTuple):
    """Consecutive points."""

    coords: Array
    first: int
    end: int


@inline
def add_particles(at: Run, of: Run, values: Array, out: Array) -> None:
    """Add the fields of a run of sources to a run of targets."""
    targets, sources = at.coords, of.coords
    for i in range(at.first, at.end, WIDTH):
        x, y, z = load(targets, (0, i)), load(targets, (1, i)), load(targets, (2, i))
        south, east = global_basis(x, y, z)
        sums = zeros_like((0, 0, 0, 0, 0, 0, 0))
        for j in range(of.first, of.end):
            dx, dy, dz = (
                x - read(sources, (0, j)),
                y - read(sources, (1, j)),
                z - read(sources, (2, j)),
            )
            half2, k, disc = (
                0.25 * (dx * dx + dy * dy + dz * dz),
                read(values, (STRENGTH, j)),
                read(values, (DISC, j)),
            )
            w_south, w_east = (
                dx * south[0] + dy * south[1] + dz * south[2],
                dx * east[0] + dy * east[1],
            )
            if disc == 0:
                apart = half2 > _COINCIDENT**2 / 4
                sums = replaced(sums, SKIPPED, where(apart, sums[SKIPPED], sums[SKIPPED] + k))
                potential = where(apart, log(half2) + 1.0, 0.0)
                bend = stretch = where(apart, 1.0 / half2, 0.0)
            else:
                inner, outer = minimum(half2, disc), maximum(half2, disc)
                u, scale = inner * (1 / disc), 1.0 / (outer * (1.0 - inner))
                potential = log(outer) - 0.5 + u * (2 - disc - (1 - disc) ** 2 * u * _excess(inner))
                bend, stretch = (2 - disc - u) * scale, (1 - disc) * scale
                sums = replaced(
                    sums, CONVERGENCE, sums[CONVERGENCE] + (disc - inner) * (k / disc / disc)
                )
            a, b, bend = w_south * stretch, w_east * stretch, bend * k
            terms = potential * k, bend * w_south, bend * w_east, (a * a - b * b) * k, a * b * k
            for row in range(len(terms)):
                sums = replaced(sums, row, sums[row] + terms[row])
        factors = 1.0, 0.5, 0.5, -0.125, -0.25, 1.0, 1.0
        for row in range(N_OUTPUTS):
            add_to(out, (row, i), factors[row] * sums[row])
