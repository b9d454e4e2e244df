"""Reading 1e7 rows of text into a catalogue, beside pyarrow's bare CSV reader."""

import statistics
import tempfile
import timeit
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from shatterkit import read_catalog

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "points.csv"
    columns = np.random.default_rng(0).random((4, 10**7)).round(8)
    csv.write_csv(pa.table(dict(zip(("x", "y", "z", "weight"), columns, strict=True))), path)
    ours, theirs = (
        statistics.median(timeit.repeat(call, number=1, repeat=3))
        for call in (lambda: read_catalog(path), lambda: csv.read_csv(path))
    )
print(f"read_catalog: {ours:.2f} s; pyarrow: {theirs:.2f} s; ratio {ours / theirs:.2f}")
