"""Sharing out the work of an n-tree walk, with lists that grow to fit the densest region."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from shatterkit._engine.arrays import WIDTH, Array, padded
from shatterkit._engine.running.memory import require_memory
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.trees.tree import Tree, frontier
from shatterkit._engine.walkers.pairs import roots_within

Space = TypeVar("Space")
Part = TypeVar("Part")


def seeds_by_task(
    tree: Tree, roots: Sequence[range], follows: Array, reach2: float
) -> list[tuple[Array, Array]]:
    """For each piece of the first role's points: tuples of nodes, and the root of each node.

    `roots` gives the roots that each role draws from. Those out of reach of the piece are left out.
    """
    nodes, homes = frontier(tree)
    own = np.isin(homes, roots[0])
    nodes, homes = nodes[own], homes[own]
    tasks = []
    for node, home, near in zip(nodes, homes, roots_within(tree, nodes, tree, reach2), strict=True):
        owners, in_reach = np.full((1, 1), home), np.flatnonzero(near)
        for role in range(1, len(roots)):
            options = in_reach[(in_reach >= roots[role].start) & (in_reach < roots[role].stop)]
            so_far, chosen = np.nonzero((options >= owners[:, -1:]) | ~follows[role])
            owners = np.column_stack([owners[so_far], options[chosen]])
        seeds = owners.copy()
        seeds[:, 0] = node
        tasks.append((seeds, owners))
    return tasks


class GrowingLists(Generic[Space]):
    """Each thread's work space. A kernel that finds it too small says so, and the task is redone."""

    def __init__(self, runner: Runner, make: Callable[[int], Space], bytes_per_place: int) -> None:
        self._runner, self._make, self._bytes = runner, make, bytes_per_place

    def _first(self) -> list[Any]:
        return [self._make(2**11 | WIDTH)]

    def attempt(self, work: Callable[[Space, Array, Array], Part]) -> Part:
        """The result of `work(space, needed, halt)`, which sets needed[0] if it lacks room."""
        held = self._runner.scratch(self._first)
        while True:
            needed = np.zeros(1, np.int64)
            part = work(held[0], needed, self._runner.halt)
            if not needed[0]:
                return part
            capacity = int(padded(2 * needed[0])) | WIDTH
            size = float(capacity) * self._bytes * self._runner.threads
            require_memory(
                size, "the lists of neighbours", "use smaller separations or fewer threads"
            )
            held[0] = self._make(capacity)
