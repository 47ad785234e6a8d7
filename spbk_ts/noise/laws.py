"""The law of the response around its mean.

A law turns responses into residuals, which the `Noise` models, and residuals back into responses. Under least
squares that is a subtraction. Under a family, a residual is the normal score of the response's rank in its law.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy import special
from scipy.special import ndtr, ndtri

from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.families import is_whole

Values = Literal["real", "whole", "binary"]
_LARGE_MEAN = 1e7  # beyond such a mean the exact sums are slow, and a gamma law is as good
_TAIL = 1e-15  # the least probability that can be told from 0 and from 1


@dataclass(frozen=True)
class Law:
    """Noise that is added to the mean. Its variance goes as weight to the `weight_power`, inversely.

    Rows that come without a weight have the `usual_weight`.
    """

    usual_weight: float = 1.0
    weight_power: float = 0.0

    additive: ClassVar[bool] = True

    @property
    def values(self) -> Values:
        return "real"

    @property
    def may_be_overdispersed(self) -> bool:
        """Whether the mean fixes a variance that the data could exceed."""
        return False

    def weights(self, given: Array | None) -> Array | float:
        return self.usual_weight if given is None else np.where(given > 0, given, self.usual_weight)

    def precision(self, weights: Array | None) -> Array | float:
        return (self.weights(weights) / self.usual_weight) ** self.weight_power

    def residuals(self, y: Array, mean: Array, weights: Array | None) -> Array:
        return (y - mean) * np.sqrt(self.precision(weights))

    def randomised(self, y: Array, mean: Array, weights: Array | None, rng: np.random.Generator) -> Array:
        """Residuals that have a continuous law even if the response has not (Dunn and Smyth, 1996)."""
        return self.residuals(y, mean, weights)

    def response(self, mean: Array, resid: Array, weights: Array | None) -> Array:
        return mean + resid / np.sqrt(self.precision(weights))

    def deviation(self, mean: Array, size: Array, weights: Array | None) -> Array:
        """The response's standard deviation, where that of the residual is `size`."""
        return size / np.sqrt(self.precision(weights))

    def size(self, deviation: Array, weights: Array | None) -> Array:
        """The inverse of `deviation`."""
        return deviation * np.sqrt(self.precision(weights))

    def likelihood(
        self, y: Array, mean: Array, weights: Array | None, centre: Array | float, spread: Array | float
    ) -> Array:
        """The probability or the density of y, if the residual is normal with this centre and spread.

        It is NaN for additive noise, which is resampled and has no density.
        """
        return np.full(np.broadcast(y, mean).shape, np.nan)

    def shocked(self, y: Array, shock: float) -> Array:
        """The responses plus a shock, as far as they can go."""
        return y + shock


def _normal_score(probability: Array) -> Array:
    return ndtri(np.clip(probability, _TAIL, 1 - _TAIL))


def _density(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Distribution(Law):
    """A family's law, whose residuals are standard normal."""

    additive: ClassVar[bool] = False

    def size(self, deviation: Array, weights: Array | None) -> Array:
        return np.ones(len(deviation))


@dataclass(frozen=True)
class Gamma(Distribution):
    """Positive values, whose squared coefficient of variation is `dispersion` at the usual weight."""

    dispersion: float = 1.0

    def _shape(self, weights: Array | None) -> Array | float:
        return self.precision(weights) / self.dispersion

    def residuals(self, y: Array, mean: Array, weights: Array | None) -> Array:
        shape = self._shape(weights)
        return _normal_score(special.gammainc(shape, shape * y / mean))

    def response(self, mean: Array, resid: Array, weights: Array | None) -> Array:
        shape = self._shape(weights)
        return mean * np.maximum(special.gammaincinv(shape, np.minimum(ndtr(resid), 1 - _TAIL)) / shape, 1e-100)

    def deviation(self, mean: Array, size: Array, weights: Array | None) -> Array:
        return mean / np.sqrt(self._shape(weights))

    def shocked(self, y: Array, shock: float) -> Array:
        return np.maximum(y + shock, y / 100)

    def likelihood(
        self, y: Array, mean: Array, weights: Array | None, centre: Array | float, spread: Array | float
    ) -> Array:
        shape, z = self._shape(weights), self.residuals(y, mean, weights)
        own = np.exp(shape * np.log(shape * y / mean) - shape * y / mean - special.gammaln(shape)) / y
        return own * _density((z - centre) / spread) / (spread * _density(z))


def count_quantile(cdf: Callable[[Array, Array], Array], probabilities: Array, guess: Array) -> Array:
    """The least whole numbers k with cdf(k, rows) ≥ probabilities: bracketed from a guess outwards, then bisected."""
    high = np.maximum(np.rint(guess), 0)
    low, short = high - 1, cdf(high, np.arange(len(high))) < probabilities
    rows, step = np.flatnonzero(short), 1.0
    while len(rows):
        low[rows], high[rows], step = high[rows], high[rows] + step, 2 * step
        rows = rows[cdf(high[rows], rows) < probabilities[rows]]
    rows, step = np.flatnonzero(~short & (low >= 0)), 1.0
    while len(rows := rows[cdf(low[rows], rows) >= probabilities[rows]]):
        high[rows], low[rows], step = low[rows], np.maximum(low[rows] - step, -1), 2 * step
        rows = rows[low[rows] >= 0]
    while len(rows := np.flatnonzero(high - low > 1 + 1e-14 * high)):
        middle = (low[rows] + high[rows]) // 2
        enough = cdf(middle, rows) >= probabilities[rows]
        high[rows[enough]], low[rows[~enough]] = middle[enough], middle[~enough]
    return high


@dataclass(frozen=True)
class Discrete(Distribution):
    """Whole numbers; or, if they are `averaged`, whole numbers over their rows' weights."""

    averaged: bool = False

    @property
    def may_be_overdispersed(self) -> bool:
        return self.values != "binary"

    def _units(self, weights: Array | None) -> Array | float:
        return self.weights(weights) if self.averaged else 1.0

    def _cdf(self, counts: Array, mean: Array, units: Array) -> Array:
        """The probability of no more than so many, for counts from 0 on."""
        raise NotImplementedError

    def _variance(self, mean: Array, units: Array | float) -> Array:
        """Of the count."""
        raise NotImplementedError

    def _ranks(self, y: Array, mean: Array, weights: Array | None) -> tuple[Array, Array]:
        """The probabilities of less than y, and of no more."""
        y, mean, units = np.broadcast_arrays(y, mean, self._units(weights))
        counts = np.rint(y * units)
        return (counts > 0) * self._cdf(np.maximum(counts - 1, 0), mean, units), self._cdf(counts, mean, units)

    def residuals(self, y: Array, mean: Array, weights: Array | None) -> Array:
        """The mean of the randomised residual."""
        low, high = self._ranks(y, mean, weights)
        exact = (_density(_normal_score(low)) - _density(_normal_score(high))) / np.maximum(high - low, 1e-9)
        return np.where(high - low > 1e-9, exact, _normal_score((low + high) / 2))

    def randomised(self, y: Array, mean: Array, weights: Array | None, rng: np.random.Generator) -> Array:
        low, high = self._ranks(y, mean, weights)
        return _normal_score(low + (high - low) * rng.random(len(low)))

    def response(self, mean: Array, resid: Array, weights: Array | None) -> Array:
        mean, resid, units = np.broadcast_arrays(mean, resid, self._units(weights))
        guess = mean * units + resid * np.sqrt(self._variance(mean, units))
        probabilities = np.clip(ndtr(resid), _TAIL, 1 - 1_000 * _TAIL)
        counts = count_quantile(lambda counts, rows: self._cdf(counts, mean[rows], units[rows]), probabilities, guess)
        exposed = weights != 0 if self.averaged and weights is not None else True
        return counts * exposed / units

    def deviation(self, mean: Array, size: Array, weights: Array | None) -> Array:
        units = self._units(weights)
        return np.sqrt(self._variance(mean, units)) / units

    def shocked(self, y: Array, shock: float) -> Array:
        if not (self.averaged or is_whole(np.array(shock))):
            raise SPBKError(f"The response takes whole values, so a shock must be a whole number, not {shock:g}.")
        return np.maximum(y + shock, 0)

    def likelihood(
        self, y: Array, mean: Array, weights: Array | None, centre: Array | float, spread: Array | float
    ) -> Array:
        low, high = self._ranks(y, mean, weights)
        return np.maximum(ndtr((ndtri(high) - centre) / spread) - ndtr((ndtri(low) - centre) / spread), _TAIL)


@dataclass(frozen=True)
class Counts(Discrete):
    """Negative binomial with the variance μ + `alpha` μ^`power`, which is Poisson if alpha is 0."""

    alpha: float = 0.0
    power: float = 2.0

    @property
    def values(self) -> Values:
        return "real" if self.averaged else "whole"

    def _cdf(self, counts: Array, mean: Array, units: Array) -> Array:
        if not self.alpha:
            return special.pdtr(counts, mean * units)
        excess, large = self.alpha * mean ** (self.power - 1), mean * units > _LARGE_MEAN
        found = 1 - special.betainc(counts * ~large + 1, units * mean / excess, excess / (1 + excess))
        if large.any():
            found = np.where(large, special.gammainc(units * mean / (1 + excess), (counts + 0.5) / (1 + excess)), found)
        return found

    def _variance(self, mean: Array, units: Array | float) -> Array:
        return units * (mean + self.alpha * mean**self.power)


@dataclass(frozen=True)
class Shares(Discrete):
    """Binomial, on one trial or on as many as the weight.

    With a `dispersion` above 1 it is a beta law with so many times the variance, rounded to whole trials.
    """

    dispersion: float = 1.0

    @property
    def values(self) -> Values:
        return "real" if self.averaged else "binary"

    def _units(self, weights: Array | None) -> Array | float:
        return np.maximum(np.rint(super()._units(weights)), 1)

    def _cdf(self, counts: Array, mean: Array, units: Array) -> Array:
        if not self.averaged:
            return np.where(counts >= 1, 1 + 0 * mean, 1 - mean)
        found, size = special.betainc(np.maximum(units - counts, 1), counts + 1, 1 - mean), units / self.dispersion - 1
        if self.dispersion > 1:
            size = np.maximum(size, 0.1)
            found = special.betainc(mean * size, (1 - mean) * size, np.minimum((counts + 0.5) / units, 1))
        return np.where(counts >= units, 1.0, found)

    def _variance(self, mean: Array, units: Array | float) -> Array:
        return units * mean * (1 - mean) * np.minimum(self.dispersion, units)

    def shocked(self, y: Array, shock: float) -> Array:
        return np.minimum(super().shocked(y, shock), 1)
