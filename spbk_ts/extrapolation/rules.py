"""Giving each curve its rule beyond the data: the linear model's slope, or for a trend its own damped one."""

from dataclasses import replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.design.checks import Sample
from spbk_ts.extrapolation.linear_model import linear_slopes
from spbk_ts.smoothing.curve import Beyond, MultiplierRule
from spbk_ts.smoothing.pipeline import Estimate
from spbk_ts.smoothing.trend import fit_damping

_RECENT_SHARE, _LEAST_RECENT_ROWS = 0.1, 5  # the last rows, whose mean is a multiplier's usual value


def _rule(sample: Sample, j: int, slope: float) -> Beyond:
    """A varying coefficient keeps its end values. One of the response's past applies only within the fitted range."""
    by = sample.predictors.multipliers.get(j)
    if by is None or by.values is None:
        return Beyond(slope, None, sample.predictors.logarithmic.get(j))
    z, past = by.values if by.in_level is None else by.values[by.in_level], {t.key for t in sample.formula.own_lags}
    if (dates := sample.predictors.dependence.dates) is not None:
        z = z[np.argsort(dates if by.in_level is None else dates[by.in_level], kind="stable")]
    usual = float(z[-max(int(len(z) * _RECENT_SHARE), _LEAST_RECENT_ROWS) :].mean())
    feeds_back = any(line.key in past for line in sample.formula.smooth[j].lines)
    return Beyond(
        multiplier_rule=MultiplierRule((float(z.min()), float(z.max())) if feeds_back else None, slope, usual)
    )


def _damp_trends(sample: Sample, found: Estimate, rules: list[Beyond]) -> None:
    """A coefficient that drifts keeps its last value. But its drift times a usual multiplier is part of the trend."""
    smooth, trends = sample.formula.smooth, sample.predictors.trends
    for j in (j for j in trends if not smooth[j].lines):
        trend, plain = found.components[j], not smooth[j].factors
        drifting = [k for k in trends if plain and smooth[k].key == smooth[j].key and smooth[k].lines]
        drifting = [k for k in drifting if sample.predictors.multipliers[k].in_level is None]
        parts = (rules[k].multiplier_rule.usual * found.components[k].curve(trend.curve.nodes) for k in drifting)
        damping = fit_damping(trend.curve.nodes, sum(parts, trend.curve.values), trend.edf, trend.jumps)
        rules[j] = Beyond(damping=damping)
        for k in drifting:
            rule = rules[k].multiplier_rule._replace(span=(float(trend.curve.nodes[0]), float(trend.curve.nodes[-1])))
            rules[k] = Beyond(
                damping=replace(damping, errors=0 * damping.errors, jumped=(0.0, 0.0)), multiplier_rule=rule
            )


def continued(sample: Sample, found: Estimate, total: Array) -> Estimate:
    """The estimate with a rule beyond the data for each curve. `total` is the sum of all terms at the rows."""
    slopes = linear_slopes(sample, found, total)
    rules = [_rule(sample, j, slopes.get(j, 0.0)) for j in range(len(found.components))]
    _damp_trends(sample, found, rules)
    return found.continued(rules)
