import itertools
import math
import re
from pathlib import Path

import brute
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from scipy.spatial.distance import cdist

from shatterkit import Catalog, nbody
from shatterkit.errors import InputError

REDUCE = {
    "for_all": lambda x, axis: x,
    "sum": np.sum,
    "product": np.prod,
    "min": np.min,
    "max": np.max,
}


def bump(r):
    return 1 + 0.01 * np.exp(-((r - 0.3) ** 2) / 0.02)


def with_branches(r, depth=2.0):
    if r < 0.2:
        return -depth
    return math.erfc(r) * bump(0.3)


@pytest.mark.parametrize("own", [False, True])
def test_every_pair_of_operators_equals_brute_force(rng, own):
    points, queries = (Catalog(brute.clumps(rng, n, 2), box=1) for n in (500, 120))
    kernel, table = (
        nbody.Kernel(bump, turning_points=0.3),
        bump(brute.separations(points if own else queries, points)),
    )
    for outer, inner in itertools.product(REDUCE, list(REDUCE)[1:]):
        rows = table[~np.eye(500, dtype=bool)].reshape(500, -1) if own else table
        with np.errstate(over="ignore"):
            exact = REDUCE[outer](REDUCE[inner](rows, axis=1), axis=0)
        found = nbody.solve(
            kernel, points, None if own else queries, outer=outer, inner=inner, rtol=1e-3
        )
        assert np.all((found.lower * (1 - 1e-11) <= exact) & (exact <= found.upper * (1 + 1e-11)))
        assert_allclose(
            found.value,
            exact,
            rtol=1e-14
            if inner in ("min", "max") and outer != "product"
            else 1e-3 * (500 if outer == "product" else 1),
        )
    found = nbody.solve(kernel, points, queries, outer="argmin", inner="argmax")
    assert bump(brute.separations(queries, points))[found.query, found.point] == pytest.approx(
        found.value
    )


@pytest.mark.parametrize("rtol", [0, 0.05])
def test_signed_sums_of_a_kernel_with_a_jump(rng, rtol):
    points = Catalog(brute.clumps(rng, 1500, 3), weights=rng.normal(size=1500))
    terms = np.vectorize(with_branches)(brute.separations(points[:100], points)) * points.weights
    found = nbody.solve(with_branches, points, points[:100], turning_points=[0.2], rtol=rtol)
    assert (np.abs(found.value - terms.sum(axis=1)) <= found.upper - found.value + 1e-11).all()
    assert (found.upper - found.value <= rtol * np.abs(terms).sum(axis=1)).all()


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda r: special.j0(r), "cannot be compiled.*not SciPy"),
        (lambda r: "far", "cannot be compiled"),
        (lambda r, h: r / h, "one number"),
        (np.exp, "plain function"),
        (lambda r: math.cos(9 * r), "turns around near the distance 0.349.*turning_points"),
        (lambda r: np.log(1 - r), "not a number at the distance 1"),
    ],
)
def test_a_kernel_that_cannot_serve_is_explained(rng, kernel, message):
    with pytest.raises(InputError, match=message):
        nbody.solve(kernel, rng.random((50, 3)))


def test_the_manual_s_table_of_problems_against_brute_force():
    page = (
        (Path(__file__).parents[2] / "docs" / "nbody.md")
        .read_text()
        .partition("## Gray's table")[2]
    )
    scope = {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], scope)
    x, q, y, labels, v, mu, sigma, prior, h = (
        scope[name] for name in "x q y labels v mu sigma prior h".split()
    )
    across, inside, n = cdist(q, x), cdist(x, x), len(x)
    others, pairs = inside + np.diag(np.full(n, np.inf)), inside[np.triu_indices(n, 1)]
    gauss = np.exp(-(across**2) / (2 * h * h))
    mixture = prior * np.exp(-(cdist(q, mu) ** 2) / (2 * sigma**2)) / (2 * np.pi * sigma**2) ** 1.5
    triples = np.array(list(itertools.combinations(range(n), 3)))
    sides = inside[triples, np.roll(triples, 1, axis=1)]
    support = np.sort(inside)[:, 8]

    def spline(u):
        return 8 / np.pi * (2 * np.maximum(1 - u, 0) ** 3 - 8 * np.maximum(0.5 - u, 0) ** 3)

    rho = spline(inside / support[:, None]).sum(axis=1) / support**3
    step, closing = x - x[:, None], v - v[:, None]
    b, speed2 = (step * closing).sum(axis=2), (closing**2).sum(axis=2) + np.eye(n)
    root = b**2 - speed2 * (inside**2 - 0.01**2)
    times = np.where((b < 0) & (root > 0), (-b - np.sqrt(np.abs(root))) / speed2, np.inf)
    expected = {
        "All nearest neighbours": others.argmin(axis=1),
        "Bichromatic k nearest": np.argsort(across)[:, :3],
        "Closest pair": pairs.min(),
        "Diameter": pairs.max(),
        "Set distance": across.min(),
        "Range search": np.nonzero(across <= h)[1],
        "Range count": (across <= h).sum(axis=1),
        "k-neighbour classifier": labels[np.argsort(across)[:, :3]].sum(axis=1) > 1,
        "Naive Bayes classifier": mixture.argmax(axis=1),
        "Equi-spherical naive Bayes": cdist(q, mu).argmin(axis=1),
        "Mixture E-step": mixture / mixture.sum(axis=1, keepdims=True),
        "k-means E-step": cdist(x, mu).argmin(axis=1),
        "Mixture log-likelihood": np.log(mixture.sum(axis=1)).sum(),
        "Radial basis function network": mixture.sum(axis=1),
        "Mixture Bayes classifier": mixture[:, 2:].sum(axis=1) > mixture[:, :2].sum(axis=1),
        "Kernel density": gauss.mean(axis=1) / (2 * np.pi * h * h) ** 1.5,
        "Nadaraya-Watson regression": gauss @ y / gauss.sum(axis=1),
        "Kernel Bayes classifier": gauss @ labels > gauss @ (1 - labels),
        "Coulomb interaction": y * (y / others).sum(axis=1),
        "Hard-sphere collision time": np.where(times <= 0.3, times, np.inf).min(axis=1),
        "Lennard-Jones interaction": ((0.1 / others) ** 12 - (0.1 / others) ** 6).sum(axis=1),
        "Thermodynamic average": np.exp(-pairs).mean(),
        "Average density": (across <= h).sum(axis=1).mean(),
        "Wave function": (1 - np.exp(-others / h) / 2).prod(axis=1),
        "SPH density": rho,
        "SPH function": spline(inside / support) / support**3 @ (y / rho),
        "Fractal dimension": np.log2((pairs < 2 * h).sum() / (pairs < h).sum()),
        "Hausdorff distance": across.min(axis=1).max(),
        "Skellam-Moore distances": others.min(axis=1),
        "Skellam-Moore neighbour counts": (others <= 2.1 * others.min(axis=1)[:, None]).sum(axis=1),
        "Skellam-Moore reference counts": (others <= h).sum(axis=1),
        "Two-point correlation": (across < h).sum(),
        "n-point correlation": (sides < h).all(axis=1).sum(),
        "Largest-span set": triples[sides.sum(axis=1).argmax()],
        "Constellation search": triples[((sides >= 0.1) & (sides < h)).all(axis=1)],
    }
    rows = dict(re.findall(r"^\| (.+?) \| `(.+)` \|$", page, re.M))
    assert rows.keys() == expected.keys()
    for name, code in rows.items():
        assert_allclose(eval(code, scope), expected[name], rtol=2e-3, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    "function",
    [lambda r: 1.0 if 0 < r < 0.1 else 0.0, lambda r: np.exp(-r / 0.01) / r if r > 1e-12 else 0.0],
)
def test_a_kernel_may_have_a_value_of_its_own_at_zero(rng, function):
    points = Catalog(brute.clumps(rng, 400, 3))
    expected = np.vectorize(function)(brute.separations(points, points)).sum(axis=1)
    np.testing.assert_allclose(nbody.solve(function, points, rtol=1e-6).value, expected, rtol=1e-6)
