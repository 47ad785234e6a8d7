"""All that is random about some simulated paths, drawn before they are run."""

from dataclasses import dataclass, field

import numpy as np

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.forecasting.parameter_draws import DRAWS, ParameterDraws, draw_parameters
from spbk_ts.state import Fit


@dataclass(frozen=True, eq=False)
class RandomInputs:
    """For each path: its innovations, as their places in the noise's list, with a row for each step; a factor on its
    volatility, for the error of σ's level; and `which` of the `draws` it follows, or the estimates if there are none.
    Any `outside` variables that differ between the paths also have a row for each step.
    """

    picks: Array
    scales: Array
    draws: ParameterDraws | None
    which: Array
    outside: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.which)

    def repeated(self, times: int) -> "RandomInputs":
        picks, scales, which = (np.tile(one, times) for one in (self.picks, self.scales, self.which))
        return RandomInputs(picks, scales, self.draws, which, {k: np.tile(v, times) for k, v in self.outside.items()})


def shared_draws(fit: Fit, paths: int, rng: np.random.Generator) -> ParameterDraws | None:
    """The error of the fit, for so many paths of each series."""
    return draw_parameters(fit, min(DRAWS, paths - paths % 2), rng) if paths > 1 else None


def inputs_of_series(
    fit: Fit, series: Array | None, steps: int, paths: int, draws: ParameterDraws | None, rng: np.random.Generator
) -> RandomInputs:
    """For one series of a panel after another; or for a lone one. Their innovations are independent, and stratified:
    each step takes one from each of `paths` equal slices, in random order.
    """
    volatility, count = fit.noise.volatility, 1 if series is None else len(series)
    arguments.affordable(f"{paths:,} paths × {steps:,} steps", 4 * paths * steps, "Ask for fewer paths or steps.")
    errors = np.full(count, volatility.level_error)
    if volatility.by_series is not None and series is not None:
        errors = np.hypot(errors, volatility.by_series.errors_at(series))
    scales = np.exp(errors[:, None] * rng.standard_normal((count, paths))).ravel()
    picks, slices = np.empty((steps, count, paths), np.int32), np.tile(np.arange(paths), (count, 1))
    for row in picks:
        row[:] = (rng.permuted(slices, axis=1) + rng.random((count, 1))) * len(fit.noise.innovations) / paths
    return RandomInputs(picks.reshape(steps, -1), scales, draws, slices.ravel() % (len(draws) if draws else 1))


def draw_inputs(fit: Fit, steps: int, paths: int, rng: np.random.Generator, fit_error: bool = True) -> RandomInputs:
    """For one series."""
    return inputs_of_series(fit, None, steps, paths, shared_draws(fit, paths, rng) if fit_error else None, rng)
