"""The binned n-point function of a scalar, for any n in any dimension."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shatterkit._engine.arrays import Array
from shatterkit._engine.running.memory import require_memory
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.trees.build import TreeKind
from shatterkit._geometry.space import describe_space
from shatterkit._inputs.checks import as_integer
from shatterkit._inputs.files import PathLike
from shatterkit._inputs.jobs import job
from shatterkit.catalog import Catalog, as_catalog
from shatterkit.correlation._covariance.patches import Patches, Patching
from shatterkit.correlation._covariance.resampling import pack
from shatterkit.correlation._fields.noise import variance_of_mean
from shatterkit.correlation._fields.samples import as_theta, field_sample, require_field
from shatterkit.correlation._pairs.binning import separation_bins, separation_edges
from shatterkit.correlation._tuples.matchers import make_matcher
from shatterkit.correlation._tuples.results import NPoint
from shatterkit.correlation._tuples.search import Walk
from shatterkit.correlation._tuples.sinks import ShapeHistogram

_MAX_ORDER = 11  # NumPy's arrays have at most 64 axes


@job()
def scalar_n_point(
    catalog: Catalog,
    *,
    order: int,
    edges: ArrayLike,
    theta: float = 0.0,
    tree: TreeKind = "kd",
    patches: Patches = None,
    threads: int | None = None,
    progress: bool | None = None,
    comm: Any = None,
    checkpoint: PathLike | None = None,
) -> NPoint:
    """The mean product of a scalar at `order` points, in bins of all their distances.

    The distances and the handedness fix a tuple up to a rotation; `NPoint` gives the layout. There
    are len(edges) - 1 bins for each of n (n - 1) / 2 distances, so keep them few. Other options are
    those of `shear_three_point`.
    """
    runner, catalog = Runner(threads, progress), as_catalog(catalog)
    require_field(catalog, "scalar")
    order, theta = as_integer(order, "order", 2, _MAX_ORDER), as_theta(theta)
    edges, on_sphere = separation_edges(edges, catalog), catalog.geometry == "sky"
    bins, space = separation_bins(edges, catalog), catalog.dimension - on_sphere
    frame = space if order > space else 0
    shape = (*[len(edges) - 1] * math.comb(order, 2), *([2] if frame else []), 3)
    patching = Patching(patches, [catalog], runner)
    tally = patching.tally(shape)
    sample = field_sample(
        catalog, "scalar", patching, runner, largest_cell=theta * np.sqrt(bins.edges[-1]), kind=tree
    )
    low, high = np.multiply.outer(edges[[0, -1]], np.ones((order, order)))
    matcher, _ = make_matcher(low, high, [0] * order, catalog)
    walk = Walk(sample.tree, sample.blocks, matcher, [range(patching.count)] * order, runner, theta)
    tasks, rows = walk.tasks(), sample.input_rows()
    most = max((len(seeds) for seeds, _ in tasks), default=0)
    require_memory(
        20.0 * tally.total.nbytes * most * runner.threads,
        "the threads' histograms",
        "use fewer bins",
    )

    def work(task: tuple[Array, Array]) -> Array:
        def sink() -> ShapeHistogram:
            scratch = (
                np.zeros((order + 1, order)),
                np.zeros(order, np.int64),
                np.zeros((catalog.dimension,) * 2),
            )
            return ShapeHistogram(
                bins, rows, frame, *scratch, np.zeros((len(task[0]), tally.count.size, 3))
            )

        return np.asarray(walk.run(sink, task[0], wholes=False)[0].sums)

    def merge(task: tuple[Array, Array], sums: Array) -> None:
        for owners, part in zip(task[1].tolist(), sums, strict=True):
            tally.add(owners, part.reshape(shape))

    runner.accumulate(work, tasks, merge, tally.arrays, "tuples")
    weight = tally.total[..., 1].copy()
    return NPoint._from_sums(
        {"zeta": np.sqrt(variance_of_mean([(catalog, "scalar")] * order, weight))},
        sums=pack(patching, {"tuples": tally, "n_a": patching.moments(catalog)}),
        edges=edges,
        ntuples=tally.count,
        weight=weight,
        parameters=describe_space(catalog)
        | {"order": order, "theta": theta, "tree": tree, "patch_key": patching.key},
    )
