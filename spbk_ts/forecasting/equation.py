"""A fitted model as an equation that is stepped forward: from one step's predictors to its simulated responses."""

from dataclasses import replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.forecasting.error_paths import ErrorPaths
from spbk_ts.forecasting.future import Starts
from spbk_ts.forecasting.limits import OVERFLOW, Limit, Limits
from spbk_ts.forecasting.random_inputs import RandomInputs
from spbk_ts.formula.feedback import amplifies, explosive_lines
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.state import Fit


class Equation:
    """The response on every path of every series. The paths of one series lie together."""

    def __init__(self, fit: Fit, starts: Starts, inputs: RandomInputs, limits: Limits) -> None:
        self._fit, self._inputs, self._limits, self._series = fit, inputs, limits, len(starts)
        self._errors = ErrorPaths(fit, starts, inputs, limits)
        lines = {k: fit.predictors.linear[k].values for k in explosive_lines(fit.formula)}
        self._ranges = {k: (values.min(), values.max()) for k, values in lines.items() if values is not None}
        self._largest_seen = fit.response.max() if amplifies(fit.formula) else None
        limits.count(Limit.STABLE_DRAWS, inputs.draws.explosive if inputs.draws else 0)

    def _within_range(self, given: Predictors) -> Predictors:
        """Linear terms that a link or a product would make explode are held within their fitted range."""
        linear = list(given.linear)
        for k in self._ranges:
            if (values := linear[k].values) is not None:
                linear[k] = replace(linear[k], values=self._limits.clip(Limit.FITTED_RANGE, values, *self._ranges[k]))
        return replace(given, linear=linear) if self._ranges else given

    def _means_and_sigma(self, given: Predictors) -> tuple[Array, Array, Array | None]:
        """And the weights. Each has one value for all paths, or one for each."""
        fit, inputs, sigma, given = self._fit, self._inputs, self._fit.sigma(given), self._within_range(given)
        total = fit.total(given, exact=given.count == self._series)
        if 1 < given.count < len(inputs):
            rows = np.arange(given.count).repeat(len(inputs) // given.count)
            given, total, sigma = given.take(rows), total[rows], sigma[rows]
        total = total if inputs.draws is None else total + inputs.draws(given, inputs.which, self._limits)
        means = fit.family.mean(total)
        if self._largest_seen is not None:
            means = self._limits.cap_levels(means.reshape(self._series, -1), self._largest_seen).ravel()
        return means, sigma, given.weights

    def step(self, given: Predictors, shock: float, actual: Array) -> tuple[Array, Array]:
        """The next responses, plus a shock; and the likelihood of each series' `actual` response, or NaN."""
        noise, errors, (means, sigma, weights) = self._fit.noise, self._errors, self._means_and_sigma(given)
        likelihood = np.full(self._series, np.nan)
        if not np.isnan(actual).all():
            y = np.where(np.isnan(actual), np.nanmax(actual), actual).repeat(len(self._inputs) // self._series)
            each = noise.law.likelihood(
                y, means, weights, errors.memory.prediction, noise.volatility.level * errors.memory.deviation
            )
            likelihood = np.where(np.isnan(actual), np.nan, each.reshape(self._series, -1).mean(axis=1))
        responses = noise.law.response(means, errors.draw(sigma), weights)
        responses = np.clip(noise.law.shocked(responses, shock) if shock else responses, -OVERFLOW, OVERFLOW)
        errors.record(responses, means, sigma, weights)
        return responses, likelihood
