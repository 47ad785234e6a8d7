"""The errors of simulated paths: their size and their memory, carried on from the data."""

from collections.abc import Sequence

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.forecasting.future import Start
from spbk_ts.forecasting.limits import Limit, Limits
from spbk_ts.forecasting.random_inputs import RandomInputs
from spbk_ts.noise.memory import RecentResiduals
from spbk_ts.noise.persistence import Sizes
from spbk_ts.state import Fit

_LEAST_PATHS_TO_CENTRE = 100  # fewer would lose a part of their variance with their mean


def _last_residuals(fit: Fit, start: Start, inputs: RandomInputs, paths: slice) -> RecentResiduals:
    """Those of one series before its origin, under each path's own estimates."""
    history, memory, draws, which = start.history, fit.noise.memory, inputs.draws, inputs.which[paths]
    stop = int(history.steps.searchsorted(start.origin))
    rows = np.arange(history.steps.searchsorted(history.steps[stop - 1] - memory.order) if stop else 0, stop)
    resid = history.resid[rows, None]
    if draws is not None and len(rows):
        totals = fit.total(history.predictors.take(rows)).repeat(len(draws))
        given = history.predictors.take(each := rows.repeat(len(draws)))
        means = fit.family.mean(totals + draws(given, np.tile(np.arange(len(draws)), len(rows))))
        resid = fit.noise.law.residuals(history.response[each], means, given.weights).reshape(len(rows), -1)[:, which]
    known = dict(zip((history.steps[rows] - start.origin).tolist(), resid, strict=True))
    return RecentResiduals(memory.lags, memory.coefs if draws is None else draws.ar_coefs[which].T, known)


def _recent_residuals(fit: Fit, starts: Sequence[Start], inputs: RandomInputs) -> RecentResiduals:
    memory, paths, known = fit.noise.memory, len(inputs) // len(starts), {}
    if memory.order:
        each = [_last_residuals(fit, s, inputs, slice(k * paths, (k + 1) * paths)) for k, s in enumerate(starts)]
        lags = range(1, memory.order + 1)
        known = {-lag: np.concatenate([np.broadcast_to(own.back(lag), paths) for own in each]) for lag in lags}
    coefs = memory.coefs if inputs.draws is None else inputs.draws.ar_coefs[inputs.which].T
    return RecentResiduals(memory.lags, coefs, known)


class ErrorPaths:
    """Gives the residuals of one step after another, on every path of every series."""

    def __init__(self, fit: Fit, starts: Sequence[Start], inputs: RandomInputs, limits: Limits) -> None:
        self._noise, self._inputs, self._limits, self._step = fit.noise, inputs, limits, 0
        self._paths = paths = len(inputs) // len(starts)
        self._recent = _recent_residuals(fit, starts, inputs)
        self.ar_prediction = self._recent.prediction()
        self._sizes = Sizes(*np.hstack([s.history.factors.at(np.array([s.origin])) for s in starts]).repeat(paths, 1))
        seen = (np.abs(s.history.resid[: s.history.steps.searchsorted(s.origin)]).max(initial=0) for s in starts)
        self._seen = np.repeat(list(seen), paths)

    def draw(self, sigma: Array) -> Array:
        """The next residuals, where σ(X) is `sigma`."""
        noise, picks, size = self._noise, self._inputs.picks[self._step], sigma * self._sizes.factor
        largest = noise.innovations.largest(picks, size, self._seen)
        standard = self._limits.clip(Limit.SHOCKS, noise.innovations.values[picks], -largest, largest)
        standard *= self._inputs.scales
        if self._paths >= _LEAST_PATHS_TO_CENTRE:
            by_series = standard.reshape(-1, self._paths)
            by_series -= by_series.mean(axis=1, keepdims=True)
        return size * standard + self.ar_prediction

    def record(self, responses: Array, means: Array, sigma: Array, weights: Array | None) -> None:
        """Go on to the next step, from the responses as they turned out."""
        noise, self._step = self._noise, self._step + 1
        if not noise.has_memory:
            return
        resid = noise.law.residuals(responses, means, weights)
        if (persistence := noise.volatility.persistence) is not None:
            self._sizes = persistence.after(self._sizes, (resid - self.ar_prediction) / sigma)
        self._recent.add(resid)
        self.ar_prediction = self._recent.prediction()
