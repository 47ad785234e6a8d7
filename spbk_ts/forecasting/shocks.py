"""The noise of simulated paths."""

from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.forecasting.draws import Draws
from spbk_ts.noise.noise import Noise
from spbk_ts.noise.persistence import Sizes
from spbk_ts.state import History

_ENOUGH = 100  # paths, for their noise to be centred
_HEADROOM = 1.5  # how far the factor may rise above the highest that it has been


class Innovations(NamedTuple):
    """A row for each step and a column for each path: which of the law's innovations, and a scale for each path."""

    picks: Array
    scales: Array

    def repeated(self, times: int) -> "Innovations":
        return Innovations(np.tile(self.picks, times), np.tile(self.scales, times))


def draw_innovations(noise: Noise, steps: int, paths: int, rng: np.random.Generator) -> Innovations:
    """Each step takes one draw from each of `paths` equal slices of the law, in random order.

    So the quantiles of one step have little simulation error. The scales carry the error of σ's level.
    """
    scales, picks = np.exp(noise.level_error * rng.standard_normal(paths)), np.empty((steps, paths), np.int32)
    for row in picks:
        row[:] = (rng.permutation(paths) + rng.random()) * len(noise.innovations) / paths
    return Innovations(picks, scales)


class Shocks:
    """Gives the residuals of one step after another, on from those of the data before `origin`."""

    def __init__(
        self, history: History, origin: int, innovations: Innovations, draws: Draws | None, which: Array
    ) -> None:
        track, self._innovations, self._step = history.track, innovations, 0
        self._noise = noise = track.noise
        self._sizes = track.at(np.array([origin]))
        self._highest = 0.0 if noise.persistence is None else max(noise.persistence.highest, self._sizes.factor[0])
        self._seen = np.abs(track.resid[: track.steps.searchsorted(origin)]).max(initial=0)
        self._recent = dict[int, Array | float]()
        if noise.serial is not None:
            self._coefs = noise.serial.coefs if draws is None else draws.serial[which].T
            self._recall(history, origin, draws, which)

    def _recall(self, history: History, origin: int, draws: Draws | None, which: Array) -> None:
        """The last residuals, under each path's own curves. Where one is missing, what was expected of it."""
        steps, serial = history.track.steps, self._noise.serial
        assert serial is not None
        longest, stop = int(serial.lags.max()), int(steps.searchsorted(origin))
        first = int(steps.searchsorted(steps[stop - 1] - longest)) if stop else 0
        for row in range(first, stop):
            self._recent[int(steps[row]) - origin] = history.track.resid[row]
            if draws is not None:
                fit, given = history.fit, history.predictors.take(np.array([row]))
                means = fit.family.mean(fit.total(given) + draws(given, np.arange(len(draws))))
                found = self._noise.law.residuals(history.response[row], means, given.weights)
                self._recent[int(steps[row]) - origin] = found[which]
        for time in range(int(steps[first]) - origin if stop else 0, 0):
            if time not in self._recent:
                self._recent[time] = self._foretold(time)

    def _foretold(self, time: int) -> Array | float:
        if self._noise.serial is None:
            return 0.0
        pairs = zip(self._noise.serial.lags.tolist(), self._coefs, strict=True)
        return sum(coef * self._recent.get(time - lag, 0.0) for lag, coef in pairs)

    @property
    def expected(self) -> Array | float:
        """What the residuals so far foretell of the next ones."""
        return self._foretold(self._step)

    def draw(self, sigma: Array) -> Array:
        """The next residuals, where σ(X) is `sigma`."""
        noise, picks, size = self._noise, self._innovations.picks[self._step], sigma * self._sizes.factor
        standard = noise.tamed(noise.innovations[picks], picks, size, self._seen) * self._innovations.scales
        return size * (standard - (standard.mean() if len(picks) >= _ENOUGH else 0)) + self.expected

    def record(self, responses: Array, means: Array, sigma: Array, weights: Array | None) -> None:
        """Go on to the next step, from the responses as they turned out."""
        noise = self._noise
        resid = noise.law.residuals(responses, means, weights) if noise.has_memory else responses
        if noise.persistence is not None:
            factor, recent = noise.persistence.after(self._sizes, (resid - self.expected) / sigma)
            self._sizes = Sizes(np.minimum(factor, _HEADROOM * self._highest), recent)
        if noise.serial is not None:
            self._recent[self._step] = resid
            self._recent.pop(self._step - int(noise.serial.lags.max()), None)
        self._step += 1
