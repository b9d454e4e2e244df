"""Sharing the pairs of catalogues whose rows are spread over ranks: slabs of space, with a halo."""

from collections.abc import Callable, Iterator

import numpy as np

from shatterkit._engine.arrays import Array
from shatterkit.catalog import Catalog
from shatterkit.correlation._covariance.patches import Patching
from shatterkit.correlation._pairs.rule import CROSS, UNIQUE

_SAMPLE = 20_000  # points that decide where the slabs end


def pieces(
    a: Catalog, b: Catalog, pairing: int, reach: float, patching: Patching
) -> Iterator[tuple[Catalog, Catalog, int]]:
    """This rank's catalogues to pair up. Over all ranks, each pair within `reach` comes up once."""
    ranks = a._ranks
    if ranks.size == 1:
        yield a, b, pairing
        return
    step = max(sum(ranks.gather(len(a))) // _SAMPLE, 1)
    sample = np.vstack(ranks.gather(a.positions[::step].copy()))
    if not len(sample):
        return
    axis = int(sample.var(axis=0).argmax())
    cuts = np.quantile(sample[:, axis], np.arange(1, ranks.size) / ranks.size)
    period = np.inf if a.box is None else a.box[axis]
    ends = np.r_[0, cuts, period] if np.isfinite(period) else np.r_[-np.inf, cuts, np.inf]
    owners, x = np.searchsorted(cuts, a.positions[:, axis], "right"), b.positions[:, axis]
    reach += 1e-9 * (reach + np.abs(ends[np.isfinite(ends)]).max())

    def near(rank: int) -> Array:
        shifts = (0, -period, period) if np.isfinite(period) else (0,)
        low, high = ends[rank] - reach, ends[rank + 1] + reach
        return np.asarray(np.any([(x >= low + s) & (x <= high + s) for s in shifts], axis=0))

    def in_halo(rank: int) -> Array:
        if pairing == CROSS:
            return near(rank)
        return np.asarray(near(rank) & (owners > rank if pairing == UNIQUE else owners != rank))

    own, halo = _routed(a, lambda rank: owners == rank, patching), _routed(b, in_halo, patching)
    with patching.borrowing(own, halo):
        if pairing != CROSS and len(own):
            yield own, own, pairing
        if len(own) and len(halo):
            yield own, halo, CROSS


def _routed(catalog: Catalog, wanted_by: Callable[[int], Array], patching: Patching) -> Catalog:
    """The rows that this rank wants, from every rank. Patch numbers travel as the patch column."""
    groups = patching.groups(catalog)
    columns = catalog._columns | ({} if groups is None else {"patch": groups})

    def parcel_for(rank: int) -> dict[str, Array]:
        rows = np.flatnonzero(wanted_by(rank))
        return {name: values[rows] for name, values in columns.items()}

    parcels = dict(catalog._ranks.exchange(parcel_for))
    return catalog._with(
        {
            name: np.concatenate([parcels[rank].pop(name) for rank in sorted(parcels)])
            for name in columns
        }
    )
