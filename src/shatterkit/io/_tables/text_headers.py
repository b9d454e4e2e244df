"""The names and units of columns, from a line of text as people punctuate it."""

import re
from collections import Counter
from collections.abc import Iterator

from shatterkit._inputs import unit_names
from shatterkit.io._tables.base import numbered
from shatterkit.io._tables.text_cells import Dialect, is_missing

COMMENT_MARK = re.compile(r"\s*+(?:#++|%++|!++|//++)")
_PREAMBLE = re.compile(r"\s*+(?:col(?:umn)?s|fields|format|variables)\s*[:=]|\s*+columns\s", re.I)
_NUMBERING = re.compile(r"(?<![^\s,])(?:[\[(]\d++[\])]|\d++[:.=)])\s*+(?=[A-Za-z_])")
_NAME_AND_UNIT = re.compile(r"([^\[(]++)[\[(](.*)[\])]|([^/]++)/(.+)")
_PROSE = {"and", "are", "the", "with", "from", "of", "for", "in", "is"}
_UNIT = re.compile(
    r"(?<![a-z])(?:deg(?:rees?)?|rad(?:ians?)?|arc ?(?:min(?:ute)?|sec(?:ond)?)s?|mas|hourangle|h(?:ou)?rs?"
    r"|[cp]?[kmg]?pc(?:cm)?|k?m ?(?:/ ?s|s\^?-1)|k?lyr?|au|[kc]m"
    r"|kg|m_?sun|msol|solmass|pix(?:els?)?|mag)(?![a-z])"
    r"|^(?:[hm°%]|hh\.h+|dd\.d+)$",
    re.IGNORECASE,
)
_FRAME = re.compile(r"\b(?:[JB]?(?:2000|1950)(?:\.0)?|ICRS|FK5)\b[ ,;]*|[ ,;]+$", re.IGNORECASE)
_TYPE = re.compile(r"\d*[NS]|(?:float|int|uint|str|string|double|real|char|bool|long)\d*")


def splittings(line: str, dialect: Dialect) -> Iterator[list[str]]:
    """The ways to split a header. It often lacks the rows' delimiter, if it is a comment."""
    mark = COMMENT_MARK.match(line)
    if dialect.cuts:
        yield dialect.split(" " * mark.end() + line[mark.end() :] if mark else line)
        return
    line = line[mark.end() :] if mark else line
    line = _PREAMBLE.sub("", line, 1) if mark and _PREAMBLE.match(line) else line
    line = _NUMBERING.sub("", line)
    if re.fullmatch(r"\s*+[\[(][^\[\]()]*+[\])]\s*+", line):  # a list, as Python prints one
        line = line.strip()[1:-1].replace("'", "")
    if dialect.delimiter:
        yield dialect.split(line.removeprefix(" ") if mark else line)
    yield Dialect(",").split(line)
    # A unit in brackets belongs to the name before it, whatever spaces lie within or between.
    yield [
        x.strip('"')
        for x in re.findall(r'"[^"]*+"|[^\s\[(]++(?:\s*+[\[(][^\[\]()]*+[\])])*+\S*+', line)
    ]
    yield Dialect(None).split(line)
    yield re.split(r"\s{2,}|\t", line.strip())


def is_prose(fields: list[str]) -> bool:
    """Whether a comment's words form a sentence or a definition, as long as a row by chance."""
    return fields[0].endswith(":") or not _PROSE.isdisjoint(field.lower() for field in fields)


def is_remark(fields: list[str]) -> bool:
    """Whether a comment starts as a sentence does. Any other is likelier the header."""
    first, *rest = fields
    return bool(rest) and first.istitle() and first.isalpha() and all(map(str.islower, rest[:2]))


def unit_in(text: str) -> str | None:
    """The unit that some text plainly names. Brackets also hold much else, as in E(B-V)."""
    text = _FRAME.sub("", unit_names.bare(text[: unit_names.LONGEST_NAME])).strip(" ,;")
    text = text.removeprefix("in ")
    return text if _UNIT.search(text) or unit_names.sexagesimal_unit(text) else None


def are_units(cells: list[str]) -> bool:
    """Whether the cells above some numbers are a row of their units, or of their types."""
    filled = [cell for cell in cells if not is_missing(cell)]
    bracketed = all(cell[0] in "[(" and cell[-1] in "])" for cell in filled)
    return bool(filled) and (
        bracketed or any(map(unit_in, filled)) or all(map(_TYPE.fullmatch, filled))
    )


def name_and_unit(field: str) -> tuple[str, str | None]:
    """From "ra [deg]", "ra(deg)" or "ra/deg"."""
    match = _NAME_AND_UNIT.fullmatch(field)
    if match and match[1] and match[1].strip():
        return match[1].strip(), unit_in(match[2])
    if match and match[3] and (unit := unit_in(match[4])):
        return match[3].strip(), unit
    return field, None


def describe(
    fields: list[str], unit_row: list[str] | None
) -> tuple[list[str], dict[str, str], dict[str, str]]:
    """Names, their units, and the other spellings that choose them."""
    parted = [name_and_unit(field) for field in fields]
    repeats, fields_alike = Counter(name for name, _ in parted), Counter(fields)
    names, units, aliases = [], {}, {}
    for n, (field, (name, unit), number) in enumerate(
        zip(fields, parted, numbered(len(fields)), strict=True)
    ):
        name = (name if repeats[name] == 1 else field) or number  # as for pos[0] and pos[1]
        names.append(name)
        if fields_alike[field] == 1:
            aliases[field] = name
        if unit := unit or (unit_in(unit_row[n]) if unit_row else None):
            units[name] = unit
    return names, units, aliases
