"""Splitting a line of text into cells, and telling what a cell holds."""

import functools
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

_SPREADSHEET_ERRORS = (
    "#n/a",
    "#ref!",
    "#value!",
    "#div/0!",
    "#name?",
    "#num!",
    "#null!",
    "#spill!",
)
MISSING = {
    "",
    "nan",
    "na",
    "n/a",
    "<na>",
    "null",
    "none",
    "-",
    "--",
    "---",
    "...",
    *_SPREADSHEET_ERRORS,
}
NUMBER = re.compile(
    r"[-+]?(?:(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:[ed][-+]?\d++)?|inf(?:inity)?|nan)",
    re.IGNORECASE | re.ASCII,
)
SEXAGESIMAL = re.compile(
    r"[-+]? ?\d{1,3}(?:[:hd°] ?[0-5]?\d|(?: +[0-5]\d|(?= +\d +\d) +\d))"
    r"(?:[:m'′ ] *\d\d?)?(?:\.\d*+)?(?:[ms'′\"″]|'')?",  # noqa: RUF001
    re.ASCII,
)
_RULE = re.compile(r"[-=+|,;:\s]*+")


class Dialect(NamedTuple):
    """How cells are parted: by a mark, by runs of white space (None), or at fixed places."""

    delimiter: str | None
    cuts: tuple[int, ...] = ()

    def split(self, line: str, quoted: bool = True) -> list[str]:
        """The cells, trimmed. A quote that does not enclose a whole cell is only a character."""
        line = line.replace("\N{MINUS SIGN}", "-")
        if self.cuts:
            if any(
                line[cut - 1 : cut].strip() and line[cut : cut + 1].strip() for cut in self.cuts
            ):
                return [line]  # a word lies across a cut, so this line is not aligned
            return [line[a:b].strip() for a, b in itertools.pairwise([0, *self.cuts, len(line)])]
        if not quoted or '"' not in line:
            return [cell.strip() for cell in line.split(self.delimiter)]
        matches = _cell_pattern(self.delimiter).finditer(line + (self.delimiter or ""))
        return [(x[2] if x[1] is None else x[1].replace('""', '"')).strip() for x in matches]

    def readings(self, line: str) -> Iterator[list[str]]:
        """The ways to split a line that has a # or a quote, the likeliest first."""
        if "#" in line and not self.cuts:
            yield self.split(_before(r"\s#(?:\s|$)", line))
        yield self.split(line)
        if '"' in line and (line.count('"') % 2 or self.delimiter not in (None, " ")):
            yield self.split(line, quoted=False)
        if "#" in line:
            yield self.split(_before(r"\s#", line))

    def cells(self, line: str, width: int) -> list[str] | None:
        """Those of a line of this width, or None. Blank cells may follow."""
        for cells in self.readings(line):
            if len(cells) == width or (len(cells) > width and not any(cells[width:])):
                return cells[:width]
        return None


def _before(mark: str, line: str) -> str:
    """A line as far as the comment that this pattern starts outside any quotes."""
    found = (x for x in re.finditer(rf'"[^"]*+"|({mark})', line) if x[1])
    return line[: next((x.start() for x in found), None)]


@functools.cache
def _cell_pattern(delimiter: str | None) -> re.Pattern[str]:
    quoted = r'"((?:[^"]++|"")*+)"'
    if delimiter is None:
        return re.compile(rf"{quoted}(?!\S)|(\S++)")
    mark, padding = re.escape(delimiter), "" if delimiter == " " else " *+"
    return re.compile(rf"(?:{padding}{quoted}{padding}|([^{mark}]*+)){mark}")


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a sexagesimal angle."""
    return bool(NUMBER.fullmatch(cell) or SEXAGESIMAL.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether a cell says that it has no value."""
    return cell.lower() in MISSING


def starts_with_hash(line: str) -> bool:
    """Whether a line may be a comment. A spreadsheet's #N/A starts none."""
    start = line.lstrip()[:8].lower()
    return start.startswith("#") and not start.startswith(_SPREADSHEET_ERRORS)


def is_blank(line: str) -> bool:
    """Whether a line holds nothing: at most delimiters, or a rule of dashes."""
    if not line.strip(" \t\r\n,;|\x1a\xa0"):
        return True
    return ("---" in line or "===" in line) and bool(_RULE.fullmatch(line))
