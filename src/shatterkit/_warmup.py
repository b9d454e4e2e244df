"""Filling the compile cache, by running the common calls on a few points."""

import numpy as np

from shatterkit import correlation, density, fourier, gravity, lensing, neighbors, sph
from shatterkit.catalog import Catalog


def warm_up() -> None:
    """Compile the kernels of the main statistics, in a box and on the sky."""
    random, edges = np.random.default_rng(0), np.geomspace(0.02, 0.2, 6)
    x, w = random.random((300, 3)), 1 + random.random(300)
    box = Catalog(x, box=1)
    sky = Catalog.from_sky(x[:, 0], x[:, 1], weights=w, scalar=w, shear=w + 0j)
    for points in (box, sky):
        correlation.pair_counts(points, edges=edges)
    correlation.pair_counts(box, edges=edges, mu_edges=[0, 0.5, 1])
    for statistic in (
        correlation.shear_shear,
        correlation.scalar_scalar,
        correlation.shear_multipoles,
    ):
        statistic(sky, edges=edges)
    correlation.tangential_shear(sky[:99], sky, edges=edges)
    correlation.shear_three_point(sky, edges=edges[:3])
    correlation.count_tuples(box, upper=0.05, order=3)
    field = fourier.density_field(box, nmesh=16)
    fourier.power_spectrum(field)
    fourier.bispectrum(field)
    lensing.solve(sky)
    neighbors.nearest(x)
    density.kde(x)
    gravity.field(random.random((2500, 3)))
    sph.density(x)
