import brute
import numpy as np
import pytest
from astropy.table import Table

import shatterkit
from shatterkit import correlation
from shatterkit.cli import main

EDGES = {"edges": [0.05, 0.2, 0.5]}
SHAPES = {"u_edges": [0, 0.5, 1], "v_edges": [-1, 0, 1]}
UNEQUAL = [[0, 0.1, 0.2], [0, 0, 0.3], [0, 0, 0]]


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (
            "three-point a.csv --randoms b.csv",
            lambda a, b: correlation.clustering_three_point(a, b, **EDGES),
        ),
        (
            "three-point a.csv --field shear --u-bins 2 --v-bins 1",
            lambda a, b: correlation.shear_three_point(a, **EDGES, **SHAPES),
        ),
        (
            "multipoles a.csv --field scalar --angle-bins 1",
            lambda a, b: correlation.scalar_multipoles(a, **EDGES).to_angles([0, 180]),
        ),
        ("n-point a.csv --order 4", lambda a, b: correlation.scalar_n_point(a, order=4, **EDGES)),
        (
            "count-tuples a.csv a.csv b.csv --upper 0.1,0.2,0.3",
            lambda a, b: correlation.count_tuples(a, a, b, upper=UNEQUAL),
        ),
        (
            "count-tuples a.csv --order 3 --upper 0.3 --rtol 0.1 --seed 1",
            lambda a, b: correlation.estimate_tuples(a, order=3, upper=0.3, rtol=0.1, seed=1),
        ),
        (
            "count-tuples a.csv --randoms b.csv --order 3 --upper 0.2 --upper 0.3",
            lambda a, b: correlation.clustering_tuples(a, b, order=3, upper=[0.2, 0.3]),
        ),
        (
            "find-tuples a.csv --order 3 --upper 0.05",
            lambda a, b: correlation.find_tuples(a, order=3, upper=0.05),
        ),
        ("largest-span a.csv --order 3", lambda a, b: correlation.largest_span(a, order=3)),
    ],
)
def test_commands_give_what_the_functions_give(tmp_path, monkeypatch, rng, command, expected):
    monkeypatch.chdir(tmp_path)
    catalogs = []
    for name in ("a.csv", "b.csv"):
        (x, y), fields = brute.clumps(rng, 60, 2).T, brute.fields(rng, 60)
        shear = fields["shear"]
        Table(
            {"x": x, "y": y, "kappa": fields["scalar"], "g1": shear.real, "g2": shear.imag}
        ).write(name)
        catalogs.append(shatterkit.read_catalog(name))
    bins = "" if "tuples" in command or "span" in command else "--edges 0.05,0.2,0.5"
    assert main(f"{command} {bins} -o out.h5 --quiet".split()) == 0
    found, wanted = shatterkit.load("out.h5").to_table(), expected(*catalogs).to_table()
    for name in wanted.colnames:
        np.testing.assert_array_equal(found[name], wanted[name])
