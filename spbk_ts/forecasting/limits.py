"""Every limit on simulated paths, and the record of how often each binds. benchmarks/limits.py shows what they earn."""

from enum import Enum

import numpy as np

from spbk_ts._typing import Array

MAX_MEAN_SHIFT_SD = 0.8  # of the response. In a tiny sample the estimates' normal law allows absurd errors
MAX_LOG_SHIFT = 2.0  # the same in a logarithm or a logit. Where events are rare the error is large, but only downwards
MAX_LEVEL = 20  # times the largest value of the data, or the median path if that is larger
OVERFLOW = 1e100  # paths stop here, so that their sums and squares stay finite
_NOTED_SHARE = 0.025  # of the paths: a limit that binds on more shapes the ends of a 95% interval


class Limit(Enum):
    """Each with what a reader is told if it binds often."""

    STABLE_DRAWS = (
        "The estimates are close to a unit root: {share} of their draws were explosive, and were shrunk to be stable. "
        "The intervals do not allow for explosive growth."
    )
    MEAN_SHIFT = (
        "The estimates are so uncertain here that their error was capped on {share} of the paths, so the intervals "
        "may be too narrow."
    )
    FITTED_RANGE = (
        "On {share} of the paths a past value of the response was held within the fitted ones, in a term that has no "
        "estimate beyond them or would explode there."
    )
    SHOCKS = (
        "On {share} of the paths a shock was capped near the largest in the data, so the intervals do not allow for "
        "volatility beyond any that the data have seen."
    )
    LEVEL = (
        f"The level explodes on {{share}} of the simulated paths, which are held at {MAX_LEVEL} times the data or "
        "their median. Rely on the median, quantile(0.5), or use a shorter horizon or a milder transform."
    )


class Limits:
    """For each limit, the largest share of the paths on which it bound at any step."""

    def __init__(self) -> None:
        self.shares = dict.fromkeys(Limit, 0.0)

    def count(self, limit: Limit, share: float) -> None:
        self.shares[limit] = max(self.shares[limit], float(share))

    def clip(self, limit: Limit, values: Array, low: Array | float, high: Array | float) -> Array:
        """One step's values within their bounds."""
        clipped = np.minimum(np.maximum(values, low), high)
        self.count(limit, np.count_nonzero(clipped != values) / clipped.size)
        return clipped

    def cap_levels(self, levels: Array, largest_seen: Array | float) -> Array:
        """Cap back-transformed paths, so that a few huge ones don't dominate the mean. Each row has its own cap."""
        if not len(rows := np.flatnonzero(np.abs(levels).max(axis=1) > MAX_LEVEL * largest_seen)):
            return levels
        capped = levels.copy()
        for row in rows:
            largest = MAX_LEVEL * max(np.median(np.abs(levels[row])), np.broadcast_to(largest_seen, len(levels))[row])
            capped[row] = self.clip(Limit.LEVEL, levels[row], -largest, largest)
        return capped

    def notes(self) -> dict[Limit, str]:
        """On those that bound often enough to matter."""
        often = {limit: share for limit, share in self.shares.items() if share > _NOTED_SHARE}
        return {limit: limit.value.format(share=f"{share:.0%}") for limit, share in often.items()}
