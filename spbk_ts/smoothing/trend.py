"""How a trend goes on beyond the data: from its recent level and slope, damped, and ever less certain."""

from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array

_POINTS = 241
_ERROR_INFLATION = 1.6  # the curve was smoothed with later rows in view, so the rule's errors along it are too small
_HORIZONS = 0.07, 2.0  # the least and the greatest, in lengths of the sample


@dataclass(frozen=True, eq=False)
class Damping:
    """Beyond either end, the slope over the nearest `window` dies away by a factor of e in each `horizon`.

    `errors` are the standard deviations, at some `distances`, of what the trend may do besides. Within the first
    and the last window the curve has `jumped` by so much, which is no part of its slope.
    """

    window: float
    horizon: float
    distances: Array
    errors: Array
    jumped: tuple[float, float] = (0.0, 0.0)

    def _slopes(self, nodes: Array, values: Array, x: Array) -> Array:
        """For each row of values, its slope at the end that each x lies beyond."""
        rows = np.atleast_2d(values)
        inner = np.array([np.interp([nodes[0] + self.window, nodes[-1] - self.window], nodes, row) for row in rows])
        left, right = inner[:, :1] - rows[:, :1] - self.jumped[0], rows[:, -1:] - inner[:, 1:] - self.jumped[1]
        return (np.where(x < nodes[0], left, right) / self.window).reshape(*values.shape[:-1], len(x))

    def added(self, nodes: Array, values: Array, x: Array) -> Array:
        """What the continuation adds at x to the value at the nearest end."""
        beyond = x - np.clip(x, nodes[0], nodes[-1])
        return (
            self._slopes(nodes, values, x) * np.sign(beyond) * -self.horizon * np.expm1(-np.abs(beyond) / self.horizon)
        )

    def slope(self, nodes: Array, values: Array, x: Array) -> Array:
        return self._slopes(nodes, values, x) * np.exp(-np.abs(x - np.clip(x, nodes[0], nodes[-1])) / self.horizon)

    def error(self, nodes: Array, x: Array) -> Array:
        """Past the last of the distances it grows in proportion."""
        beyond = np.abs(x - np.clip(x, nodes[0], nodes[-1]))
        return np.interp(beyond, self.distances, self.errors) * np.maximum(beyond / self.distances[-1], 1)


def fit_damping(nodes: Array, values: Array, edf: float, jumps: Array) -> Damping:
    """The slope lasts as long as the curve's own slopes did. The errors are those that the rule makes along it.

    `jumps` are the part of the values that shifts of level make. They count as errors, and never as a slope.
    """
    length = nodes[-1] - nodes[0]
    points, gap = np.linspace(nodes[0], nodes[-1], _POINTS), length / (_POINTS - 1)
    curve, smooth = np.interp(points, nodes, values), np.interp(points, nodes, values - jumps)
    back, apart = int(np.clip(_POINTS / (2 * max(edf, 1)), 4, _POINTS // 4)), _POINTS // 8
    slopes = (smooth[back:] - smooth[:-back]) / (back * gap)
    lasting = slopes[apart:] @ slopes[:-apart] / max(slopes[:-apart] @ slopes[:-apart], 1e-300)
    horizon = float(np.clip(apart * gap / -np.log(np.clip(lasting, 0.01, 0.999)), *np.multiply(_HORIZONS, length)))
    ahead = np.array([0, 1, 2, 4, 7, 12, 20, 32, 50, 80, 120])
    errors = [0.0]
    for k in ahead[1:]:
        expected = curve[back:-k] - slopes[:-k] * horizon * np.expm1(-k * gap / horizon)
        errors.append(np.sqrt(np.mean((curve[back + k :] - expected) ** 2)))
    inner = np.interp([nodes[0] + back * gap, nodes[-1] - back * gap], nodes, jumps)
    jumped = float(inner[0] - jumps[0]), float(jumps[-1] - inner[1])
    return Damping(back * gap, horizon, ahead * gap, _ERROR_INFLATION * np.maximum.accumulate(errors), jumped)
