"""Tipsy files, as Gasoline, ChaNGa and PKDGRAV write them. They state no box, units or cosmology."""

import itertools
import struct
from pathlib import Path

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit.errors import FileError
from shatterkit.io._snapshots.base import SnapshotFile

HEADER_SIZE = 28

# Gas, dark matter and stars take Gadget's type numbers. Each starts with mass, position and velocity.
_EXTRAS = {
    0: ("density", "temperature", "softening", "metals", "potential"),
    1: ("softening", "potential"),
    4: ("metals", "formation_time", "softening", "potential"),
}
_CHUNK = 2**18


def byte_order(head: bytes) -> str | None:
    """That of a Tipsy header, in which the three counts add up to the total."""
    for order in "><" if len(head) >= HEADER_SIZE else "":
        total, dimension, *counts = struct.unpack_from(f"{order}5I", head, 8)
        if 1 <= dimension <= 3 and total == sum(counts) > 0:
            return order
    return None


class TipsyFile(SnapshotFile):
    """Records of one particle each, with positions and velocities in single or double precision."""

    def __init__(self, path: Path, head: bytes, order: str) -> None:
        super().__init__(path, mass_table=[0.0] * 6, comoving=False)
        self.time, _, dimension, gas, dark, stars = struct.unpack_from(f"{order}d5I", head)
        self.counts, size = [gas, dark, 0, 0, stars, 0], path.stat().st_size
        if dimension < 3:
            self.caveats.append(f"it is a run in {dimension} dimension(s), but is read as 3-D")
        # Only the length of the file tells the precisions, and whether the header is padded.
        for reals, start in itertools.product((("f4", "f4"), ("f8", "f4"), ("f8", "f8")), (32, 28)):
            self._records = {
                kind: _record(order, reals, extras) for kind, extras in _EXTRAS.items()
            }
            lengths = [
                self.counts[kind] * record.itemsize for kind, record in self._records.items()
            ]
            *starts, end = itertools.accumulate(lengths, initial=start)
            if end == size:
                self._starts = dict(zip(_EXTRAS, starts, strict=True))
                return
        raise FileError(
            f"{path} is truncated, or a kind of Tipsy file that is not supported: "
            f"{size} bytes do not fit its {gas + dark + stars} particles"
        )

    def blocks(self, kind: int) -> list[str]:
        return list(self._records[kind].names or ())

    def read(self, name: str, kind: int, first: int, end: int) -> Array:
        record = self._records[kind]
        values = np.empty((end - first, *record[name].shape), record[name].base.newbyteorder("="))
        for row in range(first, end, _CHUNK):  # so that the other fields are never all in memory
            offset = self._starts[kind] + row * record.itemsize
            records = np.fromfile(self.path, record, min(_CHUNK, end - row), offset=offset)
            values[row - first :][:_CHUNK] = records[name]
        return values


def _record(order: str, reals: tuple[str, str], extras: tuple[str, ...]) -> np.dtype:
    vectors = [("positions", order + reals[0], 3), ("velocities", order + reals[1], 3)]
    return np.dtype(
        [("masses", f"{order}f4"), *vectors, *((name, f"{order}f4") for name in extras)]
    )
