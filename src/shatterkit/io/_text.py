"""Reading the numbers of a text table: by the quickest of three readers that can cope."""

import array
import importlib.util
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from shatterkit._checks import rows_of
from shatterkit._engine.memory import Array
from shatterkit._files import plain
from shatterkit.errors import FileError, ShatterkitWarning, caller_level
from shatterkit.io._text_layout import MISSING, NUMBER, Layout, is_blank, is_comment, split_fields

_BLOCK = 2**22
_FOOTER = re.compile(rb'^"?(grand )?(totals?|sum):?"?[ ,;|\t].*\s*\Z', re.IGNORECASE | re.MULTILINE)


class _Window(io.RawIOBase):
    """Some bytes of a stream, which it closes."""

    def __init__(self, stream: Any, start: int, length: int) -> None:
        self._stream, self._left = stream, length
        stream.seek(start)

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        block: bytes = self._stream.read(self._left if size < 0 else min(size, self._left))
        self._left -= len(block)
        return block

    def readinto(self, buffer: Any) -> int:
        block = self.read(len(buffer))
        buffer[: len(block)] = block
        return len(block)

    def count(self, mark: bytes) -> int:
        with self:
            return sum(block.count(mark) for block in iter(lambda: self.read(_BLOCK), b""))

    def close(self) -> None:
        self._stream.close()
        super().close()


class _Rows:
    """One of several runs of whole lines, about equally long. The others are never parsed."""

    def __init__(self, layout: Layout, part: tuple[int, int]) -> None:
        self.encoding, self._open = layout.encoding, layout.open_bytes
        with self._open() as stream:
            head = stream.read(2**16)
        if self.encoding not in ("utf-8-sig", "latin-1") or re.search(rb"\r[^\n]", head):
            with layout.open_text() as text:  # its lines do not end in the usual byte
                recoded = text.read().encode()
            self.encoding, self._open = "utf-8-sig", lambda: io.BytesIO(recoded)
        with self._open() as stream:
            first = sum(len(stream.readline()) for _ in range(layout.skipped))
            size = stream.seek(0, io.SEEK_END)
            stream.seek(max(size - 4096, first))
            if footer := _FOOTER.search(stream.read()):
                size -= len(footer[0])
                message = f"{layout.path}: its last line is a total, and is left out"
                warnings.warn(message, ShatterkitWarning, stacklevel=caller_level())
            own = rows_of(part, size - first)
            self._start, end = (_line_from(stream, first + x) for x in (own.start, own.stop))
        self.size = end - self._start

    def as_bytes(self) -> _Window:
        return _Window(self._open(), self._start, self.size)

    def as_text(self) -> IO[str]:
        return io.TextIOWrapper(io.BufferedReader(self.as_bytes()), self.encoding, errors="replace")

    def has_comments(self) -> bool:
        return self.as_bytes().count(b"#") > 0

    def line(self, number: int) -> int:
        """The number in the whole file of one of these lines."""
        return number + _Window(self._open(), 0, self._start).count(b"\n")

    def __iter__(self) -> Iterator[tuple[int, str]]:
        with self.as_text() as stream:
            for number, line in enumerate(stream, 1):
                if not is_comment(line) and not is_blank(line):
                    yield number, line.rstrip("\r\n")


def _line_from(stream: Any, place: int) -> int:
    """Where the first line starts that does not start before `place`."""
    stream.seek(max(place - 1, 0))
    return place and place - 1 + len(stream.readline())


class TextTable:
    """A delimited text file, perhaps gzipped."""

    def __init__(self, path: Path, gzipped: bool) -> None:
        self._layout = layout = Layout(path, gzipped)
        self.names, self.units, self.has_names = layout.names, layout.units, layout.has_names

    def read(self, names: Sequence[str], part: tuple[int, int]) -> list[Array]:
        """Some columns, of all rows or of one of several runs of them."""
        wanted = [self.names.index(name) for name in names]
        rows = _Rows(self._layout, part)
        for reader in (self._read_with_arrow, self._read_with_numpy):
            try:
                columns = reader(rows, wanted)
            except ValueError:
                continue  # the careful reader will cope, or say what is wrong
            if columns is not None:
                return columns
        return self._read_carefully(rows, wanted)

    def _read_with_arrow(self, rows: _Rows, wanted: list[int]) -> list[Array] | None:
        small = rows.size < _BLOCK  # importing Arrow would cost more than it saves
        if small or rows.encoding != "utf-8-sig" or not importlib.util.find_spec("pyarrow"):
            return None
        # Arrow knows no comments: one in an unread first column would pass for a row.
        if 0 not in wanted and rows.has_comments():
            return None
        from pyarrow import csv as arrow
        from pyarrow import float64

        keys = [str(number) for number in range(self._layout.width)]
        types = {keys[number]: float64() for number in wanted}
        with rows.as_bytes() as stream:
            table = arrow.read_csv(
                stream,
                arrow.ReadOptions(column_names=keys),
                arrow.ParseOptions(delimiter=self._layout.delimiter or " "),
                arrow.ConvertOptions(
                    column_types=types, include_columns=list(types), null_values=[]
                ),
            )
        return [table[keys[number]].to_numpy() for number in wanted]

    def _read_with_numpy(self, rows: _Rows, wanted: list[int]) -> list[Array] | None:
        if rows.has_comments():  # NumPy would take a spreadsheet's #N/A for one
            return None
        # Reading every column, unwanted ones as one character, makes NumPy check each row's length.
        kinds = [(str(n), "f8" if n in wanted else "U1") for n in range(self._layout.width)]
        with rows.as_text() as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of a table without rows
            table = np.loadtxt(
                stream, kinds, delimiter=self._layout.delimiter, quotechar='"', ndmin=1
            )
        return [table[str(number)] for number in wanted]

    def _read_carefully(self, rows: _Rows, wanted: list[int]) -> list[Array]:
        layout, values = self._layout, [array.array("d") for _ in wanted]
        marks: dict[str, str] = {}  # where each decimal mark was first seen
        for number, line in rows:
            fields = split_fields(line, layout.delimiter)
            if len(fields) < layout.width or any(fields[layout.width :]):
                raise FileError(
                    f"{layout.path}, line {rows.line(number)}: {len(fields)} field(s) where the table has "
                    f"{layout.width}: {plain(line[:80])}"
                )
            for column, position in enumerate(wanted):
                field = fields[position]
                if field.lower() in MISSING:
                    values[column].append(np.nan)
                    continue
                if not NUMBER.fullmatch(field):
                    raise FileError(
                        f"{layout.path}, line {rows.line(number)}: '{plain(field[:40])}' in column "
                        f"{plain(self.names[position])} is not a number"
                    )
                for mark in ".,":
                    if mark in field and mark not in marks:
                        marks[mark] = f"{field} (line {rows.line(number)})"
                values[column].append(float(field.replace(",", ".").lower().replace("d", "e")))
        if len(marks) > 1:
            raise FileError(
                f"{layout.path} has both {marks['.']} and {marks[',']}, so its decimal mark is "
                "unclear; save it with one mark and no thousands separators"
            )
        return [np.array(column) for column in values]
