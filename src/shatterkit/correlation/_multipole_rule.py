"""The rule of the multipole estimator: each point in turn is the centre of all its triangles."""

from typing import Any, NamedTuple

import numpy as np

from shatterkit._engine.bins import Bins
from shatterkit._engine.cells import Blocks
from shatterkit._engine.compiler import compiled_methods, inline
from shatterkit._engine.memory import WIDTH, Array
from shatterkit._engine.tree import Tree, distance2, point_range
from shatterkit._engine.vector import compress, count, load, poll, read, splat, store, total
from shatterkit._engine.walk_tuples import ENUMERATE, list_blocks
from shatterkit.correlation._harmonics import BY_CONJUGATE, BY_FIELD, BY_WEIGHT, COUNT
from shatterkit.correlation._pair_values import WEIGHT


class MultipoleLists(NamedTuple):
    """One thread's work space."""

    segments: Array  # (bins, columns, neighbours)
    lengths: Array
    powers: Array
    coefficients: Array  # (rows, real and imaginary, bins)
    neighbours: Array  # the number in each bin
    self_terms: Array
    factors: Array
    blocks: Array


@compiled_methods
class MultipoleRule(NamedTuple):
    """Sums over centres of products of the coefficients of two bins."""

    blocks: Blocks
    bins: Bins
    field: Any
    products: Array  # rows of (output, left coefficient, right coefficient, factor from the centre)
    self_factors: Array  # the factor from the centre for each self term
    theta: float
    lists: MultipoleLists
    needed: Array
    triangles: Array  # (bins, bins)
    sums: Array  # (outputs, real and imaginary, bins, bins)
    self_sums: Array  # (bins, self terms)

    def judge_tuple(self, tree: Tree, nodes: Array) -> int:
        return ENUMERATE if tree.is_leaf(nodes[0]) else 0

    def take_tuple(self, tree: Tree, nodes: Array, seed: int) -> None:
        """Never called: every centre is a point."""

    def sum_tuple(self, tree: Tree, nodes: Array, seed: int, halt: Array) -> bool:
        lists, bins = self.lists, self.bins
        limits = bins.edge(0), bins.edge(bins.n_bins()), self.theta
        n_blocks = list_blocks(tree, self.blocks, nodes[0], -1, *limits, lists.blocks)[0]
        for i in range(tree.first_slot(nodes[0]), tree.end_slot(nodes[0])):
            if self.needed[0] or poll(halt):
                return True
            _sort_neighbours(self, tree, i, n_blocks)
            lists.factors[BY_WEIGHT] = self.blocks.values[WEIGHT, i]
            lists.factors[BY_FIELD] = self.field.centre_field(tree, self.blocks, i)
            lists.factors[BY_CONJUGATE] = lists.factors[BY_FIELD].conjugate()
            for number in range(bins.n_bins()):
                _expand_segment(self, number)
            _add_products(self)
        return True


@inline
def _sort_neighbours(rule: Any, tree: Tree, i: int, n_blocks: int) -> None:
    lists, bins, blocks = rule.lists, rule.bins, rule.blocks
    for number in range(bins.n_bins()):
        lists.lengths[number] = 0
    for node in lists.blocks[:n_blocks]:
        near2, far2 = point_range(blocks.coords, i, tree, node)
        low, high = bins.narrow(near2, far2, 0, bins.n_bins())
        first, end = blocks.block_of(node)
        for j in range(first, end if low < high else first, WIDTH):
            r2 = distance2(tree, blocks.coords, i, blocks.coords, j, tree.periodic)
            columns = rule.field.columns(tree, blocks, i, j, r2)
            for number in range(low, high):
                inside, filled = (
                    (r2 >= bins.edge(number)) & (r2 < bins.edge(number + 1)),
                    read(lists.lengths, number),
                )
                if filled + 2 * WIDTH > lists.segments.shape[2]:
                    rule.needed[0] = filled
                elif count(inside):
                    for column in range(len(columns)):
                        store(
                            lists.segments,
                            (number, column, filled),
                            compress(inside, columns[column]),
                        )
                    store(lists.lengths, number, filled + count(inside))


@inline
def _expand_segment(rule: Any, number: int) -> None:
    lists = rule.lists
    segment, length, neighbours = lists.segments[number], lists.lengths[number], splat(0.0)
    for column in range(len(segment)):
        store(segment, (column, length), splat(0.0))
    for j in range(0, length, WIDTH):
        neighbours += load(segment, (COUNT, j))
    lists.neighbours[number] = total(neighbours)
    rule.field.expand(segment, length, lists.powers, lists.coefficients, number, lists.self_terms)
    for term in range(len(rule.self_factors)):
        rule.self_sums[number, term] += (
            lists.factors[rule.self_factors[term]] * lists.self_terms[term]
        )


@inline
def _add_products(rule: Any) -> None:
    rows, neighbours, n_bins = rule.lists.coefficients, rule.lists.neighbours, rule.bins.n_bins()
    for first in range(n_bins):
        for second in range(n_bins):
            rule.triangles[first, second] += neighbours[first] * (
                neighbours[second] - np.float64(first == second)
            )
    for term in range(len(rule.products)):
        output, left, right = rule.products[term, 0], rule.products[term, 1], rule.products[term, 2]
        factor = rule.lists.factors[rule.products[term, 3]]
        for second in range(0, n_bins, WIDTH):
            re, im = load(rows, (right, 0, second)), load(rows, (right, 1, second))
            re, im = factor.real * re - factor.imag * im, factor.real * im + factor.imag * re
            for first in range(n_bins):
                a, b = read(rows, (left, 0, first)), read(rows, (left, 1, first))
                real, imaginary = (output, 0, first, second), (output, 1, first, second)
                store(rule.sums, real, load(rule.sums, real) + a * re - b * im)
                store(rule.sums, imaginary, load(rule.sums, imaginary) + a * im + b * re)
