"""Running the triangle rule over a sample."""

from typing import Any, NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, aligned, frozen, padded
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.trees.tree import frontier
from shatterkit._engine.walkers.pairs import roots_within
from shatterkit._engine.walkers.tuple_tasks import GrowingLists
from shatterkit._engine.walkers.tuples import walk_tuples
from shatterkit.correlation._covariance.tallies import PatchSums, Tally, fill_tallies
from shatterkit.correlation._fields.samples import Sample
from shatterkit.correlation._triangles.patch_sums import Histograms, layout
from shatterkit.correlation._triangles.rule import (
    BATCH,
    RINGS,
    VALUES,
    Source,
    TriangleGrid,
    TriangleLists,
    TriangleRule,
)

_LARGE_HISTOGRAM = 2**18  # bytes; fewer tasks then return fewer of them


class TriangleStatistic(NamedTuple):
    """The independent parts of a sum over triangles."""

    grid: TriangleGrid
    products: Any
    theta: float


def sum_triangles(
    statistic: TriangleStatistic, sample: Sample, tallies: list[Tally], runner: Runner
) -> None:
    """Add the statistic's values to the tallies, which take their shares of them in turn."""
    (grid, products, theta), tree = statistic, sample.tree
    mask = 2 ** (tree.n_roots - 1).bit_length() - 1
    keys = sample.input_rows() * (mask + 1) + (sample.patches() if mask else 0)
    source = Source(sample.blocks, frozen(keys), mask)
    height = tree.dimension + VALUES + len(sample.blocks.values)
    shape = tallies[0].count.size, padded(products.n_values)
    size = 8 * shape[0] * shape[1]
    nodes, homes = frontier(tree, 64 if mask and size > _LARGE_HISTOGRAM else 256)
    in_reach = roots_within(tree, nodes, tree, grid.reach2)

    def make_lists(capacity: int) -> TriangleLists:
        return TriangleLists(
            aligned((height, WIDTH)),
            aligned((height, capacity)),
            aligned((height, capacity)),
            np.zeros(RINGS + 1, np.int64),
            aligned((height, BATCH + WIDTH)),
            aligned((BATCH + WIDTH) * shape[1]),
            aligned(BATCH + WIDTH, np.int64),
            np.empty((2, len(tree.links) + 1), np.int64),
        )

    lists = GrowingLists(runner, make_lists, 16 * height)

    def work(task: int) -> PatchSums:
        first_row, entries = layout(homes[task], in_reach[task])
        roots = np.flatnonzero(in_reach[task]) if theta else homes[task : task + 1]
        seeds = np.column_stack([np.full(len(roots), nodes[task]), roots])

        def attempt(space: TriangleLists, needed: Array, halt: Array) -> PatchSums:
            sums = aligned((entries.row.max() + 1, *shape))
            histograms = Histograms(sums.reshape(len(sums), -1), frozen(first_row))
            rule = TriangleRule(source, grid, products, theta, space, needed, histograms)
            walk_tuples(rule, tree, seeds, np.zeros(2, np.bool_), halt)
            return PatchSums(sums, entries)

        return lists.attempt(attempt)

    most = 3 * int(in_reach.sum(axis=1).max(initial=1)) - 2
    fill_tallies(tallies, work, range(len(nodes)), runner, "triangles", most * size)
