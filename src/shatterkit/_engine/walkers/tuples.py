"""The n-tree walker. It visits every tuple of points once, for any n.

Each place in a tuple is a *role*, and every role holds a node of one tree (different catalogues are
different roots). A role that `follows` the one before takes only later slots, which is how a set of
points from one catalogue is met in just one of its orders. A rule has three methods:

    judge_tuple  returns the role whose node is to be opened, or one of the verdicts below
    take_tuple   accounts for the nodes as wholes
    sum_tuple    accounts for them point by point, at any size; False means it had to give up
"""

from typing import Any, NamedTuple

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._engine.jit.compiler import kernel, subroutine
from shatterkit._engine.simd.vector import poll
from shatterkit._engine.trees.cells import Blocks
from shatterkit._engine.trees.tree import Tree, node_range

EXCLUDE, INCLUDE, ENUMERATE = -1, -2, -3

_DEPTH = 64  # of a tree, at most


class Reach(NamedTuple):
    """A range of squared separations, and the opening angle within which cells serve."""

    least2: float
    greatest2: float
    theta: float


def walk_tuples(
    rule: Any, tree: Tree, seeds: Array, follows: Array, halt: Array, levels: int = -1
) -> Array:
    """Apply `rule` below each tuple of nodes in `seeds`, and return the tuples left undecided.

    Some are left if `halt` is raised, or if `levels` is not -1: then each seed is opened that many
    times at most, and nothing is enumerated.
    """
    order = len(follows)
    stack = np.empty((_DEPTH * order, order + 1), np.int64)
    room = len(stack) + len(seeds) * 2 ** max(levels, 0)
    undecided = np.empty((room, order), np.int64)
    seeds = np.array(seeds, np.int64, order="C").reshape(-1, order)
    return undecided[: _walk_tuples(rule, tree, seeds, follows, levels, stack, undecided, halt)]


@kernel
def _walk_tuples(
    rule: Any,
    tree: Tree,
    seeds: Array,
    follows: Array,
    levels: int,
    stack: Array,
    undecided: Array,
    halt: Array,
) -> int:
    order, left = len(follows), 0
    for seed in range(len(seeds)):
        for role in range(order):
            stack[0, role] = seeds[seed, role]
        stack[0, order], top = 0, 1
        while top:
            top -= 1
            nodes, level = stack[top, :order], stack[top, order]
            verdict = rule.judge_tuple(tree, nodes) if _in_order(tree, nodes, follows) else EXCLUDE
            if verdict == EXCLUDE:
                continue
            if verdict == INCLUDE:
                rule.take_tuple(tree, nodes, seed)
                continue
            stopped = level == levels or poll(halt)
            if verdict >= 0 and not stopped:
                for role in range(order):
                    stack[top + 1, role] = nodes[role]
                child = tree.first_child(nodes[verdict])
                stack[top, verdict], stack[top + 1, verdict] = child + 1, child
                stack[top, order] = stack[top + 1, order] = level + 1
                top += 2
            elif stopped or levels >= 0 or not rule.sum_tuple(tree, nodes, seed, halt):
                if left == len(undecided):
                    return left  # only a rule that gives up over and over gets here
                for role in range(order):
                    undecided[left, role] = nodes[role]
                left += 1
    return left


@subroutine
def _in_order(tree: Tree, nodes: Array, follows: Array) -> bool:
    """Whether the nodes hold any tuple whose slots increase where they must."""
    earliest = 0
    for role in range(len(nodes)):
        earliest = max(tree.first_slot(nodes[role]), earliest + 1 if follows[role] else 0)
        if earliest >= tree.end_slot(nodes[role]):
            return False
    return True


@subroutine
def list_blocks(
    tree: Tree,
    blocks: Blocks,
    anchor: int,
    node: int,
    reach: Reach,
    listed: Array,
) -> tuple[int, int]:
    """List in slot order the blocks under `node` (-1 for all) that lie in range of an anchor node.

    Each is the coarsest whose cells subtend at most `theta` from the anchor. Returns the number of
    blocks, and of places in them. The end of `listed`, one longer than the tree, serves as a stack.
    """
    n_blocks = n_places = 0
    for root in range(tree.n_roots if node < 0 else 1):
        top = len(listed) - 1
        listed[top] = root if node < 0 else node
        while top < len(listed):
            here = listed[top]
            top += 1
            near2, far2 = node_range(tree, anchor, tree, here)
            if near2 >= reach.greatest2 or far2 < reach.least2 or tree.n_points(here) == 0:
                continue
            if tree.is_leaf(here) or (
                near2 > 0 and blocks.coarseness[here] ** 2 < reach.theta**2 * near2
            ):
                first, end = blocks.block_of(here)
                listed[n_blocks] = here
                n_blocks, n_places = n_blocks + 1, n_places + end - first
            else:
                top -= 2
                listed[top], listed[top + 1] = tree.first_child(here), tree.first_child(here) + 1
    return n_blocks, n_places
