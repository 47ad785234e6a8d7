"""All that is fitted to the residuals: their autocorrelation, and the size and law of what is left."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from spbk_ts._typing import Array
from spbk_ts.noise.conditional import Shape, fit_shape
from spbk_ts.noise.laws import Law
from spbk_ts.noise.persistence import Persistence, Sizes, fit_persistence
from spbk_ts.noise.serial import Serial, fit_serial
from spbk_ts.smoothing.grid import scattered
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.threads import one_blas_thread

_ORDINARY = 3.5  # standard deviations
_BEYOND = 1.25
_LEAST_INNOVATIONS, _MOST_INNOVATIONS = 200, 20_000
_NORMAL_INNOVATIONS = 10_000


@dataclass(frozen=True)
class Noise:
    """A residual is what `serial` foretells plus a shock, which is level · shape(X) · factor · an innovation.

    `innovations` are the sorted standardised shocks, and `shocks` the absolute size that each had. `level_error`
    is the standard error of log `level`, and `first` the sample's first residual, by which it is known again.
    The `law` says what a residual is.
    """

    level: float
    shape: Shape
    innovations: Array
    shocks: Array
    level_error: float = 0.0
    first: float = 0.0
    persistence: Persistence | None = None
    serial: Serial | None = None
    law: Law = Law()

    @property
    def has_memory(self) -> bool:
        return self.persistence is not None or self.serial is not None

    def __call__(self, given: Predictors) -> Array:
        """σ(X)."""
        return self.level * self.shape(given)

    def tamed(self, innovations: Array, picks: Array, size: Array, seen: float = 0.0) -> Array:
        """Innovations, from these places in the law, as they may enter a shock of this size.

        An outlier is never made larger than it was, and no shock goes far beyond the largest that was `seen`.
        """
        most = np.minimum(
            np.maximum(self.shocks[picks] / size, _ORDINARY), _BEYOND * max(self.shocks.max(), seen) / size
        )
        return np.clip(innovations, -most, most)

    def deviation(self, mean: Array, sigma: Array, weights: Array | None) -> Array:
        """The standard deviation of the response, from that of the shock."""
        whole = sigma if self.serial is None else np.sqrt(sigma**2 + self.serial.variance)
        return self.law.deviation(mean, whole, weights)

    def track(self, steps: Array, resid: Array, given: Predictors) -> "Track":
        if self.persistence is None or not len(steps):
            return Track(self, steps, resid, Sizes(np.ones(len(steps) + 1), np.ones(len(steps) + 1)))
        shocks = resid if self.serial is None else self.serial.shocks(steps, resid)
        start = self.persistence.start if abs(resid[0] - self.first) <= 1e-6 * self.level else 1.0
        return Track(self, steps, resid, self.persistence.along(shocks / self(given), start))


@dataclass(frozen=True)
class Track:
    """The residuals at some steps of a timeline, with the factor before each and after the last."""

    noise: Noise
    steps: Array
    resid: Array
    sizes: Sizes

    def at(self, steps: Array) -> Sizes:
        """What the residuals before each of these steps say of it. Where they end earlier, that fades."""
        if self.noise.persistence is None or not len(self.steps):
            return Sizes(np.ones(len(steps)), np.ones(len(steps)))
        count = self.steps.searchsorted(steps)
        factor, idle = self.sizes.factor[count], np.maximum(steps - self.steps[np.maximum(count - 1, 0)] - 1, 0)
        if len(waited := np.flatnonzero(idle)):
            factor[waited] = self.noise.persistence.faded(factor[waited], idle[waited])
        return Sizes(factor, self.sizes.recent[count])


def _standardised(shocks: Array, scale: Array, edf: float, scale_edf: float) -> Noise:
    """The level and the innovations, widened for the degrees of freedom that the mean and the scale took."""
    nobs, standard = len(shocks), shocks / scale
    spread = max(float(np.sqrt(np.mean(standard**2))), 1e-300)
    level = spread * np.sqrt(nobs / max(nobs - edf, 1) * (1 + min(scale_edf / nobs, 0.25)))
    chosen = scattered(nobs, 5 * _MOST_INNOVATIONS)
    order = chosen[np.argsort(standard[chosen])]
    # A new value falls into each of the n + 1 gaps between n old ones equally often.
    count = int(np.clip(len(order), _LEAST_INNOVATIONS, _MOST_INNOVATIONS))
    ranks = np.clip((np.arange(count) + 0.5) / count * (len(order) + 1) - 1, 0, len(order) - 1)
    innovations = np.interp(ranks, np.arange(len(order)), standard[order] / spread)
    sizes = np.abs(shocks[order[np.rint(ranks).astype(int)]])
    kurtosis = np.clip(np.mean(np.minimum(innovations**2, 16) ** 2), 2, 6)
    error = min(np.sqrt((kurtosis - 1) / 4 / max(nobs - edf, 1)), 0.35)
    return Noise(float(level), Shape([], (0.0, 0.0)), innovations - innovations.mean(), sizes, float(error))


class _Scale(NamedTuple):
    shape: Shape
    persistence: Persistence | None
    values: Array
    edf: float
    loss: float


def _scale(given: Predictors, shocks: Array, factor: Array | float) -> _Scale:
    """σ(X) of the shocks net of a factor, then the factor of the shocks net of σ(X), with the BIC of their product."""
    shape, values, edf = fit_shape(given, shocks / factor)
    if (persistence := fit_persistence(shocks / values)) is not None:
        values = values * persistence.along(shocks / values, persistence.start).factor[:-1]
    misfit = np.log(values).sum() + len(shocks) * np.log(np.mean(np.abs(shocks) / values) + 1e-300)
    return _Scale(shape, persistence, values, edf, 3 * misfit + np.log(len(shocks)) * (edf + 2 * bool(persistence)))


@one_blas_thread()
def normal_noise(steps: Array, resid: Array) -> Noise:
    """For a family's residuals, which are standard normal but may be autocorrelated."""
    serial = fit_serial(steps, resid)
    level = 1.0 if serial is None else float(np.sqrt(max(1 - serial.variance / max(resid.var(), 1), 1e-4)))
    innovations = ndtri((np.arange(_NORMAL_INNOVATIONS) + 0.5) / _NORMAL_INNOVATIONS)
    return Noise(level, Shape([], (0.0, 0.0)), innovations, level * np.abs(innovations), serial=serial)


@one_blas_thread()
def constant_noise(steps: Array, resid: Array, edf: float) -> Noise:
    """Noise of one size, which may be autocorrelated."""
    serial = fit_serial(steps, resid)
    shocks = resid if serial is None else serial.shocks(steps, resid)
    return replace(_standardised(shocks, np.ones(len(resid)), edf, 0), serial=serial)


@one_blas_thread()
def fit_noise(given: Predictors, steps: Array, resid: Array, edf: float) -> Noise:
    """Fit to the residuals, at these steps, of a mean with so many degrees of freedom."""
    serial = fit_serial(steps, resid)
    shocks = resid if serial is None else serial.shocks(steps, resid)
    found = _scale(given, shocks, 1.0)
    if (alone := fit_persistence(shocks)) is not None:  # σ(X) may have taken up what the factor explains better
        other = _scale(given, shocks, alone.along(shocks, alone.start).factor[:-1])
        found = min(found, other, key=lambda scale: scale.loss)
    shape, persistence, scale, scale_edf, _ = found
    noise = _standardised(shocks, scale, edf + (0 if serial is None else len(serial.lags)), scale_edf)
    if persistence is not None:
        persistence = replace(persistence, unit=persistence.unit / noise.level)
    return replace(noise, shape=shape, first=float(resid[0]), persistence=persistence, serial=serial)
