"""Seeded inputs for the benchmarks and the validation runs."""

import numpy as np


def directions(rng, n):
    height, turn = rng.uniform(-1, 1, n), rng.uniform(0, 2 * np.pi, n)
    across = np.sqrt(1 - height**2)
    return np.column_stack([across * np.cos(turn), across * np.sin(turn), height])


def clustered_box(n, box, seed=0):
    """Half uniform; half in isothermal haloes with a power law of sizes, 8 members to a halo."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 3)) * box
    n_haloes = max(n // 16, 1)
    size = np.minimum(rng.random(n_haloes) ** (-1 / 1.1), 1000)
    host = np.repeat(np.arange(n_haloes), rng.multinomial(n // 2, size / size.sum()))
    reach = 0.4 * np.cbrt(size[host]) * rng.random(len(host))
    points[: len(host)] = points[host] + reach[:, None] * directions(rng, len(host))
    return (points % box)[rng.permutation(n)]


def shear_field(n, side, seed=0):
    """RA, Dec, shear and weights of a square of `side` degrees: 48 skewed waves and shape noise."""
    rng = np.random.default_rng(seed)
    place = side * (rng.random(n) - 0.5 + 1j * (rng.random(n) - 0.5))
    shear = rng.normal(0, 0.05, (n, 2)).view(complex)[:, 0]
    for wavenumber in np.geomspace(1, 200, 48):
        heading = np.exp(2j * np.pi * rng.random())
        ripple = np.cos(wavenumber * (place / heading).real + 2 * np.pi * rng.random())
        shear += 0.01 * ripple * (2 + ripple) * heading**2
    dec = place.imag - 30
    return np.mod(-place.real / np.cos(np.radians(dec)), 360), dec, shear, 0.5 + rng.random(n)


def lens_shell(n, seed=0):
    """Directions and masses: half uniform, half in cuspy clumps of 500, up to 0.01 radians wide."""
    rng = np.random.default_rng(seed)
    points, clumps = directions(rng, n), directions(rng, max(n // 1000, 1))
    widths = rng.uniform(0, 0.01, (n // 2, 1))
    points[: n // 2] = rng.normal(rng.choice(clumps, n // 2), widths)
    return points / np.linalg.norm(points, axis=1)[:, None], (0.5 + rng.random(n)) / n


def mixture(n, dimension, seed=0):
    """Samples of 20 Gaussians in the unit cube, of widths from 0.01 to 0.1."""
    rng = np.random.default_rng(seed)
    means, sigmas = rng.random((20, dimension)), 0.01 + 0.09 * rng.random((20, 1))
    component = rng.choice(20, n)
    return rng.normal(means[component], sigmas[component])


def plummer(n, seed=0):
    """A Plummer sphere of unit scale radius, without its outermost 0.1% of mass."""
    rng = np.random.default_rng(seed)
    enclosed = np.cbrt(0.999 * rng.random(n))
    return directions(rng, n) * (enclosed / np.sqrt(1 - enclosed**2))[:, None]
