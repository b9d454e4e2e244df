"""Weights that are zero, negative, or in any unit."""

import numpy as np
import pytest
from calls import assert_right, catalog, each_call
from numpy.testing import assert_allclose

from shatterkit import Catalog, correlation, density
from shatterkit.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::shatterkit.errors.ShatterkitWarning")


@each_call(where=lambda call: call.estimates + call.sums)
def test_a_weight_of_zero_adds_nothing(call, space, rng):
    x, weights = rng.random((140, 3)), np.r_[0.5 + rng.random(80), np.zeros(60)]
    padded, bare = (
        call.run(catalog(x, space, weights)),
        call.run(catalog(x[:80], space, weights[:80])),
    )
    for name in call.estimates + call.sums:
        found, expected = (np.atleast_1d(getattr(each, name)) for each in (padded, bare))
        assert_allclose(found[: len(expected)], expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-20, 3e20])
@each_call(where=lambda call: call.estimates)
def test_estimators_ignore_the_unit_of_the_weights(call, space, scale, rng):
    x, weights = rng.random((90, 3)), 0.5 + rng.random(90)
    scaled, plain = (call.run(catalog(x, space, weights * factor)) for factor in (scale, 1))
    for name in call.estimates:
        assert_allclose(getattr(scaled, name), getattr(plain, name), rtol=1e-8, atol=1e-12)


@each_call(where=lambda call: call.expected or not call.negative)
def test_weights_that_cancel_in_every_node_work_or_are_refused(call, space, rng):
    x = np.repeat(rng.random((70, 3)), 2, axis=0) + rng.normal(0, 0.01, (140, 3))
    weights = np.r_[np.tile([1.3, -1.3], 50), 1 + rng.random(40)]
    if call.negative:
        assert_right(call, catalog(x, space, weights), 1e-7)
    else:
        with pytest.raises(InputError, match="negative"):
            call.run(catalog(x, space, weights))


def test_sampled_weights_of_zero_add_nothing_in_any_unit(rng):
    x, weights = rng.random((3000, 3)), 1e20 * rng.random(3000) * (rng.random(3000) < 0.5)
    c, matcher = Catalog(x, weights=weights), {"upper": 0.3, "order": 3}
    found = correlation.estimate_tuples(c, rtol=0.02, seed=1, **matcher)
    assert (
        found.weight_low
        < correlation.count_tuples(c[weights > 0], **matcher).weight
        < found.weight_high
    )


@pytest.mark.parametrize("method", ["jackknife", "bootstrap"])
def test_patches_without_weight_add_nothing_to_an_error(rng, method):
    x = rng.random((2000, 2))
    c = Catalog(x, weights=x[:, 0] < 0.5, patch=(x // 0.25) @ [4, 1])
    padded, bare = (correlation.pair_counts(x, edges=[0.01, 0.02]) for x in (c, c[c.weights > 0]))
    assert_allclose(*(each.covariance(method=method, seed=1) for each in (padded, bare)))


def test_a_bin_that_weights_leave_empty_holds_nan():
    c = Catalog([[0, 0], [1, 0.3], [-1, 0.2]], weights=[0.3, 0.7, 0], scalar=[1.1, 2.3, 3])
    assert np.isnan(correlation.scalar_multipoles(c, edges=[0.5, 1.5], max_order=2).zeta).all()


def test_a_weightless_point_may_hold_anything(rng):
    x, y, weights = rng.random((200, 2)), rng.random(200), np.arange(200) > 0
    x[0], y[0] = -1e30, -1.6375e30
    found = density.regress(Catalog(x, weights=weights), y, x[1:], rtol=0)
    assert_allclose(found.value, density.regress(x[1:], y[1:], rtol=0).value, rtol=1e-9)
