"""What the validation scripts share. Each prints what it measures, checks it, and draws a figure."""

import sys
import time
from pathlib import Path

import matplotlib as mpl
import numpy as np

from shatterkit.plot._canvas import COLOURS, STYLE, panels, tidy_ticks

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
import inputs

__all__ = ["check", "finish", "inputs", "panels", "relative", "seconds", "slope"]

mpl.rcParams.update(STYLE | {"axes.prop_cycle": mpl.cycler(color=COLOURS), "lines.markersize": 4})
_failures = []


def seconds(function, *arguments, repeats=1, **options):
    """The least time of some calls. Compile first."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function(*arguments, **options)
        times.append(time.perf_counter() - start)
    return min(times)


def slope(x, y):
    """The power of x that fits y best."""
    return np.polyfit(np.log(x), np.log(y), 1)[0]


def relative(found, exact):
    return np.linalg.norm(np.ravel(found - exact)) / np.linalg.norm(np.ravel(exact))


def check(holds, finding):
    print("ok    " if holds else "FAILED", finding, flush=True)
    if not holds:
        _failures.append(finding)


def finish(figure, name):
    """Write the figure to validation/output, and exit with an error if any check failed."""
    tidy_ticks(figure)
    for axes in figure.axes:
        if axes.get_legend_handles_labels()[0] and axes.get_legend() is None:
            axes.legend(frameon=False, fontsize=9)
    folder = Path(__file__).parent / "output"
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=100)
    sys.exit(bool(_failures))
