"""Elementary functions of float64 vectors, good to a few units in the last place."""

import math

from shatterkit._engine.jit.compiler import has_avx512, inline
from shatterkit._engine.simd.vector import (
    Vec,
    like,
    mask_bits,
    maximum,
    minimum,
    nearest_integer,
    reinterpret,
    rough_inverse_sqrt,
    sqrt,
    to_float,
    where,
)

_GUESSES = has_avx512()  # elsewhere the rough inverse root is already exact
_LN2 = math.log(2)
_LN2_HIGH = math.floor(_LN2 * 2**32) / 2**32  # its products with an exponent are exact
_LN2_LOW = 1.9082149292705877e-10
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD

ROUGH_EXP_ERROR = 4e-6  # relative

# Taylor coefficients, highest power first.
_EXP = tuple(1 / math.factorial(n) for n in range(12, -1, -1))
_EXP2 = tuple(_LN2**n / math.factorial(n) for n in range(5, -1, -1))
_ATANH = tuple(2 / (2 * n + 1) for n in range(9, -1, -1))
_ARCSIN = tuple(math.comb(2 * n, n) / 4**n / (2 * n + 1) for n in range(21, -1, -1))
_ARCSIN_SMALL = _ARCSIN[-6:]


@inline
def polynomial(x: Vec, coefficients: tuple[float, ...]) -> Vec:
    """Horner's rule, highest power first."""
    value = like(x, coefficients[0])
    for power in range(1, len(coefficients)):
        value = value * x + coefficients[power]
    return value


@inline
def exp(x: Vec) -> Vec:
    """e^x for x up to 709. It is 0 below -708, and for NaN."""
    clipped = minimum(maximum(x, -708.0), 709.0)
    exponent = nearest_integer(clipped * (1 / _LN2))
    rest = clipped - to_float(exponent) * _LN2_HIGH - to_float(exponent) * _LN2_LOW
    scale = reinterpret((exponent + 1023) << 52)
    return where(x >= -708.0, polynomial(rest, _EXP) * scale, 0.0)


@inline
def rough_exp2(x: Vec) -> Vec:
    """2^x for x up to 0, to ROUGH_EXP_ERROR. It is 2^-1020 below that, and for NaN."""
    x = maximum(x, -1020.0)
    exponent = nearest_integer(x)
    return reinterpret(reinterpret(polynomial(x - to_float(exponent), _EXP2)) + (exponent << 52))


@inline
def log(x: Vec) -> Vec:
    """The natural logarithm of positive, normal, finite numbers."""
    bits = reinterpret(x)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = reinterpret(bits - (exponent << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return to_float(exponent) * _LN2 + ratio * polynomial(ratio * ratio, _ATANH)


@inline
def inverse_sqrt(x: Vec) -> Vec:
    """1 / sqrt(x) for positive x, within two roundings, and if possible without the slow divider."""
    guess = rough_inverse_sqrt(x)
    if not _GUESSES:
        return guess
    miss = 1.0 - x * guess * guess
    return guess + guess * miss * (0.5 + miss * (0.375 + 0.3125 * miss))


@inline
def arcsin(x: Vec) -> Vec:
    """The inverse sine of x in [0, 1]."""
    if not mask_bits(x > 0.05):
        return x * polynomial(x * x, _ARCSIN_SMALL)
    folded = x > 0.5
    small = where(folded, sqrt(maximum(0.5 - 0.5 * x, 0.0)), x)
    angle = small * polynomial(small * small, _ARCSIN)
    return where(folded, math.pi / 2 - 2.0 * angle, angle)
