"""The default pilot: penalised cubic splines of all components at once."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.spline.equations import NormalEquations, Solution
from spbk_ts.smoothing.spline.penalty import tilted_penalty
from spbk_ts.smoothing.spline.system import SplineSystem

_UNDERSMOOTHING = 0.3  # the share of the chosen penalty that the pilot of coefficients and tests keeps
_FAMILY_UNDERSMOOTHING = 0.15  # a family's weights are low just where a curve is extreme
_LEAST_EDF = 5  # or the bias of a term that was shrunk to a line would leak into the others
_LEAST_VARYING_EDF = 7  # a varying coefficient may bend most just where its multiplier is small
_COLLINEARITY_POWER = 1.5  # the cap on a direction's penalty falls as this power of what other terms leave of it
_TILT = 1.0  # leaves the intervals of a true line about three degrees of freedom
MUTED_WEIGHT = 1e-9  # next to none, but enough to set a level of their own
STARTING_EDF = 6  # of each term, in the first round of the choice of penalties


@dataclass(frozen=True, eq=False)
class Working:
    """A least-squares problem: the response, and the weights that its rows have before any volatility is estimated.

    Under a family, the `variance` of a row of weight 1 is known too. `unit_count_step` is what one more count would
    add to y. The `nominal_variance` is the family's own, whatever the residuals say.
    """

    y: Array
    known_weights: Array | None = None
    variance: float | None = None
    unit_count_step: Array | None = None
    nominal_variance: float | None = None

    def standardised(self, resid: Array) -> Array:
        return resid if self.known_weights is None else resid * np.sqrt(self.known_weights)


class Scoring(NamedTuple):
    """How a likelihood was maximised: any estimate of alpha, and whether the rounds converged.

    The working model holds within `reach` of the pilot. If some rows were `separated`, the `response` was moved off its
    boundary there, and `divergence` is how much that changed each curve, and then each linear coefficient.
    The `muted` rows, whose fixed level has no finite estimate, have next to no weight.
    """

    alpha: float | None
    converged: bool
    response: Array
    reach: float
    separated: Array | None = None
    divergence: Array | None = None
    muted: Array | None = None


class Correction(NamedTuple):
    """What was added to the `score` to remove its bias. It is `complete` if that made the score zero.

    It grows with the coefficients that it moves, at the rate `slope`, and so passes on more of their error. The part
    for a link takes a share, `shrinkage`, off all coefficients and so off their errors.
    """

    score: Array
    slope: float
    complete: bool
    shrinkage: float = 0.0

    def amplified(self, influence: Array, bread: Array) -> Array:
        """The coefficients' influence, from what it would be if the correction were a constant."""
        move, influence = bread @ self.score, (1 - self.shrinkage) * influence
        return influence + np.outer(
            self.slope / (1 - self.slope) * move, self.score @ influence / (self.score @ move or 1)
        )


@dataclass(frozen=True, eq=False)
class SplinePilot:
    """A fitted pilot. `active` is each term's probability of not being zero.

    The rows of its `system` and `working` problem have uncorrelated errors: see `WhitenedPilot`.
    Weights that were estimated from a series' few residuals favour whatever error the coefficients have. That takes a
    share, the `weight_feedback`, off their information.
    """

    system: SplineSystem
    equations: NormalEquations
    solution: Solution
    active: Array
    working: Working
    scoring: Scoring | None = None
    correction: Correction | None = None
    weight_feedback: float = 0.0

    @property
    def unwhitened(self) -> tuple[SplineSystem, Working]:
        """The problem on the rows of the data."""
        return self.system, self.working

    def whiten(self, column: Array) -> Array:
        """From the rows of the data to those of the system."""
        return column

    def amplified(self, influence: Array, solution: Solution) -> Array:
        """The influence of the scores on some coefficients, with what the weights and any correction add to it."""
        influence = influence / (1 - self.weight_feedback) if self.weight_feedback else influence
        return influence if self.correction is None else self.correction.amplified(influence, solution.bread)

    @property
    def fitted(self) -> Array:
        """The sum of all terms at the rows of the data."""
        return self.unwhitened[0].X.predict(self.solution.coefs)

    def by_row(self, coefs: Array) -> tuple[SplineSystem, Working]:
        """A problem on the rows of the data, taken as uncorrelated, whose residuals at `coefs` have the same scores."""
        return self.system, self.working

    def with_weights(self, weights: Array | None) -> "SplinePilot":
        return self._with_fit_of(fit_spline_pilot(self.system.weighted(weights), self.working, self.solution))

    def _with_fit_of(self, found: "SplinePilot") -> "SplinePilot":
        """With the system and the solution of a fit under other weights."""
        return replace(
            self,
            system=found.system,
            equations=found.equations,
            solution=found.solution,
            active=found.active,
            weight_feedback=0.0,
        )


def fit_spline_pilot(system: SplineSystem, working: Working, earlier: Solution | None = None) -> SplinePilot:
    """Fit the pilot to a standardised response and choose its penalties, starting from an earlier fit if any."""
    anchor, start = (None, system.penalty_with(STARTING_EDF)) if earlier is None else (earlier.coefs, earlier.penalty)
    equations = system.equations(working.y, anchor)
    solution, active = system.choose_penalty(equations, start)
    if earlier is None and solution.variance < 1e-6:  # so little noise is lost in sums around zero
        return fit_spline_pilot(system, working, solution)
    return SplinePilot(system, equations, solution, active, working)


def undersmooth(pilot: SplinePilot) -> Solution:
    """The pilot with too little smoothing for its bias to matter: the basis of linear coefficients and tests.

    The cap keeps a few degrees of freedom in a term that the likelihood shrank to a line. It is lowered in the
    directions that other terms can imitate, since there a penalty bites harder and its bias spreads to them.
    """
    system, solution = pilot.system, pilot.solution
    cap = system.penalty_with(_LEAST_VARYING_EDF if system.has_multipliers else _LEAST_EDF)
    for span in system.X.spans:
        unshared = solution.partial(span)[0].diagonal() / system.gram.diagonal()[span]
        cap[span] *= np.clip(unshared, 1e-3, 1) ** _COLLINEARITY_POWER
    share = _UNDERSMOOTHING if pilot.scoring is None else _FAMILY_UNDERSMOOTHING
    return pilot.equations.solve(system.with_fixed_df(np.minimum(share * solution.penalty, cap), system.gram))


def for_intervals(pilot: SplinePilot, undersmoothed: Solution) -> Solution:
    """The pilot that intervals are centred on. Where the data cannot rule a bend out, it is left free.

    That takes a curve's roughness to be even, and its own affair. So it is also undersmoothed if it has fine detail,
    or if it can be imitated: by interactions or, as a trend can, by autocorrelated noise.
    """
    system = pilot.system
    penalty = tilted_penalty(pilot.solution, system.groups, system.X.nobs, system.inflation, _TILT)
    for span, term in zip(system.X.spans, system.terms, strict=True):
        if term.shape.searched or system.has_multipliers or term.inflation > 1:
            penalty[span] = np.minimum(penalty[span], undersmoothed.penalty[span])
    return pilot.equations.solve(penalty)
