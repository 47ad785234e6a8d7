"""Whether a fitted model explodes when it is run forward, or goes where its series cannot."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.families import is_whole
from spbk_ts.formula.feedback import own_lag_columns
from spbk_ts.smoothing.arma.roots import growth_factor, is_stable
from spbk_ts.smoothing.grid import scattered
from spbk_ts.smoothing.linear import moments
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.state import Fit

EXPLOSIVE = "The fitted model is explosive: {}. Model the differences or the logarithm instead."
_EXPLOSIVE_STATISTIC = 2.5  # n (root − 1), which under a unit root exceeds this well under 1% of the time
_UNIT_ROOT_TOLERANCE = 0.01  # slopes that were constrained to be stable have a root this near to 1
_NEGATIVE_SHARE = 0.01


def explosion(fit: Fit) -> str | None:
    """What to say if the root of the response's own lags is well beyond what a unit root gives."""
    lags, columns = own_lag_columns(fit.formula)
    slopes, rows = fit.estimate.far_slopes, scattered(fit.design.nobs, 2_000)
    if is_stable(lags, slopes[None, columns], 1 - _UNIT_ROOT_TOLERANCE)[0]:
        return None
    if len(curves := columns[columns < len(fit.formula.smooth)]):  # beyond the data, their slopes were constrained
        given = [fit.predictors.smooth[j][rows] for j in curves]
        effects = sum(fit.estimate.components[j].curve(x) for j, x in zip(curves, given, strict=True))
        if np.ptp(effects) > 0:
            slopes[curves] = moments(Predictors(given, [], len(rows)), np.asarray(effects)).slopes()
    root = growth_factor(lags, slopes[columns])
    reason = f"over the range of the data it grows by a factor of {root:.3f} a step"
    rate = fit.design.nobs / np.sqrt(np.count_nonzero(fit.design.rows_by_series))  # at which a unit root is estimated
    return EXPLOSIVE.format(reason) if (root - 1) * rate > _EXPLOSIVE_STATISTIC * (1 + bool(fit.formula.by)) else None


def below_zero(name: str, past: Array, share: float) -> str | None:
    """What to say if a series is never negative, and this share of its simulated values is."""
    if share < _NEGATIVE_SHARE or not np.nanmin(past) >= 0:
        return None
    remedy, family = ("np.log", "gamma") if np.nanmin(past) > 0 else ("np.sqrt", "")
    family = "negative_binomial" if is_whole(past[~np.isnan(past)]).all() else family
    return (
        f"{name} is never negative, but {share:.0%} of its simulated values are. Model {remedy}() of the series, and "
        f"forecast with level=True{f'; or fit with family={family!r}' * bool(family)}."
    )
