"""The scatter that noise in a field, independent from point to point, gives to a mean over tuples."""

from collections.abc import Sequence

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._geometry.space import summed
from shatterkit.catalog import Catalog
from shatterkit.correlation._fields.samples import Field
from shatterkit.result import ratio


def _mean(catalog: Catalog, field: Field) -> float:
    if field != "scalar":
        return float(field == "count")
    moment = summed(catalog, (catalog.weights * catalog.scalar).sum())
    return float(ratio(moment, summed(catalog, catalog.weights.sum())))


def shot_variance(catalog: Catalog, field: Field) -> float:
    """sum(w^2 f^2) / sum(w) for one component f of the field, a scalar being taken about its mean.

    If weights and noise do not depend on position, a mean over tuples of total weight W has a
    variance of the product of these, over W.
    """
    weights = catalog.weights
    total = summed(catalog, weights.sum())
    if total == 0:
        return np.nan
    squares: Array | float = 1.0
    if field == "shear":
        squares = np.abs(np.asarray(catalog.shear)) ** 2 / 2
    elif field == "scalar":
        squares = (np.asarray(catalog.scalar) - _mean(catalog, field)) ** 2
    return float(summed(catalog, (weights**2 * squares).sum()) / total)


def _scatter2(catalog: Catalog) -> float:
    """The variance of a scalar's mean."""
    return float(ratio(shot_variance(catalog, "scalar"), summed(catalog, catalog.weights.sum())))


def _significant_mean(catalog: Catalog, field: Field) -> float:
    """The size of a field's mean, less what its own noise would give it."""
    noise = _scatter2(catalog) if field == "scalar" else 0.0
    return float(np.sqrt(np.maximum(_mean(catalog, field) ** 2 - noise, 0)))


def variance_of_mean(
    corners: Sequence[tuple[Catalog, Field]], weight: Array, *, shared: bool = True
) -> Array:
    """Of the mean product of the corners' fields, over tuples of a given total weight.

    Beside the noise of each tuple, there is that of a scalar's mean, which all of them share.
    That term is right for evenly spread points; without `shared` it is left out.
    """
    means = np.array([_significant_mean(*corner) for corner in corners])
    levels = means**2 * [shot_variance(catalog, "count") for catalog, _ in corners]
    noises = [0.0 if field == "count" else shot_variance(x, field) for x, field in corners]
    each = 0.0  # prod(level + noise) - prod(level), without its cancellation
    for n, noise in enumerate(noises):
        each = each * (levels[n] + noise) + levels[:n].prod() * noise
    variance = np.abs(ratio(each, weight))
    for catalog, field in dict.fromkeys(corners) if shared else ():
        if field == "scalar":
            slope = sum(
                np.delete(means, n).prod() for n, x in enumerate(corners) if x == (catalog, field)
            )
            variance += slope**2 * _scatter2(catalog)
    return np.asarray(variance)
