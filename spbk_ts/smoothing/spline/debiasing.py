"""Correcting the pilot for the bias that fixed levels cause in short series.

A series' estimated level holds a part of each of its errors, and its later lags of the response hold those errors too.
So the score of the other terms does not average zero (Nickell, 1981). By Stein's lemma its mean is minus the noise's
variance times the average change in the columns that a rise in the series' level would bring about. That change is
followed through the fitted model along each series, and added back to the score. For lines this is the estimator of
Breitung, Kripfganz and Hayakawa (2022). Under a link, the curvature of the mean adds a bias even without lags
(Fernández-Val and Weidner, 2016), which is corrected with it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from spbk_ts._typing import Array
from spbk_ts.smoothing.blocks import Block, GridBlock
from spbk_ts.smoothing.grid import bin_rows, blocks, floats
from spbk_ts.smoothing.groups.regressors import GroupedRegressors
from spbk_ts.smoothing.predictors import Linear, Predictors, linear_blocks, with_spans
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.smoothing.spline.equations import Solution
from spbk_ts.smoothing.spline.pilot import Correction, SplinePilot, undersmooth
from spbk_ts.smoothing.spline.row_weights import reweighted
from spbk_ts.smoothing.spline.system import SplineSystem
from spbk_ts.smoothing.spline.target import Target

_ROUNDS = 15
_SETTLED = 1e-2  # the squared distance to the solution, in standard errors
_LARGEST_SLOPE = 0.8  # of the correction along itself. At 1 the corrected equations lose their solution
_BAND_ENTRIES = 100_000  # of the banded system are solved at a time, and stay in the processor's cache
_LINK_STEP, _BEND_STEP = 1e-4, 1e-2  # for the second and the third derivative of the mean
_MATERIAL = 0.002  # a correction that changes the residuals' variance by a smaller share leaves the weights as they are


class Scenario(NamedTuple):
    """The predictors if the response's variable, `lag` rows earlier, were `high` or `low`: a `step` apart.

    Where the response is not that variable itself, as a difference is not, it moves by `of_response` a unit.
    """

    lag: int
    high: Predictors
    low: Predictors
    step: float
    of_response: Array | float


class Feedback(NamedTuple):
    """How the predictors follow the response's past. The rows lie at these `entries` of series laid end to end."""

    scenarios: Sequence[Scenario]
    of_response: Array | float
    entries: Array


def _same(first: Linear, second: Linear) -> bool:
    return all(
        np.array_equal(one, other) for one, other in zip(vars(first).values(), vars(second).values(), strict=True)
    )


def _blocks(
    system: SplineSystem, given: Predictors, other: Predictors, linear: list[int], curves: list[int]
) -> list[Block]:
    """Some terms' blocks of a system for the `given` predictors, at `other` ones."""
    (means, scales), spans, found = given.linear_moments, [span for _, span in with_spans(given.linear)], list[Block]()
    for k in linear:
        found += linear_blocks([other.linear[k]], means[spans[k]], scales[spans[k]], constant=False)
    for j in curves:
        binned, by = bin_rows(system.terms[j].binned.nodes, other.smooth[j]), other.multipliers.get(j)
        multiplier = None if by is None else floats(by.column / given.multipliers[j].size)
        found.append(GridBlock(binned.index, binned.fraction, system.terms[j].basis.local, multiplier))
    return found


@dataclass(frozen=True, eq=False)
class _Moved:
    """The `columns` that a scenario moves: as they are, and at its two ends, each with what the offset gains there."""

    scenario: Scenario
    columns: Array
    actual: Regressors
    ends: list[tuple[Regressors, Array | float]]

    @classmethod
    def of(cls, scenario: Scenario, system: SplineSystem, given: Predictors) -> "_Moved":
        high, low = scenario.high, scenario.low
        linear = [k for k, pair in enumerate(zip(high.linear, low.linear, strict=True)) if not _same(*pair)]
        curves = [
            j
            for j in range(len(given.smooth))
            if high.smooth[j] is not low.smooth[j]
            or (j in high.multipliers and not np.array_equal(high.multipliers[j].column, low.multipliers[j].column))
        ]
        spans = [span for _, span in with_spans(given.linear, 1)]
        columns = np.r_[(slice(0), *(spans[k] for k in linear), *(system.X.spans[j] for j in curves))]
        actual, *ends = (
            Regressors(given.count, _blocks(system, given, one, linear, curves)) for one in (given, high, low)
        )
        offsets = (0.0 if one.offset is None else given.less_offset(one.offset) for one in (high, low))
        return cls(scenario, columns, actual, list(zip(ends, offsets, strict=True)))


def _propagated(shocks: Array, rates: dict[int, Array], entries: Array) -> Array:
    """At every entry, d = shock + Σ rate · (d so many entries before)."""
    reach, found = max(rates), np.zeros(entries[-1] + 1)
    found[entries] = shocks
    for part in blocks(len(found), max(_BAND_ENTRIES // (reach + 1), 2 * reach)):
        first, rows = max(part.start - reach, 0), slice(*entries.searchsorted([part.start, part.stop]))
        band, places = np.zeros((part.stop - first, reach + 1)), (entries[rows] - first) * (reach + 1)
        for lag, rate in rates.items():
            band.put(places - lag * reach, -rate[rows])
        found[first : part.stop] = lapack.dtbtrs(band.T, found[first : part.stop], uplo="L", diag="U")[0]
    return found


class _Bias:
    """Minus the mean of a pilot's score, as a function of its coefficients."""

    def __init__(
        self, pilot: SplinePilot, X: GroupedRegressors, target: Target, given: Predictors, feedback: Feedback | None
    ) -> None:
        self._pilot, self._X, self._target, self._feedback = pilot, X, target, feedback
        self._moved = [_Moved.of(one, pilot.unwhitened[0], given) for one in (feedback.scenarios if feedback else ())]
        self._levels, self._fitted = X.sums.layout.main_grouping, pilot.fitted if pilot.scoring else np.zeros(1)
        totals = self._levels.spread(X.sums.own[:, 0, 0])
        self._pull = X.sums.base.to_rows(pilot.system.weigh(X.sums.functions[0])) / totals  # of a row on its level
        if pilot.scoring is not None and pilot.scoring.muted is not None:
            self._pull = self._pull * ~pilot.scoring.muted
        self._slopes = target.mean_and_slope(self._fitted)[1]

    def _net(self, values: Array) -> Array:
        """Their product with the columns less each series' mean."""
        return self._X.plain.score(values - self._pull * self._levels.spread(self._levels.sums(values)))

    def _variances(self, coefs: Array) -> Array | float:
        """The noise's. Under least squares each series has its own, as the estimate would be biased otherwise."""
        pilot, levels = self._pilot, self._levels
        if pilot.scoring is not None:
            return pilot.solution.variance
        resid = pilot.working.y - self._X.predict(coefs)
        return levels.spread(levels.sums(pilot.system.weigh(resid) * resid) / np.maximum(levels.sums() - 1, 1))

    def _bend(self, fitted: Array) -> Array:
        """The mean's second derivative over its first."""
        above, below = (self._target.mean_and_slope(fitted + sign * _LINK_STEP)[1] for sign in (1, -1))
        return np.asarray((above - below) / _LINK_STEP / (above + below))

    @cached_property
    def _of_link(self) -> Array:
        return self._net(self._pull * self._bend(self._fitted)) / 2

    @cached_property
    def shrinkage(self) -> float:
        """How fast the link's part falls as the coefficients grow, over their information."""
        if self._pilot.scoring is None:
            return 0.0
        change = (self._bend(self._fitted + _BEND_STEP) - self._bend(self._fitted - _BEND_STEP)) / (4 * _BEND_STEP)
        found = -self._pilot.solution.variance * self._pull @ change / self._pilot.unwhitened[0].weigh(np.ones(1)).sum()
        return float(np.clip(found, -0.5, 0.5))

    def _totals(self, moved: _Moved, coefs: Array) -> list[Array]:
        """The sum of all terms at each end of a scenario; under least squares, less what is the same at both."""
        own, linear = coefs[moved.columns], self._pilot.scoring is None
        totals = [
            X.predict(own) + offset / self._target.unit if np.any(offset) else X.predict(own)
            for X, offset in moved.ends
        ]
        return totals if linear else [total + self._fitted - moved.actual.predict(own) for total in totals]

    def _of_lags(self, coefs: Array, feedback: Feedback, variances: Array | float) -> Array:
        target, found, rates, totals = self._target, np.zeros(len(coefs)), {}, []
        for moved in self._moved:
            ends, scenario = self._totals(moved, coefs), moved.scenario
            gap = np.subtract(*(target.mean_and_slope(total)[0] for total in ends))
            rates[scenario.lag] = (gap - scenario.step * scenario.of_response) / (scenario.step * feedback.of_response)
            totals.append(ends if self._pilot.scoring else [])
        shocks = np.broadcast_to(variances * (self._slopes / feedback.of_response), len(self._pull))
        changes = _propagated(shocks, rates, feedback.entries)
        for moved, ends in zip(self._moved, totals, strict=True):
            high = low = self._pull * changes[feedback.entries - moved.scenario.lag] / moved.scenario.step
            if ends:  # the rows' weights move too
                high, low = (high * np.exp(target.log_weights(one) - target.log_weights(self._fitted)) for one in ends)
                found += self._net(high - low)
                found[moved.columns] -= moved.actual.score(high - low)
            found[moved.columns] += moved.ends[0][0].score(high) - moved.ends[1][0].score(low)
        return found

    def __call__(self, coefs: Array) -> Array:
        variances = self._variances(coefs)
        found = np.zeros(len(coefs)) if self._pilot.scoring is None else variances * self._of_link
        found = found + (self._of_lags(coefs, self._feedback, variances) if self._feedback else 0)
        found[0] = 0
        return np.asarray(found)


def _solved(bias: Callable[[Array], Array], plain: Solution) -> Correction:
    """The correction that is the bias at the coefficients which it leads to, by the secant method along the first.

    If there is none, as near a unit root, it is the one that comes closest (Dhaene and Jochmans, 2016).
    """
    score, found, slope, tried = np.zeros(len(plain.coefs)), bias(plain.coefs), 0.0, []
    along = plain.bread @ found
    if not along @ found > _SETTLED * plain.variance:
        return Correction(found, 0.0, True)
    for _ in range(_ROUNDS):
        before, earlier, score = score, found, score + (found - score) / (1 - slope)
        found = bias(plain.coefs + plain.bread @ score)
        rate = float(along @ (found - earlier) / (along @ (score - before)))
        slope, distance = min(rate, _LARGEST_SLOPE), (found - score) @ plain.bread @ (found - score) / plain.variance
        if 0 <= rate < _LARGEST_SLOPE and distance * rate**2 < _SETTLED:  # then so is the distance after one more step
            return Correction(score + (found - score) / (1 - slope), slope, True)
        tried.append((distance, Correction(score, slope, bool(distance < 1))))
        if not (distance > _SETTLED and rate < 1):
            break
    return min(tried, key=lambda pair: np.nan_to_num(pair[0], nan=np.inf))[1]


def _corrected(pilot: SplinePilot, target: Target, given: Predictors, feedback: Feedback | None) -> SplinePilot:
    assert isinstance(X := pilot.system.X, GroupedRegressors)
    bias, equations = _Bias(pilot, X, target, given, feedback), replace(pilot.equations, correction=0.0)
    for _ in range(2):  # the corrected curves may call for other penalties
        correction = _solved(bias, equations.solve(undersmooth(pilot).penalty))._replace(shrinkage=bias.shrinkage)
        corrected = replace(equations, correction=correction.score)
        solution, active = pilot.system.choose_penalty(corrected, pilot.solution.penalty)
        unchanged = np.abs(solution.edf - pilot.solution.edf).sum() < 0.5
        pilot = replace(pilot, equations=corrected, solution=solution, active=active, correction=correction)
        if unchanged:
            break
    return pilot


def debiased(pilot: SplinePilot, target: Target, given: Predictors) -> SplinePilot:
    """The pilot, corrected if it has fixed levels beside the response's own past or a link that bends."""
    feedback = given.dependence.feedback() if given.fixed_levels and given.dependence.feedback else None
    if feedback is None and (given.fixed_levels is None or not target.family.biased_by_levels):
        return pilot
    pilot = _corrected(pilot, target, given, feedback)
    for _ in range(2 if pilot.weight_feedback else 0):  # weights from the biased residuals would pull the bias back
        assert pilot.correction is not None
        score, solution = pilot.correction.score, pilot.solution
        if score @ solution.bread @ score > _MATERIAL * solution.variance * given.count:
            pilot = _corrected(reweighted(pilot, None, given.dependence.series), target, given, feedback)
    return pilot
