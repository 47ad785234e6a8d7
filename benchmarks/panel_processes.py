"""Simulated panels, each with our formula and mgcv's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

BURN_IN = 30
SLOPE = 0.5  # of z, which every process has


def wave(x):
    return np.sin(1.5 * x)


def bend(x):
    return np.log1p(np.exp(2 * x)) / 2


def hump(x):
    return 1.2 * np.exp(-(x**2))


@dataclass(frozen=True)
class PanelProcess:
    """y follows a level, a `curve` in x, a line in z, and any function of its own `lag`.

    x has the autocorrelation `persistence`, and a share `tied` of the level. The series have these standard deviations:
    of their `levels`, of their `slopes` in z, of the `bends` of their curves in x, and of their log `noise_levels`.
    The `shocks` of each date are shared. The noise has the autocorrelation `memory`.
    """

    series: int
    rows: int
    terms: str
    peer_terms: str
    curve: Callable = wave
    lag: Callable | None = None
    persistence: float = 0.5
    tied: float = 0.0
    levels: float = 1.0
    slopes: float = 0.0
    bends: float = 0.0
    noise_levels: float = 0.0
    shocks: float = 0.0
    memory: float = 0.0
    family: str = "gaussian"
    ragged: bool = False
    tails: float = np.inf

    def sample(self, seed, ahead=0):
        rng, count, length = np.random.default_rng(seed), self.series, BURN_IN + self.rows + ahead
        level, slope, tilt, bow, log_size = rng.standard_normal((5, count))
        level, slope, size = self.levels * level, self.slopes * slope, np.exp(self.noise_levels * log_size)
        x, z, noise, y, rows = *rng.standard_normal((2, count)), np.zeros(count), np.zeros(count), []
        for t in range(-BURN_IN, length - BURN_IN):
            x = self.persistence * x + np.sqrt(1 - self.persistence**2) * rng.standard_normal(count)
            z, seen = 0.6 * z + 0.8 * rng.standard_normal(count), x + self.tied * level
            shock = rng.standard_normal(count) if self.tails == np.inf else rng.standard_t(self.tails, count) * 0.8
            noise = self.memory * noise + np.sqrt(1 - self.memory**2) * size * shock
            total = level + self.curve(seen) + (SLOPE + slope) * z + self.shocks * rng.standard_normal()
            total += self.bends * (tilt * seen + bow * np.cos(1.5 * seen)) + (self.lag(y) if self.lag else 0)
            mean = {"gaussian": total, "poisson": np.exp(np.minimum(total, 9)), "binomial": expit(total)}[self.family]
            earlier, y = y, mean + noise
            if self.family != "gaussian":
                y = 1.0 * (rng.poisson(mean) if self.family == "poisson" else rng.random(count) < mean)
            if t >= (-1 if self.lag else 0):
                rows.append(
                    {"g": np.arange(count), "t": t + 1 + 0 * x, "x": seen, "z": z, "y": y, "y1": earlier, "mean": mean}
                )
                rows[-1]["slope"] = SLOPE + slope
        data = pd.DataFrame({name: np.column_stack([row[name] for row in rows]).ravel() for name in rows[0]})
        late = rng.integers(0, self.rows - 7, count) * self.ragged
        return data[data["t"] >= late[data["g"]]].astype({"t": int}).reset_index(drop=True)


FIXED, DYNAMIC = "x + linear(z) + C(g)", "linear(lag(y, 1)) + x + linear(z) + C(g)"
PROCESSES = {
    "long": PanelProcess(20, 200, FIXED, "s(x) + z + g", persistence=0.9, tied=0.5, memory=0.5),
    "few": PanelProcess(20, 30, FIXED, "s(x) + z + g", hump, persistence=0.8, tied=0.7, tails=5),
    "two-way": PanelProcess(
        50, 30, FIXED + " + C(t)", "s(x) + z + g + factor(t)", bend, tied=0.5, noise_levels=0.5, shocks=0.5
    ),
    "short": PanelProcess(500, 8, FIXED, "s(x) + z + g", hump, tied=0.5, noise_levels=0.4),
    "many": PanelProcess(2_000, 8, "x + linear(z) + random(g)", "s(x) + z + s(g, bs='re')", levels=0.6),
    "crossed": PanelProcess(
        60, 25, "x + linear(z) + random(g) + random(t)", "s(x) + z + s(g, bs='re') + s(date, bs='re')", bend, shocks=0.5
    ),
    "slopes": PanelProcess(
        100, 20, "x + random(g) + linear(z):random(g)", "s(x) + z + s(g, bs='re') + s(g, z, bs='re')", slopes=0.4
    ),
    "curves": PanelProcess(30, 60, "x:random(g) + linear(z)", "s(x) + z + s(x, g, bs='fs')", bends=0.4),
    "ragged": PanelProcess(80, 50, FIXED + " + ar(1)", "s(x) + z + g", persistence=0.8, memory=0.6, ragged=True),
    "own lag": PanelProcess(150, 12, DYNAMIC, "y1 + s(x) + z + g", lag=lambda y: 0.6 * y, levels=0.5),
    "strong lag": PanelProcess(
        500, 12, DYNAMIC, "y1 + s(x) + z + g", hump, lambda y: 0.85 * y, noise_levels=0.3, levels=0.3
    ),
    "curved lag": PanelProcess(
        300,
        12,
        "lag(y, 1) + x + linear(z) + C(g)",
        "s(y1) + s(x) + z + g",
        bend,
        lambda y: 1.5 * np.tanh(y / 2),
        levels=0.5,
    ),
    "counts": PanelProcess(200, 12, FIXED, "s(x) + z + g", hump, tied=0.5, family="poisson"),
    "yes or no": PanelProcess(300, 12, DYNAMIC, "y1 + s(x) + z + g", lag=lambda y: 0.8 * y, family="binomial"),
}
