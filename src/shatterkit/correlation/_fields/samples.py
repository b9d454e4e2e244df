"""A catalogue's weights and fields, laid out beside its tree for the correlation kernels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from shatterkit._engine.arrays import Array, aligned, frozen
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.trees.build import TreeKind
from shatterkit._engine.trees.cells import BLOCK, Blocks, points_only, with_cells
from shatterkit._engine.trees.tree import START, Tree, to_slots
from shatterkit._inputs.checks import as_choice, as_number
from shatterkit._inputs.units import Unit
from shatterkit.catalog import Catalog
from shatterkit.correlation._covariance.patches import Patching
from shatterkit.correlation._fields.kinds import NUMBER, WEIGHT, Field
from shatterkit.correlation._fields.spinors import Cells


class Opening(NamedTuple):
    """The opening angle, within which a cell stands in for its points, and the tree that has them."""

    theta: float = 0.0
    tree: TreeKind = "kd"

    @classmethod
    def checked(cls, theta: Any, tree: Any = "kd") -> "Opening":
        angle = as_number(theta, "theta", 0, 1, unit=Unit("rad"))
        return cls(angle, as_choice(tree, "tree", ("kd", "ball")))


@dataclass(frozen=True)
class Sample:
    """A tree with one root per patch, and the values that its points and cells carry."""

    tree: Tree
    blocks: Blocks

    def input_rows(self) -> Array:
        """Each place's row in the input, as a float. Cells continue the numbering."""
        rows = np.arange(self.blocks.coords.shape[1], dtype=float)
        rows[: len(self.tree.order)] = self.tree.order
        return frozen(rows)

    def patches(self) -> Array:
        """Each place's patch."""
        tree, spans = self.tree, self.blocks.spans
        slots = np.arange(self.blocks.coords.shape[1])
        nodes = np.flatnonzero(spans[:, START] != tree.links[:, START])  # those that have cells
        slots[spans[nodes, START, None] + np.arange(BLOCK)] = tree.links[nodes, START, None]
        return np.searchsorted(tree.links[1 : tree.n_roots, START], slots, "right")


def weighted_sample(
    catalog: Catalog, patching: Patching, runner: Runner, *, leaf_size: int, weights: bool = True
) -> Sample:
    """Points that carry only their weights, or nothing."""
    tree = patching.tree(catalog, runner, leaf_size=leaf_size)
    return Sample(tree, points_only(tree, to_slots(tree, *[catalog.weights][: int(weights)])))


def field_sample(
    catalog: Catalog,
    fields: Sequence[Field],
    patching: Patching,
    runner: Runner,
    *,
    opening: Opening,
    reach2: float,
    extra: Sequence[Array] = (),
    coherence: bool = False,
) -> Sample:
    """Points that carry some fields, and the cells that could serve at separations in reach.

    `extra` columns follow the fields' rows, and are summed over cells. With `coherence`, two last
    rows hold the parts of sum(v^2) / sum(v)^2 over a cell, for a field v with a spin.
    """
    tree = patching.tree(
        catalog, runner, kind=opening.tree, leaf_size=BLOCK, fine=opening.theta > 0
    )
    first_extra = max(field.row + len(field.columns) for field in fields)
    end = first_extra + len(extra)
    values = aligned((end + 2 * coherence, len(tree.order)))
    values[first_extra:end], values[end : end + 1] = to_slots(tree, *extra), 1.0
    values[WEIGHT], values[NUMBER] = to_slots(tree, catalog.weights)[0], tree.order >= 0
    for field in fields:
        field.fill_points(values, catalog, tree, runner)
    if opening.theta == 0:
        return Sample(tree, points_only(tree, values))
    own = [row for field in fields for row in field.additive_rows]
    blocks, members = with_cells(
        tree,
        values,
        runner,
        largest=opening.theta * np.sqrt(reach2),
        on_sphere=catalog.geometry == "sky",
        additive=[WEIGHT, NUMBER, *own, *range(first_extra, end)],
    )
    for field in fields:
        field.fill_cells(blocks, Cells(members, len(tree.order), blocks.values[end:]), runner)
    return Sample(tree, Blocks(*map(frozen, blocks)))
