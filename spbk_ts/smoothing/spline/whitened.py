"""A pilot on rows that were made uncorrelated: for the effects of groups, for an ARMA process, or for both."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.arma.regressors import WhitenedRegressors
from spbk_ts.smoothing.groups.layout import GroupLayout
from spbk_ts.smoothing.groups.regressors import GroupedRegressors, GroupSums
from spbk_ts.smoothing.groups.variances import has_variances, improved_roots
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.smoothing.spline.equations import NormalEquations, Solution
from spbk_ts.smoothing.spline.pilot import STARTING_EDF, SplinePilot, Working
from spbk_ts.smoothing.spline.system import SplineSystem

VARIANCE_ROUNDS = 40
_SETTLED = 1e-3  # the squared last step of the random effects' variances, in standard errors
_LEAST_VARIANCE = 1e-6  # of the response's: less noise is lost in sums around zero


@dataclass(frozen=True)
class WhitenedPilot(SplinePilot):
    """A pilot whose `system` and `working` problem are the `original` ones after whitening."""

    original: tuple[SplineSystem, Working] = field(kw_only=True)
    converged: bool = field(kw_only=True)

    @property
    def unwhitened(self) -> tuple[SplineSystem, Working]:
        return self.original

    def whiten(self, column: Array) -> Array:
        return self.system.X.whiten(column)

    @property
    def grouped(self) -> GroupedRegressors | None:
        return self.system.X if isinstance(self.system.X, GroupedRegressors) else None

    @cached_property
    def fitted(self) -> Array:
        (system, working), X = self.original, self.grouped
        common = system.X.predict(self.solution.coefs)
        return common if X is None else common + X.at_rows(X.effects(working.y - common))

    @property
    def _by_row(self) -> tuple[SplineSystem, float]:
        """The system with each row weighted in proportion to its precision, and the precision of a weight of 1."""
        return self.original[0].weighted(self.system.weights), 1.0

    def by_row(self, coefs: Array) -> tuple[SplineSystem, Working]:
        (system, precision), working = self._by_row, self.original[1]
        fitted = system.X.predict(coefs)
        resid = self.whiten(working.y - fitted)
        if self.correction is not None:  # or smoothing them would bring the bias back
            resid += self.system.X.predict(self.solution.bread @ self.correction.score)
        scores = self.system.X.to_rows(self.system.weigh(resid))
        scores /= precision if system.weights is None else precision * system.weights
        variance = working.variance and self.solution.variance / precision
        return system, Working(np.add(fitted, scores, out=fitted), system.weights, variance, working.unit_count_step)

    def with_weights(self, weights: Array | None) -> SplinePilot:
        if self.grouped is None:
            return super().with_weights(weights)
        found = _fit(
            self.system, self.grouped.weighted(weights), self.original[1], self.solution, self.system.choose_penalty
        )
        return replace(self._with_fit_of(found), working=replace(self.working, y=found.working.y))


Chooser = Callable[[NormalEquations, Array], tuple[Solution, Array]]


def next_variances(pilot: SplinePilot, y: Array) -> Sequence[Array] | None:
    """The roots of the random effects' covariances after one more step; None if they have settled."""
    if not isinstance(X := pilot.system.X, GroupedRegressors) or not has_variances(X):
        return None
    solution = pilot.solution
    roots, size = improved_roots(X, y - X.plain.predict(solution.coefs), solution.bread, solution.variance)
    return roots if size > _SETTLED else None


def _fit(
    plain: SplineSystem,
    X: GroupedRegressors,
    working: Working,
    earlier: Solution | None,
    choose: Chooser,
    rounds: int = VARIANCE_ROUNDS,
) -> WhitenedPilot:
    """The penalties in turns with the variances of any random effects."""
    anchor, start = (None, plain.penalty_with(STARTING_EDF)) if earlier is None else (earlier.coefs, earlier.penalty)
    for round_ in range(rounds + 1):
        system, white = SplineSystem(X, plain.terms, X.weights), replace(working, y=X.whiten(working.y))
        equations = replace(system.equations(white.y, anchor), variance=working.variance)
        solution, active = choose(equations, start)
        if anchor is None and solution.variance < _LEAST_VARIANCE:
            return _fit(plain, X, working, solution, choose, rounds)
        pilot = WhitenedPilot(system, equations, solution, active, white, original=(plain, working), converged=True)
        if not rounds or (roots := next_variances(pilot, working.y)) is None:
            return pilot
        if round_ < rounds:
            X, anchor, start = GroupedRegressors(X.sums, roots), solution.coefs, solution.penalty
    return replace(pilot, converged=False)


def grouped_matrix(
    X: Regressors,
    base: Regressors | WhitenedRegressors,
    weights: Array | None,
    layout: GroupLayout,
    earlier: SplinePilot | None,
) -> GroupedRegressors:
    """With the variances of an earlier pilot, if that had any."""
    before = None if earlier is None else earlier.system.X
    roots = before.roots if isinstance(before, GroupedRegressors) else layout.first_roots()
    return GroupedRegressors(GroupSums(layout, X, base, weights), roots)


def keeping(system: SplineSystem) -> Chooser:
    """In the place of a choice of penalties."""
    return lambda equations, penalty: (equations.solve(penalty), np.ones(len(system.terms)))


def fit_grouped(
    system: SplineSystem,
    working: Working,
    layout: GroupLayout,
    earlier: SplinePilot | None = None,
    *,
    rounds: int = VARIANCE_ROUNDS,
) -> WhitenedPilot:
    """Fit the pilot beside the effects of groups. With no `rounds`, the earlier penalties and variances stay."""
    assert isinstance(X := system.X, Regressors)
    start = earlier.solution if earlier is not None and earlier.unwhitened[0].X is X else None
    grouped = grouped_matrix(X, layout.beside(X), system.weights, layout, earlier)
    return _fit(system, grouped, working, start, system.choose_penalty if rounds else keeping(system), rounds)
