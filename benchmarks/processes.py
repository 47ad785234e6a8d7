"""The processes of the benchmarks.

STANDARD and VARIED were in view while the defaults were chosen. HELD_OUT was not: it shows whether the
defaults carry over to other processes.
"""

import zlib

import numpy as np
from scipy.signal import lfilter

from spbk_ts.simulation.process import AdditiveProcess


def student(rng, size):
    return rng.standard_t(4, size) / np.sqrt(2)


def skewed(rng, size):
    return rng.exponential(size=size) - 1


def autoregressive(phi):
    return lambda rng, size: lfilter([np.sqrt(1 - phi**2)], [1, -phi], rng.standard_normal(size))


def line(slope):
    return lambda x: slope * x


STANDARD = {
    "sine": AdditiveProcess(
        {1: None, 2: lambda v: 1.5 * np.sin(np.pi * v / 2), 3: lambda w: -np.sin(np.pi * w / 2)}, 0.5
    ),
    "linear": AdditiveProcess({1: line(0.5), 2: line(0.3)}),
    "cycle": AdditiveProcess({1: lambda u: 1.1 * u + 0.25 * np.sin(u), 2: line(-0.4)}),
    "persistent": AdditiveProcess({1: lambda u: 1.3 * u + 0.3 * np.tanh(u), 2: line(-0.4)}, 0.7),
    "volatile": AdditiveProcess(
        {
            1: lambda u: -0.4 * (3 - u**2) / (1 + u**2),
            2: lambda v: 0.6 * (3 - (v - 0.5) ** 3) / (1 + (v - 0.5) ** 4),
        },
        lambda X: np.sqrt(0.05 + 0.1 * np.minimum(X[1] ** 2, 4)),
    ),
    "sharp": AdditiveProcess(
        {
            1: lambda u: (0.5 - 1.1 * np.exp(-50 * u**2)) * u,
            2: lambda v: (0.3 - 0.5 * np.exp(-50 * v**2)) * v,
        },
        0.1,
    ),
}

VARIED = {
    "heavy tails": AdditiveProcess({1: lambda u: 1.2 * np.tanh(u), 2: line(-0.3)}, noise=student),
    "skewed": AdditiveProcess({1: lambda u: 0.6 * np.abs(u), 2: lambda v: -0.5 * np.sin(v)}, noise=skewed),
    "outside": AdditiveProcess(
        {1: line(0.5), "x": lambda x: 0.4 * x**2, "lag(x, 1)": lambda x: -np.tanh(2 * x), "z": np.log},
        0.7,
        exog={"x": autoregressive(0.7), "z": lambda rng, size: rng.lognormal(0, 0.7, size)},
    ),
    "seasonal": AdditiveProcess({1: lambda u: 0.6 * np.sin(u), 12: lambda w: 1.3 * np.arctan(w), 13: None}),
    "idle lags": AdditiveProcess(
        {1: lambda u: 1.5 * u / (1 + u**2), 2: lambda v: 0.8 * np.cos(v), **dict.fromkeys(range(3, 9))}, 0.7
    ),
    "weak": AdditiveProcess({1: line(0.12), 2: lambda v: 0.15 * np.cos(1.5 * v), 3: line(-0.08)}),
    "threshold": AdditiveProcess({1: lambda u: np.where(u < 0.3, 0.8 * u, 0.36 - 0.4 * u), 2: line(0.2)}),
    "jump": AdditiveProcess({1: lambda u: 0.4 * u - 0.8 * (u > 0), 2: lambda v: 0.3 * np.tanh(v)}, 0.8),
    "arch": AdditiveProcess(
        {1: line(0.4), 2: lambda v: -0.5 * v * np.exp(-(v**2) / 2)}, lambda X: np.sqrt(0.3 + 0.35 * X[1] ** 2)
    ),
    "logistic": AdditiveProcess(
        {1: lambda u: 0.9 * u - 0.8 * u / (1 + np.exp(-3 * (u - 1))), 2: line(-0.15), 4: line(0.2)}, 0.6
    ),
    "bump": AdditiveProcess(
        {1: line(0.3), "x": lambda x: 1.5 * np.exp(-30 * (x - 0.3) ** 2), "z": lambda z: 0.3 * z**3},
        lambda X: 0.3 + 0.6 * X["x"],
        exog={"x": lambda rng, size: rng.random(size), "z": autoregressive(0.5)},
    ),
    "waves": AdditiveProcess(
        {1: lambda u: 0.7 * np.sin(3 * u), 2: lambda v: 0.5 * np.log1p(v**2), 3: None}, 0.8, noise=student
    ),
}

HELD_OUT = {
    "asymmetric": AdditiveProcess(
        {1: lambda u: 0.35 * u + 0.3 * np.sqrt(1 + u**2), 2: line(0.15), 3: None, 4: line(-0.2)}, noise=skewed
    ),
    "ricker": AdditiveProcess({1: lambda u: u + 1.4 * (1 - np.exp(np.minimum(u, 2))), 2: line(-0.1)}, 0.25),
    "band": AdditiveProcess({1: lambda u: 0.4 * u + 0.55 * u * np.exp(-(u**2) / 3), 2: None}, 0.8),
    "leverage": AdditiveProcess(
        {1: line(0.2), 2: lambda v: 0.4 * np.arctan(2 * v), 5: None},
        lambda X: 0.6 + 0.5 * np.clip(-X[1], 0, 3),
        noise=student,
    ),
    "demand": AdditiveProcess(
        {1: line(0.55), 7: lambda w: 0.3 * np.tanh(w), "x": lambda x: np.logaddexp(2 * x - 1, -x), "lag(x, 1)": None},
        0.6,
        exog={"x": autoregressive(0.85)},
    ),
    "two humps": AdditiveProcess(
        {1: lambda u: 1.6 * np.tanh(1.5 * u), 2: lambda v: -0.25 * v, 3: lambda w: 0.2 * np.cos(2 * w)}, 0.8
    ),
}

ALL = STANDARD | VARIED | HELD_OUT


def seeds(name, nobs, count):
    """Seeds that follow from the process's name and the sample size, so that none can be picked."""
    return np.random.SeedSequence([zlib.crc32(name.encode()), nobs]).spawn(count)


def uniform(rng, size):
    return rng.random(size)


def clock(period):
    return lambda rng, size: (np.arange(size) % period).astype(float)


def peak(centre, width):
    return lambda x: np.exp(-0.5 * ((x - centre) / width) ** 2)


def beside_a_lag(curve, law, volatility, **more):
    return AdditiveProcess({"x": curve, 1: line(0.3)}, volatility, exog={"x": law}, **more)


def working_day(t):
    return 1.2 * peak(31, 1.5)(t) + 0.8 * ((t >= 34) & (t < 70)) + np.sin(np.pi * t / 48) / 2 + peak(76, 3)(t)


# Curves that 20 knots cannot hold, each the first term of its process, and the sample sizes to try them at.
DETAILED = {
    "oscillation": (beside_a_lag(lambda x: np.sin(18 * np.pi * x), uniform, 0.4), [500, 5_000]),
    "waves in the tails": (
        AdditiveProcess({1: lambda u: 0.8 * np.sin(4 * u), 2: line(0.3)}, 0.8, noise=student),
        [2_000, 50_000],
    ),
    "chirp": (
        beside_a_lag(lambda x: 2.5 * np.sqrt(x * (1 - x)) * np.sin(7 / (x + 0.16)), uniform, 0.3),
        [1_000, 5_000],
    ),
    "narrow peak": (
        beside_a_lag(lambda x: 1.5 * peak(0.6, 0.05)(x) + np.tanh(x), autoregressive(0.9), 0.5),
        [1_000, 10_000],
    ),
    "threshold jump": (
        AdditiveProcess({1: lambda u: np.where(u < 0.2, 0.5 * u + 0.7, -0.3 * u - 0.6), 2: line(0.2)}, 0.7),
        [500, 5_000],
    ),
    "small step": (beside_a_lag(lambda x: 0.4 * (x > -0.4) + np.sin(x), autoregressive(0.95), 0.7), [2_000, 50_000]),
    "kink": (AdditiveProcess({1: lambda u: 0.6 - 0.9 * np.abs(u - 0.2), 2: line(0.1)}, 0.5), [500, 20_000]),
    "cusp": (beside_a_lag(lambda x: 2 * np.sqrt(np.abs(x - 0.6)), uniform, 0.3, noise=skewed), [5_000]),
    "working day": (beside_a_lag(working_day, clock(96), 0.4), [1_000, 10_000]),
    "three regimes": (
        AdditiveProcess({1: lambda u: np.select([u < -0.6, u < 0.7], [0.4 * u + 1, -0.5 * u], 0.6 * u - 1.5)}, 0.6),
        [1_000],
    ),
    "sawtooth": (beside_a_lag(lambda x: 1.5 * (3.3 * x % 1), uniform, 0.5), [2_000]),
    "rising pitch": (beside_a_lag(lambda x: np.sin((x + 2.5) ** 2), autoregressive(0.8), 0.5), [3_000]),
    "twin peaks": (
        AdditiveProcess({1: lambda u: 0.4 * u + peak(-0.5, 0.08)(u) - peak(0.7, 0.15)(u), 2: None}, 0.6),
        [3_000],
    ),
    "arches": (beside_a_lag(lambda x: np.abs(np.sin(11 * x)), uniform, lambda X: 0.15 + 0.3 * X["x"]), [5_000]),
    "week of hours": (
        beside_a_lag(lambda t: (1 + (t < 120)) * np.maximum(np.sin(np.pi * (t - 6) / 12), -0.2), clock(168), 0.6),
        [5_000],
    ),
}
