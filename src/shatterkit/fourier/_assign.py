"""Mass assignment, for particles in any order.

Each chunk of particles is sorted into *columns* of the mesh a few cells across, which stay in the
cache while they are filled. Slabs of columns take turns, even then odd, so that no two threads touch
one cell and the sums do not depend on the number of threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from shatterkit._engine.arrays import Array, frozen
from shatterkit._engine.jit.compiler import inline, kernel
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.simd.vector import add_run, read, store
from shatterkit.fourier._mesh import Mesh

_COLUMN_BITS = 3  # 8 cells: more than any scheme reaches, interlacing included
_RUN = 2**17  # particles that one task sorts


class _Grid(NamedTuple):
    shape: tuple[int, int, int]
    scale: tuple[float, float, float]  # cells per unit length
    n_slabs: int
    n_rows: int
    first_plane: int  # of the part of the mesh that is held here


class Assigner:
    """Adds chunks of particles to a mesh, and to a second one shifted by half a cell."""

    def __init__(
        self, mesh: Mesh, scheme: Any, values: list[Array], runner: Runner, first_plane: int = 0
    ) -> None:
        self._scheme, self._values, self._runner = scheme, values, runner
        n_slabs, n_rows = (max(n >> _COLUMN_BITS, 1) for n in mesh.shape[:2])
        nx, ny, nz = (n / side for n, side in zip(mesh.shape, mesh.sides, strict=True))
        self._grid = _Grid(
            mesh.shape, (nx, ny, nz), max(n_slabs - n_slabs % 2, 1), n_rows, first_plane
        )
        self.chunk = int(np.clip(math.prod(mesh.shape) // 16, 2**21, 2**23))
        self._sorted = np.empty((0, 4))

    def add(self, positions: Array, weights: Array) -> None:
        """Add at most `chunk` finite particles. `weights` is empty if all are 1."""
        grid, runner = self._grid, self._runner
        if len(self._sorted) < len(positions):
            self._sorted = np.empty((len(positions), 4))
        starts = np.zeros((-(-len(positions) // _RUN), grid.n_slabs * grid.n_rows + 2), np.int64)

        def sort(first: int, end: int) -> None:
            columns = np.empty(end - first, np.int32)
            run = frozen(positions[first:end]), frozen(weights[first:end])
            _sort_run(grid, *run, columns, starts[first // _RUN], self._sorted[first:end])

        def deposit(slab: int) -> None:
            for number, values in enumerate(self._values):
                _deposit(
                    grid,
                    self._scheme,
                    frozen(self._sorted),
                    frozen(starts),
                    slab,
                    number / 2,
                    values,
                )

        runner.split(sort, len(positions), _RUN)
        for parity in (0, 1):
            runner.run(deposit, range(parity, grid.n_slabs, 2))


@inline
def _in_cells(x: float, scale: float, n: int) -> float:
    x *= scale
    if not 0 <= x < n:
        x %= n
        return x if 0 <= x < n else 0.0
    return x


@inline
def _place(grid: _Grid, positions: Array, point: int) -> tuple[float, float, float]:
    last = positions.shape[1] - 1
    return (
        _in_cells(read(positions, (point, 0)) * 1.0, grid.scale[0], grid.shape[0]),
        _in_cells(read(positions, (point, 1)) * 1.0, grid.scale[1], grid.shape[1])
        if last == 2
        else 0.0,
        _in_cells(read(positions, (point, last)) * 1.0, grid.scale[2], grid.shape[2]),
    )


@kernel
def _sort_run(
    grid: _Grid, positions: Array, weights: Array, columns: Array, starts: Array, out: Array
) -> None:
    """A counting sort. Column c ends up in out[starts[c] : starts[c + 1]]."""
    for point in range(len(positions)):
        x, y, _ = _place(grid, positions, point)
        slab, row = (
            min(int(x) >> _COLUMN_BITS, grid.n_slabs - 1),
            min(int(y) >> _COLUMN_BITS, grid.n_rows - 1),
        )
        column = slab * grid.n_rows + row
        store(columns, point, column)
        store(starts, column + 2, read(starts, column + 2) + 1)
    for column in range(2, len(starts)):
        starts[column] += starts[column - 1]
    for point in range(len(positions)):
        place = read(starts, read(columns, point) + 1)
        store(starts, read(columns, point) + 1, place + 1)
        x, y, z = _place(grid, positions, point)
        store(out, (place, 0), x)
        store(out, (place, 1), y)
        store(out, (place, 2), z)
        store(out, (place, 3), read(weights, point) if len(weights) else 1.0)


@inline
def _wrapped(cell: int, n: int) -> int:
    """A cell up to one period away. On an axis of length 1, every cell is the only one."""
    cell = cell + n if cell < 0 else cell
    return min(cell - n if cell >= n else cell, n - 1)


@kernel
def _deposit(
    grid: _Grid, scheme: Any, particles: Array, starts: Array, slab: int, shift: float, mesh: Array
) -> None:
    (nx, ny, nz), lead = (
        grid.shape,
        shift + 3 - scheme.order / 2,
    )  # 2 more, so that int() rounds down
    for column in range(slab * grid.n_rows, (slab + 1) * grid.n_rows):
        for run in range(len(starts)):
            for particle in range(
                run * _RUN + starts[run, column], run * _RUN + starts[run, column + 1]
            ):
                x, y, z = (
                    read(particles, (particle, 0)) + lead,
                    read(particles, (particle, 1)) + lead,
                    read(particles, (particle, 2)) + lead,
                )
                i, j, k = int(x), int(y), int(z)
                along_x, along_y, along_z = (
                    scheme.shares(x - i),
                    scheme.shares(y - j),
                    scheme.shares(z - k),
                )
                i, j, k, weight = i - 2, j - 2, k - 2, read(particles, (particle, 3))
                if 0 <= k <= nz - len(along_z) and 0 <= j <= ny - len(along_y):
                    for a in range(len(along_x)):
                        plane = _wrapped(_wrapped(i + a, nx) - grid.first_plane, nx)
                        for b in range(len(along_y)):
                            add_run(
                                mesh, (plane, j + b, k), weight * along_x[a] * along_y[b], along_z
                            )
                    continue
                for a in range(len(along_x)):
                    plane = _wrapped(_wrapped(i + a, nx) - grid.first_plane, nx)
                    for b in range(len(along_y)):
                        for c in range(len(along_z)):
                            at = plane, _wrapped(j + b, ny), _wrapped(k + c, nz)
                            store(
                                mesh,
                                at,
                                read(mesh, at) + weight * along_x[a] * along_y[b] * along_z[c],
                            )
