"""Randoms for a survey."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from shatterkit._checks import as_generator, as_integer
from shatterkit._engine.memory import require_memory
from shatterkit._healpix import as_map, pixel_angles
from shatterkit._units import WithUnit
from shatterkit.catalog import Catalog
from shatterkit.errors import InputError


def in_mask(
    n: int,
    mask: ArrayLike,
    *,
    like: Catalog | None = None,
    ordering: Literal["ring", "nested"] = "ring",
    seed: int | None = None,
) -> Catalog:
    """Random points on the sky, with a density proportional to a HEALPix map of completeness.

    If `like` was made with redshifts or distances, each point takes those of one of its galaxies,
    drawn in proportion to their weights.
    """
    n, random, chances = (
        as_integer(n, "n"),
        as_generator(seed),
        np.nan_to_num(as_map(mask, "mask"), posinf=-1),
    )
    if (chances < 0).any() or not chances.any():
        raise InputError("the mask must be finite and not negative, with some pixel above 0")
    require_memory(150.0 * n, f"{n} randoms", "make fewer")
    pixels = random.choice(len(chances), n, p=chances / chances.sum())
    ra, dec = pixel_angles(pixels, len(chances), ordering, *random.random((2, n)))
    if like is None or (isinstance(like, Catalog) and like.geometry == "sky"):
        return Catalog.from_sky(ra, dec)
    if getattr(like, "ra", None) is None or (like.weights < 0).any() or not like.weights.any():
        raise InputError("like must be a catalogue made from the sky, with positive weights")
    donors = random.choice(len(like), n, p=like.weights / like.weights.sum())
    distances = np.linalg.norm(like.positions[donors], axis=1)
    return Catalog.from_sky(ra, dec, distance=WithUnit(distances, like.unit))
