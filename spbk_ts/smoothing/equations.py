"""Penalised least squares, in terms of p × p sums alone."""

from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse

_LEAST_VARIANCE = 1e-20  # of a standardised response; keeps data without noise from dividing by zero


@dataclass(frozen=True)
class Solution:
    """The coefficients for one diagonal penalty, with (B'WB + penalty)⁻¹ as `bread`."""

    coefs: Array
    bread: Array
    penalty: Array
    freedom: Array
    variance: float

    def partial(self, span: slice) -> tuple[Array, Array, Array]:
        """One term's information and score net of all others, and the map from its coefficients to that score.

        Neither the information nor the score depends on the term's own penalty.
        """
        precision = inverse(self.bread[span, span])
        return precision - np.diag(self.penalty[span]), precision @ self.coefs[span], precision


@dataclass(frozen=True)
class NormalEquations:
    """The weighted sum of squares, expanded around the coefficients `anchor`.

    `gradient` = B'Wr and `rss` come from the exact residuals r at the anchor. An error in `gram` then only
    acts on the short step from there, and a linear part hundreds of times the noise stays exact.
    """

    gram: Array
    anchor: Array
    gradient: Array
    rss: float
    nobs: int

    def solve(self, penalty: Array) -> Solution:
        system = self.gram.copy()
        system.flat[:: len(system) + 1] += penalty
        bread = inverse(system)
        step = bread @ (self.gradient - penalty * self.anchor)
        rss = self.rss - step @ (2 * self.gradient - self.gram @ step)
        freedom = 1 - penalty * np.diag(bread)
        variance = max(rss / max(self.nobs - freedom.sum(), 1), _LEAST_VARIANCE)
        return Solution(self.anchor + step, bread, penalty, freedom, variance)
