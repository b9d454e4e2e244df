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
    Mask,
    Vec,
    count,
    lane_numbers,
    largest,
    load,
    mask_bits,
    pack,
    read,
    replaced,
    splat,
    sqrt,
    store,
    transposed,
    where,
)
from shatterkit._engine.trees.tree import CHILD, Tree, may_wrap, node_range, points_range
from shatterkit._engine.walkers.pairs import DROP, OPEN, TAKE, Visit
from shatterkit.correlation._fields.kinds import WEIGHT, PointVector, Step
from shatterkit.correlation._pairs.binners import Nodes
from shatterkit.correlation._pairs.moments import (
    BASIS,
    BASIS_IMAG,
    CENTRE,
    N_POINTS,
    RHO,
    TERMS,
    TOTAL_WEIGHT,
    Moments,
)
from shatterkit.correlation._pairs.rule import Histograms, PairRule, add_where, commit

_TRUNCATION = 3e-15  # of the sum of the terms' sizes
_SLOWEST = 0.1  # the ratio of a series for which TERMS suffice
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


def widest_useful(trees: tuple[Tree, Tree], edges2: Array) -> float:
    """The largest diagonal of a node that can be taken whole; 0 if too few leaves could be."""
    edges, leaves = np.sqrt(edges2), 0.0
    widest = float(np.minimum(np.diff(edges), 2 * _SLOWEST * edges[1:]).max())
    for tree in trees:
        bounds, dimension = (
            tree.bounds[(tree.links[:, CHILD] < 0) & (tree.sizes > 0)],
            tree.dimension,
        )
        sides = (bounds[:, dimension : 2 * dimension] - bounds[:, :dimension])[
            :: len(bounds) // 999 + 1
        ]
        leaves += np.quantile(np.linalg.norm(sides, axis=1), 0.25) if len(sides) else np.inf
    return widest if leaves < widest else 0.0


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

    exact: PairRule
    expansions: Expansions

    def judge(self, a: Tree, b: Tree, visit: Visit) -> tuple[int, int, int]:
        near2, far2 = node_range(a, visit.a, b, visit.b)
        nodes = Nodes(a, b, visit, near2, far2)
        low, high = self.exact.binner.undecided(nodes)
        if low == high:
            return DROP, low, high
        whole = self.exact.binner.holds_whole(nodes, low) and _converges(self.expansions, visit)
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
        rule, hazard = (
            self.exact,
            self.exact.overlaps(a, b, visit) or may_wrap(a, visit.a, b, visit.b),
        )
        if hazard or visit.high - visit.low > 2 or b.n_points(visit.b) <= WIDTH:
            n_left = rule.list_in_reach(b, visit)
        else:
            n_left = _take_by_points(self, a, b, visit)
        rule.sum_listed(a, b, visit, n_left)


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
        return radii < _SLOWEST * math.sqrt(chord2)
    t = math.sqrt(chord2 / (4 - chord2))
    return t < 1 and radii * (1 + 0.5 * t) < _SLOWEST * t


@inline
def _take_by_points(rule: ExpandedRule, a: Tree, b: Tree, visit: Visit) -> int:
    """Where an edge cuts two leaves, most points of A still have all of B in one bin, or in none.

    Add those, with X = 0, and list the others for the exact rule.
    """
    exact, bins, chart = rule.exact, rule.exact.binner.bins, rule.expansions.right.charts[visit.b]
    values, zero, listed = exact.left.blocks.values, splat(0.0), 0
    inner, middle, outer = bins.edge(visit.low), bins.edge(visit.low + 1), bins.edge(visit.high)
    first = second = zero, zero, zero, zero, zero
    for place in range(a.first_slot(visit.a), a.end_slot(visit.a), WIDTH):
        near2, far2 = points_range(a.coords, place, b, visit.b)
        step, chord2 = (zero, zero, zero), zero
        for axis in range(len(a.axes)):
            step = replaced(step, axis, chart[CENTRE + axis] - load(a.coords, (axis, place)))
            chord2 += step[axis] * step[axis]
        k = chord2 / (4.0 - chord2) if len(a.axes) == 3 else zero
        is_close = (chart[RHO] ** 2 < _SLOWEST**2 * (k if len(a.axes) == 3 else chord2)) & (k < 1.0)
        in_first = is_close & (near2 >= inner) & (far2 < middle)
        in_second = is_close & (near2 >= middle) & (far2 < outer)
        whole = in_first | in_second
        rest = (near2 < outer) & (far2 >= inner) & ~whole
        pack(exact.scratch.in_reach, listed, rest, lane_numbers() + place)
        listed += count(rest)
        if mask_bits(whole):
            root = exact.products.left.projected(PointVector(values, place, 0), step)
            plus, minus = _against_node(rule.expansions, visit.b, root, step, (chord2, k), whole)
            number, weight = (
                splat(chart[N_POINTS]),
                load(values, (WEIGHT, place)) * chart[TOTAL_WEIGHT],
            )
            sums = number, weight, 0.5 * (plus + minus[0]), 0.5 * (plus - minus[0]), minus[1]
            first, second = add_where(in_first, first, sums), add_where(in_second, second, sums)
    commit(exact.sums, visit.seed, visit.low, first)
    if visit.high - visit.low == 2:
        commit(exact.sums, visit.seed, visit.low + 1, second)
    return listed


@inline
def _against_node(
    expansions: Expansions,
    node: int,
    root: Complex,
    step: Step,
    lengths: tuple[Vec, Vec],
    wanted: Mask,
) -> tuple[Vec, Complex]:
    """xi+ and xi- of some points with a whole node, where U = 1 + Y and V = 1 - k Y."""
    chart, terms, (chord2, k) = expansions.right.charts[node], expansions.right.terms[node], lengths
    heading = splat(0.0), splat(0.0)
    for axis in range(len(expansions.axes)):
        basis = chart[BASIS + axis], chart[BASIS_IMAG + axis]
        heading = heading[0] + step[axis] * basis[0], heading[1] + step[axis] * basis[1]
    # The tangent part of the step has the length L, and L t = chord2 / 2 on the sky.
    per_chord2, is_sky = 1.0 / chord2, len(expansions.axes) == 3
    per_length2, size = per_chord2 * (1.0 + k), chart[RHO] * per_chord2 * (2.0 if is_sky else 1.0)
    y = size * heading[0], size * heading[1]
    ratio2 = where(wanted, y[0] * y[0] + y[1] * y[1], 0.0)
    for_minus = _inverse_square(terms, (-y[0], -y[1]), _order_for(math.sqrt(largest(ratio2))))
    for_plus = _inverse_square(
        terms,
        (k * y[0], k * y[1]),
        _order_for(math.sqrt(largest(where(wanted, k * k * ratio2, 0.0)))),
    )
    root = per_length2 * root[0], per_length2 * root[1]
    both, opposed = times(root, heading), times(conjugate(root), heading)
    return times(times(opposed, opposed), for_plus)[0], times(times(both, both), for_minus)


@inline
def _inverse_square(terms: Array, z: Complex, order: int) -> Complex:
    """The sum over a node of w g (1 - z* s*)^2 / (1 - z s)^2, where s is a point's place over rho."""
    zero = splat(0.0), splat(0.0)
    first = second = third = zero
    for n in range(order, -1, -1):
        first = _horner(first, z, terms, n, n + 1.0)
        second = _horner(second, z, terms, 2 * TERMS + n, n + 1.0)
        third = _horner(third, z, terms, 4 * TERMS + n, n + 1.0)
    third = times(third, conjugate(z))
    second = times((third[0] - 2.0 * second[0], third[1] - 2.0 * second[1]), conjugate(z))
    return first[0] + second[0], first[1] + second[1]


@inline
def _horner(value: Complex, z: Complex, terms: Array, index: int, factor: float) -> Complex:
    re = value[0] * z[0] + factor * read(terms, index) - value[1] * z[1]
    return re, value[0] * z[1] + factor * read(terms, index + TERMS) + value[1] * z[0]


@inline
def _across_lanes(table: Array, nodes: Array, start: int) -> tuple[Vec, ...]:
    """Eight columns of a table, with one node in each lane."""
    zero = splat(0.0)
    rows = zero, zero, zero, zero, zero, zero, zero, zero
    for lane in range(WIDTH):
        rows = replaced(rows, lane, load(table, (read(nodes, lane), start)))
    return transposed(rows)


@inline
def _order_for(ratio: float) -> int:
    """The total degree after which a series with the terms (n + 1) ratio^n may be cut."""
    order, rest = 0, ratio
    while (order + 2) * rest > _TRUNCATION and order < TERMS - 1:
        order, rest = order + 1, rest * ratio
    return order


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
        _order_for(largest(ratio * (1.0 + bend))),
        _order_for(largest(ratio * (k + bend))),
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
