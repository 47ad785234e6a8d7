"""Estimators of the covariance of a sum of scores, Σ x w e: the middle of a sandwich."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from spbk_ts._typing import Array
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.arma.whitening import Whitening
from spbk_ts.smoothing.rows import DenseRows, Rows, block_sums

_MOST_BLOCKS = 20_000  # in more rows neighbours share a block of the bootstrap, which changes nothing but the cost


@dataclass(frozen=True)
class Scores:
    """The rows x, and their residuals e times their `weights` w: as they are, and `corrected` for leverage.

    `variances` are those of each w e: its corrected square, or a better estimate. `variance` is that of a row of weight
    1 if the model is right. The fit took `edf` degrees of freedom, and `groups` numbers the rows' clusters.
    """

    rows: Rows
    resid: Array
    corrected: Array
    variances: Array
    weights: Array | None
    variance: float
    edf: float
    groups: Array | None

    def of(self, rows: Rows) -> "Scores":
        """The same residuals with other columns."""
        return replace(self, rows=rows)


@dataclass(frozen=True)
class CovarianceType:
    """By itself, the estimator that is robust to heteroscedasticity."""

    allows_autocorrelation = False

    @property
    def label(self) -> str:
        return "HC"

    @property
    def df(self) -> float:
        """Of the t law that an estimate over its standard error is compared with."""
        return np.inf

    def quantile(self, alpha: float) -> float:
        """So many standard errors are half the width of an interval."""
        return float(-ndtri(alpha / 2) if self.df == np.inf else -stdtrit(self.df, alpha / 2))

    def pvalues(self, ratios: Array) -> Array:
        return np.asarray(2 * (ndtr(-np.abs(ratios)) if self.df == np.inf else stdtr(self.df, -np.abs(ratios))))

    def as_f(self, restrictions: int, nobs: int, df_resid: float) -> tuple[float, float]:
        """What makes a Wald statistic an F statistic, and the second degrees of freedom of that."""
        return 1 / restrictions, df_resid

    def of_scores(self, scores: Scores) -> Array:
        return scores.rows.gram(scores.variances)

    def independent_parts(self, scores: Scores) -> list[Array]:
        """Parts of the sum of the corrected scores whose signs a wild bootstrap may flip, as the rows of a matrix.

        Where there are several matrices, each is as plausible as the others.
        """
        return [_in_blocks(scores.rows, scores.corrected, 1)]


HC = CovarianceType


def _in_blocks(rows: Rows, resid: Array, length: int) -> Array:
    blocks = np.arange(len(resid)) // max(length, -(-len(resid) // _MOST_BLOCKS))
    return block_sums(rows.pieces(resid), blocks, rows.size)


@dataclass(frozen=True)
class Classical(CovarianceType):
    """For errors that have just the variance that the model says. `df_resid` is None if that need not be estimated."""

    df_resid: float | None

    @property
    def label(self) -> str:
        return "nonrobust"

    @property
    def df(self) -> float:
        return self.df_resid or np.inf

    def of_scores(self, scores: Scores) -> Array:
        return scores.variance * scores.rows.gram(scores.weights)


@dataclass(frozen=True)
class Clustered(CovarianceType):
    """Robust to any correlation within each of so many `clusters`, with statsmodels' small-sample factor.

    Beside `curves`, whose few rows in a tail have much leverage, the residuals are corrected for that instead.
    """

    clusters: int
    curves: bool

    allows_autocorrelation = True

    @property
    def label(self) -> str:
        return f"cluster ({self.clusters})"

    def as_f(self, restrictions: int, nobs: int, df_resid: float) -> tuple[float, float]:
        return 1 / restrictions, self.clusters - 1

    def _sums(self, scores: Scores, resid: Array) -> Array:
        assert scores.groups is not None
        return block_sums(scores.rows.pieces(resid), scores.groups, scores.rows.size)

    def of_scores(self, scores: Scores) -> Array:
        sums, nobs = self._sums(scores, scores.corrected if self.curves else scores.resid), len(scores.resid)
        for_df = 1 if self.curves else (nobs - 1) / max(nobs - scores.edf, 1)
        return self.clusters / (self.clusters - 1) * for_df * sums.T @ sums

    def independent_parts(self, scores: Scores) -> list[Array]:
        return [self._sums(scores, scores.corrected)]


@dataclass(frozen=True)
class HAC(CovarianceType):
    """Robust to autocorrelation as well: Bartlett weights up to so many `lags`, times a small-sample `factor`.

    The residuals may first be whitened by the process `prewhitening`, and the columns coloured to match. The
    result is then the mean over the `colourings`, which lie on either side of that estimate to allow for its error.
    """

    lags: int
    factor: float = 1.0
    prewhitening: Arma | None = None
    colourings: tuple[Arma, ...] = ()

    allows_autocorrelation = True

    @property
    def label(self) -> str:
        return f"HAC ({self.lags} lag{'s' * (self.lags != 1)})"

    def as_f(self, restrictions: int, nobs: int, df_resid: float) -> tuple[float, float]:
        """Hotelling's law. The `factor` has allowed for the estimate's error in one direction, but not in several."""
        df = 3 * nobs / (2 * self.lags + 1)
        left = max(df - restrictions + 1, 1)
        return left / df / restrictions * (1 + 2 / df) ** (self.factor > 1), left

    def _prewhitened(self, scores: Scores, resid: Array) -> Iterator[tuple[Rows, Array]]:
        """Σ x e is Σ z ε, where ε is e less its prediction from later rows, and z is x plus that from earlier z."""
        if self.prewhitening is None:
            yield scores.rows, resid
            return
        root = None if scores.weights is None else np.sqrt(scores.weights)
        innovations = backward_innovations(self.prewhitening, resid if root is None else resid / root)

        def coloured(process: Arma) -> Iterator[tuple[slice, Array]]:
            ar, ma = process.polynomials
            return Whitening.from_rest(-ma, -ar, len(resid)).of_pieces(scores.rows.pieces(root))

        for process in self.colourings:
            yield DenseRows(partial(coloured, process), scores.rows.size), innovations

    def of_scores(self, scores: Scores) -> Array:
        resid = scores.corrected if self.prewhitening is None else scores.resid
        found = np.mean([rows.long_run_gram(e, self.lags) for rows, e in self._prewhitened(scores, resid)], axis=0)
        amended = scores.variances - resid**2
        return self.factor * (found + scores.rows.gram(amended) if amended.any() else found)

    def independent_parts(self, scores: Scores) -> list[Array]:
        length = max(min(2 * self.lags, len(scores.resid) // 10), 1)
        return [np.sqrt(self.factor) * _in_blocks(*one, length) for one in self._prewhitened(scores, scores.corrected)]


def backward_innovations(process: Arma, resid: Array) -> Array:
    """What later residuals do not predict of each. An ARMA process reads the same in both directions."""
    return Whitening.from_rest(*process.polynomials, len(resid))(resid[::-1])[::-1]
