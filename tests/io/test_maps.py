"""HEALPix maps and masks, and export to SACC."""

import healpy as hp
import numpy as np
import pytest
import sacc
from numpy.testing import assert_allclose, assert_array_equal

import shatterkit
from shatterkit import Catalog, correlation, mocks
from shatterkit.cli import main
from shatterkit.errors import FileError, InputError


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("partial", [False, True])
def test_maps_that_healpy_writes(rng, tmp_path, nest, partial):
    maps, path = rng.normal(size=(3, 3072)).astype("f4"), tmp_path / "map.fits"
    maps[:, ::3] = hp.UNSEEN
    hp.write_map(
        path, list(maps), nest=nest, partial=partial, dtype=np.float32, column_names=["K", "Q", "U"]
    )
    seen = np.flatnonzero(np.arange(3072) % 3)
    found = shatterkit.read_map(path, scalar=0, g1="q", g2="U")
    assert_allclose(found.positions.T, hp.pix2vec(16, seen, nest=nest), atol=1e-14)
    assert_array_equal(found.scalar, maps[0, seen])
    assert_array_equal(found.shear, -maps[1, seen] + 1j * maps[2, seen])
    pieces = [shatterkit.read_map(path, part=(n, 4)) for n in range(4)]
    assert_array_equal(np.vstack([each.positions for each in pieces]), found.positions)
    assert_array_equal(np.concatenate([each.scalar for each in pieces]), found.scalar)
    output = tmp_path / "xi.ecsv"
    assert (
        main(
            [
                "shear-shear",
                str(path),
                "--g1",
                "Q",
                "--g2",
                "U",
                "--edges",
                "3,9",
                "-o",
                str(output),
            ]
        )
        == 0
    )
    assert_allclose(
        shatterkit.load(output).xi_minus, correlation.shear_shear(found, edges=[3, 9]).xi_minus
    )
    with pytest.raises(FileError, match="it has K, Q, U"):
        shatterkit.read_map(path, scalar="T")
    path.write_bytes(path.read_bytes()[:7000])
    with pytest.raises(FileError, match=r"map\.fits"):
        shatterkit.read_map(path)


def test_randoms_follow_the_mask_and_the_data_s_distances():
    mask = np.zeros(48)
    mask[[0, 20, 21]] = 1, 0.5, hp.UNSEEN
    data = Catalog.from_sky([0, 1], [0, 1], redshift=[0.1, 0.5], weights=[1, 3])
    randoms = mocks.in_mask(30_000, mask, like=data, ordering="nested", seed=1)
    fine = np.bincount(hp.vec2pix(4, *randoms.positions.T, nest=True), minlength=192)
    assert_allclose(fine, np.repeat(mask.clip(0), 4) * 5000, rtol=0.08)
    far = np.isclose(np.linalg.norm(randoms.positions, axis=1), np.linalg.norm(data.positions[1]))
    assert abs(far.mean() - 0.75) < 0.01
    assert randoms.unit == data.unit
    with pytest.raises(InputError, match="12 nside"):
        mocks.in_mask(5, np.ones(50))


@pytest.mark.parametrize("patches", [None, 12])
def test_sacc_reads_back_the_values_and_the_covariance(rng, tmp_path, patches):
    sources = Catalog.from_sky(*rng.random((2, 900)), shear=rng.normal(size=(900, 2)) @ [1, 1j])
    lenses = Catalog.from_sky(*rng.random((2, 300)))
    options = {
        "edges": [0.05, 0.1, 0.2],
        "patches": patches and correlation.patch_centers(sources, patches),
    }
    results = {
        ("s", "s"): correlation.shear_shear(sources, **options),
        ("s", "l"): correlation.tangential_shear(lenses, sources, **options),
        ("l", "l"): correlation.clustering(lenses, sources, **options),
    }
    correlation.to_sacc(results, redshifts={"s": ([0.5, 1], [1, 2])}).save_fits(
        str(tmp_path / "a.fits")
    )
    data = sacc.Sacc.load_fits(str(tmp_path / "a.fits"))
    theta, xi = data.get_theta_xi(sacc.standard_types.galaxy_shear_xi_minus, "s", "s")
    assert_allclose([theta, xi], [60 * results["s", "s"].separation, results["s", "s"].xi_minus])
    rows = data.indices(sacc.standard_types.galaxy_shearDensity_xi_t, ("s", "l"))
    assert_allclose(np.diag(data.covariance.dense)[rows], results["s", "l"].gamma_t_error ** 2)
    assert_allclose(data.get_mean(sacc.standard_types.galaxy_density_xi), results["l", "l"].xi)
