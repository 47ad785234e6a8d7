"""The default pilot: penalised cubic splines of all components at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.smoothing.algebra import inverse_root
from spbk_ts.smoothing.grid import Binned, at_ranks, bin_rows, choose_nodes, distinct_values
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.spline.basis import Basis, spline_basis
from spbk_ts.smoothing.spline.equations import NormalEquations, Solution
from spbk_ts.smoothing.spline.gram import Bins, choose_bins, weighted_gram
from spbk_ts.smoothing.spline.penalty import choose_penalty, penalty_for
from spbk_ts.smoothing.spline.regressors import Regressors
from spbk_ts.threads import threaded

MAX_COEFFICIENTS = 5_000
MAX_KNOTS = 500
_MAX_NODES = 2_048
_NEAR = 9.0  # a squared distance in standard errors; binning can be off by a hundredth of it


@dataclass(frozen=True)
class SplineSystem:
    """Everything about the pilot that does not depend on the response.

    `counts` and `node_weights` hold the rows and their weights at each term's nodes. `bins` is None where sums
    are taken over the rows.
    """

    X: Regressors
    counts: list[Array]
    knots: list[int]
    bins: list[Bins] | None
    gram: Array
    node_weights: list[Array]
    weights: Array | None = None

    @property
    def groups(self) -> list[tuple[slice, Array]]:
        return [(span, basis.roughness) for span, basis in zip(self.X.spans, self.X.bases, strict=True)]

    def weighted(self, weights: Array) -> "SplineSystem":
        gram, node_weights = weighted_gram(self.X, weights, self.bins)
        return replace(self, weights=weights, gram=gram, node_weights=node_weights)

    def weigh(self, vector: Array) -> Array:
        return vector if self.weights is None else self.weights * vector

    def equations(self, y: Array, anchor: Array | None = None) -> NormalEquations:
        """The normal equations, expanded around the given coefficients or around zero."""
        resid = y if anchor is None else y - self.X.predict(anchor)
        weighted, anchor = self.weigh(resid), np.zeros(self.X.size) if anchor is None else anchor
        return NormalEquations(self.gram, anchor, self.X.score(weighted), float(weighted @ resid), len(y))

    def anchored(self, y: Array, anchor: Array | None = None) -> NormalEquations:
        """The normal equations, anchored so near their solution that a binned Gram matrix does no harm."""
        equations, root = (
            self.equations(y, anchor),
            inverse_root(self.gram + np.diag(penalty_with(self.X, np.inf))),
        )
        for _ in range(10):
            whitened = root @ equations.gradient
            if whitened @ whitened < _NEAR * equations.rss / len(y):
                break
            equations = self.equations(y, equations.anchor + whitened @ root)
        return equations


@dataclass(frozen=True)
class SplinePilot:
    """A fitted pilot. `active` is each term's probability of not being zero."""

    system: SplineSystem
    equations: NormalEquations
    solution: Solution
    active: Array


def penalty_with(X: Regressors, edf: float) -> Array:
    """The penalty that would give each term so many degrees of freedom if it stood alone."""
    return np.concatenate([np.zeros(X.fixed.stop), *(penalty_for(b.roughness, X.nobs, edf) for b in X.bases)])


def default_knots(nobs: int, terms: int, constant: float | None) -> int:
    """18 interior knots, more at the rate n^(1/9) in large samples, and fewer where terms are many."""
    count = min(20 * max(1, nobs / 2_000) ** (1 / 9), max(6, min(1_200, nobs / 2) / terms)) - 2
    return max(1, round(count * (1 if constant is None else 2 * constant)))


class _Placed(NamedTuple):
    """One predictor on its grid, its basis, the grid's moments, and the number of knots that it could take."""

    binned: Binned
    basis: Basis
    moments: Array
    knots: int


def _place(x: Array, knots: int | Array, bandwidth: float | None) -> _Placed:
    distinct = distinct_values(x)
    if isinstance(knots, int):
        knots = at_ranks(distinct, np.linspace(0, 1, min(knots + 2, len(distinct)))[1:-1])
    knots = knots[(knots > distinct[0]) & (knots < distinct[-1])]
    fine = 0 if bandwidth is None else 12 * (distinct[-1] - distinct[0]) / bandwidth
    nodes = choose_nodes(distinct, int(min(max(128, 21 * len(x) ** 0.27, 6 * len(knots), fine), _MAX_NODES)))
    binned = bin_rows(nodes, x)
    moments = binned.moments(None, 2)
    return _Placed(binned, spline_basis(nodes, Binned.spread(moments), knots), moments, len(knots))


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
    terms = list(threaded(lambda j: _place(smooth[j], wanted[j], options.terms[j].bandwidth), range(len(smooth)), nobs))
    X = Regressors(linear, [term.binned for term in terms], [term.basis for term in terms])
    bins, gram = choose_bins(X, [term.moments for term in terms], penalty_with(X, 10))
    counts = [Binned.spread(term.moments) for term in terms]
    return SplineSystem(X, counts, [term.knots for term in terms], bins, gram, node_weights=counts)


def fit_spline_pilot(system: SplineSystem, y: Array, earlier: Solution | None = None) -> SplinePilot:
    """Fit the pilot to a standardised response and choose its penalties, starting from an earlier fit if any."""
    anchor, start = (None, penalty_with(system.X, 6)) if earlier is None else (earlier.coefs, earlier.penalty)
    equations = system.equations(y, anchor) if system.bins is None else system.anchored(y, anchor)
    solution, active = choose_penalty(equations, system.groups, start)
    if earlier is None and solution.variance < 1e-6:  # so little noise is lost in sums around zero
        return fit_spline_pilot(system, y, solution)
    return SplinePilot(system, equations, solution, active)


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
