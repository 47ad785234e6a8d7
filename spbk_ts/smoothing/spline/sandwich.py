"""Sandwich variances, robust to heteroscedasticity and, on request, to autocorrelation."""

import numpy as np
from scipy.linalg import blas

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse, quadratic_forms
from spbk_ts.smoothing.hac import LongRunProducts
from spbk_ts.smoothing.spline.equations import Solution
from spbk_ts.smoothing.spline.gram import weighted_gram
from spbk_ts.smoothing.spline.pilot import SplineSystem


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
