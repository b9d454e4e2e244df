"""Parting numbers from their unit: astropy's quantities and columns, pynbody, unyt, pint, xarray."""

import itertools
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shatterkit._inputs import unit_names as names
from shatterkit._inputs.units import PURE, Unit

_PLAIN = (float, int, complex, np.generic, type(None), str)


@dataclass(frozen=True)
class WithUnit:
    """Numbers and their unit, as a file or the command line gives them."""

    values: Any
    unit: Unit | None
    disposable: bool = False
    """Whether nobody else holds the values, so that they need not be copied."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self.values, dtype)


def _library(thing: Any) -> str:
    return type(thing).__module__.partition(".")[0]


def magnitude(values: Any) -> Any:
    """Something that NumPy makes an array of without complaint, with any mask."""
    if isinstance(values, WithUnit):
        return values.values
    return values.magnitude if _library(getattr(values, "units", None)) == "pint" else values


def holds_quantities(values: Any) -> bool:
    """Whether this is a list, however nested, with a unit or a mask somewhere inside."""
    if isinstance(values, np.ndarray):
        return values.dtype == object and values.ndim > 0 and holds_quantities(values.tolist())
    if not isinstance(values, list | tuple):
        return False
    kinds = set(map(type, values))
    if kinds and kinds <= {list, tuple}:
        return holds_quantities(list(itertools.chain.from_iterable(values)))
    if all(issubclass(kind, _PLAIN) or kind is np.ndarray for kind in kinds):
        return False
    return any(own_unit(x) or np.ma.is_masked(x) or holds_quantities(x) for x in values)


def own_unit(values: Any) -> Unit | None:
    """The unit that an object carries, even one such as km/m that is only a number."""
    if type(values) is np.ndarray or isinstance(values, _PLAIN):
        return None
    for unit in (getattr(values, "unit", None), getattr(values, "units", None)):
        library = _library(unit)
        if isinstance(unit, Unit | str):
            return Unit.named(unit) if isinstance(unit, str) else unit
        if library == "astropy" and hasattr(unit, "is_equivalent"):
            unknown = type(unit).__name__ == "UnrecognizedUnit"
            return Unit.named(str(unit)) if unknown or not names.bare(str(unit)) else Unit.of(unit)
        if library == "pynbody":
            return _of_pynbody(unit, getattr(values, "sim", None))
        if library in ("unyt", "pint"):
            return _by_name_or_si(values, unit)
    return unit_in_attributes(getattr(values, "attrs", None))


def unit_of(values: Any) -> Unit | None:
    """The unit of a quantity, or the first in a list of them. km/m or % is none."""
    if holds_quantities(values):
        return next(filter(None, map(unit_of, values)), None)
    unit = own_unit(values)
    return None if unit is None or is_pure(unit) else unit


def is_pure(unit: Unit) -> bool:
    """Whether a unit is only a number."""
    return unit is PURE or (unit.exact is not None and unit.exact.is_equivalent(""))


def unit_in_attributes(attributes: Any) -> Unit | None:
    """The unit among the attributes of an HDF5 dataset, under any usual key."""
    for key in attributes if hasattr(attributes, "keys") else ():
        if str(key).lower() in ("unit", "units", "tunit", "bunit"):
            entries = np.ravel(attributes[key]).tolist()
            texts = {x.decode(errors="replace") if isinstance(x, bytes) else x for x in entries}
            if len(texts) == 1 and isinstance(text := texts.pop(), str):
                return Unit.named(text)
    return None


def _by_name_or_si(values: Any, unit: Any) -> Unit | None:
    from astropy import units

    found = Unit.named(str(unit))
    if found is not None and found.astropy is None:  # such as yt's code_length
        one = 1.0 * unit
        si = one.in_mks() if _library(unit) == "unyt" else one.to_base_units()
        base = names.parse(names.bare(str(si.units)))
        if base is not None:
            found = Unit.of(names.rounded(units.Unit(float(magnitude(si)) * base)))
    comoving = getattr(values, "comoving", None)  # of swiftsimio's arrays
    if found is not None and isinstance(comoving, bool) and found.measures("m"):
        return replace(found, comoving=comoving)
    return found


def _of_pynbody(unit: Any, simulation: Any) -> Unit | None:
    """In pynbody h is the Hubble parameter, and a comoving length has a factor a."""
    from astropy import units
    from pynbody.units import Unit as Theirs

    if type(unit).__name__ == "NoUnit":
        return None
    terms = [term for term in str(unit).split() if not re.match(r"[\d.]", term)]
    properties = getattr(simulation, "properties", {})
    # Its name gives the scale to three digits only.
    ours, expansion = units.Unit(float(unit.ratio(Theirs(" ".join(terms) or "1")))), 0.0
    for term in terms:
        base, _, power = term.partition("**")
        top, _, bottom = (power or "1").partition("/")
        exponent = float(top) / float(bottom or 1)
        if base == "a":
            expansion = exponent
        elif (each := names.little_h() if base == "h" else names.parse(base)) is not None:
            ours *= each**exponent
        else:
            return Unit(str(unit))
    is_length = Unit.of(ours).measures("m")
    comoving = is_length and expansion == 1
    if expansion and not comoving:
        if "a" not in properties:
            return Unit(str(unit))
        ours = units.Unit(float(properties["a"]) ** expansion * ours)
    if ours == units.one:
        return None
    return Unit.of(ours, comoving if is_length else None).with_h(properties.get("h"))
