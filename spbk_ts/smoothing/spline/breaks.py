"""Jumps and kinks whose place is uncertain."""

from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array

_TAIL = np.array([0.0005, 0.004, 0.015, 0.04, 0.09, 0.16, 0.24, 0.32, 0.41])
SHARES = np.concatenate([_TAIL, [0.5], 1 - _TAIL[::-1]])
_PASSED = np.concatenate([[0.0], SHARES[1:-1], [1.0]])


def quantiles_between(edges: Array, log_chances: Array) -> Array:
    """At SHARES, of a place that lies in the gaps between the edges with these chances, and is uniform within each."""
    passed = np.append(0, np.exp(log_chances - log_chances.max()).cumsum())
    return np.interp(SHARES, passed / passed[-1], edges)


@dataclass(frozen=True, eq=False)
class Break:
    """A jump in a curve (`order` 0) or in its slope (1). `places` are the quantiles, at SHARES, of where it lies.

    Its function is the mean over those places of a unit step, or of a hinge.
    """

    order: int
    places: Array

    @property
    def place(self) -> float:
        return float(self.places[len(self.places) // 2])

    def lies_at(self, other: "Break") -> bool:
        """Whether the two may be in one place."""
        return bool(self.places[3] < other.places[-4] and other.places[3] < self.places[-4])

    def overlaps(self, other: "Break") -> bool:
        """Whether the two may be one and the same. They would then cancel each other, at any size."""
        return self.order == other.order and self.lies_at(other)

    def _passed(self, x: Array) -> Array:
        return np.interp(x, self.places, _PASSED)

    def values(self, x: Array) -> Array:
        if not self.order:
            return self._passed(x)
        area = np.append(0, np.cumsum(np.diff(self.places) * (_PASSED[1:] + _PASSED[:-1]) / 2))
        return np.interp(x, self.places, area) + np.maximum(x - self.places[-1], 0)

    def slopes(self, x: Array) -> Array:
        """A jump has none."""
        return self._passed(x) * self.order

    def doubt(self, x: Array, derivative: int = 0) -> Array:
        """The standard error, for a break of size 1, that comes from not knowing its place.

        The truth lies on one side of a jump or on the other. So wherever both are in play, two standard errors
        must span the whole of it.
        """
        if derivative > self.order:
            return np.zeros(len(x))
        if derivative == self.order:
            passed = self._passed(x)
            return 0.5 * np.sqrt(np.minimum(np.minimum(passed, 1 - passed) / 0.03, 1))
        values = self.values(x)
        rounding = np.minimum(values, values - (x - self.places[-1] + self.values(self.places[-1:])))
        return np.sqrt(np.maximum(rounding, 0) * rounding.max(initial=0))
