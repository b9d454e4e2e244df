"""What every kind of table offers, and how its rows are divided."""

import bz2
import gzip
import lzma
from collections.abc import Collection, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._inputs.files import plain
from shatterkit._inputs.units import Unit
from shatterkit.errors import FileError

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


class Share(NamedTuple):
    """A run of rows, as fractions of all. Runs that meet hold each row once."""

    start: Fraction = Fraction(0)
    stop: Fraction = Fraction(1)

    @classmethod
    def of(cls, part: tuple[int, int]) -> Self:
        """Run number part[0] of part[1] equal ones."""
        return cls(Fraction(part[0], part[1]), Fraction(part[0] + 1, part[1]))

    def rows(self, length: int) -> slice:
        """Its rows, out of `length`."""
        return slice(int(length * self.start), int(length * self.stop))


class Table:
    """The columns of one file."""

    has_names = True
    """False if the names are col1, col2, ..., or may be only the words of a comment."""

    def __init__(self, path: Path, names: Sequence[str] = ()) -> None:
        self.path, self.names = path, list(names)
        self.units: dict[str, Unit | str] = {}
        self.aliases: dict[str, str] = {}
        self.frames: dict[str, dict[str, Any]] = {}
        """For the longitude of each saved SkyCoord, its frame and that frame's attributes."""

    def unit(self, name: str) -> Unit | None:
        """That of a column. Only those in use are parsed."""
        unit = self.units.get(name)
        return Unit.named(unit) if isinstance(unit, str) else unit

    def read(self, names: Sequence[str], share: Share, words: Collection[str] = ()) -> list[Array]:
        """Some columns, with missing values masked or NaN. Those in `words` may come as text."""
        raise NotImplementedError


def numbered(width: int) -> list[str]:
    """The names of columns that have none."""
    return [f"col{number + 1}" for number in range(width)]


def choose_table(path: Path, names: Sequence[Sequence[Any]], choice: str | int | None) -> int:
    """The number of a file's only table, or of the one with this number or one of these names."""
    found = [n for n, x in enumerate(names) if choice is None or str(choice) in (str(n), *x)]
    if len(found) != 1:
        listing = ", ".join(f"{n} ({next(filter(None, x), '')})" for n, x in enumerate(names))
        raise FileError(
            f"{path}: choose its table with table= (--table); it has {plain(listing or 'none')}"
        )
    return found[0]


def masked_where(missing: Any, values: Array) -> Array:
    """The values, masked only if any is missing."""
    return (
        np.ma.array(values, mask=np.broadcast_to(missing, values.shape))
        if np.any(missing)
        else values
    )


def unpacker_of(path: Path) -> Any:
    """The function that opens a compressed file, or None for a plain one."""
    with path.open("rb") as stream:
        head = stream.read(10)
    if head.startswith(b"BZh") and head[4:] != b"1AY&SY":  # text that happens to start so
        return None
    return next((x for magic, x in _UNPACKERS.items() if head.startswith(magic)), None)


def open_unpacked(path: Path) -> Any:
    """The bytes of a file, which may be compressed."""
    return (unpacker_of(path) or open)(path, "rb")
