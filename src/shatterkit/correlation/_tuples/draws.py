"""Drawing random tuples from tuples of nodes and testing them, one tuple to a lane."""

from typing import NamedTuple

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, aligned
from shatterkit._engine.jit.compiler import inline, kernel
from shatterkit._engine.simd.vector import (
    Mask,
    Vec,
    count,
    floor,
    gather,
    lane_numbers,
    load,
    mask_bits,
    maximum,
    minimum,
    nearest_integer,
    read,
    reinterpret,
    splat,
    store,
    where,
)
from shatterkit._engine.trees.tree import Tree, wrapped_square
from shatterkit.correlation._tuples.matchers import Matcher
from shatterkit.correlation._tuples.search import Search

# The constants of SplitMix64 (Steele, Lea and Flood 2014), as signed integers.
_STEP = 0x9E3779B97F4A7C15 - 2**64
_FIRST_MIXER, _SECOND_MIXER = 0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64
_BITS_OF_ONE = 0x3FF << 52


def count_hits(search: Search, cumulative: Array, strata: Array, draws: Array, key: int) -> Array:
    """How many of each stratum's draws match. `key` starts the stream of random numbers.

    `cumulative` holds the weight before each slot, or is empty if points are drawn alike.
    """
    tree, hits = search.tree, np.zeros(len(strata), np.int64)
    lanes = _Lanes(
        aligned((search.order, WIDTH), np.int64), aligned((search.order, tree.dimension, WIDTH))
    )
    population = _Population(tree, search.matcher, search.follows, cumulative)
    _count_hits(population, strata, draws, key, lanes, hits)
    return hits


class _Population(NamedTuple):
    tree: Tree
    matcher: Matcher
    follows: Array
    cumulative: Array


class _Lanes(NamedTuple):
    """A vector of drawn tuples."""

    slots: Array  # (roles, lanes)
    coords: Array  # (roles, axes, lanes)


@kernel
def _count_hits(
    population: _Population, strata: Array, draws: Array, key: int, lanes: _Lanes, hits: Array
) -> None:
    tree, cumulative, slots = population.tree, population.cumulative, lanes.slots
    state = lane_numbers() * _STEP + key
    stride = splat(_STEP) * WIDTH
    for stratum in range(len(strata)):
        nodes = strata[stratum]
        for left in range(draws[stratum], 0, -WIDTH):
            for role in range(len(nodes)):
                state += stride
                drawn, at = _draw(tree, read(nodes, role), cumulative, _uniform(state)), role
                # Draws from one node are sorted; otherwise most would be out of order, and wasted.
                while at and read(nodes, at - 1) == read(nodes, role):
                    store(slots, (at, 0), maximum(load(slots, (at - 1, 0)), drawn))
                    drawn, at = minimum(load(slots, (at - 1, 0)), drawn), at - 1
                store(slots, (at, 0), drawn)
            wanted = lane_numbers() < left
            hits[stratum] += count(_matches(population, lanes, wanted))


@inline
def _uniform(state: Vec) -> Vec:
    """Numbers in [0, 1) from counters. Shifts keep the sign, so their high bits are cleared."""
    bits = (state ^ (state >> 30 & 2**34 - 1)) * _FIRST_MIXER
    bits = (bits ^ (bits >> 27 & 2**37 - 1)) * _SECOND_MIXER
    bits ^= bits >> 31 & 2**33 - 1
    return reinterpret(bits >> 12 & 2**52 - 1 | _BITS_OF_ONE) - 1.0


@inline
def _draw(tree: Tree, node: int, cumulative: Array, chance: Vec) -> Vec:
    """Slots of the node: any alike, or in proportion to their weights."""
    first, length = tree.first_slot(node), tree.n_points(node)
    if len(cumulative) == 0:
        return nearest_integer(floor(chance * length)) + first
    before = read(cumulative, first)
    level, slots = chance * (read(cumulative, first + length) - before) + before, splat(first)
    while length > 1:
        ahead = slots + length // 2
        slots, length = (
            where(gather(cumulative, ahead) <= level, ahead, slots),
            length - length // 2,
        )
    return slots


@inline
def _matches(population: _Population, lanes: _Lanes, wanted: Mask) -> Mask:
    (tree, matcher, follows, _), (slots, places) = population, lanes
    for role in range(len(slots)):
        if follows[role]:
            wanted &= load(slots, (role, 0)) > load(slots, (role - 1, 0))
        for axis in range(len(tree.axes)):
            store(places, (role, axis, 0), gather(tree.coords[axis], load(slots, (role, 0))))
    found = splat(0)
    for word in range(matcher.n_words()):
        possible = where(wanted, splat(-1), 0)
        for second in range(1, len(slots)):
            for first in range(second):
                r2 = splat(0.0)
                for axis in range(len(tree.axes)):
                    step = load(places, (second, axis, 0)) - load(places, (first, axis, 0))
                    r2 += wrapped_square(tree, axis, step)
                possible &= matcher.allowing(first, second, word, r2)
            if second > 1 and not mask_bits(possible != 0):
                break
        found |= possible
    return found != 0
