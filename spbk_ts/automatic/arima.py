"""The linear candidates: regressions of levels, logarithms or their differences, with ARMA errors.

Each is a formula. But there are dozens for a series, so they are fitted and simulated here, and not by `SPBK`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.automatic.criterion import JUDGED_ROWS, Record, recency_weights
from spbk_ts.automatic.past import Past, Regressor, formula_text
from spbk_ts.automatic.regression import Regression, regress
from spbk_ts.design.checks import SPARE_ROWS
from spbk_ts.design.dependence import LEAST_PAIRS, pairs_apart
from spbk_ts.exceptions import ForecastError
from spbk_ts.forecasting.cautions import FAR_FOR_LINE, show_step
from spbk_ts.forecasting.future import Future
from spbk_ts.forecasting.limits import OVERFLOW, Limits
from spbk_ts.formula.parser import quote
from spbk_ts.inputs.columns import categories, is_numeric
from spbk_ts.smoothing.algebra import square_root
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.arma.whitening import Whitening, skips_of

GROWTH_HANDICAP = 12.0  # of a steady rate of growth, which is costly where it does not last
MEAN_DOUBT = 1.5  # times the standard error of the level, the drift and the slope, which change as time goes on
_LEAST_T = 2.0  # of an outside variable that stays


def lags_text(lags: tuple[int, ...] | list[int]) -> str:
    return str(lags[0] if len(lags) == 1 else list(lags))


@dataclass(frozen=True)
class Arima:
    """The response, or its `logarithm`, less its value so many steps before if there is a `difference`.

    Beside an intercept it may have a `trend`, a dummy for each place of a cycle of so many `seasons`, and some
    `outside` variables, which are differenced as it is.
    """

    logarithm: bool
    difference: int
    ar: tuple[int, ...] = ()
    ma: tuple[int, ...] = ()
    trend: bool = False
    seasons: int = 0
    outside: tuple[Regressor, ...] = ()

    def differenced(self, code: str) -> str:
        if not self.difference:
            return code
        return f"diff({code})" if self.difference == 1 else f"diff({code}, {self.difference})"

    def response(self, past: Past) -> str:
        name = quote(past.task.response)
        return self.differenced(f"np.log({name})" if self.logarithm else name)

    def calendar_terms(self, past: Past) -> list[str]:
        dummies = [past.short_season.dummies] if self.seasons and past.short_season else []
        return ["linear(trend())"] * self.trend + dummies

    def formula(self, past: Past) -> str:
        terms = self.calendar_terms(past) + [f"linear({self.differenced(own.code)})" for own in self.outside]
        terms += [f"{name}({lags_text(lags)})" for name, lags in (("ar", self.ar), ("ma", self.ma)) if lags]
        return formula_text(self.response(past), terms)

    @property
    def description(self) -> str:
        """In words."""
        if self.difference:
            what = "steady growth" if self.logarithm else "a drift"
            what += " from the last value" if self.difference == 1 else " from the last cycle"
        else:
            what = ("an exponential trend" if self.logarithm else "a straight trend") if self.trend else "a steady mean"
        season = "a fixed season" if self.seasons else "a season that changes" * (max((1, *self.ar, *self.ma)) > 1)
        return ", ".join(filter(None, [what, season, "outside variables" * bool(self.outside)]))

    def _change(self, values: Array) -> Array:
        if not (lag := self.difference):
            return values
        return np.append(np.full(min(lag, len(values)), np.nan), values[lag:] - values[:-lag])

    def scale(self, y: Array) -> Array:
        return np.log(y) if self.logarithm else y

    def regressors(self, outside: list[Array], count: int) -> Array:
        """At so many steps from the first, given the values of the outside variables there."""
        steps = np.arange(count)
        places = [steps % self.seasons == place for place in range(1, self.seasons)]
        return np.array([np.ones(count), *[steps] * self.trend, *places, *map(self._change, outside)]).T

    def problem(self, past: Past) -> tuple[Array, Array, Array]:
        """The latest complete steps, with the response and the regressors there."""
        y = self._change(self.scale(past.y))
        X = self.regressors([own.values(past.table.columns[own.column]) for own in self.outside], len(y))
        rows = np.flatnonzero(~np.isnan(y + X.sum(axis=1)))[-JUDGED_ROWS:]
        return rows, y[rows], X[rows]


def candidates(past: Past) -> Iterator[Arima]:
    """Each way for a series to move, with each way for its season to."""
    period, outside = past.period, tuple(past.regressors)
    for logarithm in (False, True)[: 1 + past.is_positive]:
        level = Arima(logarithm, 0, outside=outside)
        trend, change = replace(level, trend=True, ar=(1,)), replace(level, difference=1)
        reverting, smoothing = replace(level, ar=(1,), ma=(1,)), replace(change, ma=(1,))
        yield from (level, replace(level, ar=(1,)), reverting, trend, change, smoothing, replace(smoothing, ar=(1,)))
        if period > 1:
            by_cycle, both = replace(level, difference=period), tuple(sorted({1, period, period + 1}))
            yield from (replace(own, seasons=period) for own in (reverting, trend, smoothing))
            yield from (replace(smoothing, ar=(period,)), replace(change, ma=both), by_cycle)
            yield from (replace(by_cycle, ar=(1,), ma=lags) for lags in ((period,), both))


def _recursion(inputs: Array, coefs: Array) -> Array:
    """Each row of the inputs, plus the coefficients times the earlier rows of the result."""
    found, lags = inputs.copy(), (np.flatnonzero(coefs) + 1).tolist()
    for step in range(len(found)):
        for lag in lags:
            if lag <= step:
                found[step] += coefs[lag - 1] * found[step - lag]
    return found


def _centred(draws: Array) -> Array:
    """So that their mean over the paths is exact."""
    return draws - draws.mean(axis=-1, keepdims=True) if draws.shape[-1] > 1 else draws


def _future_values(own: Regressor, past: Past, future: Future) -> Array:
    column = future.columns.get(own.column, np.full(len(future.labels), np.nan))
    if own.level is None and not is_numeric(column):
        raise ForecastError(f"{own.column!r} in exog must be numeric, as it is in the data.")
    if (missing := ~np.isfinite(values := own.values(column))).any():
        where = show_step(future.labels, int(missing.argmax()))
        raise ForecastError(f"The forecast needs the future of {own.column!r}, which exog lacks at {where}.")
    if own.level is not None and (
        new := set(categories(column)[1]) - set(categories(past.filled.columns[own.column])[1])
    ):
        raise ForecastError(f"{own.column!r} has the value {min(new, key=str)!r} in exog, which the data never had.")
    return values


@dataclass(frozen=True, eq=False)
class FittedArima:
    """A `model` with the `process` of its errors. `bread` times their variance is the covariance of the `coefs`."""

    model: Arima
    process: Arma
    coefs: Array
    bread: Array

    def safe_distance(self, column: str) -> float:
        """How many of its ranges an outside variable may go beyond the data without a warning."""
        return FAR_FOR_LINE if any(own.column == column for own in self.model.outside) else np.inf

    def _errors(self, past: Past, steps: int) -> tuple[Array, Array]:
        """The innovations; and for the response and each regressor, what its past predicts of the steps ahead."""
        problem = None if self.model.logarithm and not past.is_positive else self.model.problem(past)
        if problem is None or not len(problem[0]):
            raise ForecastError(f"{self.model.formula(past)} was chosen on other rows, and these do not allow it.")
        rows, y, X = problem
        columns, absent = np.column_stack([y, X]), past.origin - 1 - rows[-1]
        ahead = np.zeros((max(absent + steps, self.process.order), columns.shape[1]))
        if self.process.order:
            columns = Whitening.of(self.process, skips_of(rows))(columns, ahead[: self.process.order])
        ahead = _recursion(ahead, self.process.polynomials[0])[absent : absent + steps]
        return columns[:, 0] - columns[:, 1:] @ self.coefs, ahead

    def paths(self, past: Past, future: Future, count: int, rng: np.random.Generator) -> Array:
        """A row for each step from the origin on. The shocks are resampled innovations, the later ones more often."""
        model, steps, origin = self.model, len(future.labels), past.origin
        innovations, expected = self._errors(past, steps)
        outside = [
            np.append(own.values(past.filled.columns[own.column])[:origin], _future_values(own, past, future))
            for own in model.outside
        ]
        spare = max(len(innovations) - len(self.coefs) - len(self.process.coefs), 1)
        innovations = (innovations - innovations.mean()) * np.sqrt(len(innovations) / spare)
        chances = recency_weights(len(innovations)) / len(innovations)
        picks = np.minimum(chances.cumsum().searchsorted(rng.random((steps, count))), len(chances) - 1)
        scales = np.sqrt((spare + 2) / rng.chisquare(spare + 2, count))  # for the error of their size
        shocks, (ar, ma) = _centred(innovations[picks] * scales), self.process.polynomials
        errors = shocks.copy()
        for lag in self.process.ma_lags:
            errors[lag:] += ma[lag - 1] * shocks[:-lag]
        draws = square_root(self.bread) @ _centred(rng.standard_normal((len(self.coefs), count)) * scales)
        coefs = self.coefs[:, None] + MEAN_DOUBT * np.sqrt(chances @ innovations**2) * draws
        X = model.regressors(outside, origin + steps)[origin:] - expected[:, 1:]
        found = expected[:, :1] + X @ coefs + _recursion(errors, ar)
        if lag := model.difference:
            last = model.scale(past.filled.columns[past.task.response][origin - lag : origin])
            found[:lag] += last[:steps, None]
            found = _recursion(found, np.eye(lag)[-1])
        if not model.logarithm:
            return found
        return Limits().cap_levels(np.exp(np.minimum(found, np.log(OVERFLOW))), float(np.nanmax(past.y)))


def _regress(model: Arima, past: Past, spare_rows: int) -> tuple[Array, Regression] | None:
    rows, y, X = model.problem(past)
    if len(rows) < spare_rows + X.shape[1] - 1 + len(model.ar) + len(model.ma):
        return None
    if any(pairs_apart(rows, lag) < LEAST_PAIRS for lag in (*model.ar, *model.ma)):
        return None
    if (model.seasons or model.outside) and np.linalg.matrix_rank(X / (np.abs(X).max(axis=0) + 1e-300), 1e-6) < X.shape[
        1
    ]:
        return None
    found = regress(y, X, skips_of(rows), Arma.on(model.ar, model.ma))
    return None if found is None else (rows, found)


def _distinct_outside(model: Arima, past: Past, spare_rows: int) -> Arima:
    """Without the outside variables that repeat earlier columns, or for which the rows are too few."""
    kept = replace(model, outside=(), ar=(), ma=())
    for own in model.outside:
        wider = replace(kept, outside=(*kept.outside, own))
        kept = wider if _regress(wider, past, spare_rows + len(model.ar) + len(model.ma)) else kept
    return replace(model, outside=kept.outside)


def fit_arima(model: Arima, past: Past, spare_rows: int = SPARE_ROWS) -> tuple[FittedArima, Record] | None:
    """With those of the outside variables that matter. None if the data cannot support the model."""
    if (fitted := _regress(model, past, spare_rows)) is None and model.outside:
        fitted = _regress(model := _distinct_outside(model, past, spare_rows), past, spare_rows)
    if fitted is None:
        return None
    rows, found = fitted
    if model.outside:
        ratios = (found.coefs**2 / (found.variance * found.bread.diagonal() + 1e-300))[-len(model.outside) :]
        if ratios[weakest := int(ratios.argmin())] < _LEAST_T**2:
            fewer = model.outside[:weakest] + model.outside[weakest + 1 :]
            return fit_arima(replace(model, outside=fewer), past, spare_rows)
    units = np.log(found.deviations * (past.y[rows] if model.logarithm else 1))
    record = Record.at(rows, len(past.y), 2 * units, found.innovations, len(found.coefs) + len(found.process.coefs))
    handicap = GROWTH_HANDICAP * (model.logarithm and (model.trend or model.difference > 0))
    return FittedArima(model, found.process, found.coefs, found.bread), record._replace(handicap=handicap)
