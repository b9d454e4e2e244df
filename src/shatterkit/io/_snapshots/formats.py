"""Finding the files of a snapshot, and knowing their format from their first bytes."""

import math
import re
from pathlib import Path

from shatterkit._inputs.files import reading
from shatterkit.errors import FileError
from shatterkit.io._hdf5 import is_hdf5, open_hdf5
from shatterkit.io._snapshots import gadget_binary, hdf5, tipsy
from shatterkit.io._snapshots.base import SnapshotFile

_NUMBERED = re.compile(r"(.*)\.(\d+)(\.hdf5|\.h5)?")


def first_file(path: Path) -> Path:
    """A file of the snapshot that a stem or a directory stands for."""
    if path.is_dir():
        firsts = sorted({*path.glob("*.0"), *path.glob("*.0.hdf5")})
        return firsts[0] if len(firsts) == 1 else path
    names = (path.with_name(path.name + end) for end in ("", ".0", ".hdf5", ".0.hdf5"))
    return next((name for name in names if name.is_file()), path)


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(tipsy.HEADER_SIZE)


def is_snapshot(path: Path) -> bool:
    """Whether `path` names a snapshot and not a table."""
    with reading(path, "a snapshot or a catalogue"):
        if not (path := first_file(path)).is_file():
            return False
        if is_hdf5(path):
            with open_hdf5(path) as file:
                return hdf5.has_header(file)
        return bool(tipsy.byte_order(_head(path)) or gadget_binary.byte_order(_head(path)))


def _open(path: Path) -> SnapshotFile:
    file: SnapshotFile
    with reading(path, "a snapshot"):
        head = _head(path)
        if is_hdf5(path):
            file = hdf5.Hdf5File(path)
        elif order := tipsy.byte_order(head):
            file = tipsy.TipsyFile(path, head, order)
        elif order := gadget_binary.byte_order(head):
            file = gadget_binary.BinaryFile(path, order)
        else:
            raise FileError(f"{path} is not a Gadget, Tipsy or HDF5 snapshot")
    # An axis may be open, but not all of them.
    numbers = [*file.mass_table, min(file.box, default=0), file.time, file.redshift]
    if not all(map(math.isfinite, numbers)) or not all(
        x >= 0 for x in [*file.counts, *file.mass_table, *file.box, file.n_files]
    ):
        raise FileError(
            f"{path} has a damaged header: a count, mass, time or box is negative or not finite"
        )
    return file


def open_files(path: Path) -> list[SnapshotFile]:
    """Every file of a snapshot, with its header read and checked."""
    first = _open(first_file(path))
    parts = _NUMBERED.fullmatch(first.path.name)
    if first.n_files <= 1 or (not parts and first.is_whole):
        return [first]
    if not parts and isinstance(first, hdf5.Hdf5File):  # as a cut-out keeps its parent's header
        first.caveats.append(
            f"it says that it is one of {first.n_files} files, "
            "but its name has no number, so it is read alone"
        )
        return [first]
    if not parts:
        raise FileError(
            f"{first.path} says that it is one of {first.n_files} files, but its name has no number"
        )
    files = [
        _open(first.path.with_name(f"{parts[1]}.{n}{parts[3] or ''}")) for n in range(first.n_files)
    ]
    for file in files:
        if (file.time, file.box, len(file.counts)) != (first.time, first.box, len(first.counts)):
            raise FileError(f"{file.path} and {first.path} belong to different snapshots")
    return files
