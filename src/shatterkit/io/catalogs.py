"""Reading a catalogue from a file."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shatterkit._checks import as_numbers, as_part, require_finite
from shatterkit._engine.memory import Array
from shatterkit._files import PathLike, plain, reading
from shatterkit._units import WithUnit, in_unit, is_angle
from shatterkit.catalog import DROP_HINT, Catalog, Convention
from shatterkit.errors import InputError
from shatterkit.io._columns import Chooser, Column
from shatterkit.io._tables import Table, open_table

_log = logging.getLogger("shatterkit")


def read_catalog(
    path: PathLike,
    *,
    ra: str | None = None,
    dec: str | None = None,
    positions: Sequence[str] | str | None = None,
    redshift: Column = False,
    distance: Column = False,
    weights: Column = None,
    scalar: Column = None,
    g1: Column = None,
    g2: Column = None,
    patch: Column = False,
    box: ArrayLike | None = None,
    angle_unit: str | None = None,
    cosmology: Any = None,
    convention: Convention = "treecorr",
    table: str | int | None = None,
    drop_invalid: bool = False,
    part: tuple[int, int] = (0, 1),
) -> Catalog:
    """A catalogue from a FITS, HDF5, Parquet, NumPy or text file. Only the columns needed are read.

    Each column option takes a name (col1, col2, ... in a file without names), True to insist on a
    usual name, False for no such column, or None to use a usual name if the file has one. The
    choice is logged, and kept in `catalog.source`. Other options are those of `Catalog`.

    Args:
        path: The file.
        ra: Right ascension. It is in degrees unless the file or `angle_unit` says otherwise.
        dec: Declination.
        positions: Cartesian columns, or one column of vectors.
        redshift: Used only when asked for; it makes a sky catalogue 3-D.
        distance: Likewise.
        weights: The weights.
        scalar: A scalar field.
        g1: The first component of a shear.
        g2: The second.
        patch: Patch labels, used only when asked for.
        angle_unit: The unit of RA and Dec, such as "rad", overriding the file's.
        table: A FITS HDU, or an HDF5 group or dataset. The default is the first or only table.
        part: Read only one of several about equal runs of rows, such as (rank, size) under MPI.
    """
    path, part = Path(path), as_part(part)
    with reading(path, "a catalogue"):
        source = open_table(path, table)
    chooser = Chooser(path, source)
    on_sky = any(wish not in (None, False) for wish in (ra, dec, redshift, distance))
    axes = chooser.positions(positions, on_sky, box is not None)
    if axes is None and box is not None:
        raise chooser.error("positions on the sky cannot have a periodic box")
    wishes: dict[str, Column] = {"weights": weights, "scalar": scalar, "patch": patch}
    if axes is None:
        wishes = {"ra": ra or True, "dec": dec or True, **wishes}
        wishes |= {"redshift": redshift, "distance": distance}
    if False not in (g1, g2) and (axes is None or len(axes) < 3 or g1 or g2):
        either = g1 or g2 or chooser.usual("g1") or chooser.usual("g2")
        wishes |= {"g1": g1 or bool(either), "g2": g2 or bool(either)}
    chosen = {role: name for role, wish in wishes.items() if (name := chooser.choose(role, wish))}

    names = list(dict.fromkeys([*(axes or ()), *chosen.values()]))
    with reading(path, "a catalogue"):
        columns = dict(zip(names, source.read(names, part), strict=True))
    described = {"positions": ", ".join(axes)} | chosen if axes else chosen
    described = {role: plain(name) for role, name in described.items()}
    try:
        for name in names:
            columns[name] = as_numbers(columns[name], f"column {plain(name)}", copy=False)
            if not drop_invalid:
                require_finite(columns[name], f"column {plain(name)}", DROP_HINT)
        given: dict[str, Any] = {role: columns[name] for role, name in chosen.items()}
        if "g1" in given:
            given["shear"] = given.pop("g1").astype(complex)
            given["shear"].imag = given.pop("g2")
        given |= {"convention": convention, "drop_invalid": drop_invalid}
        if axes is None:
            for role in ("ra", "dec"):
                unit = angle_unit or _angle_unit(source, chosen[role])
                given[role] = WithUnit(given[role], unit)
                described[role] += f" [{plain(unit)}]"
            if "distance" in given:
                given["distance"] = WithUnit(
                    given["distance"], source.units.get(chosen["distance"])
                )
            catalog = Catalog.from_sky(**given, cosmology=cosmology)
        else:
            catalog = Catalog(_stack(source, axes, columns), **given, box=box)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    catalog._source = {"file": plain(path.name), **described}
    choice = ", ".join(f"{role}={name}" for role, name in described.items())
    _log.info("%s: %d points; %s", plain(path), len(catalog), choice)
    return catalog


def _angle_unit(source: Table, name: str) -> str:
    unit = source.units.get(name, "").strip()
    if unit and not is_angle(unit):
        raise InputError(
            f"column {plain(name)} has the unit '{plain(unit)}', which is not a known angle; "
            "give the right one with angle_unit= (--angle-unit)"
        )
    return unit or ("rad" if re.search(r"rad(ians?)?$", name.lower()) else "deg")


def _stack(source: Table, axes: list[str], columns: dict[str, Array]) -> WithUnit:
    """The Cartesian columns side by side, in the unit of the first."""
    units = [plain(source.units[name]) if name in source.units else None for name in axes]
    parts = [
        in_unit(WithUnit(columns[name], unit, disposable=True), units[0], f"column {plain(name)}")
        for name, unit in zip(axes, units, strict=True)
    ]
    if len({len(part) for part in parts}) > 1:
        raise InputError("the position columns differ in length")
    if len(parts) == 1:
        return WithUnit(parts[0], units[0])
    stacked = np.empty((len(parts[0]), np.column_stack([part[:1] for part in parts]).shape[1]))
    for first in range(0, len(stacked), 2**14):  # a piece at a time stays in the cache
        stacked[first : first + 2**14] = np.column_stack([x[first : first + 2**14] for x in parts])
    return WithUnit(stacked, units[0], disposable=True)
