"""One small result of every kind."""

import brute
import numpy as np

from shatterkit import (
    correlation,
    density,
    fourier,
    gravity,
    lensing,
    mocks,
    nbody,
    neighbors,
    simulation,
    sph,
)


def two_point():
    rng = np.random.default_rng(0)
    sky, box = brute.random_catalog(rng, 300, "sky"), mocks.uniform(300, box=10, seed=0)
    angles, edges = np.geomspace(1e-3, 90, 7), np.linspace(1, 4, 4)
    shear = correlation.shear_shear(sky, edges=angles, patches=3)
    randoms = mocks.uniform(500, box=10, seed=1)
    by_mu = correlation.clustering(box, randoms, edges=edges, mu_edges=[0, 0.5, 1], patches=4)
    by_pi = correlation.clustering(box, edges=edges, pi_edges=[0, 1, 2], mean_separation=True)
    return [
        correlation.pair_counts(box, edges=edges),
        *(shear, shear.aperture_mass([5, 10]), by_mu, by_mu.multipoles(), by_pi, by_pi.projected()),
        correlation.tangential_shear(sky, sky, edges=angles),
        correlation.scalar_scalar(sky, edges=angles),
    ]


def higher_order():
    rng = np.random.default_rng(0)
    flat, randoms = (brute.random_catalog(rng, n, "flat") for n in (90, 120))
    edges, shapes = np.geomspace(0.01, 0.9, 4), {"u_edges": [0, 0.5, 1], "v_edges": [-1, 0, 1]}
    shear = correlation.shear_three_point(flat, edges=edges, patches=3, **shapes)
    poles = correlation.shear_multipoles(flat, edges=edges, max_order=2, patches=3)
    return [
        *(shear, shear.aperture_skewness([0.1]), poles, poles.to_angles([-180, 0, 180])),
        correlation.scalar_three_point(flat, edges=edges),
        correlation.clustering_three_point(flat, randoms, edges=edges),
        correlation.clustering_multipoles(flat, randoms, edges=edges, max_order=2),
        correlation.scalar_n_point(flat, order=3, edges=edges),
        correlation.count_tuples(flat, upper=0.1, order=3),
        correlation.count_tuples(flat, upper=[0.1, 0.2], order=3, patches=3),
        correlation.estimate_tuples(flat.positions, upper=0.3, order=3, rtol=0.1, seed=1),
        correlation.clustering_tuples(flat, randoms, upper=[0.1, 0.2], order=3, patches=3),
        correlation.find_tuples(flat, upper=0.02, order=3),
        correlation.largest_span(flat, order=3),
    ]


def spectra():
    field = fourier.density_field(mocks.thomas(999, box=9, clusters=9, width=1, seed=0), nmesh=12)
    wedges = fourier.power_spectrum(field, mu_edges=[0, 0.5, 1])
    return [
        fourier.power_spectrum(field),
        wedges,
        fourier.power_multipoles(field),
        fourier.bispectrum(field),
    ]


def lenses():
    halo = lensing.nfw_halo(200, ra=0, dec=10, scale_radius=5, kappa_s=0.1, seed=1)
    shell = lensing.Shell(halo, distance=500, smoothing=3)
    return [
        lensing.solve(halo),
        lensing.solve(halo, nside=4, neighbors=8),
        lensing.trace([shell], nside=2, source_redshifts=[0.5, 1]),
        lensing.trace([shell], halo, source_redshifts=1),
    ]


def estimates():
    points = np.random.default_rng(0).normal(size=(200, 3))
    return [
        *(
            neighbors.nearest(points, k=3),
            neighbors.within(points, radius=0.5),
            neighbors.diameter(points),
        ),
        *(
            neighbors.count_within(points, radius=1),
            neighbors.correlation_dimension(points, radii=[0.5, 1]),
        ),
        *(
            density.kde(points),
            density.kde(points[:, :2]),
            density.kde(points[:, 0], bandwidths=[0.1, 1]),
        ),
        *(density.select_bandwidth(points), density.regress(points, points[:, 0])),
        density.classify(points, np.where(points[:, 0] > 0, "right", "left"), points),
        *(nbody.solve(lambda r: 1 / r, points, outer=outer) for outer in ("for_all", "argmax")),
    ]


def dynamics():
    points = np.random.default_rng(0).normal(size=(200, 3))
    tube = simulation.problem("sod", 200)
    tube.advance(0.01)
    return [
        gravity.field(points),
        sph.density(points),
        sph.interpolate(points, points),
        sph.image(points, pixels=8),
        tube.history,
    ]


FAMILIES = [dynamics, estimates, lenses, two_point, higher_order, spectra]
