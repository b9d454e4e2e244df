"""One small result of every kind."""

import brute
import numpy as np

from shatterkit import correlation, mocks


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


FAMILIES = [two_point]
