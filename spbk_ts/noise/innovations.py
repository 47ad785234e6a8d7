"""The distribution of the standardised shocks, from which forecasts resample."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from spbk_ts._typing import Array
from spbk_ts.smoothing.grid import scattered

OUTLIER_SD = 3.5  # a shock beyond this is taken for an accident, whose size does not follow the volatility
MAX_SHOCK = 1.25  # times the largest in the data. Or volatility and shocks drive each other up without bound
_LEAST_COUNT, _MOST_COUNT = 200, 20_000
_NORMAL_COUNT = 10_000


@dataclass(frozen=True, eq=False)
class Innovations:
    """Sorted standardised shocks with a mean of 0, and the absolute size that each had in the data."""

    values: Array
    shock_sizes: Array

    @classmethod
    def normal(cls, scale: float) -> "Innovations":
        values = ndtri((np.arange(_NORMAL_COUNT) + 0.5) / _NORMAL_COUNT)
        return cls(values, scale * np.abs(values))

    @classmethod
    def of(cls, standardised: Array, shocks: Array) -> "Innovations":
        """Evenly spaced quantiles: a new value falls into each of the n + 1 gaps between n old ones equally often."""
        chosen = scattered(len(shocks), 5 * _MOST_COUNT)
        order = chosen[np.argsort(standardised[chosen])]
        count = int(np.clip(len(order), _LEAST_COUNT, _MOST_COUNT))
        ranks = np.clip((np.arange(count) + 0.5) / count * (len(order) + 1) - 1, 0, len(order) - 1)
        return cls(
            np.interp(ranks, np.arange(len(order)), standardised[order]),
            np.abs(shocks[order[np.rint(ranks).astype(int)]]),
        )

    def __len__(self) -> int:
        return len(self.values)

    def largest(self, picks: Array, volatility: Array, seen: Array | float = 0.0) -> Array:
        """How large some of them may be at this volatility.

        No outlier is larger than it was, and no shock much larger than any in the fit or than one `seen` since.
        """
        any_shock = MAX_SHOCK * np.maximum(self.shock_sizes.max(), seen) / volatility
        return np.minimum(np.maximum(self.shock_sizes[picks] / volatility, OUTLIER_SD), any_shock)

    def centred(self) -> "Innovations":
        return Innovations(self.values - self.values.mean(), self.shock_sizes)
