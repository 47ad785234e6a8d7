"""Choosing the law of the response around its fitted means."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from spbk_ts._typing import Array
from spbk_ts.families import Family, is_averaged
from spbk_ts.noise.laws import Counts, Gamma, Law, Shares
from spbk_ts.smoothing.dispersion import Dispersion, count_dispersion, most_likely_alpha
from spbk_ts.smoothing.grid import scattered

_RECENT_ROWS = 20  # whose weights stand in for those that are not given
_MOST_ROWS = 20_000
_CRITICAL_Z = 2.6  # the 1% level
_LEAST_OVERDISPERSION = 1.1  # times the family's variance; less hardly widens an interval


def _weighting(resid: Array, weights: Array | None) -> Law:
    """Weights are precisions, unless the residuals clearly deny that, as they do of weights that discount the past."""
    if weights is None:
        return Law()
    rows, powers = scattered(len(resid), _MOST_ROWS), np.linspace(1, 0, 21)
    logs = np.log(weights[rows]) - np.log(weights[rows]).mean()
    sizes = np.abs(resid[rows]) * np.exp(np.outer(powers / 2, logs)) + 1e-300
    gains = len(rows) * np.log(sizes[0].mean() / sizes.mean(axis=1))
    best = sizes[gains.argmax()] / sizes[gains.argmax()].mean()
    clear = 2 * gains.max() > _CRITICAL_Z**2 * max(best.var(), 0.5)
    return Law(float(1 / np.mean(1 / weights[-_RECENT_ROWS:])), float(powers[gains.argmax()]) if clear else 1.0)


def dispersion_of(family: Family, y: Array, mean: Array, weights: Array | None, edf: float) -> Dispersion:
    """Of counts or shares. Weights count only where they are the exposures or the trials."""
    units, variances = weights if weights is not None and is_averaged(y, weights) else 1.0, family.variance(mean)
    return count_dispersion(units * (y - mean) ** 2 / variances, units * variances, edf)


def is_overdispersed(found: Dispersion) -> bool:
    return found.ratio > max(1 + _CRITICAL_Z * found.error, _LEAST_OVERDISPERSION)


def _widened(law: Counts, y: Array, mean: Array, weights: Array | None, edf: float) -> Counts:
    """The likeliest negative binomial, of those whose excess variance goes as the mean, as its square, or between."""
    rows, options = scattered(len(y), _MOST_ROWS), []
    units = weights[rows] if law.averaged and weights is not None else 1.0
    counts, means = units * y[rows], units * mean[rows]
    for power in (1.0, 1.5, 2.0):
        sizes = units * mean[rows] ** (2 - power)
        size = sizes / (alpha := most_likely_alpha(counts, means, sizes, 1.0, edf * len(rows) / len(y)))
        logs = gammaln(counts + size) - gammaln(size) - size * np.log1p(means / size) - counts * np.log1p(size / means)
        options.append((logs.sum(), alpha, power))
    _, alpha, power = max(options)
    return replace(law, alpha=alpha, power=power)


def nominal_law(family: Family, y: Array, mean: Array, weights: Array | None, edf: float) -> Law:
    """The family's own law, for a mean with so many degrees of freedom."""
    base, averaged = _weighting((y - mean) / np.sqrt(family.variance(mean)), weights), is_averaged(y, weights)
    if family.discrete:
        usual = base.usual_weight, 1.0
        return Shares(*usual, averaged) if family.bounded else Counts(*usual, averaged, family.alpha or 0.0)
    if family.additive_noise:
        return base
    gap = max(family.deviance(y, mean, np.ones(len(y)) * base.precision(weights)) / 2 / max(len(y) - edf, 1), 1e-12)
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)  # close to the most likely one
    return Gamma(base.usual_weight, base.weight_power, float(1 / shape))


def fit_law(family: Family, y: Array, mean: Array, weights: Array | None, edf: float) -> Law:
    """The law that forecasts draw from: the family's own, made wider if the counts clearly vary more than that."""
    law = nominal_law(family, y, mean, weights, edf)
    if not law.may_be_overdispersed:
        return law
    if not is_overdispersed(found := dispersion_of(family, y, mean, weights, edf)):
        return law
    if isinstance(law, Counts):
        return _widened(law, y, mean, weights, edf)
    assert isinstance(law, Shares)
    return replace(law, dispersion=found.ratio)
