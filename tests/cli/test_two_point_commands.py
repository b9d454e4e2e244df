import brute
import numpy as np
import pytest
from astropy.table import Table

import shatterkit
from shatterkit import correlation
from shatterkit.cli import main

BINS = "--min-sep 60arcmin --max-sep 40deg --nbins 4"


@pytest.fixture
def catalog(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    made = brute.random_catalog(rng, 300, "sky")
    columns = {"RA": made.ra, "DEC": made.dec, "w": made.weights, "kappa": made.scalar}
    table = Table(
        columns | {"e1": made.shear.real, "e2": made.shear.imag, "z": rng.random(300) / 10}
    )
    table.write("a.fits")
    table[::2].write("b.csv")
    return made


@pytest.mark.parametrize(
    "name",
    [
        "pair_counts",
        "shear_shear",
        "tangential_shear",
        "count_scalar",
        "scalar_scalar",
        "scalar_shear",
    ],
)
def test_commands_give_what_the_functions_give(catalog, name, capsys):
    assert main(f"{name.replace('_', '-')} a.fits b.csv {BINS} -o out.ecsv".split()) == 0
    expected = getattr(correlation, name)(catalog, catalog[::2], edges=np.geomspace(1, 40, 5))
    np.testing.assert_allclose(shatterkit.load("out.ecsv").vector, expected.vector, rtol=1e-12)
    printed = capsys.readouterr()
    assert "separation" in printed.out
    assert "ra=RA [deg]" in printed.err


def test_redshift_space_and_options_for_one_file(catalog):
    command = "clustering a.fits --randoms b.csv[weights=none] --redshift z --edges 10,50,90"
    assert main(f"{command} --mu-bins 3 --multipoles -o poles.fits --plot poles.pdf".split()) == 0
    poles = shatterkit.load("poles.fits")
    assert poles.xi.shape == (2, 3)
    assert ["weights" in source for source in poles.parameters["sources"]] == [True, False]
    assert main(["show", "poles.fits", "-o", "poles.h5"]) == 0
    np.testing.assert_array_equal(shatterkit.load("poles.h5").xi, poles.xi)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"pair-counts missing.fits {BINS}", "missing.fits: no such file"),
        ("pair-counts a.fits", "--min-sep"),
        ("pair-counts a.fits --min-sep 1parsnip --max-sep 2", "unknown unit"),
        ("pair-counts a.fits --min-sep 1Mpc --max-sep 2", "cannot be converted"),
        ("pair-counts a.fits --min-sep 0 --max-sep 2", "--linear"),
        (f"pair-counts a.fits {BINS} --weights nope", "RA, DEC"),
        (f"pair-counts a.fits {BINS} --threads 0", "threads"),
        (f"pair-counts a.fits {BINS} --bogus", "--bogus"),
        (f"pair-counts a.fits {BINS} --plot nowhere/x.png", "no directory"),
        (f"pair-counts a.fits {BINS} --plot x.doc", ".png"),
        (f"pair-counts kept.fits {BINS}", "also an input"),
        (f"clustering a.fits {BINS}", "randoms are needed"),
    ],
)
def test_bad_input_gives_one_message_and_loses_nothing(
    catalog, tmp_path, capsys, arguments, message
):
    (tmp_path / "kept.fits").write_text("earlier")
    assert main([*arguments.split(), "-o", "kept.fits", "--quiet"]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert (tmp_path / "kept.fits").read_text() == "earlier"


def test_the_demo_needs_no_input(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    assert "xi_error" in capsys.readouterr().out
    assert (tmp_path / "demo.png").exists()


def test_a_survey_from_one_command(public_data, tmp_path):
    files = [str(public_data / "gundam" / name) for name in ("DATA.fits", "RAND.fits")]
    options = "--min-sep 0.01deg --max-sep 10deg --nbins 20 --patches 32 --quiet -o".split()
    assert (
        main(["clustering", files[0], "--randoms", files[1], *options, str(tmp_path / "w.ecsv")])
        == 0
    )
    result = shatterkit.load(tmp_path / "w.ecsv")
    slope = np.polyfit(np.log(result.separation), np.log(result.xi), 1)[0]
    assert -0.9 < slope < -0.6  # the well-known power law of galaxies
    assert result.covariance().shape == (20, 20)
