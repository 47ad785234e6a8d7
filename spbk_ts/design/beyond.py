"""How each term goes on beyond the range of the data."""

from dataclasses import replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.design.checks import Sample
from spbk_ts.formula.feedback import explosive_terms
from spbk_ts.formula.terms import growth_factor
from spbk_ts.smoothing.curve import Beyond
from spbk_ts.smoothing.linear import moments
from spbk_ts.smoothing.pipeline import Estimate
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.trend import fit_damping

_MOST_ELASTICITY = 0.9  # of the mean in the response's own past, beyond the data


def _slopes_of_the_rest(given: Predictors, found: Estimate, target: Array) -> Array:
    """The regression, on the plain curves' columns, of what trends, seasons and linear terms leave of a target."""
    slopes, timed = np.zeros(len(found.components)), [*given.periods, *given.trends]
    if plain := [j for j in range(len(slopes)) if j not in timed]:
        rest = given.less_offset(target) - given.linear_effect(found.linear_coefs, found.linear_means)
        rest -= sum(found.components[j].curve(given.smooth[j]) for j in timed)
        if np.ptp(rest) > 0:
            columns = Predictors([given.smooth[j] for j in plain], [], given.count, weights=given.weights)
            slopes[plain] = moments(columns, rest).slopes()
    return slopes


def _least_squares(sample: Sample, found: Estimate) -> list[Beyond]:
    """The slopes of the linear regression on all predictors.

    Holding a component constant forecasts badly, and following its own end slope makes paths explode. But the
    regression's slopes can also explode in company with the model's own linear coefficients. If they would, the
    regression is run with those coefficients held.
    """
    given, formula, count = sample.predictors, sample.formula, len(found.components)
    if given.periods or given.trends or formula.clocks:
        return list(map(Beyond, _slopes_of_the_rest(given, found, sample.design.response(formula)).tolist()))
    slopes = sample.moments.slopes()
    mixed = growth_factor(formula, np.append(slopes[:count], found.linear_coefs)) if given.linear else 0
    if mixed > 1 and mixed > growth_factor(formula, slopes):
        slopes = sample.moments.slopes(found.linear_coefs)
    return list(map(Beyond, slopes[:count].tolist()))


def _under_a_link(sample: Sample, found: Estimate, total: Array) -> list[Beyond]:
    """Under a log link, a curve in the response's past goes on in that past's logarithm, and else stays level."""
    given, formula, explosive = sample.predictors, sample.formula, explosive_terms(sample.formula)
    shifts = [given.logarithmic.get(j) for j in range(len(given.smooth))]
    columns = [x if shift is None else np.log(x + shift) for x, shift in zip(given.smooth, shifts, strict=True)]
    slopes = _slopes_of_the_rest(replace(given, smooth=columns), found, total)
    slopes[[term in explosive and shift is None for term, shift in zip(formula.smooth, shifts, strict=True)]] = 0
    feeding = np.array([term in formula.own_lags for term in formula.smooth]) & (not formula.family.bounded)
    slopes[feeding] /= max(slopes[feeding].sum() / _MOST_ELASTICITY, 1)
    return [Beyond(slope, None, shift) for slope, shift in zip(slopes.tolist(), shifts, strict=True)]


def continued(sample: Sample, found: Estimate, total: Array) -> Estimate:
    """The estimate with a rule beyond the data for each curve. `total` is the sum of all terms at the rows."""
    if not found.components:
        return found
    rules = (
        _least_squares(sample, found) if sample.formula.family.least_squares else _under_a_link(sample, found, total)
    )
    for j in sample.predictors.trends:
        trend = found.components[j]
        rules[j] = Beyond(damping=fit_damping(trend.curve.nodes, trend.curve.values, trend.edf))
    return found.continued(rules)
