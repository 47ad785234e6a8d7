"""The two examples of the paper's Section 6."""

from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.simulation.process import AdditiveProcess, Key

_SUPPORT = {0.5: (-2.58, 2.58), 1.0: (-3.14, 3.14)}


def _sine(height: float, half_period: float, x: Array) -> Array:
    return height * np.sin(np.pi / half_period * x)


def example_6_1(sigma: float = 0.5) -> AdditiveProcess:
    """Y(t) = 1.5 sin(π Y(t−2) / 2) − sin(π Y(t−3) / 2) + σ ε, fitted on lags 1, 2 and 3.

    For σ = 0.5 and σ = 1 the process carries the paper's support.
    """
    components = {1: None, 2: partial(_sine, 1.5, 2), 3: partial(_sine, -1, 2)}
    return AdditiveProcess(components, sigma, burn=2_000, support=_SUPPORT.get(sigma))  # type: ignore[arg-type]


def _truncated_normal(rng: np.random.Generator, size: int) -> Array:
    return ndtri(rng.uniform(ndtr(-2.5), ndtr(2.5), size))


def _volatility(sigma: float, X: dict[Key, Array]) -> Array:
    growth = np.exp(np.abs(list(X.values())).mean(axis=0))
    return sigma * np.sqrt(len(X)) / 2 * (5 - growth) / (5 + growth)


def example_6_2(d: int = 30, sigma: float = 0.1) -> AdditiveProcess:
    """Y(t) = Σ sin(π X(t−α) / 2.5) + σ(X) ε over α = 1, ..., d, with X normal, truncated to [−2.5, 2.5]."""
    return AdditiveProcess(
        {f"lag(x, {lag})": partial(_sine, 1, 2.5) for lag in range(1, arguments.whole("d", d) + 1)},
        partial(_volatility, arguments.number("sigma", sigma, above=0)),
        exog={"x": _truncated_normal},
        burn=0,
        support=(-2.5, 2.5),
    )
