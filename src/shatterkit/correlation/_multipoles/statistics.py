"""Three-point functions by the multipole estimator, at about the cost of pairs.

After Porth et al. (2024) in a plane and on the sky, and Slepian and Eisenstein (2015) in 3-D.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shatterkit._engine.arrays import Array, aligned, frozen, padded
from shatterkit._engine.running.memory import require_memory
from shatterkit._engine.running.tasks import Runner
from shatterkit._engine.trees.tree import frontier
from shatterkit._engine.walkers.tuple_tasks import GrowingLists
from shatterkit._engine.walkers.tuples import walk_tuples
from shatterkit._geometry.space import describe_space
from shatterkit._inputs.checks import as_integer
from shatterkit._inputs.files import PathLike
from shatterkit._inputs.jobs import job
from shatterkit.catalog import Catalog, Points, as_catalog
from shatterkit.correlation._covariance.patch_weights import without
from shatterkit.correlation._covariance.patches import Patches, Patching, Tally
from shatterkit.correlation._covariance.resampling import pack
from shatterkit.correlation._fields.noise import shot_variance
from shatterkit.correlation._fields.samples import Field, as_theta, field_sample, require_field
from shatterkit.correlation._multipoles import harmonics
from shatterkit.correlation._multipoles.harmonics import BY_CONJUGATE, BY_FIELD, BY_WEIGHT
from shatterkit.correlation._multipoles.results import ThreePointMultipoles, noise_of_multipoles
from shatterkit.correlation._multipoles.rule import N_LIMITS, MultipoleLists, MultipoleRule
from shatterkit.correlation._pairs.binning import separation_bins, separation_edges
from shatterkit.correlation._pairs.clustering import data_and_randoms
from shatterkit.errors import InputError

_COLUMNS = 10


@job()
def shear_multipoles(
    catalog: Catalog,
    *,
    edges: ArrayLike,
    max_order: int = 20,
    theta: float = 0.0,
    patches: Patches = None,
    threads: int | None = None,
    progress: bool | None = None,
    comm: Any = None,
    checkpoint: PathLike | None = None,
) -> ThreePointMultipoles:
    """Multipoles of the four natural components, in the angle between two sides of a triangle.

    Args:
        catalog: A catalogue with a shear, in a plane or on the sphere.
        edges: Bins of each of the two sides that meet at the triangle's centre.
        max_order: Multipoles run from -max_order to max_order.
        theta: The opening angle at both ends of the two sides. 0 is exact; order n needs `theta`
            of about 1 / n or less.
        patches: As for `pair_counts`. A triangle belongs to the patch of its centre.
        threads: As for `pair_counts`.
        progress: As for `pair_counts`.
    """
    return _of_field(catalog, "shear", edges, max_order, theta, patches, Runner(threads, progress))


@job()
def scalar_multipoles(
    catalog: Catalog,
    *,
    edges: ArrayLike,
    max_order: int = 20,
    theta: float = 0.0,
    patches: Patches = None,
    threads: int | None = None,
    progress: bool | None = None,
    comm: Any = None,
    checkpoint: PathLike | None = None,
) -> ThreePointMultipoles:
    """Multipoles of a scalar's three-point function: Fourier in 2-D, and Legendre in 3-D.

    Options are those of `shear_multipoles`.
    """
    return _of_field(catalog, "scalar", edges, max_order, theta, patches, Runner(threads, progress))


@job()
def clustering_multipoles(
    data: Points,
    randoms: Points,
    *,
    edges: ArrayLike,
    max_order: int = 10,
    theta: float = 0.0,
    patches: Patches = None,
    threads: int | None = None,
    progress: bool | None = None,
    comm: Any = None,
    checkpoint: PathLike | None = None,
) -> ThreePointMultipoles:
    """Multipoles of the connected three-point function of counts, corrected for the survey's edges.

    They are those of (D - R)^3, deconvolved by those of R^3. Options are those of `shear_multipoles`.
    """
    runner = Runner(threads, progress)
    data, randoms = data_and_randoms(data, randoms)
    edges, parameters = _checked([data, randoms], "count", edges, max_order, theta)
    patching, scale = (
        Patching(patches, [randoms, data], runner),
        data.weights.sum() / randoms.weights.sum(),
    )
    excess = patching.join([data, randoms], np.r_[data.weights, -scale * randoms.weights])
    window = patching.join([randoms], scale * randoms.weights)
    tallies = {"n_a": patching.moments(excess)}
    for name, catalog in (("triangles", excess), ("window", window)):
        tallies[name] = _sum_multipoles(catalog, "count", edges, parameters, patching, runner)
    parameters["shot_variance"] = float((excess.weights**2).sum() / window.weights.sum())
    return _result(tallies, edges, parameters, patching)


def _checked(
    catalogs: list[Catalog], field: Field, edges: ArrayLike, max_order: int, theta: float
) -> tuple[Array, dict[str, Any]]:
    first = catalogs[0]
    require_field(first, field)
    if first.dimension not in (2, 3):
        raise InputError(f"multipoles need two or three dimensions, not {first.dimension}")
    return separation_edges(edges, first), describe_space(*catalogs) | {
        "field": field,
        "basis": "legendre" if first.dimension == 3 and first.geometry != "sky" else "fourier",
        "max_order": as_integer(max_order, "max_order", 0, 500),
        "theta": as_theta(theta),
    }


def _of_field(
    catalog: Points,
    field: Field,
    edges: ArrayLike,
    max_order: int,
    theta: float,
    patches: Patches,
    runner: Runner,
) -> ThreePointMultipoles:
    catalog = as_catalog(catalog)
    edges, parameters = _checked([catalog], field, edges, max_order, theta)
    patching = Patching(patches, [catalog], runner)
    sums = _sum_multipoles(catalog, field, edges, parameters, patching, runner)
    parameters["shot_variance"] = shot_variance(catalog, field)
    return _result(
        {"triangles": sums, "n_a": patching.moments(catalog)}, edges, parameters, patching
    )


def _result(
    tallies: dict[str, Tally], edges: Array, parameters: dict[str, Any], patching: Patching
) -> ThreePointMultipoles:
    totals = {name: tally.total for name, tally in tallies.items()}
    return ThreePointMultipoles._from_sums(
        {"zeta": noise_of_multipoles(totals, parameters)},
        sums=pack(patching, tallies),
        edges=edges,
        ntriangles=tallies.get("window", tallies["triangles"]).count,
        parameters=parameters | {"patch_key": patching.key},
    )


def _plan(field: Field, basis: str, top: int) -> tuple[Any, list[tuple[int, ...]], list[int], int]:
    """The harmonics, the products to sum, the self terms' factors and the number of coefficients.

    Output (q, n) is order n of the weights (q = 0) or of a statistic. An odd row is the conjugate
    of the row before it.
    """
    orders = range(top + 1)
    if basis == "legendre":
        pairs = [(degree, m) for m in orders for degree in range(m, top + 1)]
        products: list[tuple[int, ...]] = [
            (q * (top + 1) + degree, 4 * row + 2 * q, 4 * row + 2 * q + 1, (BY_WEIGHT, BY_FIELD)[q])
            for row, (degree, _) in enumerate(pairs)
            for q in (0, 1)
        ]
        return (
            harmonics.SphericalScalar(top, _recurrence(top)),
            products,
            [BY_WEIGHT, BY_FIELD],
            4 * len(pairs),
        )

    def row(m: int) -> int:
        return 2 * (3 * abs(m) + 1 + (m < 0))

    terms = [[(6 * n, 6 * n + 1, BY_WEIGHT) for n in orders]]
    if field == "shear":
        terms.append([(row(n - 1), row(-n - 1), BY_FIELD) for n in orders])
        terms.append([(row(n + 1), row(1 - n), BY_CONJUGATE) for n in orders])
        terms.append([(row(n - 1), row(n + 1) + 1, BY_FIELD) for n in orders])
        terms.append([(row(1 - n) + 1, row(-n - 1), BY_FIELD) for n in orders])
    else:
        terms.append([(row(n), row(-n), BY_FIELD) for n in orders])
    products = [(number, *term) for number, term in enumerate(x for each in terms for x in each)]
    circular = (
        harmonics.CircularShear(top + 1) if field == "shear" else harmonics.CircularScalar(top)
    )
    return circular, products, [each[0][2] for each in terms], 6 * (top + 1 + harmonics.SWEEP)


def _recurrence(top: int) -> Array:
    """For Schmidt's semi-normalised harmonics, whose products sum to a Legendre polynomial."""
    factors = np.zeros((top + 2, top + 1, 2))
    for m in range(top + 1):
        factors[m, m, 0] = 1 if m < 2 else factors[m - 1, m - 1, 0] * np.sqrt(1 - 0.5 / m)
        degree = np.arange(m + 1, top + 2)
        both = np.c_[2 * degree - 1, np.sqrt((degree - 1) ** 2 - m**2)]
        factors[m + 1 :, m] = both / np.sqrt(degree**2 - m**2)[:, None]
    return frozen(factors)


def _sum_multipoles(
    catalog: Catalog,
    field: Field,
    edges: Array,
    parameters: dict[str, Any],
    patching: Patching,
    runner: Runner,
) -> Tally:
    """Values: the number of triangles, then (quantity, order, real and imaginary)."""
    top, theta, n_bins = parameters["max_order"], parameters["theta"], len(edges) - 1
    expansion, products, self_factors, n_rows = _plan(field, parameters["basis"], top)
    n_outputs, bins = len(self_factors) * (top + 1), separation_bins(edges, catalog, directed=True)
    tally = patching.tally((n_bins, n_bins, 1 + 2 * n_outputs))
    require_memory(
        tally.total.nbytes * 20.0 * runner.threads, "the threads' histograms", "use fewer bins"
    )
    values = 1.0 if field == "count" else getattr(catalog, field)
    extra = [catalog.weights**2, np.abs(catalog.weights * values) ** 2]
    if field == "shear":
        extra = [np.ones(len(catalog)), np.zeros(len(catalog)), *extra]
    sample = field_sample(
        catalog, field, patching, runner, largest_cell=theta * np.sqrt(bins.edges[-1]), extra=extra
    )
    tables = frozen(np.array(products)), frozen(np.array(self_factors))

    def make_lists(capacity: int) -> MultipoleLists:
        return MultipoleLists(
            aligned((n_bins, _COLUMNS, capacity)),
            np.zeros(n_bins, np.int64),
            aligned((4, capacity)),
            aligned((n_rows, 2, padded(n_bins))),
            np.zeros(n_bins),
            np.zeros(n_bins, np.int64),
            np.zeros((n_bins, harmonics.N_SELF_TERMS), complex),
            np.zeros(3, complex),
            np.empty(len(sample.tree.links) + 1, np.int64),
            np.zeros((catalog.dimension, 3)),
            np.zeros(N_LIMITS, np.int64),
        )

    lists = GrowingLists(runner, make_lists, 8 * _COLUMNS * n_bins)

    def work(task: tuple[int, int]) -> Array:
        def attempt(space: MultipoleLists, needed: Array, halt: Array) -> Array:
            triangles, sums = (
                np.zeros((n_bins, n_bins)),
                aligned((n_outputs, 2, n_bins, padded(n_bins))),
            )
            own = np.zeros((n_bins, len(self_factors)), complex)
            rule = MultipoleRule(
                sample.blocks,
                bins,
                expansion,
                *tables,
                theta,
                catalog.geometry == "sky",
                space,
                needed,
                triangles,
                sums,
                own,
            )
            walk_tuples(rule, sample.tree, np.array([task[0]]), np.zeros(1, np.bool_), halt)
            own, diagonal = np.repeat(own, top + 1, axis=1), np.arange(n_bins)
            both = sums[:, 0, diagonal, diagonal] + 1j * sums[:, 1, diagonal, diagonal]
            rest = without(both, own.T)
            sums[:, :, diagonal, diagonal] = np.stack([rest.real, rest.imag], axis=1)
            flat = sums[..., :n_bins].reshape(-1, n_bins, n_bins)
            return np.moveaxis(np.concatenate([triangles[None], flat]), 0, -1)

        return lists.attempt(attempt)

    tasks = list(zip(*frontier(sample.tree), strict=True))
    runner.accumulate(
        work, tasks, lambda task, sums: tally.add([task[1]], sums), tally.arrays, "multipoles"
    )
    return tally
