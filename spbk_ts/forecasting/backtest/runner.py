"""Running a backtest: fitting some forecasters, and forecasting from one origin after another."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts import arguments, parallel
from spbk_ts._typing import Array, Seed
from spbk_ts.design.checks import Sample, check_rows
from spbk_ts.design.prepare import way_to_level
from spbk_ts.design.user_functions import check_functions
from spbk_ts.exceptions import DataError, FailedFitWarning, SPBKError, warn
from spbk_ts.forecasting.backtest import Backtest
from spbk_ts.forecasting.backtest.baselines import naive_lag
from spbk_ts.forecasting.backtest.forecasters import (
    Forecaster,
    LinearForecaster,
    ModelForecaster,
    NaiveForecaster,
    Plan,
    Training,
)
from spbk_ts.forecasting.cautions import observed
from spbk_ts.formula.inverse import with_given
from spbk_ts.runs import ranges
from spbk_ts.smoothing.options import Options
from spbk_ts.timeline.dates import show
from spbk_ts.timeline.steps import Steps
from spbk_ts.timeline.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Schedule:
    """The steps to forecast from, after how many of them to fit again (0: never), and how to run the fits."""

    origins: Array
    refit_every: int
    n_jobs: int | None
    progress: bool
    rng: Seed

    @classmethod
    def of(cls, origins: Array, refit: Any, n_jobs: int | None, progress: bool, rng: Seed) -> "Schedule":
        """From the caller's arguments."""
        every = int(refit) if isinstance(refit, bool) else arguments.whole("refit", refit, least=0)
        return cls(origins, every, n_jobs, progress, rng)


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
        if isinstance(start, str | date) and isinstance(timeline.by_date.times, pd.DatetimeIndex):  # a holiday, say
            with suppress(KeyError, TypeError, ValueError):
                if 0 < (row := timeline.by_date.times.slice_indexer(start).start) < count:
                    return timeline.steps[int(row)]
        raise


def origins_from(plan: Plan, start: Any) -> Array:
    """The step of every date with a complete row from `start` on. Refuses at once a backtest that could not be run."""
    formula, design = plan.sample.formula, plan.sample.design
    dates = design.dates[design.one_per_date]
    origins = dates[dates >= first_origin(design.table.timeline, start)]
    if not len(origins):
        raise DataError(f"There is no complete row from {start!r} on.")
    check_functions(formula, design)
    check_rows(formula, design.only(design.dates < origins[0]))
    if plan.level:
        way_to_level(with_given(formula), design.table)
    arguments.affordable(
        "The backtest",
        10 * int(np.sum(design.dates >= origins[0])) * plan.steps,
        "Start later, or ask for fewer steps.",
    )
    return origins


def _run_origins(
    plan: Plan, forecasters: Mapping[str, Forecaster], origins: Array, seeds: list[Any]
) -> list[dict[str, Array] | SPBKError]:
    """One fit of each forecaster, at the first origin that allows it; and for each origin its columns or the error."""
    fitted, results = None, list[dict[str, Array] | SPBKError]()
    for origin, seed in zip(origins.tolist(), seeds, strict=True):
        targets = plan.targets(origin)
        try:
            if fitted is None:
                training = Training(plan, origin, int(origins[-1]))
                fitted = {prefix: forecaster.fit(training) for prefix, forecaster in forecasters.items()}
            columns = {"row": targets.entries, "step": ranges(1 + 0 * targets.counts, targets.counts)}
            columns["actual"] = training.actual[targets.entries]
            for prefix, forecast in fitted.items():
                columns |= {prefix + name: values for name, values in forecast(targets, seed).items()}
            results.append(columns)
        except SPBKError as error:
            results.append(error)
    return results


def run_forecasters(
    plan: Plan, forecasters: Mapping[str, Forecaster], schedule: Schedule
) -> tuple[pd.DataFrame, dict[Any, Exception]]:
    """The actual values and each forecaster's columns, under its key as a prefix; and the origins that failed."""
    origins, timeline = schedule.origins, plan.sample.design.table.timeline
    seeds, size = parallel.spawn(schedule.rng, len(origins)), schedule.refit_every or len(origins)
    batches = [slice(i, i + size) for i in range(0, len(origins), size)]
    tasks = [partial(_run_origins, plan, forecasters, origins[batch], seeds[batch]) for batch in batches]
    results = list[dict[str, Array] | Exception]()
    for batch, found in zip(batches, parallel.run(tasks, schedule.n_jobs, schedule.progress, "backtest"), strict=True):
        results += [found] * len(origins[batch]) if isinstance(found, Exception) else found
    labelled = zip(timeline.labels_at(Steps(origins)), results, strict=True)
    errors = {label: result for label, result in labelled if isinstance(result, Exception)}
    if len(errors) == len(results):
        raise next(iter(errors.values()))
    if errors:
        label, error = next(iter(errors.items()))
        message = f"{len(errors)} of {len(results)} origins were left out and are in errors. The first is {show(label)}"
        warn(f"{message}: {error}", FailedFitWarning)
    parts = [result for result in results if not isinstance(result, Exception)]
    table = pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    simulated = [prefix + "forecast" for prefix in forecasters if prefix + "lower" in table]
    table, layout = table.dropna(subset=["actual", *simulated]), plan.sample.design.table.layout
    if plan.sample.formula.by:
        table = table.sort_values(["row", "step"])
    labels, steps = layout.labels_at(Steps(table["row"].to_numpy())), table["step"]
    *levels, dates = (labels.get_level_values(k) for k in range(labels.nlevels))
    index = pd.MultiIndex.from_arrays([*levels, dates.rename(dates.name or "date"), steps])
    return table.drop(columns=["row", "step"]).set_axis(index), errors


def beside_naive(plan: Plan, model: Forecaster, baseline: Forecaster, schedule: Schedule) -> Backtest:
    formula, design = plan.sample.formula, plan.sample.design
    name, past = observed(formula, design, plan.level)[0], design.before(schedule.origins[0]).longest_series()
    lag = naive_lag(formula, past, observed(formula, past, plan.level)[1])
    table, errors = run_forecasters(plan, {"": model, "linear_": baseline, "naive_": NaiveForecaster(lag)}, schedule)
    return Backtest(table[sorted(table, key=lambda column: "log_score" in column)], plan.alpha, errors, lag, name)


def backtest_model(plan: Plan, options: Options, baseline: Sample | None, schedule: Schedule) -> Backtest:
    """A model beside a naive forecast and a baseline, which is by default its linear twin."""
    formula = plan.sample.formula
    same_response = baseline is None or baseline.formula.response.code == formula.response.code
    scored = same_response and not formula.family.additive_noise
    other = LinearForecaster(plan.sample, scored) if baseline is None else ModelForecaster(baseline, scored)
    return beside_naive(plan, ModelForecaster(plan.sample, scored, options), other, schedule)
