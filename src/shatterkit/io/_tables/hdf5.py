"""Tables in HDF5 files: datasets of records, groups of columns, and pandas's two layouts."""

import pickletools
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._inputs.files import plain
from shatterkit._inputs.quantities import unit_in_attributes
from shatterkit._inputs.units import Unit
from shatterkit.errors import FileError
from shatterkit.io._hdf5 import open_hdf5, require_readable, text_of, unit_of_dataset
from shatterkit.io._tables.astropy_header import DescribedTable
from shatterkit.io._tables.base import Share, masked_where
from shatterkit.io._tables.numpy_files import array_columns, pick

_META = ".__table_column_meta__"
_NULL_KEYS = ("_fillvalue", "missing_value", "bad_data", "tnull")


class _Place(NamedTuple):
    """Where a column is: a dataset, a field or column of that, and a column within the field."""

    dataset: str
    index: Any = None
    within: int | None = None


def open_hdf5_table(path: Path, choice: str | int | None) -> "Hdf5Table":
    """The chosen table, or the only one."""
    with open_hdf5(path) as file:
        if choice is not None and str(choice) in file:
            return Hdf5Table(path, file[str(choice)])
        found = _tables_in(file)
        if choice is None and len(found) == 1:
            return Hdf5Table(path, file[found[0]])
        problem = "choose its table" if choice is None else f"{plain(choice)} is not there; choose"
        listing = plain(", ".join(found[:60])) or "none"
        hint = ". A snapshot opens with read_snapshot" if "PartType" in listing else ""
        raise FileError(f"{path}: {problem} with table= (--table); it has {listing}{hint}")


def _tables_in(file: Any) -> list[str]:
    import h5py

    found, frames = set(), []

    def note(name: str, item: Any) -> None:
        if "pandas_type" in item.attrs:
            frames.append(f"{item.name}/")
        elif isinstance(item, h5py.Dataset) and item.shape and _META not in name:
            found.add(item.name if item.dtype.names else item.parent.name)

    file.visititems(note)
    outer = [x[:-1] for x in frames if not any(x != y and x.startswith(y) for y in frames)]
    return sorted([*outer, *(x for x in found if not f"{x}/".startswith(tuple(frames)))])


class Hdf5Table(DescribedTable):
    """The columns of a dataset or of a group."""

    def __init__(self, path: Path, holder: Any) -> None:
        import h5py

        super().__init__(path)
        if isinstance(holder, h5py.Dataset):
            self._places = {
                k: _Place(holder.name, x) for k, x in array_columns(path, holder).items()
            }
            self.has_names = bool(holder.dtype.names)
            self.units = dict(_units_of_fields(holder, list(self._places)))
            if holder.name + _META in holder.file:
                self.describe(map(text_of, holder.file[holder.name + _META][()]))
        elif "pandas_type" in holder.attrs:
            self._places = _pandas_columns(path, holder)
        else:
            members = {k: x for k, x in holder.items() if isinstance(x, h5py.Dataset) and x.shape}
            self._places = {name: _Place(f"{holder.name}/{name}") for name in members}
        self.names = list(self._places)

    def unit(self, name: str) -> Unit | None:
        place = self._places[name]
        if place.index is not None or name in self.units:
            return super().unit(name)
        with open_hdf5(self.path) as file:
            return unit_of_dataset(file[place.dataset])

    def read_stored(
        self, names: Sequence[str], share: Share, words: Collection[str]
    ) -> list[Array]:
        with open_hdf5(self.path) as file:
            places = [self._places[name] for name in names]
            datasets = {place.dataset: file[place.dataset] for place in places}
            for name, place in zip(names, places, strict=True):
                if "PSEUDOATOM" in datasets[place.dataset].attrs:
                    raise FileError(
                        f"{self.path}: pandas has pickled the column {plain(name)}; "
                        'save it with format="table", or as Parquet'
                    )
            if len({len(each) for each in datasets.values()}) > 1:
                lengths = ", ".join(f"{plain(k)} has {len(x)}" for k, x in datasets.items())
                raise FileError(f"{self.path}: the columns differ in length: {lengths}")
            for dataset in datasets.values():
                require_readable(dataset)
            return [_read_column(datasets[place.dataset], place, share) for place in places]


def _read_column(dataset: Any, place: _Place, share: Share) -> Array:
    values = pick(dataset, place.index, share)
    if place.within is not None and values.ndim > 1:
        values = values[:, place.within]
    nulls = [x for key, x in dataset.attrs.items() if key.lower() in _NULL_KEYS]
    if nulls and values.dtype.kind in "fiu":
        marks = np.concatenate([np.ravel(each) for each in nulls])
        return masked_where(np.isin(values, marks.astype(values.dtype)), values)
    return values


def _units_of_fields(dataset: Any, fields: list[str]) -> dict[str, Unit | str]:
    """One unit for all, a list of them, or an attribute such as RA_UNIT or TUNIT1 for each."""
    stated = {key.lower(): x for key, x in dataset.attrs.items()}
    listed = np.ravel(stated.get("units", stated.get("unit", [])))
    shared, units = unit_in_attributes(stated), {}
    for number, name in enumerate(fields):
        keys = (
            f"{name.lower()}_unit",
            f"{name.lower()}_units",
            f"tunit{number + 1}",
            f"field_{number}_unit",
        )
        own = [stated[key] for key in keys if key in stated]
        if own or len(listed) == len(fields):
            units[name] = text_of(own[0] if own else listed[number])
        elif shared:
            units[name] = shared.name
    return dict(units)


def _pandas_columns(path: Path, group: Any) -> dict[str, _Place]:
    """pandas keeps the columns of one type together in a block, and their names beside it."""
    kind = text_of(group.attrs["pandas_type"])
    places: dict[str, _Place] = {}
    if kind == "frame_table":
        table = group["table"]
        for field in table.dtype.names:
            names = _pickled_names(table.attrs.get(f"{field}_kind", b"")) or [field]
            places |= {name: _Place(table.name, field, n) for n, name in enumerate(names)}
    elif kind == "frame" and "axis0" in group:
        for block in range(int(group.attrs["nblocks"])):
            values, items = group[f"block{block}_values"], group[f"block{block}_items"]
            require_readable(items)
            for n, name in enumerate(map(text_of, items[()])):
                places[name] = _Place(values.name, n if len(values.shape) > 1 else None)
    else:
        raise FileError(f"{path} holds a pandas {plain(kind)}, and not a frame with plain names")
    return places


def _pickled_names(attribute: bytes) -> list[str]:
    """The items of a pickled list, found without running the pickle."""
    if not bytes(attribute).startswith(b"(l"):
        return []
    steps = pickletools.genops(bytes(attribute))
    return [str(value) for code, value, _ in steps if code.name in ("UNICODE", "STRING", "INT")]
