"""Predictions of a transformed response, in the units of its column."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from spbk_ts._typing import Array
from spbk_ts.state import Fit

_CUTS = ndtr(np.linspace(-3.6, 3.6, 37))  # the law of the noise is summed in slices, which are finest in the tails


@dataclass(frozen=True, eq=False)
class Levels:
    """For some rows: the further operands of each step back to the level, the volatility, and any weights."""

    fit: Fit
    operands: Sequence[tuple[Any, ...]]
    volatility: Array
    weights: Array | None

    def of(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            for undo, others in zip(self.fit.level_steps, self.operands, strict=True):
                values = undo.function(values, *others)
        return values

    def mean(self, centre: Array) -> Array:
        """The mean of the level around these predictions, which is not the level of their mean."""
        noise = self.fit.noise
        starts = np.unique(np.append(0, (_CUTS * len(noise.innovations)).astype(int)))
        counts = np.diff(starts, append=len(noise.innovations))
        picks = starts + counts // 2
        slices = np.add.reduceat(noise.innovations.values, starts) / counts
        shares, size = counts / counts.sum(), noise.law.size(self.volatility, self.weights)

        def resids() -> Iterator[Array]:
            for z, pick in zip(slices, picks, strict=True):
                largest = noise.innovations.largest(pick, size)
                yield np.clip(z, -largest, largest) * size

        def responses() -> Iterator[Array]:
            return (noise.law.response(centre, resid - middle, self.weights) for resid in resids())

        def average(values: Iterable[Array]) -> Array:
            return np.asarray(sum(share * value for share, value in zip(shares, values, strict=True)))

        middle = average(resids())
        gap = centre - average(responses()) if noise.law.values != "real" else 0  # slices are coarse for rare counts
        return average(self.of(value + gap) for value in responses())
