"""The likelihood of an ARMA process for the pilot's errors, and Gauss–Newton steps towards its maximum.

The likelihood is exact. It is *restricted* if the pilot's coefficients are integrated out, which allows for what a
trend and the other terms have taken up of the errors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.arma.regressors import WhitenedRegressors
from spbk_ts.smoothing.groups.regressors import GroupedRegressors
from spbk_ts.smoothing.spline.equations import NormalEquations, Solution

_WHITE_NOISE_PRIOR_SD = 2.0  # of the last coefficient, which is not identified where there is no autocorrelation
_RIDGE = 1e-3  # of the information. AR and MA terms that cancel each other have none
_CURVATURE_RANGE = 0.2, 5.0  # how far the last step may correct the information


@dataclass(frozen=True, eq=False)
class Trial:
    """The least-squares problem under one process, from the residuals at the coefficients `anchor`."""

    X: WhitenedRegressors | GroupedRegressors
    anchor: Array
    resid: Array

    def under(self, process: Arma) -> "Trial":
        return Trial(self.X.under(process), self.anchor, self.resid)

    @cached_property
    def innovations(self) -> Array:
        return self.X.whiten(self.resid)

    @property
    def gram(self) -> Array:
        return self.X.gram()

    @cached_property
    def equations(self) -> NormalEquations:
        e = self.innovations
        return NormalEquations(self.gram, self.anchor, self.X.score(e), float(e @ e), len(e) - self.X.absorbed)

    def deviance(self, solution: Solution, variance: float, restricted: bool) -> float:
        """−2 times the log-likelihood, up to a constant, at a given variance of the innovations."""
        squares = self.equations.rss_at(solution.coefs) + solution.penalty @ solution.coefs**2
        volume = -2 * np.log(solution.root.diagonal()).sum() if restricted else 0.0
        prior = _prior_precision(self.X.process) @ self.X.process.coefs**2
        return float(squares / variance + self.X.log_determinant + volume + prior)


def _prior_precision(process: Arma) -> Array:
    return np.append(np.zeros(len(process.names)), [_WHITE_NOISE_PRIOR_SD**-2] * process.white_noise)


class Slopes:
    """The first derivatives of a trial along the process's coefficients, at its solution."""

    def __init__(self, trial: Trial, solution: Solution, restricted: bool) -> None:
        X, process = trial.X, trial.X.process
        self.process, self.solution, self.X = process, solution, X
        resid = trial.resid - X.plain.predict(solution.coefs - trial.anchor)
        self.here = Trial(X, solution.coefs, resid)
        self.innovations, self._gram = self.here.innovations, trial.gram
        self.variance = solution.variance if restricted else max(float(np.mean(self.innovations**2)), 1e-20)
        moves = [process.beside(k) for k in range(len(process.coefs))]
        self._beside, self._steps = [self.here.under(one) for one, _ in moves], np.array([step for _, step in moves])
        self.of_innovations = np.empty((len(moves), X.nobs))
        for row, one in zip(self.of_innovations, self._beside, strict=True):
            np.subtract(one.innovations, self.innovations, out=row)
        self.of_innovations /= self._steps[:, None]
        volumes = np.array([one.X.log_determinant for one in self._beside]) - X.log_determinant
        self.score = -self.of_innovations @ self.innovations / self.variance - volumes / self._steps / 2
        self.score -= _prior_precision(process) * process.coefs
        if restricted:
            self.score -= np.array([np.vdot(solution.bread, change) for change in self.of_gram]) / 2
        self._overlap = np.array([X.score(row) for row in self.of_innovations])
        whole = self.of_innovations @ self.of_innovations.T
        net = (whole - self._overlap @ solution.bread @ self._overlap.T) / self.variance
        self.information = net + np.diag(_prior_precision(process) + _RIDGE)

    @cached_property
    def of_gram(self) -> list[Array]:
        return [(one.gram - self._gram) / step for one, step in zip(self._beside, self._steps, strict=True)]

    def of_scores(self, coefs: Array) -> Array:
        """How the normal equations at some coefficients change: a column for each coefficient of the process."""
        changes = np.array([one.X.score(one.innovations) for one in self._beside]) - self.X.score(self.innovations)
        return (changes / self._steps[:, None] - np.array(self.of_gram) @ (coefs - self.solution.coefs)).T

    def net_of_columns(self) -> Array:
        """`of_innovations`, less what the pilot's columns could imitate, with a row for each observation."""
        found = self.of_innovations.copy()
        for row, overlap in zip(found, self._overlap, strict=True):
            row -= self.X.predict(self.solution.bread @ overlap)
        return found.T

    def covariance(self, meat: Array) -> Array:
        """The sandwich, from the covariance of the sum of `net_of_columns` times the innovations."""
        bread = inverse(self.information)
        return bread @ (meat / self.variance**2 + np.diag(_prior_precision(self.process) + _RIDGE)) @ bread

    def step(self, earlier: "Slopes | None") -> Array:
        """Newton's step. Along the step before it, the information is corrected by how the score really changed."""
        information, coefs = self.information, self.process.coefs
        if earlier is not None and (last := coefs - earlier.process.coefs).any():
            along = information @ last
            ratio = np.clip((earlier.score - self.score) @ last / (along @ last), *_CURVATURE_RANGE)
            information = information + (ratio - 1) * np.outer(along, along) / (along @ last)
        step = inverse(information) @ self.score
        if self.process.white_noise and coefs[-1] + step[-1] < 0:  # a variance stops at 0
            rest = inverse(information[:-1, :-1]) @ (self.score[:-1] + information[:-1, -1] * coefs[-1])
            step = np.append(rest, -coefs[-1])
        return step
