"""Predictions of a transformed response, in the units of its column."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from spbk_ts._typing import Array
from spbk_ts.formula.inverse import level_steps
from spbk_ts.state import Fit

_CUTS = ndtr(np.linspace(-3.6, 3.6, 37))  # the law of the noise is summed in slices, which are finest in the tails


@dataclass(frozen=True)
class Levels:
    """For some rows: the further operands of each step back to the level, and the residual's standard deviation."""

    fit: Fit
    operands: Sequence[tuple[Any, ...]]
    volatility: Array

    def of(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            for undo, others in zip(level_steps(self.fit.formula), self.operands, strict=True):
                values = undo.function(values, *others)
        return values

    def mean(self, centre: Array) -> Array:
        """The mean of the level around these predictions, which is not the level of their mean."""
        noise = self.fit.noise
        starts = np.unique(np.append(0, (_CUTS * len(noise.innovations)).astype(int)))
        counts = np.diff(starts, append=len(noise.innovations))
        picks = starts + counts // 2
        slices = np.add.reduceat(noise.innovations, starts) / counts
        weights = counts / counts.sum()

        def draws() -> Any:
            return (noise.tamed(z, k, self.volatility) * self.volatility for z, k in zip(slices, picks, strict=True))

        centre = centre - sum(weight * draw for weight, draw in zip(weights, draws(), strict=True))
        return np.asarray(sum(weight * self.of(centre + draw) for weight, draw in zip(weights, draws(), strict=True)))
