"""Numbers, quantities and bins, from the text of options."""

import re
from dataclasses import dataclass
from typing import Any

from cyclopts import Parameter

from shatterkit.errors import InputError


def quantity(text: str, name: str) -> Any:
    """A number, or a number and a unit such as 1arcmin."""
    from shatterkit._inputs.quantities import WithUnit
    from shatterkit._inputs.units import known_unit

    match = re.fullmatch(
        r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([^\d\s.,].*)?", text, re.I
    )
    if not match:
        raise InputError(
            f"{name} must be a number, perhaps with a unit as in 1arcmin, not {text!r}"
        )
    return WithUnit(float(match[1]), known_unit(match[2], name)) if match[2] else float(match[1])


def separations(text: str, catalog: Any, name: str) -> Any:
    """A comma-separated list, as plain numbers in the catalogue's unit."""
    from shatterkit._geometry.space import as_separations

    return as_separations([quantity(each, name) for each in text.split(",")], catalog, name)


def even_edges(low: float, high: float, count: int, name: str) -> Any:
    """The edges of `count` equal bins."""
    import numpy as np

    from shatterkit._inputs.checks import as_integer

    return np.linspace(low, high, as_integer(count, name, 1, 10**6) + 1)


def numbers(text: str | None, name: str) -> Any:
    """One plain number, or several separated by commas."""
    if text is None:
        return None
    try:
        values = [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(f"{name} must be numbers separated by commas, not {text!r}") from None
    return values[0] if len(values) == 1 else values


@Parameter(name="*", group="Bins")
@dataclass(frozen=True, kw_only=True)
class Bins:
    """Bins of separation.

    Args:
        min_sep: Lowest edge: degrees on the sky, unless it has a unit as in 1arcmin.
        max_sep: Highest edge.
        nbins: Number of bins.
        linear: Space the edges evenly, not logarithmically.
        edges: All the edges, separated by commas, in place of the options above.
    """

    min_sep: str | None = None
    max_sep: str | None = None
    nbins: int = 20
    linear: bool = False
    edges: str | None = None

    def for_catalog(self, catalog: Any) -> Any:
        """The edges, in the catalogue's unit."""
        import numpy as np

        if self.edges is not None and self.min_sep is None and self.max_sep is None:
            return separations(self.edges, catalog, "--edges")
        if self.edges is not None or self.min_sep is None or self.max_sep is None:
            raise InputError("give either --min-sep and --max-sep, or --edges")
        ends = separations(f"{self.min_sep},{self.max_sep}", catalog, "--min-sep or --max-sep")
        low, high = ends[:1], ends[1:]
        if len(ends) > 2 or not 0 <= low[0] < high[0]:
            raise InputError("--min-sep must be one number, not negative, and below --max-sep")
        if low[0] == 0 and not self.linear:
            raise InputError("logarithmic bins cannot start at 0; raise --min-sep, or add --linear")
        if not 1 <= self.nbins <= 10**6:
            raise InputError(f"--nbins must be from 1 to 1000000, not {self.nbins}")
        return (np.linspace if self.linear else np.geomspace)(low[0], high[0], self.nbins + 1)
