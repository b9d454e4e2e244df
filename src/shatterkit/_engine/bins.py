"""Finding the bin of a value exactly, for any edges, at the cost of one table look-up.

The leading bits of a float grow with its value, so they index a table of narrow *cells*. Nearly
every cell lies within one bin; only a value in a cell that holds an edge is compared with it.
"""

from typing import NamedTuple

import numpy as np

from shatterkit._engine.compiler import compiled_methods
from shatterkit._engine.memory import Array, frozen
from shatterkit._engine.vector import Mask, Vec, read, reinterpret

CELL_BITS = 15


@compiled_methods
class Bins(NamedTuple):
    """Bins [edges[i], edges[i + 1])."""

    edges: Array
    table: Array
    """The bin of each cell; for a cell that holds an edge, the complement of its lowest bin."""
    lift: float
    shift: int
    first_cell: int

    def n_bins(self) -> int:
        return len(self.edges) - 1

    def edge(self, number: int) -> float:
        return read(self.edges, number)

    def covers(self, values: Vec) -> Mask:
        return (values >= self.edge(0)) & (values < self.edge(self.n_bins()))

    def cells_of(self, values: Vec) -> Vec:
        """The cells of values that the bins cover."""
        return (reinterpret(values + self.lift) >> self.shift) - self.first_cell

    def bin_of(self, cell: int, values: Array, row: int, place: int) -> int:
        """The bin of `values[row, place]`, whose cell is known."""
        number = read(self.table, cell) + 0  # widened from the table's 32 bits
        if number < 0:
            number = ~number
            while read(values, (row, place)) >= self.edge(number + 1):
                number += 1
        return number

    def narrow(self, least: float, greatest: float, low: int, high: int) -> tuple[int, int]:
        """Of the bins [low, high), those that values from `least` to `greatest` can fall in."""
        while low < high and self.edge(low + 1) <= least:
            low += 1
        while low < high and self.edge(high - 1) > greatest:
            high -= 1
        return low, high


def make_bins(edges: Array) -> Bins:
    """Bins from finite edges that do not decrease."""
    edges = np.array(edges, np.float64)
    span = edges[-1] - edges[0]
    # Cells are spaced logarithmically above zero, so lift the edges just clear of it.
    lift = 0.0
    if edges[0] < 0:
        lift = span - 2 * edges[0]
    elif edges[0] < 1e-9 * span:
        lift = max(edges[edges > edges[0]][0], 1e-9 * span)
    bits = (edges + lift).view(np.int64)
    shift = max(int(bits[-1] - bits[0]).bit_length() - CELL_BITS + 1, 0)
    edge_cells = (bits >> shift) - (bits[0] >> shift)
    cells = np.arange(edge_cells[-1] + 1)
    lowest = np.searchsorted(edge_cells[1:-1], cells, "left")
    highest = np.searchsorted(edge_cells[1:-1], cells, "right")
    table = np.where(lowest == highest, lowest, ~lowest).astype(np.int32)
    return Bins(frozen(edges), frozen(table), float(lift), shift, int(bits[0] >> shift))
