"""The delimiter and header of a text table as people save it, found from its first lines.

A line is left out only for what it is: blank, a comment, the header, a row of units, or a title
above the header. All else is a row, whatever its cells hold. A wrong guess therefore ends in an
error, about a name that is not there or a cell that is no number, and never in fewer rows.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shatterkit._inputs.files import plain
from shatterkit.errors import FileError, warn
from shatterkit.io._tables import text_headers as headers
from shatterkit.io._tables.base import numbered
from shatterkit.io._tables.text_cells import (
    NUMBER,
    SEXAGESIMAL,
    Dialect,
    is_blank,
    is_missing,
    is_value,
    starts_with_hash,
)
from shatterkit.io._tables.text_source import TextSource
from shatterkit.io._usual_names import is_position

_DELIMITERS = ("\t", ";", "|", ",", None, " ")  # of equally good ones, the first wins
_HASHED_ROW = re.compile(r'\s*+#[^\s=][^=]*?[\s,;|]"?[-+]?\.?\d[^=]*+$')
_SAMPLED_ROWS, _HEADER_CANDIDATES = 200, 400


@dataclass
class Layout:
    """All that is needed to read the rows."""

    dialect: Dialect
    names: list[str]
    skipped: int
    """Lines before the first row."""
    units: dict[str, str] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    has_names: bool = True
    header: list[str] | None = None
    """Its cells, which come again where files were joined end to end."""
    angles: frozenset[int] = frozenset()
    """The columns that are sexagesimal."""
    is_declared: bool = False
    """Whether the format says all this. Then no row is taken for a comment, a total or a header."""
    hash_starts_rows: bool = False
    """Whether a line such as "#2,10.5,-3" is a row with an odd name, and not one struck out."""
    struck_out: list[int] = field(default_factory=list)
    """Skipped comments that have the shape of rows, by their numbers."""
    has_long_cells: bool = False
    """Whether quoted cells run over several lines, so that a run of rows cannot start anywhere."""


def find_layout(source: TextSource) -> Layout:
    """The layout that explains the first lines best."""
    lines = _with_hashed_rows_shown(source.head(_SAMPLED_ROWS))
    guesses = [_Guess(lines, *shape) for shape in _shapes(lines)]
    if (records := _with_long_cells_joined(lines)) != lines:
        guesses += [_Guess(records, *shape) for shape in _shapes(records)]
    guesses = [guess for guess in guesses if guess.is_possible()]
    best = max(guesses, key=lambda guess: guess.score, default=None)
    if best is None or (best.header is None and not best.rows):
        raise FileError(f"{source.path} holds no table: it is empty, or all comments")
    if best.dialect.delimiter in (None, " ") or len(best.positions) < 2:
        # Alignment also decides where a name with a space and a blank cell make up for each other.
        aligned = (_Guess(lines, each, len(each.cuts) + 1) for each in _alignments(lines))
        rivals = [x for x in aligned if x.rows != best.rows and x.is_possible()]
        best = max([*rivals, best], key=lambda x: x.score[:5])
    layout = best.layout(records != lines)
    if doubts := best.doubtful_lines(layout.skipped):
        warn(
            f"{source.path}: {len(doubts)} line(s) above the table are neither its header nor its rows, "
            f"and are left out. Line {doubts[-1] + 1} is: {plain(lines[doubts[-1]][:80])}"
        )
    return layout


def _with_hashed_rows_shown(lines: list[str]) -> list[str]:
    """In a file with no comments, names such as #2 are changed so as not to pass for one."""
    hashed = [n for n, line in enumerate(lines) if starts_with_hash(line)]
    first = next((n for n, line in enumerate(lines) if not is_blank(line)), 0)
    if first in hashed or not all(_HASHED_ROW.match(lines[n]) for n in hashed):
        return lines
    shown = [x.replace("#", "_", 1) if starts_with_hash(x) else x for x in lines]
    return shown[: hashed[:_SAMPLED_ROWS][-1] + _SAMPLED_ROWS] if hashed else lines


def _with_long_cells_joined(lines: list[str]) -> list[str]:
    """The lines, with those that continue a quoted cell moved up to its start."""
    records, start = list(lines), None
    for n, line in enumerate(lines):
        if start is not None:
            records[start], records[n] = f"{records[start]} {line}", ""
        if line.count('"') % 2 and (start is not None or not line.startswith("# ")):
            start = n if start is None else None
    return records if start is None else records[:start]


def _shapes(lines: list[str]) -> Iterator[tuple[Dialect, int]]:
    """Each delimiter that occurs, with the commonest widths that it gives."""
    body = [line for line in lines if not is_blank(line) and not starts_with_hash(line)]
    body = body or [line.lstrip("# ") for line in lines if not is_blank(line)][-1:]
    for delimiter in _DELIMITERS:
        if delimiter is None or any(delimiter in line for line in body):
            dialect, votes = Dialect(delimiter), Counter[int]()
            for line in reversed(body):  # of equal widths the last wins, since titles come first
                readings = list(dialect.readings(line))
                for width in dict.fromkeys(map(len, readings)):
                    votes[width] += 1000 if any(map(is_value, readings[-1])) else 1
            widths = [width for width, _ in votes.most_common(3) if width > bool(delimiter)]
            yield from ((dialect, width) for width in widths)


def _alignments(lines: list[str]) -> Iterator[Dialect]:
    """Cuts for a table whose columns line up, so that cells may be blank or hold spaces."""
    wordy = [n for n, x in enumerate(lines) if x.strip() and not any(map(is_value, x.split()))]
    content = [n for n, x in enumerate(lines) if not is_blank(x) and not starts_with_hash(x)]
    first = min(set(content) - set(wordy), default=0)
    named = [n for n in wordy if any(map(is_position, lines[n].split()))]
    for n in {*named[-2:], *[n for n in wordy if n < first][-3:]}:
        header, rows = lines[n].replace("#", " ", 1), [lines[m] for m in content if m > n]
        width = max(map(len, [header, *rows]))
        if width > 10_000 or not any("  " in line for line in rows):
            continue
        filled = np.zeros(width, bool)
        for line in (header, *rows):
            filled[: len(line)] |= np.frombuffer(line.encode("ascii", "replace"), np.uint8) > ord(
                " "
            )
        spans = [x.span() for x in re.finditer(b"\1+", filled.tobytes())]
        # A run of characters with no name above it belongs to the column on its left.
        cuts = [
            a for a, b in spans[1:] if header[a:b].strip() and header[a:b].strip()[0] not in "[("
        ]
        if cuts:
            yield Dialect(None, tuple(cuts))


class _Guess:
    """What the first lines would be, if the table had this dialect and width."""

    def __init__(self, lines: list[str], dialect: Dialect, width: int) -> None:
        self.lines, self.dialect, self.width = lines, dialect, width
        self.content = [
            n for n, x in enumerate(lines) if not is_blank(x) and not starts_with_hash(x)
        ]
        self.rows = {n: cells for n in self.content if (cells := dialect.cells(lines[n], width))}
        filled = [cells for cells in self.rows.values() if any(map(is_value, cells))]
        columns = list(zip(*filled, strict=True))
        self.numeric = [j for j, column in enumerate(columns) if _is_numeric(column)]
        self.angles = frozenset(
            j for j in self.numeric if any(map(SEXAGESIMAL.fullmatch, columns[j]))
        )
        self.first = next((n for n, x in self.rows.items() if self._is_proper(x)), len(lines))
        self.header, self.fields, rank = self._find_header()
        self.positions = [
            j for j, x in enumerate(self.fields) if is_position(headers.name_and_unit(x)[0])
        ]
        below = [n for n in self.content if n > (-1 if self.header is None else self.header)]
        below = (
            below
            if self.header is not None
            else [n for n in below if n >= min(self.first, *below[-1:])]
        )
        self.fit = sum(n in self.rows for n in below) / max(len(below), 1) if below else 1.0
        # A mark that leaves numbers side by side in a cell is a decimal comma, or part of a name.
        parts_all = dialect.delimiter not in (None, " ") and not any(
            sum(map(is_value, cell.split())) > 1 and not is_value(cell)
            for cells in filled
            for cell in cells
        )
        is_sound = bool(self.numeric) and self.fit >= 0.5
        self.score = (
            rank[0],
            is_sound,
            rank[1] and width > 1,
            is_sound and parts_all,
            self.fit,
            len(self.numeric),
            bool(dialect.delimiter) and width > 1 and not self.numeric,
        )

    def is_possible(self) -> bool:
        """False where padding would pass for blank cells, or a cut is missing between two columns."""
        if self.dialect.delimiter == " ":
            return self.header is not None and all(self.fields[1:-1])
        if not self.dialect.cuts:
            return True
        rows = [cells for n, cells in self.rows.items() if self.header is None or n > self.header]
        return not any(re.search(r"\s\s[^\s\[(]", name) for name in self.fields) and not any(
            2 * sum(map(_holds_several_fractions, column)) > len(column)
            for column in zip(*rows, strict=True)
        )

    def _values(self, cells: list[str]) -> list[str]:
        """The cells that should be numbers."""
        return [cells[j] for j in self.numeric] if self.numeric else cells

    def _is_proper(self, cells: list[str]) -> bool:
        values = [cell for cell in self._values(cells) if not is_missing(cell)]
        return bool(self.numeric and values) and all(map(is_value, values))

    def _find_header(self) -> tuple[Any, list[str], tuple[Any, ...]]:
        """The best line above the first sure row, its fields, and how good it is."""
        above = [n for n in range(self.first) if not is_blank(self.lines[n].lstrip("# "))]
        candidates: list[tuple[Any, ...]] = []
        is_below_a_row = False
        for n in dict.fromkeys(above[:_HEADER_CANDIDATES] + above[-_HEADER_CANDIDATES:]):
            if n and self._underlines(self.lines[n - 1]) and any(x[0][1] for x in candidates):
                break
            is_comment = bool(headers.COMMENT_MARK.match(self.lines[n]))
            for order, fields in enumerate(headers.splittings(self.lines[n], self.dialect)):
                fields = self._fitted(fields)
                rank = fields and self._rank(fields, is_comment, fields == self.rows.get(n))
                if rank and (not is_below_a_row or rank[0] == 2):
                    # The line nearest to the numbers wins; where there are none, the first.
                    candidates.append((rank, n if self.numeric else -n, -order, n, fields))
            values = self._values(self.rows.get(n, [""] * self.width))
            is_below_a_row |= not is_comment and 2 * sum(map(is_value, values)) >= len(values)
        if not candidates:
            return None, [], (0, False)
        rank, _, _, n, fields = max(candidates)
        return n, fields, rank

    def _underlines(self, line: str) -> bool:
        """Whether a line has dashes in every column, which ends a header."""
        cells = self.dialect.split(line)
        return is_blank(line) and len(cells) == self.width > 1 and all("-" in x for x in cells)

    def _fitted(self, fields: list[str]) -> list[str]:
        """The fields, if they are as many as the cells but for a delimiter at either's end."""
        if len(fields) == self.width - 1 and self.numeric:
            rows = (cells for n, cells in self.rows.items() if n >= self.first)
            return [] if any(cells[-1] for cells in rows) else [*fields, ""]
        return (
            fields[: self.width]
            if len(fields) >= self.width and not any(fields[self.width :])
            else []
        )

    def _rank(self, fields: list[str], is_comment: bool, as_a_row: bool) -> tuple[Any, ...]:
        """Higher for a likelier header, and empty for none."""
        names = self._values(fields)
        positions = min(sum(is_position(headers.name_and_unit(x)[0]) for x in names), 2)
        if (
            (positions < 2 and any(map(is_value, names if not is_comment else fields)))
            or 2 * sum(map(is_missing, names)) > len(names) - (positions > 0)
            or (is_comment and headers.is_prose(fields))
            or not (is_comment or as_a_row or positions or self.dialect.delimiter is None)
            or (self.width == 1 and not positions and re.search(r"[,;|\t]", fields[0]))
        ):
            return ()
        bare = [headers.name_and_unit(x)[0] for x in names]
        is_units = not positions and headers.are_units(bare)
        # A header may have a column m or mag, but the row of units below it has more such words.
        unit_words = is_units * (1 + sum(bool(headers.unit_in(x)) for x in bare))
        is_remark = is_comment and headers.is_remark(fields)
        return positions, not is_comment and not is_units, not is_remark, -unit_words

    def _is_hashed_row(self, line: str) -> bool:
        cells = self.dialect.cells(line, self.width)
        telling = [j for j in self.positions or self.numeric or range(self.width) if j]
        values = [cells[j] for j in telling if not is_missing(cells[j])] if cells else []
        return 2 * sum(map(is_value, values)) > len(values)

    def layout(self, has_odd_quotes: bool) -> Layout:
        """The guess, as a reader needs it."""
        comments = {n for n, line in enumerate(self.lines) if starts_with_hash(line)}
        hashed = {n for n in comments if n != self.header and self._is_hashed_row(self.lines[n])}
        plain_header = self.header is not None and not headers.COMMENT_MARK.match(
            self.lines[self.header]
        )
        hash_starts_rows = comments == hashed or (
            plain_header and self.dialect.delimiter is not None
        )
        start, unit_row, struck_out = len(self.lines), None, []
        for n in range(0 if self.header is None else self.header + 1, len(self.lines)):
            line = self.lines[n]
            if n in hashed and hash_starts_rows and not line.lstrip()[1:2].isspace():
                start = n
            elif n in hashed:
                struck_out.append(n + 1)
            elif is_blank(line):
                continue
            elif n < self.first and self.header is not None and (units := self._units_in(line)):
                unit_row = unit_row if unit_row and any(map(headers.unit_in, unit_row)) else units
            elif n not in comments and self._starts_the_rows(n):
                start = n
            if start == n:
                break
        names, units_by_name, aliases = headers.describe(self.fields or [""] * self.width, unit_row)
        has_names = plain_header or any(map(is_position, names))
        if not has_names:  # words of a comment that repeat, such as "##", name nothing
            repeats = Counter(names)
            names = [
                x if repeats[x] == 1 else y
                for x, y in zip(names, numbered(self.width), strict=True)
            ]
        if not plain_header:
            aliases |= dict(zip(numbered(self.width), names, strict=True))
        return Layout(
            self.dialect,
            names,
            start + self._numbers_the_columns(start),
            units_by_name,
            aliases,
            has_names,
            header=self.rows.get(self.header),
            angles=self.angles,
            hash_starts_rows=hash_starts_rows,
            struck_out=struck_out,
            has_long_cells=has_odd_quotes,
        )

    def _units_in(self, line: str) -> list[str] | None:
        """The cells of a row of units. One that has a number is never that."""
        if any(map(is_value, self.dialect.split(line.lstrip("# ")))):
            return None
        for fields in filter(None, map(self._fitted, headers.splittings(line, self.dialect))):
            telling = [fields[j] for j in self.positions] or self._values(fields)
            if all(map(is_missing, telling)):  # unless they are numbers, other cells say nothing
                telling = self._values(fields)
            if headers.are_units(telling) and not headers.is_prose(fields):
                return fields
        return None

    def _starts_the_rows(self, n: int) -> bool:
        """Whether a line that is no comment is the first row, sound or not."""
        line = self.lines[n]
        if headers.COMMENT_MARK.match(line) and n < self.first:
            return n in self.rows and any(map(is_value, self._values(self.rows[n])))
        cells = self.dialect.split(line)
        return (
            self.header is not None or n in self.rows or 2 * sum(map(is_value, cells)) >= len(cells)
        )

    def _numbers_the_columns(self, n: int) -> bool:
        """Whether a line is the 0, 1, 2, ... that pandas writes above an array of fractions."""
        cells = list(itertools.dropwhile(lambda cell: not cell, self.rows.get(n, [])))
        if self.header is not None or len(cells) < 2 or cells != [*map(str, range(len(cells)))]:
            return False
        rest = [x for m, row in self.rows.items() if m > n for x in row[-len(cells) :]]
        return bool(rest) and all("." in x and NUMBER.fullmatch(x) for x in rest)

    def doubtful_lines(self, start: int) -> list[int]:
        """Those left out as titles that someone might have meant as rows, or as the header."""
        if self.header is None:
            return [
                n
                for n in self.content
                if n < start and (n in self.rows or not headers.COMMENT_MARK.match(self.lines[n]))
            ]
        titles = (n for n in self.rows if n < self.header)
        is_comment = headers.COMMENT_MARK.match(self.lines[self.header])
        return [
            n
            for n in titles
            if (is_comment and not headers.COMMENT_MARK.match(self.lines[n]))
            or any(map(is_value, self._values(self.rows[n])))
        ]


def _is_numeric(column: tuple[str, ...]) -> bool:
    values = sum(map(is_value, column))
    return values > 0 and 2 * values >= len(column) - sum(map(is_missing, column))


def _holds_several_fractions(cell: str) -> bool:
    return sum("." in word and is_value(word) for word in cell.split()) > 1
