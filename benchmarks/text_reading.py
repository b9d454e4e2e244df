"""Reading 1e7 rows of text into a catalogue, beside pyarrow's bare CSV reader."""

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
    calls = lambda: read_catalog(path), lambda: csv.read_csv(path)
    ours, theirs = np.median(
        [[timeit.timeit(x, number=1) for x in calls] for _ in range(7)], axis=0
    )
print(f"read_catalog: {ours:.2f} s; pyarrow: {theirs:.2f} s; ratio {ours / theirs:.2f}")
