"""Suo et al.'s section 4: accuracy, scaling, a spherical-harmonic solver (needs ducc0), and a halo."""

import ducc0
import numpy as np
from common import check, finish, inputs, panels, relative, seconds, slope

from shatterkit import Catalog, lensing

figure, (by_order, order_time, by_size, by_radius, radius_time, profile) = panels(2, 3)


def shell(n):
    points, masses = inputs.lens_shell(n)
    return Catalog(points, weights=masses)


sources, targets = shell(100_000), inputs.lens_shell(100_000, seed=1)[0]
exact, tolerances = lensing.solve(sources, targets[:2000], tol=0), 10.0 ** -np.arange(2, 13, 2)
fields = [lensing.solve(sources, targets, tol=tol) for tol in tolerances]
orders = [field.parameters["order"] for field in fields]
for name in ("potential", "deflection", "shear"):
    errors = [relative(getattr(field, name)[:2000], getattr(exact, name)) for field in fields]
    by_order.semilogy(orders, errors, "o-", label=name)
    check(all(errors < tolerances), f"{name}: errors from {errors[0]:.0e} to {errors[-1]:.0e}")
by_order.semilogy(orders, tolerances, "k:", label="tol")
by_order.set(xlabel="order", ylabel="relative rms error")
order_time.plot(
    orders, [seconds(lensing.solve, sources, targets, tol=x, repeats=3) for x in tolerances], "o-"
)
order_time.set(xlabel="order", ylabel="seconds, $N = 10^5$", ylim=0)

sizes = [10**5, 10**6, 10**7]
times = [seconds(lensing.solve, shell(n), inputs.lens_shell(n, seed=1)[0]) for n in sizes]
by_size.loglog(sizes, times, "o-")
by_size.set(xlabel="N", ylabel="seconds")
check(
    slope(sizes, times) < 1.12, f"time grows as N^{slope(sizes, times):.2f}, to {times[-1]:.0f} s"
)


def harmonic_shear(radius, lmax):
    """Exact harmonics of the same particles, cut at lmax."""
    places = [
        np.c_[np.arccos(x[:, 2]), np.arctan2(x[:, 1], x[:, 0]) % (2 * np.pi)]
        for x in (sources.positions, targets)
    ]
    options = {"lmax": lmax, "epsilon": 1e-7, "nthreads": 2}
    alm = ducc0.sht.adjoint_synthesis_general(
        map=np.array([sources.weights]) / 2, spin=0, loc=places[0], **options
    )[0]
    u, weights = np.polynomial.legendre.leggauss(200)
    legendre = np.polynomial.legendre.legvander(
        1 - (u + 1) * np.sin(np.radians(radius) / 2) ** 2, lmax
    )
    degree = np.arange(lmax + 1)
    factor = (
        (weights * (1 - u) / 2)
        @ legendre
        * np.sqrt(np.maximum((degree + 2) * (degree - 1), 0) / np.maximum(degree * (degree + 1), 1))
    )
    alm *= np.concatenate([factor[m:] for m in degree])
    real, imaginary = ducc0.sht.synthesis_general(
        alm=np.array([alm, 0 * alm]), spin=2, loc=places[1], **options
    )
    return real + 1j * imaginary


radii, rows = [3, 1, 0.3, 0.1, 0.03], []
for radius in radii:
    exact = lensing.solve(sources, targets[:2000], tol=0, smoothing=radius).shear
    row = []
    for solve in (
        lambda r=radius: lensing.solve(sources, targets, smoothing=r).shear,
        lambda r=radius: harmonic_shear(r, 2000),
    ):
        row += [relative(solve()[:2000], exact), seconds(solve)]
    rows.append(row)
rows = np.array(rows)
for name, column in (("multipole method", 0), (r"harmonics to $\ell$ = 2000", 2)):
    by_radius.loglog(radii, rows[:, column], "o-", label=name)
    radius_time.loglog(radii, rows[:, column + 1], "o-", label=name)
by_radius.set(xlabel="particle radius [deg]", ylabel="relative error in shear")
radius_time.set(xlabel="particle radius [deg]", ylabel="seconds")
check(
    rows[:, 0].max() < 1e-6 and rows[0, 2] < 1e-3 < rows[-1, 2],
    f"as particles shrink, harmonics go from {rows[0, 2]:.0e} to {rows[-1, 2]:.0e}; "
    f"we stay under {rows[:, 0].max():.0e}",
)

halo, x = (
    lensing.nfw_halo(100_000, ra=0, dec=90, scale_radius=0.1, kappa_s=1, spiral=True),
    np.geomspace(0.5, 2, 15),
)
field = lensing.solve(
    halo,
    Catalog.from_sky(np.tile(np.arange(0, 360, 10), 15), np.repeat(90 - 0.1 * x, 36)),
    smoothing=0.005,
)
for name, found, expected in zip(
    ("convergence", "tangential shear"),
    (field.convergence, -field.shear.real),
    lensing.nfw_profile(x),
    strict=True,
):
    found = found.reshape(15, -1).mean(axis=1)
    profile.loglog(x, found, "o", label=name)
    profile.loglog(x, expected, "k-", linewidth=0.8)
    check(
        np.abs(found / expected - 1).max() < 5e-3,
        f"NFW {name} within {np.abs(found / expected - 1).max():.0e}",
    )
profile.set(xlabel="scale radii", ylabel=r"in units of $\kappa_s$")
finish(figure, "spherical_fmm")
