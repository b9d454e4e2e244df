"""The field of one run of sources at one run of targets, summed point by point."""

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array
from shatterkit._engine.jit.compiler import inline
from shatterkit._engine.simd.elementary import inverse_sqrt
from shatterkit._engine.simd.vector import (
    Vec,
    add_to,
    doubles,
    lane_numbers,
    largest,
    load,
    mask_bits,
    maximum,
    read,
    rough_inverse_sqrt,
    single,
    splat,
    store,
    where,
)
from shatterkit.gravity._expansions import Cloud

Run = tuple[int, int]


@inline
def add_exactly(
    targets: Cloud,
    here: Run,
    sources: Cloud,
    there: Run,
    soft: float,
    skips_self: bool,
    sums: Array,
) -> None:
    """In double precision. No point of either run is softened by more than `soft`."""
    for slot in range(here[0], here[1], WIDTH):
        x, y, z = (
            load(targets.coords, (0, slot)),
            load(targets.coords, (1, slot)),
            load(targets.coords, (2, slot)),
        )
        depth = pull_x = pull_y = pull_z = splat(0.0)
        for j in range(there[0], there[1]):
            dx, dy = read(sources.coords, (0, j)) - x, read(sources.coords, (1, j)) - y
            dz = read(sources.coords, (2, j)) - z
            r2 = dx * dx + dy * dy + dz * dz
            inverse = inverse_sqrt(r2)
            cubed = inverse * inverse * inverse
            if mask_bits(r2 <= soft * soft):
                h = maximum(load(targets.softening, slot), read(sources.softening, j))
                inverse, cubed = _softened(r2, h, inverse)
                if skips_self:
                    inverse = where(lane_numbers() + slot == j, 0.0, inverse)
            mass = read(sources.masses, j)
            strength = mass * cubed
            depth += mass * inverse
            pull_x, pull_y, pull_z = (
                pull_x + strength * dx,
                pull_y + strength * dy,
                pull_z + strength * dz,
            )
        add_to(sums, (0, slot), depth)
        add_to(sums, (1, slot), pull_x)
        add_to(sums, (2, slot), pull_y)
        add_to(sums, (3, slot), pull_z)


@inline
def _softened(r2: Vec, h: Vec, inverse: Vec) -> tuple[Vec, Vec]:
    """What replace 1/r and 1/r^3 when a mass is spread as a cubic spline of radius h."""
    inverse = where(r2 > 0, inverse, 0.0)
    per_h = 1.0 / h
    u, cubed = r2 * inverse * per_h, inverse * inverse * inverse
    u2, per_h3 = u * u, per_h * per_h * per_h
    core_depth = per_h * (2.8 - u2 * (16 / 3 + u2 * (6.4 * u - 9.6)))
    core_pull = per_h3 * (32 / 3 + u2 * (32.0 * u - 38.4))
    rim_depth = per_h * (3.2 - u2 * (32 / 3 + u * (u * (9.6 - 32 / 15 * u) - 16.0))) - inverse / 15
    rim_pull = per_h3 * (64 / 3 + u * (u * (38.4 - 32 / 3 * u) - 48.0)) - cubed / 15
    inside, core = r2 < h * h, u < 0.5
    return (
        where(inside, where(core, core_depth, rim_depth), inverse),
        where(inside, where(core, core_pull, rim_pull), cubed),
    )


@inline
def _two_vectors(row: Array, slot: int, end: int, origin: float, factor: float) -> Vec:
    second = slot + WIDTH if slot + WIDTH < end else slot
    return single((load(row, slot) - origin) * factor, (load(row, second) - origin) * factor)


@inline
def add_roughly(
    targets: Cloud,
    here: Run,
    sources: Cloud,
    there: Run,
    extent: float,
    singles: Array,
    sums: Array,
) -> None:
    """In single precision, for two leaves that are apart, and within `extent` of each other.

    Positions are measured from a target in units of the extent, and masses in units of the largest.
    """
    origin = (
        read(targets.coords, (0, here[0])),
        read(targets.coords, (1, here[0])),
        read(targets.coords, (2, here[0])),
    )
    per_length, heaviest = 1 / extent, splat(1e-300)
    for j in range(there[0], there[1], WIDTH):
        heaviest = maximum(abs(load(sources.masses, j)), heaviest)
    unit = largest(heaviest)
    for j in range(there[0], there[1], 2 * WIDTH):
        for axis in range(3):
            store(
                singles,
                (axis, j - there[0]),
                _two_vectors(sources.coords[axis], j, there[1], origin[axis], per_length),
            )
        store(singles, (3, j - there[0]), _two_vectors(sources.masses, j, there[1], 0.0, 1 / unit))
    for slot in range(here[0], here[1], 2 * WIDTH):
        x = _two_vectors(targets.coords[0], slot, here[1], origin[0], per_length)
        y = _two_vectors(targets.coords[1], slot, here[1], origin[1], per_length)
        z = _two_vectors(targets.coords[2], slot, here[1], origin[2], per_length)
        depth = pull_x = pull_y = pull_z = splat(np.float32(0))
        for j in range(there[1] - there[0]):
            dx, dy, dz = (
                read(singles, (0, j)) - x,
                read(singles, (1, j)) - y,
                read(singles, (2, j)) - z,
            )
            r2 = dx * dx + dy * dy + dz * dz
            guess = rough_inverse_sqrt(r2)
            twice = guess * (3.0 - r2 * guess * guess)  # 2 / r, after one of Newton's steps
            potential = read(singles, (3, j)) * twice
            strength = potential * twice * twice
            depth += potential
            pull_x, pull_y, pull_z = (
                pull_x + strength * dx,
                pull_y + strength * dy,
                pull_z + strength * dz,
            )
        for row, gain in enumerate((depth, pull_x, pull_y, pull_z)):
            factor, (first, second) = (
                unit * per_length * (per_length / 8 if row else 0.5),
                doubles(gain),
            )
            add_to(sums, (row, slot), factor * first)
            if slot + WIDTH < here[1]:
                add_to(sums, (row, slot + WIDTH), factor * second)
