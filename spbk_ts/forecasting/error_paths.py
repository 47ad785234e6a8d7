"""The errors of simulated paths: their size and their memory, carried on from the data."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.forecasting.error_memory import ErrorMemory
from spbk_ts.forecasting.future import Starts
from spbk_ts.forecasting.limits import Limit, Limits
from spbk_ts.forecasting.random_inputs import RandomInputs
from spbk_ts.noise.persistence import Sizes
from spbk_ts.smoothing.arma.whitening import first_of_series
from spbk_ts.state import Fit

LEAST_PATHS_TO_CENTRE = 100  # fewer would lose a part of their variance with their mean


class ErrorPaths:
    """Gives the residuals of one step after another, on every path of every series."""

    def __init__(self, fit: Fit, starts: Starts, inputs: RandomInputs, limits: Limits) -> None:
        self._noise, self._inputs, self._limits, self._step = fit.noise, inputs, limits, 0
        self._paths = paths = len(inputs) // len(starts)
        self.memory = ErrorMemory(fit, starts, inputs)
        history, origins = starts.history, starts.positions
        self._sizes = Sizes(*np.repeat(history.factors.at(origins), paths, axis=1))
        firsts, stops = first_of_series(history.steps, origins), history.steps.searchsorted(origins)
        self._seen = np.repeat(
            [np.abs(history.resid[a:b]).max(initial=0) for a, b in zip(firsts, stops, strict=True)], paths
        )

    def draw(self, sigma: Array) -> Array:
        """The next residuals, where σ(X) is `sigma`."""
        noise, picks, size = self._noise, self._inputs.picks[self._step], sigma * self._sizes.factor
        largest = noise.innovations.largest(picks, size, self._seen)
        standard = self._limits.clip(Limit.SHOCKS, noise.innovations.values[picks], -largest, largest)
        standard *= self._inputs.scales
        if self._paths >= LEAST_PATHS_TO_CENTRE:
            by_series = standard.reshape(-1, self._paths)
            by_series -= by_series.mean(axis=1, keepdims=True)
        self._drawn = size * standard * self.memory.deviation + self.memory.prediction
        return self._drawn

    def record(self, responses: Array, means: Array, sigma: Array, weights: Array | None) -> None:
        """Go on to the next step, from the responses as they turned out."""
        noise, self._step = self._noise, self._step + 1
        if not noise.has_memory:
            return
        resid = noise.law.residuals(responses, means, weights)
        if (persistence := noise.volatility.persistence) is not None:
            self._sizes = persistence.after(
                self._sizes, (resid - self.memory.prediction) / self.memory.deviation / sigma
            )
        self.memory.add(resid, self._drawn)
