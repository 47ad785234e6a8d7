"""The loop over time. Beyond one step, iterating a nonlinear mean is biased, so the noise must be carried along."""

from typing import NamedTuple

import numpy as np

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.table import Table
from spbk_ts.forecasting.equation import Equation
from spbk_ts.forecasting.future import NO_SHOCK, Shock, Starts
from spbk_ts.forecasting.limits import Limits
from spbk_ts.forecasting.random_inputs import RandomInputs
from spbk_ts.forecasting.workspace import Workspace
from spbk_ts.formula.syntax import bare_column
from spbk_ts.noise.laws import Values
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.state import Fit
from spbk_ts.threads import one_blas_thread

_PATHS_FOR_MEDIAN, _LEAST_PATHS_FOR_MEDIAN = 101, 15  # of all series, and of each: enough to say where a variable lies


class Paths(NamedTuple):
    """Arrays by series and step. The `responses`, and the `values` that were asked for, are also by path.

    `offsets` are the sums of the offset terms. `medians` has those of each variable, and `likelihood`
    that of the actual responses where they were given.
    """

    responses: Array
    values: Array
    medians: Array
    likelihood: Array
    offsets: Array
    limits: Limits


def path_quantiles(paths: Array, shares: list[float], values: Values) -> Array:
    """A row for each share. Those of whole numbers are whole."""
    ordered, count = np.sort(paths), paths.shape[1]  # faster than np.quantile, even for one share
    if values != "real":
        return ordered.T[np.maximum(np.ceil(np.multiply(shares, count)).astype(int) - 1, 0)]
    places = np.multiply(shares, count - 1)
    below, above = ordered.T[np.floor(places).astype(int)], ordered.T[np.ceil(places).astype(int)]
    return below + places[:, None] % 1 * (above - below)


def _medians(given: Predictors, series: int) -> Array:
    """By series and variable."""
    count = max(_PATHS_FOR_MEDIAN // series, _LEAST_PATHS_FOR_MEDIAN)
    some = np.array([x.reshape(series, -1)[:, :count] for x in given.additive.first_columns()])
    return np.sort(some)[..., some.shape[-1] // 2].T if len(some) else np.empty((series, 0))


@arguments.within_memory("The forecast")
@one_blas_thread()
def simulate(
    fit: Fit, table: Table, starts: Starts, inputs: RandomInputs, level: bool = False, shock: Shock = NO_SHOCK
) -> Paths:
    """Paths from each of the starts, which get equal shares of the inputs, one after another."""
    formula, series, steps, limits = fit.formula, len(starts), len(inputs.picks), Limits()
    workspace = Workspace(fit, table, starts, inputs, level, shock, limits)
    equation, shocks = Equation(fit, starts, inputs, limits), shock.on(None, steps)
    responses, likelihood = np.empty((series, steps, len(inputs) // series)), np.empty((series, steps))
    values, medians = np.empty_like(responses) if level else responses, []
    actual = (
        np.full((series, steps), np.nan) if starts.future.actual is None else starts.future.actual.reshape(series, -1)
    )
    offsets = np.zeros((series, steps))
    for step in range(steps):
        given = workspace.predictors(step)
        drawn, likelihood[:, step] = equation.step(given, shocks[step], actual[:, step])
        responses[:, step], levels = drawn.reshape(series, -1), workspace.record(drawn)
        if level:
            values[:, step] = levels.reshape(series, -1)
        if given.offset is not None:
            offsets[:, step] = given.offset.reshape(series, -1)[:, 0]
        medians.append(_medians(given, series))
    if level and bare_column(formula.response.code) is None:
        largest = workspace.largest_levels().repeat(steps)
        values = limits.cap_levels(values.reshape(series * steps, -1), largest).reshape(values.shape)
    return Paths(responses, values, np.stack(medians, axis=1), likelihood, offsets, limits)
