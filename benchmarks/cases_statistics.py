"""Neighbours and kernel densities, beside mlpack, SciPy and pykdtree."""

import functools
import time

import inputs
import numpy as np
from harness import THREADS, Race, case

from shatterkit import density, neighbors


@case("neighbors", "fastest of three", 4, 10)
def nearest():
    points = inputs.clustered_box(10**6, 420)

    @functools.cache
    def fastest():
        import mlpack
        from pykdtree import kdtree
        from scipy import spatial

        peers = {
            "mlpack": lambda: mlpack.knn(k=16, reference=points.copy())["distances"],
            "SciPy": lambda: spatial.KDTree(points).query(points, 17, workers=THREADS)[0][:, 1:],
            "pykdtree": lambda: kdtree.KDTree(points).query(points, 17)[0][:, 1:],
        }
        times = {}
        for name, call in peers.items():
            start = time.perf_counter()
            call()
            times[name] = time.perf_counter() - start
        return min(times, key=times.get), peers

    def check(found, expected):
        difference = np.abs(found.distances - expected).max()
        return difference < 1e-12, f"{fastest()[0]}; distances differ by {difference:.0e}"

    return Race(
        lambda threads: neighbors.nearest(points, k=16, threads=threads),
        lambda: fastest()[1][fastest()[0]](),
        check,
        prepare_peer=fastest,
    )


def kde_race(kernel, bandwidth):
    points = inputs.mixture(100_000, 3)

    def ours(threads, rtol=1e-3):
        return density.kde(
            points, bandwidth=bandwidth, kernel=kernel, rtol=rtol, threads=threads
        ).density

    def peer():
        import mlpack

        options = {"bandwidth": bandwidth, "kernel": kernel, "rel_error": 1e-3}
        return mlpack.kde(reference=points.copy(), query=points.copy(), **options)["predictions"]

    def check(found, expected):
        exact = ours(THREADS, 1e-12)
        own, theirs = (np.abs(x.ravel() / exact - 1).max() for x in (found, expected))
        return own <= 1e-3, f"largest error {own:.0e}; peer's {theirs:.0e}"

    return Race(ours, peer, check)


case("kde-gaussian", "mlpack", 5, 20)(lambda: kde_race("gaussian", 0.01))
case("kde-compact", "mlpack", 4, 15)(lambda: kde_race("epanechnikov", 0.03))
