"""Gadget's binary formats 1 and 2: Fortran records, which only format 2 labels."""

import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._inputs.files import plain
from shatterkit.errors import FileError
from shatterkit.io._snapshots.base import BLOCKS, OUR_NAMES, Expansion, SnapshotFile

_GAS_ONLY = {"internal_energy", "density", "smoothing_length"}
_HEADER_SIZES = {256} | {
    24 * n_types + 48 for n_types in range(1, 17)
}  # Gadget-2's, and Gadget-4's
_MOST_BLOCKS = 1000


def byte_order(head: bytes) -> str | None:
    """That of a file which begins with a header's length, or with a label's."""
    orders = (
        x
        for x in "<>"
        if len(head) >= 4 and struct.unpack_from(x + "I", head)[0] in _HEADER_SIZES | {8}
    )
    return next(orders, None)


class BinaryFile(SnapshotFile):
    """The widths of numbers are found from the lengths of blocks."""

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
                    self._places.setdefault(OUR_NAMES.get(label, label), (start, length))
        if any(self.counts) and labelled and self._places and "positions" not in self._places:
            raise FileError(
                f"{path} is not a snapshot of particles: its blocks are {', '.join(self._places)[:200]}"
            )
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
        if not self.counts:  # nothing so far shows that it is Gadget's
            raise FileError(f"{self.path} is not a Gadget snapshot, or is cut within its header")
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
            self._cooling, self.n_files, box = values[22:25]
            self.expansion = Expansion(*values[25:])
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
        else:  # an unknown block is for gas, all, or stars, and likeliest as precise as the positions
            options = [
                (kinds, width, size)
                for size in (self._layout("positions")[2], 4)
                for width in (1, 3)
                for kinds in ([0], everyone, [4], [0, 4])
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
