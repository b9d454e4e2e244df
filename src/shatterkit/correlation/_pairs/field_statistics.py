"""Two-point functions of scalar and shear fields."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.trees.build import TreeKind
from shatterkit._geometry.space import describe_space
from shatterkit._inputs.files import PathLike
from shatterkit._inputs.jobs import job
from shatterkit.catalog import Catalog, Points, as_catalogs
from shatterkit.correlation._covariance.patches import Patches, Patching
from shatterkit.correlation._covariance.resampling import pack
from shatterkit.correlation._fields.noise import variance_of_mean
from shatterkit.correlation._fields.samples import Field, as_theta, field_sample, require_field
from shatterkit.correlation._pairs.binning import separation_bins, separation_edges
from shatterkit.correlation._pairs.blocks import CROSS, ORDERED, UNIQUE
from shatterkit.correlation._pairs.domains import pieces
from shatterkit.correlation._pairs.field_results import (
    FieldCorrelation,
    ScalarCorrelation,
    ShearCorrelation,
    TangentialShear,
)
from shatterkit.correlation._pairs.products import ScalarScalar, ScalarShear, ShearShear
from shatterkit.correlation._pairs.sums import sum_field, with_separation
from shatterkit.result import ratio

Kind = TypeVar("Kind", bound=FieldCorrelation)


@job(parts=("a", "b"))
def shear_shear(
    a: Catalog,
    b: Catalog | None = None,
    *,
    edges: ArrayLike,
    theta: float = 0.0,
    tree: TreeKind = "kd",
    mean_separation: bool = False,
    patches: Patches = None,
    threads: int | None = None,
    progress: bool | None = None,
    comm: Any = None,
    checkpoint: PathLike | None = None,
) -> ShearCorrelation:
    """xi+ and xi- of one shear catalogue or between two, in a plane or on the sphere.

    Coincident and antipodal points define no direction, and are left out.

    Args:
        a: A catalogue with a shear.
        b: Another, for a cross-correlation.
        edges: Bins [low, high) of separation; degrees on the sky.
        theta: The opening angle. A group of points acts as one at its centroid wherever its radius
            is at most `theta` times the separation. 0 is exact.
        tree: "kd", or "ball" for Zhang and Pen's bisection tree.
        mean_separation: Also find the weighted mean separation in each bin.
        patches: As for `pair_counts`.
        threads: As for `pair_counts`.
        progress: As for `pair_counts`.
    """
    options = edges, theta, tree, mean_separation, patches, Runner(threads, progress)
    return _correlate(ShearCorrelation, ("shear", "shear"), a, b, None, *options)


@job(parts=("lenses", "sources", "randoms"))
def tangential_shear(
    lenses: Points,
    sources: Catalog,
    *,
    edges: ArrayLike,
    randoms: Points | None = None,
    theta: float = 0.0,
    tree: TreeKind = "kd",
    mean_separation: bool = False,
    patches: Patches = None,
    threads: int | None = None,
    progress: bool | None = None,
    comm: Any = None,
    checkpoint: PathLike | None = None,
) -> TangentialShear:
    """The mean shear of `sources` around `lenses`, less that around `randoms` if they are given.

    Tangential alignment is positive. Other options are those of `shear_shear`.
    """
    options = edges, theta, tree, mean_separation, patches, Runner(threads, progress)
    return _correlate(TangentialShear, ("count", "shear"), lenses, sources, randoms, *options)


@job(parts=("a", "b"))
def scalar_shear(
    a: Catalog,
    b: Catalog | None = None,
    *,
    edges: ArrayLike,
    theta: float = 0.0,
    tree: TreeKind = "kd",
    mean_separation: bool = False,
    patches: Patches = None,
    threads: int | None = None,
    progress: bool | None = None,
    comm: Any = None,
    checkpoint: PathLike | None = None,
) -> TangentialShear:
    """The mean of the scalar of `a` times the tangential and cross shear of `b` around it.

    Without `b`, both come from `a`. Other options are those of `shear_shear`.
    """
    options = edges, theta, tree, mean_separation, patches, Runner(threads, progress)
    return _correlate(TangentialShear, ("scalar", "shear"), a, b, None, *options)


@job(parts=("a", "b"))
def scalar_scalar(
    a: Catalog,
    b: Catalog | None = None,
    *,
    edges: ArrayLike,
    theta: float = 0.0,
    tree: TreeKind = "kd",
    mean_separation: bool = False,
    patches: Patches = None,
    threads: int | None = None,
    progress: bool | None = None,
    comm: Any = None,
    checkpoint: PathLike | None = None,
) -> ScalarCorrelation:
    """The mean product of two scalars, in any geometry. Their means are not subtracted.

    Options are those of `shear_shear`.
    """
    options = edges, theta, tree, mean_separation, patches, Runner(threads, progress)
    return _correlate(ScalarCorrelation, ("scalar", "scalar"), a, b, None, *options)


@job(parts=("lenses", "sources", "randoms"))
def count_scalar(
    lenses: Points,
    sources: Catalog,
    *,
    edges: ArrayLike,
    randoms: Points | None = None,
    theta: float = 0.0,
    tree: TreeKind = "kd",
    mean_separation: bool = False,
    patches: Patches = None,
    threads: int | None = None,
    progress: bool | None = None,
    comm: Any = None,
    checkpoint: PathLike | None = None,
) -> ScalarCorrelation:
    """The mean scalar of `sources` around `lenses`, less that around `randoms` if they are given.

    Other options are those of `shear_shear`.
    """
    options = edges, theta, tree, mean_separation, patches, Runner(threads, progress)
    return _correlate(ScalarCorrelation, ("count", "scalar"), lenses, sources, randoms, *options)


def _correlate(
    result: type[Kind],
    fields: tuple[Field, Field],
    a: Points,
    b: Points | None,
    randoms: Points | None,
    edges: ArrayLike,
    theta: float,
    kind: TreeKind,
    mean_separation: bool,
    patches: Patches,
    runner: Runner,
) -> Kind:
    b, *lefts = as_catalogs(a if b is None else b, a, *([] if randoms is None else [randoms]))
    require_field(lefts[0], fields[0])
    require_field(b, fields[1])
    edges, theta = separation_edges(edges, b), as_theta(theta)
    bins = separation_bins(edges, b, directed=fields[1] == "shear")
    patching = Patching(patches, [b, *lefts], runner)
    field: Any = {ShearCorrelation: ShearShear, TangentialShear: ScalarShear}.get(
        result, ScalarScalar
    )()
    field = with_separation(field, b) if mean_separation else field
    layout: dict[str, Any] = {"largest_cell": theta * np.sqrt(bins.edges[-1]), "kind": kind}

    whole = field_sample(b, fields[1], patching, runner, **layout) if b._ranks.size == 1 else None
    tallies, variance = {"n_b": patching.moments(b)}, np.zeros(len(edges) - 1)
    for name, catalog in zip(("pairs", "randoms"), lefts, strict=False):
        pairing = CROSS if catalog is not b else UNIQUE if fields[0] == fields[1] else ORDERED
        tallies[name] = tally = patching.tally((len(edges) - 1, field.n_values))
        tallies[f"n_{name}"] = patching.moments(catalog)
        for first, second, way in pieces(catalog, b, pairing, np.sqrt(bins.edges[-1]), patching):
            left = right = whole or field_sample(second, fields[1], patching, runner, **layout)
            if way != UNIQUE:
                left = field_sample(first, fields[0], patching, runner, **layout)
            sum_field(field, left, right, bins, way, tally, runner, theta=theta, label=name)
        b._ranks.add_up(tally.arrays)
        corners = (catalog, fields[0]), (b, fields[1])
        noise = variance_of_mean(corners, tally.total[:, 1], shared=randoms is None)
        variance += noise * (2 if fields[0] == "shear" else 1)

    pairs = tallies["pairs"]
    return result._from_sums(
        dict.fromkeys(result.statistics + result._null_tests, np.sqrt(variance)),
        sums=pack(patching, tallies),
        edges=edges,
        npairs=pairs.count,
        weight=pairs.total[:, 1].copy(),
        shot_noise=np.sqrt(variance),
        mean_separation=ratio(pairs.total[:, -1], pairs.total[:, 1]) if mean_separation else None,
        parameters=describe_space(lefts[0], b, *lefts[1:])
        | {"fields": list(fields), "auto": lefts[0] is b, "theta": theta, "tree": kind}
        | {"patch_key": patching.key},
    )
