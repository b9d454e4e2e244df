"""A kernel as compiled code sees it: something that turns a buffer of u^2 into values."""

import math
from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, frozen
from shatterkit._engine.jit.compiler import compiled_methods, inline, subroutine
from shatterkit._engine.simd.callbacks import call_on
from shatterkit._engine.simd.elementary import exp
from shatterkit._engine.simd.vector import (
    Vec,
    lane_numbers,
    load,
    maximum,
    minimum,
    read,
    sqrt,
    store,
    where,
)
from shatterkit.density._kernels import (
    COMPILED,
    EPANECHNIKOV,
    EXPONENTIAL,
    GAUSSIAN,
    SPHERICAL,
    TABLE,
    TRIANGULAR,
)

NOTHING = frozen(np.zeros(0))


@compiled_methods
class Profile(NamedTuple):
    """A named kernel, a table over u from 0 to 1, or a user's compiled function."""

    kind: int
    table: Array = NOTHING
    address: int = 0
    turns2: Array = NOTHING  # u^2 on both sides of each point where it may stop being monotonic

    def apply(self, values: Array, length: int) -> None:
        """Replace whole vectors of u^2 by the kernel's values."""
        if self.kind == COMPILED:
            call_on(self.address, values, length)
        else:
            _apply(self.kind, self.table, values, length)

    def extremes(self, near2: float, far2: float, spare: Array) -> tuple[float, float]:
        """The least and greatest value over a range of u^2; infinite where that is unknown."""
        length = 2 + len(self.turns2)
        store(spare, 0, where(lane_numbers() == 0, near2, far2))
        for turn in range(len(self.turns2)):
            spare[2 + turn] = min(max(self.turns2[turn], near2), far2)
        self.apply(spare, (length + WIDTH - 1) // WIDTH * WIDTH)
        low, high = np.inf, -np.inf
        for place in range(length):
            value = read(spare, place)
            if math.isnan(value):
                return -np.inf, np.inf
            low, high = minimum(value, low), maximum(value, high)
        return low, high


@inline
def _compact(kind: int, u2: Vec) -> Vec:
    if kind == EPANECHNIKOV:
        return maximum(1.0 - u2, 0.0)
    if kind == SPHERICAL:
        return where(u2 < 1.0, 1.0, 0.0)
    outer, inner = maximum(1.0 - sqrt(u2), 0.0), maximum(0.5 - sqrt(u2), 0.0)
    return (
        outer if kind == TRIANGULAR else 2.0 * outer * outer * outer - 8.0 * inner * inner * inner
    )


@subroutine
def _apply(kind: int, table: Array, values: Array, length: int) -> None:
    if kind == GAUSSIAN:
        for place in range(0, length, WIDTH):
            store(values, place, exp(-0.5 * load(values, place)))
    elif kind == EXPONENTIAL:
        for place in range(0, length, WIDTH):
            store(values, place, exp(-sqrt(load(values, place))))
    elif kind == TABLE:
        for place in range(length):
            position = minimum(math.sqrt(read(values, place)), 1.0) * (len(table) - 1)
            below = min(int(position), len(table) - 2)
            store(
                values, place, table[below] + (position - below) * (table[below + 1] - table[below])
            )
    else:
        for place in range(0, length, WIDTH):
            store(values, place, _compact(kind, load(values, place)))
