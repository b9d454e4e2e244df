"""Clumps: nodes whose many points all lie in one place.

No opening ever parts them, so a rule that would pair them point by point lets a few stand in for all.
"""

import numpy as np

from shatterkit._engine.arrays import Array, frozen
from shatterkit._engine.trees.tree import CHILD, Tree, levels_of

ORDINARY, HOLDS_CLUMP, CLUMP = range(3)

_LEAST_POINTS = 64  # more than a tuple can have, or a leaf


def find_clumps(tree: Tree) -> Array:
    """The kind of each node, or nothing if all are ordinary."""
    low, high = (tree.bounds[:, n * tree.dimension : (n + 1) * tree.dimension] for n in (0, 1))
    large = np.flatnonzero(tree.sizes >= _LEAST_POINTS)
    kinds = np.zeros(len(tree.links), np.int8)
    kinds[large[(low[large] == high[large]).all(axis=1)]] = CLUMP
    if not kinds.any():
        return frozen(kinds[:0])
    for nodes in reversed(levels_of(tree)):
        nodes = nodes[(tree.links[nodes, CHILD] >= 0) & (kinds[nodes] == ORDINARY)]
        first = tree.links[nodes, CHILD]
        kinds[nodes[(kinds[first] | kinds[first + 1]) > 0]] = HOLDS_CLUMP
    return frozen(kinds)
