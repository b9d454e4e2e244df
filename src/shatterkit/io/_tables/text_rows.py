"""The careful reader of text rows, which copes with all that people write or says what is wrong."""

import array
import collections
import re
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._inputs.files import plain
from shatterkit.errors import FileError, warn
from shatterkit.io._tables.text_cells import (
    NUMBER,
    is_blank,
    is_missing,
    is_value,
    starts_with_hash,
)
from shatterkit.io._tables.text_layout import Layout
from shatterkit.io._tables.text_source import Lines

Wanted: TypeAlias = dict[int, bool]
"""The columns to read, by their place, and whether each is kept as text."""

_MOST_LINES_IN_A_CELL = 50
_WORDS = {"true": 1.0, "false": 0.0}
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class CarefulReader:
    """Reads a run of lines one at a time."""

    def __init__(self, lines: Lines, layout: Layout, wanted: Wanted) -> None:
        self._lines, self._layout, self._wanted = lines, layout, wanted
        self._path, self._width = lines.source.path, len(layout.names)
        self._first_is_a_name = wanted.get(0, True)
        self._marks: dict[str, tuple[str, int]] = {}  # where each decimal mark was first seen
        self._kept: list[int] = []
        self._struck_out: list[int] = []

    def read(self) -> list[Array]:
        """The wanted columns of the whole run."""
        columns = self._columns(self._rows(self._lines))
        if {".", ","} <= self._marks.keys():
            seen = [f"{x} ({self._line(n)})" for x, n in (self._marks["."], self._marks[","])]
            raise FileError(
                f"{self._path} has both {seen[0]} and {seen[1]}, so its decimal mark is unclear; "
                "save it with one mark and no thousands separators"
            )
        if "," in self._marks and "sure comma" not in self._marks:
            example = self._marks[","][0]
            warn(f"{self._path}: {example} is read with a decimal comma, and not as thousands")
        self.report()
        return columns

    def read_alone(self, line: str) -> list[Array]:
        """The wanted columns of one other line."""
        return self._columns(self._rows([line]))

    def report(self) -> None:
        """Say what became of lines that start with # and yet have the shape of rows."""
        above = self._layout.struck_out if self._first_is_a_name else []
        if above or self._struck_out:
            first = f"line {above[0]}" if above else self._line(self._struck_out[0])
            warn(
                f"{self._path}: {len(above) + len(self._struck_out)} line(s) that start with # look like "
                f"rows, and are left out as comments; the first is {first}"
            )
        if self._kept and not self._layout.is_declared:
            warn(
                f"{self._path}: {len(self._kept)} line(s) that start with # are read as rows; the first "
                f"is {self._line(self._kept[0])}. To make a comment of one, put a space after the #"
            )

    def _line(self, number: int) -> str:
        return f"line {self._lines.number_in_file(number)}"

    def _rows(self, lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        """The cells of each row, and the number of its line."""
        layout, numbered = self._layout, enumerate(lines, 1)
        ahead: collections.deque[tuple[int, str]] = collections.deque()
        while item := (ahead.popleft() if ahead else next(numbered, None)):
            number, line = item
            if not line.strip() or (is_blank(line) and not layout.is_declared):
                continue
            cells = layout.dialect.cells(line, self._width)
            if line.count('"') % 2 and not (line.startswith("# ") and not layout.is_declared):
                cells = self._continued(line, cells, ahead, numbered) or cells
            if starts_with_hash(line) and not self._is_hashed_row(number, line, cells):
                continue
            if cells is None:
                count = len(layout.dialect.split(line))
                raise FileError(
                    f"{self._path}, {self._line(number)}: {count} field(s) where the table has "
                    f"{self._width}: {plain(line[:80])}"
                )
            if cells != layout.header:
                yield number, cells

    def _could_be_a_row(self, cells: list[str] | None) -> bool:
        numbers = [cells[n] for n, as_text in self._wanted.items() if not as_text] if cells else []
        return cells is not None and all(is_value(x) or is_missing(x) for x in numbers)

    def _is_hashed_row(self, number: int, line: str, cells: list[str] | None) -> bool:
        if cells is None and self._layout.hash_starts_rows and re.match(r"\s*#\S.*\d", line):
            self._struck_out.append(number)
        if (
            not self._first_is_a_name
            or not self._could_be_a_row(cells)
            or not any(map(is_value, cells or ()))
        ):
            return False
        layout = self._layout
        is_row = layout.is_declared or (
            layout.hash_starts_rows and not line.lstrip()[1:2].isspace()
        )
        (self._kept if is_row else self._struck_out).append(number)
        return is_row

    def _continued(self, line: str, cells: list[str] | None, ahead: Any, numbered: Any) -> Any:
        """The cells of a row in which a quoted one runs over further lines, which it uses up."""
        dialect, record, alone = self._layout.dialect, line, self._could_be_a_row(cells)
        for count in range(1, _MOST_LINES_IN_A_CELL):
            if len(ahead) < count:
                if (item := next(numbered, None)) is None:
                    return None
                ahead.append(item)
            following = ahead[count - 1][1]
            if (
                alone
                and not self._layout.is_declared
                and self._could_be_a_row(dialect.cells(following, self._width))
            ):
                return None  # both lines are rows, and the quote is a ditto or marks arcseconds
            record += "\n" + following
            if record.count('"') % 2 == 0:
                joined = dialect.split(record)
                if len(joined) != self._width or not any(
                    "\n" in x for x in dialect.split(record.replace("\n", "-\n-"))
                ):
                    return None
                for _ in range(count):
                    ahead.popleft()
                return joined
        return None

    def _columns(self, rows: Iterator[tuple[int, list[str]]]) -> list[Array]:
        values: dict[int, Any] = {n: [] if x else array.array("d") for n, x in self._wanted.items()}
        for number, cells in rows:
            for place, as_text in self._wanted.items():
                values[place].append(
                    cells[place] if as_text else self._number(cells[place], place, number)
                )
        return [np.array(values[n], object if x else float) for n, x in self._wanted.items()]

    def _number(self, cell: str, place: int, line: int) -> float:
        if not NUMBER.fullmatch(cell):
            cell = (
                re.split(r"\s#", cell, maxsplit=1)[0].strip() if place == self._width - 1 else cell
            )
            if is_missing(cell) or cell.lower() in _WORDS:
                return _WORDS.get(cell.lower(), np.nan)
        if not NUMBER.fullmatch(cell) or ("," in cell and self._layout.is_declared):
            raise FileError(
                f"{self._path}, {self._line(line)}: '{plain(cell[:40])}' in column "
                f"{plain(self._layout.names[place])} is not a number"
            )
        if "." in cell:
            self._marks.setdefault(".", (cell, line))
        elif "," in cell:
            self._marks.setdefault(",", (cell, line))
            if not _THOUSANDS.fullmatch(cell):
                self._marks.setdefault("sure comma", (cell, line))
        return float(cell.replace(",", ".").lower().replace("d", "e"))
