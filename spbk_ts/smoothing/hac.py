"""Long-run covariances with Bartlett weights."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.options import Options


def truncation_lag(resid: Array, options: Options) -> int:
    """The last lag with a Bartlett weight: 0 without HAC, else as given or by Andrews' AR(1) rule."""
    if options.cov_type != "HAC":
        return 0
    nobs = len(resid)
    if options.maxlags is not None:
        return min(options.maxlags, nobs - 1)
    rho = np.clip(resid[1:] @ resid[:-1] / max(resid @ resid, 1e-300), -0.97, 0.97)
    andrews = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * nobs) ** (1 / 3)
    return int(min(max(andrews, 4 * (nobs / 100) ** (2 / 9)), nobs / 4))


class LongRunProducts:
    """Σ_s Σ_t k(s − t) a_s a_t' with Bartlett weights k, from rows that arrive in order.

    That sum equals the products of moving sums of lags + 1 rows, divided by lags + 1.
    """

    def __init__(self, columns: int, lags: int) -> None:
        self._recent = np.zeros((lags, columns))
        self._total = np.zeros((columns, columns))

    def _products(self, rows: Array) -> Array:
        width = len(self._recent) + 1
        if width > 1:
            running = np.cumsum(np.vstack([np.zeros(rows.shape[1]), self._recent, rows]), axis=0)
            rows = running[width:] - running[:-width]
        return rows.T @ rows / width

    def add(self, rows: Array) -> "LongRunProducts":
        self._total += self._products(rows)
        if len(self._recent):
            self._recent = np.vstack([self._recent, rows])[-len(self._recent) :]
        return self

    def total(self) -> Array:
        return self._total + self._products(np.zeros_like(self._recent))
