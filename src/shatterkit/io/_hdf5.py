"""What tables and snapshots need of HDF5: finding its start, its filters, its gaps and its units."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from shatterkit._inputs import unit_names as names
from shatterkit._inputs.files import plain
from shatterkit._inputs.quantities import unit_in_attributes
from shatterkit._inputs.units import Unit
from shatterkit.errors import FileError

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"


def is_hdf5(path: Path) -> bool:
    """Whether the signature stands at the start, or after a user block of 512 bytes times 2^n."""
    with path.open("rb") as stream:
        place, size = 0, path.stat().st_size
        while place < size:
            stream.seek(place)
            if stream.read(8) == HDF5_MAGIC:
                return True
            place = max(512, 2 * place)
    return False


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """The file, for reading."""
    import h5py

    try:
        file = h5py.File(path)
    except BlockingIOError:
        raise FileError(f"{path} is locked: another program has it open for writing") from None
    with file:
        try:
            yield file
        except RuntimeError as error:  # as h5py reports a broken link or index
            raise OSError(str(error)) from error


def text_of(attribute: Any) -> str:
    """A string attribute, which may be bytes or wrapped in an array."""
    first = (np.ravel(attribute).tolist() or [""])[0]
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def number_in(attributes: Any, *keys: str) -> float | None:
    """The first of some attributes that is there and is a number, perhaps written as text."""
    for key in keys:
        with contextlib.suppress(KeyError, ValueError):
            return float(text_of(attributes[key]))
    return None


def require_readable(dataset: Any) -> None:
    """Refuse data that HDF5 would silently give as zeros, and load any filter that it needs."""
    where = f"{dataset.file.filename}: {plain(dataset.name)}"
    if dataset.is_virtual:
        _require_sources(dataset, where)
    elif dataset.size and not dataset.external and not dataset.id.get_storage_size():
        raise FileError(f"{where} claims the shape {dataset.shape}, but was never written")
    else:
        _require_filters(dataset, where)


def _require_filters(dataset: Any, where: str) -> None:
    from h5py import h5z

    properties = dataset.id.get_create_plist()
    for number in range(properties.get_nfilters()):
        code, _, _, name = properties.get_filter(number)
        if not h5z.filter_avail(code):
            import hdf5plugin  # noqa: F401  (registers Blosc, Zstandard, LZ4 and more)
        if not h5z.filter_avail(code):
            raise FileError(
                f"{where} is compressed with the HDF5 filter {code} {plain(text_of(name))}, "
                "which is not installed; HDF5_PLUGIN_PATH can point to it"
            )


def _require_sources(dataset: Any, where: str) -> None:
    own, covered = Path(dataset.file.filename), 0
    for source in dataset.virtual_sources():
        count = source.vspace.get_select_npoints()
        covered += count
        # Where HDF5 itself looks, in its order.
        name = own.resolve() if source.file_name == "." else Path(source.file_name)
        prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
        folders: list[Any] = [
            *filter(None, prefixes.split(os.pathsep)),
            own.parent,
            ".",
            own.resolve().parent,
        ]
        places = [name] * name.is_absolute()
        places += [Path(x, name.name if name.is_absolute() else name) for x in folders]
        found = next((path for path in places if path.is_file()), None)
        if found is None and count:
            raise FileError(f"{where} is virtual, and its part {plain(name)} is missing")
        if found is not None and count:
            with open_hdf5(found) as file:
                part = file.get(source.dset_name)
                if getattr(part, "size", 0) < count:
                    raise FileError(f"{where} is virtual, and its part {found} lacks those rows")
                if not part.is_virtual:
                    require_readable(part)
    if covered < dataset.size:
        raise FileError(
            f"{where} is virtual, and no file holds {dataset.size - covered} of its values"
        )


def unit_of_dataset(dataset: Any) -> Unit | None:
    """From a `units` attribute, or from the exponents that Gadget-4, AREPO and SWIFT write."""
    attributes = dataset.attrs
    factor = number_in(
        attributes, "to_cgs", "Conversion factor to CGS (not including cosmological corrections)"
    )
    if (stated := unit_in_attributes(attributes)) or not factor or not 0 < factor < np.inf:
        return stated
    from astropy import units

    bases = {
        ("length_scaling", "U_L exponent"): units.cm,
        ("mass_scaling", "U_M exponent"): units.g,
        ("velocity_scaling",): units.cm / units.s,
        ("U_t exponent",): units.s,
        ("U_T exponent",): units.K,
        ("U_I exponent",): units.A,
    }
    unit = units.Unit(factor)
    for keys, base in bases.items():
        unit *= base ** (number_in(attributes, *keys) or 0)
    if power := number_in(attributes, "h_scaling", "h-scale exponent"):
        unit *= names.little_h() ** power
    header = {
        k: x
        for name in ("Parameters", "Cosmology", "Header")
        if name in dataset.file
        for k, x in dataset.file[name].attrs.items()
    }
    return Unit.of(names.rounded(unit)).with_h(number_in(header, "HubbleParam", "h"))
