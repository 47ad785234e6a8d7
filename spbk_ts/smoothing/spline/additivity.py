"""Score tests for products of two variables' functions, beside the pilot.

The products are taken net of the pilot's columns, with hardly any penalty: where two variables are correlated, their
products are nearly additive, and any smoothing bias would pass for an interaction. The variance of their score comes
from the squared residuals.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from spbk_ts._typing import Array
from spbk_ts.families import Family
from spbk_ts.smoothing.algebra import transposed
from spbk_ts.smoothing.covariance import CovarianceType
from spbk_ts.smoothing.grid import blocks, can_curve, scattered
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.predictors import Dummies, Predictors
from spbk_ts.smoothing.rows import DenseRows
from spbk_ts.smoothing.spline.pilot import undersmooth
from spbk_ts.smoothing.spline.refine import detailed_pilot
from spbk_ts.smoothing.spline.sandwich import MOST_LEVERAGE, row_variances, scores_of
from spbk_ts.smoothing.spline.target import target_of
from spbk_ts.threads import one_blas_thread, threaded

_PENALTY_SHARE = 0.1  # of the undersmoothed one
_LEVERAGE_POWER = 0.25  # the usual 0.5 makes these tests too shy in small samples
_LEAST_NEW = 1e-3  # of a product's variance that the model must leave, for it to be tested
_MOST_LEVELS, _LEAST_ROWS = 12, 10
_SECONDS_BEFORE_PROGRESS = 2
_MOST_ORDERS = 4  # the sum of the two functions' orders
_BATCH_ENTRIES = 400_000  # of the products that are tested together

Orders = tuple[int, ...]
Products = tuple[tuple[int, int], ...]


class PairTest(NamedTuple):
    """The test of two variables, and the p-values for a coefficient of the second, and of the first, that varies."""

    statistic: float
    df: int
    pvalue: float
    directions: tuple[float, float]


class _Functions(NamedTuple):
    """The standardised functions of one variable."""

    orders: Orders
    values: list[Array]


class _Sums(NamedTuple):
    """For each pair: its products `net` of the model, their cross products, their score, and its covariance."""

    net: Array
    gram: Array
    score: Array
    covariance: Array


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


def _functions(given: Predictors) -> Iterator[_Functions]:
    found = [_numeric(x, given.periods.get(j)) for j, x in enumerate(given.smooth)]
    found += [_levels(term) if isinstance(term, Dummies) else _numeric(term.values, None) for term in given.linear]
    for functions in found:
        varying = [(order, f) for order, f in functions if np.ptp(f)]
        yield _Functions(tuple(order for order, _ in varying), [(f - f.mean()) / f.std() for _, f in varying])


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

    def net(self, columns: Array) -> Array:
        """Some columns, given as rows, less their fit by the model."""
        X = self._system.X
        return columns - X.predict_each(X.score_each(self._system.weigh(columns)) @ self._solution.bread)

    def tests(self, whole: Array, orders: Array) -> list[PairTest]:
        """For pairs whose products all have these orders. The axes of `whole` are pair, product and row."""
        net = self.net(whole.reshape(-1, whole.shape[2])).reshape(whole.shape)
        net /= np.sqrt(np.einsum("ijk,ijk->ij", self._system.weigh(whole), whole))[:, :, None] + 1e-300
        covariances = [self._cov_type.of_scores(self._scores.of(DenseRows.of(own.T))) for own in net]
        sums = _Sums(
            net,
            self._system.weigh(net) @ transposed(net),
            net @ self._system.weigh(self._resid),
            np.array(covariances),
        )
        one, other = (self._test(sums, chosen)[2].tolist() for chosen in (orders == 1).T[::-1])
        together = (values.tolist() for values in self._test(sums, np.ones(len(orders), bool)))
        return list(map(PairTest, *together, zip(one, other, strict=True)))

    def _test(self, sums: _Sums, chosen: Array) -> tuple[Array, Array, Array]:
        """For each pair, the statistic, degrees of freedom and p-value of the `chosen` products."""
        shares, directions = np.linalg.eigh(sums.gram * np.outer(chosen, chosen))
        keep = shares > _LEAST_NEW
        to_new, df = directions * (keep / np.sqrt(np.where(keep, shares, 1)))[:, None], keep.sum(axis=1)
        covariances = np.array(
            [self._cov_type.semidefinite(own) for own in transposed(to_new) @ sums.covariance @ to_new]
        )
        precision = to_new @ np.linalg.pinv(covariances, hermitian=True) @ transposed(to_new)
        statistic = np.where(df > 0, np.einsum("ij,ijk,ik->i", sums.score, precision, sums.score), np.nan)
        # A statistic whose variance comes from a few large residuals has lighter tails than the chi-square law.
        own = np.einsum("ijk,ijk->ik", precision @ sums.net, sums.net) * self._own_variances
        scale = np.maximum(1 - np.einsum("ik,ik->i", own, own) / np.maximum(df, 1), 0.3)
        return statistic, df, chdtrc(df / scale, statistic / scale)


def _products(first: Orders, second: Orders, most: int) -> Products:
    """Which functions of two variables to multiply, the simplest first."""
    found = [(j, k) for j, a in enumerate(first) for k, b in enumerate(second) if a + b <= _MOST_ORDERS]
    return tuple(sorted(found, key=lambda pair: first[pair[0]] + second[pair[1]])[:most])


@one_blas_thread()
def pair_tests(
    y: Array, given: Predictors, options: Options, family: Family, cov_type: CovarianceType, progress: bool
) -> list[PairTest]:
    """For each pair of the variables, smooth ones first, in the order of `itertools.combinations`."""
    from tqdm import tqdm

    scores, pairs = _Scores(y, given, options, family, cov_type), list(combinations(_functions(given.additive), 2))
    found, alike = [PairTest(np.nan, 0, np.nan, (np.nan, np.nan))] * len(pairs), defaultdict(list)
    for number, (first, second) in enumerate(pairs):
        alike[first.orders, second.orders].append(number)
    batches = list[tuple[list[int], Products]]()
    for (first_orders, second_orders), numbers in alike.items():
        if products := _products(first_orders, second_orders, max(len(y) // _LEAST_ROWS, 1)):
            size = max(_BATCH_ENTRIES // (len(products) * len(y)), 1)
            batches += [(numbers[batch], products) for batch in blocks(len(numbers), size)]

    def run(batch: tuple[list[int], Products]) -> list[tuple[int, PairTest]]:
        numbers, products = batch
        chosen = [pairs[number] for number in numbers]
        orders = np.array([(chosen[0][0].orders[j], chosen[0][1].orders[k]) for j, k in products])
        whole = np.array([[scores.whiten(f.values[j] * g.values[k]) for j, k in products] for f, g in chosen])
        return list(zip(numbers, scores.tests(whole, orders), strict=True))

    with tqdm(None, "pairs", len(pairs), leave=False, disable=not progress, delay=_SECONDS_BEFORE_PROGRESS) as bar:
        for number, test in chain.from_iterable(threaded(run, batches, len(y) * len(batches))):
            found[number] = test
            bar.update()
    return found
