"""A fitted model as an equation that is stepped forward: from one step's predictors to its simulated responses."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.forecasting.error_paths import ErrorPaths
from spbk_ts.forecasting.future import Start
from spbk_ts.forecasting.limits import CEILING, OVERFLOW
from spbk_ts.forecasting.random_inputs import RandomInputs
from spbk_ts.formula.feedback import amplifies, explosive_lines
from spbk_ts.smoothing.predictors import Predictors, range_of, within
from spbk_ts.state import Fit


class Equation:
    """The response on every path of every series. The paths of one series lie together."""

    def __init__(self, fit: Fit, starts: Sequence[Start], inputs: RandomInputs) -> None:
        self._fit, self._inputs, self._series, self.held = fit, inputs, len(starts), 0.0
        self._errors = ErrorPaths(fit, starts, inputs)
        self._largest = fit.response.max() if amplifies(fit.formula) else np.inf
        self._ranges = {k: range_of(fit.predictors.linear[k]) for k in explosive_lines(fit.formula)}

    def _means_and_sigma(self, given: Predictors) -> tuple[Array, Array, Array | None]:
        """And the weights. Each has one value for all paths, or one for each."""
        fit, inputs, sigma = self._fit, self._inputs, self._fit.sigma(given)
        given = replace(given, linear=[within(term, self._ranges.get(k)) for k, term in enumerate(given.linear)])
        total = fit.total(given, exact=given.count == self._series)
        if 1 < given.count < len(inputs):
            rows = np.arange(given.count).repeat(len(inputs) // given.count)
            given, total, sigma = given.take(rows), total[rows], sigma[rows]
        means = fit.family.mean(total if inputs.draws is None else total + inputs.draws(given, inputs.which))
        if means.max() > CEILING * self._largest:
            means = means.reshape(self._series, -1)
            ceiling = CEILING * np.maximum(np.median(means, axis=1, keepdims=True), self._largest)
            means, self.held = np.minimum(means, ceiling).ravel(), max(self.held, float(np.mean(means > ceiling)))
        return means, sigma, given.weights

    def step(self, given: Predictors, shock: float, actual: Array) -> tuple[Array, Array]:
        """The next responses, plus a shock; and the likelihood of each series' `actual` response, or NaN."""
        noise, errors, (means, sigma, weights) = self._fit.noise, self._errors, self._means_and_sigma(given)
        likelihood = np.full(self._series, np.nan)
        if not np.isnan(actual).all():
            y = np.where(np.isnan(actual), np.nanmax(actual), actual).repeat(len(self._inputs) // self._series)
            each = noise.law.likelihood(y, means, weights, errors.ar_prediction, noise.volatility.level)
            likelihood = np.where(np.isnan(actual), np.nan, each.reshape(self._series, -1).mean(axis=1))
        responses = noise.law.response(means, errors.draw(sigma), weights)
        responses = np.clip(noise.law.shocked(responses, shock) if shock else responses, -OVERFLOW, OVERFLOW)
        errors.record(responses, means, sigma, weights)
        return responses, likelihood
