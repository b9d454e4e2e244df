"""What 200 patches cost: python benchmarks/patches.py [NAME ...]

Times are medians of three alternating runs, with k-means and the jackknife included. Memory is the
peak of NumPy's allocations beyond that of the run without patches.
"""

import statistics
import sys
import time
import tracemalloc
import warnings

import inputs
import numpy as np

from shatterkit import Catalog, correlation

warnings.filterwarnings("ignore", ".*span patches")
ANGLES, SIDES = np.geomspace(1, 100, 21) / 60, np.geomspace(0.1, 1, 11)
GRID = {"edges": np.linspace(0, 200, 201), "mu_edges": np.linspace(0, 1, 101)}


def sky(n):
    ra, dec, shear, weights = inputs.shear_field(n, 10)
    return lambda: Catalog.from_sky(ra, dec, shear=shear, weights=weights)


def space(n, side, periodic):
    x = inputs.clustered_box(n, side)
    return lambda: Catalog(x, box=side) if periodic else Catalog(x + [1500, -500, -500])


CASES = {
    "pairs": lambda: (correlation.pair_counts, space(10**6, 420, True), {"edges": ANGLES * 15}),
    "grid": lambda: (correlation.pair_counts, space(300_000, 1000, False), GRID),
    "shear": lambda: (correlation.shear_shear, sky(200_000), {"edges": ANGLES}),
    "shear-theta": lambda: (correlation.shear_shear, sky(10**6), {"edges": ANGLES, "theta": 0.14}),
    "triangles": lambda: (correlation.shear_three_point, sky(12_000), {"edges": SIDES}),
    "wide-triangles": lambda: (
        correlation.shear_three_point,
        sky(1000),
        {"edges": 10 * SIDES[::2]},
    ),
    "multipoles": lambda: (correlation.shear_multipoles, sky(100_000), {"edges": SIDES / 2}),
    "tuples": lambda: (
        correlation.count_tuples,
        space(200_000, 420, True),
        {"lower": 10, "upper": 20, "order": 3},
    ),
}

print("| Case | None, s | 200 patches | Their sums, MB | Further memory, MB |\n" + "|---" * 5 + "|")
for name in sys.argv[1:] or CASES:
    function, make, options = CASES[name]()
    times, peaks = {None: [], 200: []}, {}
    for patches in [*times] * 5:  # compile, find the peak, then time
        if len(times[patches]) == 1:
            tracemalloc.start()
        start = time.perf_counter()
        result = function(make(), patches=patches, threads=2, **options)
        times[patches].append(time.perf_counter() - start)
        if tracemalloc.is_tracing():
            peaks[patches] = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
    plain, patched = (statistics.median(each[2:]) for each in times.values())
    own = sum(x.nbytes for x in result.sums.values())
    further = peaks[200] - peaks[None] - own
    print(
        f"| {name} | {plain:.2f} | {patched / plain:.2f} | {own / 1e6:.0f} | {further / 1e6:.0f} |"
    )
