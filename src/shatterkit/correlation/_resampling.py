"""Results that are functions of sums over patches, and their covariances."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np

from shatterkit._checks import as_choice, as_generator, as_integer
from shatterkit._engine.memory import Array, require_memory
from shatterkit.correlation._patches import Patching, Tally
from shatterkit.errors import InputError
from shatterkit.result import Result, record

Sums: TypeAlias = Mapping[str, Array]
Method = Literal["jackknife", "bootstrap"]

_SQUARES = 2  # the moment that measures a catalogue, since weights may be zero or negative


def pack(patching: Patching, tallies: Mapping[str, Tally]) -> dict[str, Array]:
    """The sums that a result keeps. Names that start with "n_" are a catalogue's own moments."""
    packed = {f"total.{name}": tally.total for name, tally in tallies.items()}
    if patching.key:
        packed["labels"] = patching.labels
        for name, tally in tallies.items():
            packed[f"touching.{name}"], packed[f"share.{name}"] = tally.touching, tally.share
    return packed


def part(packed: Sums, kind: str) -> dict[str, Array]:
    """One kind of sum ("total", "touching" or "share"), by name."""
    prefix = f"{kind}."
    return {key.removeprefix(prefix): x for key, x in packed.items() if key.startswith(prefix)}


def without(total: Array, some: Array) -> Array:
    """A sum less some of its terms: exactly 0 where nothing but rounding error would be left."""
    rest = total - some
    return np.where(np.abs(rest) <= 1e-13 * np.abs(some), 0, rest)


def scale_to_whole(sums: Sums, fields: Mapping[str, Any]) -> float:
    """The factor that brings a raw count of a resampled survey back to the size of the whole."""
    whole = part(fields["sums"], "total")
    kept = [
        sums[name][_SQUARES] / x[_SQUARES]
        for name, x in whole.items()
        if name.startswith("n_") and x[_SQUARES]
    ]
    return float(len(kept) / sum(kept)) if sum(kept) else 1.0


@record
class Correlation(Result):
    """Base of the results that have a covariance.

    Each statistic `x` comes with `x_error`: from the jackknife if there were patches, and otherwise
    shot noise alone. `parameters["errors"]` says which.
    """

    sums: dict[str, Array]
    """The raw sums, by patch if there were any, from which covariances are formed."""

    statistics: ClassVar[tuple[str, ...]] = ()
    """The fields that make up the data vector, in order."""

    @classmethod
    def _estimate(cls, sums: Sums, fields: Mapping[str, Any]) -> dict[str, Array]:
        """The statistics, from the sums of the whole survey or of one resampling."""
        raise NotImplementedError

    @classmethod
    def _from_sums(cls, noise: Mapping[str, Array], **fields: Any) -> Self:
        """The result, given the shot noise of each statistic and every other field."""
        packed = fields["sums"]
        estimates = cls._estimate(part(packed, "total"), fields)
        errors, kind = dict(noise), "shot noise"
        labels = _occupied(packed)
        if len(labels) > 1:
            samples = [cls._estimate(sums, fields) for sums in _leave_one_out(packed, labels)]
            spread = {name: np.array([each[name] for each in samples]) for name in estimates}
            errors = {name: np.sqrt(len(labels) - 1) * _scatter(x) for name, x in spread.items()}
            kind = "jackknife"
        fields["parameters"] = fields["parameters"] | {"errors": kind}
        fields.update(estimates | {f"{name}_error": x for name, x in errors.items()})
        return cls(**fields)

    @property
    def vector(self) -> Array:
        """The statistics, flattened and joined; a complex one gives real, then imaginary parts."""
        return _join(vars(self), self.statistics)

    def covariance(
        self, *, method: Method = "jackknife", resamples: int = 500, seed: int | None = None
    ) -> Array:
        """The covariance of `vector`. See `correlation.covariance`."""
        return covariance([self], method=method, resamples=resamples, seed=seed)


def covariance(
    results: Sequence[Correlation],
    *,
    method: Method = "jackknife",
    resamples: int = 500,
    seed: int | None = None,
) -> Array:
    """The joint covariance of the data vectors of results that share their patches.

    A jackknife sample leaves out every tuple that touches one patch. A bootstrap sample draws
    patches with replacement, and weights each tuple by the mean multiplicity of its points'
    patches (the marked-point bootstrap); there are `resamples` of them, drawn from `seed`.
    Patches without weight are ignored. A bin that is empty in any sample gives NaN.
    """
    as_choice(method, "method", ("jackknife", "bootstrap"))
    results = [results] if isinstance(results, Correlation) else list(results)
    keys = {result.parameters.get("patch_key") for result in results}
    if not results or None in keys:
        raise InputError("a covariance needs results that were measured with patches")
    if len(keys) > 1:
        raise InputError(
            "the results have different patches; make centres once with correlation.patch_centers, "
            "and pass them as patches= to each statistic"
        )
    labels = np.unique(np.concatenate([_occupied(result.sums) for result in results]))
    if len(labels) < 2:
        raise InputError("a covariance needs at least two patches that hold points")
    length = sum(len(result.vector) for result in results)
    require_memory(16.0 * length**2, f"a covariance of {length} values", "use fewer bins")
    if method == "jackknife":
        scale = (len(labels) - 1) / len(labels)
        resampled = [_leave_one_out(result.sums, labels) for result in results]
    else:
        scale = 1 / (as_integer(resamples, "resamples", 2) - 1)
        evenly = np.full(len(labels), 1 / len(labels))
        draws = as_generator(seed).multinomial(len(labels), evenly, resamples)
        resampled = [_redraw(result.sums, labels, draws) for result in results]
    samples = np.hstack(
        [
            [_join(result._estimate(sums, vars(result)), result.statistics) for sums in each]
            for result, each in zip(results, resampled, strict=True)
        ]
    )
    samples -= samples.mean(axis=0)
    return np.asarray(scale * samples.T @ samples)


def _scatter(samples: Array) -> Array:
    """Of a complex statistic, that of its real and imaginary parts as one complex number."""
    if samples.dtype.kind == "c":
        return np.asarray(samples.real.std(axis=0) + 1j * samples.imag.std(axis=0))
    return np.asarray(samples.std(axis=0))


def _join(values: Mapping[str, Array], names: Sequence[str]) -> Array:
    arrays = (np.ravel(values[name]) for name in names)
    return np.concatenate([np.r_[x.real, x.imag] if x.dtype.kind == "c" else x for x in arrays])


def _occupied(packed: Sums) -> Array:
    if "labels" not in packed:
        return np.zeros(0, np.int64)
    points = sum(
        x[:, _SQUARES] for name, x in part(packed, "share").items() if name.startswith("n_")
    )
    return np.asarray(packed["labels"][np.asarray(points) > 0])


def _leave_one_out(packed: Sums, labels: Array) -> Iterator[Sums]:
    totals, touching = part(packed, "total"), part(packed, "touching")
    for label in labels:
        own = packed["labels"] == label
        rest = {name: without(totals[name], touching[name][own].sum(axis=0)) for name in totals}
        # Where no tuple is left, the other sums hold only rounding error.
        yield {name: np.where(np.abs(x[..., :1]) < 0.5, 0.0, x) for name, x in rest.items()}


def _redraw(packed: Sums, labels: Array, draws: Array) -> Iterator[Sums]:
    shares = part(packed, "share")
    own = (labels[:, None] == packed["labels"]).astype(float)
    for multiplicity in draws:
        yield {name: np.tensordot(multiplicity @ own, x, 1) for name, x in shares.items()}
