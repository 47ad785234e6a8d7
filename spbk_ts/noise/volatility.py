"""The size of the shocks: σ(X) of (1.1), times a factor that persists."""

from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.noise.persistence import Persistence, Sizes
from spbk_ts.noise.shape import Shape
from spbk_ts.smoothing.arma.whitening import ages_of
from spbk_ts.smoothing.groups.noise_levels import NoiseLevels
from spbk_ts.smoothing.predictors import Predictors


@dataclass(frozen=True)
class Volatility:
    """A shock's standard deviation is `level` · `shape`(X) · a factor that follows the `persistence`, if any.

    `level_error` is the standard error of log `level`. The fitted sample is recognised by its `first_residual`, so
    that the factor starts there as it did in the fit. The series of a panel may have levels of their own, `by_series`.
    """

    level: float
    level_error: float = 0.0
    shape: Shape = Shape([], (0.0, 0.0))
    persistence: Persistence | None = None
    first_residual: float = 0.0
    by_series: NoiseLevels | None = None

    def __call__(self, given: Predictors) -> Array:
        """σ(X), times the level of each row's series."""
        return self.level * self.of_series(given.series) * self.shape(given)

    def of_series(self, series: Array | None) -> Array | float:
        return 1.0 if self.by_series is None else self.by_series.at(series)

    def factors(self, steps: Array, resid: Array, shocks: Array, given: Predictors) -> "Factors":
        if self.persistence is None or not len(steps):
            return Factors(None, steps, Sizes(np.ones(0), np.ones(0)))
        start = self.persistence.start if abs(resid[0] - self.first_residual) <= 1e-6 * self.level else 1.0
        return Factors(self.persistence, steps, self.persistence.along(shocks / self(given), start, ages_of(steps)))


@dataclass(frozen=True, eq=False)
class Factors:
    """The volatility's factor along some data: before each of their `steps`, and after the last."""

    persistence: Persistence | None
    steps: Array
    sizes: Sizes

    def at(self, steps: Array) -> Sizes:
        """The factor at these steps, from the shocks before each. Over a gap it decays towards 1."""
        if self.persistence is None:
            return Sizes(np.ones(len(steps)), np.ones(len(steps)))
        count = self.steps.searchsorted(steps)
        factor, gaps = self.sizes.factor[count], np.maximum(steps - self.steps[np.maximum(count - 1, 0)] - 1, 0)
        if len(after_gap := np.flatnonzero(gaps)):
            factor[after_gap] = self.persistence.faded(factor[after_gap], gaps[after_gap])
        return Sizes(factor, self.sizes.recent[count])
