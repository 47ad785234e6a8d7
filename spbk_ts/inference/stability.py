"""Whether a fitted model explodes when it is run forward."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import ExplosiveWarning, warn
from spbk_ts.formula.terms import growth_factor
from spbk_ts.state import Fit


def explosion(fit: Fit, paths: Array | None = None) -> str | None:
    """What to say if the fit is explosive: by its root, well beyond what a unit root gives, or by its paths."""
    root = growth_factor(fit.formula, fit.estimate.far_slopes)
    if (root - 1) * fit.design.nobs > 2.5:
        reason = f"outside the data's range it grows by a factor of {root:.3f} a step"
    elif paths is not None and np.abs(paths - fit.estimate.mean).max() > 1_000 * np.ptp(fit.response):
        reason = "simulated paths reach more than 1,000 times the range of the data"
    else:
        return None
    return f"The fitted model is explosive: {reason}. Model the differences or the logarithm instead."


def warn_if_explosive(fit: Fit, paths: Array | None) -> None:
    if message := explosion(fit, paths):
        warn(message, ExplosiveWarning)
