"""The fast path for two shears: nodes that lie in one bin are taken whole, to rounding error.

Turn both charts of `moments` so that their real axes run from node A to node B, a step t apart (on the
sky, t = tan(angle / 2)). Let X t and Y t be a point of each, and k = t^2 on the sky or 0 in a plane:

    xi- = a b (U* / U)^2,      U = 1 - X + Y + k X Y
    xi+ = a* b (V* / V)^2,     V = 1 + k X* - k Y + k X* Y

Each numerator is a polynomial of degree 2 in either point, and each denominator a power series. So
the sums over all pairs are sums of products of moments. The series are cut where the rest is below
rounding error, and eight pairs of nodes are done at a time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, aligned
from shatterkit._engine.jit.compiler import compiled_methods, inline, kernel, subroutine
from shatterkit._engine.simd.complex import Complex, conjugate, times
from shatterkit._engine.simd.vector import (
    Vec,
    largest,
    load,
    read,
    replaced,
    splat,
    sqrt,
    store,
    transposed,
)
from shatterkit._engine.trees.tree import Tree, may_wrap, node_range
from shatterkit._engine.walkers.pairs import DROP, OPEN, TAKE, Visit
from shatterkit.correlation._pairs.binners import Nodes
from shatterkit.correlation._pairs.by_points import ByPointsRule
from shatterkit.correlation._pairs.moments import (
    BASIS,
    BASIS_IMAG,
    CENTRE,
    N_POINTS,
    RHO,
    SLOWEST,
    TERMS,
    TOTAL_WEIGHT,
    Moments,
    order_for,
)
from shatterkit.correlation._pairs.rule import Histograms

_FEWEST_PAIRS = 128
_RISES = (np.arange(TERMS) + 2) / (np.arange(TERMS) + 1)
_NODE_A, _NODE_B, _SEED, _BIN = range(4)


class Queue(NamedTuple):
    """Pairs of nodes that wait for a full vector, and the room to work them out."""

    waiting: Array  # (4, lanes)
    length: Array
    turned: Array  # (A and B, (m, real and imaginary, n), lanes)
    series: Array  # (TERMS, lanes)
    results: Array  # (values, lanes)


def make_queue() -> Queue:
    """An empty one."""
    waiting, length = np.zeros((4, WIDTH), np.int64), np.zeros(1, np.int64)
    return Queue(waiting, length, *(aligned((*x, WIDTH)) for x in ((2, 6 * TERMS), [TERMS], [5])))


class Expansions(NamedTuple):
    """All that `flush` needs."""

    axes: Any
    left: Moments
    right: Moments
    queue: Queue
    sums: Histograms


@compiled_methods
class ExpandedRule(NamedTuple):
    """The pair rule for `ShearShear` in bins of separation. Call `flush` after the walk."""

    by_points: ByPointsRule
    expansions: Expansions

    def judge(self, a: Tree, b: Tree, visit: Visit) -> tuple[int, int, int]:
        near2, far2 = node_range(a, visit.a, b, visit.b)
        nodes = Nodes(a, b, visit, near2, far2)
        low, high = self.by_points.exact.binner.undecided(nodes)
        if low == high:
            return DROP, low, high
        whole = self.by_points.exact.binner.holds_whole(nodes, low) and _converges(
            self.expansions, visit
        )
        whole = whole and a.n_points(visit.a) * b.n_points(visit.b) >= _FEWEST_PAIRS
        return TAKE if whole and not may_wrap(a, visit.a, b, visit.b) else OPEN, low, high

    def take(self, a: Tree, b: Tree, visit: Visit) -> None:
        queue = self.expansions.queue
        lane = queue.length[0]
        for row, item in enumerate((visit.a, visit.b, visit.seed, visit.low)):
            store(queue.waiting, (row, lane), item)
        queue.length[0] = lane + 1
        if lane + 1 == WIDTH:
            _work_off(self.expansions)

    def pair_up(self, a: Tree, b: Tree, visit: Visit) -> None:
        self.by_points.pair_up(a, b, visit)


@kernel
def flush(expansions: Expansions) -> None:
    """Add the pairs of nodes that still wait."""
    if expansions.queue.length[0]:
        _work_off(expansions)


@inline
def _converges(expansions: Expansions, visit: Visit) -> bool:
    here, there, chord2 = expansions.left.charts, expansions.right.charts, 0.0
    for axis in range(len(expansions.axes)):
        chord2 += (
            read(there, (visit.b, CENTRE + axis)) - read(here, (visit.a, CENTRE + axis))
        ) ** 2
    radii = read(here, (visit.a, RHO)) + read(there, (visit.b, RHO))
    if len(expansions.axes) == 2:
        return radii < SLOWEST * math.sqrt(chord2)
    t = math.sqrt(chord2 / (4 - chord2))
    return t < 1 and radii * (1 + 0.5 * t) < SLOWEST * t


@inline
def _across_lanes(table: Array, nodes: Array, start: int) -> tuple[Vec, ...]:
    """Eight columns of a table, with one node in each lane."""
    zero = splat(0.0)
    rows = zero, zero, zero, zero, zero, zero, zero, zero
    for lane in range(WIDTH):
        rows = replaced(rows, lane, load(table, (read(nodes, lane), start)))
    return transposed(rows)


@subroutine
def _work_off(expansions: Expansions) -> None:
    queue, dimension = expansions.queue, len(expansions.axes)
    waiting, length = queue.waiting, queue.length[0]
    for lane in range(length, WIDTH):
        waiting[_NODE_A, lane], waiting[_NODE_B, lane] = waiting[_NODE_A, 0], waiting[_NODE_B, 0]
    here = _across_lanes(expansions.left.charts, waiting[_NODE_A], 0)
    there = _across_lanes(expansions.right.charts, waiting[_NODE_B], 0)
    step, chord2 = (splat(0.0), splat(0.0), splat(0.0)), splat(0.0)
    for axis in range(dimension):
        step = replaced(step, axis, there[CENTRE + axis] - here[CENTRE + axis])
        chord2 += step[axis] * step[axis]
    k = chord2 / (4.0 - chord2) if dimension == 3 else splat(0.0)
    per_t = 1.0 / sqrt(k if dimension == 3 else chord2)
    ratio, bend = (here[RHO] + there[RHO]) * per_t, 0.5 * sqrt(k)
    order, order_plus = (
        order_for(largest(ratio * (1.0 + bend))),
        order_for(largest(ratio * (k + bend))),
    )
    for side, (moments, rho) in enumerate(
        ((expansions.left, here[RHO]), (expansions.right, there[RHO]))
    ):
        phase = _phase(moments.charts, waiting[side], step)
        _turn(moments.terms, waiting[side], phase, rho * per_t, order, queue.turned[side])
    minus = _contract(queue, (splat(-1.0), splat(1.0), k), order, 1.0)
    plus = _contract(queue, (k, -k, k), order_plus, -1.0)[0]
    values = (
        here[N_POINTS] * there[N_POINTS],
        here[TOTAL_WEIGHT] * there[TOTAL_WEIGHT],
        0.5 * (plus + minus[0]),
        0.5 * (plus - minus[0]),
        minus[1],
    )
    for value in range(len(values)):
        store(queue.results, (value, 0), values[value])
    for lane in range(length):
        for value in range(len(values)):
            index = read(waiting, (_BIN, lane)) * len(values) + value
            expansions.sums.add(
                read(waiting, (_SEED, lane)), index, read(queue.results, (value, lane))
            )
    queue.length[0] = 0


@inline
def _phase(charts: Array, nodes: Array, step: tuple[Vec, ...]) -> Complex:
    """exp(-i phi), for the direction phi of the step in each chart."""
    basis, re, im = _across_lanes(charts, nodes, BASIS), splat(0.0), splat(0.0)
    for axis in range(3):
        re, im = re + step[axis] * basis[axis], im + step[axis] * basis[BASIS_IMAG - BASIS + axis]
    inverse = 1.0 / sqrt(re * re + im * im)
    return re * inverse, im * inverse


@inline
def _turn(terms: Array, nodes: Array, phase: Complex, size: Vec, order: int, out: Array) -> None:
    """The moments in the turned chart, and in units of t."""
    unit, factor = (size * phase[0], size * phase[1]), times(phase, phase)
    for m in range(3):
        power, first = factor, 2 * m * TERMS
        for start in range(first, first + order + 1, WIDTH):
            re, im = _across_lanes(terms, nodes, start), _across_lanes(terms, nodes, start + TERMS)
            for n in range(WIDTH):
                turned, power = times((re[n], im[n]), power), times(power, unit)
                store(out, (start + n, 0), turned[0])
                store(out, (start + TERMS + n, 0), turned[1])
        factor = times(factor, conjugate(unit))


@inline
def _moment(turned: Array, side: int, m: int, n: int) -> Complex:
    return load(turned, (side, 2 * m * TERMS + n, 0)), load(
        turned, (side, (2 * m + 1) * TERMS + n, 0)
    )


@inline
def _contract(queue: Queue, form: tuple[Vec, Vec, Vec], order: int, sign: float) -> Complex:
    """The sum of a b (W* / W)^2 for W = 1 + p X + q Y + r X Y. A sign of -1 conjugates A's moments.

    The coefficients f[n][j] of X^n Y^j in W^-2 obey

        f[n][0] = (n + 1) (-p)^n,
        f[n][j + 1] = -p f[n - 1][j + 1] - (j + 2) / (j + 1) (q f[n][j] + r f[n - 1][j]).
    """
    (p, q, r), series, turned, zero = form, queue.series, queue.turned, splat(0.0)
    numerator = (
        (splat(1.0), 2.0 * p, p * p),
        (2.0 * q, 2.0 * (r + p * q), 2.0 * p * r),
        (q * q, 2.0 * q * r, r * r),
    )  # of conj(Y)^m' conj(X)^m
    for j in range(order + 1):
        store(series, (j, 0), zero)
    result, power = (zero, zero), splat(1.0)
    for n in range(order + 1):
        of_b, f, before = (
            (zero, zero, zero, zero, zero, zero),
            (n + 1.0) * power,
            load(series, (0, 0)),
        )
        for j in range(order - n + 1):
            store(series, (j, 0), f)
            for row in range(6):
                of_b = replaced(of_b, row, of_b[row] + f * load(turned, (1, row * TERMS + j, 0)))
            ahead = load(series, (min(j + 1, TERMS - 1), 0))
            f, before = -p * ahead - _RISES[j] * r * before - _RISES[j] * q * f, ahead
        for m_b in range(3):
            re = im = zero
            for m in range(3):
                moment = _moment(turned, 0, m, n)
                re, im = re + numerator[m_b][m] * moment[0], im + numerator[m_b][m] * moment[1]
            term = times((re, sign * im), (of_b[2 * m_b], of_b[2 * m_b + 1]))
            result = result[0] + term[0], result[1] + term[1]
        power *= -p
    return result
