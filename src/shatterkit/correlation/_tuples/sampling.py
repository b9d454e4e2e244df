"""Gray's shattered Monte Carlo: the walker cuts the tuples into strata, which are then sampled.

Pilot samples decide how far to shatter, which strata to pool, and how densely to sample each pool.
They are then thrown away. The estimate comes from one fresh sample of fixed size, since stopping or
allocating by the samples that are averaged would bias it and spoil the interval's coverage.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from shatterkit._engine.arrays import Array, frozen
from shatterkit.correlation._covariance.tallies import (
    number_of,
    weight_of,
)
from shatterkit.correlation._tuples.draws import count_hits
from shatterkit.correlation._tuples.search import Search
from shatterkit.errors import TooLargeError

_FIRST_STRATA, _MOST_STRATA = 2**10, 2**20
_FIRST_SAMPLES, _MOST_PILOT, _MOST_SAMPLES = 2**15, 2**25, 2**29
_PILOT_HITS = 400
_SAMPLES_PER_SPLIT = 60  # what making one more stratum costs
_TRY_EXACT = 2**24  # with more samples than this to draw, counting may be quicker
_CHUNK = 2**18


@dataclass(frozen=True)
class Estimate:
    """A number, an interval around it, and the samples that it rests on (0 if it is exact)."""

    value: float
    low: float
    high: float
    samples: int


class Strata:
    """Disjoint tuples of nodes that hold every match not yet counted."""

    def __init__(self, search: Search, nodes: Array, weighted: bool) -> None:
        self.search, self.nodes, self.weighted, self.certain = search, nodes, weighted, 0.0
        tree = search.tree
        weights = np.abs(search.blocks.values[0]) if weighted else np.zeros(0)
        self.cumulative = frozen(np.r_[0.0, np.cumsum(weights)] if weighted else weights)
        ends = tree.links[:, :2]
        self._mass = np.diff(self.cumulative[ends] if weighted else ends.astype(float))[:, 0]
        corners = tree.bounds[:, : 2 * tree.dimension].reshape(len(ends), 2, -1)
        diagonal = np.linalg.norm(np.diff(corners, axis=1)[:, 0], axis=1)
        self._width = np.where(tree.links[:, 2] >= 0, diagonal + 1e-300, 0.0)
        self._replace(np.ones(len(nodes), np.bool_), levels=0)

    def sizes(self) -> Array:
        """The tuples (or their weight) that each stratum's samples stand for, repeats included."""
        sizes, run = self._mass[self.nodes[:, 0]], np.ones(len(self.nodes))
        for role in range(1, self.search.order):
            run = np.where(self.nodes[:, role] == self.nodes[:, role - 1], run + 1, 1)
            sizes = sizes * self._mass[self.nodes[:, role]] / run
        return np.asarray(sizes)

    def shatter(self, target: int) -> bool:
        """Open the strata of highest priority until there are `target`; False if none could be."""
        opened = 0
        while len(self.nodes) < target and opened < 8 * target:
            # The large and wide ones have most to lose by exclusion or inclusion.
            priority = self.sizes() * self._width[self.nodes].max(axis=1, initial=0)
            if not priority.any():
                break
            chosen = priority >= np.median(priority[priority > 0])
            self._replace(chosen, levels=2)
            opened += int(chosen.sum())
        # Strata that follow each other then draw from points that are already in the cache.
        first_slots = self.search.tree.links[self.nodes[:, 0], 0]
        self.nodes = self.nodes[np.argsort(first_slots, kind="stable")]
        return opened > 0

    def _replace(self, chosen: Array, levels: int) -> None:
        search, pieces = self.search, np.array_split(self.nodes[chosen], chosen.sum() // 4096 + 1)
        parts = search.runner.map(
            lambda seeds: search.run(
                lambda: search.counter(len(seeds)), seeds, wholes=True, levels=levels
            ),
            pieces,
        )
        measure = weight_of if self.weighted else number_of
        self.certain += sum(measure(sink.sums).sum() for sink, _ in parts)
        self.nodes = np.concatenate([self.nodes[~chosen], *(left for _, left in parts)])

    def sample(self, rates: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """Draws and hits in each stratum. Rounding at random keeps hits / rate unbiased."""
        draws = np.floor(self.sizes() * rates + random.random(len(rates))).astype(np.int64)
        ends, search, hits = np.cumsum(draws), self.search, np.zeros(len(draws), np.int64)
        stream = int(random.integers(2**63))

        def work(first: int) -> tuple[int, Array]:
            end = min(first + _CHUNK, int(ends[-1]))
            low, high = np.searchsorted(ends, [first, end - 1], "right") + [0, 1]
            own = np.diff(np.r_[first, ends[low:high].clip(max=end)])
            key = int(np.random.SeedSequence([stream, first]).generate_state(1, np.uint64)[0] >> 1)
            return low, count_hits(search, self.cumulative, self.nodes[low:high], own, key)

        def merge(_: int, part: tuple[int, Array]) -> None:
            hits[part[0] : part[0] + len(part[1])] += part[1]

        search.runner.accumulate(
            work, range(0, int(draws.sum()), _CHUNK), merge, [hits], "sampling"
        )
        return draws, hits


def _first_strata(search: Search, weighted: bool) -> Strata:
    strata = Strata(search, np.array([[each.start for each in search.roots]]), weighted)
    strata.shatter(_FIRST_STRATA)
    return strata


def rough_lower_bound(search: Search) -> float:
    """A number that the count exceeds all but surely, from one small sample."""
    strata = _first_strata(search, False)
    sizes = strata.sizes()
    worth = max(sizes.sum(), 1) / _FIRST_SAMPLES
    hits = strata.sample(np.full(len(sizes), 1 / worth), np.random.default_rng(0))[1].sum()
    return float(strata.certain + worth * max(hits - 10 * np.sqrt(hits), 0))


def estimate(
    search: Search, weighted: bool, rtol: float, confidence: float, random: np.random.Generator
) -> Estimate:
    """The number (or weight) of matches, within `rtol` unless that needs too many samples."""
    strata, z = _first_strata(search, weighted), float(special.ndtri(0.5 + confidence / 2))
    pilot, tried_exact = _FIRST_SAMPLES, False
    while strata.sizes().any():
        sizes = strata.sizes()
        draws, hits = strata.sample(np.full(len(sizes), pilot / sizes.sum()), random)
        chance = _pooled_chances(draws, hits)
        # Neyman's allocation, sized for a count at the low end of what the pilot allows.
        doubt = 1 + 2 / np.sqrt(max(hits.sum(), 1))
        spread, guess = (sizes * np.sqrt(chance)).sum(), strata.certain + (sizes * chance).sum()
        wanted = 1.1 * doubt * (z * spread / (guess * rtol / (1 + rtol))) ** 2 + _FIRST_SAMPLES
        if (
            wanted > _TRY_EXACT
            and not tried_exact
            and (hits.sum() >= _PILOT_HITS or pilot >= _TRY_EXACT)
        ):
            counted, tried_exact = (
                _count_if_cheap(search, weighted, min(wanted, _MOST_SAMPLES)),
                True,
            )
            if counted is not None:
                return counted
        worth = wanted > 4 * _SAMPLES_PER_SPLIT * len(sizes) and len(sizes) < _MOST_STRATA
        if worth and strata.shatter(min(2 * len(sizes) + _FIRST_STRATA, _MOST_STRATA)):
            pilot = min(2 * pilot, _MOST_PILOT) if hits.sum() < _PILOT_HITS else pilot
        elif hits.sum() < _PILOT_HITS and pilot < min(wanted / 4, _MOST_PILOT):
            pilot *= 4
        else:
            return _final(
                strata,
                np.sqrt(chance) / spread,
                wanted if hits.any() else pilot,
                rtol,
                confidence,
                random,
            )
    return Estimate(strata.certain, strata.certain, strata.certain, 0)


def _pooled_chances(draws: Array, hits: Array) -> Array:
    """Defragmentation: a stratum with few hits says little, so all such share one chance of a match.

    No chance is put far below the mean, so that no stratum is starved by an unlucky pilot.
    """
    rich = hits >= 8
    pooled = (hits[~rich].sum() + 0.5) / (draws[~rich].sum() + 1)
    mean = (hits.sum() + 0.5) / (draws.sum() + 1)
    return np.where(rich, hits / np.maximum(draws, 1), max(pooled, mean / 16))


def _count_if_cheap(search: Search, weighted: bool, samples: float) -> Estimate | None:
    with search.runner.limited_to(None):
        try:
            counted = search.count(budget=int(8 * samples))
        except TooLargeError:
            counted = None
    if counted is None or not counted.complete:
        return None
    value = float(counted.tally.weight if weighted else counted.count)
    return Estimate(value, value, value, 0)


def _final(
    strata: Strata,
    rates: Array,
    samples: float,
    rtol: float,
    confidence: float,
    random: np.random.Generator,
) -> Estimate:
    """Sample afresh. Fay and Feuer's gamma interval is the exact one for a rare event, extended to
    a weighted sum; it errs on the wide side for hits that are binomial, and holds with none."""
    while True:
        samples = min(samples, _MOST_SAMPLES)
        draws, hits = strata.sample(rates * samples, random)
        worth = 1 / (rates * samples)
        found, variance, most, tail = (
            (hits * worth).sum(),
            (hits * worth**2).sum(),
            worth.max(),
            (1 - confidence) / 2,
        )
        low = variance / found * special.gammaincinv(found**2 / variance, tail) if found else 0.0
        mean, variance = found + most, variance + most**2
        high = min(
            variance / mean * special.gammaincinv(mean**2 / variance, 1 - tail),
            strata.sizes().sum(),
        )
        value, low, high = (
            float(strata.certain + x) for x in (min(found, high), min(low, high), high)
        )
        if is_within(value, low, high, rtol) or samples >= _MOST_SAMPLES or not found:
            return Estimate(value, low, high, int(draws.sum()))
        samples *= 3


def is_within(value: float, low: float, high: float, rtol: float) -> bool:
    """Whether `value` is within `rtol` of every number in the interval."""
    return value - low <= rtol * low and high - value <= rtol * high
