"""Simulating paths. Beyond one step, iterating a nonlinear mean is biased, so the noise must be carried along."""

import numpy as np

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.table import Table
from spbk_ts.forecasting.future import Future
from spbk_ts.forecasting.recursion import LARGEST, Recursion
from spbk_ts.state import Fit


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


@arguments.within_memory("The forecast")
def simulate(
    fit: Fit, table: Table, origin: int, future: Future, innovations: Array, level: bool = False, shock: float = 0
) -> Array:
    """Paths from step `origin` of the table on, a row per step. `shock` is added to the first."""
    paths = np.empty(innovations.shape)
    recursion = Recursion(fit.formula, table, origin, future, len(innovations[0]), level)
    for step, noise in enumerate(innovations):
        given = recursion.predictors(step)
        responses = fit.mean(given, exact=given.count == 1) + fit.sigma(given) * noise + (0 if step else shock)
        responses = np.clip(responses, -LARGEST, LARGEST)
        levels = recursion.record(responses)
        paths[step] = levels if level else responses
    return paths
