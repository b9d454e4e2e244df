"""Shells of matter around the observer, cut from a light cone or from a tiled periodic box."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shatterkit._checks import as_edges, as_number, require_finite
from shatterkit._engine.memory import Array, require_memory
from shatterkit._units import COMOVING, WithUnit, in_unit
from shatterkit.catalog import Catalog, Points, as_catalog
from shatterkit.errors import InputError


@dataclass(frozen=True, eq=False)
class Shell:
    """One lens plane.

    Args:
        masses: Directions, weighted by their masses in Msun/h.
        distance: Its comoving distance in Mpc/h.
        redshift: By default, that of the distance in the cosmology of the rays.
        smoothing: As for `Solver`.
        neighbors: As for `Solver`.
        edges: The distances between which its masses lay, so that a source among them is noticed.
    """

    masses: Points
    _: KW_ONLY
    distance: float
    redshift: float | None = None
    smoothing: ArrayLike | None = None
    neighbors: int | None = None
    edges: tuple[float, float] | None = None


def shells(
    particles: Any,
    *,
    edges: ArrayLike,
    observer: ArrayLike = (0.0, 0.0, 0.0),
    mass_unit: float = 1.0,
    smoothing_length: float | None = None,
    neighbors: int | None = None,
) -> Iterator[Shell]:
    """The shells between some distances, each made only when it is asked for.

    Args:
        particles: A 3-D catalogue or a snapshot (which is read again, in chunks, for each shell), or
            a function that gives either for a shell's distance. Open space is a light cone; a
            periodic box is repeated to fill the shell. Positions are comoving, in Mpc/h unless they
            state their unit.
        edges: Comoving distances in Mpc/h. They should include those of the source planes.
        observer: Its position among the particles, in Mpc/h.
        mass_unit: Msun/h per unit of weight.
        smoothing_length: The particles' comoving radius, in Mpc/h.
        neighbors: Instead, smooth adaptively, as for `Solver`.
    """
    edges, origin = (
        as_edges(in_unit(edges, COMOVING, "edges")),
        require_finite(in_unit(observer, COMOVING, "observer"), "observer"),
    )
    if origin.shape != (3,) or (smoothing_length is not None and neighbors is not None):
        raise InputError(
            "the observer must be three numbers, and only one kind of smoothing may be given"
        )
    length = (
        None
        if smoothing_length is None
        else as_number(
            in_unit(smoothing_length, COMOVING, "smoothing_length"), "smoothing_length", 0
        )
    )
    unit = as_number(in_unit(mass_unit, "solMass/h", "mass_unit"), "mass_unit", 0, above=True)
    supply: Callable[[float], Any] = particles if callable(particles) else lambda _: particles
    return (
        _cut(supply, inner, outer, origin, unit, length, neighbors)
        for inner, outer in itertools.pairwise(edges)
    )


def _cut(
    supply: Callable[[float], Any],
    inner: float,
    outer: float,
    origin: Array,
    unit: float,
    length: float | None,
    neighbors: int | None,
) -> Shell:
    # A mass deflects as 1 / r, so the plane lies at the harmonic mean distance of its volume.
    distance = float(2 / 3 * (outer**3 - inner**3) / (outer**2 - inner**2))
    source, parts, size = supply(distance), [np.zeros((0, 4))], 0
    for chunk in source.chunks() if hasattr(source, "chunks") else [as_catalog(source)]:
        if chunk.dimension != 3 or chunk.geometry == "sky":
            raise InputError(
                "shells are cut from 3-D positions; on the sky, give distances or redshifts"
            )
        scale = float(in_unit(WithUnit(1.0, chunk.unit), COMOVING, "positions"))
        positions = chunk.positions * scale - origin
        for shift in _images(chunk, origin, scale, inner, outer):
            moved = positions + shift
            r2 = np.einsum("ij,ij->i", moved, moved)
            inside = (r2 >= inner**2) & (r2 < outer**2) & (r2 > 0)
            parts.append(np.column_stack([moved[inside], unit * chunk.weights[inside]]))
            size += len(parts[-1])
            require_memory(
                300.0 * size, f"the shell from {inner:g} to {outer:g}", "use thinner shells"
            )
    table = np.concatenate(parts)
    return Shell(
        Catalog(table[:, :3], weights=table[:, 3]),
        distance=distance,
        smoothing=None if length is None else min(float(np.degrees(length / distance)), 90.0),
        neighbors=None if neighbors is None or size < 2 else min(neighbors, size - 1),
        edges=(float(inner), float(outer)),
    )


def _images(chunk: Catalog, origin: Array, scale: float, inner: float, outer: float) -> Array:
    """The shifts of the copies of a box that reach into a shell."""
    if chunk.box is None:
        return np.zeros((1, 3))
    if not np.isfinite(chunk.box).all():
        raise InputError("a box must be periodic along every axis to be tiled")
    box, corner = chunk.box * scale, -origin
    first, last = np.floor((-outer - corner) / box), np.floor((outer - corner) / box)
    require_memory(
        100 * float(np.prod(last - first + 1)), "the copies of the box", "are its lengths in Mpc/h?"
    )
    shifts = (np.indices((last - first + 1).astype(int)).reshape(3, -1).T + first) * box
    low, high = shifts + corner, shifts + corner + box
    near, far = (
        np.linalg.norm(np.clip(0, low, high), axis=1),
        np.linalg.norm(np.maximum(-low, high), axis=1),
    )
    return np.asarray(shifts[(near < outer) & (far >= inner)])
