"""The default pilot: penalised cubic splines of all components at once."""

from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.spline.equations import NormalEquations, Solution
from spbk_ts.smoothing.spline.penalty import choose_penalty
from spbk_ts.smoothing.spline.system import SplineSystem


@dataclass(frozen=True)
class SplinePilot:
    """A fitted pilot. `active` is each term's probability of not being zero."""

    system: SplineSystem
    equations: NormalEquations
    solution: Solution
    active: Array


def fit_spline_pilot(system: SplineSystem, y: Array, earlier: Solution | None = None) -> SplinePilot:
    """Fit the pilot to a standardised response and choose its penalties, starting from an earlier fit if any."""
    anchor, start = (None, system.penalty_with(6)) if earlier is None else (earlier.coefs, earlier.penalty)
    equations = system.equations(y, anchor)
    solution, active = choose_penalty(equations, system.groups, start, system.inflation)
    if earlier is None and solution.variance < 1e-6:  # so little noise is lost in sums around zero
        return fit_spline_pilot(system, y, solution)
    return SplinePilot(system, equations, solution, active)


def undersmooth(pilot: SplinePilot) -> Solution:
    """The pilot with too little smoothing for its bias to matter: the basis of intervals and tests.

    The cap keeps five degrees of freedom in a term that the likelihood shrank to a line. It is lowered in the
    directions that other terms can imitate, since there a penalty bites harder and its bias spreads to them.
    """
    system, solution = pilot.system, pilot.solution
    cap = system.penalty_with(5)
    for span in system.X.spans:
        unshared = solution.partial(span)[0].diagonal() / system.gram.diagonal()[span]
        cap[span] *= np.clip(unshared, 1e-3, 1) ** 1.5
    return pilot.equations.solve(np.minimum(0.3 * solution.penalty, cap))
