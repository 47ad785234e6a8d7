"""The model of the errors, from its parts, and how it is fitted to the residuals."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.noise.innovations import Innovations
from spbk_ts.noise.laws import Law
from spbk_ts.noise.memory import Memory, fit_memory
from spbk_ts.noise.persistence import Persistence, fit_persistence
from spbk_ts.noise.shape import Shape, fit_shape
from spbk_ts.noise.volatility import Volatility
from spbk_ts.smoothing.arma.whitening import ages_of
from spbk_ts.smoothing.component import ErrorEstimate
from spbk_ts.smoothing.groups.noise_levels import noise_levels
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.threads import one_blas_thread

_MOST_SHAPE_INFLATION = 0.25  # of the variance, for the degrees of freedom of σ(X)
_KURTOSIS_RANGE = 2.0, 6.0  # a sample's own is too noisy to be believed outside it
_MOST_LEVEL_ERROR = 0.35  # in log σ; a log-normal law overstates the error of a tiny sample's σ
_SIZE_LIKELIHOOD_WEIGHT = 3.0  # 2 over the squared coefficient of variation of |shock|, about 2/3 in real series


@dataclass(frozen=True)
class Noise:
    """The `law` says what a residual is. It is its `memory`'s prediction plus `volatility` times an innovation."""

    law: Law
    memory: Memory
    volatility: Volatility
    innovations: Innovations

    @property
    def has_memory(self) -> bool:
        """Whether earlier residuals say anything about the next one, or about its size."""
        return self.volatility.persistence is not None or self.memory.order > 0

    def deviation(self, mean: Array, sigma: Array, weights: Array | None, series: Array | None = None) -> Array:
        """The standard deviation of the response, from that of the shock."""
        level = self.volatility.of_series(series)
        return self.law.deviation(mean, level * self.memory.deviation(sigma / level), weights)


class _Scale(NamedTuple):
    """A candidate for the size of the shocks, with its `values` at the rows and its BIC."""

    shape: Shape
    persistence: Persistence | None
    values: Array
    edf: float
    bic: float


def _scale(given: Predictors, shocks: Array, factor: Array | float, ages: Array | None) -> _Scale:
    """σ(X) of the shocks net of a factor, then the factor of the shocks net of σ(X)."""
    shape, values, edf = fit_shape(given, shocks / factor)
    if (persistence := fit_persistence(shocks / values, ages)) is not None:
        values = values * persistence.factors(shocks / values, ages)
    loss = np.log(values).sum() + len(shocks) * np.log(np.mean(np.abs(shocks) / values) + 1e-300)
    bic = _SIZE_LIKELIHOOD_WEIGHT * loss + np.log(len(shocks)) * (edf + 2 * bool(persistence))
    return _Scale(shape, persistence, values, edf, bic)


def _standardise(shocks: Array, scale: Array, edf: float, scale_edf: float) -> tuple[Volatility, Innovations]:
    """The level and the innovations, widened for the degrees of freedom that the mean and the scale took."""
    nobs, standard = len(shocks), shocks / scale
    spread = max(float(np.sqrt(np.mean(standard**2))), 1e-300)
    level = spread * np.sqrt(nobs / max(nobs - edf, 1) * (1 + min(scale_edf / nobs, _MOST_SHAPE_INFLATION)))
    innovations = Innovations.of(standard / spread, shocks)
    kurtosis = np.clip(np.mean(np.clip(innovations.values, -4, 4) ** 4), *_KURTOSIS_RANGE)
    error = min(np.sqrt((kurtosis - 1) / 4 / max(nobs - edf, 1)), _MOST_LEVEL_ERROR)
    return Volatility(float(level), float(error)), innovations.centred()


@one_blas_thread()
def fit_noise(
    law: Law,
    steps: Array,
    resid: Array,
    edf: float,
    given: Predictors | None,
    errors: ErrorEstimate | None,
    series: Array | None = None,
) -> Noise:
    """Fit to the residuals, at these steps, of a mean with so many degrees of freedom, and any ARMA `errors`.

    Without predictors the shocks of a series have one size. So have a family's, whose residuals are standard normal.
    """
    levels = noise_levels(resid, series) if law.additive else None
    memory = fit_memory(steps, resid if levels is None else resid / levels.at(series), errors)
    if not law.additive:
        level = float(np.sqrt(max(1 - memory.variance / max(resid.var(), 1), 1e-4)))
        return Noise(law, memory, Volatility(level), Innovations.normal(level))
    shocks = memory.shocks(steps, resid).values
    levels, ages = noise_levels(shocks, series), ages_of(steps)
    alike = shocks if levels is None else shocks / levels.at(series)
    if given is None:
        scale, scale_edf = (np.ones(len(resid)), 0) if levels is None else (levels.at(series), levels.kept.sum())
        volatility, innovations = _standardise(shocks, scale, edf, scale_edf)
        return Noise(law, memory, replace(volatility, by_series=levels), innovations)
    found = _scale(given, alike, 1.0, ages)
    if (alone := fit_persistence(alike, ages)) is not None:  # σ(X) may have taken up what the factor explains better
        found = min(found, _scale(given, alike, alone.factors(alike, ages), ages), key=lambda scale: scale.bic)
    scale, scale_edf = found.values, found.edf
    if levels is not None and (levels := noise_levels(shocks / scale, series)) is not None:
        scale, scale_edf = scale * levels.at(series), scale_edf + levels.kept.sum()
    volatility, innovations = _standardise(shocks, scale, edf + len(memory.process.coefs), scale_edf)
    persistence = found.persistence and replace(found.persistence, unit=found.persistence.unit / volatility.level)
    volatility = replace(
        volatility, shape=found.shape, persistence=persistence, first_residual=float(resid[0]), by_series=levels
    )
    return Noise(law, memory, volatility, innovations)
