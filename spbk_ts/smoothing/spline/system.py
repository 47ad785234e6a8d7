"""Everything about the pilot that does not depend on the response."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.smoothing.arma.regressors import WhitenedRegressors
from spbk_ts.smoothing.blocks import Block
from spbk_ts.smoothing.grid import room_for
from spbk_ts.smoothing.groups.regressors import GroupedRegressors
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.smoothing.spline.equations import NormalEquations, Solution
from spbk_ts.smoothing.spline.penalty import choose_penalty, penalty_for
from spbk_ts.smoothing.spline.terms import Shape, TermBlock, spline_term
from spbk_ts.threads import threaded

MAX_COEFFICIENTS = 5_000
MAX_KNOTS = 500
_KNOTS = 20  # of a term, with its two ends, up to _KNOTS_GROW_FROM rows
_KNOTS_GROW_FROM = 2_000
_FEWEST_KNOTS, _SHARED_KNOTS = 6, 1_200  # many terms share the second number, but keep the first
_KNOTS_PER_DF = 1.25  # the smoothest functions on more knots than they need hardly depend on where those lie
_DISTINCT_ENOUGH = 0.1  # the share of a multiplier that others must leave, for its penalty to be the usual one


@dataclass(frozen=True, eq=False)
class SplineSystem:
    """The design matrix, its smooth terms, and the rows' weights if they have any."""

    X: Regressors | WhitenedRegressors | GroupedRegressors
    terms: list[TermBlock]
    weights: Array | None = None

    @classmethod
    def of(cls, nobs: int, fixed: Sequence[Block], terms: list[TermBlock]) -> "SplineSystem":
        return cls(Regressors(nobs, fixed, [term.columns for term in terms]), terms)

    @property
    def _fixed_blocks(self) -> Sequence[Block]:
        assert isinstance(self.X, Regressors)
        return self.X.fixed_blocks

    @cached_property
    def gram(self) -> Array:
        """B'WB."""
        return self.X.gram(self.weights)

    def with_terms(self, terms: list[TermBlock]) -> "SplineSystem":
        """Other smooth terms in the place of these, without weights."""
        return SplineSystem.of(self.X.nobs, self._fixed_blocks, terms)

    def replacing(self, changed: Mapping[int, TermBlock]) -> "SplineSystem":
        terms = (replace(changed[j], distinct=t.distinct) if j in changed else t for j, t in enumerate(self.terms))
        return self.with_terms(list(terms))

    def take(self, rows: Array) -> "SplineSystem":
        """Some of the rows, without weights."""
        fixed = [block.take(rows) for block in self._fixed_blocks]
        return SplineSystem.of(len(rows), fixed, [term.take(rows) for term in self.terms])

    @property
    def has_multipliers(self) -> bool:
        return any(term.multiplier is not None for term in self.terms)

    @property
    def groups(self) -> list[tuple[slice, Array]]:
        """The columns and their roughness, of each term whose penalty is chosen.

        A mean is left free, and so are breaks with their line.
        """
        groups = []
        for span, term in zip(self.X.spans, self.terms, strict=True):
            if term.df is not None:
                continue
            free = min(term.holds_mean + len(term.shape.breaks) + bool(term.shape.breaks), span.stop - span.start - 1)
            groups.append((slice(span.start + free, span.stop), term.basis.roughness[free:]))
        return groups

    @property
    def inflation(self) -> Array:
        """Each column's, as its term has it."""
        sizes = [self.X.fixed.stop, *(span.stop - span.start for span in self.X.spans)]
        return np.repeat([1.0, *(term.inflation for term in self.terms)], sizes)

    @cached_property
    def node_weights(self) -> list[Array]:
        """The rows' weights times their squared multipliers, summed at the nodes of each term."""
        if self.weights is None:
            return [term.sums(None, 2) for term in self.terms]
        return list(threaded(lambda term: term.sums(self.weights, 2), self.terms, self.X.nobs))

    def weighted(self, weights: Array | None) -> "SplineSystem":
        return self if weights is self.weights else replace(self, weights=weights)

    def weigh(self, vector: Array) -> Array:
        return vector if self.weights is None else self.weights * vector

    def equations(self, y: Array, anchor: Array | None = None) -> NormalEquations:
        """The normal equations, expanded around the given coefficients or around zero."""
        resid = y if anchor is None else y - self.X.predict(anchor)
        weighted, anchor = self.weigh(resid), np.zeros(self.X.size) if anchor is None else anchor
        return NormalEquations(
            self.gram, anchor, self.X.score(weighted), float(weighted @ resid), len(y) - self.X.absorbed
        )

    def penalty_with(self, edf: float) -> Array:
        """The penalty that would give each term so many degrees of freedom if it stood alone.

        It is less where curves in one predictor can stand in for each other, or it would wipe out their difference.
        """
        penalties = (penalty_for(term.basis.roughness, self.X.nobs * term.distinct, edf) for term in self.terms)
        return np.concatenate([np.zeros(self.X.fixed.stop), *penalties])

    def with_fixed_df(self, penalty: Array, gram: Array) -> Array:
        """A penalty, but none on the terms whose df is fixed. A fraction of a df is a last function kept in part."""
        for span, term in zip(self.X.spans, self.terms, strict=True):
            if term.df is not None:
                penalty, last = penalty.copy(), span.stop - 1
                penalty[span], penalty[last] = 0, gram[last, last] * (1 / (term.df % 1 or 1) - 1)
        return penalty

    def choose_penalty(self, equations: NormalEquations, start: Array) -> tuple[Solution, Array]:
        """The penalised fit, and each term's chance of not being zero."""
        start, active = self.with_fixed_df(start, equations.gram), np.ones(len(self.terms))
        wandering = [term.wandering for term in self.terms if term.df is None]
        solution, chances = choose_penalty(equations, self.groups, start, self.inflation, wandering)
        active[[term.df is None for term in self.terms]] = chances
        return solution, active


def default_knots(nobs: int, terms: int, constant: float | None) -> int:
    """The interior knots: more at the rate n^(1/9) in large samples, and fewer where terms are many."""
    count = _KNOTS * max(1, nobs / _KNOTS_GROW_FROM) ** (1 / 9)
    count = min(count, max(_FEWEST_KNOTS, min(_SHARED_KNOTS, nobs / 2) / terms)) - 2
    return max(1, round(count * (1 if constant is None else 2 * constant)))


def knots_for_df(df: float, usual: int) -> int:
    return min(max(usual, math.ceil(_KNOTS_PER_DF * df)), MAX_KNOTS)


def spline_system(given: Predictors, options: Options) -> SplineSystem:
    """Put each predictor on its grid, build its basis, and sum the products."""
    nobs, smooth = given.count, given.smooth
    wanted = [
        min(default_knots(*size, options.knot_constant) for size in ((nobs, len(smooth)), (len(given.support(j)), 1)))
        if term.knots is None
        else term.knots
        for j, term in enumerate(options.terms)
    ]
    wanted = [
        knots_for_df(term.df, knots) if term.df and term.knots is None and isinstance(knots, int) else knots
        for knots, term in zip(wanted, options.terms, strict=True)
    ]
    sizes = [knots if isinstance(knots, int) else len(knots) for knots in wanted]
    linear = sum(term.width for term in given.linear)
    if max(sizes, default=0) > MAX_KNOTS or sum(sizes) + len(sizes) + linear > MAX_COEFFICIENTS:
        raise SPBKError(
            f"Too many knots: the limit is {MAX_KNOTS} for a term and {MAX_COEFFICIENTS:,} coefficients in all. "
            "Use fewer knots or terms."
        )
    shapes = [knots if isinstance(knots, int) else Shape(knots) for knots in wanted]
    widths, periods = (term.bandwidth for term in options.terms), map(given.periods.get, range(len(smooth)))
    shifts, multipliers = (map(by_place.get, range(len(smooth))) for by_place in (given.logarithmic, given.multipliers))
    parts = zip(smooth, shapes, widths, room_for(len(smooth), nobs), periods, shifts, multipliers, strict=True)
    terms = list(threaded(lambda part: spline_term(*part), parts, nobs))
    for j in given.wandering:
        terms[j] = replace(terms[j], wandering=True)
    for j, share in given.distinct_shares.items():
        terms[j] = replace(terms[j], distinct=min(share / _DISTINCT_ENOUGH, 1.0))
    terms = [
        t if o.df is None else t.smoothest(math.ceil(o.df), o.df) for t, o in zip(terms, options.terms, strict=True)
    ]
    return SplineSystem.of(nobs, given.fixed_blocks(), terms)
