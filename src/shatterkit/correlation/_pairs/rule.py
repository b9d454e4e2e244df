"""The rule that sums a field over pairs, in bins of separation."""

import math
from typing import Any, NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array
from shatterkit._engine.jit.compiler import compiled_methods, inline
from shatterkit._engine.simd.vector import (
    Mask,
    Vec,
    count,
    load,
    pack,
    read,
    replaced,
    splat,
    store,
    total,
    where,
    zeros_like,
)
from shatterkit._engine.trees.tree import Tree, may_wrap, node_range
from shatterkit._engine.walkers.pairs import DIRECT, DROP, OPEN, OPEN_A, OPEN_B, TAKE, Visit
from shatterkit.correlation._pairs.blocks import PairJob, bin_one_by_one
from shatterkit.correlation._pairs.products import SEPARATION2, VALUES, Meeting

_MANY_BINS = 8  # beyond this a look-up per pair is cheaper than a pass per bin


@compiled_methods
class FieldRule(NamedTuple):
    """Sums of a field's pair values, exactly or between cells within an opening angle."""

    job: PairJob
    field: Any
    theta: float
    left_totals: Array  # (nodes, values), if the pair values are products; otherwise empty
    right_totals: Array

    def judge(self, a: Tree, b: Tree, visit: Visit) -> tuple[int, int, int]:
        near2, far2 = node_range(a, visit.a, b, visit.b)
        low, high = self.job.bins.narrow(near2, far2, visit.low, visit.high)
        if low == high:
            return DROP, low, high
        if self.job.overlaps(a, b, visit):
            return OPEN, low, high
        if len(self.left_totals) and self.job.in_one_bin(near2, far2, low):
            return TAKE, low, high
        if self.theta == 0:
            return OPEN, low, high
        coarse_a = read(self.job.left.coarseness, visit.a)
        coarse_b = read(self.job.right.coarseness, visit.b)
        if max(coarse_a, coarse_b) <= self.theta * math.sqrt(max(near2, self.job.bins.edge(0))):
            return DIRECT, low, high
        if coarse_a == coarse_b:
            return OPEN, low, high
        return OPEN_A if coarse_a > coarse_b else OPEN_B, low, high

    def take(self, a: Tree, b: Tree, visit: Visit) -> None:
        for value in range(self.left_totals.shape[1]):
            product = self.left_totals[visit.a, value] * self.right_totals[visit.b, value]
            self.job.sums[visit.seed, visit.low * self.left_totals.shape[1] + value] += product

    def pair_up(self, a: Tree, b: Tree, visit: Visit) -> None:
        job = self.job
        rows = job.rows_in_reach(b, visit, job.bins.edge(visit.low), job.bins.edge(visit.high))
        wraps, same_block = may_wrap(a, visit.a, b, visit.b), job.overlaps(a, b, visit)
        far_side = 2.0 < job.bins.edge(visit.high) <= 4.0  # matters only to shears on the sky
        if rows == 0:
            return
        if wraps or same_block or far_side:
            _sum_blocks(job, self.field, a, visit, rows, wraps, same_block, far_side)
        else:  # the usual case, compiled without those tests
            _sum_blocks(job, self.field, a, visit, rows, False, False, False)


@inline
def _add_where(inside: Mask, sums: tuple[Vec, ...], values: tuple[Vec, ...]) -> tuple[Vec, ...]:
    for value in range(len(values)):
        sums = replaced(sums, value, where(inside, sums[value] + values[value], sums[value]))
    return sums


@inline
def _commit(job: PairJob, seed: int, number: int, sums: tuple[Vec, ...]) -> None:
    for value in range(len(sums)):
        at = seed, number * len(sums) + value
        store(job.sums, at, read(job.sums, at) + total(sums[value]))


@inline
def _sum_blocks(
    job: PairJob,
    field: Any,
    tree: Tree,
    visit: Visit,
    rows: int,
    wraps: bool,
    same_block: bool,
    far_side: bool,
) -> None:
    """The two outer bins hold most pairs and are summed in registers; the rest are buffered."""
    buffer, (first, end) = job.scratch.buffer, job.right.block_of(visit.b)
    rest = max(visit.high - 2, visit.low)
    inner, middle, outer = (
        job.bins.edge(rest),
        job.bins.edge(visit.high - 1),
        job.bins.edge(visit.high),
    )
    example = Meeting(first, first, splat(1.0), False, False)
    like = field.pair_values(tree, job.right, job.right, example)
    outermost = next_in = zeros_like(like)
    filled = 0
    for j in range(first, end, WIDTH):
        for row in range(rows):
            i = read(job.scratch.rows, row)
            r2 = job.separation2(tree, i, j, wraps, same_block)
            values = field.pair_values(
                tree, job.left, job.right, Meeting(i, j, r2, wraps, far_side)
            )
            outermost = _add_where((r2 >= middle) & (r2 < outer), outermost, values)
            next_in = _add_where((r2 >= inner) & (r2 < middle), next_in, values)
            if rest > visit.low:
                pack(buffer, (SEPARATION2, filled), r2 < inner, r2)
                for value in range(len(values)):
                    pack(buffer, (VALUES + value, filled), r2 < inner, values[value])
                filled += count(r2 < inner)
        if filled and (j + WIDTH >= end or filled + WIDTH * (rows + 1) > buffer.shape[1]):
            _bin_buffer(job, visit.seed, visit.low, rest, filled, like)
            filled = 0
    _commit(job, visit.seed, visit.high - 1, outermost)
    if visit.high - 1 > visit.low:
        _commit(job, visit.seed, visit.high - 2, next_in)


@inline
def _bin_buffer(
    job: PairJob, seed: int, low: int, high: int, filled: int, like: tuple[Vec, ...]
) -> None:
    """Add the buffered pairs to their bins: by a masked pass per bin, or if many, one by one."""
    buffer = job.scratch.buffer
    store(buffer, (SEPARATION2, filled), splat(np.nan))
    if high - low > _MANY_BINS or filled < 2 * WIDTH * (high - low):
        bin_one_by_one(job, seed, filled, 0, like)
        return
    for number in range(low, high):
        sums = values = zeros_like(like)
        for place in range(0, filled, WIDTH):
            r2 = load(buffer, (SEPARATION2, place))
            for value in range(len(like)):
                values = replaced(values, value, load(buffer, (VALUES + value, place)))
            sums = _add_where(
                (r2 >= job.bins.edge(number)) & (r2 < job.bins.edge(number + 1)), sums, values
            )
        _commit(job, seed, number, sums)
