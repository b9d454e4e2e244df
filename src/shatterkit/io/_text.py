"""Text tables as people save them. The layout is found from the first lines, and never guessed
where two readings would give different numbers."""

import codecs
import csv
import gzip
import importlib.util
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from shatterkit._engine.memory import Array
from shatterkit._files import plain
from shatterkit.errors import FileError

_DELIMITERS = ("\t", ";", "|", ",", None)  # None is any run of white space
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "--", "-"}
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
_NAME_AND_UNIT = re.compile(r"(.+?)\s*[\[(]([^\])]*)[\])]")
_UNIT = re.compile(
    r"[\[(]?(deg(rees?)?|rad(ians?)?|arcmin|arcsec|[kMG]?pc(/h)?)[\])]?", re.IGNORECASE
)
_RULE = re.compile(r"[-=+|,;\s]{3,}")
_SNIFFED_LINES = 2000


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        line = line.strip() if delimiter else re.sub(r"\s", " ", line.strip())
        fields = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        fields = re.split(r"\s#", line)[0].split(delimiter)
    return [field.strip().replace("\N{MINUS SIGN}", "-") for field in fields]


def _is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field)) or field.lower() == "nan"


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not line.lstrip().lower().startswith("#n/a")


def _is_blank(line: str) -> bool:
    return not line.strip(" \t\r\n,;|\x1a\xa0")


class TextTable:
    """A delimited text file, perhaps gzipped."""

    def __init__(self, path: Path, gzipped: bool) -> None:
        self._path, self._gzipped = path, gzipped
        with self._open_bytes() as stream:
            self._encoding = self._find_encoding(stream.read(2**16))
        with self._open() as stream:
            lines = [line.rstrip("\r\n") for line in itertools.islice(stream, _SNIFFED_LINES)]
        body = [line for line in lines if not _is_comment(line) and not _is_blank(line)]
        self._delimiter = max(_DELIMITERS, key=lambda each: self._score(body or lines, each))
        rows = [_split(line, self._delimiter) for line in body]
        numeric = [row for row in rows if any(map(_is_number, row))]
        widths = Counter(len(row) for row in numeric or rows[-1:])
        if not widths:
            raise FileError(f"{path} holds no table: it is empty, or all comments")
        self._width = widths.most_common(1)[0][0]
        self.units: dict[str, str] = {}
        self.names, self._skipped = self._find_header(lines)
        self.has_names = self.names != [f"col{n + 1}" for n in range(self._width)]

    def _open_bytes(self) -> Any:
        return gzip.open(self._path) if self._gzipped else self._path.open("rb")

    def _open(self) -> IO[str]:
        return io.TextIOWrapper(self._open_bytes(), self._encoding, errors="replace")

    def _find_encoding(self, head: bytes) -> str:
        if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return "utf-32"
        if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return "utf-16"
        for parity, name in enumerate(("utf-16-be", "utf-16-le")):
            if head[parity::2].count(0) > 0.45 * len(head) and 0 not in head[1 - parity :: 2]:
                return name
        if 0 in head:
            raise FileError(f"{self._path} is not a FITS, HDF5, Parquet, NumPy or text table")
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
        except UnicodeDecodeError:
            return "latin-1"
        return "utf-8-sig"

    @staticmethod
    def _score(lines: list[str], delimiter: str | None) -> tuple[bool, int, bool]:
        """Whether a mark parts all numbers, and how many it finds. Of equals, the first wins."""
        lines = [line for line in lines[-50:] if delimiter is None or delimiter in line]
        fields = [field for line in lines for field in _split(line, delimiter)]
        numbers = sum(map(_is_number, fields))
        joined = any(" " in field and all(map(_is_number, field.split())) for field in fields)
        return bool(delimiter and numbers >= len(lines) > 0 and not joined), numbers, bool(lines)

    def _find_header(self, lines: list[str]) -> tuple[list[str], int]:
        """The names of the columns, and the number of lines before the first row."""
        rows = [_split(line, self._delimiter) for line in lines]
        numbers = [
            0 if _is_comment(line) else sum(map(_is_number, row))
            for line, row in zip(lines, rows, strict=True)
        ]
        usual = Counter(filter(None, numbers)).most_common(1)
        first = numbers.index(usual[0][0]) if usual else len(lines)
        in_comment: list[str] | None = None
        units: list[str] = []
        start = first
        for number in range(first - 1, -1, -1):
            line = lines[number]
            if _is_blank(line) or _RULE.fullmatch(line.lstrip("#")):
                continue
            fields = self._header_fields(line.lstrip().lstrip("#") if _is_comment(line) else line)
            if fields and not units and self._are_units(fields):
                units = fields
            elif fields and _is_comment(line):
                # Prose can have the right number of words; a real header seldom lacks a position.
                if in_comment is None or (_has_position(fields) and not _has_position(in_comment)):
                    in_comment = fields
            elif fields and (in_comment is None or not _has_position(in_comment)):
                return self._take_units(fields, units), start
            elif (
                not _is_comment(line)
                and in_comment is None
                and 2 * numbers[number] >= len(rows[number])
            ):
                start = number  # a damaged first row, to be reported and not skipped as a title
        if in_comment is None:
            return [f"col{n + 1}" for n in range(self._width)], start
        return self._take_units(in_comment, units), start

    def _header_fields(self, line: str) -> list[str] | None:
        for delimiter in (self._delimiter, ",", None):
            fields = _split(line if delimiter else re.sub(r"\s+(?=[\[(])", "", line), delimiter)
            if len(fields) == self._width - 1 and delimiter and line.rstrip()[-1:] != delimiter:
                continue
            if len(fields) == self._width and not any(map(_is_number, fields)):
                return fields if any(x.lower() not in _MISSING for x in fields) else None
        return None

    @staticmethod
    def _are_units(fields: list[str]) -> bool:
        return any(_UNIT.fullmatch(field) for field in fields) and not _has_position(fields)

    def _take_units(self, fields: list[str], units: list[str]) -> list[str]:
        names = []
        for field, unit in itertools.zip_longest(fields, units, fillvalue=""):
            match = _NAME_AND_UNIT.fullmatch(field)
            name, unit = match.groups() if match else (field, unit)
            names.append(name)
            if _UNIT.fullmatch(unit):
                self.units[name] = unit.strip("[]()")
        return names

    def read(self, names: Sequence[str], part: tuple[int, int]) -> list[Array]:
        """Some columns, of all rows or of one of several runs of them."""
        wanted = [self.names.index(name) for name in names]
        if part[1] == 1:
            for reader in (self._read_with_arrow, self._read_with_numpy):
                try:
                    columns = reader(wanted)
                except ValueError:
                    continue  # the careful reader below will cope, or say what is wrong
                if columns is not None:
                    return columns
        return self._read_carefully(wanted, part)

    def _read_with_arrow(self, wanted: list[int]) -> list[Array] | None:
        small = self._path.stat().st_size < 2**22  # importing Arrow would cost more than it saves
        if small or self._encoding != "utf-8-sig" or not importlib.util.find_spec("pyarrow"):
            return None
        from pyarrow import csv as arrow
        from pyarrow import float64, input_stream

        keys = [str(number) for number in range(self._width)]
        types = {keys[number]: float64() for number in wanted}
        with input_stream(self._path, compression="gzip" if self._gzipped else None) as stream:
            table = arrow.read_csv(
                stream,
                arrow.ReadOptions(skip_rows=self._skipped, column_names=keys),
                arrow.ParseOptions(delimiter=self._delimiter or " "),
                arrow.ConvertOptions(
                    column_types=types, include_columns=list(types), null_values=[]
                ),
            )
        # Arrow knows no comments: one in an unread first column would pass for a row.
        return (
            [table[keys[n]].to_numpy() for n in wanted]
            if 0 in wanted or not self._has_comments()
            else None
        )

    def _has_comments(self) -> bool:
        with self._open() as stream:
            for _ in range(self._skipped):
                stream.readline()
            return any("#" in block for block in iter(lambda: stream.read(2**22), ""))

    def _read_with_numpy(self, wanted: list[int]) -> list[Array]:
        # Reading every column, unwanted ones as one character, makes NumPy check each row's length.
        layout = [(str(n), "f8" if n in wanted else "U1") for n in range(self._width)]
        with self._open() as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of a table without rows
            if self._has_comments():
                raise ValueError("NumPy would take a spreadsheet's #N/A for a comment")
            table = np.loadtxt(
                stream,
                layout,
                delimiter=self._delimiter,
                skiprows=self._skipped,
                quotechar='"',
                ndmin=1,
            )
        return [table[str(number)] for number in wanted]

    def _rows(self) -> Iterator[tuple[int, str]]:
        with self._open() as stream:
            for number, line in itertools.islice(enumerate(stream, 1), self._skipped, None):
                if not _is_comment(line) and not _is_blank(line):
                    yield number, line.rstrip("\r\n")

    def _read_carefully(self, wanted: list[int], part: tuple[int, int]) -> list[Array]:
        length = sum(1 for _ in self._rows())
        first, end = (length * share // part[1] for share in (part[0], part[0] + 1))
        values = np.empty((len(wanted), end - first))
        marks: dict[str, str] = {}  # where each decimal mark was first seen
        for row, (number, line) in enumerate(itertools.islice(self._rows(), first, end)):
            fields = _split(line, self._delimiter)
            if len(fields) < self._width or any(fields[self._width :]):
                raise FileError(
                    f"{self._path}, line {number}: {len(fields)} field(s) where the table has "
                    f"{self._width}: {plain(line[:80])}"
                )
            for column, position in enumerate(wanted):
                field = fields[position]
                if field.lower() in _MISSING:
                    values[column, row] = np.nan
                    continue
                if not _NUMBER.fullmatch(field):
                    raise FileError(
                        f"{self._path}, line {number}: '{plain(field[:40])}' in column "
                        f"{plain(self.names[position])} is not a number"
                    )
                for mark in ".,":
                    if mark in field and mark not in marks:
                        marks[mark] = f"{field} (line {number})"
                values[column, row] = float(field.replace(",", ".").lower().replace("d", "e"))
        if len(marks) > 1:
            raise FileError(
                f"{self._path} has both {marks['.']} and {marks[',']}, so its decimal mark is "
                "unclear; save it with one mark and no thousands separators"
            )
        return list(values)


def _has_position(names: list[str]) -> bool:
    return any(re.match(r"(ra|dec|alpha|delta|x|pos)(?![a-z])|raj2000", x.lower()) for x in names)
