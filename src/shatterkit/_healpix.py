"""Maps of HEALPix pixels."""

import math
from typing import Any

import numpy as np

from shatterkit._checks import as_choice, as_integer, as_numbers
from shatterkit._engine.memory import Array
from shatterkit.errors import InputError

_UNSEEN = -1.6375e30


def as_nside(nside: Any) -> int:
    """The pixels along a side of a base pixel."""
    nside = as_integer(nside, "nside", 1, 2**29)
    if nside & (nside - 1):
        raise InputError(f"nside must be a power of 2, not {nside}")
    return int(nside)


def with_gaps(pixels: Array) -> Array:
    """The values, with NaN written over those that are UNSEEN."""
    pixels[np.isclose(pixels, _UNSEEN, rtol=1e-5)] = np.nan
    return pixels


def as_map(values: Any, name: str) -> Array:
    """A whole map, with NaN in the pixels that were UNSEEN or masked."""
    pixels = as_numbers(values, name)
    if (
        pixels.ndim != 1
        or not len(pixels)
        or 12 * math.isqrt(len(pixels) // 12) ** 2 != len(pixels)
    ):
        raise InputError(
            f"{name} must be a HEALPix map of 12 nside^2 values, not of shape {pixels.shape}"
        )
    return with_gaps(pixels)


def pixel_angles(
    pixels: Array, n_pixels: int, ordering: str, dx: Any = None, dy: Any = None
) -> tuple[Array, Array]:
    """RA and Dec in degrees: of the centres, or at fractions of the way across each pixel."""
    from astropy_healpix import healpix_to_lonlat

    nside = as_nside(math.isqrt(n_pixels // 12))
    as_choice(ordering, "ordering", ("ring", "nested"))
    ra, dec = healpix_to_lonlat(pixels, nside, dx=dx, dy=dy, order=ordering)
    return ra.deg, dec.deg
