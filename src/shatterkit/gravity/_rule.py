"""The rule for gravity: distant nodes meet through their expansions, and near leaves point by point."""

import math
from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, aligned, frozen
from shatterkit._engine.jit.compiler import compiled_methods, inline, kernel, subroutine
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.simd.vector import (
    Vec,
    add_to,
    lane_numbers,
    load,
    mask_bits,
    maximum,
    read,
    splat,
    square,
    store,
    total,
    transposed,
    where,
)
from shatterkit._engine.trees.tree import Tree, frontier, node_range
from shatterkit._engine.walkers.pairs import (
    ALL_PAIRS,
    DIRECT,
    DROP,
    OPEN_A,
    OPEN_B,
    TAKE,
    Visit,
    walk,
)
from shatterkit.gravity._direct import add_exactly, add_roughly
from shatterkit.gravity._expansions import (
    PARTNERS,
    RADIUS,
    SOFTENING,
    Cloud,
    Terms,
    contracted,
    derivatives,
    evaluate,
    moments_of,
    offsets,
    term_vectors,
    terms_of,
)

LEAF_SIZE = 64
"""The most that a leaf of either tree may hold."""

_NODE_TO_NODE, _NODE_TO_POINTS, _POINTS_TO_NODE = range(3)
_SINGLE_ROUNDING = 5e-7
_DIRECT_BLOCK = 512  # points; a block of sources stays in the first cache
_CAUTION = 0.15
_LOPSIDED = 0.6  # of theta, the limit on one node's radius where errors do not average over points


class Batch(NamedTuple):
    """Pairs of nodes wait here until they fill a vector."""

    length: Array
    nodes: Array  # targets, then sources
    between: Array
    derivatives: Array
    moments: Array
    gains: Array
    singles: Array  # a leaf of sources, in single precision


@compiled_methods
class GravityRule(NamedTuple):
    """Tree `a` holds the targets. `theta` bounds the two radii over the distance; 0 is direct."""

    targets: Cloud
    sources: Cloud
    skips_self: bool
    theta: float
    least_gap: float  # between two leaves, over their extent, for single precision to do
    caution: Array  # by node of sources, a factor on theta
    terms: Terms
    moments: Array
    local: Array
    sums: Array
    batch: Batch

    def judge(self, a: Tree, b: Tree, visit: Visit) -> tuple[int, int, int]:
        if self.theta == 0:
            if a.n_points(visit.a) > _DIRECT_BLOCK:
                return OPEN_A, 0, 0
            return OPEN_B if b.n_points(visit.b) > _DIRECT_BLOCK else DIRECT, 0, 0
        here, there = self.targets.spheres, self.sources.spheres
        apart2 = 0.0
        for axis in range(3):
            apart2 += square(read(here, (visit.a, axis)) - read(there, (visit.b, axis)))
        size_a, size_b = read(here, (visit.a, RADIUS)), read(there, (visit.b, RADIUS))
        soft, reach = _softening(self, visit), size_a + size_b
        theta = self.theta * read(self.caution, visit.b)
        if apart2 > square(max(max(reach, size_a / _LOPSIDED) / theta, reach + soft)):
            return TAKE, _NODE_TO_NODE, 0
        if (
            a.diagonal2(visit.a)
            + b.diagonal2(visit.b)
            + soft
            + node_range(a, visit.a, b, visit.b)[1]
            == 0
        ):
            return DROP, 0, 0
        # A wide leaf beside a dense clump would otherwise meet every point of the clump.
        if a.is_leaf(visit.a) and size_a > size_b and not b.is_leaf(visit.b):
            if _all_beyond(a, visit.a, self.targets, there, visit.b, theta, soft):
                return TAKE, _NODE_TO_POINTS, 0
        elif (
            b.is_leaf(visit.b)
            and size_b > size_a
            and not a.is_leaf(visit.a)
            and _all_beyond(b, visit.b, self.sources, here, visit.a, theta, soft)
        ):
            return TAKE, _POINTS_TO_NODE, 0
        return OPEN_A if size_a >= size_b else OPEN_B, 0, 0

    def take(self, a: Tree, b: Tree, visit: Visit) -> None:
        batch, terms = self.batch, self.terms
        if visit.low == _NODE_TO_NODE:
            waiting = read(batch.length, 0)
            store(batch.nodes, (0, waiting), visit.a)
            store(batch.nodes, (1, waiting), visit.b)
            for axis in range(3):
                step = read(self.targets.spheres, (visit.a, axis)) - read(
                    self.sources.spheres, (visit.b, axis)
                )
                store(batch.between, (axis, waiting), step)
            store(batch.length, 0, waiting + 1)
            if waiting + 1 == WIDTH:
                _translate(terms, self.moments, self.local, batch)
        elif visit.low == _NODE_TO_POINTS:
            for slot in range(a.first_slot(visit.a), a.end_slot(visit.a), WIDTH):
                x, y, z = offsets(self.targets.coords, slot, self.sources.spheres, visit.b)
                derivatives(terms, x, y, z, batch.derivatives)
                for k in range(4):
                    add_to(
                        self.sums,
                        (k, slot),
                        contracted(terms, k, self.moments, visit.b, batch.derivatives),
                    )
        else:
            for slot in range(b.first_slot(visit.b), b.end_slot(visit.b), WIDTH):
                x, y, z = offsets(self.sources.coords, slot, self.targets.spheres, visit.a)
                derivatives(terms, -x, -y, -z, batch.derivatives)
                masses, real = (
                    load(self.sources.masses, slot),
                    lane_numbers() + slot < b.end_slot(visit.b),
                )
                for k in range(len(terms.steps)):
                    self.local[visit.a, k] += total(
                        where(real, masses * load(batch.derivatives, (k, 0)), 0.0)
                    )

    def pair_up(self, a: Tree, b: Tree, visit: Visit) -> None:
        soft, (near2, far2) = _softening(self, visit), node_range(a, visit.a, b, visit.b)
        here = a.first_slot(visit.a), a.end_slot(visit.a)
        there = b.first_slot(visit.b), b.end_slot(visit.b)
        scale = self.sources.scale
        if self.theta > 0 and near2 > max(square(soft / scale), square(self.least_gap) * far2):
            extent = scale * math.sqrt(far2)
            add_roughly(
                self.targets, here, self.sources, there, extent, self.batch.singles, self.sums
            )
        else:
            add_exactly(self.targets, here, self.sources, there, soft, self.skips_self, self.sums)


@inline
def _softening(rule: GravityRule, visit: Visit) -> float:
    return maximum(
        read(rule.targets.spheres, (visit.a, SOFTENING)),
        read(rule.sources.spheres, (visit.b, SOFTENING)),
    )


@inline
def _all_beyond(
    tree: Tree, leaf: int, cloud: Cloud, spheres: Array, node: int, theta: float, soft: float
) -> bool:
    radius, near = read(spheres, (node, RADIUS)), 0
    limit2 = square(max(radius / (_LOPSIDED * theta), radius + soft))
    for slot in range(tree.first_slot(leaf), tree.end_slot(leaf), WIDTH):
        x, y, z = offsets(cloud.coords, slot, spheres, node)
        near |= mask_bits(x * x + y * y + z * z <= limit2)
    return near == 0


@inline
def _rows_across(rows: Array, r: tuple[int, ...], start: int) -> tuple[Vec, ...]:
    return transposed(
        (
            load(rows, (r[0], start)),
            load(rows, (r[1], start)),
            load(rows, (r[2], start)),
            load(rows, (r[3], start)),
            load(rows, (r[4], start)),
            load(rows, (r[5], start)),
            load(rows, (r[6], start)),
            load(rows, (r[7], start)),
        )
    )


@subroutine
def _translate(terms: Terms, moments: Array, local: Array, batch: Batch) -> None:
    """Turn moments into local expansions for the waiting pairs, one to a lane."""
    between, s = batch.between, batch.nodes[1]
    derivatives(
        terms,
        load(between, (0, 0)),
        load(between, (1, 0)),
        load(between, (2, 0)),
        batch.derivatives,
    )
    for start in range(0, moments.shape[1], WIDTH):
        by_term = _rows_across(moments, (s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7]), start)
        for number in range(WIDTH):
            store(batch.moments, (start + number, 0), by_term[number])
    for k in range(len(terms.steps)):
        gain = splat(0.0)
        for n in range(read(terms.steps, (k, PARTNERS))):
            gain += load(batch.moments, (n, 0)) * load(
                batch.derivatives, (read(terms.products, (k, n)), 0)
            )
        store(batch.gains, (k, 0), gain)
    for k in range(0, moments.shape[1], WIDTH):
        by_pair = _rows_across(batch.gains, (k, k + 1, k + 2, k + 3, k + 4, k + 5, k + 6, k + 7), 0)
        for number in range(WIDTH):
            if number < read(batch.length, 0):
                add_to(local, (read(batch.nodes, (0, number)), k), by_pair[number])
    store(batch.length, 0, 0)


@kernel
def _finish(terms: Terms, moments: Array, local: Array, batch: Batch) -> None:
    _translate(terms, moments, local, batch)


class Expansion(NamedTuple):
    """The sources' multipoles."""

    terms: Terms
    moments: Array


def expansion_of(tree: Tree, cloud: Cloud, order: int, runner: Runner) -> Expansion:
    """Order 0 makes none, which serves for direct sums."""
    terms = terms_of(max(order, 1))
    return Expansion(
        terms, moments_of(tree, cloud, terms, runner) if order else frozen(aligned((1, WIDTH)))
    )


class Interaction(NamedTuple):
    """Targets in the tree `a`, and sources in `b` with their expansion."""

    a: Tree
    targets: Cloud
    b: Tree
    sources: Cloud
    expansion: Expansion


def field_sums(interaction: Interaction, theta: float, rounding: float, runner: Runner) -> Array:
    """By slot of the targets, sum(m / r) and the three components of its gradient.

    The force of a pair that is summed directly may have a relative error of `rounding`.
    """
    a, targets, b, sources, expansion = interaction
    (terms, moments), least_gap = expansion, _SINGLE_ROUNDING / max(rounding, 1e-30)
    local = aligned((len(a.links) if theta else 1, moments.shape[1]))
    sums = aligned((4, len(a.order)))
    # Large nodes pull harder and are few, so they get a smaller angle (Dehnen 2002).
    caution = np.maximum(b.sizes / (2 * WIDTH), 1) ** (-_CAUTION / terms.order)
    roots = np.flatnonzero(b.sizes[: b.n_roots])

    def work(node: int) -> None:
        vectors = term_vectors(terms), term_vectors(terms), term_vectors(terms)
        batch = Batch(
            np.zeros(1, np.int64),
            np.zeros((2, WIDTH), np.int64),
            aligned((3, WIDTH)),
            *vectors,
            aligned((4, LEAF_SIZE), np.float32),
        )
        rule = GravityRule(
            targets,
            sources,
            targets is sources,
            theta,
            least_gap,
            caution,
            terms,
            moments,
            local,
            sums,
            batch,
        )
        walk(rule, a, b, np.column_stack([np.full_like(roots, node), roots]), runner, ALL_PAIRS)
        _finish(terms, moments, local, batch)

    runner.run(work, frontier(a, 128)[0].tolist(), label="gravity")
    if theta:
        evaluate(a, targets, terms, local, sums, runner)
    return sums
