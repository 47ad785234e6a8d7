"""Volatility that persists: a GARCH-like factor, driven by the absolute size of earlier shocks.

Absolute values (Taylor, 1986; Schwert, 1990) let one wild shock count for less than squares would.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from spbk_ts._typing import Array
from spbk_ts.smoothing import core
from spbk_ts.smoothing.grid import floats, integers

_LARGEST_SHOCK = 5.0  # a shock counts as at most this many times the recent size of shocks
_RECENT_FILTER = 0.1, 0.98  # the reaction and persistence of the filter that gives that recent size
_LEAST_FACTOR = 0.1  # of the factor: a run of exact fits must not promise more of them
_REACTIONS = (0.02, 0.04, 0.07, 0.11, 0.17, 0.25, 0.36)
_PERSISTENCES = (0.6, 0.8, 0.9, 0.95, 0.98, 0.993, 0.999)
_PRIOR_ODDS = 4.0  # that there is any: few economic series have none
# The prior of a setting goes as reaction^0.7 / (1 − persistence)^0.3, since faint or brief effects hardly matter.
_PRIOR_REACTION_POWER, _PRIOR_MEMORY_POWER = 0.7, 0.3
_LEAST_DECAY = 0.01  # 1 − persistence: the prior does not favour settings that are closer still to a unit root
_LEAST_DISPERSION = 0.3  # of the sizes, about half a normal law's: sizes that are nearly alike prove no more than that
_START_ROWS, _START_RANGE = 20, (0.3, 3.0)  # the factor starts at the mean size of the first rows, within this range
_MOST_ROWS = 20_000


class Sizes(NamedTuple):
    """The factor, and the recent size that the next shock is compared with."""

    factor: Array
    recent: Array


def _filtered(
    sizes: Array, reaction: Array | float, persistence: Array | float, start: float, ages: Array | None
) -> Array:
    """The value before the first of the sizes, and after each. Arrays of settings each get a column.

    In a panel, `ages` counts the rows of its own series before each one, and every later series starts from 1.
    """
    found = np.empty((len(sizes) + 1, np.size(reaction)))
    found[0], ages = start, None if ages is None else integers(ages)
    core.loops.volatility_factors(floats(sizes), ages, floats(reaction), floats(persistence), found)
    return found if np.ndim(reaction) else found[:, 0]


def _before_each(filtered: Array, ages: Array | None) -> Array:
    return filtered[:-1] if ages is None else np.where(ages > 0, filtered[:-1].T, 1.0).T


def _capped(sizes: Array, start: float, ages: Array | None) -> tuple[Array, Array]:
    recent = _filtered(sizes, *_RECENT_FILTER, start, ages)
    return np.minimum(sizes, _LARGEST_SHOCK * _before_each(recent, ages)), recent


@dataclass(frozen=True)
class Persistence:
    """factor′ = 1 − persistence + reaction · |shock| / unit + (persistence − reaction) · factor.

    Shocks are in units of σ(X). The fitted sample begins at the factor `start`.
    """

    reaction: float
    persistence: float
    unit: float
    start: float

    @property
    def half_life(self) -> float:
        return float(np.log(0.5) / np.log(self.persistence))

    def along(self, shocks: Array, start: float, ages: Array | None = None) -> Sizes:
        """Before the first of some shocks, and after each."""
        sizes, recent = _capped(np.abs(shocks) / self.unit, start, ages)
        return Sizes(np.maximum(_filtered(sizes, self.reaction, self.persistence, start, ages), _LEAST_FACTOR), recent)

    def factors(self, shocks: Array, ages: Array | None) -> Array:
        """Before each of the fitted shocks."""
        return _before_each(self.along(shocks, self.start, ages).factor, ages)

    def after(self, before: Sizes, shocks: Array) -> Sizes:
        """One step on, for many paths at once."""
        sizes = np.abs(shocks) / self.unit
        factor = 1 + self.persistence * (before.factor - 1)
        factor = factor + self.reaction * (np.minimum(sizes, _LARGEST_SHOCK * before.recent) - before.factor)
        recent = 1 + _RECENT_FILTER[1] * (before.recent - 1) + _RECENT_FILTER[0] * (sizes - before.recent)
        return Sizes(np.maximum(factor, _LEAST_FACTOR), recent)

    def faded(self, factor: Array, steps: Array) -> Array:
        """What is expected of a factor after so many steps without news."""
        return 1 + (factor - 1) * self.persistence**steps


def fit_persistence(shocks: Array, ages: Array | None = None) -> Persistence | None:
    """The mean of the settings, weighted by a gamma quasi-likelihood of the shocks' sizes; None if they show none."""
    sizes = np.abs(shocks)
    unit = float(np.minimum(sizes, 3 * _LARGEST_SHOCK * sizes.mean()).mean())
    if len(sizes) < _START_ROWS or not unit > 0:
        return None
    start = float(np.clip(np.minimum(sizes[:_START_ROWS] / unit, _LARGEST_SHOCK).mean(), *_START_RANGE))
    start = start if ages is None else 1.0
    sizes = _capped(sizes / unit, start, ages)[0]
    unit, sizes = unit * sizes.mean(), sizes[-_MOST_ROWS:] / sizes.mean()
    ages = None if ages is None else np.minimum(ages[-_MOST_ROWS:], np.arange(len(sizes)))
    settings = np.array([(reaction, persistence) for reaction in _REACTIONS for persistence in _PERSISTENCES])
    factors = _before_each(_filtered(sizes, settings[:, 0], settings[:, 1], start, ages), ages)
    inverses = np.reciprocal(np.maximum(factors, _LEAST_FACTOR, out=factors), out=factors)
    losses = len(sizes) * np.log(sizes @ inverses / len(sizes))
    losses -= np.log(inverses).sum(axis=0)
    ratios = sizes * inverses[:, losses.argmin()]
    gains = (len(sizes) * np.log(sizes.mean()) - losses) / max(ratios.var() / ratios.mean() ** 2, _LEAST_DISPERSION)
    prior = settings[:, 0] ** _PRIOR_REACTION_POWER
    prior = prior * np.maximum(1 - settings[:, 1], _LEAST_DECAY) ** -_PRIOR_MEMORY_POWER
    weights = prior / prior.sum() * np.exp(gains - gains.max())
    probability = float(expit(gains.max() + np.log(_PRIOR_ODDS * weights.sum())))
    if probability < 0.5:
        return None
    reaction, log_rest = np.average(np.log([settings[:, 0], 1 - settings[:, 1]]), axis=1, weights=weights)
    return Persistence(probability * float(np.exp(reaction)), float(1 - np.exp(log_rest)), float(unit), start)
