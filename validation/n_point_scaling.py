"""Zhang and Pen's figures 3 and 4, and Gray's section 5.6: error and time of n-point functions."""

import numpy as np
from common import check, finish, inputs, panels, relative, seconds, slope

from shatterkit import Catalog, correlation

rng = np.random.default_rng(0)
figure, (by_error, by_theta, by_size, by_order, sampled, exact_only) = panels(2, 3)


def smooth(points):
    wave = np.exp(1j * points @ [1.0, 0.7])
    return Catalog(points, scalar=1 + wave.real, shear=wave)


# Three patches, all of whose triangles share one bin: only the truncation error is left.
patches = smooth(np.vstack([corner + rng.random((1500, 2)) for corner in ([0, 0], [9, 0], [2, 7])]))
thetas = np.array([0.003, 0.004, 0.006, 0.009, 0.014])
for name, function in (
    ("2-point", correlation.shear_shear),
    ("3-point", correlation.scalar_three_point),
):
    truth = function(patches, edges=[3, 20]).vector
    errors = [relative(function(patches, edges=[3, 20], theta=x).vector, truth) for x in thetas]
    by_error.loglog(thetas, errors, "o-", label=name)
    check(slope(thetas, errors) > 1.7, f"{name} error grows as theta^{slope(thetas, errors):.2f}")
by_error.loglog(thetas, thetas**2, "k:", label=r"$\theta^2$")
by_error.set(xlabel=r"$\theta$", ylabel="relative error")

edges = np.geomspace(0.01, 1, 8)
field, thetas = smooth(rng.random((3000, 2))), np.array([0.1, 0.2, 0.4, 0.8])
times = [seconds(correlation.scalar_three_point, field, edges=edges, theta=x) for x in thetas]
by_theta.loglog(thetas, times, "o-", label="triangles, N = 3000")
by_theta.set(xlabel=r"$\theta$", ylabel="seconds")
check(times[0] > 3 * times[-1], f"triangles take time as theta^{slope(thetas, times):.2f}")

for theta, sizes in ((0.0, [250, 500, 1000]), (0.8, [1000, 2000, 4000, 8000])):
    times = [
        seconds(
            correlation.scalar_three_point, smooth(rng.random((n, 2))), edges=edges, theta=theta
        )
        for n in sizes
    ]
    by_size.loglog(sizes, times, "o-", label=rf"triangles, $\theta$ = {theta}")
    power = slope(sizes[-3:], times[-3:])
    check(
        power < 2 if theta else power > 2.3,
        f"at theta {theta} triangles take time as N^{power:.2f}",
    )
by_size.set(xlabel="N", ylabel="seconds")

points, orders = Catalog(inputs.clustered_box(20_000, 420), box=420), [2, 3, 4, 5]
correlation.estimate_tuples(points, upper=30, order=3)
correlation.count_tuples(points, upper=5, order=3)
for name, function, extra in (
    ("exact", correlation.count_tuples, {}),
    ("sampled to 10%", correlation.estimate_tuples, {"rtol": 0.1, "seed": 1}),
):
    by_order.semilogy(
        orders,
        [seconds(function, points, lower=8, upper=25, order=n, **extra) for n in orders],
        "o-",
        label=name,
    )
by_order.set(xlabel="n", ylabel="seconds", xticks=orders)

sizes, matcher = (
    [30_000, 100_000, 300_000, 10**6, 3 * 10**6],
    {"lower": 20, "upper": 40, "order": 3},
)
catalogs = [Catalog(inputs.clustered_box(n, 420), box=420) for n in sizes]
times = [seconds(correlation.estimate_tuples, x, repeats=2, seed=1, **matcher) for x in catalogs]
sampled.loglog(sizes[1:], times[1:], "o-", label="sampled to 1%, tree reused")
sampled.set(xlabel="N", ylabel="seconds", ylim=(0.05, 20))
check(
    abs(slope(sizes[1:], times[1:])) < 0.25,
    f"sampling takes time as N^{slope(sizes[1:], times[1:]):.2f}",
)
times = [seconds(correlation.count_tuples, x, **matcher) for x in catalogs[:3]]
exact_only.loglog(sizes[:3], times, "o-", label="exact count")
exact_only.set(xlabel="N", ylabel="seconds")
finish(figure, "n_point_scaling")
