"""What a backtest can compare: anything that is fitted to the rows before one origin, and forecasts from later ones."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.design.checks import Sample, check_sample
from spbk_ts.design.prepare import for_table, prepare
from spbk_ts.design.settings import carry_over
from spbk_ts.design.table import Table
from spbk_ts.forecasting.backtest.baselines import linear_twin, naive_forecast
from spbk_ts.forecasting.cautions import observed
from spbk_ts.forecasting.future import Start, actual_future
from spbk_ts.forecasting.paths import path_quantiles, simulate
from spbk_ts.forecasting.random_inputs import draw_inputs
from spbk_ts.formula.formula import Formula
from spbk_ts.smoothing.options import Options, default_options
from spbk_ts.state import Fit, History, fit_sample, refit
from spbk_ts.timeline.steps import Steps

# From an origin, a number of steps and a seed, to columns such as "forecast" and "lower" with a value for each step.
Fitted: TypeAlias = Callable[[int, int, Any], dict[str, Array]]


@dataclass(frozen=True)
class Plan:
    """What every origin of a backtest shares. The response of `sample` is what is forecast."""

    sample: Sample
    steps: int
    window: int | None
    alpha: float
    paths: int
    level: bool


def _depends_on_sample(formula: Formula) -> bool:
    """Whether the terms' values on the earlier rows may change when the later ones are taken away."""
    return any(t.written or formula.reading(t).opaque or formula.reading(t).fills_from_later for t in formula.all_terms)


@dataclass(frozen=True)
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
            rows = Steps.of(design.rows.array[-(self.plan.window or 0) :])
            self._samples[id(whole)] = check_sample(formula, replace(design, rows=rows))
        return self._samples[id(whole)]

    @cached_property
    def responses(self) -> Array:
        """At every step of the data. Any sample statistics in the response are those of the training rows."""
        formula = replace(self.sample(self.plan.sample).formula, terms=(), interactions=())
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

    def forecast(origin: int, steps: int, seed: Any) -> dict[str, Array]:
        future = actual_future(fit.formula, table, origin, steps)
        future = replace(future, actual=training.responses[origin : origin + steps]) if scored else future
        inputs = draw_inputs(fit, steps, plan.paths, np.random.default_rng(seed))
        found = simulate(fit, table, [Start(shared or history_before(origin), origin, future)], inputs, plan.level)
        lower, upper = path_quantiles(found.values[0], [plan.alpha / 2, 1 - plan.alpha / 2], fit.noise.law.values)
        score = {"log_score": -np.log(np.maximum(found.likelihood[0], 1e-300))} if scored else {}
        return {"forecast": found.values[0].mean(axis=1), "lower": lower, "upper": upper, **score}

    return forecast


@dataclass(frozen=True)
class ModelForecaster:
    """The model of a `sample`, fitted with these options or else with the defaults."""

    sample: Sample
    scored: bool
    options: Options | None = None

    def fit(self, training: Training) -> Fitted:
        past, written = training.sample(self.sample), self.sample.formula
        options = carry_over(self.options or default_options(len(written.smooth)), written, past.formula)
        return _simulating(fit_sample(past, options).fit, self.sample.design.table, training, self.scored)


@dataclass(frozen=True)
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
        return lambda origin, steps, seed: {"forecast": naive_forecast(training.actual, origin, steps, self.lag)}
