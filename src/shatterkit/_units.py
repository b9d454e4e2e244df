"""Astropy quantities at the library's door. Astropy is imported only when one arrives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from shatterkit._checks import as_numbers
from shatterkit._engine.memory import Array
from shatterkit.errors import InputError

COMOVING = "Mpc/h"


@dataclass(frozen=True)
class WithUnit:
    """Numbers and the name of their unit, as a file or the command line gives them."""

    values: Any
    unit: str | None
    disposable: bool = False
    """Whether nobody else holds the values, so that they need not be copied."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.values, dtype)


def require_known_unit(value: Any, name: str) -> Any:
    """`value`, unless it has a unit that nobody has heard of."""
    unit = unit_of(value)
    try:
        if unit is not None:
            _parse(unit)
    except ValueError:
        raise InputError(f"{name} has the unknown unit {unit!r}") from None
    return value


def unit_of(values: Any) -> str | None:
    """The unit of a quantity, of a table column, or of a list of quantities."""
    if isinstance(values, list | tuple) and values:
        return unit_of(values[0])
    unit = getattr(values, "unit", None)
    name = "" if unit is None else str(unit)
    return name.replace(" / littleh", "/h").replace("littleh / ", "h/") or None


def inverse_unit(length: str | None) -> str | None:
    """The unit of wavenumbers."""
    return length and (f"h/{length[:-2]}" if length.endswith("/h") else f"1/{length}")


def in_unit(values: Any, unit: str | None, name: str) -> Array:
    """Plain numbers in `unit`. Numbers without a unit are taken to be in it already."""
    if isinstance(values, list | tuple) and values and unit_of(values):
        return np.array([in_unit(each, unit or unit_of(values), name) for each in values])
    # Widened first: a float32 product would lose arcseconds.
    numbers = as_numbers(
        values, name, copy=not (isinstance(values, WithUnit) and values.disposable)
    )
    given = unit_of(values)
    if given is None or given == unit:
        return numbers
    if unit is None and not is_angle(given):
        return numbers
    if unit is None:
        raise InputError(
            f"{name} is in {given}, but the positions are not angles; use Catalog.from_sky"
        )
    try:
        return np.asarray(numbers * _parse(given).to(_parse(unit)))
    except ValueError:
        raise InputError(f"{name} is in {given}, which cannot be converted to {unit}") from None


def is_angle(unit: str) -> bool:
    """Whether `unit` measures angles."""
    try:
        return bool(_parse(unit).is_equivalent("deg"))
    except ValueError:
        return False


def _parse(unit: str) -> Any:
    from astropy import units

    if unit.endswith("/h") or unit.startswith("h/"):  # little h, which astropy would take for hours
        from astropy.cosmology.units import littleh

        return (
            units.Unit(unit[:-2]) / littleh
            if unit.endswith("/h")
            else littleh / units.Unit(unit[2:])
        )
    spellings = {"degree": "deg", "degrees": "deg", "deg": "deg", "radians": "rad", "rad": "rad"}
    return units.Unit(spellings.get(unit.lower(), unit))


def as_cosmology(cosmology: Any) -> Any:
    """An astropy cosmology, from itself or the name of a built-in one. None means Planck18."""
    import astropy.cosmology as models

    if cosmology is None:
        return models.Planck18
    if isinstance(cosmology, str) and cosmology in models.realizations.available:
        return getattr(models, cosmology)
    if not hasattr(cosmology, "comoving_distance"):
        raise InputError(
            "cosmology must be an astropy cosmology or one of "
            f"{', '.join(models.realizations.available)}, not {cosmology!r}"
        )
    return cosmology


def comoving_distance(redshift: Array, cosmology: Any) -> Array:
    """Mpc/h to each redshift, to 1e-9: astropy integrates once per value, so tabulate it."""
    from scipy.interpolate import CubicSpline

    model = as_cosmology(cosmology)
    grid = np.linspace(0, max(np.log1p(redshift.max(initial=0)), 1e-3), 2049)
    slope = np.exp(grid) * model.inv_efunc(np.expm1(grid))
    hubble_distance = model.hubble_distance.to_value("Mpc") * model.h
    return np.asarray(
        hubble_distance * CubicSpline(grid, slope).antiderivative()(np.log1p(redshift))
    )
