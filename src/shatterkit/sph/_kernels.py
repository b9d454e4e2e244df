"""Smoothing kernels. Each falls to zero at the smoothing length h."""

import math
from typing import Literal, NamedTuple

from shatterkit._engine.jit.compiler import inline
from shatterkit._engine.simd.vector import Vec, maximum
from shatterkit._inputs.checks import as_choice

KernelName = Literal["spline", "wendland"]

_SPLINE, _WENDLAND, _WENDLAND_ON_A_LINE = range(3)
_NORMS = {
    "spline": (4 / 3, 40 / (7 * math.pi), 8 / math.pi),
    "wendland": (5 / 4, 7 / math.pi, 10.5 / math.pi),
}


class Kernel(NamedTuple):
    """A shape, and the factor that makes its integral 1."""

    shape: int
    dimension: int
    norm: float


def kernel_named(name: str, dimension: int) -> Kernel:
    """The cubic spline, or Wendland's C2 function."""
    norm = _NORMS[as_choice(name, "kernel", _NORMS)][dimension - 1]
    shape = _SPLINE if name == "spline" else _WENDLAND if dimension > 1 else _WENDLAND_ON_A_LINE
    return Kernel(shape, dimension, norm)


@inline
def weight_and_slope(kernel: Kernel, r: Vec, per_h: Vec) -> tuple[Vec, Vec]:
    """W and dW/dr. Both are 0 where r is NaN."""
    q, height = r * per_h, kernel.norm * per_h
    for _ in range(kernel.dimension - 1):
        height *= per_h
    rim = maximum(1.0 - q, 0.0)
    rim2, q = rim * rim, 1.0 - rim
    if kernel.shape == _SPLINE:
        core = maximum(rim - 0.5, 0.0)
        weight, slope = 2.0 * rim2 * rim - 8.0 * core * core * core, 24.0 * core * core - 6.0 * rim2
    elif kernel.shape == _WENDLAND:
        weight, slope = rim2 * rim2 * (1.0 + 4.0 * q), -20.0 * q * rim2 * rim
    else:
        weight, slope = rim2 * rim * (1.0 + 3.0 * q), -12.0 * q * rim2
    return height * weight, height * per_h * slope
