"""Moving expansions between caps in O(p^2), eight at a time.

Two charts are related by a rotation, z_S = (A z_T + B) / (A* - B* z_T). So in all three of Suo et
al.'s translations, the old series variable is U + D Z / (1 - V Z) in terms of the new one Z, and one
operator serves: a Taylor shift by U, a scaling by D, and a binomial sweep by V. It stays finite for
antipodal caps and at any depth.
"""

import math
from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, aligned, padded
from shatterkit._engine.jit.compiler import inline, subroutine
from shatterkit._engine.simd.complex import Complex, times
from shatterkit._engine.simd.vector import add_to, load, read, replaced, splat, store, transposed
from shatterkit.lensing._caps import Caps

MULTIPOLE_TO_MULTIPOLE, MULTIPOLE_TO_LOCAL, LOCAL_TO_LOCAL = range(3)

_U, _D, _V, _LOG = 0, 2, 4, 6
_SOURCE, _TARGET, _LENGTH = range(3)


class Queue(NamedTuple):
    """Translations that wait for a full vector."""

    order: int
    nodes: Array  # rows of sources and of targets, then the number waiting
    factors: Array  # (U, D, V as pairs, then ln |A|^2 or ln |B|^2; lanes)
    series: Array  # a row of expansions, with one lane for each translation


def row_length(order: int) -> int:
    """Numbers in one node's expansion."""
    return int(padded(2 * order + 4))


def make_queue(order: int) -> Queue:
    """An empty queue."""
    return Queue(
        order,
        np.zeros((3, WIDTH), np.int64),
        aligned((7, WIDTH)),
        aligned((row_length(order), WIDTH)),
    )


@subroutine
def enqueue(
    queue: Queue,
    kind: int,
    old: Caps,
    source: int,
    new: Caps,
    target: int,
    given: Array,
    out: Array,
) -> None:
    """Add `given[source]`, translated, to `out[target]`: now, or by the next `flush`."""
    cosine, same, crossed, step, across = 0.0, 0j, 0j, 0j, 0j
    for axis in range(3):
        m_old, m_new = old.basis(source, axis), new.basis(target, axis)
        c_old, c_new = old.centre(source, axis), new.centre(target, axis)
        cosine, same, crossed = (
            cosine + c_old * c_new,
            same + m_old * m_new.conjugate(),
            crossed + m_old * m_new,
        )
        step, across = step + (c_new - c_old) * m_old, across + (c_new + c_old) * m_old
    # The larger of A and B comes from a square root, and the smaller without cancellation from it.
    if cosine >= 0:
        a = _root(0.5 * same)
        b = 0.5 * step * _inverse(a)
    else:
        b = _root(-0.5 * crossed)
        a = 0.5 * across * _inverse(b)
    rho_old, rho_new = old.rho(source), new.rho(target)
    pivot = b if kind == MULTIPOLE_TO_LOCAL else a.conjugate() if kind == LOCAL_TO_LOCAL else a
    inverse = _inverse(pivot)
    if kind == MULTIPOLE_TO_LOCAL:
        u, d, v = rho_old * a.conjugate(), -rho_old * rho_new, -rho_new * a
    elif kind == LOCAL_TO_LOCAL:
        u, d, v = b * (1 / rho_old), rho_new / rho_old, rho_new * b.conjugate()
    else:
        u, d, v = -rho_old * b.conjugate(), rho_old / rho_new, b * (-1 / rho_new)
    lane = queue.nodes[_LENGTH, 0]
    for row, value in ((_U, u * inverse), (_D, d * inverse * inverse), (_V, v * inverse)):
        store(queue.factors, (row, lane), value.real)
        store(queue.factors, (row + 1, lane), value.imag)
    queue.factors[_LOG, lane] = math.log(pivot.real**2 + pivot.imag**2)
    queue.nodes[_SOURCE, lane], queue.nodes[_TARGET, lane], queue.nodes[_LENGTH, 0] = (
        source,
        target,
        lane + 1,
    )
    if lane + 1 == WIDTH:
        flush(queue, given, out)


@inline
def _inverse(z: complex) -> complex:
    return z.conjugate() * (1 / (z.real**2 + z.imag**2))


@inline
def _root(z: complex) -> complex:
    """Either square root of a number that is far from 0."""
    larger = math.sqrt(0.5 * (math.sqrt(z.real**2 + z.imag**2) + abs(z.real)))
    return (
        complex(larger, 0.5 * z.imag / larger)
        if z.real >= 0
        else complex(0.5 * z.imag / larger, larger)
    )


@inline
def _pair(rows: Array, row: int) -> Complex:
    return load(rows, (row, 0)), load(rows, (row + 1, 0))


@inline
def _set_term(series: Array, term: int, value: Complex) -> None:
    store(series, (2 + 2 * term, 0), value[0])
    store(series, (3 + 2 * term, 0), value[1])


@inline
def _plus_times(a: Complex, b: Complex, c: Complex) -> Complex:
    return a[0] + b[0] * c[0] - b[1] * c[1], a[1] + b[0] * c[1] + b[1] * c[0]


@subroutine
def flush(queue: Queue, given: Array, out: Array) -> None:
    """Carry out the waiting translations."""
    waiting, series, p, zero = queue.nodes[_LENGTH, 0], queue.series, queue.order, splat(0.0)
    if waiting == 0:
        return
    block = zero, zero, zero, zero, zero, zero, zero, zero
    for first in range(0, len(series), WIDTH):
        for lane in range(WIDTH):
            block = replaced(
                block,
                lane,
                load(given, (read(queue.nodes, (_SOURCE, min(lane, waiting - 1))), first)),
            )
        block = transposed(block)
        for row in range(WIDTH):
            store(series, (first + row, 0), block[row])

    u, d, v, strength = (
        _pair(queue.factors, _U),
        _pair(queue.factors, _D),
        _pair(queue.factors, _V),
        load(series, (0, 0)),
    )
    for start in range(p - 1, -1, -1):  # in this order no step waits for the one before
        here = _pair(series, 2 + 2 * start)
        for term in range(start, p):
            above = _pair(series, 4 + 2 * term)
            _set_term(series, term, _plus_times(here, u, above))
            here = above
    _set_term(series, 0, (load(series, (2, 0)) + strength * load(queue.factors, (_LOG, 0)), zero))
    power = d
    for term in range(1, p + 1):
        _set_term(series, term, times(_pair(series, 2 + 2 * term), power))
        power = times(power, d)
    for start in range(1, p):
        below = _pair(series, 2 + 2 * start)
        for term in range(start + 1, p + 1):
            here = _pair(series, 2 + 2 * term)
            _set_term(series, term, _plus_times(here, v, below))
            below = here
    power = v
    for term in range(1, p + 1):
        here, factor = _pair(series, 2 + 2 * term), strength * (2.0 / term)
        _set_term(series, term, (here[0] - factor * power[0], here[1] - factor * power[1]))
        power = times(power, v)

    for first in range(0, len(series), WIDTH):
        for row in range(WIDTH):
            block = replaced(block, row, load(series, (first + row, 0)))
        block = transposed(block)
        for lane in range(WIDTH):
            if lane < waiting:
                at = read(queue.nodes, (_TARGET, lane)), first
                add_to(out, at, block[lane])
    queue.nodes[_LENGTH, 0] = 0
