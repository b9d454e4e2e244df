"""Agreement with results that Corrfunc and pycorr published, and with TreeCorr."""

import brute
import numpy as np
import pytest
import treecorr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import FortranFile

from shatterkit import Catalog, correlation, read_catalog

PYCORR_BINS = {
    "s": {"edges": np.logspace(-0.5, 1, 31)},
    "theta": {"edges": np.logspace(-2, 0, 31)},
    "smu": {"edges": np.linspace(1, 41, 41), "mu_edges": np.linspace(-1, 1, 21)},
    "rppi": {"edges": np.linspace(1, 41, 41), "pi_edges": np.linspace(-20, 20, 41)},
}


def test_corrfunc_angular_counts(public_data):
    with FortranFile(public_data / "corrfunc/Mr19_mock_northonly.rdcz.ff") as file:
        for _ in range(3):
            file.read_record("u1")
        ra, dec, _, weights = (file.read_reals("<f8") for _ in range(4))
    bins = np.loadtxt(public_data / "corrfunc/angular_bins")
    expected = np.loadtxt(public_data / "corrfunc/Mr19_mock_wtheta.DD")
    edges = np.r_[bins[:, 0], bins[-1, 1]]
    weighted = correlation.pair_counts(Catalog.from_sky(ra, dec, weights=weights), edges=edges)
    plain = correlation.pair_counts(Catalog.from_sky(ra, dec), edges=edges, mean_separation=True)
    assert_array_equal(2 * weighted.npairs, expected[:, 0])
    assert_array_equal(
        correlation.pair_counts(Catalog.from_sky(ra, dec), edges=edges).npairs, plain.npairs
    )
    assert_allclose(plain.mean_separation, expected[:, 1], atol=1e-8)
    assert_allclose(weighted.weight / weighted.npairs, expected[:, 4], atol=1e-8)


@pytest.mark.parametrize("mode", PYCORR_BINS)
@pytest.mark.parametrize("weights", ["no_weights", "individual_weights"])
def test_pycorr_counts_and_estimates(public_data, mode, weights):
    def catalog(name):
        table = np.loadtxt(public_data / f"pycorr/catalogs/{name}.txt")
        made = Catalog(table[:, :3], weights=None if weights == "no_weights" else table[:, -1])
        return made.on_sky() if mode == "theta" else made

    def expected(name, shape):
        path = public_data / f"pycorr/twopoint_{mode}/{name}_{weights}.txt"
        return np.loadtxt(path)[:, -1].reshape(shape)

    d1, d2, r1, r2 = map(catalog, ("data_1", "data_2", "randoms_1", "randoms_2"))
    signed = PYCORR_BINS[mode]
    absolute = {name: edges[edges > -1e-9].clip(0) for name, edges in signed.items()}
    cross = correlation.pair_counts(d1, r1, **signed).weight
    assert_allclose(cross, expected("counts_D1R1", cross.shape), rtol=1e-8)
    for name, each in (("D1D1", d1), ("R1R1", r1)):
        twice = expected(f"counts_{name}", cross.shape)
        once = twice / 2 if twice.ndim == 1 else twice[:, twice.shape[1] // 2 :]
        assert_allclose(correlation.pair_counts(each, **absolute).weight, once, rtol=1e-8)
    xi = expected("correlation_function_auto1", cross.shape)
    if xi.ndim == 2:
        half = xi.shape[1] // 2
        xi = (xi[:, half:] + xi[:, half - 1 :: -1]) / 2
    else:
        found = correlation.clustering(d1, r1, other=d2, other_randoms=r2, **signed).xi
        assert_allclose(
            found, expected("correlation_function_cross", xi.shape), rtol=1e-6, atol=1e-6
        )
    assert_allclose(correlation.clustering(d1, r1, **absolute).xi, xi, rtol=1e-6, atol=1e-6)


def test_treecorr_exact_mode_on_the_sphere(rng):
    ours = [brute.random_catalog(rng, n, "sky") for n in (700, 500)]
    ours = [each[each.weights > 0] for each in ours]
    theirs = [
        treecorr.Catalog(
            ra=each.ra,
            dec=each.dec,
            ra_units="deg",
            dec_units="deg",
            w=each.weights,
            g1=each.shear.real,
            g2=each.shear.imag,
            k=each.scalar,
        )
        for each in ours
    ]
    options = {"min_sep": 1, "max_sep": 150, "nbins": 8, "sep_units": "deg", "brute": True}
    edges = np.geomspace(1, 150, 9)
    for peer, function, names in [
        (
            treecorr.GGCorrelation,
            correlation.shear_shear,
            {"xip": "xi_plus", "xim": "xi_minus", "xim_im": "xi_cross"},
        ),
        (
            treecorr.NGCorrelation,
            correlation.tangential_shear,
            {"xi": "gamma_t", "xi_im": "gamma_x"},
        ),
        (treecorr.KGCorrelation, correlation.scalar_shear, {"xi": "gamma_t", "xi_im": "gamma_x"}),
        (treecorr.KKCorrelation, correlation.scalar_scalar, {"xi": "xi"}),
        (treecorr.NKCorrelation, correlation.count_scalar, {"xi": "xi"}),
    ]:
        expected, found = peer(**options), function(*ours, edges=edges)
        expected.process(*theirs, metric="Arc")
        assert_array_equal(found.npairs, expected.npairs)
        for their_name, name in names.items():  # TreeCorr keeps its fields in float32
            assert_allclose(getattr(found, name), getattr(expected, their_name), atol=2e-7)


def test_a_simulated_survey_has_tangential_shear_around_its_mass(public_data):
    catalog = read_catalog(public_data / "lenspack/gal_cat.fits", convention="healpix")
    result = correlation.scalar_shear(catalog, edges=np.geomspace(1, 5, 4) / 60)
    assert (result.gamma_t > 5 * np.abs(result.gamma_x)).all()
