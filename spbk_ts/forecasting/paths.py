"""Simulating paths. Beyond one step, iterating a nonlinear mean is biased, so the noise must be carried along."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.table import Table
from spbk_ts.forecasting.draws import DRAWS, Draws, draw_fits
from spbk_ts.forecasting.future import Future
from spbk_ts.forecasting.recursion import LARGEST, Recursion
from spbk_ts.forecasting.shocks import Innovations, Shocks, draw_innovations
from spbk_ts.formula.feedback import amplifies, explosive_lines
from spbk_ts.formula.inverse import driven_columns
from spbk_ts.formula.syntax import bare_column
from spbk_ts.formula.terms import as_numbers
from spbk_ts.noise.laws import Distribution, Values
from spbk_ts.smoothing.predictors import Predictors, range_of, within
from spbk_ts.state import Fit, History

CEILING = 20  # times the largest value of the data, or the median path if that is larger


@dataclass(frozen=True)
class Chance:
    """All that is random about some paths. Each follows the draw `which`, or the estimates if there are none."""

    innovations: Innovations
    draws: Draws | None
    which: Array


def draw_chance(fit: Fit, steps: int, paths: int, rng: np.random.Generator, fits: bool = True) -> Chance:
    arguments.affordable(f"{paths:,} paths × {steps:,} steps", 4 * paths * steps, "Ask for fewer paths or steps.")
    draws = draw_fits(fit, min(DRAWS, paths - paths % 2), rng) if fits and paths > 1 else None
    return Chance(
        draw_innovations(fit.noise, steps, paths, rng), draws, np.arange(paths) % (len(draws) if draws else 1)
    )


class Paths(NamedTuple):
    """A row for each step: the response, what was asked for, and the median of each variable.

    `held` is the largest share of the levels at any step that were held at their ceiling. Under a family,
    `chances` are those that the paths give to the actual responses, where these are known.
    """

    responses: Array
    values: Array
    typical: Array
    held: float
    chances: Array


def path_quantiles(paths: Array, shares: list[float], values: Values) -> Array:
    """A row for each share. Those of whole numbers are whole."""
    return np.quantile(paths, shares, axis=1, method="linear" if values == "real" else "inverted_cdf")


def _hold(levels: Array, past: Array) -> float:
    """Keep levels that cannot fall far, as exponentials cannot, from carrying off their mean on a few paths."""
    if levels.min() < -1 or not (size := np.nanmax(np.abs(past))) * CEILING < levels.max():
        return 0.0
    ceilings = CEILING * np.maximum(np.median(levels, axis=1, keepdims=True), size)
    share = (levels > ceilings).mean(axis=1).max()
    np.minimum(levels, ceilings, out=levels)
    return float(share)


class _Means:
    """The mean on each path. Where a link or a product would amplify the response's past, that is held in bounds."""

    def __init__(self, fit: Fit, chance: Chance) -> None:
        self._fit, self._chance, self.held = fit, chance, 0.0
        self._largest = fit.response.max() if amplifies(fit.formula) else np.inf
        self._limits = {k: range_of(fit.predictors.linear[k]) for k in explosive_lines(fit.formula)}

    def __call__(self, given: Predictors) -> Array:
        linear, draws = [within(term, self._limits.get(k)) for k, term in enumerate(given.linear)], self._chance.draws
        total = self._fit.total(given := replace(given, linear=linear), exact=given.count == 1)
        means = self._fit.family.mean(total if draws is None else total + draws(given, self._chance.which))
        if means.max() > CEILING * self._largest:
            ceiling = CEILING * max(float(np.median(means)), self._largest)
            means, self.held = np.minimum(means, ceiling), max(self.held, float(np.mean(means > ceiling)))
        return means


@arguments.within_memory("The forecast")
def simulate(
    history: History, table: Table, origin: int, future: Future, chance: Chance, level: bool = False, shock: float = 0
) -> Paths:
    """Paths from step `origin` of the table on. `shock` is added to the first step's response."""
    fit, law, count = history.fit, history.fit.noise.law, len(chance.which)
    responses, typical, chances = np.empty((len(future.labels), count)), [], np.full(len(future.labels), np.nan)
    levels = np.empty_like(responses) if level else responses
    recursion, mean_of = Recursion(fit.formula, table, origin, future, count, level), _Means(fit, chance)
    shocks = Shocks(history, origin, chance.innovations, chance.draws, chance.which)
    for step in range(len(responses)):
        given = recursion.predictors(step)
        means, sigma = mean_of(given), fit.sigma(given)
        if future.actual is not None and isinstance(law, Distribution) and not np.isnan(future.actual[step]):
            residual_law = shocks.expected, fit.noise.level
            chances[step] = law.likelihood(future.actual[step], means, given.weights, *residual_law).mean()
        drawn = law.response(means, shocks.draw(sigma), given.weights)
        responses[step] = np.clip(drawn if step else law.shocked(drawn, shock), -LARGEST, LARGEST)
        shocks.record(responses[step], means, sigma, given.weights)
        found = recursion.record(responses[step])
        if level:
            levels[step] = found
        typical.append([np.sort(x[:101])[min(len(x), 101) // 2] for x in given.additive.first_columns()])
    held = mean_of.held
    if level and bare_column(fit.formula.response.code) is None:
        past = as_numbers(fit.formula.response, table.columns[driven_columns(fit.formula)[0]][:origin])
        held = max(held, _hold(levels, past))
    return Paths(responses, levels, np.array(typical), held, chances)
