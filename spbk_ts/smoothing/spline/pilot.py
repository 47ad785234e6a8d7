"""The default pilot: penalised cubic splines of all components at once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.spline.equations import NormalEquations, Solution
from spbk_ts.smoothing.spline.penalty import choose_penalty
from spbk_ts.smoothing.spline.system import SplineSystem

_UNDERSMOOTHING = 0.3  # the share of the chosen penalty that the intervals' pilot keeps
_FAMILY_UNDERSMOOTHING = 0.15  # a family's weights are low just where a curve is extreme
_LEAST_INTERVAL_EDF = 5  # or a term that was shrunk to a line would be covered far too seldom
_LEAST_VARYING_EDF = 7  # a varying coefficient may bend most just where its multiplier is small
_COLLINEARITY_POWER = 1.5  # the cap on a direction's penalty falls as this power of what other terms leave of it
_STARTING_EDF = 6  # of each term, in the first round of the choice of penalties


@dataclass(frozen=True)
class Working:
    """A least-squares problem: the response, and the weights that its rows have before any volatility is estimated.

    Under a family, the `variance` of a row of weight 1 is known too. `unit_count_step` is what one more count would
    add to y.
    """

    y: Array
    known_weights: Array | None = None
    variance: float | None = None
    unit_count_step: Array | None = None

    def standardised(self, resid: Array) -> Array:
        return resid if self.known_weights is None else resid * np.sqrt(self.known_weights)


class Scoring(NamedTuple):
    """How a likelihood was maximised: any estimate of alpha, and whether the rounds converged.

    The working model holds within `reach` of the pilot. If some rows were `separated`, the `response` was moved off its
    boundary there, and `divergence` is how much that changed the coefficients.
    """

    alpha: float | None
    converged: bool
    response: Array
    reach: float
    separated: Array | None = None
    divergence: Array | None = None


@dataclass(frozen=True)
class SplinePilot:
    """A fitted pilot. `active` is each term's probability of not being zero."""

    system: SplineSystem
    equations: NormalEquations
    solution: Solution
    active: Array
    working: Working
    scoring: Scoring | None = None


def fit_spline_pilot(system: SplineSystem, working: Working, earlier: Solution | None = None) -> SplinePilot:
    """Fit the pilot to a standardised response and choose its penalties, starting from an earlier fit if any."""
    anchor, start = (None, system.penalty_with(_STARTING_EDF)) if earlier is None else (earlier.coefs, earlier.penalty)
    equations = system.equations(working.y, anchor)
    solution, active = choose_penalty(equations, system.groups, start, system.inflation)
    if earlier is None and solution.variance < 1e-6:  # so little noise is lost in sums around zero
        return fit_spline_pilot(system, working, solution)
    return SplinePilot(system, equations, solution, active, working)


def undersmooth(pilot: SplinePilot) -> Solution:
    """The pilot with too little smoothing for its bias to matter: the basis of intervals and tests.

    The cap keeps a few degrees of freedom in a term that the likelihood shrank to a line. It is lowered in the
    directions that other terms can imitate, since there a penalty bites harder and its bias spreads to them.
    """
    system, solution = pilot.system, pilot.solution
    cap = system.penalty_with(_LEAST_VARYING_EDF if system.has_multipliers else _LEAST_INTERVAL_EDF)
    for span in system.X.spans:
        unshared = solution.partial(span)[0].diagonal() / system.gram.diagonal()[span]
        cap[span] *= np.clip(unshared, 1e-3, 1) ** _COLLINEARITY_POWER
    share = _UNDERSMOOTHING if pilot.scoring is None else _FAMILY_UNDERSMOOTHING
    return pilot.equations.solve(np.minimum(share * solution.penalty, cap))
