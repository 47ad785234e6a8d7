"""Estimators of the covariance of a sum of scores, Σ x e: the middle of a sandwich."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.options import Options

_LARGEST_CORRELATION = 0.97  # Andrews and Monahan's bound, which keeps the rule finite near a unit root


class Rows(Protocol):
    """A matrix with a row x for each observation."""

    def gram(self, weights: Array) -> Array:
        """Σ w x x'."""

    def long_run_gram(self, weights: Array, lags: int) -> Array:
        """Σ_s Σ_t k(s − t) a_s a_t' for a = w x, with Bartlett weights k up to so many lags."""


@dataclass(frozen=True)
class HC:
    """Robust to heteroscedasticity."""

    lags = 0
    label = "HC"
    allows_autocorrelation = False

    def of_scores(self, rows: Rows, resid: Array, variances: Array) -> Array:
        """The covariance of Σ x e. `variances` are those of each e: its square, or a better estimate."""
        return rows.gram(variances)

    def block_length(self, nobs: int) -> int:
        """How many neighbouring rows a wild bootstrap must keep together."""
        return 1


@dataclass(frozen=True)
class HAC:
    """Robust to autocorrelation as well, with Bartlett weights up to so many `lags`."""

    lags: int

    allows_autocorrelation = True

    @property
    def label(self) -> str:
        return f"HAC ({self.lags} lags)"

    def of_scores(self, rows: Rows, resid: Array, variances: Array) -> Array:
        found, amended = rows.long_run_gram(resid, self.lags), variances - resid**2
        return found + rows.gram(amended) if amended.any() else found

    def block_length(self, nobs: int) -> int:
        return max(min(2 * self.lags, nobs // 10), 1)


CovarianceType = HC | HAC


def with_lags(lags: int) -> CovarianceType:
    return HAC(lags) if lags else HC()


def choose_covariance(resid: Array, options: Options) -> CovarianceType:
    """The estimator that the options ask for. HAC's last lag is as given, or from Andrews' AR(1) rule."""
    nobs = len(resid)
    if options.cov_type == "HC":
        return HC()
    if options.maxlags is not None:
        return with_lags(min(options.maxlags, nobs - 1))
    rho = np.clip(resid[1:] @ resid[:-1] / max(resid @ resid, 1e-300), -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
    andrews, newey_west = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * nobs) ** (1 / 3), 4 * (nobs / 100) ** (2 / 9)
    return with_lags(int(min(max(andrews, newey_west), nobs / 4)))


@dataclass(frozen=True)
class DenseRows:
    """A matrix of so many `columns`, whose `pieces` come in order, each with its rows."""

    pieces: Callable[[], Iterable[tuple[slice, Array]]]
    columns: int

    @classmethod
    def of(cls, matrix: Array) -> "DenseRows":
        return cls(lambda: [(slice(None), matrix)], matrix.shape[1])

    def gram(self, weights: Array | None = None) -> Array:
        products = (piece.T @ (piece if weights is None else piece * weights[rows, None]) for rows, piece in self.pieces())
        return np.asarray(sum(products))

    def long_run_gram(self, weights: Array, lags: int) -> Array:
        products = LongRunProducts(self.columns, lags)
        for rows, piece in self.pieces():
            products.add(piece * weights[rows, None])
        return products.total()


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
