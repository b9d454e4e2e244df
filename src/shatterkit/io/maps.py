"""HEALPix maps as catalogues."""

import dataclasses
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from shatterkit._checks import as_numbers, as_part
from shatterkit._files import PathLike, plain, reading
from shatterkit._healpix import Pixels, as_map, pixel_angles
from shatterkit._quantities import WithUnit
from shatterkit.catalog import Catalog, Convention
from shatterkit.errors import FileError, InputError, warn
from shatterkit.io._columns import Chooser
from shatterkit.io._expressions import Term
from shatterkit.io._map_files import open_map
from shatterkit.io._table_points import checked_unit
from shatterkit.io._tables.base import Share

_FRAMES = {"G": "galactic", "E": "ecliptic"}
Column = str | int | None


def map_catalog(
    scalar: ArrayLike | None = None,
    *,
    g1: ArrayLike | None = None,
    g2: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    ordering: Literal["ring", "nested"] = "ring",
    convention: Convention = "healpix",
) -> Catalog:
    """One point at the centre of each pixel that is seen: not UNSEEN, NaN or masked in any map.

    Each map is an array of 12 nside^2 values, with any nside in RING order, or a HealSparseMap.
    `g1` and `g2` are HEALPix's Q and U unless `convention` says otherwise.
    """
    given = {"scalar": scalar, "g1": g1, "g2": g2, "weights": weights}
    maps = {name: as_map(x, name, ordering) for name, x in given.items() if x is not None}
    if len({(pixels.n_pixels, pixels.ordering) for pixels, _ in maps.values()}) != 1:
        raise InputError("give at least one map, and all of one nside and ordering")
    pixels = next(iter(maps.values()))[0]
    for own, _ in maps.values():
        if min(len(own.numbers), len(pixels.numbers)) < pixels.n_pixels:
            pixels = pixels._replace(numbers=np.intersect1d(pixels.numbers, own.numbers))
    common = {
        name: x
        if len(x.values) == len(pixels.numbers)
        else WithUnit(x.values[np.searchsorted(own.numbers, pixels.numbers)], x.unit)
        for name, (own, x) in maps.items()
    }
    return _at_pixels(pixels, common, convention)


def _at_pixels(
    pixels: Pixels, maps: dict[str, WithUnit], convention: Convention, **options: Any
) -> Catalog:
    if ("g1" in maps) != ("g2" in maps):
        raise InputError("give g1 together with g2")
    # With drop_invalid, infinities go here too, so that the points still match their pixels.
    is_seen: Any = np.isfinite if options.get("drop_invalid") else lambda x: ~np.isnan(x)
    seen = np.logical_and.reduce([is_seen(each.values) for each in maps.values()])
    if infinite := np.count_nonzero(
        ~seen & np.logical_or.reduce([np.isinf(x.values) for x in maps.values()])
    ):
        warn(f"dropped {infinite} pixel(s) with infinite values")
    given: dict[str, Any] = {
        k: dataclasses.replace(x, values=x.values[seen], disposable=True) for k, x in maps.items()
    }
    if "g1" in given:
        q, u = given.pop("g1"), given.pop("g2")
        if q.unit is not None and q.unit == u.unit and not q.unit.measures(""):
            warn(f"g1 and g2 are in {q.unit}, so their correlations are in its square")
            q, u = q.values, u.values
        given["shear"] = as_numbers(q, "g1") + 1j * as_numbers(u, "g2")
    pixels = pixels._replace(numbers=pixels.numbers[seen])
    catalog = Catalog.from_sky(*pixel_angles(pixels), convention=convention, **given)
    catalog._pixels = pixels
    return catalog


def read_map(
    path: PathLike,
    *,
    scalar: Column = None,
    g1: Column = None,
    g2: Column = None,
    weights: Column = None,
    where: str | None = None,
    convention: Convention | None = None,
    drop_invalid: bool = False,
    part: tuple[int, int] = (0, 1),
) -> Catalog:
    """`map_catalog` of a FITS map: HEALPix's, whole or partial and in either ordering, or healsparse's.

    Pixels that hold UNSEEN, NaN, or the file's BAD_DATA, TNULL or SENTINEL are left out.

    Args:
        path: The file.
        scalar: A column by its name or its number from 0, or arithmetic on columns, as are `g1`, `g2`
            and `weights`. With none of them, the first column is the scalar. The one column of a
            plain healsparse map is named "value".
        where: A condition on the columns that selects pixels.
        convention: By default the file's (POLCCONV), or else HEALPix's.
        drop_invalid: Leave out pixels with infinite values instead of refusing them.
        part: As in `read_catalog`.

    Returns:
        A point at the centre of each pixel. `mocks.in_mask` takes it as a mask.
    """
    path = Path(path)
    file, wishes = open_map(path), {"scalar": scalar, "g1": g1, "g2": g2, "weights": weights}
    wishes = {role: x for role, x in wishes.items() if x is not None and x is not False} or {
        "scalar": 0
    }
    chooser = Chooser(path, file.names)
    by_number = {str(number): name for number, name in enumerate(file.names)}
    try:
        chosen = {
            role: chooser.expression(by_number.get(str(x), str(x)), role)
            for role, x in wishes.items()
        }
    except InputError as error:
        problem = str(error).rpartition(". Its columns")[0]
        raise FileError(f"{problem}; it has {plain(', '.join(file.names))}") from None
    condition = None if where is None else chooser.expression(where, "where")
    names = list(
        dict.fromkeys(x for each in (*chosen.values(), condition) if each for x in each.columns)
    )
    with reading(path, "a HEALPix map"):
        pixels, stored = file.read(names, Share.of(as_part(part)))
        columns = {name: Term.of(x, file.unit(name)) for name, x in zip(names, stored, strict=True)}
    if condition is not None:
        # A pixel that is not seen is no row, so it needs no word.
        kept = np.flatnonzero(
            ~np.logical_or.reduce(
                [np.broadcast_to(x.unknown, len(pixels.numbers)) for x in columns.values()]
            )
        )
        kept = kept[
            condition.select({k: x.rows(kept) for k, x in columns.items()}, len(kept), path)
        ]
        columns, pixels = (
            {k: x.rows(kept) for k, x in columns.items()},
            pixels._replace(numbers=pixels.numbers[kept]),
        )
    maps = {
        role: checked_unit(x.quantity(columns, len(pixels.numbers)), role, f"{path}: {x.label}")
        for role, x in chosen.items()
    }
    own: Convention = "iau" if str(file.header.get("POLCCONV")).upper() == "IAU" else "healpix"
    try:
        catalog = _at_pixels(pixels, maps, convention or own, drop_invalid=drop_invalid)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    frame = plain(file.header.get("COORDSYS", "C")).upper()
    if frame[:1] not in "CQ" and not frame.startswith(("EQ", "ICRS")):
        warn(f"{path} has COORDSYS = {frame}: its longitude and latitude are taken as RA and Dec")
        catalog._frame = _FRAMES.get(frame[0])
    elif "COORDSYS" in file.header:
        catalog._frame = "equatorial"
    catalog._source = {"file": plain(path.name)} | {
        role: plain(x) for role, x in (wishes | {"where": where}).items() if x is not None
    }
    return catalog
