"""Formats that astropy reads, and only whole: VOTable, IPAC, and the journals' MRT."""

import io
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from shatterkit._engine.memory import Array
from shatterkit._files import plain
from shatterkit._units import Unit
from shatterkit.errors import FileError
from shatterkit.io._tables.base import Share, Table, masked_where, open_unpacked
from shatterkit.io._tables.text_source import TextSource

_IPAC_TYPE = r"[ -]*+(?:double|float|real|int|integer|long|char|date|[dfrilc])[ -]*+"


class _AstropyTable(Table):
    def __init__(self, path: Path, table: Any) -> None:
        super().__init__(path, table.colnames)
        self._table = table
        for name, column in table.columns.items():
            if column.unit is not None:
                logarithmic = hasattr(column.unit, "function_unit")
                self.units[name] = Unit.of(column.unit) if logarithmic else str(column.unit)

    def read(self, names: Sequence[str], share: Share, words: Collection[str] = ()) -> list[Array]:
        columns = (self._table[name][share.rows(len(self._table))] for name in names)
        return [masked_where(getattr(x, "mask", False), np.array(x)) for x in columns]


def has_ipac_types(start: str) -> bool:
    """Whether a text's first lines between bars are an IPAC header, which has no bars below it."""
    lines = [line for line in start.splitlines()[:200] if line.strip()]
    typed = len(lines) > 1 and re.fullmatch(rf"\|(?:{_IPAC_TYPE}\|)+\s*", lines[1], re.IGNORECASE)
    return bool(typed) or (len(lines) > 1 and "|" not in lines[-1])


def read_fixed_width(source: TextSource, style: str) -> Table:
    """An IPAC table, or with the style "cds" one that starts with its byte-by-byte description."""
    from astropy.io import ascii

    with source.open_text() as stream:
        lines = [line for line in source.lines_of(stream) if line.strip()]  # or each is a row
    if style == "cds" and any(line.startswith("File Summary:") for line in lines):
        raise FileError(f"{source.path} is a ReadMe, which describes tables but holds none")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of units that it does not know, which we may not need
        return _AstropyTable(source.path, ascii.read(lines, format=style, guess=False))


def read_votable(path: Path, choice: str | int | None) -> Table:
    """The only table of a VOTable, or one chosen by its name or by its number from 0."""
    from astropy.io import votable

    with open_unpacked(path) as stream:
        content = stream.read()
    if re.search(rb"<(\w+:)?STREAM\b[^<>]*href|<!ENTITY", content.replace(b"\0", b"")):
        raise FileError(f"{path} only refers to its data, which shatterkit does not fetch")
    claims = re.findall(rb'(?:nrows|arraysize)\s*=\s*["\']([\dx]{1,60})', content)
    if any(
        np.prod([float(n or 1) for n in x.split(b"x")]) > max(len(content), 2**16) for x in claims
    ):
        raise FileError(f"{path} is truncated: it claims more rows or values than it has bytes")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # archives bend the standard in ways that do not matter
        tables = list(votable.parse(io.BytesIO(content), verify="ignore").iter_tables())
        found = [
            x
            for n, x in enumerate(tables)
            if choice is None or str(choice) in (str(n), x.name, x.ID)
        ]
        if len(found) != 1:
            listing = ", ".join(f"{n} ({x.name or x.ID})" for n, x in enumerate(tables)) or "none"
            raise FileError(
                f"{path}: choose its table with table= (--table); it has {plain(listing)}"
            )
        return _AstropyTable(path, found[0].to_table(use_names_over_ids=True))
