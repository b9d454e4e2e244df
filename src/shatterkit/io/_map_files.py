"""The two ways to keep a HEALPix map in FITS: HEALPix's own table, and healsparse's blocks."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._engine.running.memory import require_memory
from shatterkit._geometry.healpix import Pixels, is_whole_sky, with_gaps
from shatterkit._inputs.files import plain, reading
from shatterkit._inputs.units import Unit
from shatterkit.errors import FileError
from shatterkit.io._tables.base import Share, masked_where, open_unpacked
from shatterkit.io._tables.fits import FitsTable, open_fits, require_whole


def _kind_of(path: Path) -> str | None:
    with open_unpacked(path) as stream:
        if stream.read(9) != b"SIMPLE  =":
            return None
    with open_fits(path) as hdus:
        header: Any = next((hdu.header for n, hdu in enumerate(hdus) if n == 1), {})
    kind = str(
        header.get("PIXTYPE", "HEALPIX" if "NSIDE" in header and "ORDERING" in header else "")
    )
    return kind.upper() if kind.upper() in ("HEALPIX", "HEALSPARSE") else None


def is_map(path: Path) -> bool:
    """Whether a file is a HEALPix or healsparse map in FITS."""
    with reading(path, "a catalogue"):
        if not path.is_file() or (kind := _kind_of(path)) is None:
            return False
        # Surveys that divide a catalogue by pixel put the same cards above it.
        return kind == "HEALSPARSE" or not {"RA", "DEC"} <= {
            x.upper() for x in FitsTable(path, 1).names
        }


def open_map(path: Path) -> "MapFile":
    """The map in a file."""
    with reading(path, "a HEALPix map"):
        if (kind := _kind_of(path)) is None:
            raise FileError(f"{path} is not a HEALPix map in FITS: it lacks PIXTYPE = HEALPIX")
        return HealpixFile(path) if kind == "HEALPIX" else HealsparseFile(path)


def _without_gaps(values: Array, sentinel: Any) -> Array:
    """The values, masked where they are UNSEEN or the file's own mark."""
    gaps = np.ma.getmaskarray(values)
    if values.dtype.kind == "f":
        gaps = gaps | np.isnan(with_gaps(np.array(values)))
    if isinstance(sentinel, int | float):  # a card has only so many digits
        gaps = gaps | np.isclose(
            values, sentinel, rtol=1e-6 if values.dtype.kind == "f" else 0, atol=0
        )
    return masked_where(np.asarray(gaps), np.ma.getdata(values))


class HealpixFile:
    """A table with a column for each map: of every pixel, or of those that its first column lists."""

    def __init__(self, path: Path) -> None:
        self._path, self._table = path, FitsTable(path, 1)
        self.header = header = self._table.header
        indexing = header.get("INDXSCHM", "EXPLICIT" if header.get("OBJECT") == "PARTIAL" else None)
        if header.get("ORDERING") == "NUNIQ" or indexing in ("SPARSE", "LOCAL"):
            kind = (
                "pixels of many sizes" if header.get("ORDERING") == "NUNIQ" else f"{indexing} rows"
            )
            raise FileError(f"{path} has {kind}, which are not read; save it as a map of one nside")
        self._is_partial = indexing == "EXPLICIT"
        self.names = self._table.names[self._is_partial :]
        self._ordering = {"RING": "ring", "NEST": "nested"}.get(
            str(header.get("ORDERING")).upper()[:4], ""
        )
        if not self._ordering:
            raise FileError(f"{path} does not say whether its ORDERING is RING or NESTED")

    def unit(self, name: str) -> Unit | None:
        """That of a map."""
        return self._table.unit(name)

    def read(self, names: Sequence[str], share: Share) -> tuple[Pixels, list[Array]]:
        """Some maps, on some of the pixels."""
        wanted = [*self._table.names[: self._is_partial], *(names or self.names[:1])]
        columns = self._table.read(wanted, share)
        if self._is_partial:
            numbers, n_pixels = (
                np.array(columns.pop(0), np.int64).ravel(),
                12 * self.header["NSIDE"] ** 2,
            )
        else:
            per_row, rows = math.prod(columns[0].shape[1:]), share.rows(self.header["NAXIS2"])
            numbers, n_pixels = (
                np.arange(rows.start * per_row, rows.stop * per_row),
                self.header["NAXIS2"] * per_row,
            )
        if (
            not is_whole_sky(n_pixels)
            or n_pixels != 12 * self.header.get("NSIDE", math.isqrt(n_pixels // 12)) ** 2
            or not ((numbers >= 0) & (numbers < n_pixels)).all()
            or any(each.size != len(numbers) for each in columns)
        ):
            raise FileError(f"{self._path} has pixels that do not fit a HEALPix map of {n_pixels}")
        maps = [_without_gaps(each.ravel(), self.header.get("BAD_DATA")) for each in columns]
        return Pixels(numbers, n_pixels, self._ordering), maps[: len(names)]


class HealsparseFile:
    """A block of fine NESTED pixels for each coarse one that is covered, after one of sentinels.

    Fine pixel p is at p + coverage[p // block] in the list of values.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        with open_fits(path) as hdus:
            require_whole(path, hdus[0])
            self.header = header = hdus[1].header
            self._coverage = np.array(hdus[0].data, np.int64)
            self.names = list(hdus[1].columns.names) if header.get("PRIMARY") else ["value"]
        self.names.sort(key=lambda name: name != header.get("PRIMARY"))
        self._n_pixels = 12 * header["NSIDE"] ** 2
        if (
            not is_whole_sky(self._coverage.size)
            or self._n_pixels % self._coverage.size
            or not 0 < header["NSIDE"] <= 2**29
        ):
            raise FileError(
                f"{path} has a coverage map that does not fit nside {plain(header['NSIDE'])}"
            )

    def unit(self, name: str) -> Unit | None:
        """That of a map."""
        return Unit.named(self.header.get("BUNIT"))

    def read(self, names: Sequence[str], share: Share) -> tuple[Pixels, list[Array]]:
        """Some maps, on the valid pixels of some of the blocks."""
        block = self._n_pixels // self._coverage.size
        starts = self._coverage + np.arange(self._coverage.size) * block
        covered = np.flatnonzero(starts >= block)
        covered = covered[share.rows(len(covered))]
        require_memory(
            24.0 * len(covered) * block, f"the map {self._path}", "degrade it with healsparse"
        )
        with open_fits(self._path) as hdus:
            values = self._values(hdus[1], [self.names[0], *names])
        if starts.max() + block > len(values[0]) or (starts % block).any():
            raise FileError(f"{self._path} is truncated: its coverage map points beyond its values")
        blocks = [each.reshape(-1, block)[starts[covered] // block].ravel() for each in values]
        valid = np.flatnonzero(
            ~np.ma.getmaskarray(_without_gaps(blocks[0], self.header.get("SENTINEL")))
        )
        numbers = covered[valid // block] * block + valid % block
        return Pixels(numbers, self._n_pixels, "nested"), [
            _without_gaps(x[valid], None) for x in blocks[1:]
        ]

    def _values(self, hdu: Any, names: list[str]) -> list[Array]:
        if self.header.get("PRIMARY"):
            return [np.array(hdu.data[name]) for name in names]
        require_memory(
            8.0 * math.prod(hdu.shape), f"the map {self._path}", "degrade it with healsparse"
        )
        values: Any = np.array(hdu.data).ravel()
        if self.header.get("BITPACK"):
            values = np.unpackbits(values.astype(np.uint8), bitorder="little")
        elif self.header.get("WIDEMASK"):  # any of a pixel's bits marks it
            values = values.reshape(-1, self.header["WWIDTH"]).any(axis=1)
        return [values] * len(names)


MapFile: TypeAlias = HealpixFile | HealsparseFile
