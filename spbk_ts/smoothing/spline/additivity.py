"""Score tests for products of two variables' functions, beside the pilot.

The products are taken net of the pilot's columns, with hardly any penalty: where two variables are correlated, their
products are nearly additive, and any smoothing bias would pass for an interaction. The variance of their score comes
from the squared residuals.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc
from tqdm import tqdm

from spbk_ts._typing import Array
from spbk_ts.families import Family
from spbk_ts.smoothing.covariance import CovarianceType
from spbk_ts.smoothing.grid import can_curve, scattered
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.predictors import Dummies, Predictors
from spbk_ts.smoothing.rows import DenseRows
from spbk_ts.smoothing.spline.pilot import undersmooth
from spbk_ts.smoothing.spline.refine import detailed_pilot
from spbk_ts.smoothing.spline.sandwich import MOST_LEVERAGE, row_variances, scores_of
from spbk_ts.smoothing.spline.target import target_of
from spbk_ts.threads import one_blas_thread

_PENALTY_SHARE = 0.1  # of the undersmoothed one
_LEVERAGE_POWER = 0.25  # the usual 0.5 makes these tests too shy in small samples
_LEAST_NEW = 1e-3  # of a product's variance that the model must leave, for it to be tested
_MOST_LEVELS, _LEAST_ROWS = 12, 10
_SECONDS_BEFORE_PROGRESS = 2
_MOST_ORDERS = 4  # the sum of the two functions' orders


class PairTest(NamedTuple):
    """The test of two variables, and the p-values for a coefficient of the second, and of the first, that varies."""

    statistic: float
    df: int
    pvalue: float
    directions: tuple[float, float]


def _numeric(x: Array, period: float | None) -> list[tuple[int, Array]]:
    """A few bounded functions of a variable, with their orders. The first is x itself, with its far ends cut."""
    if period is not None:
        return [(k, wave(2 * np.pi * k * x / period)) for k in (1, 2, 3) for wave in (np.sin, np.cos)]
    sample = np.sort(x[scattered(len(x), 4_000)])
    low, high = np.quantile(sample, [0.02, 0.98])
    line = np.clip(x, low, high) if high > low else x
    if not can_curve(x):
        return [(1, line)]
    rank = np.pi * (sample.searchsorted(x, "left") + sample.searchsorted(x, "right")) / (2 * len(sample))
    return [(1, line), (2, np.cos(2 * rank)), (3, np.cos(3 * rank))]


def _levels(term: Dummies) -> list[tuple[int, Array]]:
    """Dummies of the commonest levels, or for many, of runs of neighbouring ones."""
    codes = term.codes * min(_MOST_LEVELS, term.width + 1) // (term.width + 1)
    counts = np.bincount(codes)
    return [(1, 1.0 * (codes == code)) for code in np.argsort(-counts)[1:] if counts[code] >= _LEAST_ROWS]


def _functions(given: Predictors) -> Iterator[list[tuple[int, Array]]]:
    found = [_numeric(x, given.periods.get(j)) for j, x in enumerate(given.smooth)]
    found += [_levels(term) if isinstance(term, Dummies) else _numeric(term.values, None) for term in given.linear]
    for functions in found:
        yield [(order, (f - f.mean()) / f.std()) for order, f in functions if np.ptp(f)]


class _Scores:
    def __init__(self, y: Array, given: Predictors, options: Options, family: Family, cov_type: CovarianceType) -> None:
        pilot = detailed_pilot(target_of(y, given, family, options.reweight), given, options)[0]
        self._system, self._cov_type = pilot.system, cov_type
        self._solution = pilot.equations.solve(_PENALTY_SHARE * undersmooth(pilot).penalty)
        self._resid = pilot.working.y - self._system.X.predict(self._solution.coefs)
        leverage = self._system.weigh(self._system.X.forms(self._solution.bread))
        corrected = self._resid / (1 - np.minimum(leverage, MOST_LEVERAGE)) ** _LEVERAGE_POWER
        variances, scores = (
            row_variances(self._system, corrected, pilot.working),
            scores_of(pilot, self._solution, given.dependence),
        )
        variances /= 1 - np.minimum(self._system.X.absorbed_leverage, MOST_LEVERAGE)
        self._scores = replace(scores, corrected=self._system.weigh(corrected), variances=variances, off_centre=False)
        self._own_variances = variances - row_variances(self._system, 0 * self._resid, pilot.working)
        self.whiten = pilot.whiten

    def net(self, column: Array) -> Array:
        X = self._system.X
        return column - X.predict(self._solution.bread @ X.score(self._system.weigh(column)))

    def test(self, whole: Array, net: Array) -> tuple[float, int, float]:
        """For some products as rows, before and after they were taken net of the model."""
        sizes = np.sqrt(np.sum(self._system.weigh(whole) * whole, axis=1))[:, None] + 1e-300
        shares, directions = np.linalg.eigh(self._system.weigh(net / sizes) @ (net / sizes).T)
        if not (keep := shares > _LEAST_NEW).any():
            return np.nan, 0, np.nan
        new = (directions[:, keep] / np.sqrt(shares[keep])).T @ (net / sizes)
        score = new @ self._system.weigh(self._resid)
        covariance = self._cov_type.semidefinite(self._cov_type.of_scores(self._scores.of(DenseRows.of(new.T))))
        precision = np.linalg.pinv(covariance, hermitian=True)
        statistic = float(score @ precision @ score)
        # A statistic whose variance comes from a few large residuals has lighter tails than the chi-square law.
        own = np.einsum("ij,ij->j", precision @ new, new) * self._own_variances
        scale = max(1 - own @ own / len(new), 0.3)
        return statistic, len(new), float(chdtrc(len(new) / scale, statistic / scale))


@one_blas_thread()
def pair_tests(
    y: Array, given: Predictors, options: Options, family: Family, cov_type: CovarianceType, progress: bool
) -> list[PairTest]:
    """For each pair of the variables, smooth ones first, in the order of `itertools.combinations`."""
    scores, found = _Scores(y, given, options, family, cov_type), []
    pairs = list(combinations(_functions(given.additive), 2))
    for first, second in tqdm(pairs, "pairs", leave=False, disable=not progress, delay=_SECONDS_BEFORE_PROGRESS):
        products = sorted(
            ((a, b, f, g) for a, f in first for b, g in second if a + b <= _MOST_ORDERS), key=lambda p: p[0] + p[1]
        )[: max(len(y) // _LEAST_ROWS, 1)]
        orders = np.array([product[:2] for product in products]).reshape(-1, 2)
        whole = np.array([scores.whiten(f * g) for *_, f, g in products]).reshape(-1, len(y))
        net = np.array([scores.net(column) for column in whole]).reshape(whole.shape)
        one, other = (scores.test(whole[chosen], net[chosen])[2] for chosen in (orders == 1).T[::-1])
        found.append(PairTest(*scores.test(whole, net), (one, other)))
    return found
