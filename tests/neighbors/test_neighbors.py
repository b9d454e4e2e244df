import brute
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree, distance
from scipy.spatial.distance import cdist

from shatterkit import Catalog, neighbors
from shatterkit.errors import InputError, TooLargeError

SPACES = [(1, None), (2, 1.0), (3, None), (3, 1.0), (8, 1.0), (40, None)]


def tied(rng, n, dimension):
    """Clumps with duplicates, and points of a lattice."""
    return np.vstack(
        [brute.clumps(rng, n // 2, dimension), rng.integers(8, size=(n - n // 2, dimension)) / 8]
    )


@pytest.mark.parametrize(("dimension", "box"), SPACES)
@pytest.mark.parametrize("tree", ["auto", "ball", "direct"])
def test_neighbours_equal_scipy_s(rng, dimension, box, tree):
    points, queries = tied(rng, 1500, dimension), tied(rng, 333, dimension)
    peer, catalog = KDTree(points, boxsize=box), Catalog(points, box=box)
    for k, given in ((1, queries), (16, queries), (70, None), (5, None)):
        found, own = neighbors.nearest(catalog, given, k=k, tree=tree), given is None
        expected = peer.query(points if own else queries, k=np.arange(1, k + 1) + own)[0]
        assert_allclose(found.distances, expected, rtol=1e-14)
        between = brute.separations(Catalog(points if own else queries, box=box), catalog)
        assert_allclose(np.take_along_axis(between, found.indices, 1), expected, rtol=1e-14)
        taken = np.c_[found.indices, np.arange(len(points))] if own else found.indices
        assert (np.diff(np.sort(taken)) > 0).all()
    for radius in (0, 0.25, rng.random(333) / 2):
        found, expected = (
            neighbors.within(catalog, queries, radius=radius, tree=tree),
            peer.query_ball_point(queries, radius),
        )
        assert [
            each.tolist() for each in np.split(found.indices, found.offsets[1:-1])
        ] == expected.tolist()
        assert_array_equal(
            neighbors.count_within(catalog, queries, radius=radius, tree=tree).counts, found.counts
        )
    counts = neighbors.count_within(catalog, radius=0.375, tree=tree).counts
    assert_array_equal(counts, peer.query_ball_point(points, 0.375, return_length=True) - 1)


def test_distances_on_the_sky_are_degrees(rng):
    sky = brute.random_catalog(rng, 500, "sky")
    r = brute.separations(sky, sky)
    assert_allclose(neighbors.nearest(sky, k=3).distances, np.sort(r)[:, 1:4], atol=1e-11)
    found = neighbors.within(sky, radius=20)
    assert_allclose(found.distances, r[(r <= 20) & ~np.eye(500, dtype=bool)], atol=1e-11)
    assert (neighbors.count_within(sky, radius=180).counts == 499).all()


def test_distances_between_sets(rng):
    a, b = rng.normal(size=(700, 4)), rng.normal(size=(400, 4)) + 1
    across, inside = distance.cdist(a, b), distance.squareform(distance.pdist(a))
    for found, table, expected in [
        (neighbors.closest_pair(a), inside, distance.pdist(a).min()),
        (neighbors.diameter(a), inside, inside.max()),
        (neighbors.set_distance(a, b), across, across.min()),
        (neighbors.hausdorff(a, b, directed=True), across, across.min(axis=1).max()),
        (
            neighbors.hausdorff(a, b),
            across,
            max(across.min(axis=0).max(), across.min(axis=1).max()),
        ),
        (
            neighbors.hausdorff(b, a),
            across.T,
            max(across.min(axis=0).max(), across.min(axis=1).max()),
        ),
    ]:
        assert [found.distance, table[tuple(found.indices)]] == pytest.approx([expected] * 2)


def test_the_correlation_dimension_of_a_cantor_set(rng):
    dust = rng.choice([0, 2], (5000, 20)) @ 3.0 ** -np.arange(1, 21)
    found = neighbors.correlation_dimension(
        np.outer(dust, [0.6, 0.8]), radii=3.0 ** -np.arange(7, 1, -1)
    )
    assert found.dimension == pytest.approx(np.log(2) / np.log(3), rel=0.01)


def test_the_tree_suits_the_data(rng):
    curve = np.sin(np.outer(rng.random(4000), rng.normal(size=30)))
    assert neighbors.nearest(curve).parameters["tree"] in ("kd", "ball")
    assert neighbors.nearest(rng.normal(size=(4000, 30))).parameters["tree"] == "direct"


def test_extreme_and_meaningless_input():
    assert not neighbors.nearest(np.ones((300_000, 3)), k=4).distances.any()
    assert neighbors.nearest(np.ones((5, 3)), np.ones((0, 3))).indices.shape == (0, 1)
    assert neighbors.within(np.ones((0, 3)), np.ones((2, 3)), radius=1).offsets.tolist() == [
        0,
        0,
        0,
    ]
    with pytest.raises(InputError, match="only 4"):
        neighbors.nearest(np.ones((5, 3)), k=5)
    with pytest.raises(InputError, match="half the periodic box"):
        neighbors.within(Catalog(np.ones((5, 3)), box=2), radius=1.5)
    with pytest.raises(TooLargeError, match="TB"):
        neighbors.within(np.ones((10**6, 3)), radius=1)


def test_a_radius_on_the_sky_includes_the_neighbour_that_it_was_taken_from(rng):
    sky = Catalog(rng.normal(size=(2000, 3))).on_sky()
    radii = neighbors.nearest(sky, k=3).distances[:, 2]
    assert (neighbors.count_within(sky, radius=radii).counts == 3).all()


def hard_to_screen(rng, name, dimension):
    x = rng.normal(size=(1100, dimension))
    return {
        "plain": x,
        "far clumps": 1e-4 * x + 1e3 * rng.normal(size=(3, dimension))[rng.integers(3, size=1100)],
        "many scales": x * 10.0 ** rng.uniform(-60, 0, (1100, 1)),
        "ties": np.round(x / 3),
        "near ties": np.round(x / 3) + 1e-9 * rng.random(x.shape),
        "huge": 1e100 * (x + 1e6),
    }[name]


@pytest.mark.parametrize(
    "name", ["plain", "far clumps", "many scales", "ties", "near ties", "huge"]
)
@pytest.mark.parametrize(("dimension", "k"), [(1, 3), (3, 1), (17, 40), (200, 7)])
def test_screening_loses_no_neighbour(rng, name, dimension, k):
    x = hard_to_screen(rng, name, dimension)
    for points, queries in ((x, None), (x[:901], x[800:])):
        every = cdist(points if queries is None else queries, points)
        if queries is None:
            np.fill_diagonal(every, np.inf)
        found = neighbors.nearest(points, queries, k=k, tree="direct")
        np.testing.assert_allclose(found.distances, np.sort(every)[:, :k], rtol=1e-13)
        np.testing.assert_allclose(
            np.take_along_axis(every, found.indices, 1), found.distances, rtol=1e-13
        )
        assert (np.diff(np.sort(found.indices), axis=1) > 0).all()
