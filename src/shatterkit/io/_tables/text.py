"""Reading the rows of a text table: by the quickest of three readers that can cope."""

import importlib.util
import re
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit.errors import FileError, ShatterkitError, warn
from shatterkit.io._tables.base import Share, Table
from shatterkit.io._tables.text_cells import starts_with_hash
from shatterkit.io._tables.text_layout import Layout
from shatterkit.io._tables.text_rows import CarefulReader, Wanted
from shatterkit.io._tables.text_source import BLOCK, Lines, TextSource

_FOOTER = re.compile(
    rb'^"?(grand |sub)?(totals?|sum|mean|average):?"?[ ,;|\t].*+\s*+\Z',
    re.IGNORECASE | re.MULTILINE,
)


class TextTable(Table):
    """A delimited or aligned text file."""

    def __init__(self, source: TextSource, layout: Layout) -> None:
        super().__init__(source.path, layout.names)
        self._source, self._layout = source, layout
        self.units, self.aliases, self.has_names = (
            dict(layout.units),
            layout.aliases,
            layout.has_names,
        )

    def read(self, names: Sequence[str], share: Share, words: Collection[str] = ()) -> list[Array]:
        layout = self._layout
        places = [self.names.index(name) for name in names]
        wanted = {n: n in layout.angles or self.names[n] in words for n in places}
        own = Share() if layout.has_long_cells else share
        lines = Lines(self._source, layout.skipped, own, None if layout.is_declared else _FOOTER)
        columns = self._read_lines(lines, wanted)
        if lines.footer is not None and own.stop == 1 and own.start < 1:
            columns = self._with_footer(lines, wanted, columns, is_whole=own.start == 0)
        if layout.has_long_cells:
            columns = [column[share.rows(len(column))] for column in columns]
        return columns

    def _read_lines(self, lines: Lines, wanted: Wanted) -> list[Array]:
        careful = CarefulReader(lines, self._layout, wanted)
        # The quick readers know a blank row or a second header only by a number that it lacks.
        if not self._layout.dialect.cuts and not all(wanted.values()):
            for reader in (self._read_with_arrow, self._read_with_numpy):
                try:
                    with lines.as_bytes() as window:
                        columns = reader(lines, window, wanted)
                except ShatterkitError:
                    raise
                except ValueError:
                    continue  # the careful reader will cope, or say what is wrong
                if columns is not None and _has_every_row(lines, window, wanted, len(columns[0])):
                    careful.report()
                    return columns
                if columns is not None:
                    break
        return careful.read()

    def _read_with_arrow(self, lines: Lines, window: Any, wanted: Wanted) -> list[Array] | None:
        small = lines.size < BLOCK  # importing Arrow would cost more than it saves
        if small or lines.encoding != "utf-8-sig" or not importlib.util.find_spec("pyarrow"):
            return None
        from pyarrow import csv as arrow
        from pyarrow import float64, string

        types = {str(n): string() if as_text else float64() for n, as_text in wanted.items()}
        table = arrow.read_csv(
            window,
            arrow.ReadOptions(column_names=[str(n) for n in range(len(self.names))]),
            arrow.ParseOptions(delimiter=self._layout.dialect.delimiter or " "),
            arrow.ConvertOptions(column_types=types, include_columns=list(types), null_values=[]),
        )
        return [table[key].to_numpy() for key in types]

    def _read_with_numpy(self, lines: Lines, window: Any, wanted: Wanted) -> list[Array] | None:
        # Reading every column, unwanted ones as one character, makes NumPy check each row's length.
        kinds = {True: "O", False: "f8", None: "U1"}
        fields = [(str(n), kinds[wanted.get(n)]) for n in range(len(self.names))]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of a table without rows
            options: Any = {"delimiter": self._layout.dialect.delimiter, "comments": None}
            table = np.loadtxt(lines.as_text(window), fields, quotechar='"', ndmin=1, **options)
        return [table[str(n)] for n in wanted]

    def _with_footer(
        self, lines: Lines, wanted: Wanted, columns: list[Array], is_whole: bool
    ) -> list[Array]:
        """A last line named "Total" or "Mean" is left out only if its numbers bear that out."""
        try:
            last = CarefulReader(lines, self._layout, wanted).read_alone(str(lines.footer))
        except FileError:
            last = []
        every = (
            columns
            if is_whole
            else self._read_lines(
                Lines(self._source, self._layout.skipped, Share(), _FOOTER), wanted
            )
        )
        pairs = [(x[0], y) for x, y in zip(last, every, strict=False) if x.dtype.kind == "f"]
        with np.errstate(all="ignore"):
            is_summary = not pairs or any(
                np.isnan(x) or np.isclose(x, np.nansum(y) / [1, max(len(y), 1)], 2e-3, 0).any()
                for x, y in pairs
            )
        if is_summary:
            warn(f"{self.path}: its last line is a total or a mean, and is left out")
            return columns
        warn(f"{self.path}: its last line is named like a total but is none, and is kept as a row")
        return [np.concatenate(pair) for pair in zip(columns, last, strict=True)]


def _has_every_row(lines: Lines, window: Any, wanted: Wanted, count: int) -> bool:
    """Whether a quick reader took no comment for a row, and lost no line between two stray quotes."""
    if window.has_hash and wanted.get(0, True) and any(map(starts_with_hash, lines)):
        return False
    return (
        not window.has_quote
        or lines.as_bytes().count_lines() == count
        or sum(bool(line.strip()) for line in lines) == count
    )
