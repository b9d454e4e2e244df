import gzip

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from shatterkit import read_catalog
from shatterkit.errors import FileError, InputError, ShatterkitWarning

COLUMNS = {"ra": [10.5, 200.25, 359.0], "dec": [-5.5, 60.0, 1.25], "weight": [1.0, 1500.0, 0.5]}
CSV = "ra,dec,weight\n10.5,-5.5,1.0\n200.25,60.0,1500.0\n359.0,1.25,0.5\n"
TEXTS = {
    "commas": CSV,
    "tabs": CSV.replace(",", "\t"),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "spaces": CSV.replace(",", "   "),
    "spaced commas": CSV.replace(",", ", "),
    "hash header": "# a catalogue of three\n# " + CSV.replace(",", " ") + "# the end\n",
    "prose after the header": "#"
    + CSV.replace(",", " ").replace("weight\n", "weight\n# made by me\n"),
    "titles": "Survey release 2\n\nSee the paper\n" + CSV,
    "crlf": CSV.replace("\n", "\r\n"),
    "no last newline": CSV.strip(),
    "fortran": CSV.replace("1500.0", "1.5D+03"),
    "quoted": "\n".join(",".join(f'"{x}"' for x in line.split(",")) for line in CSV.split()),
    "other names": CSV.replace("ra,dec,weight", "ALPHA_J2000,Dec_Deg,W"),
    "units in names": CSV.replace("ra,dec", "RA [deg],Dec (deg)").replace(",", " "),
    "a row of units": CSV.replace("weight\n", "weight\ndeg,deg,\n----,----,----\n"),
    "tabs and spaced names": ("id," + CSV.replace("\n", "\nNGC 1,", 3)).replace(",", "\t"),
    "names and empty rows": "id," + CSV.replace("\n", "\nNGC 1,", 3) + ",,,\n\n",
}


def check(catalog):
    assert_allclose([catalog.ra, catalog.dec, catalog.weights], list(COLUMNS.values()), rtol=1e-15)


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(tmp_path, name):
    (tmp_path / "cat.txt").write_bytes(TEXTS[name].encode())
    check(read_catalog(tmp_path / "cat.txt"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_encodings(tmp_path, encoding, pack):
    (tmp_path / "cat.csv").write_bytes(pack(f"# Müller's 5° field\n{CSV}".encode(encoding)))
    check(read_catalog(tmp_path / "cat.csv"))


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.ecsv", "a.hdf5", "a.parquet"])
def test_tables_with_their_units(tmp_path, name):
    table = Table(COLUMNS, units={"ra": "deg", "dec": "deg"})
    table["ra"], table["label"] = table["ra"].to("rad"), ["a", "b", "c"]
    options = {"path": "survey/galaxies", "serialize_meta": True} if "hdf5" in name else {}
    table.write(tmp_path / name, **options)
    catalog = read_catalog(tmp_path / name)
    check(catalog)
    assert catalog.source == {
        "file": name,
        "ra": "ra [rad]",
        "dec": "dec [deg]",
        "weights": "weight",
    }


def test_arrays_and_groups(tmp_path):
    np.save(tmp_path / "records.npy", Table(COLUMNS).as_array())
    np.savez(tmp_path / "columns.npz", **COLUMNS)
    with h5py.File(tmp_path / "group.h5", "w") as file:
        file.create_group("galaxies").update(COLUMNS)
    for name in ("records.npy", "columns.npz", "group.h5"):
        check(read_catalog(tmp_path / name))
    with h5py.File(tmp_path / "group.h5", "a") as file:
        file["stars/pos"] = np.eye(3)
    with pytest.raises(FileError, match="/galaxies, /stars"):
        read_catalog(tmp_path / "group.h5")
    assert_array_equal(read_catalog(tmp_path / "group.h5", table="stars").positions, np.eye(3))


@pytest.mark.parametrize("name", ["plain.npy", "plain.txt"])
def test_columns_without_names_are_never_guessed(tmp_path, name):
    values = np.transpose(list(COLUMNS.values()))
    (np.save if name.endswith("npy") else np.savetxt)(tmp_path / name, values)
    with pytest.raises(InputError, match=r"--positions.*col1, col2, col3"):
        read_catalog(tmp_path / name)
    check(read_catalog(tmp_path / name, ra="col1", dec="col2", weights="col3"))
    assert_array_equal(read_catalog(tmp_path / name, box=2000).positions, values % 2000)


@pytest.mark.parametrize("comment", ["", "# left out,1.0,2.0\n"])
def test_a_large_file_reads_the_same_through_arrow(tmp_path, rng, comment):
    values = rng.random((120_000, 2))
    rows = "".join(f"a,{x!r},{y!r}\n" for x, y in values.tolist())
    (tmp_path / "big.csv").write_text(f"title\n\nid,x,y\n{rows}{comment}")
    assert_array_equal(read_catalog(tmp_path / "big.csv").positions, values)


def test_z_beside_angles_is_a_redshift_used_only_on_request(tmp_path):
    (tmp_path / "cat.csv").write_text("RA,DEC,Z,e1,e2\n0,0,0.1,0.25,-0.5\n")
    on_sky = read_catalog(tmp_path / "cat.csv")
    assert (on_sky.geometry, on_sky.shear) == ("sky", 0.25 - 0.5j)
    assert read_catalog(tmp_path / "cat.csv", redshift=True).positions[0, 0] == pytest.approx(
        292.7, abs=0.1
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ra,dec,w,weight\n1,2,3,4\n", "w or weight; choose with weights="),
        ("ra,dec,x,y\n1,2,3,4\n", "both sky and Cartesian"),
        ("ra,ra,dec\n1,2,3\n", "ra or ra"),
        ("ra,dec,g1\n1,2,3\n", "usual name for g2"),
        ("ra,dec\n1,2\n3,4\n5\n", "line 4: 1 field"),
        ("ra,dec\n1,2\n3,4\n5,6,7\n", "line 4: 3 field"),
        ("ra,dec\n1,oops\n3,4\n5,6\n", "line 2: 'oops' in column dec"),
        ("ra,dec\n1,2\n3,\n5,6\n", "column dec has 1 NaN.*row 1"),
        ("ra,dec\n1,2\n#N/A,4\n5,6\n", "column ra has 1 NaN"),
        ("ra;dec\n1.234;2\n3,5;4\n", "decimal mark"),
        ("ra,dec\n10,200\n", "swapped"),
        ("ra,\x1b[31mred\n1,2\n", r"\\x1b\[31mred"),
        ("", "empty"),
        ("\0\1\2\3\0\0\0\5", "not a FITS"),
    ],
)
def test_unclear_text_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "cat.csv").write_text(text)
    with pytest.raises((InputError, FileError), match=f"cat.csv.*{message}"):
        read_catalog(tmp_path / "cat.csv")


def test_null_integers_in_fits_are_invalid(tmp_path):
    columns = [fits.Column("x", "J", array=[1, -99, 3], null=-99)]
    fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "a.fits")
    with pytest.warns(ShatterkitWarning, match="dropped 1"):
        assert read_catalog(tmp_path / "a.fits", drop_invalid=True).positions.ravel().tolist() == [
            1,
            3,
        ]


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.hdf5", "a.parquet"])
@pytest.mark.parametrize("fraction", [0, 0.02, 0.6])
def test_a_truncated_file_is_named(tmp_path, rng, name, fraction):
    path = tmp_path / name
    Table({"x": rng.random(5000)}).write(path, **({"path": "t"} if "hdf5" in name else {}))
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    with pytest.raises(FileError, match=name):
        read_catalog(path)


@pytest.mark.parametrize(
    "name", [*TEXTS, "utf-16", "gzip", "cr", "a.fits", "a.ecsv", "a.hdf5", "a.parquet"]
)
@pytest.mark.parametrize("parts", [2, 7])
def test_parts_hold_every_row_once(tmp_path, name, parts):
    special = {
        "utf-16": CSV.encode("utf-16"),
        "gzip": gzip.compress(CSV.encode()),
        "cr": CSV.replace("\n", "\r").encode(),
    }
    path = tmp_path / name
    if "." in name:
        Table(COLUMNS).write(path, **({"path": "t"} if "hdf5" in name else {}))
    else:
        path.write_bytes(special.get(name) or TEXTS[name].encode())
    pieces = [read_catalog(path, part=(n, parts)).weights for n in range(parts)]
    assert np.concatenate(pieces).tolist() == COLUMNS["weight"]
    assert max(map(len, pieces)) < 3


def test_a_part_parses_only_its_own_lines_and_numbers_them_as_the_file_does(tmp_path):
    (tmp_path / "cat.csv").write_text("ra,dec\n" + "1,2\n" * 98 + "1,?\n1,2\n")
    assert len(read_catalog(tmp_path / "cat.csv", part=(0, 2))) == 50
    with pytest.raises(FileError, match="line 100:"):
        read_catalog(tmp_path / "cat.csv", part=(1, 2))


def test_a_spreadsheet_s_total_is_no_point(tmp_path):
    (tmp_path / "cat.csv").write_text(
        TEXTS["tabs and spaced names"] + "Total\t569.75\t55.75\t1501.5\n"
    )
    with pytest.warns(ShatterkitWarning, match="total"):
        check(read_catalog(tmp_path / "cat.csv"))
