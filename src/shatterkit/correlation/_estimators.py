"""The estimator of Szapudi and Szalay, (D - R)^n / R^n, for any n."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit.correlation._covariance.patch_weights import Sums, weight_of_all
from shatterkit.result import ratio


def possible_tuples(moments: Array, order: int, power: int = 1) -> Any:
    """The sum over all sets of `order` points of their weights' product, to a power.

    Newton's identities give it from `moments[k]`, the sum of the weights' k-th powers.
    """
    sums = [1.0]
    for size in range(1, order + 1):
        terms = ((-1) ** (k - 1) * sums[size - k] * moments[k * power] for k in range(1, size + 1))
        sums.append(sum(terms) / size)
    return np.where(moments[0] >= order, sums[order], 0.0)[()]


def _possible_mixed(sums: Sums, n_data: int, n_randoms: int) -> Any:
    return possible_tuples(sums["n_d"], n_data) * possible_tuples(sums["n_r"], n_randoms)


def coefficients(sums: Sums, order: int) -> list[float]:
    """What the weight of the tuples with k = 0, 1, ... randoms is multiplied by in (D - R)^n.

    `sums` holds the moments of the data and of the randoms, as "n_d" and "n_r".
    """
    formulas = (
        functools.partial(_possible_mixed, n_data=order - k, n_randoms=k) for k in range(order + 1)
    )
    norms = (weight_of_all(sums, formula, order) for formula in formulas)
    return [float(ratio((-1) ** k * math.comb(order, k), norm)) for k, norm in enumerate(norms)]


def szapudi_szalay(weights: Sequence[Array], sums: Sums) -> Array:
    """The connected correlation, from the weights of the tuples with 0, 1, ... n randoms."""
    factors = coefficients(sums, len(weights) - 1)
    excess = sum(factor * weight for factor, weight in zip(factors, weights, strict=True))
    return ratio(excess, abs(factors[-1]) * weights[-1])


def shot_noise(random_weight: Array, data: Array, randoms: Array, order: int) -> Array:
    """The scatter of the estimator for unclustered points."""
    variance = 0.0
    for k in range(order + 1):
        first, second = (
            possible_tuples(data, order - k, power) * possible_tuples(randoms, k, power)
            for power in (1, 2)
        )
        variance += math.comb(order, k) ** 2 * float(ratio(second, first**2))
    return np.sqrt(np.abs(ratio(variance * possible_tuples(randoms, order), random_weight)))
