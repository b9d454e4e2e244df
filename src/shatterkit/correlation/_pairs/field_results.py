"""The results of two-point functions of fields, and the aperture mass that follows from them."""

import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from shatterkit._engine.arrays import Array
from shatterkit._inputs.checks import in_unit, require_finite
from shatterkit._inputs.units import Unit
from shatterkit.correlation._covariance.patch_weights import Sums
from shatterkit.correlation._covariance.resampling import Correlation
from shatterkit.correlation._covariance.tallies import (
    by_name,
    weight_of,
)
from shatterkit.correlation._pairs.result import TwoPoint
from shatterkit.errors import InputError, ShatterkitWarning, caller_level
from shatterkit.result import ratio, record


def _means(sums: Sums, *names: str) -> dict[str, Array]:
    """The weighted means of the fields' products over the pairs, less those over random pairs."""
    means: dict[str, Any] = dict.fromkeys(names, 0.0)
    for term, sign in (("pairs", 1), ("randoms", -1))[: 1 + ("randoms" in sums)]:
        for name, values in by_name(sums[term], **dict.fromkeys(names, 1)).items():
            means[name] += sign * ratio(values, weight_of(sums[term]))
    return means


def require_shear(result: Correlation, what: str) -> None:
    """Refuse the correlation of a field with another spin."""
    if (spin := result.parameters.get("spin", 2)) != 2:
        raise InputError(f"{what} needs a shear, and this field has spin {spin}")


@record
class FieldCorrelation(TwoPoint):
    """Base of the two-point functions of fields. Empty bins hold NaN."""

    npairs: Array
    weight: Array
    """The sum of the products of the pairs' weights."""
    shot_noise: Array
    """The standard deviation of each statistic from uncorrelated noise in the fields alone."""

    _null_tests: ClassVar[tuple[str, ...]] = ()


@record
class ScalarCorrelation(FieldCorrelation):
    """A scalar-scalar or count-scalar correlation."""

    xi: Array
    xi_error: Array

    statistics = ("xi",)
    _tabulated = ("mean_separation", "xi", "xi_error", "shot_noise", "npairs", "weight")

    @classmethod
    def _estimate(cls, sums: Sums, fields: Mapping[str, Any]) -> dict[str, Array]:
        return _means(sums, "xi")


@record
class TangentialShear(FieldCorrelation):
    """A count-shear or scalar-shear correlation."""

    gamma_t: Array
    gamma_t_error: Array
    gamma_x: Array
    """The shear at 45 degrees, which lensing leaves at zero."""
    gamma_x_error: Array

    statistics = ("gamma_t", "gamma_x")
    _tabulated = (
        *("mean_separation", "gamma_t", "gamma_t_error", "gamma_x", "gamma_x_error"),
        *("shot_noise", "npairs", "weight"),
    )

    @classmethod
    def _estimate(cls, sums: Sums, fields: Mapping[str, Any]) -> dict[str, Array]:
        return _means(sums, "gamma_t", "gamma_x")


@record
class ShearCorrelation(FieldCorrelation):
    """The shear correlation functions."""

    xi_plus: Array
    xi_plus_error: Array
    xi_minus: Array
    xi_minus_error: Array
    xi_cross: Array
    """The imaginary part of xi-, which parity leaves at zero. It is not in the data vector."""
    xi_cross_error: Array

    statistics = ("xi_plus", "xi_minus")
    _null_tests = ("xi_cross",)
    _tabulated = (
        *("mean_separation", "xi_plus", "xi_plus_error", "xi_minus", "xi_minus_error"),
        *("xi_cross", "xi_cross_error", "shot_noise", "npairs", "weight"),
    )

    @classmethod
    def _estimate(cls, sums: Sums, fields: Mapping[str, Any]) -> dict[str, Array]:
        means = _means(sums, "tt", "xx", "tx_plus_xt")  # of tangential and cross components
        return {
            "xi_plus": means["tt"] + means["xx"],
            "xi_minus": means["tt"] - means["xx"],
            "xi_cross": means["tx_plus_xt"],
        }

    def aperture_mass(self, radii: ArrayLike) -> "ApertureMass":
        """The variance of the aperture mass in E and B modes, for Crittenden et al.'s filter.

        The bins should be fine, and run from well below each radius to 6 times it or more.
        Empty bins add nothing.
        """
        require_shear(self, "the aperture mass")
        radii = aperture_radii(radii, self.edges[0], self.edges[-1], self.parameters["unit"])
        plus, minus = _aperture_kernels(self.edges, radii)
        noise = np.sqrt((plus**2 + minus**2) @ np.nan_to_num(self.shot_noise) ** 2)
        return ApertureMass._from_sums(
            {"e_mode": noise, "b_mode": noise},
            sums=self.sums,
            edges=self.edges,
            radii=radii,
            parameters=self.parameters,
        )


def aperture_radii(radii: ArrayLike, least: float, reach: float, unit: str | None) -> Array:
    """Checked radii, with a warning for any that the separations measured do not cover."""
    clean = require_finite(np.atleast_1d(in_unit(radii, Unit.named(unit), "radii")), "radii")
    if clean.ndim != 1 or not len(clean) or (clean <= 0).any():
        raise InputError("radii must be one or more positive numbers")
    if clean.max() * 6 > reach * (1 + 1e-9) or clean.min() < least * 4 * (1 - 1e-9):
        warnings.warn(
            f"the bins cover apertures from {4 * least:g} to {reach / 6:g} only; "
            "outside that range the integral is cut short and mixes E with B",
            ShatterkitWarning,
            stacklevel=caller_level(),
        )
    return clean


def _aperture_kernels(edges: Array, radii: Array) -> tuple[Array, Array]:
    """(radii, bins): the integrals of s T(s) / 2 over each bin, with s = separation / radius."""
    q = (edges / radii[:, None]) ** 2 / 4
    # T+ = (q^2 - 4q + 2) exp(-q) / 8 and T- = q^2 exp(-q) / 8, with s ds = 2 dq.
    plus, minus = (2 - q) * q * np.exp(-q) / 8, -(q * q + 2 * q + 2) * np.exp(-q) / 8
    return np.diff(plus), np.diff(minus)


@record
class ApertureMass(Correlation):
    """The variance of the aperture mass."""

    radii: Array
    e_mode: Array
    e_mode_error: Array
    b_mode: Array
    b_mode_error: Array
    edges: Array
    """The bins of the correlation functions that were integrated."""

    statistics = ("e_mode", "b_mode")
    _tabulated = ("radii", "e_mode", "e_mode_error", "b_mode", "b_mode_error")

    @classmethod
    def _order(cls, fields: Mapping[str, Any]) -> int:
        return 2

    @classmethod
    def _estimate(cls, sums: Sums, fields: Mapping[str, Any]) -> dict[str, Array]:
        xi = ShearCorrelation._estimate(sums, fields)
        plus, minus = _aperture_kernels(fields["edges"], fields["radii"])
        plus, minus = plus @ np.nan_to_num(xi["xi_plus"]), minus @ np.nan_to_num(xi["xi_minus"])
        return {"e_mode": plus + minus, "b_mode": plus - minus}

    def _units(self) -> dict[str, str | None]:
        return {"radii": self.parameters["unit"]}
