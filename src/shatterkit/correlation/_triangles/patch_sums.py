"""A task's histograms. All its apexes lie in one patch p, and each other patch q in reach has three:

    for the triangles (p, q, q),    for (p, p, q),    and for (p, q, r), which enter r's as well.

So a triangle is added at most twice, and no histogram is kept for a pair or a triple of patches.
"""

from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._engine.jit.compiler import compiled_methods
from shatterkit._engine.simd.vector import read
from shatterkit.correlation._covariance.tallies import Entries

_TWO_THERE, _TWO_HOME, _ALL_APART = range(3)


@compiled_methods
class Histograms(NamedTuple):
    """Row 0 is for the triangles within p."""

    rows: Array  # (histograms, bins x values padded to whole vectors)
    first_row: Array  # of each patch; 0 for p

    def rows_for(self, near_patch: int, far_patch: int) -> tuple[int, int]:
        """The rows that a triangle enters. The second is -1 if it enters one."""
        near, far = read(self.first_row, near_patch), read(self.first_row, far_patch)
        if near == far:
            return near + _TWO_THERE, -1
        if near == 0 or far == 0:
            return near + far + _TWO_HOME, -1
        return near + _ALL_APART, far + _ALL_APART


def layout(home: int, in_reach: Array) -> tuple[Array, Entries]:
    """Each patch's first row, and how the rows enter the patches' sums."""
    others = np.flatnonzero(in_reach & (np.arange(len(in_reach)) != home))
    first_row = np.zeros(len(in_reach), np.int64)
    first_row[others] = 1 + 3 * np.arange(len(others))
    rows = first_row[others, None] + [_TWO_THERE, _TWO_HOME, _ALL_APART]
    parts = (
        Entries.of(0, home, 1, 1),
        Entries.of(rows, others[:, None], 1, np.array([2, 1, 1]) / 3),
        Entries.of(rows, home, [1, 1, 1 / 2], np.array([1, 2, 1 / 2]) / 3),
    )
    return first_row, Entries(*map(np.concatenate, zip(*parts, strict=True)))
