"""Reading simulation snapshots, whole or in chunks."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from shatterkit._checks import as_integer, as_part, rows_of
from shatterkit._engine.memory import Array, require_memory
from shatterkit._files import PathLike, plain, reading
from shatterkit._units import WithUnit, require_known_unit
from shatterkit.catalog import Catalog
from shatterkit.errors import FileError, InputError
from shatterkit.io._snapshot_files import SnapshotFile, looks_like_snapshot, open_file

Types = int | Sequence[int] | None

_NUMBERED = re.compile(r"(.*)\.(\d+)(\.hdf5|\.h5)?")


def _first_file(path: Path) -> Path:
    if path.is_dir():
        firsts = sorted({*path.glob("*.0"), *path.glob("*.0.hdf5")})
        return firsts[0] if len(firsts) == 1 else path
    names = (path.with_name(path.name + end) for end in ("", ".0", ".hdf5", ".0.hdf5"))
    return next((name for name in names if name.is_file()), path)


def is_snapshot(path: Path) -> bool:
    """Whether `path` names a snapshot and not a table."""
    with reading(path, "a snapshot or a catalogue"):
        return looks_like_snapshot(_first_file(path))


def read_snapshot(path: PathLike, *, length_unit: str | None = None) -> "Snapshot":
    """Open a Gadget binary (format 1 or 2) or HDF5 (Gadget, AREPO, SWIFT) snapshot.

    For a snapshot in many files, give any of them, their common stem, or their directory. Only the
    headers are read at first. Values keep the file's units; `length_unit` (such as "kpc/h") names
    that of the positions, which the files do not reliably state.
    """
    require_known_unit(WithUnit(1, length_unit), "length_unit")
    first = _first_file(Path(path))
    files = [_open(first)]
    if files[0].n_files > 1:
        parts = _NUMBERED.fullmatch(first.name)
        if not parts:
            raise FileError(
                f"{first} says that it is one of {files[0].n_files} files, but its name has no number"
            )
        files = [
            _open(first.with_name(f"{parts[1]}.{n}{parts[3] or ''}"))
            for n in range(files[0].n_files)
        ]
    for file in files:
        if (file.time, file.box, len(file.counts)) != (
            files[0].time,
            files[0].box,
            len(files[0].counts),
        ):
            raise FileError(f"{file.path} and {files[0].path} belong to different snapshots")
    return Snapshot(files, length_unit)


def _open(path: Path) -> SnapshotFile:
    with reading(path, "a snapshot"):
        return open_file(path)


class Snapshot:
    """The particles of a simulation. `types` chooses kinds of them by number; the default is all.

    Attributes:
        counts: The number of particles of each type, summed over the files.
        mass_table: The mass of each type, or 0 where particles have their own.
        box: The period along each axis, or None if space is open.
        time: As stored: the scale factor, in a cosmological Gadget run.
        redshift: As stored.
        omega_m: None if the files do not say, as for `omega_lambda` and `h`.
        cosmological: Whether coordinates are comoving.
        files: The paths.
    """

    def __init__(self, files: list[SnapshotFile], length_unit: str | None) -> None:
        head, self._files, self._unit = files[0], files, length_unit
        self.files = tuple(file.path for file in files)
        self.counts = tuple(map(sum, zip(*(file.counts for file in files), strict=True)))
        self.mass_table = tuple(map(max, zip(*(file.mass_table for file in files), strict=True)))
        self.time, self.redshift = head.time, head.redshift
        self.omega_m, self.omega_lambda, self.h = head.omega_m, head.omega_lambda, head.h
        self.box = (
            np.resize(head.box, max(len(head.box), self._dimension())) if any(head.box) else None
        )
        # Without a flag, a run is cosmological if its time is the scale factor.
        expands = head.omega_m != 0 and abs(head.time * (1 + head.redshift) - 1) < 1e-4
        self.cosmological = expands if head.comoving is None else head.comoving

    def _dimension(self) -> int:
        kinds = self._kinds(None)
        return int(np.prod(next(self._pieces("positions", kinds, 1)).shape[1:])) if kinds else 3

    def _kinds(self, types: Types) -> list[int]:
        present = [kind for kind, count in enumerate(self.counts) if count]
        if types is None:
            return present
        kinds = sorted({as_integer(kind, "a particle type") for kind in np.ravel(types).tolist()})
        if not kinds or not set(kinds) <= set(present):
            raise InputError(
                f"{self.files[0]} has particles of types {present}, not of all of {kinds}"
            )
        return kinds

    def blocks(self, types: Types = None) -> list[str]:
        """The names that `read` accepts for these types."""
        lists = [
            [*self._blocks_of(file, kind)]
            for kind in self._kinds(types)
            for file in self._files
            if file.counts[kind]
        ]
        return [name for name in (lists[0] if lists else []) if all(name in each for each in lists)]

    @staticmethod
    def _blocks_of(file: SnapshotFile, kind: int) -> dict[str, None]:
        return dict.fromkeys(file.blocks(kind) + ["masses"] * (file.mass_table[kind] > 0))

    def _pieces(
        self, name: str, kinds: list[int], size: int, part: tuple[int, int] = (0, 1)
    ) -> Iterator[Array]:
        for kind, file in itertools.product(kinds, self._files):
            start, stop, _ = rows_of(part, file.counts[kind]).indices(file.counts[kind])
            if stop > start and name not in self._blocks_of(file, kind):
                names = plain(", ".join(self._blocks_of(file, kind)))
                raise FileError(
                    f"{file.path} has no readable {plain(name)} for type {kind}; it has {names}"
                )
            for first in range(start, stop, size):
                end = min(first + size, stop)
                if name == "masses" and file.mass_table[kind] > 0:
                    yield np.full(end - first, file.mass_table[kind])
                    continue
                with reading(file.path, "a snapshot"):
                    values = file.read(name, kind, first, end)
                if name == "velocities" and self.cosmological and not file.peculiar_velocities:
                    with np.errstate(all="ignore"):  # a catalogue will report what is not finite
                        values = values * math.sqrt(1 / max(1 + self.redshift, 1e-300))
                yield values

    def read(self, name: str, types: Types = None, *, part: tuple[int, int] = (0, 1)) -> Array:
        """One block, by type and then in the files' order. Velocities are peculiar ones.

        The usual blocks are "positions", "velocities", "ids", "masses", "internal_energy", "density"
        and "smoothing_length"; others keep the file's names. `part` is as in `read_catalog`.
        """
        kinds, part = self._kinds(types), as_part(part)
        self._require_memory(kinds, 48 / part[1])
        return np.concatenate(
            list(self._pieces(name, kinds, 2**62, part))
            or [np.zeros((0, 3) if name in ("positions", "velocities") else 0)]
        )

    def _require_memory(self, kinds: list[int], bytes_each: float) -> None:
        count = sum(self.counts[kind] for kind in kinds)
        require_memory(bytes_each * count, f"{count} particles", "read them with chunks()")

    def _catalog(self, columns: dict[str, Any], kinds: list[int]) -> Catalog:
        try:
            catalog = Catalog(
                WithUnit(columns["positions"], self._unit),
                weights=columns.get("masses"),
                velocities=columns.get("velocities"),
                box=self.box,
            )
        except InputError as error:
            raise FileError(f"{self.files[0]}: {error}") from None
        catalog._source = {"file": plain(self.files[0].name), "types": ", ".join(map(str, kinds))}
        return catalog

    def _names(self, kinds: list[int], velocities: bool) -> list[str]:
        """Masses may be absent altogether, but not for some types only."""
        some = any("masses" in self.blocks(kind) for kind in kinds)
        return ["positions", *["masses"] * some, *["velocities"] * velocities]

    def catalog(
        self, types: Types = None, *, velocities: bool = False, part: tuple[int, int] = (0, 1)
    ) -> Catalog:
        """The particles as one catalogue, weighted by their masses."""
        kinds = self._kinds(types)
        self._require_memory(kinds, (128 if velocities else 80) / as_part(part)[1])
        return self._catalog(
            {name: self.read(name, types, part=part) for name in self._names(kinds, velocities)},
            kinds,
        )

    def chunks(
        self,
        types: Types = None,
        *,
        velocities: bool = False,
        size: int = 2**21,
        part: tuple[int, int] = (0, 1),
    ) -> Iterator[Catalog]:
        """The same particles, as catalogues of at most `size`."""
        kinds, size = self._kinds(types), as_integer(size, "size", 1)
        names = self._names(kinds, velocities)
        for pieces in zip(
            *(self._pieces(name, kinds, size, as_part(part)) for name in names), strict=True
        ):
            yield self._catalog(dict(zip(names, pieces, strict=True)), kinds)

    def __repr__(self) -> str:
        return f"<Snapshot of {self.counts} particles in {len(self.files)} file(s), at time {self.time:g}>"
