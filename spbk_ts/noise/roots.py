"""Whether an autoregression is stable."""

import numpy as np

from spbk_ts._typing import Array

LONGEST_LAG = 400  # the check takes time in the square of the lag; beyond this only a sufficient condition is used
_RADII_PER_ROUND, _ROUNDS = 64, 7  # which find a root to twelve digits


def is_stable(lags: Array, coefs: Array, radius: Array | float = 1.0) -> Array:
    """For each row of coefficients, whether all roots of its autoregression lie within the radius (Schur–Cohn)."""
    scaled = coefs / np.asarray(radius)[..., None] ** lags
    stable = np.abs(scaled).sum(axis=1) < 1
    if stable.all() or lags.max() > LONGEST_LAG:
        return stable
    polynomial, stable = np.zeros((len(scaled), lags.max())), np.ones(len(scaled), dtype=bool)
    polynomial[:, lags - 1] = scaled
    while polynomial.size:
        stable &= np.abs(polynomial[:, -1]) < 1
        last, rest = polynomial[:, -1:] * stable[:, None], polynomial[:, :-1] * stable[:, None]
        polynomial = (rest + last * rest[:, ::-1]) / (1 - last**2)
    return stable


def growth_factor(lags: Array, coefs: Array) -> float:
    """The factor by which an autoregression grows in a step: its largest root, or 1 if it does not grow."""
    if is_stable(lags, coefs[None])[0] or lags.max() > LONGEST_LAG:
        return 1.0
    low, high = 1.0, 1.01 * np.abs(coefs).sum()  # no root is larger than that sum
    for _ in range(_ROUNDS):
        radii = np.linspace(low, high, _RADII_PER_ROUND + 1)
        with np.errstate(over="ignore"):
            first = int(np.append(is_stable(lags, coefs[None], radii[1:-1]), True).argmax())
        low, high = radii[first : first + 2]
    return float(high)
