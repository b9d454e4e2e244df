"""Export to SACC, the format that cosmological likelihoods read."""

from collections.abc import Mapping
from typing import Any

from shatterkit._inputs.checks import import_extra, with_own_unit
from shatterkit._inputs.cosmology import as_redshifts
from shatterkit.correlation._covariance.patch_weights import CrossPatch
from shatterkit.correlation._covariance.resampling import Correlation, Method, covariance
from shatterkit.correlation._pairs.clustering import Clustering
from shatterkit.correlation._pairs.field_results import (
    ShearCorrelation,
    TangentialShear,
    require_shear,
)
from shatterkit.errors import InputError
from shatterkit.result import bin_centres

_DATA_TYPES: dict[type, dict[str, str]] = {
    Clustering: {"xi": "galaxy_density_xi"},
    TangentialShear: {"gamma_t": "galaxy_shearDensity_xi_t"},
    ShearCorrelation: {"xi_plus": "galaxy_shear_xi_plus", "xi_minus": "galaxy_shear_xi_minus"},
}


def to_sacc(
    results: Mapping[tuple[str, str], Correlation],
    *,
    redshifts: Mapping[str, tuple[Any, Any]] | None = None,
    method: Method = "jackknife",
    seed: int | None = None,
    cross_patch: CrossPatch = "match",
) -> Any:
    """A `sacc.Sacc` of angular w, gamma_t, xi+ and xi-, with angles in arcminutes.

    The covariance is the joint one if the results have patches, and otherwise their shot noise.

    Args:
        results: Each under the names of its two tracers. For gamma_t, the sources come first.
        redshifts: For each tracer, z and n(z). Tracers without them carry only their names.
    """
    data = import_extra("sacc", "sacc", "export to SACC").Sacc()
    kept: list[bool] = []
    noise: list[float] = []
    for pair, result in results.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError(f"each result goes under the names of two tracers, not {pair!r}")
        if type(result) not in _DATA_TYPES or result.parameters["geometry"] != "sky":
            raise InputError("SACC takes clustering, tangential shear and shear-shear on the sky")
        require_shear(result, "SACC")
        if result.parameters.get("fields", ["count"])[0] == "scalar":
            raise InputError("SACC's gamma_t is about counts, not a scalar field")
        for name in pair:
            if name not in data.tracers:
                known = (redshifts or {}).get(name)
                if known is None:
                    data.add_tracer("Misc", name)
                else:  # only the shape of n(z) counts
                    z, counts = as_redshifts(known[0], "z"), with_own_unit(known[1], "n(z)")[0]
                    data.add_tracer("NZ", name, z, counts)
        fields = vars(result)
        means = fields["mean_separation"]
        angles = bin_centres(fields["edges"]) if means is None else means
        for statistic in result.statistics:
            kept += [statistic in _DATA_TYPES[type(result)]] * len(angles)
            if not kept[-1]:
                continue
            noise += list(fields[f"{statistic}_error"] ** 2)
            for angle, value in zip(angles, fields[statistic], strict=True):
                data.add_data_point(
                    _DATA_TYPES[type(result)][statistic], pair, value, theta=60 * angle
                )
    every = list(results.values())
    if any(each.parameters["patch_key"] for each in every):
        data.add_covariance(
            covariance(every, method=method, seed=seed, cross_patch=cross_patch)[kept][:, kept]
        )
    else:
        data.add_covariance(noise)
    return data
