"""Tables in FITS files."""

import contextlib
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._inputs.files import plain
from shatterkit.errors import FileError
from shatterkit.io._tables.astropy_header import DescribedTable
from shatterkit.io._tables.base import Share, masked_where, unpacker_of

_BEST_PACKING = 2**14  # no table of numbers compresses by more
_MARKS = ("--BEGIN-ASTROPY-SERIALIZED-COLUMNS--", "--END-ASTROPY-SERIALIZED-COLUMNS--")


@contextlib.contextmanager
def open_fits(path: Path) -> Iterator[Any]:
    """The HDUs. Astropy only warns of a truncated file, for which `require_whole` gives an error."""
    from astropy.io import fits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with fits.open(path) as hdus:
            try:
                yield hdus
            except (fits.VerifyError, AssertionError, AttributeError) as error:
                raise ValueError(f"a header breaks the FITS standard: {error}") from error


def require_whole(path: Path, hdu: Any) -> None:
    """Refuse an HDU whose header claims more than the file holds, before any of it is read."""
    claimed, size = hdu.fileinfo()["datLoc"] + hdu.size, path.stat().st_size
    if claimed > size * (_BEST_PACKING if unpacker_of(path) else 1):
        raise FileError(
            f"{path} is truncated: its header claims {claimed} bytes, and it has {size}"
        )


class FitsTable(DescribedTable):
    """The first table of a FITS file, a chosen one, or all the objects of a FITS-LDAC file."""

    def __init__(self, path: Path, choice: str | int | None) -> None:
        super().__init__(path)
        with open_fits(path) as hdus:
            self._numbers = self._choose(hdus, choice)
            for number in self._numbers:
                require_whole(path, hdus[number])
            self.header = hdus[self._numbers[0]].header
            if self.header["TFIELDS"] > 999:
                raise FileError(f"{path} claims more than the 999 columns that FITS allows")
            columns = hdus[self._numbers[0]].columns
            self.names = list(columns.names)
            self.units = {column.name: str(column.unit) for column in columns if column.unit}
        comments = list(self.header.get("COMMENT", ()))
        if set(_MARKS) <= set(comments):  # units that FITS cannot spell are only here
            cards = comments[comments.index(_MARKS[0]) + 1 : comments.index(_MARKS[1])]
            text = "".join(x[:70] if x[70:] == "\\" else f"{x}\n" for x in cards)
            self.describe(text.splitlines())

    def _choose(self, hdus: Any, choice: str | int | None) -> list[int]:
        from astropy.io import fits

        def tables() -> Iterator[int]:
            kinds = fits.BinTableHDU | fits.TableHDU
            return (number for number, hdu in enumerate(hdus) if isinstance(hdu, kinds))

        found = [next(tables(), -1)]
        if choice is not None:
            wish = str(choice).upper()
            found = [
                n for n in tables() if wish in (str(n), str(n - len(hdus)), hdus[n].name.upper())
            ][:1]
        elif found[0] < 0:
            raise FileError(f"{self.path} has no table HDU; is it an image, or truncated?")
        elif hdus[found[0]].name.startswith("LDAC_"):  # a pair of HDUs for each detector
            found = [n for n in tables() if hdus[n].name == "LDAC_OBJECTS"]
        if not found:
            listing = ", ".join(f"{n} ({hdus[n].name or 'no name'})" for n in tables()) or "none"
            wanted = "LDAC_OBJECTS" if choice is None else choice
            raise FileError(
                f"{self.path} has no table {plain(wanted)}; its tables are {plain(listing)}"
            )
        return found

    def read_stored(
        self, names: Sequence[str], share: Share, words: Collection[str]
    ) -> list[Array]:
        with open_fits(self.path) as hdus:
            parts = [self._read_hdu(hdus[number], names, share) for number in self._numbers]
        if len(parts) == 1:
            return parts[0]
        return [np.ma.concatenate(pieces) for pieces in zip(*parts, strict=True)]

    def _read_hdu(self, hdu: Any, names: Sequence[str], share: Share) -> list[Array]:
        rows, columns = hdu.data[share.rows(len(hdu.data))], []
        for name in names:
            number = hdu.columns.names.index(name)
            column, values = hdu.columns[number], np.array(rows.field(number))
            if hdu.header["XTENSION"].strip() == "TABLE":  # astropy reads a blank integer as 0
                cells = np.char.strip(np.asarray(rows)[rows.dtype.names[number]])
                values = masked_where(
                    np.isin(cells, [b"", str(column.null).strip().encode()]), values
                )
            elif isinstance(column.null, int):
                missing = values == column.null * (column.bscale or 1) + (column.bzero or 0)
                if values.dtype.kind == "u":  # the standard says before the offset; astropy, after
                    missing |= values == column.null
                values = masked_where(missing, values)
            columns.append(values)
        return columns
