"""Simulations against what is known: Sod, Sedov, Evrard and Plummer, and the cost of a step."""

import numpy as np
from common import check, finish, panels, seconds, slope
from scipy import optimize

from shatterkit import simulation

figure, (tube, convergence, blast, collapse, sphere, cost) = panels(2, 3)


def riemann_density(speed, gamma=1.4):
    """The exact solution for (rho, P) = (1, 1) on the left and (1/8, 1/10) on the right."""
    c, mu2 = gamma**0.5, (gamma - 1) / (gamma + 1)

    def behind_fan(p):
        return 2 * c / (gamma - 1) * (1 - p ** ((gamma - 1) / (2 * gamma)))

    p = optimize.brentq(
        lambda p: behind_fan(p) - (p - 0.1) * np.sqrt(8 * (1 - mu2) / (p + mu2 * 0.1)), 0.1, 1
    )
    shocked = (p + mu2 * 0.1) / (0.1 + mu2 * p) / 8
    fan = (1 - mu2 - mu2 * speed / c).clip(0) ** (2 / (gamma - 1))
    regions = [speed < behind_fan(p), speed < behind_fan(p) * shocked / (shocked - 1 / 8)]
    return np.select(regions, [fan.clip(p ** (1 / gamma), 1), shocked], 1 / 8)


sizes, errors = [450, 900, 1800, 3600], []
for n in sizes:
    run = simulation.problem("sod", n)
    run.advance(0.2)
    x = run.gas.positions[:, 0] - 1
    near = np.abs(x) < 0.5
    errors.append(np.abs(run.density - riemann_density(x / 0.2))[near].mean())
check(
    slope(sizes, errors) < -0.5,
    f"Sod: the mean error falls as N^{slope(sizes, errors):.2f}, to {errors[-1]:.1e}",
)
drift = np.abs(run.history.momentum).max()
check(drift < 1e-13, f"Sod: momentum is kept to {drift:.0e}")
tube.plot(x[near], run.density[near], ".", markersize=2, label="SPH")
tube.plot(
    np.sort(x[near]), riemann_density(np.sort(x[near]) / 0.2), "k", linewidth=0.8, label="exact"
)
tube.set(xlabel="$x$", ylabel="density", title="Sod")
convergence.loglog(sizes, errors, "o-")
convergence.set(xlabel="N", ylabel="mean error in density", title="Sod")

run = simulation.problem("sedov", 40**3)
run.advance(0.06)
r, exact = np.linalg.norm(run.gas.positions - 0.5, axis=1), 1.15167 * 0.06**0.4
bins = (r / 0.01).astype(int)
profile = np.bincount(bins, run.density) / np.bincount(bins).clip(1)
radii, peak = 0.01 * (np.arange(len(profile)) + 0.5), profile.argmax()
# The smoothed shock is where the density has fallen half way from its peak.
front = np.interp(-(profile[peak] + 1) / 2, -profile[peak : peak + 8], radii[peak : peak + 8])
check(
    abs(front / exact - 1) < 0.05,
    f"Sedov: the front is off by {front / exact - 1:+.1%}, the peak by {radii[peak] / exact - 1:+.1%}",
)
blast.plot(r[::7], run.density[::7], ".", markersize=1)
blast.axvline(exact, color="k", linewidth=0.8, label="exact shock")
blast.set(xlabel="$r$", ylabel="density", title="Sedov", xlim=(0, 0.5))

run = simulation.problem("evrard", 4000)
run.advance(3)
log = run.history
drift = np.abs(log.total / log.total[0] - 1).max()
check(drift < 0.01, f"Evrard: the energy is kept to {drift:.2%}")
for name in ("kinetic", "thermal", "potential", "total"):
    collapse.plot(log.time, getattr(log, name), label=name)
collapse.set(xlabel="time", ylabel="energy", title="Evrard")

run, times, shells = simulation.problem("plummer", 10_000), np.linspace(0, 20, 21), []
for time in times:
    run.advance(time)
    x = run.collisionless.positions
    shells.append(np.quantile(np.linalg.norm(x - np.median(x, axis=0), axis=1), [0.1, 0.5, 0.8]))
drift = np.abs(np.array(shells) / shells[0] - 1).max()
check(drift < 0.06, f"Plummer: the 10, 50 and 80% radii stay within {drift:.1%}")
sphere.plot(times, shells)
sphere.set(xlabel="time", ylabel="radii of 10, 50 and 80% of the mass", title="Plummer")

sizes, costs = [30_000, 100_000, 300_000, 1_000_000], []
for n in sizes:
    run = simulation.problem("evrard", n)
    costs.append(seconds(run.advance, 1e-6))
check(slope(sizes, costs) < 1.15, f"a step takes N^{slope(sizes, costs):.2f}, to {costs[-1]:.1f} s")
cost.loglog(sizes, costs, "o-")
cost.set(xlabel="N", ylabel="seconds per step", title="Gas with gravity")
finish(figure, "hydrodynamics")
