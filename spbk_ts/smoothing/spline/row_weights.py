"""An additive model of log σ(X), fitted to the size of residuals."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.spline.penalty import choose_penalty
from spbk_ts.smoothing.spline.pilot import SplinePilot
from spbk_ts.smoothing.spline.system import SplineSystem

_LARGEST = 6.0  # a residual counts as at most this many times its expected size
_LOG_RANGE = 3.0
_TESTED_ROWS = 25_000


@dataclass(frozen=True)
class LogScale:
    """A pilot of log E(|e| given X), its values, and the working response that it was fitted to."""

    pilot: SplinePilot
    fitted: Array
    working: Array


def relative_size(resid: Array) -> Array:
    """|e| over its mean, which a few wild residuals do not set."""
    size = np.abs(resid)
    typical = size.mean()
    for _ in range(2):
        typical = np.minimum(size, _LARGEST * typical).mean()
    return size / typical if typical > 0 else np.ones(len(size))


def fit_log_scale(system: SplineSystem, size: Array) -> LogScale:
    """Fisher scoring for a gamma model with log link. Its weights are constant, so B'B serves throughout."""
    linear = slice(1, system.X.fixed.stop)
    groups = system.groups + ([(linear, np.ones(linear.stop - 1))] if linear.stop > 1 else [])
    fitted, penalty = np.zeros(len(size)), system.penalty_with(4)
    for _ in range(3):
        working = fitted + np.minimum(size * np.exp(-fitted), _LARGEST) - 1
        equations = system.equations(working)
        solution, active = choose_penalty(equations, groups, penalty)
        fitted, penalty = np.clip(system.X.predict(solution.coefs), -_LOG_RANGE, _LOG_RANGE), solution.penalty
    return LogScale(SplinePilot(system, equations, solution, active), fitted, working)


def size_varies(system: SplineSystem, y: Array, coefs: Array) -> bool:
    """A score test at the 1% level, along each term's three smoothest directions.

    A very large sample counts as a smaller one: what would not show there is too slight to be worth weighting for.
    """
    X = system.X
    centred = np.minimum(relative_size(y - X.predict(coefs)), _LARGEST)
    centred -= centred.mean()
    columns = np.r_[(slice(1, X.fixed.stop), *(slice(s.start, min(s.start + 3, s.stop)) for s in X.spans))]
    score = X.score(centred)[columns]
    explained = score @ inverse(system.gram[np.ix_(columns, columns)]) @ score / (centred @ centred or 1)
    excess = (X.nobs * explained - len(columns)) * min(1, _TESTED_ROWS / X.nobs)
    return bool(chdtrc(len(columns), len(columns) + excess) < 0.01)


def volatility_weights(system: SplineSystem, resid: Array) -> Array:
    """Weights near 1/σ²(X). They are bounded on both sides, so that a poor estimate of σ costs little."""
    log_scale = fit_log_scale(system, relative_size(resid)).fitted
    weights = 1 / (np.exp(2 * np.minimum(log_scale, 1.5)) + 0.2)
    return weights / weights.mean()
