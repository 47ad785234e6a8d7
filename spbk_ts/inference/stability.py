"""Whether a fitted model explodes when it is run forward, or goes where its series cannot."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.families import is_whole
from spbk_ts.formula.feedback import growth_of
from spbk_ts.state import Fit

EXPLOSIVE = "The fitted model is explosive: {}. Model the differences or the logarithm instead."
_OFTEN = 0.01


def explosion(fit: Fit) -> str | None:
    """What to say if the fit's root is well beyond what a unit root gives."""
    root = growth_of(fit.formula, fit.estimate.far_slopes)
    reason = f"outside the data's range it grows by a factor of {root:.3f} a step"
    return EXPLOSIVE.format(reason) if (root - 1) * fit.design.nobs > 2.5 else None


def below_zero(name: str, past: Array, share: float) -> str | None:
    """What to say if a series is never negative, and this share of its simulated values is."""
    if share < _OFTEN or not np.nanmin(past) >= 0:
        return None
    remedy, family = ("np.log", "gamma") if np.nanmin(past) > 0 else ("np.sqrt", "")
    family = "negative_binomial" if is_whole(past[~np.isnan(past)]).all() else family
    return (
        f"{name} is never negative, but {share:.0%} of its simulated values are. Model {remedy}() of the series, and "
        f"forecast with level=True{f'; or fit with family={family!r}' * bool(family)}."
    )
