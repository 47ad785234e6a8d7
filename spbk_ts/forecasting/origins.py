"""Running a backtest: fitting and forecasting from one origin after another."""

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
from spbk_ts.design.checks import Sample, check_rows
from spbk_ts.design.prepare import for_table, prepare
from spbk_ts.design.user_functions import check_functions
from spbk_ts.exceptions import DataError, FailedFitWarning, SPBKError, warn
from spbk_ts.forecasting.backtest import Backtest
from spbk_ts.forecasting.baseline import linear_twin, naive_forecast, naive_lag
from spbk_ts.forecasting.cautions import observed
from spbk_ts.forecasting.future import actual_future
from spbk_ts.forecasting.paths import draw_chance, path_quantiles, simulate
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.inverse import level_steps
from spbk_ts.smoothing.options import Options, default_options
from spbk_ts.state import Fit, History, refit
from spbk_ts.timeline.dates import show
from spbk_ts.timeline.steps import Steps
from spbk_ts.timeline.timeline import Timeline

_COLUMNS = ["actual", "forecast", "lower", "upper", "linear_forecast", "linear_lower", "linear_upper", "naive_forecast"]
_SCORES = ["log_score", "linear_log_score"]


@dataclass(frozen=True)
class Plan:
    """What every origin of a backtest shares. Without a `baseline`, that is the model's linear twin."""

    sample: Sample
    baseline: Sample | None
    options: Options
    steps: int
    window: int | None
    alpha: float
    paths: int
    level: bool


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
    terms = formula.all_terms
    return any(t.written or formula.reading(t).opaque or formula.reading(t).fills_from_later for t in terms)


def _past(sample: Sample, origin: int, window: int | None) -> tuple[Formula, Design]:
    """The formula and design that a forecaster would have had at the origin."""
    formula, design = sample.formula, sample.design.before(origin)
    if _depends_on_sample(formula):
        formula, design = prepare(formula, design.table)
    return formula, replace(design, rows=Steps.of(design.rows.array[-(window or 0) :]))


class _Forecaster:
    """One fit, which forecasts from origins up to the `last` of some data."""

    def __init__(self, fit: Fit, sample: Sample, last: int) -> None:
        self.fit, self.table = fit, sample.design.table
        self._each_time = _depends_on_sample(fit.formula) and fit.noise.has_memory
        self._history = None if self._each_time else self._residuals(last)

    def _residuals(self, origin: int) -> History:
        needed = self.fit.noise.has_memory
        return History.of(
            self.fit, for_table(self.fit.formula, self.table.before(origin)) if needed else self.fit.design
        )

    def __call__(self, plan: Plan, origin: int, responses: Array, seed: Any) -> Array:
        """For each step the mean, the limits, and the log score of the actual response."""
        future = actual_future(self.fit.formula, self.table, origin, responses)
        chance = draw_chance(self.fit, len(responses), plan.paths, np.random.default_rng(seed))
        found = simulate(self._history or self._residuals(origin), self.table, origin, future, chance, plan.level)
        limits = path_quantiles(found.values, [plan.alpha / 2, 1 - plan.alpha / 2], self.fit.noise.law.values)
        return np.column_stack([found.values.mean(axis=1), *limits, -np.log(np.maximum(found.chances, 1e-300))])


def _fit_both(plan: Plan, origin: int, last: int) -> list[_Forecaster]:
    """The model and the baseline, on the rows before the origin. The linear twin has a constant variance."""
    formula, past = _past(plan.sample, origin, plan.window)
    model = refit(formula, plan.options, past).fit
    formula, design = (
        linear_twin(model.formula, past) if plan.baseline is None else _past(plan.baseline, origin, plan.window)
    )
    other = refit(formula, default_options(len(formula.smooth)), design).fit
    if plan.baseline is None:
        other.known_noise = other.fitted_noise(constant=True)
    return [_Forecaster(model, plan.sample, last), _Forecaster(other, plan.baseline or plan.sample, last)]


def _run_origins(plan: Plan, origins: Array, seeds: list[Any], lag: int) -> list[Array | SPBKError]:
    """One fit, at the first origin that allows one, and for each origin its rows or the error.

    The rows hold the step of the timeline, the steps ahead, the actual value and the forecasts.
    """
    design, both, results = plan.sample.design, None, list[Array | SPBKError]()
    for origin, seed in zip(origins.tolist(), seeds, strict=True):
        ahead = np.arange(min(plan.steps, len(design.table.timeline) - origin))
        try:
            if both is None:
                both = _fit_both(plan, origin, int(origins[-1]))
                # The response has this fit's own figures.
                formula = replace(both[0].fit.formula, terms=(), interactions=())
                responses = observed(formula, for_table(formula, design.table), False)[1]
                actual = observed(plan.sample.formula, design, True)[1] if plan.level else responses
            own, other = (forecaster(plan, origin, responses[origin + ahead], seed) for forecaster in both)
            naive = naive_forecast(actual, origin, len(ahead), lag)
            parts = actual[origin + ahead], own[:, :-1], other[:, :-1], naive, own[:, -1], other[:, -1]
            results.append(np.column_stack([origin + ahead, 1 + ahead, *parts]))
        except SPBKError as error:
            results.append(error)
    return results


def run_backtest(plan: Plan, start: Any, refit_every: int, n_jobs: int | None, progress: bool, rng: Seed) -> Backtest:
    """Forecast from every complete row from `start` on, fitting again at every `refit_every`-th (0: never)."""
    formula, design, timeline = plan.sample.formula, plan.sample.design, plan.sample.design.table.timeline
    origins = design.rows.array[design.rows.array >= first_origin(timeline, start)]
    if not len(origins):
        raise DataError(f"There is no complete row from {start!r} on.")
    check_functions(formula, design)
    check_rows(formula, replace(design, rows=Steps.of(design.rows.array[design.rows.array < origins[0]])))
    if plan.level:
        level_steps(formula)  # refuses at once what cannot be undone
    arguments.affordable("The backtest", 10 * len(origins) * plan.steps, "Start later, or ask for fewer steps.")
    name, actual = observed(formula, design, plan.level)
    lag = naive_lag(formula, design.before(origins[0]), actual[: origins[0]])
    seeds, size = parallel.spawn(rng, len(origins)), refit_every or len(origins)
    batches = [slice(i, i + size) for i in range(0, len(origins), size)]
    tasks = [partial(_run_origins, plan, origins[batch], seeds[batch], lag) for batch in batches]
    results = list[Array | Exception]()
    for batch, found in zip(batches, parallel.run(tasks, n_jobs, progress, "backtest"), strict=True):
        results += [found] * len(origins[batch]) if isinstance(found, Exception) else found
    labelled = zip(timeline.labels_at(Steps(origins)), results, strict=True)
    errors = {label: result for label, result in labelled if isinstance(result, Exception)}
    if len(errors) == len(results):
        raise next(iter(errors.values()))
    if errors:
        label, error = next(iter(errors.items()))
        message = f"{len(errors)} of {len(results)} origins were left out and are in errors. The first is {show(label)}"
        warn(f"{message}: {error}", FailedFitWarning)
    rows = np.vstack([result for result in results if not isinstance(result, Exception)])
    rows = rows[~np.isnan(rows[:, 2])]
    dates = timeline.labels_at(Steps(rows[:, 0].astype(int)))
    index = pd.MultiIndex.from_arrays([dates, rows[:, 1].astype(int)], names=[dates.name or "date", "step"])
    table = pd.DataFrame(rows[:, 2:], index, _COLUMNS + _SCORES)
    same_response = plan.baseline is None or plan.baseline.formula.response.code == formula.response.code
    scored = formula.family.name != "gaussian" and same_response
    return Backtest(table if scored else table[_COLUMNS], plan.alpha, errors, lag, name)
