"""The pilot under a family: penalised iteratively reweighted least squares.

Each round linearises the model, and chooses the penalties for that working model as for least squares. All that
follows the pilot then treats the last working response as it would any weighted one (Liu, Yang and Härdle, 2011).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.families import Family, is_averaged
from spbk_ts.smoothing.dependence import Dependence
from spbk_ts.smoothing.dispersion import count_dispersion, most_likely_alpha
from spbk_ts.smoothing.groups.grouping import Grouping
from spbk_ts.smoothing.groups.layout import GroupLayout
from spbk_ts.smoothing.groups.variances import group_edf
from spbk_ts.smoothing.spline.correlated import fit_correlated
from spbk_ts.smoothing.spline.equations import NormalEquations
from spbk_ts.smoothing.spline.pilot import MUTED_WEIGHT, STARTING_EDF, Scoring, SplinePilot, Working
from spbk_ts.smoothing.spline.system import SplineSystem
from spbk_ts.smoothing.spline.whitened import fit_grouped

_ROUNDS = 100
_CHOOSING_ROUNDS = 14  # the penalties may circle for ever; after this they stay
_HALVINGS = 30
_SETTLED = 0.05  # the estimated squared distance to convergence, in standard errors
_EXACT = 1e-15  # the squared last step of a model without curves, whose result must be statsmodels'
_EXACT_BESIDE_GROUPS = 1e-9  # the same where sums by group leave more rounding
_PATIENCE = 5  # rounds for which means may keep running to the edge, once the fit no longer gains by it


def eased_at_edges(y: Array, weights: Array | None, family: Family, levels: Grouping) -> Array:
    """The response, with half an event in each group whose fixed level would otherwise have no finite estimate."""
    if not (levels.fixed and family.discrete):
        return y
    at_edge = np.any([levels.sums(y != edge) == 0 for edge in [0, 1][: 1 + family.bounded]], axis=0)[levels.codes]
    trials = levels.sums(weights if is_averaged(y, weights) else None)[levels.codes]
    return np.where(at_edge, np.abs(y - 0.5 / trials), y)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A response under a family. The pilot is fitted to (the linear predictor − `offset`) / `unit`."""

    y: Array
    family: Family
    weights: Array | None
    offset: Array | float
    centre: float
    unit: float
    dependence: Dependence
    layout: GroupLayout | None

    @classmethod
    def of(
        cls,
        y: Array,
        family: Family,
        weights: Array | None,
        offset: Array | None,
        dependence: Dependence,
        layout: GroupLayout | None = None,
    ) -> "Likelihood":
        start = family.predictor(family.start(y)) - (0 if offset is None else offset)
        centre = float(np.average(start, weights=weights))
        unit = float(start.std()) or 1.0
        return cls(y, family, weights, centre + (0 if offset is None else offset), centre, unit, dependence, layout)

    @property
    def _prior(self) -> Array | float:
        return 1.0 if self.weights is None else self.weights

    @property
    def _reach(self) -> float:
        """How far from the pilot the working model still holds."""
        return self.family.large_step(self.centre) / self.unit

    def _means(self, fitted: Array) -> Array:
        return self.family.mean(self.offset + self.unit * fitted)

    def _variance_factor(self, resid: Array, weights: Array, means: Array, edf: float) -> float:
        """What a squared residual times its weight averages: for counts, 1 unless the data clearly say otherwise."""
        squares = weights * resid**2
        if not self.family.discrete:
            return float(squares.sum() / max(len(squares) - edf, 1))
        averaged = is_averaged(self.y, self.weights)
        usual = 1.0 if averaged else float(np.mean(np.square(self._prior)) / np.mean(self._prior))
        if self.family.bounded and not averaged:  # a yes or no has no variance but that of its chance
            return usual
        squares, variances = (squares, self._prior) if averaged else (squares / self._prior, 1.0)
        return usual * max(count_dispersion(squares, variances * self.family.variance(means), edf).credible, 1e-6)

    def _linearised(self, fitted: Array, edf: float) -> tuple[Working, Array, float]:
        """The model linearised at these values, its residuals, and what its weights were divided by."""
        means = self._means(fitted)
        slopes, variances = self.unit * self.family.slope(means), self.family.variance(means)
        resid, weights = (self.y - means) / slopes, self._prior * slopes**2 / variances
        variance, total = self._variance_factor(resid, weights, means, edf), float(weights.mean())
        one = (1 / self._prior if is_averaged(self.y, self.weights) else 1.0) / np.abs(slopes)
        unit_count_step = one * np.ones(len(resid)) if self.family.discrete else None
        nominal = 1 / total if self.family.discrete else None
        working = Working(fitted + resid, weights / total, max(variance / total, 1e-20), unit_count_step, nominal)
        return working, resid, total

    def working_at(self, fitted: Array, edf: float) -> Working:
        return (self._with_alpha(fitted, 0) if self.family.estimates_alpha else self)._linearised(fitted, edf)[0]

    def _with_alpha(self, fitted: Array, edf: float) -> "Likelihood":
        means, averaged = self._means(fitted), is_averaged(self.y, self.weights)
        times, weights = (self._prior, 1.0) if averaged else (1.0, self._prior / np.mean(self._prior))
        alpha = most_likely_alpha(times * self.y, times * means, times, weights, edf, self.family.alpha)
        return replace(self, family=self.family.with_alpha(alpha))

    def _improved(
        self, old: Array | None, new: Array, fitted: Array, values: Array, penalty: Array
    ) -> tuple[Array, Array]:
        """The new coefficients and their values, or as much of the way to them as lowers the penalised deviance."""
        if old is None:  # a first step must at least do better than the constant
            old, fitted = 0 * new, 0 * values
        if np.abs(values - fitted).max() * self.unit < 1e-3 * min(self.unit, 1):
            return new, values

        def loss(coefs: Array, at: Array) -> float:
            return self.family.deviance(self.y, self._means(at), self.weights) + float(penalty @ coefs**2)

        before = loss(old, fitted)
        for _ in range(_HALVINGS):
            if loss(new, values) <= before + 1e-9 * abs(before):
                break
            new, values = (old + new) / 2, (fitted + values) / 2
        return new, values

    def _separated_rows(self, before: Array, after: Array) -> Array:
        """The rows whose response lies at an edge of its range, and whose mean has just gone much nearer to it."""
        gaps = [np.abs(self.y - self._means(fitted)) for fitted in (before, after)]
        return np.asarray(self.family.at_boundary(self.y) & ((gaps[1] < 0.7 * gaps[0]) | (gaps[1] < 1e-12)))

    def pilot(self, system: SplineSystem, earlier: SplinePilot | None = None) -> SplinePilot:
        """Fit the pilot, from the values of an earlier one if there is any.

        Where a term separates the zeros from the rest, the likelihood has no maximum. Those rows are then given half
        an event between them, as Firth's correction would give a single level of a factor.
        """
        if not self.dependence.process.order and self.layout is None:
            return self._independent(system, earlier)
        if earlier is None:  # smooth curves, as a start that has not followed the errors
            earlier = self._independent(system.with_terms([t.smoothest(STARTING_EDF) for t in system.terms]), None)
        return self._correlated(system, earlier) if self.layout is None else self._grouped(system, earlier, self.layout)

    def _for(self, scoring: Scoring) -> "Likelihood":
        """With the response and the alpha that a pilot was fitted with."""
        return replace(self, y=scoring.response, family=self.family.with_alpha(scoring.alpha))

    def _with_muted_levels(self, scoring: Scoring, levels: Grouping) -> Scoring:
        """A series that is always 0, or always 1, says nothing of the other terms."""
        if (
            scoring.muted is not None
            or not (muted := (eased := eased_at_edges(self.y, self.weights, self.family, levels)) != self.y).any()
        ):
            return scoring
        return scoring._replace(response=np.where(muted, eased, scoring.response), muted=muted)

    def _muted(self, fitted: Array, edf: float, scoring: Scoring) -> Working:
        working = self._linearised(fitted, edf)[0]
        if scoring.muted is None or working.known_weights is None:
            return working
        return replace(working, known_weights=working.known_weights * np.where(scoring.muted, MUTED_WEIGHT, 1))

    def _grouped(self, system: SplineSystem, pilot: SplinePilot, layout: GroupLayout) -> SplinePilot:
        """Penalised quasi-likelihood (Breslow and Clayton, 1993): each working model gets a step of the variances."""
        assert pilot.scoring is not None
        scoring, fitted, edf = self._with_muted_levels(pilot.scoring, layout.main_grouping), pilot.fitted, 0.0
        model, exact = self._for(scoring), not (system.terms or self.dependence.process.order)
        for round_ in range(_ROUNDS):
            rounds, active = int(round_ < _CHOOSING_ROUNDS or exact), pilot.active
            model = model._with_alpha(fitted, edf) if self.family.estimates_alpha and rounds else model
            working = model._muted(fitted, edf, scoring)
            weighted = system.weighted(working.known_weights)
            if self.dependence.process.order:
                penalty = None if rounds else pilot.solution.penalty
                pilot = fit_correlated(
                    weighted, working, self.dependence, pilot, rounds=rounds, penalty=penalty, layout=layout
                )
            else:
                pilot = fit_grouped(weighted, working, layout, pilot, rounds=rounds)
            pilot = pilot if rounds else replace(pilot, active=active, converged=True)
            assert pilot.grouped is not None
            move, edf = pilot.fitted - fitted, pilot.solution.edf.sum() + group_edf(pilot.grouped, pilot.solution.bread)
            fitted = fitted + np.clip(move, -2 * self._reach, 2 * self._reach)
            step = weighted.weigh(move) @ move / pilot.solution.variance
            near = step < (_EXACT_BESIDE_GROUPS if exact else _SETTLED * (1 + pilot.solution.edf.sum()))
            if settled := round_ > 0 and pilot.converged and near and np.abs(move).max() < self._reach / 4:
                break
        alpha = model.family.alpha if self.family.estimates_alpha else None
        return replace(pilot, scoring=scoring._replace(alpha=alpha, converged=bool(settled)))

    def residuals(self, fitted: Array, pilot: SplinePilot) -> Array:
        assert pilot.scoring is not None
        working = self._for(pilot.scoring)._muted(fitted, 0, pilot.scoring)
        return np.asarray((working.y - fitted) * working.known_weights / pilot.unwhitened[1].known_weights)

    def mean_and_slope(self, fitted: Array) -> tuple[Array, Array | float]:
        return (means := self._means(fitted)), self.unit * self.family.slope(means)

    def log_weights(self, fitted: Array) -> Array | float:
        means, slopes = self.mean_and_slope(fitted)
        return np.asarray(np.log(slopes**2 / self.family.variance(means)))

    def _correlated(self, system: SplineSystem, pilot: SplinePilot) -> SplinePilot:
        """Generalised estimating equations: each working model gets a step of the process of its Pearson residuals."""
        assert (scoring := pilot.scoring) is not None
        model, fitted = self._for(scoring), pilot.fitted
        for round_ in range(_ROUNDS):
            edf, choosing = pilot.solution.edf.sum(), round_ < _CHOOSING_ROUNDS
            model = model._with_alpha(fitted, edf) if self.family.estimates_alpha and choosing else model
            working, active = model._linearised(fitted, edf)[0], pilot.active
            settings: dict[str, Any] = {"rounds": 1} if choosing else {"rounds": 0, "penalty": pilot.solution.penalty}
            pilot = fit_correlated(system.weighted(working.known_weights), working, self.dependence, pilot, **settings)
            pilot = pilot if choosing else replace(pilot, active=active, converged=True)
            move = system.X.predict(pilot.solution.coefs) - fitted
            fitted = fitted + move * min(1, self._reach / max(np.abs(move).max(), 1e-300))
            step = pilot.whiten(move)
            if (
                settled := round_ > 0
                and pilot.converged
                and step @ step < _SETTLED * (1 + edf) * pilot.solution.variance
            ):
                break
        alpha = model.family.alpha if self.family.estimates_alpha else None
        return replace(pilot, scoring=scoring._replace(alpha=alpha, converged=bool(settled)))

    def _independent(self, system: SplineSystem, earlier: SplinePilot | None) -> SplinePilot:
        found, separated = self._iterate(system, earlier)
        if not separated.any():
            return found
        share = 0.5 / np.sum(self._prior * separated if is_averaged(self.y, self.weights) else separated)
        eased = replace(self, y=self.y + separated * np.where(self.y == 0, share, -share))
        again = eased._iterate(system, None)[0]
        assert again.scoring is not None
        change, X = again.solution.coefs - found.solution.coefs, system.X
        divergence = np.array([*(np.linalg.norm(change[span]) for span in X.spans), *np.abs(change[X.fixed][1:])])
        return replace(
            again, scoring=again.scoring._replace(separated=separated, divergence=divergence, response=eased.y)
        )

    def _iterate(self, system: SplineSystem, earlier: SplinePilot | None) -> tuple[SplinePilot, Array]:
        if earlier is None or earlier.scoring is None:
            fitted = (self.family.predictor(self.family.start(self.y)) - self.offset) / self.unit
            model, first_choice = replace(self, family=self.family.with_alpha(self.family.alpha or 1e-3)), 1
        else:
            fitted, first_choice = earlier.system.X.predict(earlier.solution.coefs), 0
            model = replace(self, family=self.family.with_alpha(earlier.scoring.alpha))
        coefs, edf, curved, waited = None, 0.0, 0.0, 0
        penalty, active, total = system.penalty_with(8), np.ones(len(system.terms)), 0.0
        for round_ in range(_ROUNDS):
            if self.family.estimates_alpha and coefs is not None and (round_ < _CHOOSING_ROUNDS or not system.terms):
                model = model._with_alpha(fitted, curved)
            before, (working, resid, total) = total, model._linearised(fitted, edf)
            weighted, penalty = system.weighted(working.known_weights), penalty * (before or total) / total
            equations = _equations(weighted, working, resid, coefs)
            if first_choice <= round_ < _CHOOSING_ROUNDS and system.terms:
                solution, active = system.choose_penalty(equations, penalty)
            else:
                solution = equations.solve(penalty)
            penalty, edf, curved = solution.penalty, solution.edf.sum(), solution.edf[system.X.fixed.stop :].sum()
            aim = system.X.predict(solution.coefs)
            coefs, values = model._improved(coefs, solution.coefs, fitted, aim, total * penalty)
            solution = replace(solution, coefs=coefs)
            moves = (aim - fitted) ** 2
            step = float(weighted.weigh(moves).sum()) / solution.variance
            left = float(weighted.weigh(moves) @ moves) / solution.variance + step * edf / len(moves)
            separated = self._separated_rows(fitted, values) if left < _SETTLED else np.zeros(1, dtype=bool)
            fitted, waited = values, (waited + 1) * bool(separated.any())
            settled = round_ > first_choice and (left < _SETTLED if system.terms else step < _EXACT) and not waited
            if settled or waited >= _PATIENCE:
                break
        alpha = model.family.alpha if self.family.estimates_alpha else None
        scoring = Scoring(alpha, left < _SETTLED, self.y, self._reach)
        return SplinePilot(weighted, equations, solution, active, working, scoring), separated

    def constant(self, rest: Array, pilot: SplinePilot) -> float:
        """The most likely constant, beside what the terms add to the linear predictor."""
        assert pilot.scoring is not None
        model = self._for(pilot.scoring)
        found = float(pilot.solution.coefs[0])
        for _ in range(_ROUNDS if pilot.system.terms else 0):
            working, resid, _ = model._linearised(found + rest / self.unit, 0)
            found += (step := float(np.clip(np.average(resid, weights=working.known_weights), -0.5, 0.5)))
            if abs(step) < 1e-4:
                break
        return self.centre + self.unit * found


def _equations(system: SplineSystem, working: Working, resid: Array, anchor: Array | None) -> NormalEquations:
    """Those of the working model, whose residuals from the anchor are known already."""
    if anchor is None:
        return replace(system.equations(working.y), variance=working.variance)
    weighted = system.weigh(resid)
    return NormalEquations(
        system.gram, anchor, system.X.score(weighted), float(weighted @ resid), len(resid), working.variance
    )
