import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from shatterkit import fourier, mocks
from shatterkit.errors import InputError

EDGES = np.array([0.05, 0.1, 0.15, 0.2])


def spectrum(k):
    return 3000 / (1 + (k / 0.1) ** 2)


def mean_power(catalogs, **options):
    fields = (fourier.density_field(catalog, nmesh=48) for catalog in catalogs)
    return np.mean(
        [fourier.power_spectrum(x, edges=EDGES, **options).power for x in fields], axis=0
    )


def shell_means(function):
    mesh = mocks.gaussian(function, box=400, nmesh=48, fixed_amplitude=True, seed=0)
    return fourier.power_spectrum(fourier.mesh_field(mesh, box=400), edges=EDGES).power


def test_tables_and_functions_give_the_same_seeded_field():
    k = np.geomspace(1e-3, 10, 7)
    expected = mocks.gaussian(lambda k: k**-1.5, box=100, nmesh=8, seed=4)
    for table in ((k, k**-1.5), np.c_[k, k**-1.5]):
        assert_allclose(mocks.gaussian(table, box=100, nmesh=8, seed=4), expected, atol=1e-14)
    with pytest.raises(InputError, match="covers k from"):
        mocks.gaussian((k[:3], k[:3]), box=100, nmesh=8)


def test_lognormal_points_have_the_spectrum_asked_for():
    catalogs = [
        mocks.lognormal(spectrum, 100_000, box=400, nmesh=48, seed=seed) for seed in range(12)
    ]
    assert_allclose(mean_power(catalogs), shell_means(spectrum), rtol=0.05)
    assert_array_equal(
        mocks.lognormal(spectrum, 100_000, box=400, nmesh=48, seed=0).positions,
        catalogs[0].positions,
    )


def test_zeldovich_particles_have_the_exact_nonlinear_spectrum():
    def strong(k):
        return 8 * spectrum(k) * k / (k + 0.05) * np.exp(-((k / 0.25) ** 2))

    options = {"box": 400, "nmesh": 64, "fixed_amplitude": True}
    catalogs = [
        mocks.zeldovich(strong, growth=sign, seed=seed, **options)
        for seed in range(3)
        for sign in (1, -1)
    ]
    k = np.linspace(0.04, 0.21, 12)
    exact = mocks.zeldovich_power(strong, k, k_min=2 * np.pi / 400, k_max=np.pi * 64 / 400)
    found = mean_power(catalogs, subtract_shot_noise=False)
    assert_allclose(found, shell_means(lambda x: np.interp(x, k, exact)), rtol=0.015)
    assert np.abs(found / shell_means(strong) - 1).max() > 0.1


def test_a_zeldovich_spectrum_does_not_depend_on_the_other_wavenumbers_asked_for():
    alone, among = (
        mocks.zeldovich_power(
            lambda k: 4e6 * k / (1 + (k / 0.02) ** 2.6), k, k_min=0.0628, k_max=0.15
        )[0]
        for k in ([0.5], [0.5, 3])
    )
    assert alone == pytest.approx(among, rel=1e-4)
