"""Two-, three- and n-point correlation functions, with their covariances."""

from shatterkit.correlation._clustering import (
    Clustering,
    ClusteringMultipoles,
    ProjectedClustering,
    clustering,
)
from shatterkit.correlation._counts import PairCounts, pair_counts
from shatterkit.correlation._field_results import (
    ApertureMass,
    ScalarCorrelation,
    ShearCorrelation,
    TangentialShear,
)
from shatterkit.correlation._fields import (
    count_scalar,
    scalar_scalar,
    scalar_shear,
    shear_shear,
    tangential_shear,
)
from shatterkit.correlation._patches import patch_centers
from shatterkit.correlation._resampling import Correlation, covariance

__all__ = [
    "ApertureMass",
    "Clustering",
    "ClusteringMultipoles",
    "Correlation",
    "PairCounts",
    "ProjectedClustering",
    "ScalarCorrelation",
    "ShearCorrelation",
    "TangentialShear",
    "clustering",
    "count_scalar",
    "covariance",
    "pair_counts",
    "patch_centers",
    "scalar_scalar",
    "scalar_shear",
    "shear_shear",
    "tangential_shear",
]
