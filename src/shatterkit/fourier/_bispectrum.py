"""The bispectrum by FFT (Sefusatti et al. 2016, section 4.1), one plane of space at a time.

The sum over closed triangles is the sum over space of the product of three shells' transforms. It
is exact on any mesh finer than k1 + k2 + k3, so each triangle takes the coarsest of a few meshes
that will do. A task transforms every shell on one plane and multiplies them there: no whole mesh is
ever held.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shatterkit._engine.arrays import Array
from shatterkit._engine.running.memory import describe_bytes, memory_limit, require_memory
from shatterkit._engine.running.tasks import Runner
from shatterkit._inputs.checks import as_number
from shatterkit._inputs.sharing import shareable
from shatterkit._inputs.units import Unit, inverse_unit
from shatterkit.errors import InputError, TooLargeError
from shatterkit.fourier._field import DensityField, as_field
from shatterkit.fourier._planes import Planes
from shatterkit.fourier._shells import MODES, ON_EDGE, POWER, K, shell_edges, sum_shells
from shatterkit.result import Result, ratio, record

_BYTES_PER_TRIANGLE = 200
_BYTES_PER_MODE = 64


@record
class Bispectrum(Result):
    """B(k1, k2, k3) = V^2 <delta delta delta>, for a list of triangles of shells."""

    edges: Array
    shells: Array
    """(triangles, 3): the number of each side's shell."""
    k: Array
    """(triangles, 3): the mean k of those shells."""
    bispectrum: Array
    """Less the shot noise, unless that was turned off."""
    bispectrum_error: Array
    """The standard deviation for a Gaussian field."""
    reduced: Array
    """Q = B / (P1 P2 + P2 P3 + P3 P1)."""
    shot_noise: Array
    power: Array
    """(triangles, 3): the power in each side's shell."""
    ntriangles: Array
    """The ordered triples of modes that close."""

    _tabulated = (
        "k",
        "bispectrum",
        "bispectrum_error",
        "reduced",
        "shot_noise",
        "ntriangles",
        "power",
        "shells",
    )

    def _rows(self, values: Array) -> Array:
        return values

    def _column_suffixes(self) -> list[str]:
        return ["1", "2", "3"]

    def _units(self) -> dict[str, str | None]:
        return dict.fromkeys(("k_1", "k_2", "k_3"), inverse_unit(self.parameters["unit"]))


@shareable()
def bispectrum(
    field: DensityField,
    *,
    edges: ArrayLike | None = None,
    triangles: ArrayLike | None = None,
    subtract_shot_noise: bool = True,
    max_memory: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    comm: Any = None,
) -> Bispectrum:
    """The bispectrum of every closed triangle of shells, or of chosen ones.

    Args:
        field: From `density_field`, `direct_field` or `mesh_field`.
        edges: Shells of k. By default they are one fundamental wide, up to 2/3 of the Nyquist
            frequency. A triangle's three outer edges may sum to twice that frequency at most.
        triangles: (T, 3) numbers of shells. By default, all with k1 >= k2 >= k3 that close.
        subtract_shot_noise: It is reported either way.
        max_memory: Bytes to use beyond the field; by default half of the machine's.
        threads: The default is every CPU allowed, up to OMP_NUM_THREADS.
        progress: Whether to show a bar. The default is to do so on a terminal.
    """
    field = as_field(field)._whole()
    runner, mesh = Runner(threads, progress), field._mesh
    cap = (
        memory_limit() / 2
        if max_memory is None
        else as_number(max_memory, "max_memory", 0, above=True, unit=Unit("byte"))
    )
    edges = shell_edges(edges, field, 2 / 3 * mesh.nyquist)
    shells = (
        _all_triangles(edges, mesh.nyquist, cap)
        if triangles is None
        else _checked(triangles, len(edges) - 1)
    )
    perimeter = _perimeters(edges, shells, mesh.nyquist)
    sums, counts = _sum_triangles(field, edges, np.sort(shells)[:, ::-1], perimeter, cap, runner)
    if triangles is None:
        shells, sums, counts = shells[counts > 0], sums[counts > 0], counts[counts > 0]

    in_shells = sum_shells(field, field, edges, np.array([0.0, 2.0]), 2, runner)[0][:, 0]
    k, total_power = (
        ratio(in_shells[:, value], in_shells[:, MODES])[shells] for value in (K, POWER)
    )
    power, moments = total_power - field.shot_noise, field._moments
    noise = field.shot_noise * power.sum(axis=1)
    noise += 0.0 if moments is None else mesh.volume**2 * moments[3] / moments[1] ** 3
    value = mesh.volume**2 * ratio(sums, counts) - noise * bool(subtract_shot_noise)
    power = power if subtract_shot_noise else total_power
    symmetry = np.array([1, 2, 0, 6])[(shells == np.roll(shells, 1, axis=1)).sum(axis=1)]
    return Bispectrum(
        edges=edges,
        shells=shells,
        k=k,
        bispectrum=value,
        bispectrum_error=np.sqrt(ratio(symmetry * mesh.volume * total_power.prod(axis=1), counts)),
        reduced=ratio(value, (power * np.roll(power, 1, axis=1)).sum(axis=1)),
        shot_noise=noise,
        power=power,
        ntriangles=counts,
        parameters=field._describe() | {"subtract_shot_noise": bool(subtract_shot_noise)},
    )


def _all_triangles(edges: Array, nyquist: float, cap: float) -> Array:
    n = len(edges) - 1
    _perimeters(edges, np.full((1, 3), n - 1), nyquist)
    _require_within(n**3 / 6 * _BYTES_PER_TRIANGLE, cap, f"the triangles of {n} shells")
    found = []
    for first in range(n):
        second, third = np.tril_indices(first + 1)
        closes = edges[first] * ON_EDGE < edges[second + 1] + edges[third + 1]
        found.append(np.column_stack([np.full(closes.sum(), first), second[closes], third[closes]]))
    return np.concatenate(found)


def _checked(triangles: ArrayLike, n_shells: int) -> Array:
    shells = np.atleast_2d(np.array(triangles))
    if (
        shells.shape[1:] != (3,)
        or shells.dtype.kind not in "iu"
        or not shells.size
        or not ((shells >= 0) & (shells < n_shells)).all()
    ):
        raise InputError(f"triangles must be rows of three shell numbers from 0 to {n_shells - 1}")
    return shells.astype(np.int64)


def _perimeters(edges: Array, shells: Array, nyquist: float) -> Array:
    outer = edges[shells + 1]
    if outer.sum(axis=1).max() > 2 * nyquist * (1 + 1e-13) or outer.max() > nyquist * (1 + 1e-13):
        raise InputError(
            f"shells reach k = {outer.max():.4g}, but each must end within the Nyquist frequency "
            f"({nyquist:.4g}) and any three within twice that ({2 * nyquist / 3:.4g} each); "
            "use a finer mesh or lower edges"
        )
    return np.asarray(outer.sum(axis=1))


def _require_within(size: float, cap: float, what: str) -> None:
    if size > cap:
        raise TooLargeError(
            f"{what} would need {describe_bytes(size)}, above max_memory ({describe_bytes(cap)})"
        )
    require_memory(size, what, "use fewer shells")


def _modes_of(field: DensityField, edges: Array, used: Array) -> tuple[Array, Array]:
    """For the modes in some shells: rows of (place in `used`, three harmonics), and their values."""
    mesh, place = field._mesh, np.full(len(edges) + 1, -1)
    place[used + 1] = np.arange(len(used))
    across2 = np.add.outer(mesh.wavenumbers(1) ** 2, mesh.wavenumbers(2) ** 2)
    where, values = [], []
    for plane, (n, k) in enumerate(zip(mesh.harmonics(0), mesh.wavenumbers(0), strict=True)):
        if abs(k) < edges[used[-1] + 1]:
            shell = np.where(
                k**2 + across2 > 0,
                place[np.searchsorted(edges**2 * ON_EDGE, k**2 + across2, "right")],
                -1,
            )
            j, m = np.nonzero(shell >= 0)
            where.append(
                np.column_stack([shell[j, m], np.full(len(j), n), mesh.harmonics(1)[j], m]).astype(
                    np.int32
                )
            )
            values.append(field._modes[plane, j, m].astype(complex))
    return np.concatenate(where), np.concatenate(values)


def _sum_triangles(
    field: DensityField, edges: Array, shells: Array, perimeter: Array, cap: float, runner: Runner
) -> tuple[Array, Array]:
    """For sorted triples of shells, the sums of delta delta delta and the numbers of triangles."""
    mesh, used = field._mesh, np.unique(shells)
    rows, sums = np.searchsorted(used, shells), np.zeros((2, len(shells)))
    ball = (
        math.prod(
            2 * edges[used[-1] + 1] * mesh.sides[axis] / (2 * np.pi) + 1 for axis in mesh.axes
        )
        / 2
    )
    held = len(shells) * _BYTES_PER_TRIANGLE + ball * _BYTES_PER_MODE
    _require_within(held, cap, "the modes and triangles")
    where, values = _modes_of(field, edges, used)
    level = np.floor(np.log(perimeter.max() / perimeter) / np.log(1.4)).clip(0, 4)
    for number in np.unique(level):
        own, threads = level == number, runner.threads
        grid = [math.ceil(perimeter[own].max() * side / (2 * np.pi) - 1e-10) for side in mesh.sides]
        grid[1] = grid[1] if mesh.shape[1] > 1 else 1
        reach = edges[used + 1][: rows[own].max() + 1] * mesh.sides[2] / (2 * np.pi)
        task = Planes(where, values, rows[own], grid, reach.astype(int))
        _require_within(held + task.size, cap, "one plane of every shell")
        runner.threads = max(min(threads, int((cap - held) // task.size)), 1)
        sums[:, own] = task.run(runner)
        runner.threads = threads
    return sums[0], np.rint(sums[1]).astype(np.int64)
