"""Formats that astropy reads, and only whole: VOTable, IPAC, DAOphot and the journals' MRT."""

import io
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._inputs.units import Unit
from shatterkit.errors import FileError
from shatterkit.io._tables.base import (
    Share,
    Table,
    choose_table,
    masked_where,
    numbered,
    open_unpacked,
)
from shatterkit.io._tables.text_source import TextSource

_IPAC_TYPE = r"[ -]*+(?:double|float|real|int|integer|long|char|date|[dfrilc])[ -]*+"


class _AstropyTable(Table):
    def __init__(self, path: Path, table: Any) -> None:
        super().__init__(path, table.colnames)
        self._table = table
        self.aliases = dict(zip(numbered(len(self.names)), self.names, strict=True))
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
    """A table in the style "ipac", "daophot", or "cds", which starts with a byte-by-byte description."""
    from astropy.io import ascii

    with source.open_text() as stream:
        lines = [line for line in source.lines_of(stream) if line.strip()]  # or each is a row
    if (
        style == "cds"
        and any(x.startswith(("File Summary:", "(End)")) for x in lines)
        and (
            lines[-1].startswith(("(End)", "====", "----"))
            or sum(x.lstrip().lower().startswith("byte-by-byte") for x in lines) > 1
        )
    ):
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
        document = votable.parse(io.BytesIO(content), verify="ignore")
        tables = list(document.iter_tables())
        chosen = tables[choose_table(path, [(x.name, x.ID) for x in tables], choice)]
        table = _AstropyTable(path, chosen.to_table(use_names_over_ids=True))
    systems = {x.ID: x for x in document.iter_coosys()}
    for name, column in zip(table.names, chosen.fields, strict=True):
        system = systems.get(column.ref)
        if system is None and len(systems) == 1 and not re.search("(?i)2000|icrs", name):
            (system,) = systems.values()
        if system is not None and (frame := str(system.system).lower()[-3:]) in ("fk4", "fk5"):
            table.frames[name] = {"frame": frame, "equinox": _date(system.equinox, frame)}
    return table


def _date(equinox: str | None, frame: str) -> dict[str, Any] | None:
    """An equinox such as B1950, in the form that astropy saves."""
    from astropy.time import Time

    if not equinox:
        return None
    time = Time(equinox if equinox[0] in "BJ" else ("B" if frame == "fk4" else "J") + equinox)
    return {"jd1": time.jd1, "jd2": time.jd2, "scale": time.scale}
