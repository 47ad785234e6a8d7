"""Estimators of the covariance of a sum of scores, Σ x w e: the middle of a sandwich."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from spbk_ts._typing import Array
from spbk_ts.runs import Runs
from spbk_ts.smoothing.algebra import square_roots
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.arma.whitening import Whitening
from spbk_ts.smoothing.dependence import INDEPENDENT, Dependence
from spbk_ts.smoothing.rows import DenseRows, Rows

_MOST_BLOCKS = 20_000  # in more rows neighbours share a block of the bootstrap, which changes nothing but the cost


@dataclass(frozen=True, eq=False)
class Scores:
    """The rows x, and their residuals e times their `weights` w: as they are, and `corrected` for leverage.

    `variances` are those of each w e: its corrected square, or a better estimate. `variance` is that of a row of weight
    1 if the model is right. The fit took `edf` degrees of freedom, besides any fixed levels. The scores are
    `off_centre` if the estimates make them add up to something other than 0, as a correction for bias does.
    """

    rows: Rows
    resid: Array
    corrected: Array
    variances: Array
    weights: Array | None
    variance: float
    edf: float
    dependence: Dependence = INDEPENDENT
    off_centre: bool = False

    def of(self, rows: Rows) -> "Scores":
        """The same residuals with other columns."""
        return replace(self, rows=rows)

    def sums(self, resid: Array, groups: Array) -> Array:
        """By group, for one of the kinds of residuals. What they are off centre goes with the noise's variance."""
        sums = self.rows.group_sums(resid, groups, int(groups.max()) + 1)
        if self.off_centre:
            shares = Runs(groups).sums(self.resid**2 / (1 if self.weights is None else self.weights))
            sums -= np.outer(shares / (shares.sum() or 1), sums.sum(axis=0))
        return sums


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

    def normal_alpha(self, alpha: float) -> float:
        """The level at which the normal law gives an interval as wide."""
        return alpha if self.df == np.inf else max(float(2 * ndtr(-self.quantile(alpha))), 1e-300)

    def pvalues(self, ratios: Array) -> Array:
        return np.asarray(2 * (ndtr(-np.abs(ratios)) if self.df == np.inf else stdtr(self.df, -np.abs(ratios))))

    def as_f(self, restrictions: int, nobs: int, df_resid: float) -> tuple[float, float]:
        """What makes a Wald statistic an F statistic, and the second degrees of freedom of that."""
        return 1 / restrictions, df_resid

    def of_scores(self, scores: Scores) -> Array:
        return scores.rows.gram(scores.variances)

    def semidefinite(self, covariance: Array) -> Array:
        """A sandwich, mended if this estimator can give one that is no covariance matrix."""
        return covariance

    def independent_parts(self, scores: Scores) -> list[Array]:
        """Parts of the sum of the corrected scores whose signs a wild bootstrap may flip, as the rows of a matrix.

        Where there are several matrices, each is as plausible as the others.
        """
        return [_in_blocks(scores.rows, scores.corrected, 1)]


HC = CovarianceType


def _in_blocks(rows: Rows, resid: Array, length: int) -> Array:
    blocks = np.arange(len(resid)) // max(length, -(-len(resid) // _MOST_BLOCKS))
    return rows.group_sums(resid, blocks, int(blocks[-1]) + 1)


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
    So many `absorbed` levels count in the factor, since they reach across clusters. With `use_t`, ratios are compared
    with the t law.
    """

    clusters: int
    curves: bool
    absorbed: int = 0
    use_t: bool = False

    allows_autocorrelation = True

    @property
    def label(self) -> str:
        return f"cluster ({self.clusters})"

    @property
    def fewest(self) -> int:
        return self.clusters

    @property
    def df(self) -> float:
        return self.fewest - 1 if self.use_t else np.inf

    def as_f(self, restrictions: int, nobs: int, df_resid: float) -> tuple[float, float]:
        """Hotelling's law, where the t law is used."""
        left = max(self.fewest - (restrictions if self.use_t else 1), 1)
        return left / (self.fewest - 1) / restrictions, left

    def _one_way(self, scores: Scores, groups: Array) -> Array:
        sums, nobs = scores.sums(scores.corrected if self.curves else scores.resid, groups), len(scores.resid)
        for_df = (nobs - 1) / max(nobs - self.absorbed - (1 if self.curves else scores.edf), 1)
        return len(sums) / (len(sums) - 1) * for_df * sums.T @ sums

    def of_scores(self, scores: Scores) -> Array:
        return self._one_way(scores, scores.dependence.clusters[0])

    def independent_parts(self, scores: Scores) -> list[Array]:
        return [scores.sums(scores.corrected, scores.dependence.clusters[0])]


def _recoloured(parts: Array, covariance: Array) -> Array:
    """Combinations of some parts whose squares add up to a covariance, as far as their number allows."""
    sizes, directions = np.linalg.eigh(covariance)
    count, signs = min(len(parts), len(sizes)), np.linalg.svd(parts @ directions[:, ::-1], full_matrices=False)[0]
    return np.asarray(signs[:, :count] @ (directions * np.sqrt(np.maximum(sizes, 0)))[:, ::-1][:, :count].T)


@dataclass(frozen=True)
class TwoWayClustered(Clustered):
    """Robust to correlation within so many `other_clusters` too (Cameron, Gelbach and Miller, 2011)."""

    other_clusters: int = 0

    @property
    def label(self) -> str:
        return f"cluster ({self.clusters} and {self.other_clusters})"

    @property
    def fewest(self) -> int:
        return min(self.clusters, self.other_clusters)

    def of_scores(self, scores: Scores) -> Array:
        first, second = scores.dependence.clusters
        found = self._one_way(scores, first) + self._one_way(scores, second)
        cells = np.unique(first.astype(np.int64) * self.other_clusters + second, return_inverse=True)[1]
        if cells.max() + 1 < (nobs := len(cells)):
            return found - self._one_way(scores, cells)
        resid = scores.corrected if self.curves else scores.resid
        return found - nobs / max(nobs - self.absorbed - (1 if self.curves else scores.edf), 1) * scores.rows.gram(
            resid**2
        )

    def semidefinite(self, covariance: Array) -> Array:
        """Negative eigenvalues become 0. A positive variance stays as it is, whatever the others are."""
        scales = np.sqrt(np.maximum(np.abs(covariance.diagonal()), 1e-300))
        root = square_roots(covariance / scales / scales[:, None])
        kept = np.where(covariance.diagonal() > 0, 1 / np.maximum(np.linalg.norm(root, axis=1), 1e-150), 1)
        return np.asarray((root := root * (scales * kept)[:, None]) @ root.T)

    def independent_parts(self, scores: Scores) -> list[Array]:
        parts = max((scores.sums(scores.corrected, groups) for groups in scores.dependence.clusters), key=len)
        return [_recoloured(parts, self.semidefinite(self.of_scores(replace(scores, resid=scores.corrected))))]


@dataclass(frozen=True)
class DriscollKraay(CovarianceType):
    """Robust to any correlation between the series, and over time: HAC of the scores' sums at each of so many `dates`.

    It has Bartlett weights up to so many `lags`, and a small-sample `factor`.
    """

    lags: int
    dates: int
    factor: float

    allows_autocorrelation = True

    @property
    def label(self) -> str:
        return f"Driscoll-Kraay ({self.lags} lag{'s' * (self.lags != 1)})"

    @property
    def df(self) -> float:
        """Those of the chi-square law that has the estimate's variance."""
        weights = 1 - np.arange(1, self.lags + 1) / (self.lags + 1)
        return max(float((self.dates - 1) / (1 + 2 * weights @ weights)), 1.0)

    def as_f(self, restrictions: int, nobs: int, df_resid: float) -> tuple[float, float]:
        return (left := max(self.df - restrictions + 1, 1)) / self.df / restrictions, left

    def _by_date(self, scores: Scores, resid: Array) -> Array:
        assert (dates := scores.dependence.dates) is not None
        return scores.sums(resid, dates - dates.min())

    def of_scores(self, scores: Scores) -> Array:
        sums = self._by_date(scores, scores.resid)
        return self.factor * DenseRows.of(sums).long_run_gram(np.ones(len(sums)), self.lags)

    def independent_parts(self, scores: Scores) -> list[Array]:
        sums = self._by_date(scores, scores.corrected)
        return [np.sqrt(self.factor) * _in_blocks(DenseRows.of(sums), np.ones(len(sums)), self.lags + 1)]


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
