"""One file of a snapshot: Gadget's binary formats 1 and 2, or the HDF5 family."""

import math
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from shatterkit._engine.memory import Array
from shatterkit._files import plain
from shatterkit.errors import FileError
from shatterkit.io._tables import HDF5_MAGIC

# Our name for each block, then its label in binary files and its names in HDF5 ones.
BLOCKS = {
    "positions": ("POS", "Coordinates"),
    "velocities": ("VEL", "Velocities", "Velocity"),
    "ids": ("ID", "ParticleIDs"),
    "masses": ("MASS", "Masses", "Mass", "DynamicalMasses"),
    "internal_energy": ("U", "InternalEnergy", "InternalEnergies"),
    "density": ("RHO", "Density", "Densities"),
    "smoothing_length": ("HSML", "SmoothingLength", "SmoothingLengths"),
}
_OURS = {theirs: ours for ours, names in BLOCKS.items() for theirs in names}
_GAS_ONLY = {"internal_energy", "density", "smoothing_length"}
_HEADER_SIZES = {256} | {
    24 * n_types + 48 for n_types in range(1, 17)
}  # Gadget-2's, and Gadget-4's
_MOST_BLOCKS = 1000


@dataclass
class SnapshotFile:
    """What a file's header says. Subclasses read its blocks."""

    path: Path
    counts: list[int] = field(default_factory=list)
    mass_table: list[float] = field(default_factory=list)
    n_files: int = 1
    box: list[float] = field(default_factory=list)
    time: float = 0.0
    redshift: float = 0.0
    omega_m: float | None = None
    omega_lambda: float | None = None
    h: float | None = None
    comoving: bool | None = None
    peculiar_velocities: bool = False

    def blocks(self, kind: int) -> list[str]:
        """The blocks that hold values for a type of particle."""
        raise NotImplementedError

    def read(self, name: str, kind: int, first: int, end: int) -> Array:
        """Some rows of one of those blocks."""
        raise NotImplementedError


def looks_like_snapshot(path: Path) -> bool:
    """Whether a file begins as a snapshot does."""
    with path.open("rb") as stream:
        head = stream.read(8)
    if head == HDF5_MAGIC:
        import h5py

        with h5py.File(path) as file:
            return "Header" in file and "NumPart_ThisFile" in file["Header"].attrs
    return _byte_order(head) is not None


def _byte_order(head: bytes) -> str | None:
    orders = (
        x
        for x in "<>"
        if len(head) >= 4 and struct.unpack_from(x + "I", head)[0] in _HEADER_SIZES | {8}
    )
    return next(orders, None)


def open_file(path: Path) -> SnapshotFile:
    """A snapshot file with its header read and checked."""
    with path.open("rb") as stream:
        head = stream.read(8)
    order = _byte_order(head)
    if head != HDF5_MAGIC and order is None:
        raise FileError(f"{path} is not a Gadget or HDF5 snapshot")
    file = _Hdf5File(path) if order is None else _BinaryFile(path, order)
    numbers = [*file.mass_table, *file.box, file.time, file.redshift]
    if (
        not all(map(math.isfinite, numbers))
        or min([*file.counts, *file.mass_table, *file.box, file.n_files]) < 0
    ):
        raise FileError(
            f"{path} has a damaged header: a count, mass, time or box is negative or not finite"
        )
    return file


class _BinaryFile(SnapshotFile):
    def __init__(self, path: Path, order: str) -> None:
        super().__init__(path)
        self._order, self._size, self._cooling = order, path.stat().st_size, False
        self._places: dict[str, tuple[int, int]] = {}
        with path.open("rb") as stream:
            labelled, position = self._marker(stream, 0) == 8, 0
            names: list[str] = []
            for number in range(_MOST_BLOCKS):
                if position == self._size:
                    break
                label = names[number - 1] if 0 < number <= len(names) else f"block{number}"
                if labelled:
                    start, _, position = self._record(stream, position)
                    stream.seek(start)
                    label = plain(stream.read(4).decode("latin-1").strip(" \0"))
                start, length, position = self._record(stream, position)
                if number == 0:
                    self._read_header(stream, start, length)
                    names = self._usual_order()
                else:
                    self._places.setdefault(_OURS.get(label, label), (start, length))
        if any(self.counts) and not self._layout("positions")[0]:
            raise FileError(
                f"{path} is truncated or damaged: it has no positions for its {sum(self.counts)} particles"
            )

    def _marker(self, stream: BinaryIO, position: int) -> int | None:
        if position + 4 > self._size:
            return None
        stream.seek(position)
        return int(struct.unpack(self._order + "I", stream.read(4))[0])

    def _record(self, stream: BinaryIO, position: int) -> tuple[int, int, int]:
        """The start and length of a Fortran record, and where the next begins."""
        marker = self._marker(stream, position)
        for length in range(
            marker or 0, self._size if marker is not None else 0, 2**32
        ):  # markers wrap at 4 GB
            if self._marker(stream, position + 4 + length) == marker:
                return position + 4, length, position + 8 + length
        raise FileError(
            f"{self.path} is truncated or damaged: the block at byte {position} has no end"
        )

    def _read_header(self, stream: BinaryIO, start: int, length: int) -> None:
        if length not in _HEADER_SIZES:
            raise FileError(f"{self.path} is not a Gadget snapshot: its header has {length} bytes")
        stream.seek(start)
        raw = stream.read(length)
        if length == 256:
            values = struct.unpack_from(self._order + "6I8d2i6I2i4d", raw)
            self.counts, self.mass_table = list(values[:6]), list(values[6:12])
            self.time, self.redshift = values[12:14]
            self._cooling, self.n_files, box, self.omega_m, self.omega_lambda, self.h = values[22:]
        else:
            n = (length - 48) // 24
            values = struct.unpack_from(f"{self._order}{2 * n}q{n + 3}di", raw)
            self.counts, self.mass_table = list(values[:n]), list(values[2 * n : 3 * n])
            self.time, self.redshift, box, self.n_files = values[3 * n :]
        self.box = [box]

    def _with_masses(self) -> list[int]:
        return [
            kind for kind, count in enumerate(self.counts) if count and self.mass_table[kind] == 0
        ]

    def _usual_order(self) -> list[str]:
        gas = (
            ["U", "RHO", *(["NE", "NH"] if self._cooling else []), "HSML"] if self.counts[0] else []
        )
        return ["POS", "VEL", "ID", *(["MASS"] if self._with_masses() else []), *gas]

    def _layout(self, name: str) -> tuple[list[int], int, int]:
        """The types in a block, its values per particle and bytes per value; no types if none fit."""
        everyone = [kind for kind, count in enumerate(self.counts) if count]
        if name in BLOCKS:
            kinds = (
                self._with_masses() if name == "masses" else [0] if name in _GAS_ONLY else everyone
            )
            options = [
                (kinds, 3 if name in ("positions", "velocities") else 1, size) for size in (4, 8)
            ]
        else:  # an unknown block has the precision of the positions, and is for gas, all, or stars
            size = self._layout("positions")[2]
            options = [
                (kinds, width, size) for width in (1, 3) for kinds in ([0], everyone, [4], [0, 4])
            ]
        for kinds, width, size in options if name in self._places else []:
            if (
                sum(self.counts[k] for k in kinds if k < len(self.counts)) * width * size
                == self._places[name][1]
            ):
                return kinds, width, size
        return [], 1, 4

    def blocks(self, kind: int) -> list[str]:
        return [name for name in self._places if kind in self._layout(name)[0]]

    def read(self, name: str, kind: int, first: int, end: int) -> Array:
        kinds, width, size = self._layout(name)
        offset = (
            self._places[name][0]
            + (sum(self.counts[k] for k in kinds if k < kind) + first) * width * size
        )
        dtype = np.dtype(f"{self._order}{'u' if name == 'ids' else 'f'}{size}")
        values = np.fromfile(self.path, dtype, (end - first) * width, offset=offset).astype(
            dtype.newbyteorder("=")
        )
        return values.reshape((end - first, width) if width > 1 else end - first)


class _Hdf5File(SnapshotFile):
    def __init__(self, path: Path) -> None:
        import h5py

        super().__init__(path)
        with h5py.File(path) as file:
            if "Header" not in file or "NumPart_ThisFile" not in file["Header"].attrs:
                raise FileError(f"{path} is HDF5, but has no snapshot header")
            groups = (file[name] for name in ("Parameters", "Cosmology", "Header") if name in file)
            attributes = {name: value for group in groups for name, value in group.attrs.items()}
            self._take_header(attributes)
            self.peculiar_velocities = "Code" in file and "SWIFT" in str(
                file["Code"].attrs.get("Code")
            )
            self._names: list[dict[str, str]] = []
            for kind, count in enumerate(self.counts):
                members = file[f"PartType{kind}"].items() if count else ()
                whole = [
                    name
                    for name, x in members
                    if isinstance(x, h5py.Dataset) and x.shape[:1] == (count,)
                ]
                self._names.append({_OURS.get(name, name): name for name in whole})
                if count and "positions" not in self._names[-1]:
                    raise FileError(
                        f"{path} has no coordinates for its {count} particles of type {kind}"
                    )

    def _take_header(self, attributes: dict[str, Any]) -> None:
        def number(*names: str) -> Any:
            return next((float(np.ravel(attributes[x])[0]) for x in names if x in attributes), None)

        self.counts = [int(each) for each in attributes["NumPart_ThisFile"]]
        table = [*attributes.get("MassTable", ()), *[0] * len(self.counts)]
        self.mass_table = [float(each) for each in table[: len(self.counts)]]
        self.n_files = int(number("NumFilesPerSnapshot") or 1)
        self.box = np.ravel(attributes.get("BoxSize", 0.0)).astype(float).tolist()
        self.time, self.redshift = number("Time") or 0.0, number("Redshift") or 0.0
        self.omega_m, self.h = number("Omega0", "Omega_m"), number("HubbleParam", "h")
        if self.omega_m is None and "Omega_cdm" in attributes:
            self.omega_m = number("Omega_cdm") + (number("Omega_b") or 0.0)
        self.omega_lambda = number("OmegaLambda", "Omega_lambda")
        flag = number("ComovingIntegrationOn", "Cosmological run")
        self.comoving = None if flag is None else bool(flag)

    def blocks(self, kind: int) -> list[str]:
        return list(self._names[kind])

    def read(self, name: str, kind: int, first: int, end: int) -> Array:
        import h5py

        with h5py.File(self.path) as file:
            values = file[f"PartType{kind}"][self._names[kind][name]][first:end]
        return np.asarray(values.astype(values.dtype.newbyteorder("=")))
