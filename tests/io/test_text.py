"""Text tables: written in many dialects and read back, and fuzzed."""

import csv
import gzip
import io
import lzma
import tracemalloc
import warnings

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal

from shatterkit import read_catalog
from shatterkit.errors import FileError, InputError, ShatterkitError, ShatterkitWarning

ODD_CELLS = [
    *(
        "",
        "",
        "NGC 1",
        "a",
        "G",
        "SDSS",
        "J0001",
        "1002",
        "3.5",
        "#N/A",
        "#REF!",
        "NA",
        "--",
        "nan",
    ),
    *(
        "#2",
        "M #3",
        "a # b",
        "a,b",
        "a;b",
        "a|b",
        '5"',
        '"',
        "it's",
        "1 2 3",
        "x",
        "ra",
        "deg",
        "h",
    ),
    *("Total", "01:02:03", "2024-05-01", "Müller", "%", "True", "1,5", "-", "[1]", "two\nlines"),
]
TITLES = ["My survey", "Data release 2", "Table 1: members of the cluster", "made on 2024-05-01"]
COMMENTS = [
    "# a catalogue",
    "# Om = 0.3",
    "# ra and dec are in degrees",
    "#",
    "# my halo catalogue",
]


def random_table(rng):
    """The text of a table in a random dialect, and the RA and Dec that it holds."""

    def pick(options):
        return options[rng.integers(len(options))]

    n, delimiter = pick([1, 2, 3, 7, 30, 260]), pick([",", ",", "\t", ";", "|", " ", "aligned"])
    truth = np.c_[rng.uniform(0, 360, n), rng.uniform(-90, 90, n)].round(pick([0, 2, 5]))
    style = pick(["{:.5f}", "{!r}", "{:.9e}", "{:+.5f}"])
    mark = "," if delimiter in ";\t" and rng.random() < 0.2 else "."
    names = pick(
        [
            ("ra", "dec"),
            ("RA", "DEC"),
            ("RAJ2000", "DEJ2000"),
            ("R.A.", "Dec."),
            ("ra[deg]", "dec[deg]"),
        ]
    )
    columns = {
        name: [style.format(x).replace(".", mark) for x in values.tolist()]
        for name, values in zip(names, truth.T, strict=True)
    }
    for number in range(pick([0, 1, 2, 5])):
        cells = [
            x for x in rng.choice(ODD_CELLS, pick([1, 2, 6])).tolist() if n < 100 or "\n" not in x
        ] or [""]
        if delimiter == "aligned":  # nothing is quoted there
            cells = [x for x in cells if "\n" not in x] or [""]
        columns[f"note{number}"] = [pick(cells) for _ in range(n)]
    order = rng.permutation(list(columns)).tolist()
    rows = [order, *zip(*(columns[name] for name in order), strict=True)]
    if delimiter == "aligned":
        widths = [max(len(cell) for cell in column) + 2 for column in zip(*rows, strict=True)]
        lines = ["".join(map(str.ljust, row, widths)) for row in rows]
    else:
        lines, quoting = [], pick([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        for row in rows:
            csv.writer(line := io.StringIO(), delimiter=delimiter, quoting=quoting).writerow(row)
            lines.append(line.getvalue().removesuffix("\r\n"))
    # A row that starts with # is a comment wherever the file's own style says so.
    has_hash = any(line.lstrip().startswith("#") for line in lines)
    above = [pick(TITLES if has_hash else TITLES + COMMENTS) for _ in range(pick([0, 0, 1, 3]))]
    if not has_hash and delimiter != "aligned" and rng.random() < 0.3:
        lines[0] = pick(["#", "# "]) + lines[0]
    return "\n".join([*above, *lines]).replace("\n", pick(["\n", "\r\n"])) + pick(
        ["", "\n", "\n\n"]
    ), truth


@pytest.mark.filterwarnings("ignore::shatterkit.errors.ShatterkitWarning")
@pytest.mark.parametrize("seed", range(4))
def test_every_row_comes_back_in_every_dialect(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "table.txt"
    for _ in range(150):
        text, truth = random_table(rng)
        encoding = rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "latin-1"])
        path.write_bytes([bytes, bytes, gzip.compress][rng.integers(3)](text.encode(encoding)))
        count = rng.integers(1, 4)
        try:
            parts = [read_catalog(path, part=(n, count)) for n in range(count)]
        except ShatterkitError as error:
            pytest.fail(f"{error}\n{text[:600]}")
        found = np.vstack([np.c_[each.ra, each.dec] for each in parts])
        assert_allclose(found, truth, atol=1e-7, err_msg=text[:600])


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_every_row_of_an_ecsv_comes_back(tmp_path, rng, delimiter):
    path = tmp_path / "a.ecsv"
    for n in (1, 3, 40, 40, 40):
        table = Table({"name": rng.choice(ODD_CELLS, n), "x": rng.random(n), "id": np.arange(n)})
        table["name"][-1] = "Total"
        table["z"] = MaskedColumn(rng.random(n), mask=rng.random(n) < 0.5)
        table.write(path, delimiter=delimiter, overwrite=True)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            catalog = read_catalog(path, positions="x", weights="id")
        assert_array_equal([catalog.positions[:, 0], catalog.weights], [table["x"], table["id"]])


def read_text(folder, text, **options):
    (folder / "t.txt").write_text(text, encoding="utf-8")
    return read_catalog(folder / "t.txt", **options)


@pytest.mark.parametrize("rows", [5, 150_000])
@pytest.mark.parametrize("odd", ['"', "#7", '"two\nlines"', "#N/A"])
def test_quick_readers_lose_no_row_to_an_odd_cell_far_down(tmp_path, rng, rows, odd):
    values = rng.random((rows + 300, 2))
    names = ["a"] * len(values)
    names[-4] = names[-2] = odd
    text = "".join(
        f"{name},{x!r},{y!r}\n" for name, (x, y) in zip(names, values.tolist(), strict=True)
    )
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        assert_array_equal(read_text(tmp_path, "id,x,y\n" + text).positions, values)
    assert len(heard) == (odd == "#7")


@pytest.mark.parametrize(
    "header",
    [
        *("# ra, dec, w", "% ra dec w", "// ra dec w", "! ra dec w", "# columns: ra dec w"),
        *(
            "# 1:ra 2:dec 3:w",
            "# (1) ra (2) dec (3) w",
            "#ra(0) dec(1) w(2)",
            "# ['ra', 'dec', 'w']",
        ),
        *("R.A. Dec. W", "RA (J2000) Dec (J2000) w", "ra/deg dec/deg w", '"ra" "dec" "w"'),
        *("#ra dec w\n#a = 1.0\n#Box size: 250 Mpc/h", "ra dec w\n[deg] [deg] [-]\n--- --- ---"),
        "# 1 ALPHA_J2000 Right ascension [deg]\n# 2 DELTA_J2000 Declination [deg]\n# 3 WEIGHT",
    ],
)
def test_punctuated_headers(tmp_path, header):
    catalog = read_text(tmp_path, f"{header}\n10.5 -3 2\n11.5 4 0.5\n")
    assert_array_equal(
        [catalog.ra, catalog.dec, catalog.weights], [[10.5, 11.5], [-3, 4], [2, 0.5]]
    )


def test_sextractor_vectors_take_several_columns(tmp_path):
    header = (
        "#   1 FLUX_APER  Flux [count]\n#   4 ALPHA_J2000  RA [deg]\n#   5 DELTA_J2000  Dec [deg]\n"
    )
    catalog = read_text(tmp_path, header + "1 2 3 10 20\n4 5 6 11 21\n", weights="FLUX_APER_2")
    assert_array_equal([catalog.ra, catalog.weights], [[10, 11], [3, 6]])


@pytest.mark.parametrize(
    "text",
    [
        "ra,dec\n01:30:00,-00:30:00\n23:00:36.0,+45:00:36\n",
        "ra;dec;n\n01 30 00;-00 30 00;\n23 00 36.0;45 00 36;a\n",
        "ra dec\n1h30m00s -0d30m00s\n23h00m36s 45°00'36\"\n",
        "name   RA          Dec\nM 1    01 30 00.0  -00 30 00\nNGC 2  23 00 36.0  +45 00 36\n",
        "ra [d:m:s],dec\n22:30:00,-0:30\n345:09:00,45:00.6\n",
        "RA(hours),Dec(degrees)\n1.5,-0.5\n23.01,45.01\n",
        "ra_hours dec_deg\n1.5 -0.5\n23.01 45.01\n",
        "RA (J2000, hr)\tDec\n1.5\t-0.5\n23.01\t45.01\n",
        "ra,dec\nh,arcmin\n1.5,-30\n23.01,2700.6\n",
        '#RESOURCE=yCat\n\nRAJ2000\tDEJ2000\tV\n"h:m:s"\t"d:m:s"\tmag\n---\t---\t-\n'
        "01 30 00\t-00 30 00\t\n23 00 36\t+45 00 36\t3\n",
    ],
)
def test_angles_in_hours_and_sexagesimal(tmp_path, text):
    catalog = read_text(tmp_path, text)
    assert_allclose([catalog.ra, catalog.dec], [[22.5, 345.15], [-0.5, 45.01]], rtol=1e-14)


def test_angle_unit_overrides_each_angle(tmp_path):
    text = "RAd,Decd\n1.5,0.5\n"
    for unit, expected in {
        None: (1.5, 0.5),
        "hours": (22.5, 0.5),
        "hourangle,arcmin": (22.5, 0.5 / 60),
    }.items():
        catalog = read_text(tmp_path, text, ra="RAd", dec="Decd", angle_unit=unit)
        assert_allclose([catalog.ra[0], catalog.dec[0]], expected)


@pytest.mark.parametrize(
    ("text", "options", "message", "rows"),
    [
        (
            "# a list\nname ra dec\nA 1 2\n#B 3 4\n",
            {},
            "left out as comments; the first is line 4",
            1,
        ),
        ("name,ra,dec\n#1,1,2\n#2,3,4\n", {}, "2 line.* are read as rows", 2),
        ("name,ra,dec\nA,1,2\nB,3,4\nSum,10,20\n", {}, "kept as a row", 3),
        ("name,ra,dec\nA,1,2\nB,3,4\nMean,2,3\n", {}, "is left out", 2),
        ("A title\n1 2 3\n4 5 6\n", {"box": 10}, "Line 1 is: A title", 2),
        ("# my halo catalogue\n1 2 3\n4 5 6\n", {"box": 10}, "taken for a comment", 2),
        ("ra;dec\n1,500;2\n", {}, "not as thousands", 1),
        ("ra [deg],dec\n01:00:00,2:00:00\n", {}, "stays below 24", 1),
    ],
)
def test_a_line_that_could_be_read_in_two_ways_gets_a_word(tmp_path, text, options, message, rows):
    with pytest.warns(ShatterkitWarning, match=message):
        assert len(read_text(tmp_path, text, **options)) == rows


def test_the_column_numbers_that_pandas_writes_are_no_point(tmp_path):
    assert read_text(tmp_path, "0,1\n0.5,0.25\n0.75,0.1\n", box=1).positions.tolist() == [
        [0.5, 0.25],
        [0.75, 0.1],
    ]
    assert len(read_text(tmp_path, "0,1\n2,3\n", box=9)) == 2


def test_files_joined_end_to_end_repeat_their_header(tmp_path):
    assert read_text(tmp_path, "x,y\n1,2\nx,y\n3,4\n").positions.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,ra,dec\nA,,\nB,1,2\n", "column ra has 1 NaN.*row 0"),
        ("ra,dec\n01:00:00,1\n15.0,2\n", "not all numbers or all sexagesimal"),
        ("ra,dec\n187:00:00,1\n", "angle_unit"),
        ("ra [h],dec\n187,1\n", "beyond 24"),
        ("ra [hms],dec\n120000,1\n", "not a known angle"),
        ("a,b\nfoo,bar\nbaz,qux\n", "columns are a, b$"),
        ("A,01:00:00,+27:30:00\nB,02:00:00,-00:30:00\n", "columns are col1, col2, col3$"),
        ("<html><table><tr><td>1</td></tr></table></html>", "HTML"),
        ('[{"ra": 1, "dec": 2}]', "JSON"),
        ("\\begin{table}\nra & dec \\\\\n1 & 2\n", "LaTeX"),
    ],
)
def test_refusals_name_the_cause_and_list_no_data_as_names(tmp_path, text, message):
    with pytest.raises((InputError, FileError), match=message):
        read_text(tmp_path, text)


ECSV = """# %ECSV 1.0
# ---
# datatype:
# - {name: ra, unit: deg, datatype: float64}
# - {name: dec, datatype: float32}
ra dec
1 2
3 4
"""


@pytest.mark.filterwarnings("ignore::shatterkit.errors.ShatterkitWarning")
def test_fuzzed_text_ends_in_a_result_or_a_clear_error(tmp_path, rng):
    path, outcomes = tmp_path / "fuzz.txt", set()
    bits = [
        *(x.encode() for x in '"#,;|\t \n\r[]():-.eh{}&*!<\\'),
        b"\0",
        b"\xff",
        b"9" * 400,
        b"1e999",
    ]
    seeds = [
        ECSV,
        "#  1 ALPHA_J2000 [deg]\n#  2 DELTA_J2000\n1 2\n",
        "ra [h],dec\n1:2:3,-4 05 06\n",
    ]
    for trial in range(900):
        data = bytearray((seeds[trial % 3] if trial % 2 else random_table(rng)[0][:300]).encode())
        for place in rng.integers(len(data), size=rng.integers(1, 5)):
            data[place : place + rng.integers(3)] = bits[rng.integers(len(bits))]
        path.write_bytes(data)
        try:
            outcomes.add(np.isfinite(read_catalog(path).positions).all())
        except ShatterkitError as error:
            outcomes.add(
                "named" if "fuzz.txt" in str(error) and str(error).isprintable() else str(error)
            )
    assert outcomes == {True, "named"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"1," * 2**25, "line of over"),
        (lambda: b"x,y\n" + b"1,2\n" * 300 + b"1" * 2**26, "line of over"),
        (lambda: b"#\n" * 2**24, "no rows in its first"),
        (
            lambda: ECSV.replace("datatype:\n", "a: " + "[" * 10**4 + "\n# datatype:\n").encode(),
            "YAML",
        ),
        (lambda: ECSV.replace("deg", "'10**99999999999 deg'").encode(), "not a known angle"),
    ],
)
def test_text_past_a_limit_is_refused_in_little_memory(tmp_path, content, message):
    (tmp_path / "big.xz").write_bytes(lzma.compress(content(), preset=0))
    read_text(tmp_path, ECSV.replace("deg", "arcsec"))  # so that imports do not count
    tracemalloc.start()
    try:
        with pytest.raises(ShatterkitError, match=message):
            read_catalog(tmp_path / "big.xz")
        assert tracemalloc.get_traced_memory()[1] < 4e7
    finally:
        tracemalloc.stop()


def test_padding_makes_no_blank_cells_in_a_table_without_names(tmp_path):
    text = "".join(f"  {x:.3f}    {x + 1:.3f}    {x + 2:.3f}    \n" for x in (1.0, 2.0, 3.0))
    catalog = read_text(tmp_path, text, positions="col1,col3")
    assert_array_equal(catalog.positions, [[1, 3], [2, 4], [3, 5]])


def test_columns_that_touch_are_never_taken_for_one(tmp_path):
    rows = ["M 1     1.5  -2.6 -3.1", "M 22   12.5 -12.6   13.1", "M3      2.5   1.5 -130.5"]
    rows += ["M 4     2.5   1.5-130.5"]
    with pytest.raises(ShatterkitError):
        read_text(tmp_path, "\n".join(["name      X     Y     Z", *rows]), positions="X")


@pytest.mark.parametrize("below", ["#X/Y/Z: Halo position (Mpc/h).", "# A comment line here"])
def test_a_remark_below_a_commented_header_is_not_the_header(tmp_path, below):
    catalog = read_text(
        tmp_path, f"#m(0) a(1) b(2) c(3)\n{below}\n1 2 3 4\n5 6 7 8\n", positions="a,c"
    )
    assert_array_equal(catalog.positions, [[2, 4], [6, 8]])


def test_a_number_never_chooses_another_column_of_the_same_name(tmp_path):
    catalog = read_text(tmp_path, "# id pix pix\n1 2 3\n4 5 6\n", positions="col2,col3")
    assert_array_equal(catalog.positions, [[2, 3], [5, 6]])
    with pytest.raises(InputError, match="several columns are named"):
        read_text(tmp_path, "# x y a a\n1 2 3 4\n", weights="col4")


def vizier(name, rows):
    header = "Name\tNote\tlon\tlat\tv\tm\n \t \tdeg\tdeg\tkm/s\tmag\n----\t-\t---\t---\t--\t--\n"
    return (
        f"\n#Table\t{name.replace('/', '_')}:\n#Name: {name}\n#Column\tName\t(a4)\n{header}{rows}"
    )


def test_one_of_the_tables_of_a_vizier_file_is_chosen(tmp_path):
    text = (
        "#RESOURCE=yCat\n"
        + vizier("J/a", "A\tb\t1\t2\t\t\n")
        + vizier("J/b", "B\t\t3\t4\t5\t6\n" * 2)
    )
    angles = {"ra": "lon", "dec": "lat"}
    assert_allclose(read_text(tmp_path, text, table=0, **angles).ra, [1])
    assert_allclose(read_text(tmp_path, text, table="J/b", **angles).dec, [4, 4])
    with pytest.raises(FileError, match=r"0 \(J/a\), 1 \(J/b\)"):
        read_text(tmp_path, text, **angles)


def test_no_row_below_a_rule_becomes_the_header(tmp_path):
    text = vizier("J/a", "A\tb\tnone\tgiven\tfor\tthis\n" + "B\t\t3\t4\t5\t6\n" * 3)
    with pytest.raises(ShatterkitError, match="given"):
        read_text(tmp_path, text, positions="v,lat", length_unit="pc", where="Name != 'C'")


@pytest.mark.parametrize(
    "text",
    [
        "ra_deg,ra_hours,dec\n15,1,2\n",
        "RA_ICRS,_RA.icrs,DE_ICRS,_DE.icrs\n15,15.1,2,2.1\n",
        "_RA,_DE,X,Positions\n15,2,1.3,7\n",
        "s_ra,s_dec\n15,2\n",
        "RA\tDE\nh min s\tdeg\n01 00 00\t2\n",
    ],
)
def test_the_names_that_archives_use(tmp_path, text):
    catalog = read_text(tmp_path, text)
    assert_allclose([catalog.ra[0], catalog.dec[0]], [15, 2])


def test_a_name_with_a_sign_in_an_expression_gets_advice(tmp_path):
    with pytest.raises(InputError, match="`BP-RP`"):
        read_text(tmp_path, "x,y,BP-RP\n1,2,3\n", where="BP-RP > 1")
