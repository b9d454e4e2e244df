"""One way to list and read the columns of a file, whose format is known from its first bytes."""

import gzip
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from shatterkit._checks import import_extra, rows_of
from shatterkit._engine.memory import Array
from shatterkit._files import plain
from shatterkit.errors import FileError
from shatterkit.io._text import TextTable

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"


class Table(Protocol):
    """Named columns, which are read only when asked for."""

    names: list[str]
    units: dict[str, str]
    has_names: bool

    def read(self, names: Sequence[str], part: tuple[int, int]) -> list[Array]:
        """Some columns, for run number part[0] of part[1] equal runs of rows."""


def open_table(path: Path, table: str | int | None) -> Table:
    """The table in a file. `table` chooses a FITS HDU or an HDF5 group or dataset."""
    with path.open("rb") as stream:
        head = stream.read(16)
    gzipped = head.startswith(b"\x1f\x8b")
    if gzipped:
        with gzip.open(path) as unzipped:
            head = unzipped.read(16)
    if head.startswith(b"SIMPLE  ="):
        return FitsTable(path, table)
    if head.startswith(HDF5_MAGIC):
        return _Hdf5Table(path, table)
    if table is not None:
        raise FileError(f"{path} is neither FITS nor HDF5, so it has no table {table!r} to choose")
    if head.startswith(b"PAR1"):
        return _ParquetTable(path)
    if head.startswith((b"\x93NUMPY", b"PK\x03\x04")):
        return _NumpyTable(path)
    if head.startswith(b"# %ECSV"):
        return _EcsvTable(path)
    if path.suffix.lower() in (".fits", ".fit", ".h5", ".hdf5", ".parquet", ".npy", ".npz"):
        raise FileError(
            f"{path} does not begin as a {path.suffix} file does: it is empty or foreign"
        )
    return TextTable(path, gzipped)


class FitsTable:
    """The first table of a FITS file, or a chosen one."""

    has_names = True

    def __init__(self, path: Path, choice: str | int | None) -> None:
        from astropy.io import fits

        self._path = path
        with warnings.catch_warnings(), fits.open(path) as hdus:
            warnings.simplefilter("ignore")  # a truncated file fails below, or when it is read
            tables = (
                n for n, x in enumerate(hdus) if isinstance(x, fits.BinTableHDU | fits.TableHDU)
            )
            if isinstance(choice, str) and choice.isdigit():
                choice = int(choice)
            self._number = next(tables, None) if choice is None else hdus.index_of(choice)
            if self._number is None or not hasattr(hdus[self._number], "columns"):
                raise FileError(f"{path} has no table HDU there; is it an image, or truncated?")
            self.header, columns = hdus[self._number].header, hdus[self._number].columns
            self.names = list(columns.names)
            self.units = {column.name: column.unit for column in columns if column.unit}

    def read(self, names: Sequence[str], part: tuple[int, int]) -> list[Array]:
        from astropy.io import fits

        with warnings.catch_warnings(), fits.open(self._path) as hdus:
            warnings.simplefilter("ignore")
            hdu = hdus[self._number]
            rows = hdu.data[rows_of(part, len(hdu.data))]
            columns = []
            for name in names:
                values, column = np.array(rows.field(self.names.index(name))), hdu.columns[name]
                if isinstance(column.null, int):
                    blank = column.null * (column.bscale or 1) + (column.bzero or 0)
                    values = np.where(values == blank, np.nan, values)
                columns.append(values)
            return columns


def _array_columns(array: Any) -> dict[str, Any]:
    """For each column of a record array or a plain 2-D one, the index that picks it."""
    if array.dtype.names:
        return {name: name for name in array.dtype.names}
    width = array.shape[1] if len(array.shape) > 1 else 1
    return {f"col{number + 1}": number for number in range(width)}


def _pick(array: Any, index: Any, part: tuple[int, int]) -> Array:
    rows = rows_of(part, len(array))
    if isinstance(index, str):
        return np.array(
            array.fields(index)[rows] if hasattr(array, "fields") else array[index][rows]
        )
    return np.array(array[rows] if index is None or len(array.shape) == 1 else array[rows, index])


class _Hdf5Table:
    """A dataset of records, or a group with one dataset for each column."""

    def __init__(self, path: Path, choice: str | int | None) -> None:
        import h5py

        self._path = path
        self.units: dict[str, str] = {}
        with h5py.File(path) as file:
            holder = file[self._only_table(file) if choice is None else str(choice)]
            self._key, self.has_names = holder.name, True
            if isinstance(holder, h5py.Dataset):
                self._columns, self.has_names = _array_columns(holder), bool(holder.dtype.names)
                if f"{holder.name}.__table_column_meta__" in file:
                    self.units = self._astropy_units(file[f"{holder.name}.__table_column_meta__"])
            else:
                members = {
                    k: x for k, x in holder.items() if isinstance(x, h5py.Dataset) and x.shape
                }
                self._columns = dict.fromkeys(members)
                for name, member in members.items():
                    unit = member.attrs.get("unit", member.attrs.get("units"))
                    if isinstance(unit, str | bytes):
                        self.units[name] = unit if isinstance(unit, str) else unit.decode()
        self.names = list(self._columns)

    @staticmethod
    def _astropy_units(lines: Any) -> dict[str, str]:
        from astropy.table.meta import get_header_from_yaml

        header = get_header_from_yaml(line.decode() for line in lines)
        return {each["name"]: each["unit"] for each in header["datatype"] if "unit" in each}

    def _only_table(self, file: Any) -> str:
        import h5py

        found = set()

        def note(name: str, item: Any) -> None:
            if (
                isinstance(item, h5py.Dataset)
                and item.shape
                and "__table_column_meta__" not in name
            ):
                found.add(item.name if item.dtype.names else item.parent.name)

        file.visititems(note)
        if len(found) != 1:
            listing = plain(", ".join(sorted(found))) or "none"
            raise FileError(
                f"{self._path}: choose its table with table= (--table); it has {listing}"
            )
        return str(found.pop())

    def read(self, names: Sequence[str], part: tuple[int, int]) -> list[Array]:
        import h5py

        with h5py.File(self._path) as file:
            holder = file[self._key]
            if isinstance(holder, h5py.Dataset):
                return [_pick(holder, self._columns[name], part) for name in names]
            return [_pick(holder[name], None, part) for name in names]


class _NumpyTable:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.units: dict[str, str] = {}
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(content, np.ndarray):
            self._columns, self.has_names = _array_columns(content), bool(content.dtype.names)
        else:
            with content:
                self._columns, self.has_names = dict.fromkeys(content.files), True
        self.names = list(self._columns)

    def read(self, names: Sequence[str], part: tuple[int, int]) -> list[Array]:
        content = np.load(self._path, mmap_mode="r", allow_pickle=False)
        if isinstance(content, np.ndarray):
            return [_pick(content, self._columns[name], part) for name in names]
        with content:
            return [_pick(content[name], None, part) for name in names]


class _ParquetTable:
    has_names = True

    def __init__(self, path: Path) -> None:
        self._file = import_extra("pyarrow.parquet", "parquet", f"reading {path}").ParquetFile(path)
        schema = self._file.schema_arrow
        self.names = list(schema.names)
        self.units: dict[str, str] = {}
        if schema.metadata and b"table_meta_yaml" in schema.metadata:
            self.units = _Hdf5Table._astropy_units(schema.metadata[b"table_meta_yaml"].splitlines())

    def read(self, names: Sequence[str], part: tuple[int, int]) -> list[Array]:
        meta = self._file.metadata
        rows = rows_of(part, meta.num_rows)
        ends = np.cumsum([0] + [meta.row_group(n).num_rows for n in range(meta.num_row_groups)])
        groups = np.flatnonzero((ends[1:] > rows.start) & (ends[:-1] < rows.stop)).tolist()
        table = self._file.read_row_groups(groups, columns=list(dict.fromkeys(names)))
        table = table.slice(rows.start - ends[groups[0]] if groups else 0, rows.stop - rows.start)
        columns = (table[name].to_numpy() for name in names)
        return [np.stack(x) if len(x) and isinstance(x[0], np.ndarray) else x for x in columns]


class _EcsvTable:
    has_names = True

    def __init__(self, path: Path) -> None:
        from astropy.table import Table as AstropyTable

        with path.open(encoding="utf-8-sig") as stream:
            header = []
            for line in stream:
                header.append(line)
                if line.strip() and not line.startswith("#"):
                    break
        self._path, self._empty = path, AstropyTable.read(header, format="ascii.ecsv")
        self.names = list(self._empty.colnames)
        self.units = {name: str(x.unit) for name, x in self._empty.items() if x.unit}

    def read(self, names: Sequence[str], part: tuple[int, int]) -> list[Array]:
        text = TextTable(self._path, gzipped=False)
        if text.names == self.names and all(
            self._empty[x].dtype == np.float64 and self._empty[x].ndim == 1 for x in names
        ):
            return text.read(names, part)
        # Only astropy knows the other kinds of column, and it reads every row.
        table = type(self._empty).read(self._path, format="ascii.ecsv")
        return [np.ma.array(table[name][rows_of(part, len(table))].data) for name in names]
