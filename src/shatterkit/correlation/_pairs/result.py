"""The base of results that are binned by separation."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit.correlation._covariance.resampling import Correlation
from shatterkit.result import bin_centres, grid_labels, record


@record
class TwoPoint(Correlation):
    """Base of results with bins of separation along their first axis."""

    edges: Array
    """In degrees on the sky, and otherwise in the unit of the positions."""
    mean_separation: Array | None = None
    """The weighted mean over each bin's pairs, if it was asked for."""

    _second_axes: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _order(cls, fields: Mapping[str, Any]) -> int:
        return 2

    @property
    def separation(self) -> Array:
        """The centre of each bin: its geometric mean if the bins are logarithmic."""
        return bin_centres(self.edges)

    def _labels(self) -> dict[str, Array]:
        axes = [(name, getattr(self, f"{name}_edges")) for name in self._second_axes]
        labels = grid_labels([("separation", self.edges), *(x for x in axes if x[1] is not None)])
        repeats = len(labels["separation_low"]) // len(self.separation)
        return {"separation": np.repeat(self.separation, repeats), **labels}

    def _units(self) -> dict[str, str | None]:
        names = "separation", "separation_low", "separation_high", "mean_separation"
        return dict.fromkeys((*names, "pi_low", "pi_high"), self.parameters["unit"])
