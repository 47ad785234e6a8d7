"""Predictions on a design, labelled like the caller's rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.builder import Design, checked_values
from spbk_ts.design.new_data import NewData
from spbk_ts.design.new_panel import NewPanel, new_rows
from spbk_ts.design.prepare import reads_other_rows
from spbk_ts.exceptions import SPBKWarning, warn
from spbk_ts.formula.inverse import driven_columns
from spbk_ts.formula.kinds import LINEAR
from spbk_ts.formula.terms import Term, as_numbers
from spbk_ts.inference.intervals import mean_interval
from spbk_ts.inference.levels import Levels
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.state import Fit, History, State
from spbk_ts.storage.pickles import prediction_fields, prediction_from


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows to predict at. `index` is the caller's, or None for the rows of the fit."""

    design: Design
    predictors: Predictors
    index: pd.Index | None
    new: NewData | NewPanel | None = None

    def label(self, values: Array, name: str) -> pd.Series:
        """Values at the complete rows, as a Series with NaN at the caller's other rows."""
        if self.index is None:
            return pd.Series(values, index=self.design.index, name=name)
        layout = self.design.table.layout
        return pd.Series(layout.to_rows(self.design.on_timeline(values), len(self.index)), self.index, name=name)

    @property
    def weights(self) -> Array | None:
        """At the caller's rows."""
        return None if self.predictors.weights is None else self.label(self.predictors.weights, "").to_numpy()


def rows_of(state: State, data: Any) -> Rows:
    """The rows of `data`, with lags taken from `data`; or the state's own rows."""
    if data is None:
        return Rows(state.design, state.predictors, None)
    formula = state.fit.formula
    state.fit.check_functions()
    new = new_rows(data, formula, state.design, with_response=False)
    design = new.design_of(formula.terms)
    if not design.nobs and len(new.frame) and reads_other_rows(formula, formula.terms):
        reach = max(1, *map(formula.reach_of, formula.terms))
        warn(
            "Every prediction is NaN. Lags are taken from the rows given, and no row has all that the model reads: its "
            f"own values and those of at least {reach} before it. Give the earlier rows too. For rows that follow the "
            "fitted ones, use append(data).fittedvalues; for the future, forecast(steps).",
            SPBKWarning,
        )
    return Rows(design, design.predictors(formula), new.frame.index, new)


def _factors(fit: Fit, new: NewData | NewPanel) -> Array | float:
    """The volatility's factor at each of the caller's rows, from the residuals before it: its own and the stored."""
    if fit.noise.volatility.persistence is None or (known := new.with_past()) is None:
        return 1.0
    design, steps = known
    return History.of(fit, design).factors.at(np.nan_to_num(steps).astype(int)).factor


def volatility_at(state: State, rows: Rows) -> pd.Series:
    if rows.new is None:
        return rows.label(state.volatility.copy(), "volatility")
    fit = state.fit
    sigma = rows.label(fit.sigma(rows.predictors), "volatility")
    mean = sigma if fit.noise.law.additive else rows.label(fit.mean(rows.predictors), "")
    series = rows.predictors.series
    series = None if series is None else np.nan_to_num(rows.label(series, "").to_numpy()).astype(int)
    found = fit.noise.deviation(mean.to_numpy(), sigma.to_numpy() * _factors(fit, rows.new), rows.weights, series)
    return pd.Series(found, sigma.index, name=sigma.name)


def levels_at(state: State, rows: Rows, volatility: Array) -> Levels:
    """The way back to the level at the rows. A difference, say, needs the levels before it, from the same data."""
    fit = state.fit.with_given()
    formula = fit.formula

    def values_of(code: str) -> Array:
        term = Term(f"The level behind {formula.response.name}", code, kind=LINEAR)
        if rows.new is None:
            return as_numbers(term, checked_values(term, rows.design.table, formula.scope))[rows.design.rows.where]
        design = rows.new.design_of([term])
        return replace(rows, design=design).label(as_numbers(term, design.column(term)), "").to_numpy()

    operands = [undo.operand(formula, values_of) for undo in fit.level_steps]
    return Levels(fit, operands, volatility, rows.weights)


def predicted_level(state: State, data: Any) -> pd.Series:
    rows = rows_of(state, data)
    centre = rows.label(state.fitted if data is None else state.fit.mean(rows.predictors), "")
    levels = levels_at(state, rows, volatility_at(state, rows).to_numpy())
    return pd.Series(levels.mean(centre.to_numpy()), centre.index, name=driven_columns(levels.fit.formula)[0])


class Prediction:
    """Predictions with their intervals, from `SPBKResults.get_prediction`.

    Attributes
    ----------
    predicted_mean : Series
        The estimated regression function; with `level`, the mean of the response's column.
    se_mean : Series
        Its standard error. NaN where a predictor lies outside its fitted range.
    """

    def __init__(self, fit: Fit, rows: Rows, volatility: Array, levels: Levels | None = None) -> None:
        self._volatility, self._levels = volatility, levels
        mean = fit.fitted if rows.design is fit.design else fit.mean(rows.predictors)
        inner = mean if fit.family.least_squares else np.maximum(mean, 1e-70)  # 0, without exposure, has no logarithm
        bias, std_err, inside = mean_interval(fit.estimate, rows.predictors)
        self._fit, self._rows, self.predicted_mean = fit, rows, rows.label(mean.copy(), "mean")
        # At the caller's rows, and on the scale of the link:
        parts = fit.family.predictor(inner), bias, std_err, np.where(inside, std_err, np.nan)
        self._total, self._bias, self._std_err, self._inside_error = (rows.label(v, "").to_numpy() for v in parts)
        self._slope = fit.family.slope(mean := rows.label(inner, "").to_numpy())
        spread = self._inside_error * np.abs(self._slope)
        if levels is not None:
            self.predicted_mean = pd.Series(levels.mean(mean), self.predicted_mean.index, name="mean")
            low, high = (levels.mean(fit.family.mean(self._total + k * self._inside_error)) for k in (-1, 1))
            spread = np.abs(high - low) / 2
        self.se_mean = pd.Series(spread, self.predicted_mean.index, name="mean_se")

    def __repr__(self) -> str:
        table = pd.concat([self.predicted_mean, self.se_mean], axis=1)
        return "Prediction; summary_frame() has limits\n" + table.to_string(float_format="{:.4g}".format, max_rows=12)

    def __getstate__(self) -> dict[str, Any]:
        own = {"volatility": self._volatility, "operands": self._levels and self._levels.operands}
        return prediction_fields(self._fit, self._rows.design, self._rows.index) | own

    def __setstate__(self, fields: dict[str, Any]) -> None:
        fit, design, index = prediction_from(fields)
        rows = Rows(design, design.predictors(fit.formula), index)
        volatility = fields["volatility"] if "volatility" in fields else rows.label(fit.sigma(rows.predictors), "")
        levels = (
            None
            if fields.get("operands") is None
            else Levels(fit.with_given(), fields["operands"], volatility, rows.weights)
        )
        Prediction.__init__(self, fit, rows, np.asarray(volatility), levels)

    def _observation_limits(self, alpha: float) -> Array:
        """Quantiles of the noise, around a mean that is moved outwards by what its own error adds to the spread."""
        noise, weights, own = self._fit.noise, self._rows.weights, self._volatility / np.abs(self._slope)
        standard, size = (
            (values := noise.innovations.values) / (values.std() or 1),
            noise.law.size(self._volatility, weights),
        )
        added = (np.hypot(own, self._std_err) - own) * np.sign(self._slope)
        quantiles = np.quantile(standard, [alpha / 2, 1 - alpha / 2], method="median_unbiased")
        means = (self._fit.family.mean(self._total + q * added) for q in quantiles)
        return np.array([noise.law.response(mean, q * size, weights) for mean, q in zip(means, quantiles, strict=True)])

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Limits for the regression function, or with `obs` for a new observation.

        The first are centred on the bias-corrected mean. The second follow the volatility at each row and the
        shape of the standardised residuals, so they are skewed if the noise is; under a family, they are its
        quantiles.
        """
        alpha = arguments.probability("alpha", alpha)
        if obs:
            ends = self._observation_limits(alpha)
        else:
            reach = np.outer([-1, 1], self._fit.estimate.cov_type.quantile(alpha) * self._inside_error)
            ends = np.sort(self._fit.family.mean(self._total - self._bias + reach), axis=0)
        if self._levels is not None:
            ends = np.sort([(self._levels.of if obs else self._levels.mean)(end) for end in ends], axis=0)
        return pd.DataFrame(ends.T, self.predicted_mean.index, ["lower", "upper"], copy=False)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, its standard error and both kinds of limits, under statsmodels' column names."""
        parts = [self.predicted_mean, self.se_mean, self.conf_int(False, alpha), self.conf_int(True, alpha)]
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"]
        return pd.DataFrame(
            np.vstack([part.to_numpy().T for part in parts]).T, self.predicted_mean.index, names, copy=False
        )
