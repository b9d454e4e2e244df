"""Vectors of complex numbers, as their real and imaginary parts."""

from typing import TypeAlias

from shatterkit._engine.jit.compiler import inline
from shatterkit._engine.simd.vector import Vec

Complex: TypeAlias = tuple[Vec, Vec]


@inline
def times(a: Complex, b: Complex) -> Complex:
    """The product."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def conjugate(a: Complex) -> Complex:
    """The conjugate."""
    return a[0], -a[1]
