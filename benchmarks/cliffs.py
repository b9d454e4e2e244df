"""Beyond the table: python benchmarks/cliffs.py [NAME ...]

Each method is timed at several sizes with the same work per point, and on awkward data of the middle
size. No peer is needed. Memory is the peak of NumPy's allocations, from which all of ours come.
"""

import sys
import time
import tracemalloc

import inputs
import numpy as np

from shatterkit import Catalog, correlation, density, fourier, gravity, lensing, neighbors, sph

SIZES, MIDDLE = (10**3, 10**6, 10**7), 10**6


def heavy(rng, n):
    """A tenth of the points in one cusp and most others in small ones, in a unit box."""
    centres = rng.random((max(n // 300, 1), 3))
    hosts = np.where(rng.random(n) < 0.1, 0, rng.integers(len(centres), size=n))
    radii = np.where(hosts == 0, 0.05, 0.01) * rng.random(n) ** 2
    return (centres[hosts] + radii[:, None] * inputs.directions(rng, n)) % 1


class Data:
    """One point per unit volume; in a plane, one per unit area."""

    def __init__(self, n, clumped=False):
        rng = np.random.default_rng(0)
        unit, self.side = heavy(rng, n) if clumped else rng.random((n, 3)), n ** (1 / 3)
        self.x, self.flat = unit * self.side, unit[:, :2] * n**0.5
        self.shear = rng.normal(size=(n, 2)) @ [1, 1j]

    def box(self):
        return Catalog(self.x, box=self.side)

    def plane(self):
        return Catalog(self.flat, shear=self.shear)


def log_edges(reach, bins):
    return np.geomspace(reach / 30, reach, bins + 1)


# fmt: off
BINNED = {
    "pairs": lambda d, bins=20, **more: correlation.pair_counts(d.box(), edges=log_edges(4.5, bins), **more),
    "pairs-mu": lambda d, bins=20, **more: correlation.pair_counts(
        d.box(), edges=log_edges(4, bins), mu_edges=np.linspace(0, 1, 21), **more),
    "shear": lambda d, bins=20, **more: correlation.shear_shear(d.plane(), edges=log_edges(10, bins), **more),
    "shear-theta": lambda d, bins=20, **more: correlation.shear_shear(
        d.plane(), edges=log_edges(40, bins), theta=0.15, **more),
    "triangles": lambda d, bins=20, **more: correlation.shear_three_point(
        d.plane(), edges=log_edges(1.5, round(bins**0.55)), **more),
    "multipoles": lambda d, bins=20, **more: correlation.shear_multipoles(
        d.plane(), edges=log_edges(4, round(bins**0.5)), max_order=6, **more),
}
METHODS = BINNED | {
    "tuples": lambda d: correlation.count_tuples(d.box(), lower=1, upper=2, order=3),
    "power": lambda d: fourier.power_spectrum(fourier.density_field(d.box(), nmesh=int(d.side * 1.01))),
    "sphere-fmm": lambda d: lensing.solve(d.x - d.side / 2),
    "neighbors": lambda d: neighbors.nearest(d.x, k=8),
    "kde": lambda d: density.kde(d.x, bandwidth=0.5),
    "gravity": lambda d: gravity.field(d.x),
    "sph": lambda d: sph.density(d.x),
}
# fmt: on
# These sum every tuple in a cusp, so their work itself grows without bound.
NEEDS_ROOM = ("triangles", "multipoles", "tuples")


def seconds(method, data, **options):
    start = time.perf_counter()
    method(data, **options)
    return time.perf_counter() - start


def peak(method, data):
    tracemalloc.start()
    method(data)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def main():
    small, middle, large = map(Data, SIZES)
    clumped = Data(MIDDLE, clumped=True)
    print("| Method | 1e3, ms | 1e6, s | 1e7 / 1e6: time | Memory | Cusps | 400 bins |")
    print("|---" * 7 + "|")
    for name in sys.argv[1:] or METHODS:
        method = METHODS[name]
        base, quick = (
            min(seconds(method, x) for _ in range(n)) for x, n in ((middle, 2), (small, 5))
        )
        ratios = [seconds(method, large) / base, peak(method, large) / peak(method, middle)]
        ratios.append(None if name in NEEDS_ROOM else seconds(method, clumped) / base)
        if name in BINNED:
            ratios.append(seconds(method, middle, bins=400) / base)
        cells = ["" if x is None else f"{x:.1f}" for x in [*ratios, None][:4]]
        print(f"| {name} | {1e3 * quick:.0f} | {base:.2f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
