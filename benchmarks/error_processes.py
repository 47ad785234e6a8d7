"""Regressions with autocorrelated errors. Each has an idle step, `law`, and a persistent variable x."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from processes import autoregressive, seeds, student
from scipy.signal import lfilter


def normal(rng, size):
    return rng.standard_normal(size)


@dataclass(frozen=True)
class Regression:
    """y, or its log mean, is trend(time from 0 to 1) + curve(x) + a season + errors of standard deviation `size`."""

    nobs: int
    ar: dict = field(default_factory=dict)
    ma: dict = field(default_factory=dict)
    trend: object = None
    curve: object = np.sin
    persistence: float = 0.8
    season: float = 0.0
    size: float = 1.0
    shocks: object = normal
    volatility: object = None
    family: str = "gaussian"
    level: float = 0.0
    missing: float = 0.0

    def formula(self, with_errors=True):
        terms = ["x", *["trend()"] * (self.trend is not None), *["season(12)"] * bool(self.season), "linear(law)"]
        errors = [f"{name}({list(lags)})" for name, lags in (("ar", self.ar), ("ma", self.ma)) if lags]
        return "y ~ " + " + ".join(terms + errors * with_errors)

    def simulate(self, seed):
        rng, count = np.random.default_rng(seed), self.nobs + 300
        ar, ma = (
            np.array([1] + [sign * c.get(k, 0) for k in range(1, 14)]) for c, sign in ((self.ar, -1), (self.ma, 1))
        )
        x, step = autoregressive(self.persistence)(rng, count), np.arange(self.nobs)
        shocks = self.shocks(rng, count) * (self.volatility(x) if self.volatility else 1)
        errors = self.size * lfilter(ma, ar, shocks)[300:] / np.linalg.norm(lfilter(ma, ar, np.eye(1, 999)[0]))
        x, time = x[300:], step / self.nobs
        y = self.level + self.curve(x) + (self.trend(time) if self.trend else 0) + errors
        y = y + self.season * np.sin(2 * np.pi * step / 12)
        y = rng.poisson(np.exp(y)) if self.family != "gaussian" else y
        frame = pd.DataFrame({"y": 1.0 * y, "x": x, "law": 1.0 * (time >= rng.uniform(0.25, 0.75))})
        frame.loc[rng.random(self.nobs) < self.missing, "y"] = np.nan
        return frame


def flat(time):
    return 0 * time


def wave(time):
    return 1.5 * np.sin(5 * time)


def rise(time):
    return 3 * np.tanh(4 * time - 2)


def half_sine(x):
    return 0.4 * np.sin(x)


REGRESSIONS = {
    "AR 0.7, flat trend": Regression(200, {1: 0.7}, trend=flat, season=1),
    "AR 0.5, short": Regression(100, {1: 0.5}, trend=wave, curve=np.tanh),
    "AR 0.85, no trend": Regression(500, {1: 0.85}, persistence=0.95),
    "AR 0.9, long": Regression(5_000, {1: 0.9}, trend=wave, curve=lambda x: 0.3 * x**2, persistence=0.9),
    "AR(2), heavy tails": Regression(300, {1: 1.1, 2: -0.35}, trend=rise, shocks=student),
    "AR -0.5": Regression(200, {1: -0.5}, trend=wave, curve=np.abs),
    "MA": Regression(200, ma={1: 0.7}, trend=rise, curve=lambda x: np.exp(-(x**2))),
    "ARMA": Regression(400, {1: 0.7}, {1: 0.4}, trend=wave),
    "seasonal AR": Regression(360, {1: 0.4, 12: 0.35}, trend=rise, season=2),
    "seasonal MA": Regression(240, ma={1: 0.4, 12: 0.5}, trend=flat, curve=np.tanh, season=1),
    "volatile, with gaps": Regression(400, {1: 0.7}, trend=wave, volatility=lambda x: np.exp(0.4 * x), missing=0.1),
    "counts": Regression(
        300, {1: 0.7}, trend=lambda t: 0.5 * t, curve=half_sine, size=0.3, family="poisson", level=2.5
    ),
    "small counts": Regression(
        500,
        {1: 0.8},
        trend=lambda t: 0.4 * np.sin(4 * t),
        curve=half_sine,
        size=0.5,
        family="negative_binomial",
        level=0.7,
    ),
}


def samples(name, count):
    process = REGRESSIONS[name]
    return [process.simulate(seed) for seed in seeds(name, process.nobs, count)]
