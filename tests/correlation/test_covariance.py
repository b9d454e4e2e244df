"""Errors from patches: against direct sums, peers, and noise whose variance is known."""

import itertools
import tracemalloc
import warnings

import brute
import numpy as np
import pytest
import treecorr
from numpy.testing import assert_allclose

import shatterkit
from shatterkit import Catalog, correlation, mocks
from shatterkit._engine.running import memory, tasks
from shatterkit.errors import ShatterkitWarning, TooLargeError

pytestmark = pytest.mark.filterwarnings("ignore:.*(cannot be inverted|not reliable)")
EDGES = np.array([0.05, 0.2, 0.45])


def in_patches(rng, n, side=3, **fields):
    x = rng.random((n, 2))
    return Catalog(x, patch=np.floor(side * x) @ [1, side], **fields)


def test_landy_szalay_weights_its_counts_and_their_totals_alike(rng):
    data, randoms = (in_patches(rng, n, weights=rng.uniform(0.5, 2, n)) for n in (200, 300))
    lost = 9 / (2 + np.sqrt(2) * 8)

    def fraction(a, b, patch):
        ends = 1 * (a.patch == patch)[:, None] + (b.patch == patch)
        weights = np.outer(a.weights, b.weights) * np.choose(ends, [1, 1 - lost, 0])
        pairs = brute.each_pair(a, b)
        return brute.binned(EDGES, brute.separations(a, b), weights, pairs) / weights[pairs].sum()

    samples = [
        (fraction(data, data, k) - 2 * fraction(data, randoms, k)) / fraction(randoms, randoms, k)
        for k in range(9)
    ]
    result, expected = (
        correlation.clustering(data, randoms, edges=EDGES),
        8 * np.cov(np.transpose(samples), bias=True),
    )
    assert_allclose(result.covariance(), expected, rtol=1e-8)
    assert_allclose(result.xi_error**2, expected.diagonal(), rtol=1e-8)


def test_the_three_point_estimator_does_so_too(rng):
    data, randoms = (in_patches(rng, n, 2, weights=rng.uniform(0.5, 2, n)) for n in (30, 40))
    x, w, patch = (
        np.concatenate([getattr(c, name) for c in (data, randoms)])
        for name in ("positions", "weights", "patch")
    )
    corners = np.array([each for each in np.ndindex(70, 70, 70) if each[0] < each[1] < each[2]]).T
    sides = np.linalg.norm(x[corners] - x[np.roll(corners, 1, 0)], axis=2)
    inside, lone, samples = (sides < 0.6).all(axis=0), 4 / (3 + np.sqrt(3) * 3), []
    for k in range(4):
        kept = 1 - np.choose((patch[corners] == k).sum(axis=0), [0, lone, (1 + lone) / 2, 1])
        weight, n_randoms = w[corners].prod(axis=0) * kept, (corners >= 30).sum(axis=0)
        terms = [
            weight[inside & (n_randoms == n)].sum() / weight[n_randoms == n].sum() for n in range(4)
        ]
        samples.append(np.dot(terms, [1, -3, 3, -1]) / terms[3])
    result = correlation.clustering_tuples(data, randoms, upper=0.6, order=3)
    assert_allclose(result.zeta_error**2, 3 * np.var(samples), rtol=1e-4)


def test_pycorr_s_corrected_covariance(public_data):
    given, expected = (
        np.load(public_data / "cut-sky" / name) for name in ("catalog.npz", "expected.npz")
    )
    data, randoms = (
        Catalog(
            given[f"{x}_position"],
            weights=given[f"{x}_weight"].astype(float) * given[f"{x}_weight_fkp"],
            patch=given[f"{x}_patch"],
        )
        for x in ("data", "randoms")
    )
    result = correlation.clustering(data, randoms, edges=expected["pycorr_s_edges"])
    for ours, theirs in (("match", "match"), ("simple", "plain")):
        assert_allclose(
            result.covariance(cross_patch=ours),
            expected[f"pycorr_jackknife_cov_{theirs}"],
            rtol=1e-7,
        )


def test_treecorr_s_match(rng):
    g1, g2 = rng.normal(size=(2, 900))
    ours = in_patches(rng, 900, shear=g1 + 1j * g2)
    theirs = treecorr.Catalog(
        x=ours.positions[:, 0], y=ours.positions[:, 1], g1=g1, g2=g2, patch=ours.patch
    )
    gg = treecorr.GGCorrelation(min_sep=0.05, max_sep=0.45, nbins=2, brute=True)
    gg.process(theirs)
    result = correlation.shear_shear(ours, edges=[0.05, 0.15, 0.45])
    for kind in ("match", "simple"):
        expected = gg.estimate_cov("jackknife", cross_patch_weight=kind)
        assert_allclose(result.covariance(cross_patch=kind), expected, atol=1e-5 * expected.max())


@pytest.mark.parametrize("method", ["jackknife", "bootstrap"])
@pytest.mark.parametrize("order", [2, 3])
def test_the_noise_of_tuples_that_span_patches_counts_once(rng, method, order):
    x, ratios = rng.random((500 if order == 2 else 250, 2)), []
    for seed in range(60):
        noise = Catalog(x, scalar=rng.choice([-1, 1], len(x)), patch=np.floor(7 * x) @ [1, 7])
        if order == 2:
            result = correlation.scalar_scalar(noise, edges=[0.2, 0.3])
        else:
            result = correlation.scalar_three_point(noise, edges=[0.2, 0.3])
        found = [
            result.covariance(method=method, resamples=40, seed=seed, cross_patch=each)
            for each in ("match", "simple")
        ]
        ratios.append(np.ravel(found) * result.weight.item())  # the true variance is 1 / weight
    matched, simple = np.mean(ratios, axis=0)
    assert matched == pytest.approx(1, abs=0.15)
    assert simple == pytest.approx(order if method == "jackknife" else 1 / order, rel=0.2)


def test_any_function_of_results_is_resampled(rng):
    data, randoms = (mocks.uniform(n, box=1, seed=n) for n in (1500, 2000))
    centres = correlation.patch_centers(randoms, 12)
    wedges = correlation.clustering(
        data, randoms, edges=EDGES / 2, mu_edges=[0, 0.5, 1], patches=centres
    )
    plain = correlation.clustering(data, randoms, edges=EDGES / 2, patches=centres)
    mixing = np.c_[np.eye(2), -3 * np.eye(4)[::2]]
    for options in ({}, {"method": "bootstrap", "resamples": 20, "seed": 1}):
        joint = correlation.covariance([plain, wedges], **options)
        found = correlation.covariance(
            [plain, wedges], statistic=lambda a, b: a.xi - 3 * b.xi[:, 0], **options
        )
        assert_allclose(found, mixing @ joint @ mixing.T, rtol=1e-9)
        derived = wedges.covariance(statistic=lambda a: a.multipoles([0, 2]), **options)
        assert_allclose(derived, wedges.multipoles([0, 2]).covariance(**options), rtol=1e-9)
    assert np.isnan(plain.covariance(statistic=lambda a: a.dd)).all()


def test_a_covariance_that_cannot_serve_gets_a_warning(rng):
    catalog = in_patches(rng, 600, 2, scalar=rng.normal(size=600))
    with pytest.warns(ShatterkitWarning, match="4 values from 4 patches has a rank of at most 3"):
        correlation.scalar_scalar(catalog, edges=np.linspace(0, 0.1, 5)).covariance()
    with pytest.warns(ShatterkitWarning, match="span patches"):
        correlation.scalar_scalar(catalog, edges=[0.5, 0.7]).covariance(method="bootstrap")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        correlation.scalar_scalar(catalog, edges=np.linspace(0, 0.1, 4)).covariance(
            method="bootstrap"
        )


def test_errors_saved_before_the_correction_get_a_warning(rng, tmp_path):
    result = correlation.scalar_scalar(
        in_patches(rng, 300, scalar=rng.normal(size=300)), edges=EDGES
    )
    del result.parameters["cross_patch"]
    result.save(tmp_path / "old.fits")
    with pytest.warns(ShatterkitWarning, match="take them from covariance"):
        loaded = shatterkit.load(tmp_path / "old.fits")
    assert_allclose(loaded.covariance(), result.covariance(cross_patch="match"))


@pytest.mark.parametrize("count", [7, 20, 60])
def test_no_patch_is_left_empty_between_separate_fields(rng, count):
    corners, sizes = rng.uniform([0, -40], [360, 40], (7, 2)), rng.integers(200, 3000, 7)
    sky = Catalog.from_sky(
        *(np.repeat(corners, sizes, axis=0) + 5 * rng.random((sizes.sum(), 2))).T
    )
    nearest = (sky.positions @ correlation.patch_centers(sky, count).T).argmax(axis=1)
    assert len(set(nearest)) == count


def assert_patch_sums(result, name, patches, values):
    """`patches` is (points, tuples), and `values` (tuples, bins) holds each tuple's weight in its bin."""
    inside = (patches[..., None] == result.sums["labels"]).mean(axis=0)
    for kind, part in (("touching", inside > 0), ("share", inside)):
        found = result.sums[f"{kind}.{name}"][..., 1]
        assert_allclose(found.reshape(len(found), -1), part.T @ values, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("cross", [False, True])
@pytest.mark.parametrize("options", [{}, {"mu_edges": [0, 0.4, 1], "los": "z"}])
def test_each_patch_has_the_sums_of_its_own_pairs(rng, cross, options):
    x, patch, w = rng.random((700, 3)), rng.integers(40, size=700), rng.uniform(0.5, 2, 700)
    a = Catalog(x, weights=w, patch=patch)
    b = a[:300] if cross else a
    i, j = np.nonzero(brute.each_pair(a, b))
    r = np.linalg.norm(x[i] - x[j], axis=1)
    bins = np.digitize(r, EDGES)[:, None] == [1, 2]
    if options:
        is_along = np.abs(x[i, 2] - x[j, 2]) >= 0.4 * r
        bins = (bins[..., None] & (is_along[:, None, None] == [0, 1])).reshape(-1, 4)
    result = correlation.pair_counts(a, b, edges=EDGES, **options)
    assert_patch_sums(result, "pairs", patch[[i, j]], bins * (w[i] * w[j])[:, None])


@pytest.mark.parametrize(
    ("measure", "name"),
    [
        (lambda c: correlation.scalar_three_point(c, edges=[0, 0.4]), "triangles"),
        (lambda c: correlation.scalar_three_point(c, edges=[0, 0.4], theta=1e-9), "triangles"),
        (lambda c: correlation.count_tuples(c, upper=0.4, order=3), "tuples"),
        (lambda c: correlation.scalar_n_point(c, order=3, edges=[0, 0.4]), "tuples"),
    ],
)
def test_each_patch_has_the_sums_of_its_own_triples(rng, measure, name):
    x, w = rng.random((90, 3)), rng.uniform(0.5, 2, 90)
    patch = (np.floor(2 * x) @ [1, 2, 4]).astype(int)
    corners = np.array(list(itertools.combinations(range(90), 3))).T
    near = (np.linalg.norm(x[corners] - x[np.roll(corners, 1, 0)], axis=2) < 0.4).all(axis=0)
    result = measure(Catalog(x, weights=w, scalar=w, patch=patch))
    assert_patch_sums(result, name, patch[corners], (near * w[corners].prod(axis=0))[:, None])


@pytest.mark.parametrize(
    ("function", "n", "options"),
    [
        (correlation.shear_shear, 20_000, {}),
        (correlation.tangential_shear, 10_000, {}),
        (correlation.shear_three_point, 1500, {}),
        (correlation.shear_multipoles, 6000, {"max_order": 2}),
    ],
)
def test_cells_stay_in_their_patches(rng, function, n, options):
    # Tight groups, each in one patch, merge into cells and yet stay in their bins.
    places = np.repeat(rng.random((15, 2)), n // 15, axis=0)
    x = places + 1e-7 * rng.random(places.shape)
    c = Catalog(x, patch=np.floor(2 * places) @ [1, 2], shear=np.exp(3j * places[:, 0]) + 1)
    given = [c] * (1 + (function is correlation.tangential_shear))
    exact, opened = (
        function(*given, edges=[0.01, 0.3, 0.7], theta=x, **options) for x in (0, 1e-3)
    )
    assert (opened.vector != exact.vector).any()
    for name, sums in exact.sums.items():
        assert_allclose(opened.sums[name], sums, atol=1e-4 * np.abs(sums).max(), err_msg=name)


def test_fewer_threads_run_before_many_patches_are_refused(rng, monkeypatch):
    c, edges = in_patches(rng, 300, 7, scalar=rng.normal(size=300)), np.linspace(0, 0.6, 9)
    expected = correlation.scalar_three_point(c, edges=edges)
    for module in (memory, tasks):
        monkeypatch.setattr(module, "memory_limit", lambda: 30e6)
    tracemalloc.start()
    found = correlation.scalar_three_point(c, edges=edges, threads=64)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
    assert_allclose(found.zeta_error, expected.zeta_error, rtol=0)
    with pytest.raises(TooLargeError, match="fewer bins or patches"):
        correlation.scalar_three_point(c, edges=np.linspace(0, 0.6, 15))


def test_sample_variance_beyond_the_size_of_a_patch_gets_a_warning(rng):
    x, noise = rng.random((3000, 2)), rng.normal(size=3000)
    with pytest.warns(ShatterkitWarning, match="too small by half"):
        correlation.scalar_scalar(
            Catalog(x, scalar=np.sin(9 * x[:, 0])), edges=[0.2, 0.3], patches=30
        )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        correlation.scalar_scalar(Catalog(x, scalar=noise), edges=[0.2, 0.3], patches=30)
        correlation.scalar_scalar(
            Catalog(x, scalar=np.sin(9 * x[:, 0])), edges=[0, 0.03], patches=30
        )
