"""Ordinary but awkward input, given to every public function that takes points."""

import contextlib
import warnings

import numpy as np
import pytest
from astropy.table import Column
from numpy.testing import assert_allclose, assert_array_equal

from shatterkit import (
    Catalog,
    correlation,
    density,
    fourier,
    gravity,
    lensing,
    nbody,
    neighbors,
    sph,
)
from shatterkit.errors import InputError, ShatterkitWarning

EDGES, RANDOMS = [0.1, 0.2, 0.3], np.random.default_rng(1).random((80, 3))
SCREENED = nbody.Kernel(lambda r: 1 / (1 + r))


def values(x):
    return np.cos(np.arange(len(x)))


def fields(x):
    return Catalog(x, scalar=values(x))


def sky(x):
    flat = Catalog(x).positions
    return Catalog.from_sky(flat[:, 0], flat[:, 1], scalar=values(x), shear=values(x) * 1j)


def on(function, make=lambda x: x, *more, **options):
    return pytest.param(
        lambda x, **run: function(make(x), *more, **options, **run), id=function.__name__
    )


def spectrum(x, **run):
    return fourier.power_spectrum(fourier.density_field(x, box=1, nmesh=8, **run), **run)


CALLS = [
    on(correlation.pair_counts, edges=EDGES),
    on(correlation.clustering, Catalog, RANDOMS, edges=EDGES),
    on(correlation.clustering_three_point, Catalog, RANDOMS, edges=EDGES),
    on(correlation.clustering_multipoles, Catalog, RANDOMS, edges=EDGES),
    on(correlation.clustering_tuples, Catalog, RANDOMS, upper=0.3, order=3),
    on(correlation.scalar_scalar, fields, edges=EDGES),
    on(correlation.scalar_three_point, fields, edges=EDGES),
    on(correlation.scalar_multipoles, fields, edges=EDGES),
    on(correlation.scalar_n_point, fields, order=3, edges=EDGES),
    on(correlation.shear_shear, sky, edges=EDGES),
    on(correlation.scalar_shear, sky, edges=EDGES),
    on(correlation.tangential_shear, sky, sky(RANDOMS), edges=EDGES),
    on(correlation.count_scalar, Catalog, fields(RANDOMS), edges=EDGES),
    on(correlation.shear_three_point, sky, edges=EDGES),
    on(correlation.shear_multipoles, sky, edges=EDGES),
    on(correlation.count_tuples, upper=0.3, order=3),
    on(correlation.estimate_tuples, upper=0.3, order=3, seed=1),
    on(correlation.find_tuples, upper=0.2, order=3),
    on(correlation.largest_span, order=3),
    on(spectrum),
    on(lensing.solve, sky),
    on(neighbors.nearest, k=3),
    on(neighbors.within, radius=0.3),
    on(neighbors.count_within, radius=0.3),
    on(neighbors.closest_pair),
    on(neighbors.diameter),
    on(neighbors.hausdorff, Catalog, RANDOMS),
    on(neighbors.set_distance, Catalog, RANDOMS),
    on(neighbors.correlation_dimension, radii=EDGES),
    on(density.kde),
    on(density.select_bandwidth),
    pytest.param(lambda x, **run: density.regress(x, values(x), **run), id="regress"),
    pytest.param(
        lambda x, **run: density.classify(x, values(x) > 0, RANDOMS, **run), id="classify"
    ),
    pytest.param(lambda x, **run: nbody.solve(SCREENED, x, **run), id="nbody"),
    on(gravity.field),
    on(sph.density, neighbors=8),
    on(sph.image, neighbors=8, pixels=4),
    pytest.param(
        lambda x, **run: sph.interpolate(x, values(x), neighbors=8, **run), id="interpolate"
    ),
]


def numbers(result):
    return [x for x in vars(result).values() if isinstance(x, np.ndarray | float | int)]


@pytest.mark.parametrize("call", CALLS)
def test_every_function_takes_what_people_have(call, rng, tmp_path):
    x = rng.random((70, 3), np.float32).astype(float)
    x[1] = x[0]
    before = x.copy()
    expected = numbers(call(x, threads=1))
    np.save(tmp_path / "x.npy", x)
    forms = (
        x.astype(">f8"),
        x.astype("f4"),
        x.repeat(2, axis=1)[:, ::2],
        np.asfortranarray(x),
        x.tolist(),
    )
    for form in (*forms, Column(x), np.load(tmp_path / "x.npy", mmap_mode="r")):
        for found, wanted in zip(numbers(call(form, threads=3)), expected, strict=True):
            assert_allclose(1.0 * found, 1.0 * wanted, rtol=1e-14)
    assert_array_equal(x, before)

    for bad in (
        np.where(x == x[5, 1], np.nan, x),
        np.where(x == x[5, 1], np.inf, x),
        np.ma.masked_equal(x, x[5, 1]),
    ):
        with pytest.raises(InputError, match="row 5"):
            call(bad)
    with pytest.raises(InputError, match="threads"):
        call(x, threads=0)

    # None, one, all in one place, and all on a line: a result or a clear error.
    for odd in (x[:0], x[:1], np.full((40, 3), 0.5), x[:, :1].repeat(3, axis=1)):
        with contextlib.suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", ShatterkitWarning)
            assert call(odd).to_table().colnames
