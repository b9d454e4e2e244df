"""A mesh shared among ranks: by planes of x while particles are assigned, then by rows of k_y."""

from collections.abc import Iterator

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit._engine.running.ranks import Ranks
from shatterkit.fourier._mesh import Mesh

_GHOSTS = 4  # planes on either side; covers the widest scheme, shifted by half a cell


class Slabs:
    """Who holds what. With one rank, it holds everything and nothing moves."""

    def __init__(self, mesh: Mesh, ranks: Ranks) -> None:
        self.mesh, self.ranks, nx = mesh, ranks, mesh.shape[0]
        self._ends = nx * np.arange(ranks.size + 1) // ranks.size
        self._ghosts = _GHOSTS * (ranks.size > 1)
        self.first_plane = int(self._ends[ranks.rank] - self._ghosts) % nx
        self._n_own = int(self._ends[ranks.rank + 1] - self._ends[ranks.rank])
        self.n_planes = self._n_own + 2 * self._ghosts
        self.rows = self.rows_of(ranks.rank)

    def rows_of(self, rank: int) -> Array:
        """The indices of k_y that a rank holds; a row stays with its mirror image."""
        return np.flatnonzero(np.abs(self.mesh.harmonics(1)) % self.ranks.size == rank)

    def routed(self, chunks: Iterator[tuple[Array, Array]]) -> Iterator[tuple[Array, Array]]:
        """The particles of this rank's planes, out of every rank's chunks."""
        if self.ranks.size == 1:
            yield from chunks
            return
        nothing = np.zeros((0, len(self.mesh.axes))), np.zeros(0)
        while True:
            chunk = next(chunks, None)
            if all(self.ranks.gather(chunk is None)):
                return
            x, weights = chunk or nothing
            planes = np.mod(x[:, 0].astype(float) / self.mesh.sides[0], 1) * self.mesh.shape[0]
            owners = np.searchsorted(self._ends[1:-1], planes, "right")

            def parcel_for(
                rank: int, x: Array = x, weights: Array = weights, owners: Array = owners
            ) -> tuple[Array, Array]:
                return x[owners == rank], weights[owners == rank] if len(weights) else weights

            yield from (parcel for _, parcel in self.ranks.exchange(parcel_for) if len(parcel[0]))

    def folded(self, values: Array) -> Array:
        """This rank's own planes, with what spilled into them from the others."""
        if self.ranks.size == 1:
            return values
        ghosts, own = self._ghosts, values[self._ghosts : self._ghosts + self._n_own]
        spilled = np.r_[:ghosts, ghosts + self._n_own : self.n_planes]
        planes = (self.first_plane + spilled) % self.mesh.shape[0]
        owners = np.searchsorted(self._ends[1:-1], planes, "right")
        for _, parcel in self.ranks.exchange(
            lambda rank: (planes[owners == rank], values[spilled[owners == rank]])
        ):
            for plane, part in zip(*parcel, strict=True):
                own[plane - self._ends[self.ranks.rank]] += part
        return own

    def by_rows(self, modes: Array) -> Array:
        """From all rows of some planes to some rows of all planes."""
        if self.ranks.size == 1:
            return modes
        result = np.empty((self.mesh.shape[0], len(self.rows), modes.shape[2]), modes.dtype)
        for start in range(0, int(np.diff(self._ends).max()), 16):

            def parcel_for(rank: int, start: int = start) -> Array:
                return modes[start : start + 16].take(self.rows_of(rank), axis=1)

            for sender, part in self.ranks.exchange(parcel_for):
                result[self._ends[sender] + start :][: len(part)] = part
        return result

    def whole(self, modes: Array) -> Array:
        """Every row, on every rank."""
        if self.ranks.size == 1:
            return modes
        self.mesh.require_memory(1, modes.real.dtype)
        result = np.empty(self.mesh.half_shape, modes.dtype)
        for sender, part in self.ranks.exchange(lambda _: modes):
            result[:, self.rows_of(sender)] = part
        return result
