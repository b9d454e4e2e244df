"""Two-, three- and n-point correlation functions, with their covariances."""

from shatterkit.correlation._centres import patch_centers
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
from shatterkit.correlation._multipole_results import ThreePointAngles, ThreePointMultipoles
from shatterkit.correlation._multipoles import (
    clustering_multipoles,
    scalar_multipoles,
    shear_multipoles,
)
from shatterkit.correlation._n_point import scalar_n_point
from shatterkit.correlation._resampling import Correlation, covariance
from shatterkit.correlation._sacc import to_sacc
from shatterkit.correlation._span import largest_span
from shatterkit.correlation._triangle_results import (
    ApertureSkewness,
    ScalarThreePoint,
    ShearThreePoint,
    ThreePointClustering,
)
from shatterkit.correlation._triangles import (
    clustering_three_point,
    scalar_three_point,
    shear_three_point,
)
from shatterkit.correlation._tuple_results import (
    NPoint,
    TupleClustering,
    TupleCounts,
    TupleEstimate,
    Tuples,
)
from shatterkit.correlation._tuples import (
    clustering_tuples,
    count_tuples,
    estimate_tuples,
    find_tuples,
)

__all__ = [
    "ApertureMass",
    "ApertureSkewness",
    "Clustering",
    "ClusteringMultipoles",
    "Correlation",
    "NPoint",
    "PairCounts",
    "ProjectedClustering",
    "ScalarCorrelation",
    "ScalarThreePoint",
    "ShearCorrelation",
    "ShearThreePoint",
    "TangentialShear",
    "ThreePointAngles",
    "ThreePointClustering",
    "ThreePointMultipoles",
    "TupleClustering",
    "TupleCounts",
    "TupleEstimate",
    "Tuples",
    "clustering",
    "clustering_multipoles",
    "clustering_three_point",
    "clustering_tuples",
    "count_scalar",
    "count_tuples",
    "covariance",
    "estimate_tuples",
    "find_tuples",
    "largest_span",
    "pair_counts",
    "patch_centers",
    "scalar_multipoles",
    "scalar_n_point",
    "scalar_scalar",
    "scalar_shear",
    "scalar_three_point",
    "shear_multipoles",
    "shear_shear",
    "shear_three_point",
    "tangential_shear",
    "to_sacc",
]
