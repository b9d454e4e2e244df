"""Errors from 50 patches against the scatter of 300 mock surveys of 400 square degrees.

One set holds only shape noise and Poisson noise, for which the weighting of Mohammad and Percival
(2022) should be right. The other has lensing and clustering, and the noise of 5 sources per square
arcminute.
"""

import warnings

import numpy as np
from common import check, finish, panels

from shatterkit import Catalog, correlation

MOCKS, PATCHES, SIDE, CELLS = 300, 50, 20.0, 512  # the mesh is twice as wide as the survey
SOURCES, LENSES, RANDOMS = 30_000, 8000, 30_000
EDGES = np.geomspace(10, 270, 7) / 60
STATISTICS = r"$\xi_+$", r"$\xi_-$", r"$\gamma_t$", "$w$"
KINDS = {
    "jackknife": {},
    'jackknife, "simple"': {"cross_patch": "simple"},
    "bootstrap": {"method": "bootstrap", "resamples": 40, "seed": 0},
}
warnings.filterwarnings("ignore", ".*(cannot be inverted|span patches)")


def fields(rng):
    """A Gaussian convergence with l^2 C_l / 2 pi = 1e-5 (l / 100)^0.8 above l = 20, and its shear."""
    waves = 2 * np.pi * np.fft.fftfreq(CELLS, np.radians(2 * SIDE) / CELLS)
    ell = waves[:, None] + 1j * waves
    power = 2 * np.pi * 1e-5 * 100**-0.8 * np.hypot(abs(ell), 20) ** -1.2
    modes = np.fft.fft2(rng.normal(size=ell.shape)) * np.sqrt(power) * CELLS / np.radians(2 * SIDE)
    modes[0, 0] = 0
    return np.fft.ifft2(modes).real, np.fft.ifft2(modes * np.exp(2j * np.angle(ell)))


def survey(seed, has_signal):
    rng = np.random.default_rng([seed, has_signal])
    kappa, shear = fields(rng) if has_signal else np.zeros((2, CELLS, CELLS))
    places = SIDE * rng.random((SOURCES, 2))
    noise = 0.26 * (np.sqrt(SOURCES / (5 * 3600 * SIDE**2)) if has_signal else 1)
    shapes = shear[*(places * CELLS / (2 * SIDE)).astype(int).T]
    sources = Catalog(places, shear=shapes + noise * rng.normal(size=(SOURCES, 2)) @ [1, 1j])
    density = np.exp(60 * kappa[: CELLS // 2, : CELLS // 2]).ravel()
    cells = np.divmod(rng.choice(len(density), LENSES, p=density / density.sum()), CELLS // 2)
    lenses = Catalog((np.transpose(cells) + rng.random((LENSES, 2))) * 2 * SIDE / CELLS)
    return sources, lenses, Catalog(SIDE * rng.random((RANDOMS, 2)))


def measure(sources, lenses, randoms):
    options = {"edges": EDGES, "patches": centres}
    results = [
        correlation.shear_shear(sources, theta=0.1, **options),
        correlation.tangential_shear(lenses, sources, randoms=randoms, theta=0.1, **options),
        correlation.clustering(lenses, randoms, **options),
    ]

    def wanted(xi, around, w):
        return xi.xi_plus, xi.xi_minus, around.gamma_t, w.xi

    variances = (correlation.covariance(results, statistic=wanted, **x) for x in KINDS.values())
    return [np.ravel(wanted(*results)), *map(np.diagonal, variances)]


centres = correlation.patch_centers(survey(0, False)[2], PATCHES)
figure, every_axes = panels(2, 4, sharex=True, sharey=True, size=(11, 5.5))
arcminutes = 60 * np.sqrt(EDGES[1:] * EDGES[:-1])
for row, name in enumerate(("noise alone", "with signal")):
    found = np.array([measure(*survey(seed, bool(row))) for seed in range(MOCKS)])
    ratios = (found[:, 1:].mean(axis=0) / found[:, 0].var(axis=0, ddof=1)).reshape(
        len(KINDS), 4, -1
    )
    for column, statistic in enumerate(STATISTICS):
        axes = every_axes[4 * row + column]
        for kind, each in zip(KINDS, ratios[:, column], strict=True):
            print(f"{name:12} {statistic:11} {kind:20}", *(f"{x:.2f}" for x in each))
            axes.semilogx(arcminutes, each, "o-", label=None if row or column else kind)
        axes.axhline(1, color="0.6", lw=0.8)
        axes.set(title=f"{statistic}, {name}", xlabel="arcminutes" * row)
        axes.set_ylabel("" if column else "variance / that of mocks")
    if not row:
        # The mocks' own variance is uncertain by sqrt(2 / MOCKS); allow four times that.
        worst = np.abs(np.log(ratios[0])).max()
        check(
            worst < 4 * np.sqrt(2 / MOCKS), f"the jackknife is within a factor {np.exp(worst):.2f}"
        )
print("arcminutes:", *(f"{x:.0f}" for x in arcminutes))
finish(figure, "patch_errors")
