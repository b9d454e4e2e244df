"""RA and Dec from a table: in any unit, sexagesimal, split over columns, or in another frame."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._inputs.checks import in_unit
from shatterkit._inputs.files import plain
from shatterkit._inputs.quantities import WithUnit
from shatterkit._inputs.unit_names import sexagesimal_unit
from shatterkit._inputs.units import DEGREES, Unit, known_unit
from shatterkit.errors import InputError, warn
from shatterkit.io._columns import Chooser
from shatterkit.io._expressions import Expression, Term
from shatterkit.io._tables.base import Table
from shatterkit.io._tables.text_cells import NUMBER, SEXAGESIMAL, is_missing
from shatterkit.io._usual_names import angle_unit_in, is_usual

_HOURS = ("h", "hourangle")
_ADVICE = "give the right one with angle_unit= (--angle-unit)"
_IN_PARTS = {"ra": ("RAh", "RAm", "RAs"), "dec": ("DEd", "DEm", "DEs")}
_SIGN = "DE-"


def as_angle_units(angle_unit: Any) -> tuple[Unit | None, Unit | None]:
    """Those of RA and Dec, from one name or from two with a comma. Hours alone are for RA only."""
    names = [None] if angle_unit is None else str(angle_unit).split(",")
    units = [known_unit(name, "angle_unit") for name in names]
    if len(units) > 2 or not all(x is None or _is_angle(x) for x in units):
        raise InputError(
            f"angle_unit must be an angle such as rad, or two as in hourangle,deg; not {angle_unit!r}"
        )
    return units[0], None if len(units) == 1 and str(units[0]) in _HOURS else units[-1]


def _is_angle(unit: Unit) -> bool:
    return unit.name in ("deg", "rad", *_HOURS) or unit.measures("deg")


class Angles:
    """The columns that hold a table's directions."""

    def __init__(self, table: Table, chooser: Chooser, ra: str | None, dec: str | None) -> None:
        self._table, self.frame = table, None
        """The frame to convert from, with its attributes, unless it is equatorial."""
        self.expressions: dict[str, Expression] = {}
        self.described: dict[str, str] = {}
        unasked = not (ra or dec or chooser.usual("ra") or chooser.usual("dec"))
        self._in_parts = unasked and {"RAh", "RAm", "DEd", _SIGN} <= set(table.names)
        if self._in_parts:
            parts = [x for names in _IN_PARTS.values() for x in names if x in table.names]
            self.expressions = {x: Expression.column(x, x) for x in (*parts, _SIGN)}
            self.result_frame: str | None = "equatorial"
            return
        galactic = unasked and bool(chooser.usual("l") and chooser.usual("b"))
        for role, wish, other in (("ra", ra, "l"), ("dec", dec, "b")):
            chosen = chooser.choose(role, wish or True, chooser.usual(other) if galactic else None)
            self.expressions |= {role: chosen} if chosen else {}
        name = self.expressions["ra"].name or ""
        stated = table.frames.get(name, {"frame": "galactic" if galactic else "icrs"})
        equinox = stated.get("equinox")
        is_j2000 = (
            not isinstance(equinox, dict) or abs(equinox["jd1"] + equinox["jd2"] - 2451545) < 1e-3
        )
        if (
            stated["frame"] != "icrs"
            and not (stated["frame"] == "fk5" and is_j2000)
            and (galactic or not is_usual(name.rpartition(".")[2], "l"))
        ):
            self.frame = stated
        named = {"l": "galactic", "ra": "equatorial"}
        self.result_frame = (
            "equatorial"
            if self.frame
            else next((x for k, x in named.items() if is_usual(name.rpartition(".")[2], k)), None)
        )

    @property
    def words(self) -> set[str]:
        """The columns to read as text."""
        return {_SIGN} if self._in_parts else set()

    def degrees(
        self, columns: Mapping[str, Term], length: int, overrides: tuple[Unit | None, ...]
    ) -> list[Array]:
        """RA and Dec, or the longitude and latitude in `frame`."""
        if self._in_parts:
            if any(overrides):
                raise InputError("angle_unit does not apply to angles given as RAh, RAm, RAs")
            return self._joined(columns)
        return [
            self._one(role, columns, length, unit)
            for role, unit in zip(("ra", "dec"), overrides, strict=True)
        ]

    def _one(
        self, role: str, columns: Mapping[str, Term], length: int, override: Unit | None
    ) -> Array:
        expression = self.expressions[role]
        term, label = expression.evaluate(columns, length), expression.label
        stated = term.unit or Unit.named(angle_unit_in(expression.name or ""))
        if term.is_text and not all(
            is_missing(x) or NUMBER.fullmatch(x) for x in term.values.ravel().tolist()
        ):
            self.described[role] = f"{plain(expression.text)} [sexagesimal]"
            return _from_sexagesimal(term, role, override, stated, label)
        given = expression.quantity(columns, length, override)
        unit = given.unit or (stated if expression.name else None) or DEGREES
        if not _is_angle(unit):
            raise InputError(
                f"{label} has the unit '{unit}', which is not a known angle; {_ADVICE}"
            )
        self.described[role] = f"{plain(expression.text)} [{unit}]"
        degrees = in_unit(WithUnit(given.values, unit, disposable=True), DEGREES, label)
        if unit.name in _HOURS and (np.abs(degrees) > 360).any():
            raise InputError(f"{label} is said to be in hours, but goes beyond 24; {_ADVICE}")
        return degrees

    def _joined(self, columns: Mapping[str, Term]) -> list[Array]:
        angles = []
        for role, names in _IN_PARTS.items():
            parts = [columns[name].reals() for name in names if name in columns]
            # A position of low precision leaves its last parts blank.
            angles.append(
                parts[0] + sum(np.nan_to_num(x) / 60**n for n, x in enumerate(parts) if n)
            )
            self.described[role] = ", ".join(name for name in names if name in columns)
        return [15 * angles[0], np.where(columns[_SIGN].values == "-", -1, 1) * angles[1]]

    def to_equatorial(self, longitude: Array, latitude: Array) -> list[Array]:
        """ICRS coordinates, from those in `frame`."""
        from astropy.coordinates import SkyCoord
        from astropy.time import Time

        stated: Any = self.frame
        if stated["frame"] not in ("galactic", "fk4", "fk5", "fk4noeterms"):
            raise InputError(
                f"its coordinates are in the frame {plain(stated['frame'])}; save them in ICRS"
            )
        if (np.abs(latitude) > 90).any():
            raise InputError("the latitude has values beyond 90 degrees; are the columns swapped?")
        times = {
            key: x
            for key, x in stated.items()
            if key in ("equinox", "obstime") and isinstance(x, dict)
        }
        times = {
            key: Time(x["jd1"], x["jd2"], format="jd", scale=x["scale"]) for key, x in times.items()
        }
        with np.errstate(invalid="ignore"):
            icrs = SkyCoord(longitude, latitude, unit="deg", frame=stated["frame"], **times).icrs
        self.described["frame"] = f"{stated['frame']}, converted to ICRS"
        return [icrs.ra.deg, icrs.dec.deg]


def _from_sexagesimal(
    term: Term, role: str, override: Unit | None, stated: Unit | None, label: str
) -> Array:
    """RA is in hours and Dec in degrees, unless the cells, the file or the caller say otherwise."""
    from astropy.coordinates import Angle

    said = override or stated
    first = said and (
        sexagesimal_unit(said.name) or ("hourangle" if said.name in _HOURS else said.name)
    )
    if first not in (None, "deg", "hourangle"):
        raise InputError(f"{label} is sexagesimal, so it cannot be in {said}; {_ADVICE}")
    first = first or ("hourangle" if role == "ra" else "deg")
    cells = term.values.ravel().tolist()
    known = ~(np.array([is_missing(cell) for cell in cells]) | np.ravel(term.missing))
    cells = [
        cell.replace("''", '"').replace("- ", "-")
        for cell, keep in zip(cells, known, strict=True)
        if keep
    ]
    if bad := next((cell for cell in cells if not SEXAGESIMAL.fullmatch(cell)), None):
        raise InputError(
            f"{label} is not all numbers or all sexagesimal: it has {plain(bad[:40])!r}"
        )
    degrees = np.full(len(known), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of 60.0 seconds, as rounding leaves them
        try:
            degrees[known] = Angle(cells, unit=first).deg
        except ValueError as error:
            raise InputError(
                f"{label} cannot be read as {first}: {plain(error)}; {_ADVICE}"
            ) from None
    if (
        role == "ra"
        and said == DEGREES
        and (degrees[known] < 24).all()
        and not any("d" in x or "°" in x for x in cells)
    ):
        warn(
            f"{label} is read as degrees, minutes and seconds, but stays below 24; "
            f"if it is in hours, {_ADVICE}"
        )
    return degrees
