"""The linear model that curves follow outside the data, constrained to be stable.

Holding a curve constant there forecasts badly, and following its own end slope makes paths explode. So the curves'
part of the response is regressed on their predictors, and each curve goes on with its predictor's slope.
"""

from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.design.checks import Sample
from spbk_ts.formula.feedback import explosive_keys, own_lag_columns
from spbk_ts.smoothing.arma.roots import is_stable, shrunk_to_stable
from spbk_ts.smoothing.linear import moments
from spbk_ts.smoothing.pipeline import Estimate
from spbk_ts.smoothing.predictors import Predictors

MAX_ELASTICITY = 0.9  # of the mean in its own past, under a link. At 1, counts would wander off as a random walk does


class _Regressor(NamedTuple):
    """A column of the linear model, the variable that it holds, and the curves that take its slope."""

    column: Array
    key: tuple[str, int]
    curves: list[int]


def _regressors(sample: Sample) -> tuple[list[_Regressor], set[int]]:
    """The columns, and all the curves that they stand for.

    A past value of the response has one slope, however many terms hold it, so that no regime explodes by itself.
    That goes to the simplest term that reaches every row. Any other curve has a slope of its own.
    """
    given, smooth, past = sample.predictors, sample.formula.smooth, {term.key for term in sample.formula.own_lags}
    found, groups = list[_Regressor](), dict[str, _Regressor]()
    for j in sorted(range(len(smooth)), key=lambda j: (len(smooth[j].lines), len(smooth[j].factors), smooth[j].group)):
        term, x, by = smooth[j], given.smooth[j], given.multipliers.get(j)
        if len(term.lines) == 1 and term.lines[0].key in past:
            own = _Regressor(np.asarray(given.multipliers[j].values), term.lines[0].key, [])
        elif term.lines or term.follows_time:
            continue
        elif term.key in past:
            own = _Regressor(np.log(x + given.logarithmic[j]) if j in given.logarithmic else x, term.key, [])
        else:
            found.append(_Regressor(x if by is None else by.column * (x - given.support(j).mean()), term.key, [j]))
            continue
        groups.setdefault(term.group, own).curves.append(j)
    replaced, feeding = {j for own in (*found, *groups.values()) for j in own.curves}, dict[object, _Regressor]()
    for own in groups.values():
        levels = [by.in_level for j in own.curves if (by := given.multipliers.get(j)) and by.in_level is not None]
        if not levels or np.any(levels, axis=0).all():
            feeding.setdefault(own.key, own)
    return sorted([*found, *feeding.values()], key=lambda own: own.curves), replaced


def _part_to_explain(sample: Sample, found: Estimate, target: Array, replaced: set[int]) -> Array:
    """The target less all that goes on by itself: linear terms, trends, seasons and varying coefficients."""
    given = sample.predictors
    rest = given.less_offset(target) - given.linear_effect(found.linear_coefs, found.linear_means)
    rest -= found.group_total(given)
    for j, (term, component) in enumerate(zip(sample.formula.smooth, found.components, strict=True)):
        by = given.multipliers.get(j)
        if j not in replaced:
            rest -= given.effect(j, component.curve)
        elif by is not None and term.follows_time:  # at a usual multiplier, it is a trend or a season too
            rest -= component.curve(given.smooth[j]) * (by.column != 0) * by.column[by.rows].mean()
        elif by is not None and not term.lines:  # a level's mean is its dummy's
            rest -= by.column * component.curve(given.support(j)).mean()
    return rest


def _stable(sample: Sample, found: Estimate, regressors: list[_Regressor], slopes: Array) -> Array:
    """The slopes, with those of the response's own past shrunk until it no longer grows exponentially."""
    formula, keys = sample.formula, [own.key for own in regressors]
    if formula.family.feedback == "linear":
        lags, columns = own_lag_columns(formula)
        lines = np.append(np.zeros(len(formula.smooth)), found.linear_coefs)[columns]
        feeding = {k: lag for k, (code, lag) in enumerate(keys) if code == formula.response.code}
        if feeding and is_stable(lags, lines[None])[0]:  # explosive linear terms are the user's own model
            curves, fixed = np.append(slopes[list(feeding)], 0 * lines), np.append(np.zeros(len(feeding)), lines)
            slopes[list(feeding)] = shrunk_to_stable(np.r_[list(feeding.values()), lags], curves, fixed)[: len(feeding)]
    elif formula.family.feedback != "bounded":
        explosive, past = explosive_keys(formula), {term.key for term in formula.own_lags}
        slopes *= [own.key not in explosive or own.curves[0] in sample.predictors.logarithmic for own in regressors]
        feeds = np.array([key in past for key in keys])
        slopes[feeds] /= max(slopes[feeds].sum() / MAX_ELASTICITY, 1)
    return slopes


def linear_slopes(sample: Sample, found: Estimate, total: Array) -> dict[int, float]:
    """The slope beyond the data of each curve that has one. `total` is the sum of all terms at the rows."""
    given, (regressors, replaced) = sample.predictors, _regressors(sample)
    if not regressors:
        return {}
    # Under ARMA errors, a regression of the response would credit its own lags with the errors' memory;
    # and beside the levels of groups, with those.
    least_squares = sample.formula.family.least_squares and found.errors is None and not found.groups
    if least_squares and len(regressors) == len(given.smooth) and not (given.linear or given.multipliers):
        slopes = sample.moments.slopes()  # the checks of the sample have run this very regression
    else:
        rest = _part_to_explain(
            sample, found, sample.design.response(sample.formula) if least_squares else total, replaced
        )
        columns = Predictors([own.column for own in regressors], [], given.count, weights=given.weights)
        slopes = moments(columns, rest).slopes() if np.ptp(rest) > 0 else np.zeros(len(regressors))
    slopes = _stable(sample, found, regressors, slopes)
    return {j: slope for own, slope in zip(regressors, slopes.tolist(), strict=True) for j in own.curves}
