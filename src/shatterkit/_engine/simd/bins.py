"""Finding the bin of a value exactly, for any edges, at the cost of one table look-up.

The leading bits of a float grow with its value, so they index a table of narrow *cells*. Nearly
every cell lies within one bin; only a value in a cell that holds an edge is compared with it.
Evenly spaced edges need no table, unless a value is so near to one that a rough quotient could err.
"""

from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import Array, frozen
from shatterkit._engine.jit.compiler import compiled_methods
from shatterkit._engine.simd.vector import (
    Mask,
    Vec,
    gather,
    mask_bits,
    nearest_integer,
    read,
    reinterpret,
    rough_inverse_sqrt,
    to_float,
    where,
)

_CELL_BITS = 15


class Ruler(NamedTuple):
    """For edges that are evenly spaced, or whose signed square roots are: bin = x * slope + offset."""

    of_roots: bool = False
    slope: float = 0.0
    offset: float = 0.0
    sure_within: float = 0.0  # of a bin's middle; 0 if the edges are not even


@compiled_methods
class Bins(NamedTuple):
    """Bins [edges[i], edges[i + 1])."""

    edges: Array
    table: Array
    """The bin of each cell; for a cell that holds an edge, the complement of its lowest bin."""
    lift: float
    shift: int
    first_cell: int
    ruler: Ruler

    def n_bins(self) -> int:
        return len(self.edges) - 1

    def edge(self, number: int) -> float:
        return read(self.edges, number)

    def covers(self, values: Vec) -> Mask:
        return (values >= self.edge(0)) & (values < self.edge(self.n_bins()))

    def bins_of(self, values: Vec, covered: Mask) -> Vec:
        """The bin of each `covered` value, and anything in the other lanes."""
        ruler = self.ruler
        if ruler.sure_within:
            x = values * rough_inverse_sqrt(abs(values)) if ruler.of_roots else values
            place = x * ruler.slope + ruler.offset
            numbers = nearest_integer(place)
            if not mask_bits(covered & ~(abs(place - to_float(numbers)) < ruler.sure_within)):
                return numbers
        values = where(covered, values, self.edge(0))
        numbers = gather(
            self.table, (reinterpret(values + self.lift) >> self.shift) - self.first_cell
        )
        unsure = numbers < 0
        numbers ^= numbers >> 63
        while mask_bits(unsure & covered):
            unsure = values >= gather(self.edges, numbers + 1)
            numbers = where(unsure & covered, numbers + 1, numbers)
        return numbers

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
    shift = max(int(bits[-1] - bits[0]).bit_length() - _CELL_BITS + 1, 0)
    edge_cells = (bits >> shift) - (bits[0] >> shift)
    cells = np.arange(edge_cells[-1] + 1)
    lowest = np.searchsorted(edge_cells[1:-1], cells, "left")
    highest = np.searchsorted(edge_cells[1:-1], cells, "right")
    table = np.where(lowest == highest, lowest, ~lowest).astype(np.int32)
    return Bins(
        frozen(edges), frozen(table), float(lift), shift, int(bits[0] >> shift), _ruler(edges)
    )


def _ruler(edges: Array) -> Ruler:
    for of_roots, x in ((False, edges), (True, np.sign(edges) * np.sqrt(np.abs(edges)))):
        width = (x[-1] - x[0]) / (len(x) - 1)
        miss = np.abs(x - x[0] - width * np.arange(len(x))).max()
        miss += np.abs(x).max() * (7e-5 if of_roots else 1e-14)  # a rough root has 14 bits
        if miss < 0.01 * width and width > 1e-140:
            return Ruler(
                of_roots, float(1 / width), float(-x[0] / width - 0.5), float(0.5 - miss / width)
            )
    return Ruler()
