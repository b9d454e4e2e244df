"""Noticing a box that does not belong to the points in a file."""

import numpy as np

from shatterkit._engine.arrays import Array

_MARGIN = 0.1  # of a side; redshift space and drifting leave particles a little outside


def far_outside(positions: Array, box: Array) -> str | None:
    """What to say of points that lie neither in [0, L) nor in [-L/2, L/2), and will be wrapped."""
    if not positions.size or positions.reshape(len(positions), -1).shape[1] != len(box):
        return None
    if positions.min() >= -_MARGIN * box.min() and positions.max() <= (1 + _MARGIN) * box.min():
        return None
    for axis, (column, side) in enumerate(
        zip(positions.reshape(len(positions), -1).T, box, strict=True)
    ):
        finite = column[np.isfinite(column)]
        low, high = finite.min(initial=0) / side, finite.max(initial=0) / side
        if not any(start - _MARGIN <= low and high <= start + 1 + _MARGIN for start in (0, -0.5)):
            return (
                f"positions run from {finite.min():g} to {finite.max():g} along axis {axis}, far outside "
                f"the periodic box of {side:g}, and are wrapped into it"
            )
    return None
