"""How much more counts vary than a Poisson or binomial law allows."""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from spbk_ts._typing import Array

_LEAST_EXCESS = 1e-4  # of the variance at a typical mean; less cannot be told from none
_LARGEST_ALPHA = 1e4


class Dispersion(NamedTuple):
    """The ratio of the residuals' variance to the family's, with its standard error if that is right."""

    ratio: float
    error: float

    @property
    def credible(self) -> float:
        """The ratio, drawn to 1 as far as chance can explain it."""
        gap = self.ratio - 1
        return 1 + gap * max(1 - (2 * self.error) ** 2 / max(gap**2, 1e-300), 0)


def count_dispersion(pearson_squares: Array, variances: Array, edf: float) -> Dispersion:
    """Pearson's estimate, in which a row counts for less the fewer events it expects: one of those would swamp it."""
    precisions = variances / (2 * variances + 1)
    total = max(precisions.sum() * max(1 - edf / len(variances), 0.1), 1e-300)
    return Dispersion(float(precisions @ pearson_squares / total), float(total**-0.5))


def most_likely_alpha(
    counts: Array, means: Array, sizes: Array | float, weights: Array | float, edf: float, start: float | None = None
) -> float:
    """The alpha of negative binomial counts whose size is `sizes` / alpha.

    The likelihood is adjusted, after Cox and Reid, for the degrees of freedom that curves took from the residuals.
    """
    from scipy.optimize import brentq

    def score(log_alpha: float) -> float:
        size = sizes * np.exp(-log_alpha)
        each = digamma(counts + size) - digamma(size) - np.log1p(means / size) + (means - counts) / (means + size)
        return float(edf / 2 * np.mean(weights * means / (means + size)) - np.sum(weights * size * each))

    typical = float(np.mean(means / sizes))
    least, most = np.log(_LEAST_EXCESS / typical), np.log(_LARGEST_ALPHA / min(typical, 1))
    here = float(np.clip(np.log(start or 1 / typical), least, most))
    step = 0.05 if score(here) > 0 else -0.05
    while (there := float(np.clip(here + step, least, most))) != here:
        if score(there) * step <= 0:
            return float(np.exp(brentq(score, here, there, xtol=1e-9)))
        here, step = there, 4 * step
    return float(np.exp(here))
