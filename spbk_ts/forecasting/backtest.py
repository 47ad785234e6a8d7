"""Rolling-origin evaluation, beside a linear autoregression on the same terms."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts import arguments, parallel
from spbk_ts._typing import Array, Seed
from spbk_ts.design.builder import Design, checked_values
from spbk_ts.design.checks import Sample, check_rows
from spbk_ts.design.prepare import for_table, prepare
from spbk_ts.design.unknown import check_functions
from spbk_ts.exceptions import DataError, FailedFitWarning, SPBKError, warn
from spbk_ts.forecasting.future import actual_future
from spbk_ts.forecasting.paths import draw_chance, simulate
from spbk_ts.formula.kinds import LINEAR
from spbk_ts.formula.terms import Formula, as_numbers
from spbk_ts.smoothing.options import Options, default_options
from spbk_ts.state import Fit, History, refit
from spbk_ts.timeline.dates import show
from spbk_ts.timeline.steps import Steps
from spbk_ts.timeline.timeline import Timeline
from spbk_ts.volatility.noise import constant_noise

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
    errors : dict
        The exception of each origin that was left out, by the date that it would have forecast first.
    """

    forecasts: pd.DataFrame
    alpha: float
    errors: dict[Any, Exception] = field(default_factory=dict)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update({"errors": {}} | fields)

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
        if isinstance(start, str | date) and isinstance(timeline.clock.times, pd.DatetimeIndex):  # a holiday, say
            with suppress(KeyError, TypeError, ValueError):
                if 0 < (row := timeline.clock.times.slice_indexer(start).start) < count:
                    return timeline.steps[int(row)]
        raise


def _depends_on_sample(formula: Formula) -> bool:
    """Whether the terms' values on the earlier rows may change when the later ones are taken away."""
    terms = (formula.response, *formula.terms)
    return any(t.written or formula.reading(t).opaque or formula.reading(t).fills_from_later for t in terms)


def _past(plan: Plan, origin: int) -> tuple[Formula, Design]:
    """The formula and design that a forecaster would have had at the origin."""
    formula, design = plan.sample.formula, plan.sample.design.before(origin)
    if _depends_on_sample(formula):
        formula, design = prepare(formula, design.table)
    return formula, replace(design, rows=Steps.of(design.rows.array[-(plan.window or 0) :]))


def _fit_both(plan: Plan, origin: int) -> tuple[Fit, Fit]:
    """The model and its linear twin, which has a constant variance, on the rows before the origin."""
    formula, past = _past(plan, origin)
    straight = tuple(replace(term, kind=LINEAR) if term.kind.smooth else term for term in formula.terms)
    linear = refit(replace(formula, terms=straight), default_options(0), past).fit
    linear.known_noise = constant_noise(linear.resid, linear.estimate.edf + 1)
    return refit(formula, plan.options, past).fit, linear


def _history(plan: Plan, fit: Fit, origin: int, last: int, earlier: History | None) -> History:
    """The residuals that the fit leaves. One pass up to the last origin serves all, if it cannot look ahead."""
    design = plan.sample.design
    if _depends_on_sample(fit.formula) and fit.noise.has_memory:
        return History.of(fit, for_table(fit.formula, design.table.before(origin)))
    return earlier or History.of(fit, design.before(last))


def _forecast(plan: Plan, history: History, origin: int, steps: int, seed: Any) -> Array:
    fit, table = history.fit, plan.sample.design.table
    chance = draw_chance(fit, steps, plan.paths, np.random.default_rng(seed))
    paths = simulate(history, table, origin, actual_future(fit.formula, table, origin, steps), chance).values
    return np.column_stack([paths.mean(axis=1), *np.quantile(paths, [plan.alpha / 2, 1 - plan.alpha / 2], axis=1)])


def _run_origins(plan: Plan, origins: Array, seeds: list[Any]) -> list[Array | SPBKError]:
    """One fit, at the first origin that allows one, and for each origin its rows or the error.

    The rows hold the step of the timeline, the steps ahead, the actual value and the forecasts.
    """
    design, fits, results = plan.sample.design, None, list[Array | SPBKError]()
    histories: list[Any] = [None, None]
    for origin, seed in zip(origins.tolist(), seeds, strict=True):
        ahead = np.arange(min(plan.steps, len(design.table.timeline) - origin))
        try:
            if fits is None:
                fits = _fit_both(plan, origin)
                response, scope = fits[0].formula.response, fits[0].formula.scope  # with this fit's own figures
                actual = as_numbers(response, checked_values(response, design.table, scope))
            histories = [_history(plan, f, origin, int(origins[-1]), h) for f, h in zip(fits, histories, strict=True)]
            both = [_forecast(plan, history, origin, len(ahead), seed) for history in histories]
            results.append(np.column_stack([origin + ahead, 1 + ahead, actual[origin + ahead], *both]))
        except SPBKError as error:
            results.append(error)
    return results


def run_backtest(plan: Plan, start: Any, refit_every: int, n_jobs: int | None, progress: bool, rng: Seed) -> Backtest:
    """Forecast from every complete row from `start` on, fitting again at every `refit_every`-th (0: never)."""
    design, timeline = plan.sample.design, plan.sample.design.table.timeline
    origins = design.rows.array[design.rows.array >= first_origin(timeline, start)]
    if not len(origins):
        raise DataError(f"There is no complete row from {start!r} on.")
    check_functions(plan.sample.formula, design)
    check_rows(plan.sample.formula, replace(design, rows=Steps.of(design.rows.array[design.rows.array < origins[0]])))
    arguments.affordable("The backtest", 9 * len(origins) * plan.steps, "Start later, or ask for fewer steps.")
    seeds, size = parallel.spawn(rng, len(origins)), refit_every or len(origins)
    batches = [slice(i, i + size) for i in range(0, len(origins), size)]
    tasks = [partial(_run_origins, plan, origins[batch], seeds[batch]) for batch in batches]
    results = list[Array | Exception]()
    for batch, found in zip(batches, parallel.run(tasks, n_jobs, progress, "backtest"), strict=True):
        results += [found] * len(origins[batch]) if isinstance(found, Exception) else found
    labelled = zip(timeline.labels_at(Steps(origins)), results, strict=True)
    errors = {label: result for label, result in labelled if isinstance(result, Exception)}
    if len(errors) == len(results):
        raise next(iter(errors.values()))
    for label, error in list(errors.items())[:1]:
        message = f"{len(errors)} of {len(results)} origins were left out and are in errors. The first is {show(label)}"
        warn(f"{message}: {error}", FailedFitWarning)
    rows = np.vstack([result for result in results if not isinstance(result, Exception)])
    rows = rows[~np.isnan(rows[:, 2])]
    dates = timeline.labels_at(Steps(rows[:, 0].astype(int)))
    index = pd.MultiIndex.from_arrays([dates, rows[:, 1].astype(int)], names=[dates.name or "date", "step"])
    return Backtest(pd.DataFrame(rows[:, 2:], index, _COLUMNS), plan.alpha, errors)
