"""The options that say how files become catalogues."""

import dataclasses
import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from cyclopts import Parameter

from shatterkit._files import plain
from shatterkit.cli._options import numbers
from shatterkit.errors import InputError

_PER_FILE = re.compile(r"(.+)\[(\w[\w-]*=.*)\]")


@Parameter(name="*", group="Reading catalogues")
@dataclass(frozen=True, kw_only=True)
class Columns:
    """Options that apply to every catalogue. 'FILE[weights=W,ra=A]' sets them for one file.

    Args:
        ra: Column of right ascension. Usual names are found without it.
        dec: Column of declination.
        positions: Cartesian columns, as in x,y,z.
        redshift: Column of redshifts, which makes a sky catalogue 3-D.
        distance: Column of distances, likewise.
        weights: Column of weights, or 'none'.
        scalar: Column of the scalar field.
        g1: Column of the first shear component.
        g2: Column of the second.
        patch: Column of patch labels, for jackknife errors.
        box: Side of the periodic box, or one per axis.
        angle_unit: Unit of RA and Dec, overriding the file's.
        cosmology: Astropy cosmology for redshifts; Planck18 by default.
        convention: Sign convention of the file's shears; treecorr by default, or a HEALPix map's own.
        table: FITS HDU, or HDF5 group or dataset.
        types: Particle types of a snapshot, as in 0,1; by default all.
        length_unit: Unit of a snapshot's positions, as in kpc/h.
        drop_invalid: Leave out rows with NaN, infinite or masked values.
    """

    ra: str | None = None
    dec: str | None = None
    positions: str | None = None
    redshift: str | None = None
    distance: str | None = None
    weights: str | None = None
    scalar: str | None = None
    g1: str | None = None
    g2: str | None = None
    patch: str | None = None
    box: str | None = None
    angle_unit: str | None = None
    cosmology: str | None = None
    convention: Literal["treecorr", "east", "healpix", "iau"] | None = None
    table: str | None = None
    types: str | None = None
    length_unit: str | None = None
    drop_invalid: bool = False

    def _for_file(self, file: str) -> tuple[Path, dict[str, Any]]:
        path, options = split_file(file)
        unknown = options.keys() - (dataclasses.asdict(self).keys() - {"drop_invalid"})
        if unknown:
            raise InputError(f"{file}: {min(unknown)} cannot be set for one file")
        return path, dataclasses.asdict(self) | options

    def snapshot(self, file: str) -> tuple[Any, Any]:
        """The snapshot in a file and the types wanted from it, or None if it holds a table."""
        from shatterkit.io.snapshots import is_snapshot, read_snapshot

        path, chosen = self._for_file(file)
        if chosen["table"] is not None or not is_snapshot(path):
            return None, None
        if chosen["types"] is not None and not re.fullmatch(r"\d+(,\d+)*", chosen["types"]):
            raise InputError(
                f"--types must be whole numbers separated by commas, not {chosen['types']!r}"
            )
        snapshot = read_snapshot(path, length_unit=chosen["length_unit"])
        logging.getLogger("shatterkit").info(
            "%s: particles by type %s", plain(path), snapshot.counts
        )
        return snapshot, chosen["types"] and [int(each) for each in chosen["types"].split(",")]

    def cosmology_of(self, snapshot: Any) -> Any:
        """The cosmology that was asked for, or else the snapshot's own."""
        from astropy.cosmology import LambdaCDM

        if self.cosmology is None and not (snapshot.omega_m and snapshot.h):
            raise InputError("the snapshot does not state its cosmology: give --cosmology")
        return self.cosmology or LambdaCDM(
            100 * snapshot.h, snapshot.omega_m, snapshot.omega_lambda or 0
        )

    def read(self, file: str | None, field: str = "count", part: tuple[int, int] = (0, 1)) -> Any:
        """The catalogue in a file, with the one field that the statistic needs."""
        from shatterkit.io.catalogs import read_catalog
        from shatterkit.io.maps import is_map

        if file is None:
            return None
        (path, chosen), (snapshot, types) = self._for_file(file), self.snapshot(file)
        if not chosen["redshift"]:
            chosen["cosmology"] = None  # it may be meant for the rays
        if snapshot is not None:
            points = snapshot.catalog(types, part=part)
            weightless = chosen["weights"] == "none"
            return points._with({"positions": points.positions}) if weightless else points
        if is_map(path):
            return _map_catalog(path, chosen, field, part)
        chosen["convention"] = chosen["convention"] or "treecorr"
        del chosen["types"], chosen["length_unit"]
        for role, needed in (("scalar", "scalar"), ("g1", "shear"), ("g2", "shear")):
            chosen[role] = (chosen[role] or True) if needed in field else False
        for role in ("redshift", "distance", "patch"):
            chosen[role] = chosen[role] or False
        chosen = {role: False if x == "none" else x for role, x in chosen.items()}
        chosen["positions"] = chosen["positions"].split(",") if chosen["positions"] else None
        chosen["box"] = numbers(chosen["box"] or None, "--box")
        return read_catalog(path, **chosen, part=part)


def _map_catalog(path: Path, chosen: dict[str, Any], field: str, part: tuple[int, int]) -> Any:
    from shatterkit.io.maps import read_map

    roles = {"count": ["weights"], "scalar": ["scalar"], "shear": ["g1", "g2"]}
    needed = [role for kind, each in roles.items() if kind in field for role in each]
    if "shear" in field and not (chosen["g1"] and chosen["g2"]):
        raise InputError(f"{path} is a HEALPix map: name its shear columns with --g1 and --g2")
    columns = {"weights": None if chosen["weights"] == "none" else chosen["weights"]}
    columns |= {role: chosen[role] or 0 for role in needed if chosen[role] != "none"}
    return read_map(path, convention=chosen["convention"], part=part, **columns)


def split_file(file: str) -> tuple[Path, dict[str, str]]:
    """A path, and the options in brackets after it."""
    match = _PER_FILE.fullmatch(file)
    if not match or Path(file).exists():
        return Path(file), {}
    settings = (each.partition("=") for each in re.split(r",(?=[\w-]+=)", match[2]))
    return Path(match[1]), {name.replace("-", "_"): value for name, _, value in settings}
