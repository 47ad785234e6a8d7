"""Simulating paths. Beyond one step, iterating a nonlinear mean is biased, so the noise must be carried along."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.table import Table
from spbk_ts.forecasting.draws import DRAWS, Draws, draw_fits
from spbk_ts.forecasting.future import Future
from spbk_ts.forecasting.recursion import LARGEST, Recursion
from spbk_ts.forecasting.shocks import Innovations, Shocks, draw_innovations
from spbk_ts.formula.inverse import driven_columns
from spbk_ts.formula.syntax import bare_column
from spbk_ts.formula.terms import as_numbers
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
    """A row for each step: the response, what was asked for, and the median of each smooth and linear term.

    `held` is the largest share of the levels at any step that were held at their ceiling.
    """

    responses: Array
    values: Array
    typical: Array
    held: float


def _hold(levels: Array, past: Array) -> float:
    """Keep levels that cannot fall far, as exponentials cannot, from carrying off their mean on a few paths."""
    if levels.min() < -1 or not (size := np.nanmax(np.abs(past))) * CEILING < levels.max():
        return 0.0
    ceilings = CEILING * np.maximum(np.median(levels, axis=1, keepdims=True), size)
    share = (levels > ceilings).mean(axis=1).max()
    np.minimum(levels, ceilings, out=levels)
    return float(share)


@arguments.within_memory("The forecast")
def simulate(
    history: History, table: Table, origin: int, future: Future, chance: Chance, level: bool = False, shock: float = 0
) -> Paths:
    """Paths from step `origin` of the table on. `shock` is added to the first step's own."""
    fit, draws, which = history.fit, chance.draws, chance.which
    responses, typical = np.empty((len(future.labels), len(which))), []
    levels = np.empty_like(responses) if level else responses
    recursion = Recursion(fit.formula, table, origin, future, len(which), level)
    shocks = Shocks(history, origin, chance.innovations, draws, which)
    for step in range(len(responses)):
        given = recursion.predictors(step)
        mean = fit.mean(given, exact=given.count == 1)
        resid = shocks.next(fit.sigma(given), 0 if step else shock)
        responses[step] = np.clip(mean + resid + (0 if draws is None else draws(given, which)), -LARGEST, LARGEST)
        found = recursion.record(responses[step])
        if level:
            levels[step] = found
        few = [x[:101] for x in (*given.smooth, *(next(term.columns()) for term in given.linear))]
        typical.append([np.sort(x)[len(x) // 2] for x in few])
    transformed = level and bare_column(fit.formula.response.code) is None
    past = (
        as_numbers(fit.formula.response, table.columns[driven_columns(fit.formula)[0]][:origin])
        if transformed
        else None
    )
    return Paths(responses, levels, np.array(typical), 0.0 if past is None else _hold(levels, past))
