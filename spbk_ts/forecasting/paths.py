"""Simulating paths. Beyond one step, iterating a nonlinear mean is biased, so the noise must be carried along."""

import numpy as np

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.builder import Design
from spbk_ts.forecasting.future import Future
from spbk_ts.forecasting.recursion import Recursion
from spbk_ts.state import Fit

_LARGEST = 1e100  # paths stop here, so that their sums and squares stay finite


def draw_innovations(fit: Fit, steps: int, paths: int, rng: np.random.Generator) -> Array:
    """Resampled standardised residuals, a row per step.

    Each row takes one draw from each of `paths` equal slices of their distribution, in random order, and is
    centred. So a one-step mean has no simulation error and the quantiles have little.
    """
    arguments.affordable(f"{paths:,} paths × {steps:,} steps", 4 * paths * steps, "Ask for fewer paths or steps.")
    law, draws = fit.volatility.innovations, np.empty((steps, paths))
    for row in draws:
        row[:] = law[((rng.permutation(paths) + rng.random()) * len(law) / paths).astype(int)]
    return draws - draws.mean(axis=1, keepdims=True) if paths >= 100 else draws


def simulate(
    fit: Fit,
    design: Design,
    origin: int,
    future: Future,
    innovations: Array,
    level: bool = False,
    shock: float = 0,
) -> Array:
    """Paths from step `origin` of the design on, a row per step. `shock` is added to the first."""
    recursion, paths = Recursion(fit.formula, design, origin, future, level), np.empty(innovations.shape)
    for step, noise in enumerate(innovations):
        given = recursion.predictors(step, len(noise))
        responses = fit.mean(given, exact=given.count == 1) + fit.sigma(given) * noise + (0 if step else shock)
        responses = np.clip(responses, -_LARGEST, _LARGEST)
        levels = recursion.record(responses)
        paths[step] = np.clip(levels, -_LARGEST, _LARGEST) if level else responses
    return paths
