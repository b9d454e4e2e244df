"""HEALPix maps as catalogues."""

import math
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from shatterkit._checks import as_numbers, as_part, rows_of
from shatterkit._engine.memory import Array
from shatterkit._files import PathLike, plain, reading
from shatterkit._healpix import as_map, pixel_angles, with_gaps
from shatterkit.catalog import Catalog, Convention
from shatterkit.errors import FileError, InputError, ShatterkitWarning, caller_level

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

    `g1` and `g2` are HEALPix's Q and U unless `convention` says otherwise.
    """
    given = {"scalar": scalar, "g1": g1, "g2": g2, "weights": weights}
    maps: dict[str, Any] = {name: as_map(x, name) for name, x in given.items() if x is not None}
    if len({len(each) for each in maps.values()}) != 1:
        raise InputError("give at least one map, and all of one nside")
    n_pixels = len(next(iter(maps.values())))
    return _at_pixels(np.arange(n_pixels), n_pixels, maps, ordering, convention)


def _at_pixels(
    pixels: Array, n_pixels: int, maps: dict[str, Any], ordering: str, convention: Convention
) -> Catalog:
    if ("g1" in maps) != ("g2" in maps):
        raise InputError("give g1 together with g2")
    seen = np.logical_and.reduce([~np.isnan(each) for each in maps.values()])
    maps = {name: values[seen] for name, values in maps.items()}
    if "g1" in maps:
        maps["shear"] = maps.pop("g1") + 1j * maps.pop("g2")
    ra, dec = pixel_angles(pixels[seen], n_pixels, ordering)
    return Catalog.from_sky(ra, dec, convention=convention, **maps)


def is_map(path: Path) -> bool:
    """Whether a file is a HEALPix map in FITS."""
    from astropy.io import fits

    if not {".fits", ".fit"} & {each.lower() for each in path.suffixes}:
        return False
    with reading(path, "a catalogue"), fits.open(path) as file:
        return len(file) > 1 and str(file[1].header.get("PIXTYPE")).upper() == "HEALPIX"


def read_map(
    path: PathLike,
    *,
    scalar: Column = None,
    g1: Column = None,
    g2: Column = None,
    weights: Column = None,
    convention: Convention | None = None,
    part: tuple[int, int] = (0, 1),
) -> Catalog:
    """`map_catalog` of a FITS map, whole or partial, in either ordering.

    Columns go by name, or by number from 0. With none chosen, the first is the scalar. The
    convention is by default the file's (POLCCONV), or else HEALPix's. `part` is as in `read_catalog`.
    """
    from astropy.io import fits

    if not is_map(Path(path)):
        raise FileError(f"{path} is not a HEALPix map in FITS: it lacks PIXTYPE = HEALPIX")
    wishes = {"scalar": scalar, "g1": g1, "g2": g2, "weights": weights}
    wishes = {role: x for role, x in wishes.items() if x is not None} or {"scalar": 0}
    with reading(path, "a HEALPix map"), fits.open(path) as file:
        header, length = file[1].header, len(file[1].data)
        rows = rows_of(as_part(part), length)
        data = file[1].data[rows]
        partial = header.get("INDXSCHM") == "EXPLICIT" or header.get("OBJECT") == "PARTIAL"
        names, maps = data.names[partial:], {}
        for role, wish in wishes.items():
            found = [
                name for n, name in enumerate(names) if str(wish).lower() in (str(n), name.lower())
            ]
            if not found:
                raise FileError(
                    f"{path} has no map {plain(wish)}; it has {plain(', '.join(names))}"
                )
            maps[role] = with_gaps(as_numbers(data[found[0]], found[0]).ravel())
        per_row = math.prod(data[found[0]].shape[1:])
        if partial:
            pixels, n_pixels = np.array(data.field(0), np.int64).ravel(), 12 * header["NSIDE"] ** 2
        else:
            pixels, n_pixels = (
                np.arange(rows.start * per_row, rows.stop * per_row),
                length * per_row,
            )
        if (
            12 * math.isqrt(n_pixels // 12) ** 2 != n_pixels
            or not ((pixels >= 0) & (pixels < n_pixels)).all()
            or any(len(each) != len(pixels) for each in maps.values())
        ):
            raise FileError(f"{path} has pixels that do not fit a HEALPix map of {n_pixels}")
        ordering: Any = {"RING": "ring", "NEST": "nested"}.get(
            str(header.get("ORDERING")).upper()[:4]
        )
        if ordering is None:
            raise FileError(f"{path} does not say whether its ORDERING is RING or NESTED")
        frame = plain(header.get("COORDSYS", "C"))
        own: Convention = "iau" if header.get("POLCCONV") == "IAU" else "healpix"
    if frame.upper()[:1] not in "CQ" and not frame.upper().startswith("EQ"):
        message = (
            f"{path} has COORDSYS = {frame}: its longitude and latitude are taken as RA and Dec"
        )
        warnings.warn(message, ShatterkitWarning, stacklevel=caller_level())
    catalog = _at_pixels(pixels, n_pixels, maps, ordering, convention or own)
    catalog._source = {"file": plain(Path(path).name)} | {
        role: plain(x) for role, x in wishes.items()
    }
    return catalog
