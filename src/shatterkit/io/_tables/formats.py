"""Knowing a table's format from its first bytes, and never from its name."""

import re
from pathlib import Path

from shatterkit.errors import FileError
from shatterkit.io._hdf5 import is_hdf5
from shatterkit.io._tables import described_text, fits, hdf5, numpy_files, parquet, whole
from shatterkit.io._tables.base import Table, open_unpacked, unpacker_of
from shatterkit.io._tables.text import TextTable
from shatterkit.io._tables.text_layout import find_layout
from shatterkit.io._tables.text_source import TextSource

_BINARY_SUFFIXES = (".fits", ".fit", ".h5", ".hdf5", ".parquet", ".npy", ".npz")
_NOT_READ = {
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it first",
    b"\x1f\x9d": "compressed with Unix compress; unpack it first",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"ARROW1": "an Arrow or Feather file; save it as Parquet",
    b"SQLite format": "an SQLite database; export the table as CSV",
    b"#ASDF": "an ASDF file; save the table as FITS or HDF5",
}
_MARKUP = {
    r"\s*<[?!A-Za-z]": "HTML or XML, but no VOTable",
    r'\s*(\{\s*"|\[\s*[\[{])': "JSON",
    r"(?s).*?^[ \t]*+\\begin\{": "LaTeX",
}


def open_table(path: Path, choice: str | int | None = None) -> Table:
    """The table in a file. `choice` is a FITS HDU, an HDF5 group or dataset, or one of several tables."""
    with open_unpacked(path) as stream:
        head = stream.read(16)
    if unpacker_of(path) and head.startswith((b"\x89HDF", b"PAR1", b"\x93NUMPY", b"PK\x03\x04")):
        raise FileError(f"{path} is compressed, which only FITS and text may be; unpack it first")
    if head.startswith(b"SIMPLE  ="):
        return fits.FitsTable(path, choice)
    if is_hdf5(path):
        return hdf5.open_hdf5_table(path, choice)
    for magic, what in _NOT_READ.items():
        if head.startswith(magic):
            raise FileError(f"{path} is {what}")
    if head.startswith(b"PAR1"):
        table: Table = parquet.ParquetTable(path)
    elif head.startswith((b"\x93NUMPY", b"PK\x03\x04")):
        table = numpy_files.NumpyTable(path)
    elif path.suffix.lower() in _BINARY_SUFFIXES:
        raise FileError(
            f"{path} does not begin as a {path.suffix} file does: it is empty or foreign"
        )
    else:
        source = TextSource(path)
        if re.match(r"(?s)\s*<.*?<(\w+:)?VOTABLE\b|\s*<(\w+:)?VOTABLE\b", source.start):
            return whole.read_votable(path, choice)
        if re.search(r"(?m)^#Table\t", source.start):
            source, choice = described_text.vizier_table(source, choice), None
        table = _open_text(source)
    if choice is not None:
        raise FileError(f"{path} holds one table, so there is no table {choice!r} to choose")
    return table


def _open_text(source: TextSource) -> Table:
    start = source.start
    if start.startswith("# %ECSV"):
        return described_text.EcsvTable(source)
    if re.search(r"(?mi)^\s*Byte-by-byte Description", start):
        return whole.read_fixed_width(source, "cds")
    if re.match(r"#[KN] ", start) and re.search(r"(?m)^#N .*\n#U .*\n#F ", start):
        return whole.read_fixed_width(source, "daophot")
    if re.match(r"(?:\\.*+\n|[ \t]*+\n)*+(?:\|.*\|[ \t]*\n){1,4}(?:\s*+\Z|\s*+[^|])", start) and (
        start.startswith("\\") or whole.has_ipac_types(start)
    ):
        return whole.read_fixed_width(source, "ipac")
    for pattern, what in _MARKUP.items():
        if re.match(pattern, start, re.MULTILINE):
            raise FileError(f"{source.path} is {what}; save the table as CSV, ECSV or FITS")
    return TextTable(source, described_text.numbered_header(source) or find_layout(source))
