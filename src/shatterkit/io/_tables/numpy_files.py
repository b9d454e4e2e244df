"""Tables in NumPy's .npy and .npz files, and the columns of any array."""

import zipfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit.errors import FileError
from shatterkit.io._tables.base import Share, Table, numbered


def array_columns(path: Path, array: Any) -> dict[str, Any]:
    """For each column of a record array or a plain 2-D one, the index that picks it."""
    if len(array.shape or ()) not in ((1,) if array.dtype.names else (1, 2)):
        raise FileError(f"{path} holds an array of shape {array.shape}, and not a table")
    if array.dtype.names:
        return {name: name for name in array.dtype.names}
    if len(array.shape) == 1:
        return {"col1": None}
    rows, width = array.shape
    if width > max(rows, 1000):
        raise FileError(f"{path} holds {rows} rows of {width} columns; save it transposed")
    return {name: number for number, name in enumerate(numbered(width))}


def pick(array: Any, index: Any, share: Share) -> Array:
    """Some rows of a field, of a numbered column, or with None of the whole array."""
    rows = share.rows(len(array))
    if isinstance(index, str):
        return np.array(
            array.fields(index)[rows] if hasattr(array, "fields") else array[index][rows]
        )
    return np.array(array[rows] if index is None else array[rows, index])


class NumpyTable(Table):
    """An array of records, a plain one, or an archive of columns."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        content = self._load()
        if isinstance(content, np.ndarray):
            self._columns, self.has_names = array_columns(path, content), bool(content.dtype.names)
        else:
            with content:
                self._columns = dict.fromkeys(content.files)
                if not any(name.endswith(".npy") for name in content.zip.namelist()):
                    raise FileError(
                        f"{path} is a zip archive or a spreadsheet; unpack it, or save it as CSV"
                    )
        self.names = list(self._columns)

    def _load(self) -> Any:
        try:
            return np.load(self.path, mmap_mode="r", allow_pickle=False)
        except ValueError as error:
            if "object" in str(error).lower():
                raise FileError(f"{self.path} holds Python objects; save plain numbers") from None
            raise

    def read(self, names: Sequence[str], share: Share, words: Collection[str] = ()) -> list[Array]:
        content = self._load()
        if isinstance(content, np.ndarray):
            return [pick(content, self._columns[name], share) for name in names]
        with content:
            for name in names:
                self._check_member(content.zip, name)
            return [pick(content[name], None, share) for name in names]

    def _check_member(self, archive: zipfile.ZipFile, name: str) -> None:
        with archive.open(f"{name}.npy") as stream:
            major, _ = np.lib.format.read_magic(stream)
            shape, _, dtype = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")(stream)
        if dtype.hasobject or not shape:
            raise FileError(f"{self.path}: {name!r} is not a column of plain numbers")
        if np.prod(shape, dtype=float) * dtype.itemsize > archive.getinfo(f"{name}.npy").file_size:
            raise FileError(f"{self.path} is truncated: {name!r} claims the shape {shape}")
