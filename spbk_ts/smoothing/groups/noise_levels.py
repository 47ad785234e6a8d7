"""The size of each series' noise, shrunk towards the common one."""

from dataclasses import dataclass, replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.runs import Runs
from spbk_ts.smoothing.groups.effects import even_normals

_LEAST_SIZE = 1e-4  # of the median series'. One that is fitted exactly has no logarithm
_LEAST_VARIATION = 0.3  # the squared coefficient of variation of |e|, about half a normal law's


@dataclass(frozen=True, eq=False)
class NoiseLevels:
    """The logarithms of each series' level, which average 0, and their standard `errors`.

    The true ones have the standard deviation `spread`. That of |e| within a series, over its mean, is `variation`.
    """

    logs: Array
    errors: Array
    spread: float
    variation: float

    @property
    def kept(self) -> Array:
        """The share of each series' own estimate in its level, and so its degrees of freedom."""
        return 1 - (self.errors / self.spread) ** 2

    def at(self, series: Array | None) -> Array:
        """The level of some series. One that the fit never saw has the common level."""
        return np.take(np.append(np.exp(self.logs), 1.0), 0 if series is None else series, mode="clip")

    def drawn(self, rng: np.random.Generator) -> "NoiseLevels":
        """One draw of what they may be. Residuals over these are alike in size, as far as chance lets them be."""
        return replace(self, logs=self.logs + self.errors * even_normals(rng, len(self.logs), 1)[:, 0])

    def errors_at(self, series: Array) -> Array:
        return np.append(self.errors, self.spread)[np.minimum(series, len(self.errors))]

    def updated(self, sizes: Array, series: Array) -> "NoiseLevels":
        """With the levels of some further series, from |e| at their rows over its mean at the common level."""
        counts, sums = (np.bincount(series, values, len(self.logs)) for values in (None, sizes))
        own, variances = _estimates(counts, sums, self.variation)
        logs, errors = _shrunk(own, variances, self.spread)
        old = np.flatnonzero(counts[: len(self.logs)] == 0)
        logs[old], errors[old] = self.logs[old], self.errors[old]
        return NoiseLevels(logs, errors, self.spread, self.variation)


def _estimates(counts: Array, sums: Array, variation: float) -> tuple[Array, Array]:
    """For each series, the logarithm of its mean size less its bias; and the variance of that."""
    means = sums / np.maximum(counts, 1)
    variances = np.where(counts > 1, variation**2 / np.maximum(counts - 0.5, 1), np.inf)
    logs = np.log(np.maximum(means, _LEAST_SIZE * (np.median(means[counts > 0]) or means.max()) + 1e-300))
    return np.where(counts > 1, logs + variances / 2, 0.0), variances


def _shrunk(logs: Array, variances: Array, spread: float) -> tuple[Array, Array]:
    kept = spread**2 / (spread**2 + variances)
    return kept * logs, spread * np.sqrt(1 - kept)


def noise_levels(resid: Array, series: Array | None) -> NoiseLevels | None:
    """None if the series' mean absolute residuals differ no more than chance explains.

    The levels are taken as log-normal, with the variance that DerSimonian and Laird's (1986) estimator gives.
    """
    if series is None or not (sizes := np.abs(resid)).any():
        return None
    counts, sums, squares = map(Runs(series).sums, (None, sizes, sizes**2))
    if np.count_nonzero(used := (counts > 1) & (sums > 0)) < 2:
        return None
    # For gamma sizes with the squared coefficient of variation c, this ratio averages (T − 1) c / (T + c) in T rows.
    rows, ratios = counts[used], squares[used] * counts[used] / sums[used] ** 2 - 1
    variation = float(np.sqrt(max(rows @ (ratios * rows) / max(rows @ (rows - 1 - ratios), 1), _LEAST_VARIATION)))
    logs, variances = _estimates(counts, sums, variation)
    precision, df = 1 / variances, np.count_nonzero(counts > 1) - 1
    excess = precision @ (logs - np.average(logs, weights=precision)) ** 2 - df
    if excess <= 2 * np.sqrt(2 * df):
        return None
    spread = float(np.sqrt(excess / (precision.sum() - precision @ precision / precision.sum())))
    centre = np.average(logs, weights=1 / (variances + spread**2))
    return NoiseLevels(*_shrunk(logs - centre, variances, spread), spread, variation)
