"""The characters of a text file, and runs of its lines."""

import codecs
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from shatterkit.errors import FileError
from shatterkit.io._tables.base import Share, open_unpacked

LONGEST_LINE, LONGEST_HEADER = 2**20, 2**24
"""In characters."""

BLOCK = 2**22
_START = 2**18


class TextSource:
    """A text file in any usual encoding, which may be compressed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open_unpacked(path) as stream:
            head = stream.read(2**16)
        self.encoding = self._find_encoding(head)
        self.lines_end_in_newline_byte = self.encoding in (
            "utf-8-sig",
            "latin-1",
        ) and not re.search(rb"\r[^\n]", head)
        with self.open_text() as stream:
            self.start = stream.read(_START)
            """Enough to tell the format from."""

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

    def open_text(self) -> IO[str]:
        """From the start."""
        return io.TextIOWrapper(open_unpacked(self.path), self.encoding, errors="replace")

    def lines_of(self, stream: IO[str]) -> Iterator[str]:
        """Lines without their ends. One that is too long is refused before it is all in memory."""
        while line := stream.readline(LONGEST_LINE + 1):
            if len(line) > LONGEST_LINE:
                raise self.line_too_long()
            yield line.rstrip("\n")

    def line_too_long(self) -> FileError:
        """The error for that."""
        return FileError(
            f"{self.path} has a line of over {LONGEST_LINE} characters; is it a table?"
        )

    def head(self, rows: int) -> list[str]:
        """The first lines, as far as some that are neither blank nor comments."""
        with self.open_text() as stream:
            return self._head_of(stream, rows)

    def _head_of(self, stream: IO[str], rows: int) -> list[str]:
        lines, size, body = [], 0, 0
        for line in self.lines_of(stream):
            lines.append(line)
            size += len(line) + 32  # so that blank lines count too
            if line.lstrip()[:1] not in ("", "#"):
                rows, body = rows - 1, body + len(line)
            if rows == 0 or body > LONGEST_LINE:
                break
            if size > LONGEST_HEADER:
                raise FileError(f"{self.path} has no rows in its first {LONGEST_HEADER} characters")
        return lines


class Excerpt(TextSource):
    """Some lines of a file. Those above are blank, so that errors give the file's own numbers."""

    def __init__(self, source: TextSource, kept: range) -> None:
        self.path, self.encoding, self.lines_end_in_newline_byte = source.path, "utf-8-sig", False
        with source.open_text() as stream:
            lines = itertools.islice(source.lines_of(stream), kept.start, kept.stop)
            self._text = "\n".join(lines) + "\n"
        self.start, self._above = self._text[:_START], kept.start

    def open_text(self) -> IO[str]:
        return io.StringIO("\n" * self._above + self._text)

    def head(self, rows: int) -> list[str]:
        with io.StringIO(self._text) as stream:
            return [""] * self._above + self._head_of(stream, rows)


class _Window(io.RawIOBase):
    """Some bytes of a stream, which it closes. It notes the marks that quick readers get wrong."""

    def __init__(self, stream: Any, start: int, length: int, source: TextSource) -> None:
        self._stream, self._left, self._source, self._unbroken = stream, length, source, 0
        self.has_quote = self.has_hash = False
        stream.seek(start)

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        block: bytes = self._stream.read(self._left if size < 0 else min(size, self._left))
        self._left -= len(block)
        self.has_quote, self.has_hash = (
            self.has_quote or b'"' in block,
            self.has_hash or b"#" in block,
        )
        end = block.rfind(b"\n")
        self._unbroken = self._unbroken + len(block) if end < 0 else len(block) - end
        if self._unbroken > 4 * LONGEST_LINE:
            raise self._source.line_too_long()
        return block

    def readinto(self, buffer: Any) -> int:
        block = self.read(len(buffer))
        buffer[: len(block)] = block
        return len(block)

    def count_lines(self) -> int:
        """Those at the end that are empty do not count."""
        count, last = 0, b""
        with self:
            for last in iter(lambda: self.read(BLOCK), b""):
                count += int(np.count_nonzero(np.frombuffer(last, np.uint8) == ord("\n")))
        return count - last[len(last.rstrip()) :].count(b"\n") + bool(last.strip())

    def close(self) -> None:
        self._stream.close()
        super().close()


class Lines:
    """A run of whole lines, chosen by its share of the bytes. The others are never parsed."""

    def __init__(self, source: TextSource, skipped: int, share: Share, footer: Any = None) -> None:
        """`footer` is a pattern for a last line to set aside."""
        self.source, self.encoding = source, source.encoding
        self._open: Any = lambda: open_unpacked(source.path)
        if not source.lines_end_in_newline_byte:
            with source.open_text() as text:
                recoded = b"".join(f"{line}\n".encode() for line in source.lines_of(text))
            self.encoding, self._open = "utf-8-sig", lambda: io.BytesIO(recoded)
        with self._open() as stream:
            first = sum(len(stream.readline()) for _ in range(skipped))
            size = stream.seek(0, io.SEEK_END)
            stream.seek(self._line_from(stream, max(size - 4096, first)))
            found = footer and footer.search(stream.read())
            self.footer = found[0].decode(self.encoding, "replace").strip("\r\n") if found else None
            size -= len(found[0]) if found else 0
            own = share.rows(size - first)
            self._start, end = (self._line_from(stream, first + x) for x in (own.start, own.stop))
        self.size = end - self._start

    def _line_from(self, stream: Any, place: int) -> int:
        """Where the first line starts that does not start before `place`."""
        stream.seek(max(place - 1, 0))
        rest = len(stream.readline(4 * LONGEST_LINE))
        if rest == 4 * LONGEST_LINE:
            raise self.source.line_too_long()
        return place and place - 1 + rest

    def as_bytes(self) -> _Window:
        """A new stream of the run."""
        return _Window(self._open(), self._start, self.size, self.source)

    def as_text(self, window: _Window) -> IO[str]:
        """Such a stream, decoded."""
        return io.TextIOWrapper(io.BufferedReader(window, 2**16), self.encoding, errors="replace")

    def number_in_file(self, number: int) -> int:
        """The number in the whole file of one of these lines."""
        with _Window(self._open(), 0, self._start, self.source) as before:
            return number + sum(x.count(b"\n") for x in iter(lambda: before.read(BLOCK), b""))

    def __iter__(self) -> Iterator[str]:
        with self.as_text(self.as_bytes()) as stream:
            yield from self.source.lines_of(stream)
