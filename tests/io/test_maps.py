"""HEALPix maps and masks, and export to SACC."""

import healpy as hp
import healsparse
import numpy as np
import pytest
import sacc
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import shatterkit
from shatterkit import Catalog, correlation, mocks
from shatterkit.cli import main
from shatterkit.errors import FileError, InputError, ShatterkitWarning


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


@pytest.mark.parametrize("nside", [3, 5, 12])
def test_ring_maps_of_any_nside(tmp_path, nside):
    pixels = np.arange(12 * nside**2)
    hp.write_map(tmp_path / "a.fits", 1.0 * pixels, dtype="f8", fits_IDL=False)
    found = shatterkit.read_map(tmp_path / "a.fits")
    assert_allclose(found.positions.T, hp.pix2vec(nside, pixels), atol=1e-14)
    randoms = mocks.in_mask(30_000, pixels % 3 == 0, seed=1)
    assert set(hp.vec2pix(nside, *randoms.positions.T)) == set(pixels[::3])
    everywhere = mocks.in_mask(48_000, np.ones(len(pixels)), seed=1)
    assert_allclose(np.bincount(hp.vec2pix(2, *everywhere.positions.T)), 1000, rtol=0.15)
    with pytest.raises(InputError, match="power of 2"):
        shatterkit.map_catalog(pixels, ordering="nested")


@pytest.mark.parametrize(
    ("dtype", "card"),
    [("f4", ("BAD_DATA", -9999.9)), ("f8", ("BAD_DATA", 0.0)), ("i2", ("TNULL1", -1))],
)
def test_a_file_s_own_mark_for_no_data(tmp_path, dtype, card):
    values = np.where(np.arange(48) < 5, card[1], np.arange(48))
    hp.write_map(
        tmp_path / "a.fits",
        values,
        dtype=dtype,
        extra_header=[card],
        column_units="K",
        column_names=["T"],
    )
    found = shatterkit.read_map(tmp_path / "a.fits")
    assert (found.scalar.tolist(), found.column_units) == (list(range(5, 48)), {"scalar": "K"})
    assert (
        shatterkit.read_map(tmp_path / "a.fits", weights="T/T", where="T < 8").weights.tolist()
        == [1] * 3
    )


@pytest.mark.parametrize("kind", ["f4", "i4", "bool", "bits", "wide", "records"])
def test_masks_that_healsparse_writes(tmp_path, kind):
    pixels = np.r_[9000:9040, 70:75, 5000]
    options = {
        "bits": {"dtype": bool, "bit_packed": True},
        "wide": {"dtype": healsparse.WIDE_MASK, "wide_mask_maxbits": 20},
        "records": {"dtype": [("depth", "f4"), ("frac", "f8")], "primary": "frac"},
    }
    sparse = healsparse.HealSparseMap.make_empty(
        4, 32, **options.get(kind) or {"dtype": np.dtype(kind)}
    )
    for run in np.split(pixels, [40]):  # so that the blocks are out of order
        if kind == "wide":
            sparse.set_bits_pix(run, [17])
        else:
            sparse[run] = np.ones(len(run), bool if kind == "bits" else sparse.dtype)
    sparse.write(str(tmp_path / "mask.hsp"))
    found = shatterkit.read_map(tmp_path / "mask.hsp")
    assert_allclose(found.positions.T, hp.pix2vec(32, np.sort(pixels), nest=True), atol=1e-14)
    assert (found.scalar == 1).all()
    assert sum(len(shatterkit.read_map(tmp_path / "mask.hsp", part=(n, 2))) for n in range(2)) == 46
    for mask in (found, sparse["frac"] if kind == "records" else sparse):
        randoms = mocks.in_mask(2000, mask, seed=1)
        assert set(hp.vec2pix(32, *randoms.positions.T, nest=True)) == set(pixels)
    assert main(["pair-counts", str(tmp_path / "mask.hsp"), "--edges", "1,2", "--quiet"]) == 0


def test_a_galactic_map_is_not_paired_with_equatorial_points_in_silence(tmp_path):
    hp.write_map(tmp_path / "a.fits", np.ones(12), dtype="f8", coord="G")
    (tmp_path / "a.csv").write_text("ra,dec\n1,2\n")
    with pytest.warns(ShatterkitWarning, match="COORDSYS = G"):
        kappa = shatterkit.read_map(tmp_path / "a.fits")
    with pytest.warns(ShatterkitWarning, match="equatorial and galactic"):
        correlation.pair_counts(shatterkit.read_catalog(tmp_path / "a.csv"), kappa, edges=[1, 2])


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


@pytest.mark.parametrize("number", [1, "1", -1])
def test_a_column_s_number_is_never_a_constant(tmp_path, number):
    hp.write_map(tmp_path / "m.fits", np.arange(12.0))
    with pytest.raises(FileError, match="no column is named"):
        shatterkit.read_map(tmp_path / "m.fits", weights=number)


def test_the_indexing_that_a_header_states_decides(tmp_path):
    path = tmp_path / "m.fits"
    hp.write_map(path, np.arange(12.0))
    fits.setval(path, "OBJECT", value="PARTIAL", ext=1)
    assert shatterkit.read_map(path).scalar.tolist() == list(range(12))
    fits.setval(path, "ORDERING", value="NUNIQ", ext=1)
    with pytest.raises(FileError, match="many sizes"):
        shatterkit.read_map(path)
