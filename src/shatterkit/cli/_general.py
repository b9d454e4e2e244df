"""Subcommands that belong to no one statistic."""

import dataclasses
import logging
from pathlib import Path

import shatterkit
from shatterkit.cli._running import Run


def demo(*, seed: int = 1, run: Run = Run()) -> None:
    """Make a clustered mock, measure xi(r), print it and draw it (demo.png by default).

    Args:
        seed: Seed of the mock.
    """
    import numpy as np

    run = dataclasses.replace(run, plot=run.plot or Path("demo.png"))
    options = run.begin()
    data = shatterkit.mocks.thomas(100_000, box=500.0, clusters=20_000, width=2.0, seed=seed)
    randoms = shatterkit.mocks.uniform(300_000, box=500.0, seed=seed + 1)
    edges = np.geomspace(0.5, 12, 15)
    run.finish(shatterkit.correlation.clustering(data, randoms, edges=edges, patches=27, **options))
    logging.getLogger("shatterkit").info("the figure is in %s", run.plot)


def show(result: Path, /, *, run: Run = Run()) -> None:
    """Print a saved result, draw it, or save it in another format."""
    run.begin(result)
    run.finish(shatterkit.load(result))


def warmup() -> None:
    """Compile the common kernels for this CPU, so that the ranks of a job need not."""
    from shatterkit._warmup import warm_up

    warm_up()


COMMANDS = (demo, show, warmup)
