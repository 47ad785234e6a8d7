"""How each term goes on beyond the range of the data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.design.checks import Sample
from spbk_ts.formula.feedback import amplifies, explosive_keys, growth_of
from spbk_ts.smoothing.curve import Beyond, MultiplierRule
from spbk_ts.smoothing.linear import moments
from spbk_ts.smoothing.pipeline import Estimate
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.trend import fit_damping

_MOST_ELASTICITY = 0.9  # of the mean in the response's own past, beyond the data
_LEEWAY = 0.1  # of its range: so far beyond the data, a past value of the response keeps its varying coefficient
_RECENT = 10  # the last one in so many rows


class _Variable(NamedTuple):
    """What a curve goes on in, as in a linear regression. With a `log_shift`, the `column` is a logarithm."""

    key: tuple[str, int]
    column: Array
    log_shift: float | None = None


def _predictor(sample: Sample, j: int) -> _Variable:
    x, shift = sample.predictors.smooth[j], sample.predictors.logarithmic.get(j)
    return _Variable(sample.formula.smooth[j].key, x if shift is None else np.log(x + shift), shift)


def _variables(sample: Sample) -> dict[int, _Variable]:
    """For a plain curve, its predictor. For an interaction's, any past value of the response that it grows with."""
    given, past, found = sample.predictors, {term.key for term in sample.formula.own_lags}, {}
    for j, term in enumerate(sample.formula.smooth):
        if len(term.lines) == 1 and term.lines[0].key in past:
            found[j] = _Variable(term.lines[0].key, np.asarray(given.multipliers[j].values))
        elif not (term.lines or term.follows_time) and (not term.factors or term.key in past):
            found[j] = _predictor(sample, j)
    return found


def _carriers(sample: Sample, variables: dict[int, _Variable]) -> list[list[int]]:
    """For each variable, the curves that take its slope: those of the simplest term that reaches every row."""
    smooth, given, groups = sample.formula.smooth, sample.predictors, dict[str, list[int]]()
    for j in sorted(variables, key=lambda j: (len(smooth[j].lines), len(smooth[j].factors), smooth[j].group)):
        groups.setdefault(smooth[j].group, []).append(j)
    chosen = dict[tuple[str, int], list[int]]()
    for group in groups.values():
        levels = [by.in_level for j in group if (by := given.multipliers.get(j)) and by.in_level is not None]
        if not levels or np.any(levels, axis=0).all():
            chosen.setdefault(variables[group[0]].key, group)
    return sorted(chosen.values())


def _slopes_of_the_rest(sample: Sample, found: Estimate, target: Array) -> list[tuple[list[int], _Variable, float]]:
    """The regression on the variables, of what trends, seasons, linear terms and other interactions leave."""
    given, variables = sample.predictors, _variables(sample)
    rest = given.less_offset(target) - given.linear_effect(found.linear_coefs, found.linear_means)
    for j, (term, component) in enumerate(zip(sample.formula.smooth, found.components, strict=True)):
        if j not in variables:
            rest -= given.effect(j, component.curve)
        elif term.lines and (term.follows_time):  # at a usual z, it is a trend or a season too
            by = given.multipliers[j]
            rest -= component.curve(given.smooth[j]) * (by.column != 0) * by.column[by.rows].mean()
    carriers = _carriers(sample, variables)
    chosen, slopes = [variables[group[0]] for group in carriers], np.zeros(len(carriers))
    if carriers and np.ptp(rest) > 0:
        slopes = moments(Predictors([v.column for v in chosen], [], given.count, weights=given.weights), rest).slopes()
    return list(zip(carriers, chosen, slopes.tolist(), strict=True))


def _least_squares(sample: Sample, found: Estimate) -> dict[int, float]:
    """The slopes of the linear regression on all predictors.

    Holding a component constant forecasts badly, and following its own end slope makes paths explode. But the
    regression's slopes can also explode in company with the model's own linear coefficients. If they would, the
    regression is run with those coefficients held.
    """
    given, formula, count = sample.predictors, sample.formula, len(found.components)
    if given.periods or given.trends or formula.clocks or formula.interactions:
        found_slopes = _slopes_of_the_rest(sample, found, sample.design.response(formula))
        return {j: slope for curves, _, slope in found_slopes for j in curves}
    slopes = sample.moments.slopes()
    mixed = growth_of(formula, np.append(slopes[:count], found.linear_coefs)) if given.linear else 0
    if mixed > 1 and mixed > growth_of(formula, slopes):
        slopes = sample.moments.slopes(found.linear_coefs)
    return dict(enumerate(slopes[:count].tolist()))


def _under_a_link(sample: Sample, found: Estimate, total: Array) -> dict[int, float]:
    """Under a log link, a curve in the response's past goes on in that past's logarithm, and else stays level."""
    formula, explosive = sample.formula, explosive_keys(sample.formula)
    feeding = {term.key for term in formula.own_lags if not formula.family.bounded}
    slopes = [
        (curves, variable.key in feeding, slope * (variable.key not in explosive or variable.log_shift is not None))
        for curves, variable, slope in _slopes_of_the_rest(sample, found, total)
    ]
    excess = max(sum(slope for _, feeds, slope in slopes if feeds) / _MOST_ELASTICITY, 1)
    return {j: slope / excess if feeds else slope for curves, feeds, slope in slopes for j in curves}


def _rule(sample: Sample, found: Estimate, j: int, slope: float) -> Beyond:
    given, shift = sample.predictors, sample.predictors.logarithmic.get(j)
    if (by := given.multipliers.get(j)) is None:
        return Beyond(slope, None, shift)
    term, past = sample.formula.smooth[j], {term.key for term in sample.formula.own_lags}
    if by.values is not None:
        z = by.values if by.in_level is None else by.values[by.in_level]
        rule = MultiplierRule(usual=float(z[-max(len(z) // _RECENT, 5) :].mean()))
        if any(line.key in past for line in term.lines):
            leeway = 0 if amplifies(sample.formula) else _LEEWAY * np.ptp(z)
            rule = MultiplierRule((float(z.min() - leeway), float(z.max() + leeway)), slope, rule.usual)
        return Beyond(multiplier_rule=rule)
    if not (term.key in past or term.follows_time):
        x = given.support(j)  # levels may well have opposite slopes, so each keeps its own
        slope = float(found.components[j].curve(x) @ (x - x.mean()) / (len(x) * x.var()))
    return Beyond(slope, None, shift)


def _damp_trends(sample: Sample, found: Estimate, rules: list[Beyond]) -> None:
    """A coefficient that drifts is held. But its drift times a usual z is part of the trend, and goes on with that."""
    smooth, trends = sample.formula.smooth, sample.predictors.trends
    for j in (j for j in trends if not smooth[j].lines):
        trend, plain = found.components[j], not smooth[j].factors
        drifting = [k for k in trends if plain and smooth[k].key == smooth[j].key and smooth[k].lines]
        drifting = [k for k in drifting if sample.predictors.multipliers[k].in_level is None]
        parts = (rules[k].multiplier_rule.usual * found.components[k].curve(trend.curve.nodes) for k in drifting)
        damping = fit_damping(trend.curve.nodes, sum(parts, trend.curve.values), trend.edf)
        rules[j] = Beyond(damping=damping)
        for k in drifting:
            rule = rules[k].multiplier_rule._replace(span=(float(trend.curve.nodes[0]), float(trend.curve.nodes[-1])))
            rules[k] = Beyond(damping=replace(damping, errors=0 * damping.errors), multiplier_rule=rule)


def continued(sample: Sample, found: Estimate, total: Array) -> Estimate:
    """The estimate with a rule beyond the data for each curve. `total` is the sum of all terms at the rows."""
    if not found.components:
        return found
    least_squares = sample.formula.family.least_squares
    slopes = _least_squares(sample, found) if least_squares else _under_a_link(sample, found, total)
    rules = [_rule(sample, found, j, slopes.get(j, 0.0)) for j in range(len(found.components))]
    _damp_trends(sample, found, rules)
    return found.continued(rules)
