"""Rolling-origin evaluation, beside a linear autoregression on the same terms."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts import arguments, parallel
from spbk_ts._typing import Array, Seed
from spbk_ts.design.builder import Design
from spbk_ts.design.checks import Sample
from spbk_ts.exceptions import DataError, FailedFitWarning, ForecastError, SPBKError, warn
from spbk_ts.forecasting.future import Future, outside_columns, step_labels
from spbk_ts.forecasting.paths import draw_innovations, simulate
from spbk_ts.formula.kinds import LINEAR
from spbk_ts.formula.terms import as_numbers
from spbk_ts.smoothing.options import Options, default_options
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.state import Fit, refit
from spbk_ts.timeline.steps import Steps
from spbk_ts.timeline.timeline import Timeline
from spbk_ts.volatility.conditional import fit_volatility

_COLUMNS = ["actual", "forecast", "lower", "upper", "linear_forecast", "linear_lower", "linear_upper"]


@dataclass(frozen=True, repr=False)
class Backtest:
    """The outcome of `SPBK.backtest`.

    Attributes
    ----------
    forecasts : DataFrame
        A row for each date and number of steps ahead: the actual value, then the forecast and its limits from
        the model and from the linear autoregression.
    alpha : float
        The intervals aim to cover a share 1 − alpha.
    """

    forecasts: pd.DataFrame
    alpha: float

    def summary(self) -> pd.DataFrame:
        """Errors and coverage by steps ahead. A `rmse_ratio` below 1 means that the model beats the line."""
        table, columns = self.forecasts, {"nobs": self.forecasts.groupby(level="step").size()}
        for prefix in ("", "linear_"):
            error = table["actual"] - table[f"{prefix}forecast"]
            covered = table["actual"].between(table[f"{prefix}lower"], table[f"{prefix}upper"])
            columns[f"{prefix}rmse"] = (error**2).groupby(level="step").mean() ** 0.5
            columns[f"{prefix}mae"] = error.abs().groupby(level="step").mean()
            columns[f"{prefix}coverage"] = covered.groupby(level="step").mean()
        return pd.DataFrame(columns).assign(rmse_ratio=columns["rmse"] / columns["linear_rmse"])

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format)
        return f"Backtest with {100 * (1 - self.alpha):g}% intervals\n{table}"


@dataclass(frozen=True)
class Plan:
    """What every origin of a backtest shares."""

    sample: Sample
    options: Options
    steps: int
    window: int | None
    alpha: float
    paths: int


def first_origin(timeline: Timeline, start: Any) -> int:
    """The step of the first forecast, from a label, a share of the rows, or a row's position."""
    count = len(timeline.labels)
    try:
        return timeline.steps[timeline.row_of(start)]
    except DataError:
        if isinstance(start, float) and 0 < start < 1:
            return timeline.steps[int(start * count)]
        if isinstance(start, Integral) and -count <= int(start) < count:
            return timeline.steps[int(start) % count]
        if isinstance(start, str | date) and isinstance(timeline.times, pd.DatetimeIndex):  # a holiday, say
            with suppress(KeyError, TypeError, ValueError):
                if 0 < (row := timeline.times.slice_indexer(start).start) < count:
                    return timeline.steps[int(row)]
        raise


def _fit_both(plan: Plan, origin: int) -> tuple[Fit, Fit]:
    """The model and its linear twin, which has a constant variance, on the rows before the origin."""
    formula, design = plan.sample.formula, plan.sample.design
    rows = design.rows.array
    past = replace(design, rows=Steps.of(rows[rows < origin][-(plan.window or 0) :]))
    straight = tuple(replace(term, kind=LINEAR) if term.kind.smooth else term for term in formula.terms)
    linear = refit(replace(formula, terms=straight), default_options(0), past).fit
    linear.known_volatility = fit_volatility(Predictors([], [], past.nobs), linear.resid, linear.estimate.edf + 1)
    return refit(formula, plan.options, past).fit, linear


def _forecast(plan: Plan, fit: Fit, design: Design, origin: int, seed: Any) -> Array:
    steps = min(plan.steps, len(design.table.timeline) - origin)
    known = {name: design.table.columns[name][origin : origin + steps] for name in outside_columns(fit.formula)}
    innovations = draw_innovations(fit, steps, plan.paths, np.random.default_rng(seed))
    paths = simulate(fit, design, origin, Future(step_labels(steps), known), innovations)
    return np.column_stack([paths.mean(axis=1), *np.quantile(paths, [plan.alpha / 2, 1 - plan.alpha / 2], axis=1)])


def _run_origins(plan: Plan, origins: Array, seeds: list[Any]) -> list[Array | SPBKError]:
    """One fit, and for each origin the rows (step of the timeline, steps ahead, forecasts) or the error."""
    fits, results = _fit_both(plan, int(origins[0])), list[Array | SPBKError]()
    for origin, seed in zip(origins.tolist(), seeds, strict=True):
        try:
            both = np.hstack([_forecast(plan, fit, plan.sample.design, origin, seed) for fit in fits])
            results.append(np.column_stack([origin + np.arange(len(both)), 1 + np.arange(len(both)), both]))
        except (ForecastError, DataError) as error:
            results.append(error)
    return results


def run_backtest(plan: Plan, start: Any, refit_every: int, n_jobs: int | None, progress: bool, rng: Seed) -> Backtest:
    """Forecast from every complete row from `start` on, fitting again at every `refit_every`-th (0: never)."""
    design, response = plan.sample.design, plan.sample.formula.response
    timeline = design.table.timeline
    origins = design.rows.array[design.rows.array >= first_origin(timeline, start)]
    if not len(origins):
        raise DataError(f"There is no complete row from {start!r} on.")
    arguments.affordable("The backtest", 9 * len(origins) * plan.steps, "Start later, or ask for fewer steps.")
    seeds, size = parallel.spawn(rng, len(origins)), refit_every or len(origins)
    tasks = [
        partial(_run_origins, plan, origins[i : i + size], seeds[i : i + size]) for i in range(0, len(origins), size)
    ]
    results = [result for batch in parallel.run(tasks, n_jobs, progress, "backtest") for result in batch]
    failures = [result for result in results if isinstance(result, SPBKError)]
    if len(failures) == len(results):
        raise failures[0]
    if failures:
        warn(
            f"{len(failures)} of {len(results)} origins were left out. The first: {failures[0]}",
            FailedFitWarning,
        )
    rows = np.vstack([result for result in results if not isinstance(result, SPBKError)])
    actual = as_numbers(response, design.values[response.code])[rows[:, 0].astype(int)]
    rows = np.insert(rows, 2, actual, axis=1)[~np.isnan(actual)]
    dates = timeline.labels_at(Steps(rows[:, 0].astype(int)))
    index = pd.MultiIndex.from_arrays([dates, rows[:, 1].astype(int)], names=[dates.name or "date", "step"])
    return Backtest(pd.DataFrame(rows[:, 2:], index, _COLUMNS), plan.alpha)
