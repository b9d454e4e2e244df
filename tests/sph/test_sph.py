import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import shatterkit
from shatterkit import Catalog, sph
from shatterkit.errors import InputError


def kernel_of(name, d):
    def shape(q):
        if name == "spline":
            return np.where(q < 0.5, 1 - 6 * q**2 + 6 * q**3, 2 * (1 - q) ** 3) * (q.real < 1)
        return ((1 - q) ** 3 * (1 + 3 * q) if d == 1 else (1 - q) ** 4 * (1 + 4 * q)) * (q.real < 1)

    volume = integrate.quad(lambda q: shape(q) * q ** (d - 1), 0, 1, points=[0.5])[0]
    return lambda r, h: shape(r / h) / (volume * (2, 2 * np.pi, 4 * np.pi)[d - 1] * h**d)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("kernel", ["spline", "wendland"])
@pytest.mark.parametrize("box", [None, 1.0])
def test_sums_equal_brute_force(rng, d, kernel, box):
    x, targets, masses = rng.random((403, d)) ** 1.5, rng.random((90, d)), 0.5 + rng.random(403)
    x[1] = x[0]
    points, field, w = (
        Catalog(x, weights=masses, box=box),
        rng.normal(size=(403, d)),
        kernel_of(kernel, d),
    )

    def geometry(places, k):
        step = places[:, None] - x
        step -= np.round(step) if box else 0
        r = np.linalg.norm(step, axis=2)
        return step, r, np.sort(r, axis=1)[:, k]

    _, r, h = geometry(x, 12)
    volumes = masses / (w(r, h[:, None]) @ masses)
    for form, share in (("gather", 1), ("scatter", 0), ("symmetric", 0.5)):
        options = {"neighbors": 12, "kernel": kernel, "form": form}
        for places in (None, targets):
            step, r, own = geometry(x, 12) if places is None else geometry(places, 11)
            both = share * w(r + 1e-30j, own[:, None]) + (1 - share) * w(r + 1e-30j, h)
            weight, pull = both.real, both.imag * 1e30 / np.where(r > 0, r, np.inf)
            value = weight * volumes @ field
            local = (
                field if places is None else value / np.maximum(weight @ volumes, 1e-300)[:, None]
            )
            gradient = np.einsum("ij,ijc,ija->ica", pull * volumes, field - local[:, None], step)
            found = sph.interpolate(points, field, places, **options)
            assert_allclose(found.value, value, atol=1e-12)
            assert_allclose(found.gradient, gradient, atol=1e-11 * np.abs(gradient).max())
            if places is None:
                for given in ({}, {"smoothing_length": h}):
                    dense = sph.density(points, **options, **given)
                    assert_allclose(dense.density, weight @ masses, rtol=1e-12)
                    assert_allclose(dense.smoothing_length, h, rtol=1e-12)


def test_derivatives_and_images_of_a_smooth_flow():
    x = (np.indices((20, 20, 20)).reshape(3, -1).T + 0.5) / 20
    points, wave = Catalog(x, box=1), np.sin(2 * np.pi * x[:, 0])
    found = sph.interpolate(points, np.outer(wave, [1, 2, 3]), smoothing_length=0.12)
    slope = 2 * np.pi * np.cos(2 * np.pi * x[:, 0])
    assert_allclose(found.divergence, slope, atol=0.3)
    assert_allclose(found.curl, np.outer(slope, [0, -3, 2]), atol=0.9)
    picture = sph.image(points, wave, pixels=10, smoothing_length=0.12)
    assert_allclose(picture.value[:, 3], np.sin(2 * np.pi * (np.arange(10) + 0.5) / 10), atol=0.04)
    assert_allclose(sph.image(points, pixels=7, smoothing_length=0.12).value, 8000, rtol=0.01)


def test_densities_of_a_gadget_snapshot(public_data):
    snapshot = shatterkit.read_snapshot(public_data / "gadgetreader" / "test_g2_snap")
    gas, h = snapshot.catalog(0, velocities=True), snapshot.read("smoothing_length", 0)
    excess = sph.density(gas, smoothing_length=h).density / snapshot.read("density", 0) - 1
    assert np.median(np.abs(excess)) < 2e-3
    # RHO dates from each particle's last step, so ours is higher where the gas is converging.
    flow = sph.interpolate(gas, gas.velocities, smoothing_length=h, form="gather")
    assert stats.spearmanr(excess, -flow.divergence)[0] > 0.6


def test_refusals(rng):
    x = rng.random((40, 2))
    for call, cause in [
        (lambda: sph.density(x, neighbors=40), "need 41 points"),
        (lambda: sph.density(np.ones((50, 2))), "one place"),
        (lambda: sph.density(Catalog(x, box=1), neighbors=39), "half the periodic box"),
        (lambda: sph.density(rng.random((50, 4))), "1 to 3"),
        (lambda: sph.interpolate(x, [1, 2]), "each of 40"),
        (lambda: sph.density(x, form="both"), "form"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
