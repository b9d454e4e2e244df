"""The smoothing kernels, as functions of u = r / h, and their integrals in any dimension."""

import math
from typing import Any, Literal

import numpy as np
from scipy import special

from shatterkit._engine.arrays import Array
from shatterkit._inputs.checks import as_choice

Kernel = Literal["gaussian", "epanechnikov", "spherical", "triangular", "exponential", "spline"]

NAMES = ("gaussian", "exponential", "epanechnikov", "spherical", "triangular", "spline")
GAUSSIAN, EXPONENTIAL, EPANECHNIKOV, SPHERICAL, TRIANGULAR, SPLINE, TABLE, COMPILED = range(8)


def kind_of(kernel: Any) -> int:
    """The number of a named kernel."""
    return NAMES.index(as_choice(kernel, "kernel", NAMES))


def log_moment(kind: int, power: int) -> float:
    """The logarithm of the integral of K(u) u^(power - 1) du, for K(0) = 1."""
    if kind == GAUSSIAN:
        return (power / 2 - 1) * math.log(2) + math.lgamma(power / 2)
    if kind == EXPONENTIAL:
        return math.lgamma(power)
    if kind == SPLINE:
        return float(math.log(2 - 0.5**power) + special.betaln(power, 4))
    return math.log(
        {EPANECHNIKOV: 2 / (power + 2), SPHERICAL: 1, TRIANGULAR: 1 / (power + 1)}[kind] / power
    )


def log_sphere(dimension: int) -> float:
    """The logarithm of the area of a unit sphere."""
    return math.log(2) + dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2)


def log_volume(kind: int, dimension: int) -> float:
    """The logarithm of the kernel's integral over space, at h = 1."""
    return log_sphere(dimension) + log_moment(kind, dimension)


def deviation(kind: int, dimension: int) -> float:
    """The kernel's standard deviation along one axis, at h = 1."""
    return math.sqrt(
        math.exp(log_moment(kind, dimension + 2) - log_moment(kind, dimension)) / dimension
    )


def _shape(kind: int, u: Array) -> Array:
    if kind == EXPONENTIAL:
        return np.asarray(np.exp(-u))
    rest = np.maximum(1 - u, 0)
    if kind == SPLINE:
        return np.asarray(2 * rest**3 - 8 * np.maximum(0.5 - u, 0) ** 3)
    return np.asarray(
        {EPANECHNIKOV: rest * (1 + u), SPHERICAL: 1.0 * (u < 1), TRIANGULAR: rest}[kind]
    )


def self_convolution(kind: int, dimension: int) -> tuple[Array, float, float]:
    """K * K, which is 1 at 0, on an even grid of u; the end of that grid; and its log volume."""
    reach = 30.0 + 3 * dimension if kind == EXPONENTIAL else 1.0
    distances = np.linspace(0, 2 * reach, 1025)
    radius = (np.arange(400) + 0.5) / 400 * reach
    turns = np.array([0, np.pi]) if dimension == 1 else (np.arange(60) + 0.5) / 60 * np.pi
    measure = np.outer(
        _shape(kind, radius) * (radius / reach) ** (dimension - 1),
        np.sin(turns) ** max(dimension - 2, 0),
    )
    along, across2 = np.outer(radius, np.cos(turns)), np.outer(radius, np.sin(turns)) ** 2
    values = np.array(
        [(measure * _shape(kind, np.sqrt((along - d) ** 2 + across2))).sum() for d in distances]
    )
    values = np.minimum.accumulate(values / values[0])
    values[-1] = 0
    moment = np.trapezoid(values * (distances / reach) ** (dimension - 1), distances)
    return (
        values,
        2 * reach,
        log_sphere(dimension) + math.log(moment) + (dimension - 1) * math.log(reach),
    )
