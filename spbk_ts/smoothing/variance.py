"""Sandwich variances, robust to heteroscedasticity and, on request, to autocorrelation."""

import numpy as np
from scipy.linalg import blas

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse, quadratic_forms
from spbk_ts.smoothing.equations import Solution
from spbk_ts.smoothing.gram import weighted_gram
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.spline_pilot import SplineSystem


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


def leverage(system: SplineSystem, solution: Solution) -> Array:
    """b' (B'WB + penalty)⁻¹ b for each row b. With binned sums it is taken term by term."""
    X = system.X
    if system.bins is None:
        whitened = X.over_pieces(lambda _, piece: blas.dtrmm(1.0, solution.root, piece.T, lower=True))
        return np.concatenate([np.einsum("ij,ij->j", part, part) for part in whitened])
    curves = [
        quadratic_forms(basis.values, inverse(system.gram[span, span] + np.diag(solution.penalty[span])))
        for span, basis in zip(X.spans, X.bases, strict=True)
    ]
    return X.add_curves(curves, (1 + np.einsum("ij,ij->j", X.linear, X.linear)) / X.nobs)


def corrected_residuals(system: SplineSystem, solution: Solution, resid: Array) -> Array:
    """Residuals whose squares have the variance that the fit absorbed put back: e² / (1 − h) + h σ².

    For small leverage h this is close to HC3. Unlike HC3 it still works for a row that the fit passes through,
    since the divisor stops at one half and σ² takes over.
    """
    plain = leverage(system, solution)
    squares = resid**2 / (1 - np.minimum(system.weigh(plain), 0.5))
    squares += solution.variance * plain
    return np.copysign(np.sqrt(squares, out=squares), resid, out=squares)


def score_covariance(system: SplineSystem, resid: Array, lags: int) -> tuple[Array, list[Array]]:
    """The covariance of B'We with, in a last row and column, that of Σe; and (We)² summed at the nodes."""
    X, weighted = system.X, system.weigh(resid)
    if lags:
        products = LongRunProducts(X.size + 1, lags)
        for rows, piece in X.pieces():
            products.add(np.column_stack([piece * weighted[rows, None], resid[rows]]))
        return products.total(), X.node_sums(weighted**2)
    meat = np.empty((X.size + 1, X.size + 1))
    meat[:-1, :-1], noise = weighted_gram(X, weighted**2, system.bins)
    meat[-1, :-1] = meat[:-1, -1] = meat[0, :-1] if system.weights is None else X.score(weighted * resid)
    meat[-1, -1] = resid @ resid
    return meat, noise
