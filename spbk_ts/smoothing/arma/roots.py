"""Whether an autoregression is stable."""

from collections.abc import Callable

import numpy as np

from spbk_ts._typing import Array

LONGEST_LAG = 400  # the check takes time in the square of the lag; beyond this only a sufficient condition is used
_TRIED_AT_ONCE, _ROUNDS = 64, 4  # which find a root to seven digits


def is_stable(lags: Array, coefs: Array, radius: Array | float = 1.0) -> Array:
    """For each row of coefficients, whether all roots of its autoregression lie within the radius (Schur–Cohn)."""
    scaled = coefs / np.asarray(radius)[..., None] ** lags
    stable = np.abs(scaled).sum(axis=1) < 1
    if stable.all() or lags.max() > LONGEST_LAG:
        return stable
    polynomial, stable = np.zeros((len(scaled), lags.max())), np.ones(len(scaled), dtype=bool)
    np.add.at(polynomial.T, lags - 1, scaled.T)  # a lag may have a curve and a line
    while polynomial.size:
        stable &= np.abs(polynomial[:, -1]) < 1
        last, rest = polynomial[:, -1:] * stable[:, None], polynomial[:, :-1] * stable[:, None]
        polynomial = (rest + last * rest[:, ::-1]) / (1 - last**2)
    return stable


def _least(suffices: Callable[[Array], Array], low: float, high: float) -> float:
    """The least value between two that suffices, as the higher does."""
    for _ in range(_ROUNDS):
        values = np.linspace(low, high, _TRIED_AT_ONCE + 1)
        first = int(np.append(suffices(values[1:-1]), True).argmax())
        low, high = values[first : first + 2]
    return float(high)


def growth_factor(lags: Array, coefs: Array) -> float:
    """The factor by which an autoregression grows in a step: its largest root, or 1 if it does not grow."""
    if is_stable(lags, coefs[None])[0] or lags.max() > LONGEST_LAG:
        return 1.0
    with np.errstate(over="ignore"):  # no root is larger than the sum of the coefficients' sizes
        return _least(lambda radii: is_stable(lags, coefs[None], radii), 1.0, 1.01 * np.abs(coefs).sum())


def shrunk_to_stable(lags: Array, coefs: Array, fixed: Array) -> Array:
    """The coefficients, shrunk just enough for their sum with some stable `fixed` ones to be stable.

    Multiplying lag k by λ^k multiplies every root by λ, and so keeps the shape of the dynamics.
    """

    def shrunk(amounts: Array) -> Array:
        return coefs * (1 - amounts[:, None]) ** lags

    if is_stable(lags, (coefs + fixed)[None])[0]:
        return coefs
    amount = _least(lambda amounts: is_stable(lags, shrunk(amounts) + fixed), 0.0, 1.0)
    return shrunk(np.array([amount]))[0]
