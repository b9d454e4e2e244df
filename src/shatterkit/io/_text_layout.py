"""The layout of a text table as people save it, found from its first lines. It is never guessed
where two readings would give different numbers."""

import codecs
import csv
import gzip
import io
import itertools
import re
from collections import Counter
from pathlib import Path
from typing import IO, Any

from shatterkit.errors import FileError

_DELIMITERS = ("\t", ";", "|", ",", None)  # None is any run of white space
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "--", "-"}
NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
_NAME_AND_UNIT = re.compile(r"(.+?)\s*[\[(]([^\])]*)[\])]")
_UNIT = re.compile(
    r"[\[(]?(deg(rees?)?|rad(ians?)?|arcmin|arcsec|[kMG]?pc(/h)?)[\])]?", re.IGNORECASE
)
_RULE = re.compile(r"[-=+|,;\s]{3,}")
_SNIFFED_LINES = 2000


def split_fields(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        line = line.strip() if delimiter else re.sub(r"\s", " ", line.strip())
        fields = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        fields = re.split(r"\s#", line)[0].split(delimiter)
    return [field.strip().replace("\N{MINUS SIGN}", "-") for field in fields]


def _is_number(field: str) -> bool:
    return bool(NUMBER.fullmatch(field)) or field.lower() == "nan"


def is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not line.lstrip().lower().startswith("#n/a")


def is_blank(line: str) -> bool:
    return not line.strip(" \t\r\n,;|\x1a\xa0")


class Layout:
    """The encoding, delimiter and header of a text file, which may be gzipped."""

    def __init__(self, path: Path, gzipped: bool) -> None:
        self.path, self.gzipped = path, gzipped
        with self.open_bytes() as stream:
            self.encoding = self._find_encoding(stream.read(2**16))
        with self.open_text() as stream:
            lines = [line.rstrip("\r\n") for line in itertools.islice(stream, _SNIFFED_LINES)]
        body = [line for line in lines if not is_comment(line) and not is_blank(line)]
        self.delimiter = max(_DELIMITERS, key=lambda each: self._score(body or lines, each))
        rows = [split_fields(line, self.delimiter) for line in body]
        numeric = [row for row in rows if any(map(_is_number, row))]
        widths = Counter(len(row) for row in numeric or rows[-1:])
        if not widths:
            raise FileError(f"{path} holds no table: it is empty, or all comments")
        self.width = widths.most_common(1)[0][0]
        self.units: dict[str, str] = {}
        self.names, self.skipped = self._find_header(lines)
        self.has_names = self.names != [f"col{n + 1}" for n in range(self.width)]

    def open_bytes(self) -> Any:
        return gzip.open(self.path) if self.gzipped else self.path.open("rb")

    def open_text(self) -> IO[str]:
        return io.TextIOWrapper(self.open_bytes(), self.encoding, errors="replace")

    def _find_encoding(self, head: bytes) -> str:
        if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return "utf-32"
        if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return "utf-16"
        for parity, name in enumerate(("utf-16-be", "utf-16-le")):
            if head[parity::2].count(0) > 0.45 * len(head) and 0 not in head[1 - parity :: 2]:
                return name
        if 0 in head:
            raise FileError(f"{self.path} is not a FITS, HDF5, Parquet, NumPy or text table")
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
        except UnicodeDecodeError:
            return "latin-1"
        return "utf-8-sig"

    @staticmethod
    def _score(lines: list[str], delimiter: str | None) -> tuple[bool, int, bool]:
        """Whether a mark parts all numbers, and how many it finds. Of equals, the first wins."""
        lines = [line for line in lines[-50:] if delimiter is None or delimiter in line]
        fields = [field for line in lines for field in split_fields(line, delimiter)]
        numbers = sum(map(_is_number, fields))
        joined = any(" " in field and all(map(_is_number, field.split())) for field in fields)
        return bool(delimiter and numbers >= len(lines) > 0 and not joined), numbers, bool(lines)

    def _find_header(self, lines: list[str]) -> tuple[list[str], int]:
        """The names of the columns, and the number of lines before the first row."""
        rows = [split_fields(line, self.delimiter) for line in lines]
        numbers = [
            0 if is_comment(line) else sum(map(_is_number, row))
            for line, row in zip(lines, rows, strict=True)
        ]
        usual = Counter(filter(None, numbers)).most_common(1)
        first = numbers.index(usual[0][0]) if usual else len(lines)
        in_comment: list[str] | None = None
        units: list[str] = []
        start = first
        for number in range(first - 1, -1, -1):
            line = lines[number]
            if is_blank(line) or _RULE.fullmatch(line.lstrip("#")):
                continue
            fields = self._header_fields(line.lstrip().lstrip("#") if is_comment(line) else line)
            if fields and not units and self._are_units(fields):
                units = fields
            elif fields and is_comment(line):
                # Prose can have the right number of words; a real header seldom lacks a position.
                if in_comment is None or (_has_position(fields) and not _has_position(in_comment)):
                    in_comment = fields
            elif fields and (in_comment is None or not _has_position(in_comment)):
                return self._take_units(fields, units), start
            elif (
                not is_comment(line)
                and in_comment is None
                and 2 * numbers[number] >= len(rows[number])
            ):
                start = number  # a damaged first row, to be reported and not skipped as a title
        if in_comment is None:
            return [f"col{n + 1}" for n in range(self.width)], start
        return self._take_units(in_comment, units), start

    def _header_fields(self, line: str) -> list[str] | None:
        for delimiter in (self.delimiter, ",", None):
            fields = split_fields(
                line if delimiter else re.sub(r"\s+(?=[\[(])", "", line), delimiter
            )
            if len(fields) == self.width - 1 and delimiter and line.rstrip()[-1:] != delimiter:
                continue
            if len(fields) == self.width and not any(map(_is_number, fields)):
                return fields if any(x.lower() not in MISSING for x in fields) else None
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


def _has_position(names: list[str]) -> bool:
    return any(re.match(r"(ra|dec|alpha|delta|x|pos)(?![a-z])|raj2000", x.lower()) for x in names)
