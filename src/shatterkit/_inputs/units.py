"""A unit, with what is needed to convert it: the Hubble parameter, and whether it is comoving."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._inputs import unit_names as names
from shatterkit._inputs.files import plain
from shatterkit.errors import InputError

_AS_WRITTEN = ("deg", "rad", "kpc", "Mpc", "kpc/h", "Mpc/h")  # known without importing astropy


@dataclass(frozen=True)
class Unit:
    """Units are equal if their names are. One that nobody has heard of is only a name."""

    name: str
    h: float | None = field(default=None, compare=False)
    comoving: bool | None = field(default=None, compare=False)
    exact: Any = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, unit: Any, comoving: bool | None = None) -> Self:
        """From one of astropy's."""
        return cls(names.name_of(unit), None, comoving, unit)

    @classmethod
    def named(cls, text: str | None) -> Self | None:
        """From any spelling; None for one that means no unit."""
        text = names.bare(text or "")
        if not text or text in _AS_WRITTEN:
            return cls(text) if text else None
        unit = names.parse(text)
        if unit is None:
            return cls(plain(text[: names.LONGEST_NAME]))
        return cls.of(unit, names.is_comoving(text))

    @property
    def astropy(self) -> Any:
        """None if the unit is unknown."""
        return names.parse(self.name) if self.exact is None else self.exact

    def with_h(self, h: float | None) -> Self:
        """The same unit, knowing `h` unless it has its own."""
        return dataclasses.replace(self, h=self.h or h)

    def measures(self, example: str) -> bool:
        """Whether it converts to `example`, given h."""
        if self.name == example or self.astropy is None:
            return self.name == example
        return bool(_without_h(self.astropy, 1.0).is_equivalent(example))

    def __pow__(self, power: float) -> "Unit":
        if self.astropy is None:
            return Unit(f"({self.name})^{power:g}")
        return Unit.of(self.astropy**power, self.comoving).with_h(self.h)

    def __str__(self) -> str:
        return self.name


DEGREES, COMOVING, KM_PER_S, SOLAR_MASSES = map(Unit, ("deg", "Mpc/h", "km / s", "solMass/h"))
PURE = Unit("pure numbers")


def _without_h(unit: Any, h: float) -> Any:
    from astropy import units

    exponent = names.power_of("littleh", unit)
    return units.Unit(h**exponent * unit / names.little_h() ** exponent) if exponent else unit


def converted(values: Array, source: Unit, target: Unit, name: str) -> Array:
    """Numbers in `source` as numbers in `target`."""
    refusal = f"{name} is in {source}, which cannot be converted to {target}"
    if {source.comoving, target.comoving} == {True, False}:
        raise InputError(f"{refusal}: one is comoving and the other physical")
    if source == target:
        return values
    from astropy import units

    given, wanted = source.astropy, units.one if target is PURE else target.astropy
    if given is None or wanted is None:
        raise InputError(f"{refusal}: {source if given is None else target} is an unknown unit")
    if given == units.hour and wanted.is_equivalent("deg"):
        given = units.hourangle
    if names.power_of("littleh", given) != names.power_of("littleh", wanted):
        h = source.h or target.h
        given, wanted = _without_h(given, h or 1.0), _without_h(wanted, h or 1.0)
        if h is None and given.is_equivalent(wanted):
            raise InputError(
                f"{refusal} without h; state H0 in a cosmology, or convert it yourself"
            )
    try:
        return np.asarray(given.to(wanted, values))
    except (ValueError, TypeError):
        raise InputError(refusal) from None


def same_unit(a: Unit | None, b: Unit | None) -> bool:
    """Whether numbers in the two can stand side by side. A missing unit takes on the other."""
    return a is None or b is None or (a == b and {a.comoving, b.comoving} != {True, False})


def require_same_unit(a: Unit | None, b: Unit | None, what: str) -> None:
    """Refuse to choose between two units, in either of which plain numbers might be meant."""
    if not same_unit(a, b):
        both = f"{a} and {b}" if a != b else f"comoving and physical {a}"
        raise InputError(f"{what} have different units: {both}")


def known_unit(text: str | None, name: str) -> Unit | None:
    """The unit that an option names."""
    unit = Unit.named(None if text is None else str(text))
    if unit is not None and unit.name not in _AS_WRITTEN and unit.astropy is None:
        raise InputError(f"{name} has the unknown unit {unit.name!r}")
    return unit


def inverse_unit(length: str | None) -> str | None:
    """The name of the unit of wavenumbers."""
    return length and (f"h/{length[:-2]}" if length.endswith("/h") else f"1/{length}")
