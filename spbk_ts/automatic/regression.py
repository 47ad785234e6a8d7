"""A small regression with ARMA errors by exact maximum likelihood: what `SPBK.fit` gives, without all else."""

from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.arma.roots import is_stable
from spbk_ts.smoothing.arma.whitening import Whitening
from spbk_ts.smoothing.spline.correlated import first_guess, largest_root

_ROUNDS, _HALVINGS = 25, 8
_SETTLED = 0.01  # the gain in −2 times the log-likelihood that is still worth a step
_RIDGE = 1e-3  # of the information. AR and MA terms that cancel each other have none
_DIFFERENCE = 1e-6  # the step for derivatives


class Regression(NamedTuple):
    """The estimates under one `process`; `bread` times the innovations' variance is the covariance of the `coefs`.

    `innovations` are the one-step errors over their `deviations`, and `design` has the whitened columns.
    """

    process: Arma
    coefs: Array
    bread: Array
    innovations: Array
    deviations: Array
    design: Array

    @property
    def variance(self) -> float:
        spare = len(self.innovations) - len(self.coefs) - len(self.process.coefs)
        return float(self.innovations @ self.innovations / spare)


def _whitened(process: Arma, values: Array, skips: Array) -> tuple[Array, Array]:
    if not process.order:
        return values, np.ones(len(values))
    whitening = Whitening.of(process, skips)
    return whitening(values), np.sqrt(whitening.variances)


def _under(process: Arma, columns: Array, skips: Array) -> Regression:
    white, deviations = _whitened(process, columns, skips)
    y, X = white[:, 0], white[:, 1:]
    coefs = (bread := inverse(X.T @ X)) @ (y @ X)
    return Regression(process, coefs, bread, y - X @ coefs, deviations, X)


def _scaled(innovations: Array, deviations: Array) -> Array:
    """So that the least sum of their squares has the highest likelihood."""
    return innovations * np.exp(np.log(deviations).sum() / len(deviations))


def _is_allowed(process: Arma, radius: float) -> bool:
    return all(is_stable(lags, sign * process.coefs[None, own], radius)[0] for lags, own, sign in process.parts())


def _newton_step(found: Regression, columns: Array, skips: Array) -> tuple[Array, float]:
    """That of Gauss and Newton, and what it promises to gain."""
    process, here = found.process, _scaled(found.innovations, found.deviations)
    resid, moves = columns[:, 0] - columns[:, 1:] @ found.coefs, np.diag(np.copysign(_DIFFERENCE, -process.coefs))
    beside = np.array([_scaled(*_whitened(process.with_coefs(process.coefs + move), resid, skips)) for move in moves])
    slopes, variance = (beside - here) / moves.diagonal()[:, None], here @ here / len(here)
    overlap, score = slopes @ found.design, -slopes @ here / variance
    information = (slopes @ slopes.T - overlap @ found.bread @ overlap.T) / variance + _RIDGE * np.eye(len(moves))
    step = inverse(information) @ score
    return step, float(step @ score)


def regress(y: Array, X: Array, skips: Array, process: Arma) -> Regression | None:
    """On rows that each follow so many missing steps. None if there is a process to fit, and no error to fit it to."""
    columns, radius = np.column_stack([y, X]), largest_root(len(y))
    found = _under(Arma.on(), columns, skips)
    if not process.order:
        return found
    if np.abs(found.innovations).max() <= 1e-9 * np.abs(y).max():
        return None
    found = _under(first_guess(process, found.innovations), columns, skips)
    loss = len(y) * np.log(np.sum(_scaled(found.innovations, found.deviations) ** 2))
    for _ in range(_ROUNDS):
        (step, promised), before = _newton_step(found, columns, skips), loss
        for share in 0.5 ** np.arange(_HALVINGS * (promised > _SETTLED)):
            if _is_allowed(moved := found.process.with_coefs(found.process.coefs + share * step), radius):
                other = _under(moved, columns, skips)
                if (lower := len(y) * np.log(np.sum(_scaled(other.innovations, other.deviations) ** 2))) < loss:
                    found, loss = other, lower
                    break
        if before - loss < _SETTLED:
            break
    return found
