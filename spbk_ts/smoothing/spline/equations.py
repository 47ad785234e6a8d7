"""Penalised least squares, in terms of p × p sums alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse, inverse_root, triangular_gram

_LEAST_VARIANCE = 1e-20  # of a standardised response; keeps data without noise from dividing by zero


@dataclass(frozen=True, eq=False)
class Solution:
    """The coefficients for one diagonal penalty, with the triangular `root` of (B'WB + penalty)⁻¹."""

    coefs: Array
    root: Array
    penalty: Array
    edf: Array
    variance: float

    @cached_property
    def bread(self) -> Array:
        """(B'WB + penalty)⁻¹."""
        return triangular_gram(self.root)

    def partial(self, span: slice) -> tuple[Array, Array, Array]:
        """One term's information and score net of all others, and the map from its coefficients to that score.

        Neither the information nor the score depends on the term's own penalty.
        """
        columns = self.root[span.start :, span]
        precision = inverse(columns.T @ columns)
        return precision - np.diag(self.penalty[span]), precision @ self.coefs[span], precision


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The weighted sum of squares, expanded around the coefficients `anchor`.

    `gradient` = B'Wr and `rss` come from the exact residuals r at the anchor. Rounding in `gram` then only
    acts on the short step from there, and a linear part millions of times the noise stays exact. `variance` is that
    of a row of weight 1, if the residuals need not tell it. A `correction` for bias is added to the gradient.
    """

    gram: Array
    anchor: Array
    gradient: Array
    rss: float
    nobs: int
    variance: float | None = None
    correction: Array | float = 0.0

    def rss_at(self, coefs: Array) -> float:
        step = coefs - self.anchor
        return float(self.rss - step @ (2 * self.gradient - self.gram @ step))

    def solve(self, penalty: Array) -> Solution:
        root, diagonal = inverse_root(self.gram, penalty)
        step = root @ (self.gradient + self.correction - penalty * self.anchor) @ root
        rss = self.rss - step @ (2 * self.gradient - self.gram @ step)
        edf = 1 - penalty * diagonal
        variance = self.variance or max(rss / max(self.nobs - edf.sum(), 1), _LEAST_VARIANCE)
        return Solution(self.anchor + step, root, penalty, edf, variance)
