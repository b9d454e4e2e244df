"""Subcommands for lensing."""

import dataclasses
from typing import Any

import shatterkit
from shatterkit.cli._inputs import Columns
from shatterkit.cli._options import even_edges, numbers, quantity
from shatterkit.cli._running import LongRun, SharedRun
from shatterkit.errors import InputError


@dataclasses.dataclass(frozen=True)
class _Chosen:
    """Some particles of a snapshot, to be read again for each shell."""

    snapshot: Any
    options: dict[str, Any]

    def chunks(self) -> Any:
        return self.snapshot.chunks(**self.options)


def lens(
    sources: str,
    targets: str | None = None,
    /,
    *,
    nside: int | None = None,
    tol: float = 1e-6,
    smoothing: str | None = None,
    neighbors: int | None = None,
    columns: Columns = Columns(),
    run: SharedRun = SharedRun(),
) -> None:
    """The lensing field of weighted sources on the sphere. A map saved as FITS opens in healpy.

    Args:
        sources: Directions, with the weights q.
        targets: Where to find the field; by default at the sources.
        nside: Instead, on a HEALPix map.
        tol: Relative error, from 1e-12 to 0.1; 0 sums directly.
        smoothing: Radius of the particles, as in 2arcmin; by default they are points.
        neighbors: Instead, take each radius from this many-th nearest source.
    """
    columns.check(sources, targets)
    options = run.begin(sources, targets)
    options |= {"nside": nside, "tol": tol, "neighbors": neighbors}
    options["smoothing"] = None if smoothing is None else quantity(smoothing, "--smoothing")
    places = dataclasses.replace(columns, weights="none").read(targets)
    run.finish(shatterkit.lensing.solve(columns.read(sources), places, **options))


def raytrace(
    particles: str,
    directions: str | None = None,
    /,
    *,
    source_redshifts: str,
    mass_unit: float | None = None,
    nside: int | None = None,
    shells: int = 20,
    observer: str = "0,0,0",
    smoothing_length: float | None = None,
    neighbors: int | None = None,
    born: bool = False,
    tol: float = 1e-6,
    columns: Columns = Columns(),
    run: LongRun = LongRun(),
) -> None:
    """Trace rays through a particle light cone, or a periodic snapshot that is tiled.

    Args:
        particles: 3-D positions with masses: in Mpc/h, or in the unit that the file or --length-unit states.
        directions: A catalogue of the images.
        source_redshifts: One or more, separated by commas.
        mass_unit: Msun/h per unit of mass or weight, unless the file states it; 1e10 in most Gadget runs.
        nside: Instead of directions, one ray for each pixel of a HEALPix map.
        shells: Number of equally thick shells out to the farthest source; nearer ones cut theirs.
        observer: Position among the particles, in Mpc/h.
        smoothing_length: Comoving radius of the particles, in Mpc/h.
        neighbors: Instead, take each radius from this many-th nearest particle in its shell.
        born: Use the Born approximation.
        tol: Relative error of each shell's field.
    """
    import numpy as np

    from shatterkit._inputs.cosmology import as_cosmology, comoving_distance

    columns.check(particles, directions, needs_cosmology=True)
    options, (snapshot, chosen) = run.begin(particles, directions), columns.snapshot(particles)
    if snapshot is not None and "positions" not in snapshot.units:
        raise InputError(
            "give the snapshot's --length-unit, such as kpc/h, which it does not state"
        )
    cosmology = columns.cosmology_of(snapshot, particles)
    redshifts = np.atleast_1d(numbers(source_redshifts, "--source-redshifts"))
    if not (np.isfinite(redshifts) & (redshifts > 0)).all():
        raise InputError("--source-redshifts must be positive")
    matter: Any = columns.read(particles) if snapshot is None else _Chosen(snapshot, chosen)
    sample = matter if snapshot is None else next(snapshot.chunks(**chosen, size=1), None)
    if mass_unit is None and "weights" not in getattr(sample, "column_units", ()):
        raise InputError(f"give --mass-unit: {particles} does not state the unit of its masses")
    sources = comoving_distance(redshifts, cosmology)
    planes = shatterkit.lensing.shells(
        matter,
        edges=np.union1d(even_edges(0, sources.max(), shells, "--shells"), sources),
        observer=numbers(observer, "--observer"),
        cosmology=as_cosmology(cosmology),
        **({} if mass_unit is None else {"mass_unit": mass_unit}),
        smoothing_length=smoothing_length,
        neighbors=neighbors,
    )
    options |= {
        "nside": nside,
        "source_redshifts": redshifts,
        "cosmology": cosmology,
        "born": born,
        "tol": tol,
    }
    # Options describe the particles, and only those that a snapshot cannot take the directions.
    images = Columns(weights="none", drop_invalid=columns.drop_invalid)
    if snapshot is not None:
        images = dataclasses.replace(
            columns,
            weights="none",
            where=None,
            box=None,
            length_unit=None,
            cosmology=None,
            patch=None,
        )
    run.finish(shatterkit.lensing.trace(planes, images.read(directions), **options))


COMMANDS = (lens, raytrace)
