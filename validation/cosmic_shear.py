"""From end to end: a Zel'dovich light cone, rays, and xi+ and xi- against the Limber prediction."""

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from common import check, finish, panels
from scipy import special

from shatterkit import Catalog, correlation, lensing, mocks

COSMOLOGY, SOURCE, BOX, NMESH, SEEDS = FlatLambdaCDM(100, 1.0), 1200.0, 2400.0, 112, 4
HUBBLE, SMOOTHING, ANGLES = 2997.92458, 50.0, np.geomspace(1.5, 12, 8)


def linear(k):
    return 4e6 * k / (1 + (k / 0.02) ** 2.6) * np.exp(-((k / 0.08) ** 2))


def scale_factor(distance):  # also the growth factor, in this universe
    return (1 - distance / (2 * HUBBLE)) ** 2


def measure(seed):
    today = mocks.zeldovich(linear, box=BOX, nmesh=NMESH, fixed_amplitude=True, seed=seed)
    lattice = np.mod(today.positions - today.velocities + 1e-6, BOX)
    # Each particle is taken at the time of its light.
    offsets = lattice - BOX / 2 + np.array([0.31, 0.17, 0.43]) * BOX / NMESH
    growth = scale_factor(np.linalg.norm(offsets, axis=1))[:, None]
    mass = 2.77536627e11 * (BOX / NMESH) ** 3
    edges, results = np.linspace(0, SOURCE, 13), []
    for steps in (today.velocities * growth, 0):
        shells = lensing.shells(
            Catalog(offsets + steps), edges=edges, mass_unit=mass, smoothing_length=SMOOTHING
        )
        results.append(
            lensing.trace(
                shells, nside=64, source_distances=SOURCE, cosmology=COSMOLOGY, tol=1e-3
            ).to_catalog()
        )
    sky, noise = results  # what the undisturbed lattice gives is taken out
    return correlation.shear_shear(
        Catalog.from_sky(sky.ra, sky.dec, shear=sky.shear - noise.shear),
        edges=ANGLES,
        mean_separation=True,
    )


runs = [measure(seed) for seed in range(SEEDS)]
r, degree = np.linspace(0, SOURCE, 400)[1:-1], np.arange(2, 600)[:, None]
k = (degree + 0.5) / r
window = 8 * special.jv(2, k * SMOOTHING) / (k * SMOOTHING) ** 2
efficiency = 1.5 / HUBBLE**2 * r * (1 - r / SOURCE)  # the growth factor cancels the 1 / a
spectrum = (efficiency**2 / r**2 * linear(k) * window**2).sum(axis=1) * (r[1] - r[0])
spectrum *= ((degree + 2) * (degree - 1) / (degree * (degree + 1)))[:, 0]
figure, axes = panels(1, 2)
theta = runs[0].mean_separation
for panel, name, order in zip(axes, ("xi_plus", "xi_minus"), (0, 4), strict=True):
    expected = (
        spectrum
        @ ((degree + 0.5) * special.jv(order, (degree + 0.5) * np.radians(theta)))
        / (2 * np.pi)
    )
    found = np.array([getattr(run, name) for run in runs])
    panel.errorbar(
        theta, found.mean(axis=0), found.std(axis=0, ddof=1) / SEEDS**0.5, fmt="o", label="rays"
    )
    panel.plot(theta, expected, label="Limber")
    panel.set(xscale="log", xlabel=r"$\theta$ [deg]", ylabel=rf"$\xi_{'+' if order == 0 else '-'}$")
    miss = np.abs(found.mean(axis=0) - expected).max() / expected.max()
    check(miss < 0.12, f"{name} is within {miss:.1%} of the Limber prediction's peak")
finish(figure, "cosmic_shear")
