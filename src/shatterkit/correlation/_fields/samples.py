"""A catalogue's weights and fields, laid out beside its tree for the correlation kernels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from shatterkit._engine.arrays import Array, aligned, frozen
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.trees.build import TreeKind
from shatterkit._engine.trees.cells import BLOCK, Blocks, points_only, with_cells
from shatterkit._engine.trees.tree import Tree, to_slots
from shatterkit._inputs.checks import as_choice, as_number
from shatterkit._inputs.units import Unit
from shatterkit.catalog import Catalog
from shatterkit.correlation._covariance.patches import Patching
from shatterkit.correlation._fields import spinors
from shatterkit.correlation._pairs.products import FIELD, NUMBER, WEIGHT
from shatterkit.errors import InputError

Field = Literal["count", "scalar", "shear"]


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


def as_theta(theta: Any) -> float:
    """An opening angle."""
    return as_number(theta, "theta", 0, 1, unit=Unit("rad"))


def require_field(catalog: Catalog, field: Field) -> None:
    """Refuse a catalogue that lacks `field`, or whose geometry gives it no meaning."""
    if field != "count" and getattr(catalog, field) is None:
        raise InputError(f"this statistic needs a {field}, and {catalog} has none")
    if field == "shear" and catalog.geometry != "sky" and catalog.dimension != 2:
        raise InputError(
            "shears are correlated by angle: use catalog.on_sky(), or give no distances"
        )


def weighted_sample(
    catalog: Catalog, patching: Patching, runner: Runner, *, leaf_size: int, weights: bool = True
) -> Sample:
    """Points that carry only their weights, or nothing."""
    tree = patching.tree(catalog, runner, leaf_size=leaf_size)
    return Sample(tree, points_only(tree, to_slots(tree, *[catalog.weights][: int(weights)])))


def field_sample(
    catalog: Catalog,
    field: Field,
    patching: Patching,
    runner: Runner,
    *,
    largest_cell: float = 0.0,
    kind: TreeKind = "kd",
    extra: Sequence[Array] = (),
) -> Sample:
    """Points that carry a field, and cells of radius up to `largest_cell` if that is not 0.

    `extra` columns follow the field's rows, and are summed over cells. For a shear, the first two
    must be 1 and 0: see `spinors.fill_cells`.
    """
    as_choice(kind, "tree", ("kd", "ball"))
    tree = patching.tree(catalog, runner, kind=kind, leaf_size=BLOCK, fine=largest_cell > 0)
    first_extra = FIELD + (2 * catalog.dimension if field == "shear" else 1)
    values = aligned((first_extra + len(extra), len(tree.order)))
    values[first_extra:] = to_slots(tree, *extra)
    values[WEIGHT], values[NUMBER] = to_slots(tree, catalog.weights)[0], tree.order >= 0
    if field == "shear":
        spinors.fill_points(values, catalog, tree, runner)
    else:
        scalar = 1.0 if field == "count" else to_slots(tree, np.asarray(catalog.scalar))[0]
        values[FIELD] = values[WEIGHT] * scalar
    if largest_cell == 0:
        return Sample(tree, points_only(tree, values))
    blocks, members = with_cells(
        tree,
        values,
        runner,
        largest=largest_cell,
        on_sphere=catalog.geometry == "sky",
        additive=[*range(FIELD + (field != "shear")), *range(first_extra, len(values))],
    )
    if field == "shear":
        spinors.fill_cells(blocks, members, len(tree.order), runner, squares=bool(extra))
    return Sample(tree, Blocks(*map(frozen, blocks)))
