import itertools

import brute
import healpy
import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

from shatterkit import Catalog, correlation, lensing
from shatterkit.cli import main
from shatterkit.errors import InputError


def sky(ra, dec, **options):
    return Catalog.from_sky(ra, dec, **options)


def uniform(rng, n):
    return rng.uniform(0, 360, n), np.degrees(np.arcsin(rng.uniform(-1, 1, n)))


def clumped(rng, n):
    """Clumps of every size down to 1e-7 radians, two of them on the poles, and duplicates."""
    centres = np.vstack([[0, 0, 1], [0, 0, -1], [1, 0, 0], [-1, 0, 0], rng.normal(size=(2, 3))])
    points = centres[rng.integers(6, size=n)] + 10 ** rng.uniform(-7, -0.5, (n, 1)) * rng.normal(
        size=(n, 3)
    )
    points[:150], points[150:156] = points[150], centres
    made = Catalog(points).on_sky()
    return made.ra, made.dec


def point_masses(sources, targets):
    """The three fields by a double loop, and the scales that the tolerance multiplies."""
    step = targets.positions[:, None] - sources.positions
    x, k = (step**2).sum(axis=2) / 4, sources.weights / (4 * np.pi)
    ra, dec = np.radians(targets.ra), np.radians(targets.dec)
    south = np.c_[np.sin(dec) * np.cos(ra), np.sin(dec) * np.sin(ra), -np.cos(dec)]
    w = np.einsum("tsx,tx->ts", step, south + 1j * np.c_[-np.sin(ra), np.cos(ra), 0 * ra])
    k, x = np.where(x > 0, k, 0), np.where(x > 0, x, 1)
    fields = k * (np.log(x) + 1), k * w / (2 * x), -k * w**2 / (8 * x**2)
    return [each.sum(axis=1) for each in fields], [
        (abs(k) * s).sum(axis=1) for s in (1, x**-0.5, 0.5 / x)
    ]


@pytest.mark.parametrize("tol", [0, 1e-2, 1e-4, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("layout", [uniform, clumped])
def test_the_error_is_within_tol_at_every_target(rng, tol, layout):
    sources = sky(*layout(rng, 5000), weights=rng.uniform(-0.3, 1, 5000))
    ra, dec = layout(rng, 2500)
    ra, dec = (
        np.r_[ra, sources.ra[140:200], sources.ra[140:200] + 180, 77, 12],
        np.r_[dec, sources.dec[140:200], -sources.dec[140:200], 90, -90],
    )
    targets = sky(ra, dec)
    found, chosen = lensing.solve(sources, targets, tol=tol), np.r_[0:300, 2500 : len(ra)]
    for name, exact, scale in zip(
        ("potential", "deflection", "shear"), *point_masses(sources, targets[chosen]), strict=True
    ):
        error = np.abs(getattr(found, name)[chosen] - exact)
        assert (error <= max(tol, 1e-13) * scale).all()
        assert np.linalg.norm(error) <= max(tol, 1e-13) * np.linalg.norm(exact)


def test_one_heavy_source_among_weightless_ones_is_the_worst_case(rng):
    ra, dec = uniform(rng, 3000)
    targets = sky(*uniform(rng, 20_000))
    for heavy in range(12):
        sources = sky(ra, dec, weights=np.arange(3000) == heavy)
        (_, _, exact), (_, _, scale) = point_masses(sources[heavy], targets)
        assert (
            np.abs(lensing.solve(sources, targets, tol=1e-4).shear - exact) <= 1e-4 * scale
        ).all()


@pytest.mark.parametrize("radius", [1e-3, 5.0, 80.0])
def test_a_disc_obeys_gauss_s_law(radius):
    angles, size = (
        np.radians(radius) * np.array([1e-3, 0.4, 0.99, 1.01, 2]),
        np.sin(np.radians(radius) / 2) ** 2,
    )
    found = lensing.solve(
        sky([0], [90], weights=4 * np.pi),
        sky(np.zeros(5), 90 - np.degrees(angles)),
        smoothing=radius,
    )

    def pull(angle):  # the mass enclosed, less the mean's share, over the circumference
        x = np.sin(angle / 2) ** 2
        u = np.minimum(x / size, 1)
        return 2 * (2 * u - u**2 - x) / np.sin(angle)

    kappa = np.maximum(1 - np.sin(angles / 2) ** 2 / size, 0) / size
    assert_allclose(found.convergence, kappa, rtol=1e-6)
    assert_allclose(found.deflection, pull(angles), rtol=1e-6)
    assert_allclose(
        found.shear, kappa - 0.5 - pull(angles) / np.tan(angles), rtol=1e-6, atol=1e-9 / size
    )
    assert_allclose(
        np.diff(found.potential),
        [quad(pull, *x)[0] for x in itertools.pairwise(angles)],
        rtol=1e-6,
    )
    mean = lensing.solve(
        sky([0], [10], weights=4 * np.pi), nside=32, smoothing=max(radius, 20)
    ).potential.mean()
    assert abs(mean) < 1e-4


@pytest.mark.parametrize("smoothing", ["one", "each", "neighbors"])
def test_smoothed_particles_agree_with_the_direct_sum(rng, smoothing):
    sources, targets = sky(*clumped(rng, 4000), weights=rng.random(4000)), sky(*uniform(rng, 1500))
    radii = {
        "one": 3.0,
        "each": rng.choice([0, 0.5, 20], 4000),
        "neighbors": np.sort(brute.separations(sources, sources))[:, 160],
    }[smoothing]
    solver = lensing.Solver(
        sources,
        tol=1e-8,
        **({"neighbors": 160} if smoothing == "neighbors" else {"smoothing": radii}),
    )
    for places in (targets, None):
        found, exact = (
            solver.evaluate(places),
            lensing.solve(sources, places, tol=0, smoothing=radii),
        )
        for name in ("potential", "deflection", "shear", "convergence"):
            assert np.linalg.norm(
                getattr(found, name) - getattr(exact, name)
            ) <= 1e-7 * np.linalg.norm(getattr(exact, name))
    assert_array_equal(solver.evaluate(threads=3).shear, found.shear)


def test_an_nfw_halo_has_its_analytic_profile():
    x = np.array([0.5, 1, 2])
    kappa, gamma = lensing.nfw_profile(x)
    assert_allclose(
        [kappa, gamma], [[1.388512, 2 / 3, 0.263600], [0.761850, 0.560745, 0.341000]], atol=1e-6
    )
    assert lensing.nfw_profile(1e-8)[1] == pytest.approx(1)
    halo = lensing.nfw_halo(100_000, ra=50, dec=90, scale_radius=0.1, kappa_s=0.2, spiral=True)
    rings = sky(np.tile(np.arange(0, 360, 10), 3), np.repeat(90 - 0.1 * x, 36))
    found = lensing.solve(halo, rings, smoothing=0.005)
    assert_allclose(found.convergence.reshape(3, -1).mean(axis=1), 0.2 * kappa, rtol=2e-3)
    around = correlation.tangential_shear(
        sky([0], [90]), found.to_catalog(), edges=[0.04, 0.06, 0.15, 0.3]
    )
    assert_allclose(around.gamma_t / 0.2, gamma, atol=2e-3)


def test_a_map_opens_in_healpy_and_has_only_an_e_mode(tmp_path, rng):
    ra, dec = uniform(rng, 30)
    np.savetxt(tmp_path / "lenses.txt", np.c_[ra, dec, rng.random(30)], header="ra dec weight")
    assert (
        main(
            f"lens {tmp_path}/lenses.txt --nside 32 --smoothing 30deg -o {tmp_path}/map.fits --quiet".split()
        )
        == 0
    )
    kappa, e, b = healpy.map2alm(healpy.read_map(tmp_path / "map.fits", field=(0, 1, 2)), lmax=12)
    degree = healpy.Alm.getlm(12)[0]
    factor = np.sqrt(
        np.maximum((degree + 2) * (degree - 1), 0) / np.maximum(degree * (degree + 1), 1)
    )
    assert_allclose(e, factor * kappa, atol=2e-3 * np.abs(e).max())
    assert np.abs(b).max() < 2e-3 * np.abs(e).max()


def test_no_sources_or_targets_and_meaningless_options():
    one, none = sky([1], [2]), sky([], [])
    assert lensing.solve(none, one).shear == 0
    assert lensing.solve(one, none).shear.shape == (0,)
    alone = lensing.solve(one)
    assert (alone.potential, alone.magnification) == (0, 1)
    for options, message in [
        ({"tol": 1e-14}, "rounding"),
        ({"smoothing": 91}, "90"),
        ({"neighbors": 1}, "only 0"),
        ({"nside": 3}, "power of 2"),
    ]:
        with pytest.raises(InputError, match=message):
            lensing.solve(one, **options)


def test_masses_at_pixel_centres_do_not_act_on_their_own_pixels():
    masses = Catalog.from_sky(*hp.pix2ang(8, np.arange(768), lonlat=True), weights=1e-4)
    np.testing.assert_allclose(
        lensing.solve(masses, nside=8).shear, lensing.solve(masses).shear, atol=1e-9
    )


@pytest.mark.parametrize("smoothing", [None, 2.0])
def test_huge_clumps_act_as_single_masses(rng, smoothing):
    (ra, dec), sizes = uniform(rng, 300), np.r_[150_000, 70_001, 500, np.ones(297, int)]
    weights, rows = rng.normal(size=sizes.sum()), np.repeat(np.arange(300), sizes)
    options = {"smoothing": smoothing, "tol": 1e-10}
    found = lensing.solve(sky(ra[rows], dec[rows], weights=weights), **options)
    expected = lensing.solve(
        sky(ra, dec, weights=np.bincount(rows, weights)), **options | {"tol": 0}
    )
    for name in ("potential", "deflection", "shear", "convergence"):
        values = getattr(expected, name)
        assert_allclose(getattr(found, name), values[rows], atol=1e-7 * np.abs(values).max())
