"""Tables that other programs write: their units, masks, frames and layouts."""

import bz2
import gzip
import io
import tracemalloc
import zipfile

import astropy.units as u
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from astropy.cosmology import Planck18
from astropy.cosmology.units import littleh
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from numpy.testing import assert_allclose, assert_array_equal

from shatterkit import correlation, read_catalog
from shatterkit.errors import FileError, InputError, ShatterkitWarning

pytestmark = [
    pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning"),
    pytest.mark.filterwarnings("error::shatterkit.errors.ShatterkitWarning"),
]
RA, DEC, W = np.array([[10.5, 200.25, 359.0], [-5.5, 60.0, 1.25], [1.0, 1500.0, 0.5]])
OPTIONS = {
    "a.ecsv": {},
    "a.fits": {},
    "a.hdf5": {"path": "t", "serialize_meta": True},
    "a.parquet": {},
    "a.vot": {"format": "votable"},
    "b.vot": {"format": "votable", "tabledata_format": "binary2"},
    "a.tbl": {"format": "ascii.ipac"},
    "a.mrt": {"format": "ascii.mrt"},
}
ASTROPY = list(OPTIONS)[:4]


def written(folder, name, table, **more):
    table.write(folder / name, **OPTIONS[name], **more)
    return folder / name


@pytest.mark.parametrize("name", OPTIONS)
def test_units_masks_and_parts_in_every_format(tmp_path, name):
    table = Table(
        {"id": list("abc"), "ra": np.radians(RA), "dec": 60 * DEC},
        units={"ra": "rad", "dec": "arcmin"},
    )
    table["w"], table["n"] = (
        MaskedColumn(W, mask=[0, 1, 0]),
        MaskedColumn([4, 5, 6], mask=[0, 0, 1]),
    )
    path = written(tmp_path, name, table)
    parts = [read_catalog(path, weights=False, part=(n, 2)) for n in range(2)]
    assert_allclose(np.hstack([[each.ra, each.dec] for each in parts]), [RA, DEC], rtol=1e-12)
    for column, row in (("w", 1), ("n", 2)):
        with pytest.raises(InputError, match=f"column {column} has 1 NaN.*row {row}"):
            read_catalog(path, weights=column)
    with pytest.raises(InputError, match="row 2 "):  # the file's own row, whichever part meets it
        [read_catalog(path, weights="n", part=(n, 2)) for n in range(2)]
    assert read_catalog(path, where="id == 'c'").weights.tolist() == [0.5]


@pytest.mark.parametrize("name", ["a.ecsv", "a.vot", "a.tbl", "a.fits"])
@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_compressed_files(tmp_path, name, pack):
    path = written(tmp_path, name, Table({"ra": RA, "dec": DEC}))
    (tmp_path / "packed").write_bytes(pack(path.read_bytes()))
    assert_array_equal(read_catalog(tmp_path / "packed").dec, DEC)


@pytest.mark.parametrize("name", ASTROPY)
def test_little_h_and_cz(tmp_path, name):
    table = QTable(
        {"x": RA * u.Mpc / littleh, "y": 1000 * W * u.kpc / littleh, "m": W * u.Msun / littleh}
    )
    table["cz"], table["a"], table["d"] = 10 * W * u.km / u.s, RA * u.deg, DEC * u.deg
    path = written(tmp_path, name, table)
    catalog = read_catalog(path, weights="m")
    assert (catalog.unit, catalog.column_units) == ("Mpc/h", {"weights": "solMass/h"})
    assert_allclose(catalog.positions.T, [RA, W])
    far = read_catalog(path, ra="a", dec="d", redshift="cz")
    expected = Planck18.comoving_distance(10 * W / 299792.458).value * Planck18.h
    assert_allclose(np.linalg.norm(far.positions, axis=1), expected, rtol=1e-7)


@pytest.mark.parametrize("name", ASTROPY)
@pytest.mark.parametrize("frame", ["icrs", "galactic", "fk4"])
def test_skycoord_columns_come_in_icrs(tmp_path, name, frame):
    sky = SkyCoord(RA * u.deg, DEC * u.deg)
    catalog = read_catalog(written(tmp_path, name, QTable({"c": sky.transform_to(frame)})))
    assert_allclose([catalog.ra, catalog.dec], [RA, DEC], atol=1e-7)


def test_galactic_columns_are_converted_unless_they_are_named(tmp_path):
    path = tmp_path / "g.csv"
    path.write_text("GLON,GLAT\n0,90\n0,0\n")
    converted, kept = read_catalog(path), read_catalog(path, ra="GLON", dec="GLAT")
    assert_allclose(
        [converted.ra, converted.dec], [[192.8595, 266.4050], [27.1283, -28.9362]], atol=1e-4
    )
    assert kept.dec.tolist() == [90, 0]
    with pytest.warns(ShatterkitWarning, match="equatorial and galactic"):
        correlation.pair_counts(converted, kept, edges=[1, 2])
    path.write_text("l,b,e1,e2\n0,90,0,0\n")
    with pytest.raises(InputError, match="axes of its shears"):
        read_catalog(path)


def test_a_journal_s_table_splits_its_angles(tmp_path):
    sky = SkyCoord(RA * u.deg, [-0.5, 60, 1.25] * u.deg)
    path = written(tmp_path, "a.mrt", Table({"coord": sky}))
    path.write_text(path.read_text().replace("+00 30", "-00 30"))  # astropy writes -0 as +0
    catalog = read_catalog(path)
    assert_allclose([catalog.ra, catalog.dec], [RA, sky.dec.deg], atol=1e-9)


def test_sexagesimal_strings_in_fits(tmp_path):
    table = Table({"RA": ["01:00:00", "13 00 00"], "DEC": ["-00:30:00", "+10:00:00"]})
    catalog = read_catalog(written(tmp_path, "a.fits", table))
    assert_allclose([catalog.ra, catalog.dec], [[15, 195], [-0.5, 10]])


def test_every_detector_of_an_ldac_file_is_read(tmp_path):
    def pair(rows):
        head = fits.Column("Field Header Card", "80A", array=["END"])
        yield fits.BinTableHDU.from_columns([head], name="LDAC_IMHEAD")
        yield fits.BinTableHDU(
            Table({"ALPHA_J2000": RA[rows], "DELTA_J2000": DEC[rows]}), name="LDAC_OBJECTS"
        )

    fits.HDUList([fits.PrimaryHDU(), *pair([0]), *pair([1, 2])]).writeto(tmp_path / "a.cat")
    assert_array_equal(read_catalog(tmp_path / "a.cat").ra, RA)
    assert_array_equal(read_catalog(tmp_path / "a.cat", table=4).ra, RA[1:])
    with pytest.raises(FileError, match=r"no table STARS; its tables are 1 \(LDAC_IMHEAD\)"):
        read_catalog(tmp_path / "a.cat", table="STARS")


@pytest.mark.parametrize(
    "hdu",
    [
        lambda: fits.table_to_hdu(
            Table({"x": MaskedColumn(np.array([1, 9, 3], "u2"), mask=[0, 1, 0], fill_value=7)})
        ),
        lambda: fits.BinTableHDU.from_columns(
            [fits.Column("x", "I", array=np.array([1, 65535, 3], "u2"), bzero=32768, null=32767)]
        ),
        lambda: fits.TableHDU.from_columns([fits.Column("x", "I4", array=[1, -99, 3], null="-99")]),
    ],
)
def test_null_values_of_fits(tmp_path, hdu):
    hdu().writeto(tmp_path / "a.fits")
    with pytest.warns(ShatterkitWarning, match="dropped 1"):
        assert read_catalog(tmp_path / "a.fits", drop_invalid=True).positions.ravel().tolist() == [
            1,
            3,
        ]


@pytest.mark.parametrize(
    "options",
    [{}, {"format": "table", "data_columns": ["n"]}, {"complib": "blosc:zstd", "complevel": 5}],
)
def test_pandas_hdf5(tmp_path, options):
    frame = pd.DataFrame(
        {"name": list("abc"), "ra": RA, "n": [4, 5, 6], "dec": DEC, "good": [True, False, True]}
    )
    frame.to_hdf(tmp_path / "a.h5", key="galaxies", **options)
    catalog = read_catalog(tmp_path / "a.h5", weights="n", where="good")
    assert_array_equal([catalog.ra, catalog.dec, catalog.weights], [RA[::2], DEC[::2], [4, 6]])


@pytest.mark.parametrize(
    ("attributes", "unit"),
    [
        ({"Units": "ckpc/h"}, "kpc/h"),
        ({"UNIT": np.array([b"h^-1 Mpc"])}, "Mpc/h"),
        ({"to_cgs": 3.085678e21, "length_scaling": 1.0, "h_scaling": -1.0}, "kpc/h"),
        (
            {
                "Conversion factor to CGS (not including cosmological corrections)": [
                    3.08567758e24
                ],
                "U_L exponent": [1.0],
            },
            "Mpc",
        ),
    ],
)
def test_hdf5_attributes_give_units_after_a_user_block(tmp_path, attributes, unit):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=1024) as file:
        file["halos/pos"] = np.eye(3)
        file["halos/pos"].attrs.update(attributes)
    assert read_catalog(tmp_path / "a.h5").unit == unit
    assert read_catalog(tmp_path / "a.h5", length_unit="pc").unit == "pc"


def test_gaps_in_hdf5_are_never_zeros(tmp_path):
    layout = h5py.VirtualLayout((4,), "f8")
    for n in range(2):
        with h5py.File(tmp_path / f"part{n}.h5", "w") as file:
            file["x"] = [1.0 + n, -99]
            file["x"].attrs["_FillValue"] = -99
        layout[2 * n : 2 * n + 2] = h5py.VirtualSource(f"part{n}.h5", "x", (2,))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    assert read_catalog(tmp_path / "all.h5").positions.ravel().tolist() == [1, -99, 2, -99]
    with pytest.raises(InputError, match="1 NaN"):
        read_catalog(tmp_path / "part1.h5")
    (tmp_path / "part1.h5").unlink()
    with pytest.raises(FileError, match=r"part1\.h5 is missing"):
        read_catalog(tmp_path / "all.h5")


def test_parquet_lists_and_nulls(tmp_path):
    pq.write_table(pa.table({"pos": [[1.0, 2], None, [3, 4], [5, None]]}), tmp_path / "a.parquet")
    with pytest.warns(ShatterkitWarning, match="dropped 2"):
        catalog = read_catalog(tmp_path / "a.parquet", drop_invalid=True)
    assert catalog.positions.tolist() == [[1, 2], [3, 4]]


def many_files(folder, rng):
    ra = rng.uniform(0, 360, 200)
    for n, rows in enumerate(np.split(np.arange(200), [3, 3, 50, 60, 70, 80, 90, 100, 110, 120])):
        unit = ["deg", "rad"][n % 2]
        Table({"RA": (ra[rows] * u.deg).to(unit), "DEC": 0.0 * rows}).write(
            folder / f"LRG_{n}.fits"
        )
        (folder / f"set/zone={n}").mkdir(parents=True)
        pq.write_table(
            pa.table({"ra": ra[rows], "dec": 0.0 * rows}), folder / f"set/zone={n}/p.parquet"
        )
    (folder / "set/_SUCCESS").touch()
    pq.write_table(pa.table({"ra": ra[:2], "dec": ra[:2]}), folder / "set/data_thumbnail.parquet")
    return ra


@pytest.mark.parametrize("count", [1, 3, 40])
def test_many_files_are_one_catalogue_that_ranks_divide(tmp_path, rng, count):
    ra = many_files(tmp_path, rng)
    for source in (
        tmp_path / "LRG_*.fits",
        tmp_path / "set",
        [tmp_path / f"LRG_{n}.fits" for n in range(11)],
    ):
        parts = [read_catalog(source, part=(n, count)) for n in range(count)]
        assert_allclose(np.concatenate([each.ra for each in parts]), ra, rtol=1e-14)
        assert count == 1 or max(map(len, parts)) < 120
    assert_array_equal(read_catalog(tmp_path / "set", where="zone == 3").ra, ra[50:60])


def test_files_that_do_not_belong_together_are_refused(tmp_path):
    for name, text in {
        "a": "x [kpc]\n1\n",
        "b": "x [Mpc]\n2\n",
        "c": "x\n3\n",
        "d": "x [kpc],w\n1,2\n",
    }.items():
        (tmp_path / f"{name}.csv").write_text(text)
    assert read_catalog(tmp_path / "[ab].csv").positions.ravel().tolist() == [1, 2000]
    for pattern in ("[ac].csv", "[ad].csv"):
        with pytest.raises(InputError, match="differ in their columns, units"):
            read_catalog(tmp_path / pattern)
    with pytest.raises(InputError, match="2 times"):
        read_catalog([tmp_path / "a.csv", tmp_path / "a*"])
    with pytest.raises(FileError, match="none that matches"):
        read_catalog(tmp_path / "*.fits")
    with pytest.raises(FileError, match="give a pattern"):
        read_catalog(tmp_path)


@pytest.mark.parametrize(
    ("header", "message", "used"),
    [
        ("x,y,WEIGHT,WEIGHT_FKP", "WEIGHT_FKP look.*only WEIGHT is used", True),
        ("x,y,w_sys,wei", "w_sys, wei look.*none is used", False),
        ("x,y,z,u,v,w", "taken for a velocity", False),
    ],
)
def test_weights_that_are_passed_over_are_named(tmp_path, header, message, used):
    (tmp_path / "a.csv").write_text(f"{header}\n{','.join('2' * len(header.split(',')))}\n")
    with pytest.warns(ShatterkitWarning, match=message):
        assert read_catalog(tmp_path / "a.csv").weighted == used
    assert read_catalog(tmp_path / "a.csv", weights=header.split(",")[-1]).weights == 2
    assert not read_catalog(tmp_path / "a.csv", weights=False).weighted


def test_a_box_in_another_unit_is_noticed(tmp_path):
    (tmp_path / "a.csv").write_text("x\n-40\n45\n")
    assert read_catalog(tmp_path / "a.csv", box=100).positions.ravel().tolist() == [60, 45]
    with pytest.warns(ShatterkitWarning, match="far outside"):
        read_catalog(tmp_path / "a.csv", box=10)


def test_sound_files_of_other_kinds_are_not_called_damaged(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}, 1], object))
    np.save(tmp_path / "cube.npy", np.zeros((2, 2, 2)))
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as archive:
        archive.writestr("sheet.xml", "<a/>")
    fits.writeto(tmp_path / "image.fits", np.eye(2))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = RA
    (tmp_path / "a.h5.gz").write_bytes(gzip.compress((tmp_path / "a.h5").read_bytes()))
    (tmp_path / "far.vot").write_text(
        '<VOTABLE><TABLE><DATA><FITS><STREAM href="other.fits"/></FITS></DATA></TABLE></VOTABLE>'
    )
    causes = {
        "objects.npy": "Python objects",
        "cube.npy": "shape",
        "book.xlsx": "spreadsheet",
        "image.fits": "image",
    }
    for name, cause in (
        causes | {"a.h5.gz": "unpack", "a.h5": "stars is not there", "far.vot": "only refers"}
    ).items():
        with pytest.raises(FileError, match=cause) as caught:
            read_catalog(tmp_path / name, table="stars" if name == "a.h5" else None)
        assert "damaged" not in str(caught.value).replace(str(tmp_path), "")


def test_headers_that_claim_too_much_are_refused_in_little_memory(tmp_path):
    table = Table({"x": RA})
    whole = written(tmp_path, "a.fits", table).read_bytes()
    (tmp_path / "a.fits").write_bytes(
        whole.replace(b"NAXIS2  =" + b"3".rjust(21), b"NAXIS2  =" + b"3000000000".rjust(21))
    )
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes()))
    whole = written(tmp_path, "a.vot", table).read_text()
    (tmp_path / "a.vot").write_text(whole.replace("<TABLE", '<TABLE nrows="3000000000" ', 1))
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (3 * 10**9,)}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (3 * 10**9,), "f8", chunks=True)
    tracemalloc.start()
    try:
        for path in tmp_path.iterdir():
            with pytest.raises(FileError, match=r"truncated|never written"):
                read_catalog(path)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("refers", [True, False])
@pytest.mark.parametrize(("frame", "equinox"), [("fk4", "B1950"), ("fk5", "J1975")])
def test_a_votable_s_coordinate_system_is_obeyed(tmp_path, frame, equinox, refers):
    ref = 'ref="old"' * refers
    (tmp_path / "t.xml").write_text(
        f'<VOTABLE version="1.1"><RESOURCE><COOSYS ID="old" system="eq_{frame.upper()}" '
        f'equinox="{equinox}"/><TABLE><FIELD name="RA" datatype="double" unit="deg" {ref}/>'
        f'<FIELD name="Dec" datatype="double" unit="deg" {ref}/><DATA><TABLEDATA>'
        "<TR><TD>10</TD><TD>20</TD></TR></TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    )
    expected = SkyCoord(10, 20, unit="deg", frame=frame, equinox=equinox).icrs
    catalog = read_catalog(tmp_path / "t.xml")
    assert_allclose([catalog.ra[0], catalog.dec[0]], [expected.ra.deg, expected.dec.deg])


def test_daophot_rows_run_over_several_lines(tmp_path):
    lines = ["#K TASK = phot name %-23s", "#", "#N ID    XCENTER\\", "#U ##    pixels\\"]
    lines += ["#F %-9d  %-10.3f", "#", "#N YCENTER   MAG\\", "#U pixels    mag\\"]
    lines += ["#F %-13.3f   %-12.3f", "#", "1        10.500\\", "   20.500    15.000"]
    lines += ["2        30.500\\", "   40.500    16.000"]
    padded = (x[:-1].ljust(79) + "\\" if x.endswith("\\") else x.ljust(80) for x in lines)
    (tmp_path / "t.mag").write_text("\n".join(padded))
    catalog = read_catalog(tmp_path / "t.mag", positions="col2,YCENTER")
    assert_array_equal(catalog.positions, [[10.5, 20.5], [30.5, 40.5]])
