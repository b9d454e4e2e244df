"""Sefusatti et al.'s figure 7: the mean of Zel'dovich realisations against their eq. 48."""

import numpy as np
from common import check, finish, panels

from shatterkit import fourier, mocks

BOX, PARTICLES, PAIRS = 1200.0, 96, 20
LIMITS = {"k_min": 2 * np.pi / BOX, "k_max": np.pi * PARTICLES / BOX}
EDGES = np.linspace(0.02, 0.2, 13)


def linear(k):
    return 4e6 * k / (1 + (k / 0.02) ** 2.6)


def binned(spectrum):
    mesh = mocks.gaussian(spectrum, box=BOX, nmesh=PARTICLES, fixed_amplitude=True, seed=0)
    return fourier.power_spectrum(fourier.mesh_field(mesh, box=BOX), edges=EDGES)


figure, axes = panels(1, 2)
for panel, growth in zip(axes, (0.12, 0.5), strict=True):
    spectra = []
    for seed in range(PAIRS):  # fixed amplitudes and opposite signs cancel the leading scatter
        for sign in (1, -1):
            catalog = mocks.zeldovich(
                linear,
                box=BOX,
                nmesh=PARTICLES,
                growth=sign * growth,
                fixed_amplitude=True,
                seed=seed,
            )
            field = fourier.density_field(catalog, nmesh=128)
            spectra.append(
                fourier.power_spectrum(field, edges=EDGES, subtract_shot_noise=False).power
            )
    base, k = binned(linear), np.linspace(0.015, 0.205, 20)
    change = mocks.zeldovich_power(lambda k, g=growth: g**2 * linear(k), k, **LIMITS) / (
        growth**2 * linear(k)
    )
    exact = (
        binned(
            lambda x, c=change, k=k: (
                linear(x) * np.polynomial.Chebyshev.fit(k, c, 8)(x.clip(k[0], k[-1]))
            )
        ).power
        / base.power
    )
    found = np.reshape(spectra, (PAIRS, 2, -1)).mean(axis=1) / (growth**2 * base.power)
    panel.errorbar(
        base.k,
        found.mean(axis=0) - 1,
        found.std(axis=0) / np.sqrt(PAIRS),
        fmt="o",
        label="realisations",
    )
    panel.plot(base.k, exact - 1, label="eq. 48")
    panel.set(xlabel="$k$", ylabel=r"$P / P_\mathrm{linear} - 1$", title=f"growth {growth}")
    resolved = (
        base.k < 0.6 * LIMITS["k_max"]
    )  # beyond, the lattice's own discreteness shows, as in the paper
    miss, effect = np.abs(found.mean(axis=0) / exact - 1)[resolved].max(), np.abs(exact - 1).max()
    check(
        miss < effect / 10,
        f"growth {growth}: within {miss:.1e} of eq. 48, which departs from linear by {effect:.1e}",
    )
finish(figure, "zeldovich")
