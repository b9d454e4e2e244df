"""Arithmetic on columns and conditions on rows, against Python's own; and cosmologies."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy import cosmology
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal

from shatterkit import Catalog, read_catalog
from shatterkit.errors import FileError, InputError, ShatterkitError, ShatterkitWarning
from shatterkit.io._expression_parser import parse
from shatterkit.io._expressions import Expression, Term

pytestmark = pytest.mark.filterwarnings("error::shatterkit.errors.ShatterkitWarning")
BIG = 2**60


@pytest.fixture(params=["a.fits", "a.ecsv", "a.csv"])
def path(request, tmp_path):
    columns = {
        "x": [0.0, 1, 2, 3],
        "Z": [0.3, 0.45, 0.5, 0.7],
        "A": [1.0, 2, 3, 4],
        "B": [0.5, 0.5, 2, 2],
    }
    columns |= {
        "B-V": [9.0, 8, 7, 6],
        "lambda": [5, 25, 30, 10],
        "FLAGS": np.array([0, 4, 5, 2], "u1"),
    }
    columns |= {"ID": BIG + np.arange(4), "TYPE": ["GAL", "STAR", "GAL", "007"]}
    Table(columns | {"M": MaskedColumn([1.0, 2, 3, 4], mask=[0, 1, 0, 0])}).write(
        tmp_path / request.param
    )
    return tmp_path / request.param


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A*(B+a-1)*z", [0.15, 1.35, 6, 14]),
        ("B-V", [9, 8, 7, 6]),
        ("`B-V` - A", [8, 6, 4, 2]),
        ("-A**2 / 2e0", [-0.5, -2, -4.5, -8]),
        ("1/(1 + 1e4*max(B, 1))", 1 / np.array([10001, 10001, 20001, 20001])),
        ("FLAGS - 3", [-3, 1, 2, -1]),
        ("A * (Z > 0.46)", [0, 0, 3, 4]),
    ],
)
def test_any_column_takes_arithmetic(path, text, expected):
    catalog = read_catalog(path, positions=f"x,{text}", weights=text, scalar=text)
    assert_allclose([catalog.weights, catalog.scalar, catalog.positions[:, 1]], [expected] * 3)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("0.4 < Z < 0.6", [1, 2]),
        ("(Z > 0.4) & ~(A == 3)", [1, 3]),
        ("lambda > 20 and not FLAGS & 1", [1]),
        ("FLAGS & 0x4 == 0 || Z == 0.5", [0, 2, 3]),
        ("TYPE == 'GAL'", [0, 2]),
        ('TYPE != "007" AND x > 0', [1, 2]),
        (f"ID == {BIG + 1}", [1]),
        ("isfinite(M) and M < 4", [0, 2]),
        ("M > 3 or A == 2", [1, 3]),
    ],
)
def test_where_selects_rows(path, text, rows):
    assert read_catalog(path, positions="x", where=text).positions.ravel().tolist() == rows


def test_missing_values_in_expressions(path):
    with pytest.warns(ShatterkitWarning, match="1 row.* lack a value"):
        assert len(read_catalog(path, positions="x", where="not M > 3")) == 2
    with pytest.raises(InputError, match=r"weights 'A\*M' has 1 NaN.*row 1"):
        read_catalog(path, positions="x", weights="A*M", where="x > 0")
    assert read_catalog(path, positions="x", weights="M", where="x > 1").weights.tolist() == [3, 4]
    with pytest.warns(ShatterkitWarning, match="selects none of its 4"):
        read_catalog(path, positions="x", where="Z > 9")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Z = 1", "write =="),
        ("A ^ 2", r"write \*\*"),
        ("lambda > 1 & FLAGS < 3", "bind more tightly"),
        ("Z", "not a condition"),
        ("Q > 1", "no column is named Q"),
        ("__import__('os').system('true')", "none of the functions"),
        ("A.__class__", "no column is named"),
        ("A[0]", "no component"),
        ("(" * 40 + "A" + ")" * 40, "nested more than"),
        ("-" * 1500 + "A", "nested more than"),
        ("A+" * 10**6 + "A", "may have 2000"),
        ("1<(" * 30 + "A" + ")<1" * 30, "too many|cannot compare"),
    ],
    ids=lambda x: x[:20],
)
def test_unsound_expressions_are_refused_with_their_cause(path, text, message):
    with pytest.raises(InputError, match=message):
        read_catalog(path, positions="x", where=text)


def random_arithmetic(rng, depth):
    if depth == 0:
        return rng.choice(["a", "b", "2.0", "0.5", "1e1"])
    left, right = (random_arithmetic(rng, rng.integers(depth)) for _ in range(2))
    forms = [
        "{}+{}",
        "{} - {}",
        "{}*{}",
        "{}/{}",
        "-{}*{}",
        "({})*({})",
        "abs({})**-a-{}",
        "sin({})+{}",
    ]
    return rng.choice(forms).format(left, right)


def test_arithmetic_binds_as_python_s_does(rng):
    columns = dict(zip("ab", rng.uniform(0.5, 2, (2, 5)), strict=True))
    for _ in range(400):
        text = f"a*0+{random_arithmetic(rng, 4)}"
        found = Expression(parse(text, "test"), text, "test").evaluate(
            {k: Term(x) for k, x in columns.items()}, 5
        )
        with np.errstate(all="ignore"):
            assert_allclose(
                found.values, eval(text, {"sin": np.sin}, columns), rtol=1e-12, err_msg=text
            )


def test_fuzzed_expressions_end_in_a_result_or_a_clear_error(tmp_path, rng):
    table = Table(
        {
            "x": [1.0, 2],
            "n": MaskedColumn([3, 4], mask=[0, 1]),
            "s": ["a", "1"],
            "v": np.eye(2),
            "t": [True, False],
        }
    )
    table["x"].unit, table["v"].unit = "kpc", "deg"
    table.write(tmp_path / "a.fits")
    atoms = [
        "x",
        "n",
        "s",
        "v",
        "v[1]",
        "t",
        "0",
        "-1",
        "9" * 30,
        "1e999",
        "'a'",
        "True",
        "0x" + "f" * 300,
        "2**64",
        "18446744073709551615",
    ]
    marks = "+ - * / // % ** < == != & | and or".split()
    noise = [*"()[],`'~!=.\\\0é", "min(", "sqrt(", "sin(", "isnan(", "radians(", "not "]
    outcomes = set()
    for trial in range(1200):
        words = [
            str(rng.choice(marks if n % 2 else atoms)) for n in range(rng.choice([1, 3, 3, 5]))
        ]
        for _ in range(trial % 3):
            words.insert(rng.integers(len(words) + 1), extra := str(rng.choice(noise)))
            words += [")"] * (len(extra) > 1 and extra.endswith("("))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ShatterkitWarning)
            try:
                option = {["where", "weights"][trial % 2]: " ".join(words)}
                outcomes.add(np.isfinite(read_catalog(tmp_path / "a.fits", **option).weights).all())
            except ShatterkitError as error:
                outcomes.add("named" if "a.fits" in str(error) else str(error))
    assert outcomes == {True, "named"}


def test_units_follow_arithmetic(tmp_path):
    table = Table(
        {"x": [1000.0], "dx": [2.0], "theta": [np.pi / 3], "cz": [29979.2458], "ra": [1.0]}
    )
    for name, unit in zip(table.colnames, ("kpc", "Mpc", "rad", "km/s", "deg"), strict=True):
        table[name].unit = unit
    table.write(path := tmp_path / "a.fits")
    catalog = read_catalog(path, positions="x+dx", weights="x/dx*cos(theta)", scalar="dx**2")
    assert (catalog.unit, catalog.column_units) == ("kpc", {"scalar": "Mpc2"})
    assert_allclose([catalog.positions[0], catalog.weights], [[3000], [0.25]])
    assert_allclose(read_catalog(path, ra="ra", dec="90-degrees(theta)").dec, 30)
    with pytest.warns(ShatterkitWarning, match="rescales values in km / s"):
        by_hand = read_catalog(path, ra="ra", dec="ra", redshift="cz/299792.458")
    assert_allclose(by_hand.positions, Catalog.from_sky(1, 1, redshift=0.1).positions)
    with pytest.raises(InputError, match="cannot be converted"):
        read_catalog(path, positions="x+cz")


def distance(model):
    return np.linalg.norm(Catalog.from_sky(0, 0, redshift=1.5, cosmology=model).positions)


@pytest.mark.parametrize(
    ("text", "model"),
    [
        ("Om0=0.315", cosmology.FlatLambdaCDM(70, 0.315)),
        ("om0=0.315, w0=-0.9", cosmology.FlatwCDM(70, 0.315, w0=-0.9)),
        ("Om0=0.3,w0=-0.8,wa=-0.6,h=0.67", cosmology.Flatw0waCDM(67, 0.3, w0=-0.8, wa=-0.6)),
        ("Om0=0.3,Ode0=0.6", cosmology.LambdaCDM(70, 0.3, 0.6)),
        ("Om0=0.3,Ok0=0.1", cosmology.LambdaCDM(70, 0.3, 0.6)),
        ("H0=67.66,Om0=0.30966,Tcmb0=2.7255,Neff=3.046,m_nu=0.06", cosmology.Planck18),
        ("wmap9", cosmology.WMAP9),
    ],
)
def test_a_cosmology_from_parameters_or_a_file(tmp_path, text, model):
    model.write(tmp_path / "model.ecsv")
    (tmp_path / "model.yaml").write_text(model.to_format("yaml"))
    found = [
        distance(each) for each in (text, tmp_path / "model.ecsv", str(tmp_path / "model.yaml"))
    ]
    assert_allclose(found, model.comoving_distance(1.5).value * model.h, rtol=1e-8)


@pytest.mark.parametrize(
    "text",
    ["Om0=a", "w0=-1", "Om0=0.3,s8=1", "Om0=0.3,Om0=0.2", "Om0=0.3,H0=0.7", "Om0=-1", "Planck"],
)
def test_an_unsound_cosmology_is_refused(text):
    with pytest.raises(InputError, match="cosmology"):
        distance(text)


def test_a_file_that_is_no_cosmology_is_named(tmp_path):
    (tmp_path / "a.txt").write_text("hello")
    with pytest.raises(FileError, match=r"a\.txt"):
        distance(tmp_path / "a.txt")


def test_lengths_without_h_convert_only_if_h_is_known():
    from shatterkit.neighbors import count_within

    def near(model, radius):
        points = Catalog.from_sky([0, 0], [0, 0], redshift=[0, 0.01], cosmology=model)  # 29.9 Mpc/h
        return count_within(points, radius=radius * u.Mpc).counts

    assert_array_equal([near("Om0=0.3,h=0.5", 59), near("Om0=0.3,h=0.5", 61)], [[0, 0], [1, 1]])
    with pytest.raises(InputError, match="without h"):
        near("Om0=0.3", 59)
