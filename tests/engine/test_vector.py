import numpy as np
import pytest

from shatterkit._engine.jit.compiler import kernel
from shatterkit._engine.simd import elementary
from shatterkit._engine.simd.bins import make_bins
from shatterkit._engine.simd.elementary import ROUGH_EXP_ERROR, rough_exp2
from shatterkit._engine.simd.vector import count, largest, load, pack, smallest, store, total, where


@kernel
def apply_functions(x, out):
    for i in range(0, x.shape[1], 8):
        store(out, (0, i), elementary.exp(load(x, (0, i))))
        store(out, (1, i), elementary.log(load(x, (1, i))))
        store(out, (2, i), elementary.arcsin(load(x, (2, i))))


@kernel
def keep_positive(x, out):
    values = load(x, 0)
    pack(out, 0, values > 0, values)
    return count(values > 0), total(values), smallest(values), largest(values)


def test_elementary_functions_match_numpy(rng):
    x = np.array(
        [rng.uniform(-700, 700, 8000), 10 ** rng.uniform(-300, 300, 8000), rng.random(8000)]
    )
    x[1, :4000] = rng.uniform(0.5, 2, 4000)
    x[:, :2] = [[0, -1e4], [1, 2], [0, 1]]
    out = np.empty_like(x)
    apply_functions(x, out)
    np.testing.assert_allclose(out, [np.exp(x[0]), np.log(x[1]), np.arcsin(x[2])], rtol=1e-15)


def test_operations_across_lanes():
    out = np.zeros(8)
    assert keep_positive(np.array([1.0, -2, 3, 0, -5, 6, 7, -8]), out) == (4, 2.0, -8.0, 7.0)
    assert out[:4].tolist() == [1, 3, 6, 7]


@kernel
def find_bins(bins, values, out):
    for place in range(0, len(values), 8):
        x = load(values, place)
        store(out, place, where(bins.covers(x), bins.bins_of(x, bins.covers(x)), -1))


@pytest.mark.parametrize(
    "edges",
    [
        np.linspace(-1, 1, 21),
        np.linspace(2, 150, 38) ** 2,
        np.linspace(-1, 1, 101) * abs(np.linspace(-1, 1, 101)),
        np.linspace(1, 2, 11) + 1e-4 * np.cos(np.arange(11)),
        np.geomspace(1e-9, 1e9, 50),
        np.linspace(0, 1, 100_000) ** 2,
    ],
)
def test_bins_are_those_of_a_binary_search(rng, edges):
    near = np.outer(
        edges, 1 + np.array([-1e-4, -1e-7, -2e-16, 0, 2e-16, 1e-7, 1e-4, np.nan])
    ).ravel()
    values = np.r_[near, np.repeat(near[:999], 8), rng.uniform(edges[0], edges[-1], 80_000)]
    found = np.zeros(len(values), np.int64)
    find_bins(make_bins(edges), values, found)
    expected = np.searchsorted(edges, values, "right") - 1
    np.testing.assert_array_equal(found, np.where(values < edges[-1], expected, -1))


@kernel
def rough_powers(values):
    for place in range(0, len(values), 8):
        store(values, place, rough_exp2(load(values, place)))


def test_the_rough_exponential_keeps_its_bound():
    x = -np.r_[np.linspace(0, 3, 8000), np.linspace(3, 1020, 8000)]
    found = x.copy()
    rough_powers(found)
    np.testing.assert_allclose(found, 2**x, rtol=ROUGH_EXP_ERROR)
