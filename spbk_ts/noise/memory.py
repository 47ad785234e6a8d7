"""The memory of the residuals: the formula's ARMA process, or else an autoregression that they clearly show."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.arma.process import WHITE_NOISE, Arma
from spbk_ts.smoothing.arma.selection import select_autoregression
from spbk_ts.smoothing.arma.whitening import Whitening, skips_of
from spbk_ts.smoothing.component import ErrorEstimate


class Shocks(NamedTuple):
    """The part of each residual that earlier ones do not predict is `deviations` times `values`.

    The deviations are above 1 where little is known of the past: at the start, and after a gap.
    """

    values: Array
    deviations: Array | float


@dataclass(frozen=True, eq=False)
class Memory:
    """A `process` with the `covariance` of its coefficients. `variance` is what its past adds to that of a shock.

    In fits of format versions 1 and 2, a missing residual `counts_as_zero`: their volatility was fitted to such shocks.
    """

    process: Arma
    covariance: Array
    variance: float
    counts_as_zero: bool = False

    @property
    def order(self) -> int:
        return self.process.order

    def shocks(self, steps: Array, resid: Array) -> Shocks:
        if not (self.order and len(steps)):
            return Shocks(resid, 1.0)
        if self.counts_as_zero:
            spread = np.bincount(steps - steps[0], resid)
            return Shocks(Whitening.from_rest(*self.process.polynomials, len(spread))(spread)[steps - steps[0]], 1.0)
        whitening = Whitening.of(self.process, skips_of(steps))
        return Shocks(whitening(resid), np.sqrt(whitening.variances))

    def deviation(self, sigma: Array) -> Array:
        """The standard deviation of a residual whose shock has that of `sigma`."""
        return np.sqrt(sigma**2 + self.variance) if self.order else sigma


NO_MEMORY = Memory(WHITE_NOISE, np.zeros((0, 0)), 0.0)


def fit_memory(steps: Array, resid: Array, errors: ErrorEstimate | None) -> Memory:
    if errors is None:
        return Memory(*select_autoregression(steps, resid))
    shocks = Whitening.of(errors.process, skips_of(steps))(resid)
    return Memory(errors.process, errors.covariance, float(max(np.mean(resid**2) - np.mean(shocks**2), 0)))
