"""Runs every kernel, in each of its main variants. Under NUMBA_BOUNDSCHECK=1 a stray index raises."""

import importlib
import inspect
import pkgutil
import sys
import traceback
import warnings

import numpy as np
from calls import CALLS, EDGES, catalog

import shatterkit
from shatterkit import (
    correlation,
    density,
    fourier,
    gravity,
    lensing,
    nbody,
    neighbors,
    simulation,
    sph,
)


def cases():
    rng = np.random.default_rng(0)
    x, weights = rng.random((301, 3)), rng.uniform(0.5, 2, 301)
    x[:100] = 0.5 + 0.01 * x[:100]
    for call in CALLS:
        function = getattr(correlation, call.name, None)
        accepts = inspect.signature(function).parameters if function else {}
        for space in call.spaces[-1:]:
            for options in ({}, *[{"theta": 0.3, "patches": 3}] * ("theta" in accepts)):
                yield (
                    f"{call.name} {space} {options}",
                    call.run,
                    catalog(x, space, weights),
                    options,
                )
    box, space = catalog(x, "box"), catalog(x, "open")
    yield "plain counts", correlation.pair_counts, box, {"edges": np.linspace(0, 0.5, 40)}
    yield "mu", correlation.pair_counts, space, {"edges": EDGES, "mu_edges": [0, 0.5, 1]}
    yield (
        "planar shear",
        lambda c: correlation.tangential_shear(c, c, edges=EDGES),
        catalog(x, "plane"),
        {},
    )
    yield "legendre", correlation.scalar_multipoles, box, {"edges": EDGES, "max_order": 3}
    yield "tails", lambda c: density.kde(c, 9 + x, bandwidth=0.01), space, {}
    yield "dimensions", neighbors.nearest, rng.random((301, 20)), {"k": 40}
    yield "ball", neighbors.nearest, space, {"tree": "ball"}
    yield "extremes", lambda c: nbody.solve(lambda r: r, c, inner="max"), space, {}
    yield "direct gravity", gravity.field, space, {"rtol": 0}
    yield "far gravity", gravity.field, rng.normal(size=(5001, 3)), {"softening": 0.01}
    yield "lens", lensing.solve, rng.normal(size=(3001, 3)), {"neighbors": 3}
    yield "gas", lambda c: simulation.Simulation(c, 1.0).advance(0.01), space, {}
    yield "scatter", sph.density, box, {"neighbors": 8, "form": "scatter"}
    yield "mesh", lambda c: fourier.density_field(c, nmesh=10, scheme="cic", dtype="f4"), box, {}


def unused_kernels():
    for found in pkgutil.walk_packages(shatterkit.__path__, "shatterkit."):
        if not found.name.endswith("__main__"):
            for name, thing in vars(importlib.import_module(found.name)).items():
                if inspect.isfunction(thing) and getattr(thing, "variants", None) == []:
                    yield f"{thing.__module__}.{name}"


warnings.simplefilter("ignore", shatterkit.errors.ShatterkitWarning)
failures = []
for title, function, points, options in cases():
    try:
        function(points, **options)
    except IndexError:
        failures.append(f"{title}: {traceback.format_exc(-2)}")
failures += [f"{name} never ran" for name in sorted(set(unused_kernels()))]
print("\n".join(failures) or "every kernel stayed in bounds")
sys.exit(bool(failures))
