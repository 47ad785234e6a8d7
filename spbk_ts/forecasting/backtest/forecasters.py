"""What a backtest can compare: anything that is fitted to the rows before one origin, and forecasts from later ones."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.checks import Sample, check_sample
from spbk_ts.design.prepare import for_table, prepare
from spbk_ts.design.settings import carry_over
from spbk_ts.design.table import Table
from spbk_ts.forecasting.backtest.baselines import linear_twin, naive_forecast
from spbk_ts.forecasting.cautions import observed
from spbk_ts.forecasting.future import Starts, actual_future, check_steps
from spbk_ts.forecasting.many import Simulator
from spbk_ts.forecasting.paths import path_quantiles
from spbk_ts.formula.formula import Formula
from spbk_ts.runs import ranges
from spbk_ts.smoothing.options import Options, default_options
from spbk_ts.state import Fit, History, fit_sample, refit


class Targets(NamedTuple):
    """From an `origin` on the timeline, some `series` are forecast, each at so many of a table's `entries` in a row."""

    origin: int
    series: Array
    counts: Array
    entries: Array


# From the targets and a seed, to columns such as "forecast" and "lower". A series that cannot be forecast has NaN.
Fitted: TypeAlias = Callable[[Targets, Any], dict[str, Array]]


@dataclass(frozen=True, eq=False)
class Plan:
    """What every origin of a backtest shares. The response of `sample` is what is forecast."""

    sample: Sample
    steps: int
    window: int | None
    alpha: float
    paths: int
    level: bool

    @classmethod
    def of(cls, sample: Sample, steps: Any, window: Any, alpha: Any, paths: Any, level: bool) -> "Plan":
        """From the caller's arguments."""
        steps, window = check_steps(steps), None if window is None else arguments.whole("window", window)
        return cls(sample, steps, window, arguments.probability("alpha", alpha), arguments.whole("paths", paths), level)

    def targets(self, origin: int) -> Targets:
        """Every series that has a complete row at the origin, as far ahead as its data reach."""
        design = self.sample.design
        firsts = design.rows.array[design.dates == origin]
        series = design.table.offsets.searchsorted(firsts, "right") - 1
        counts = np.minimum(self.steps, design.table.offsets[series + 1] - firsts)
        return Targets(origin, series, counts, ranges(firsts, counts))


def _depends_on_sample(formula: Formula) -> bool:
    """Whether the terms' values on the earlier rows may change when the later ones are taken away."""
    return any(t.written or formula.reading(t).opaque or formula.reading(t).fills_from_later for t in formula.all_terms)


@dataclass(frozen=True, eq=False)
class Training:
    """The rows before an `origin`. What is fitted to them forecasts from there, and from origins up to the `last`."""

    plan: Plan
    origin: int
    last: int
    _samples: dict[int, Sample] = field(default_factory=dict)

    def sample(self, whole: Sample) -> Sample:
        """A model's sample as it was at the origin."""
        if id(whole) not in self._samples:
            formula, design = whole.formula, whole.design.before(self.origin)
            if _depends_on_sample(formula):
                formula, design = prepare(formula, design.table)
            if self.plan.window is not None and design.nobs:
                design = design.only(design.dates >= design.dates[design.one_per_date][-self.plan.window :][0])
            self._samples[id(whole)] = check_sample(formula, design)
        return self._samples[id(whole)]

    @cached_property
    def responses(self) -> Array:
        """At every step of the data. Any sample statistics in the response are those of the training rows."""
        formula = replace(self.sample(self.plan.sample).formula, terms=(), interactions=(), departures=())
        return observed(formula, for_table(formula, self.plan.sample.design.table), False)[1]

    @cached_property
    def actual(self) -> Array:
        """What the forecasts are judged against."""
        whole = self.plan.sample
        return observed(whole.formula, whole.design, True)[1] if self.plan.level else self.responses


class Forecaster(Protocol):
    def fit(self, training: Training) -> Fitted: ...


def _simulating(fit: Fit, table: Table, training: Training, scored: bool) -> Fitted:
    """Forecasts from simulated paths, with their limits and, if they are `scored`, their log score."""
    plan, remembers, fit = training.plan, fit.noise.has_memory, fit.with_given()

    def history_before(origin: int) -> History:
        return History.of(fit, for_table(fit.formula, table.before(origin)) if remembers else fit.design)

    shared = None if remembers and _depends_on_sample(fit.formula) else history_before(training.last)

    def forecast(targets: Targets, seed: Any) -> dict[str, Array]:
        simulator = Simulator(fit, table, plan.paths, plan.level, np.random.default_rng(seed))
        history, firsts = shared or history_before(targets.origin), targets.counts.cumsum() - targets.counts
        columns = np.full((4, len(targets.entries)), np.nan)
        for count in np.unique(targets.counts).tolist():
            places = firsts[alike := np.flatnonzero(targets.counts == count), None] + np.arange(count)
            future = actual_future(fit.formula, table, targets.entries[places])
            future = replace(future, actual=training.responses[targets.entries[places.ravel()]]) if scored else future
            for chosen, found in simulator.batches(
                Starts(history, targets.series[alike], 0 * alike + targets.origin, future)
            ):
                values = found.values.reshape(-1, plan.paths)
                limits = path_quantiles(values, [plan.alpha / 2, 1 - plan.alpha / 2], fit.noise.law.values)
                score = -np.log(np.maximum(found.likelihood.ravel(), 1e-300))
                columns[:, places[chosen].ravel()] = values.mean(axis=1), *limits, score
        if simulator.first_error is not None and np.isnan(columns[0]).all():
            raise simulator.first_error
        return dict(zip(["forecast", "lower", "upper", *["log_score"] * scored], columns, strict=False))

    return forecast


@dataclass(frozen=True, eq=False)
class ModelForecaster:
    """The model of a `sample`, fitted with these options or else with the defaults."""

    sample: Sample
    scored: bool
    options: Options | None = None

    def fit(self, training: Training) -> Fitted:
        past, written = training.sample(self.sample), self.sample.formula
        options = carry_over(self.options or default_options(len(written.smooth)), written, past.formula)
        return _simulating(fit_sample(past, options).fit, self.sample.design.table, training, self.scored)


@dataclass(frozen=True, eq=False)
class LinearForecaster:
    """The linear regression on the terms of a `sample`, with a constant variance."""

    sample: Sample
    scored: bool

    def fit(self, training: Training) -> Fitted:
        past = training.sample(self.sample)
        formula, design = linear_twin(past.formula, past.design)
        fit = refit(formula, default_options(len(formula.smooth)), design).fit.with_constant_variance()
        return _simulating(fit, self.sample.design.table, training, self.scored)


@dataclass(frozen=True)
class NaiveForecaster:
    """Repeats the value so many steps before."""

    lag: int

    def fit(self, training: Training) -> Fitted:
        offsets = training.plan.sample.design.table.offsets

        def forecast(targets: Targets, seed: Any) -> dict[str, Array]:
            ends = targets.entries[targets.counts.cumsum() - targets.counts]
            pasts = (training.actual[first:end] for first, end in zip(offsets[targets.series], ends, strict=True))
            found = [
                naive_forecast(past, len(past), count, self.lag)
                for past, count in zip(pasts, targets.counts, strict=True)
            ]
            return {"forecast": np.concatenate(found)}

        return forecast
