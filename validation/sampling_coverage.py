"""How often the 99% interval of `estimate_tuples` holds the exact count, over 500 seeds."""

import numpy as np
from common import check, finish, inputs, panels

from shatterkit import Catalog, correlation

CASES = {
    "clustered": (30_000, {"lower": 10, "upper": 60}, 0.05),
    "rare": (30_000, {"lower": 1, "upper": 1.5}, 0.2),
}
figure, axes = panels(1, 2)
for panel, (name, (n, matcher, rtol)) in zip(axes, CASES.items(), strict=True):
    catalog = Catalog(inputs.clustered_box(n, 420), box=420)
    exact = correlation.count_tuples(catalog, order=3, **matcher).count
    runs = [
        correlation.estimate_tuples(catalog, order=3, rtol=rtol, seed=seed, **matcher)
        for seed in range(500)
    ]
    held = np.mean([run.low <= exact <= run.high for run in runs])
    errors = np.array([run.count / exact - 1 for run in runs])
    check(
        all(run.samples for run in runs),
        f"{name}: every run sampled; {exact / (n**3 / 6):.1e} of triples match",
    )
    check(held >= 0.98, f"{name}: the interval held in {held:.1%} of runs")
    check(
        abs(errors.mean()) < 4 * errors.std() / 500**0.5,
        f"{name}: bias {errors.mean():.1e}, scatter {errors.std():.1e}",
    )
    panel.hist(errors / rtol, bins=30, histtype="step")
    panel.set(
        xlabel="relative error / rtol",
        ylabel="runs",
        title=f"{name}: held in {held:.1%}",
        xlim=(-1.2, 1.2),
    )
finish(figure, "sampling_coverage")
