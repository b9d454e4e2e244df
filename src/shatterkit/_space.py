"""Lengths in a catalogue's space: units, chords on the sky, and the limits of a periodic box."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shatterkit import _sphere
from shatterkit._checks import as_numbers, require_finite
from shatterkit._engine.memory import Array
from shatterkit._units import in_unit
from shatterkit.catalog import Catalog, as_box
from shatterkit.errors import InputError


def finite_box(box: ArrayLike, dimension: int = 3) -> Array:
    """One side per axis; a single number is a cube."""
    sides = as_box(box, dimension if np.ndim(box) == 0 else np.size(box), None)
    if not np.isfinite(sides).all():
        raise InputError(f"the box must be finite along every axis, not {sides}")
    return sides


def as_separations(values: Any, catalog: Catalog, name: str) -> Array:
    """Separations as plain numbers in the catalogue's unit."""
    return in_unit(values, catalog.unit, name)


def lengths_per_point(values: Any, catalog: Catalog, name: str) -> Array:
    """One length that is not negative for each point, from one or from as many."""
    lengths = require_finite(np.atleast_1d(as_separations(values, catalog, name)), name)
    if np.ndim(values) and lengths.shape != (len(catalog),):
        raise InputError(
            f"{name} must be one number or {len(catalog)}, not of shape {lengths.shape}"
        )
    if (lengths < 0).any():
        raise InputError(f"{name} must not be negative")
    return np.broadcast_to(lengths, len(catalog))


def as_lengths(separations: Array, catalog: Catalog) -> Array:
    """Separations as distances between `positions`: chords on the sky."""
    return _sphere.chord(separations) if catalog.geometry == "sky" else as_numbers(separations, "")


def from_lengths(lengths: Array, catalog: Catalog) -> Array:
    """Distances between `positions` as separations: degrees on the sky."""
    return _sphere.arc(lengths) if catalog.geometry == "sky" else lengths


def require_within_half_box(reach: ArrayLike, catalog: Catalog, name: str) -> None:
    """Refuse a separation (one, or one per axis) at which a point could meet two images."""
    if catalog.box is not None and (np.asarray(reach) > catalog.box / 2).any():
        axis = int((np.asarray(reach) / catalog.box).argmax())
        raise InputError(
            f"{name} reaches {np.broadcast_to(reach, catalog.box.shape)[axis]:g}, "
            f"beyond half the periodic box ({catalog.box[axis] / 2:g})"
        )


def describe_space(*catalogs: Catalog) -> dict[str, Any]:
    """The parameters that every result records about its catalogues."""
    first = catalogs[0]
    return {
        "geometry": first.geometry,
        "dimension": first.dimension,
        "box": None if first.box is None else first.box.tolist(),
        "unit": first.unit,
        "points": [summed(catalog, len(catalog)) for catalog in catalogs],
        "sources": [catalog.source for catalog in catalogs],
    }


def summed(catalog: Catalog, value: Any) -> Any:
    """A sum over a catalogue's rows, completed with the rows that other ranks hold."""
    return sum(catalog._ranks.gather(value))
