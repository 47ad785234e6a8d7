"""The default pilot: penalised cubic splines of all components at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.smoothing.basis import spline_basis
from spbk_ts.smoothing.equations import NormalEquations, Solution
from spbk_ts.smoothing.gram import Bins, choose_bins, weighted_gram
from spbk_ts.smoothing.grid import at_ranks, bin_rows, choose_nodes, distinct_values
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.penalty import choose_penalty, penalty_for
from spbk_ts.smoothing.regressors import Regressors

MAX_COEFFICIENTS = 5_000
MAX_KNOTS = 500
_MAX_NODES = 2_048


@dataclass(frozen=True)
class SplineSystem:
    """Everything about the pilot that does not depend on the response.

    `counts` holds the rows at each term's nodes, and `bins` is None where sums are taken over the rows.
    """

    X: Regressors
    counts: list[Array]
    knots: list[int]
    bins: list[Bins] | None
    gram: Array
    weights: Array | None = None

    @property
    def groups(self) -> list[tuple[slice, Array]]:
        return [(span, basis.roughness) for span, basis in zip(self.X.spans, self.X.bases, strict=True)]

    def weighted(self, weights: Array) -> "SplineSystem":
        return replace(self, weights=weights, gram=weighted_gram(self.X, weights, self.bins))

    def weigh(self, vector: Array) -> Array:
        return vector if self.weights is None else self.weights * vector

    def equations(self, y: Array, refine: bool = True) -> NormalEquations:
        """The normal equations, anchored so near their solution that a binned Gram matrix does no harm."""
        anchor, resid = np.zeros(self.X.size), y
        for attempt in range(10):
            weighted = self.weigh(resid)
            equations = NormalEquations(self.gram, anchor, self.X.score(weighted), weighted @ resid, len(y))
            if not refine or (self.bins is None and attempt):
                break
            solution = equations.solve(penalty_with(self.X, np.inf))
            step = solution.coefs - anchor
            if step @ self.gram @ step < solution.variance * (self.X.size + 25):
                break
            anchor, resid = solution.coefs, y - self.X.predict(solution.coefs)
        return equations


@dataclass(frozen=True)
class SplinePilot:
    """A fitted pilot. `active` is each term's probability of not being zero."""

    system: SplineSystem
    equations: NormalEquations
    solution: Solution
    active: Array


def penalty_with(X: Regressors, freedom: float) -> Array:
    """The penalty that would give each term so many degrees of freedom if it stood alone."""
    return np.concatenate(
        [np.zeros(X.fixed.stop), *(penalty_for(b.roughness, X.nobs, freedom) for b in X.bases)]
    )


def default_knots(nobs: int, terms: int, constant: float | None) -> int:
    """18 interior knots, more at the rate n^(1/9) in large samples, and fewer where terms are many."""
    count = min(20 * max(1, nobs / 2_000) ** (1 / 9), max(6, min(1_200, nobs / 2) / terms)) - 2
    return max(1, round(count * (1 if constant is None else 2 * constant)))


def spline_system(smooth: Sequence[Array], linear: Array, options: Options) -> SplineSystem:
    """Put each predictor on its grid, build its basis, and sum the products."""
    nobs = linear.shape[1]
    wanted = [
        default_knots(nobs, len(smooth), options.knot_constant) if term.knots is None else term.knots
        for term in options.terms
    ]
    sizes = [knots if isinstance(knots, int) else len(knots) for knots in wanted]
    if max(sizes, default=0) > MAX_KNOTS or sum(sizes) + len(sizes) + len(linear) > MAX_COEFFICIENTS:
        raise SPBKError(
            f"Too many knots: the limit is {MAX_KNOTS} for a term and {MAX_COEFFICIENTS:,} coefficients in all. "
            "Use fewer knots or terms."
        )
    binned, bases, moments, counts, used = [], [], [], [], []
    for x, term, knots, size in zip(smooth, options.terms, wanted, sizes, strict=True):
        distinct = distinct_values(x)
        if isinstance(knots, int):
            knots = at_ranks(distinct, np.linspace(0, 1, min(knots + 2, len(distinct)))[1:-1])
        knots = knots[(knots > distinct[0]) & (knots < distinct[-1])]
        fine = 0 if term.bandwidth is None else 12 * (distinct[-1] - distinct[0]) / term.bandwidth
        nodes = choose_nodes(distinct, int(min(max(128, 32 * nobs**0.2, 6 * size, fine), _MAX_NODES)))
        binned.append(bin_rows(nodes, x))
        moments.append(binned[-1].moments(None, 2))
        counts.append(binned[-1].spread(moments[-1]))
        bases.append(spline_basis(nodes, counts[-1], knots))
        used.append(len(knots))
    X = Regressors(linear, binned, bases)
    return SplineSystem(X, counts, used, *choose_bins(X, moments, lambda: penalty_with(X, 10)))


def fit_spline_pilot(system: SplineSystem, y: Array, start: Array | None = None) -> SplinePilot:
    """Fit the pilot to a standardised response, choosing the penalties."""
    equations = system.equations(y)
    start = penalty_with(system.X, 6) if start is None else start
    return SplinePilot(system, equations, *choose_penalty(equations, system.groups, start))


def undersmooth(pilot: SplinePilot) -> Solution:
    """The pilot with too little smoothing for its bias to matter: the basis of intervals and tests.

    The cap keeps five degrees of freedom in a term that the likelihood shrank to a line. It is lowered in the
    directions that other terms can imitate, since there a penalty bites harder and its bias spreads to them.
    """
    system, solution = pilot.system, pilot.solution
    cap = penalty_with(system.X, 5)
    for span in system.X.spans:
        unshared = solution.partial(span)[0].diagonal() / system.gram.diagonal()[span]
        cap[span] *= np.clip(unshared, 1e-3, 1) ** 1.5
    return pilot.equations.solve(np.minimum(0.3 * solution.penalty, cap))
