"""All that is random about some simulated paths, drawn before they are run."""

from dataclasses import dataclass, field

import numpy as np

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.forecasting.parameter_draws import DRAWS, ParameterDraws, draw_parameters
from spbk_ts.state import Fit


@dataclass(frozen=True)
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


def draw_inputs(fit: Fit, steps: int, paths: int, rng: np.random.Generator, fit_error: bool = True) -> RandomInputs:
    """Innovations are stratified: each step takes one from each of `paths` equal slices, in random order."""
    arguments.affordable(f"{paths:,} paths × {steps:,} steps", 4 * paths * steps, "Ask for fewer paths or steps.")
    draws = draw_parameters(fit, min(DRAWS, paths - paths % 2), rng) if fit_error and paths > 1 else None
    scales = np.exp(fit.noise.volatility.level_error * rng.standard_normal(paths))
    picks = np.empty((steps, paths), np.int32)
    for row in picks:
        row[:] = (rng.permutation(paths) + rng.random()) * len(fit.noise.innovations) / paths
    return RandomInputs(picks, scales, draws, np.arange(paths) % (len(draws) if draws else 1))
