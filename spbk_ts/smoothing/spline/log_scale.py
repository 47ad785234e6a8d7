"""An additive model of log σ(X), fitted to the size of residuals."""

from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.spline.penalty import choose_penalty
from spbk_ts.smoothing.spline.pilot import SplinePilot, Working
from spbk_ts.smoothing.spline.system import SplineSystem

LARGEST = 6.0  # a residual counts as at most this many times its expected size
LOG_RANGE = 3.0


@dataclass(frozen=True, eq=False)
class LogScale:
    """A pilot of log E(|e| given X), and its values."""

    pilot: SplinePilot
    fitted: Array


def relative_size(resid: Array) -> Array:
    """|e| over its mean, which a few wild residuals do not set."""
    size = np.abs(resid)
    typical = size.mean()
    for _ in range(2):
        typical = np.minimum(size, LARGEST * typical).mean()
    return size / typical if typical > 0 else np.ones(len(size))


def fit_log_scale(system: SplineSystem, size: Array, earlier: LogScale | None = None) -> LogScale:
    """Fisher scoring for a gamma model with log link. Its weights are constant, so B'B serves throughout."""
    linear = slice(1, system.X.fixed.stop)
    groups = system.groups + ([(linear, np.ones(linear.stop - 1))] if linear.stop > 1 else [])
    fitted = np.zeros(len(size)) if earlier is None else earlier.fitted
    penalty = system.penalty_with(4) if earlier is None else earlier.pilot.solution.penalty
    for _ in range(3 if earlier is None else 1):
        working = fitted + np.minimum(size * np.exp(-fitted), LARGEST) - 1
        equations = system.equations(working)
        solution, active = choose_penalty(equations, groups, penalty)
        fitted, penalty = np.clip(system.X.predict(solution.coefs), -LOG_RANGE, LOG_RANGE), solution.penalty
    return LogScale(SplinePilot(system, equations, solution, active, Working(working)), fitted)
