"""The HDF5 snapshots of Gadget, AREPO, GIZMO and SWIFT: a group of datasets for each type."""

from pathlib import Path
from typing import Any

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._inputs.units import Unit
from shatterkit.errors import FileError
from shatterkit.io._hdf5 import open_hdf5, require_readable, unit_of_dataset
from shatterkit.io._snapshots.base import OUR_NAMES, SnapshotFile
from shatterkit.io._snapshots.hdf5_header import take_header

_USUAL_TYPES, _MOST_TYPES = 6, 64


def has_header(file: Any) -> bool:
    """Whether an HDF5 file is a snapshot."""
    return "Header" in file and ("NumPart_ThisFile" in file["Header"].attrs or any(_lengths(file)))


def _lengths(file: Any) -> list[int]:
    """The number of each type, for a cut-out whose header does not say."""
    found = [file.get(f"PartType{kind}/Coordinates") for kind in range(_USUAL_TYPES)]
    return [len(x) if getattr(x, "shape", None) else 0 for x in found]


class Hdf5File(SnapshotFile):
    """The datasets say how many particles there are, since cut-outs keep their parent's header."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._names: list[dict[str, str]] = []
        self._checked: set[str] = set()
        with open_hdf5(path) as file:
            if not has_header(file):
                hint = (
                    "; read a SWIFT light cone with read_catalog(table='DM')"
                    if "Lightcone" in file
                    else ""
                )
                raise FileError(f"{path} is HDF5, but has no snapshot header{hint}")
            claimed = np.ravel(file["Header"].attrs.get("NumPart_ThisFile", _lengths(file)))
            if len(claimed) > _MOST_TYPES:
                raise FileError(
                    f"{path} claims {len(claimed)} types of particle; at most {_MOST_TYPES} are read"
                )
            for kind, count in enumerate(claimed.tolist()):
                self._take_type(file.get(f"PartType{kind}", {}), kind, int(count))
            take_header(self, file)

    def _take_type(self, group: Any, kind: int, claimed: int) -> None:
        shapes = {name: x.shape for name, x in group.items() if getattr(x, "shape", None)}
        if broken := [name for name in group if OUR_NAMES.get(name) and group.get(name) is None]:
            raise FileError(
                f"{self.path}: PartType{kind}/{broken[0]} links to a file that is missing"
            )
        # Tracers have no coordinates, and a type that was cut out has nothing at all.
        lengths = {shape[0] for shape in shapes.values()}
        count = (
            shapes["Coordinates"][0]
            if "Coordinates" in shapes
            else claimed
            if claimed in lengths
            else 0
        )
        if count < claimed:
            self.missing[kind] = claimed - count
        elif count > claimed:
            self.caveats.append(
                f"its header counts {claimed} particles of type {kind}, but all {count} are read"
            )
        if count and "Coordinates" in shapes:
            self.dimension = int(np.prod(shapes["Coordinates"][1:]))
        self.counts.append(count)
        self._names.append(
            {OUR_NAMES.get(x, x): x for x, shape in shapes.items() if shape[0] == count}
        )
        if "Coordinates" in shapes and (
            short := [x for x in shapes if OUR_NAMES.get(x) == "masses" and shapes[x][0] != count]
        ):
            raise FileError(
                f"{self.path}: PartType{kind}/{short[0]} is not as long as its Coordinates"
            )

    def blocks(self, kind: int) -> list[str]:
        return list(self._names[kind])

    def read(self, name: str, kind: int, first: int, end: int) -> Array:
        with open_hdf5(self.path) as file:
            dataset = file[f"PartType{kind}"][self._names[kind][name]]
            if dataset.name not in self._checked:
                require_readable(dataset)
                self._checked.add(dataset.name)
            values = dataset[first:end]
        return np.asarray(values.astype(values.dtype.newbyteorder("="), copy=False))

    def unit(self, name: str, kind: int) -> Unit | None:
        if (known := super().unit(name, kind)) or name not in self._names[kind]:
            return known
        with open_hdf5(self.path) as file:
            return unit_of_dataset(file[f"PartType{kind}"][self._names[kind][name]])
