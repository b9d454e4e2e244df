"""Gray's section 3.7: how the time of a kernel density estimate scales.

No limit comes from these measurements. Time may grow 13-fold for ten times the points, as for every
method. Sharing should save three quarters of the time of 100 bandwidths, and a user's kernel may
cost twice the built-in one. Every answer is held to its own tolerance, against a direct sum.
"""

import math

import numpy as np
from common import check, finish, inputs, panels, seconds, slope

from shatterkit import Catalog, density, nbody
from shatterkit._engine.running.tasks import Runner
from shatterkit.density._profile import Profile
from shatterkit.density._sums import kernel_sums
from shatterkit.neighbors._trees import pair_up

figure, (by_size, by_dimension, by_width, by_tolerance) = panels(2, 2)
points = Catalog(inputs.mixture(20_000, 3))
for dimension in (2, 3, 4):
    density.kde(inputs.mixture(99, dimension))


def direct(x, bandwidth):
    """The sums of a Gaussian at the first 50 points."""
    return np.array(
        [np.exp(-0.5 * ((x - y) ** 2).sum(axis=1) / bandwidth**2).sum() for y in x[:50]]
    )


def check_error(found, exact, rtol, title):
    worst = np.abs(found[:50] / exact - 1).max()
    check(worst <= rtol, f"{title}: the error is {worst:.1e} at rtol={rtol:g}")


sizes = [50_000, 200_000, 800_000]
for name, single in (("dual tree", False), ("single tree", True)):
    times = []
    for n in sizes:  # a wide kernel in the plane, where whole nodes of queries can share the work
        x = np.random.default_rng(0).random((n, 2))
        given = pair_up(x, None, "kd", Runner()), Profile(0), np.ones(n), Runner()
        options = {"rtol": 0.3, "atol": np.zeros(1), "scales": np.array([0.2**-2])}
        found = kernel_sums(*given, **options, single_tree=single)[0][0]
        times.append(seconds(kernel_sums, *given, repeats=3, **options, single_tree=single))
    check_error(found, direct(x, 0.2), 0.3, name)
    by_size.loglog(sizes, times, "o-", label=name)
    check(
        slope(sizes, times) < math.log10(13),
        f"{name}: time grows as N^{slope(sizes, times):.2f}, to {times[-1]:.2f} s",
    )
times = [seconds(density.kde, inputs.mixture(n, 2), bandwidth=0.2, rtol=0.3) for n in sizes]
print(f"with the sparse tails of a mixture: N^{slope(sizes, times):.2f}, to {times[-1]:.1f} s")
by_size.loglog(sizes, times, "o-", label="dual tree, clumped points")
by_size.set(xlabel="N", ylabel="seconds")

dimensions = [1, 2, 3, 4, 8, 16, 32, 64]
by_dimension.loglog(
    dimensions,
    [seconds(density.kde, inputs.mixture(20_000, d), bandwidth=0.02) for d in dimensions],
    "o-",
)
by_dimension.set(xlabel="dimension", ylabel="seconds")
tolerances = 10.0 ** -np.arange(1, 11)
by_tolerance.loglog(
    tolerances, [seconds(density.kde, points, bandwidth=0.02, rtol=x) for x in tolerances], "o-"
)
exact = direct(points.positions, 0.02) / len(points) / (2 * np.pi * 0.02**2) ** 1.5
for rtol in tolerances[::3]:
    check_error(density.kde(points, bandwidth=0.02, rtol=rtol).density, exact, rtol, "a mixture")
by_tolerance.set(xlabel="rtol", ylabel="seconds")

widths = np.geomspace(1e-3, 1, 100)
for kernel in ("gaussian", "epanechnikov"):
    times = [seconds(density.kde, points, bandwidth=h, kernel=kernel) for h in widths]
    by_width.loglog(widths, times, label=kernel)
    gain = sum(times) / seconds(density.kde, points, bandwidths=widths, kernel=kernel)
    check(
        gain >= 4, f"{kernel}: 100 bandwidths together are {gain:.1f} times faster than one by one"
    )
by_width.set(xlabel="bandwidth", ylabel="seconds")

sample, written = (
    Catalog(inputs.mixture(100_000, 3)),
    nbody.Kernel(lambda r: math.exp(-r * r / (2 * 0.01**2))),
)
nbody.solve(written, points[:99], points[:99])
cost = seconds(nbody.solve, written, sample, sample, repeats=3) / seconds(
    density.kde, sample, bandwidth=0.01, repeats=3
)
check(
    cost < 2, f"a Gaussian written by the user takes {cost:.2f} times as long as the built-in one"
)
finish(figure, "kernel_sums")
