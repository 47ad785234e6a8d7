"""The one mechanism behind effects, marginal effects and projections: a contrast of the fit, with its covariance.

A scenario changes a variable and keeps all else. Its *mean* is the model's, averaged over the fitted rows. A contrast
is a difference between such means, and its error follows from their gradients in the fit's coefficients.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.design.variables import Change, Variable
from spbk_ts.formula.encoding import compose, groupings_of
from spbk_ts.formula.terms import Term
from spbk_ts.inputs.columns import is_numeric, take
from spbk_ts.smoothing.algebra import square_root
from spbk_ts.smoothing.curve import Curve, Interval
from spbk_ts.smoothing.grid import bin_rows, scattered
from spbk_ts.smoothing.groups.grouping import Grouping
from spbk_ts.smoothing.predictors import Dummies, Linear, Predictors, with_spans
from spbk_ts.state import Fit
from spbk_ts.threads import one_blas_thread

_CELLS = 30_000  # scenarios times rows, up to which every scenario is worked out on every row
_LEAST_ROWS = 300
_BATCHES = 25
_ANCHORS = 7  # scenarios that are worked out on every row in any case


@dataclass(frozen=True, eq=False)
class Means:
    """Estimates, with their `bias` and a `factor` that times its transpose is their covariance."""

    estimate: Array
    bias: Array
    factor: Array

    def last(self) -> "Means":
        return Means(self.estimate[-1:], self.bias[-1:], self.factor[-1:])

    def against_last(self) -> "Means":
        return Means(*(part[:-1] - part[-1] for part in (self.estimate, self.bias, self.factor)))

    def logarithm(self) -> "Means":
        return Means(np.log(self.estimate), self.bias / self.estimate, self.factor / self.estimate[:, None])

    def times(self, number: float) -> "Means":
        return Means(number * self.estimate, number * self.bias, number * self.factor)

    @property
    def interval(self) -> Interval:
        return Interval(np.arange(len(self.estimate)), self.estimate, self.bias, self.factor)


def error_of_average(values: Array, places: Array, nobs: int) -> Array:
    """A factor of the covariance of averages over so many rows of a series, by the means of batches of neighbours.

    Along their last axis, `values` are those at some `places` among the rows.
    """
    batches = np.eye(_BATCHES)[places * _BATCHES // nobs]
    scale = np.sqrt(_BATCHES / (_BATCHES - 1) * min(len(places) / nobs, 1)) / len(places)
    return np.asarray((values - values.mean(axis=-1, keepdims=True)) @ batches * scale)


def _places(fit: Fit, rows: Array) -> tuple[Array, int]:
    """Those of some rows in time order, and the number of all."""
    if fit.design.table.panel is None:
        return rows, fit.design.nobs
    return np.argsort(np.argsort(fit.design.dates, kind="stable"))[rows], fit.design.nobs


def _summed(places: Array, weights: Array, size: int) -> Array:
    """For each row of weights, their sums at each of so many places. The places are the same for all, or follow on."""
    count = len(weights)
    flat = (places.reshape(-1, weights.shape[1]) + size * np.arange(count)[:, None]).ravel()
    return np.bincount(flat, weights.ravel(), count * size).reshape(count, size)


def _at_nodes(curve: Curve, nodes: Array, x: Array, weights: Array, sample: Array) -> Array:
    """Weights at values of a curve's predictor, as weights at some nodes that span its range.

    Beyond them, the error of the line that continues the curve is taken as that of its average slope in the `sample`.
    """
    binned, size = bin_rows(nodes, x), len(nodes)
    right = weights * binned.fraction.reshape(-1, weights.shape[1])
    found = _summed(binned.index, weights - right, size)
    found[:, 1:] += _summed(binned.index, right, size)[:, :-1]
    if curve.slope and curve.log_shift is None and (beyond := x - np.clip(x, *curve.nodes[[0, -1]])).any():
        some = sample[scattered(len(sample), _LEAST_ROWS)]
        slope = bin_rows(nodes, some).sums(some - some.mean()) / max(len(some) * some.var(), 1e-300)
        found += np.outer(np.sum(weights * beyond.reshape(-1, weights.shape[1]), axis=1), slope)
    return found


def _column_sums(term: Linear, weights: Array) -> Array:
    own = weights if term.values is None else weights * term.values.reshape(-1, weights.shape[1])
    return (
        _summed(term.codes, own, term.width + 1)[:, 1:] if isinstance(term, Dummies) else own.sum(axis=1, keepdims=True)
    )


class _Effects:
    """Some of the fit's effects, which are worked out at predictors that hold just these."""

    def __init__(self, fit: Fit, chosen: Sequence[bool]) -> None:
        self._fit, names = fit, {term.name for term, is_in in zip(fit.formula.effects, chosen, strict=True) if is_in}
        self._curves = [j for j, term in enumerate(fit.formula.smooth) if term.name in names]
        spans = zip(fit.formula.linear, with_spans(fit.predictors.linear), strict=True)
        self._spans = [span for term, (_, span) in spans if term.name in names]

    def total(self, given: Predictors) -> Array:
        found, estimate = given.with_offset(np.zeros(given.count)), self._fit.estimate
        for k, j in enumerate(self._curves):
            one = estimate.components[j]
            found += given.effect(k, one.curve) if one.is_its_curve else one.estimate(given.smooth[k])
        for term, span in zip(given.linear, self._spans, strict=True):
            found += term.effect(estimate.linear_coefs[span], estimate.linear_means[span])
        return found + (estimate.group_total(given) if given.groupings else 0)

    def add_gradient(self, given: Predictors, weights: Array, gradient: "_Gradient") -> None:
        """Of the weighted sums of the total, with a row of weights for each scenario."""
        estimate = self._fit.estimate
        for k, j in enumerate(self._curves):
            curve, by = estimate.components[j].curve, given.multipliers.get(k)
            own = weights if by is None else weights * by.held(curve).reshape(-1, weights.shape[1])
            gradient.add_curve(
                j, _at_nodes(curve, gradient.nodes(j), given.smooth[k], own, self._fit.predictors.smooth[j])
            )
        for term, span in zip(given.linear, self._spans, strict=True):
            centred = _column_sums(term, weights) - np.outer(weights.sum(axis=1), estimate.linear_means[span])
            gradient.joint[:, 1 + span.start : 1 + span.stop] += centred / estimate.linear_scales[span]
        for k, grouping in enumerate(given.groupings):
            gradient.add_groups(k, grouping, weights)


class _Gradient:
    """For each scenario: along the coefficients of the `joint` covariance, along the curves' other errors, and bias."""

    def __init__(self, fit: Fit, count: int) -> None:
        self._fit, self._bases = fit, [component.error_basis() for component in fit.estimate.components]
        self._starts = np.cumsum([1 + len(fit.estimate.linear_coefs), *(shared.shape[1] for shared, _ in self._bases)])
        self.joint, self.bias, self._own = np.zeros((count, len(fit.covariance_root))), np.zeros(count), list[Array]()
        self._crossed: Array | float = 0.0  # along the errors that the effects of crossed groups share

    def nodes(self, j: int) -> Array:
        return self._bases[j][1].nodes

    def add_curve(self, j: int, at_nodes: Array) -> None:
        shared, own = self._bases[j]
        self.joint[:, self._starts[j] : self._starts[j + 1]] += at_nodes @ shared
        self.bias += at_nodes @ own.bias
        self._own.append(at_nodes @ own.factor)

    def add_groups(self, k: int, given: Grouping, weights: Array) -> None:
        """If these are only some of the rows, the groups' own errors average out less than they would over all."""
        effects, size, rows = self._fit.estimate.groups[k], len(self._fit.estimate.covariance), weights.shape[1]
        functions, count = effects.basis(given), len(effects.coefs)
        sums = np.stack([_summed(given.codes, weights * f.reshape(-1, rows), count) for f in functions], axis=2)
        shared = np.tensordot(sums, effects.loadings)
        self.joint[:, :size] += shared[:, :size]
        self._crossed = self._crossed + shared[:, size:]
        self.bias += np.tensordot(sums, effects.bias)
        own = np.einsum("sgj,gjk->sgk", sums, effects.own_root).reshape(len(sums), -1)
        shares = (np.bincount(codes) / len(codes) for codes in (self._fit.predictors.groupings[k].codes, given.codes))
        share = 1 if np.ptp(given.codes.reshape(-1, rows), axis=0).any() else np.divide(*(one @ one for one in shares))
        self._own.append(square_root(share * own @ own.T))

    def add_constant(self, weights: Array) -> None:
        self.joint[:, 0] += weights
        self.bias += weights * self._fit.estimate.mean_bias

    @property
    def factor(self) -> Array:
        return np.hstack(
            [self.joint @ self._fit.covariance_root, *self._own, *[self._crossed] * (np.ndim(self._crossed) > 0)]
        )


class Scenarios:
    """The model's means under changes of one variable in some `terms`: on the scale of the link, or of the response."""

    def __init__(self, fit: Fit, variable: Variable, terms: Sequence[Term], on_link: bool) -> None:
        self._fit, self._variable, self._names = fit, variable, {term.name for term in terms}
        self._on_link, effects = on_link or fit.family.link == "identity", variable.formula.effects
        moves = [any(part.name in self._names for part in effect.parts) for effect in effects]
        self._moved, self._kept = (
            [e for e, moved in zip(effects, moves, strict=True) if moved is one] for one in (True, False)
        )
        self._of_moved, self._of_kept = _Effects(fit, moves), _Effects(fit, [not moved for moved in moves])
        self._steps, groupings = variable.design.rows.array, variable.formula.groupings
        self._of_groups = {term.name for own in groupings for term in (own.group, *own.terms)}
        self._grouped = self._moved if self._of_groups & self._names else self._kept  # the effects that groups go with

    def _parts(self, effects: list[Term]) -> Iterator[Term]:
        names = {part.name for effect in effects for part in effect.parts}
        names |= self._of_groups if effects is self._grouped else set()
        return (term for term in self._variable.formula.terms if term.name in names)

    def _predictors(self, effects: list[Term], steps: Array, change: Change | None = None) -> Predictors:
        variable, count, values = self._variable, 1 if change is None else len(change.values), {}
        for term in self._parts(effects):
            if change is not None and term.name in self._names:
                column = variable.term_values(term, change, steps)
            else:
                column = take(variable.design.values[term.code], np.tile(steps - term.shift, count))
            values[term.name, term.shift] = term.encode(column)
        groupings = groupings_of(variable.formula, values) if effects is self._grouped else ()
        return replace(compose(effects, values, count * len(steps)), groupings=groupings)

    @cached_property
    def _rest(self) -> Array:
        """At each row, the sum of all that the change leaves alone."""
        return self._fit.family.predictor(self._fit.fitted) - self._of_moved.total(
            self._predictors(self._moved, self._steps)
        )

    def _is_alike_in_all_rows(self, change: Change) -> bool:
        return all(
            term.name in self._names and self._variable.settles(term, change) for term in self._parts(self._moved)
        )

    def _evaluated(self, change: Change, rows: Array | slice) -> tuple[Array, Array, Predictors]:
        """By scenario and row, the means and what the changed terms add; and the predictors of those."""
        given = self._predictors(
            self._moved, self._steps[-1:] if self._is_alike_in_all_rows(change) else self._steps[rows], change
        )
        moved = self._of_moved.total(given).reshape(len(change.values), -1)
        return moved if self._on_link else self._fit.family.mean(moved + self._rest[rows]), moved, given

    def _on_all_rows(self, change: Change, estimate: Array, along: Array | None) -> Array:
        """From the means on some of the rows. What the other rows add is small, and smooth `along` the scenarios."""
        from scipy.interpolate import make_interp_spline

        anchors = np.arange(len(estimate))
        if along is not None and len(np.unique(along)) > _ANCHORS:
            places = np.linspace(along.min(), along.max(), _ANCHORS)
            anchors = np.abs(along - np.append(places, along[-1])[:, None]).argmin(axis=1)
            anchors = anchors[np.unique(along[anchors], return_index=True)[1]]
        exact = [self._evaluated(change._replace(values=change.values[[k]]), slice(None))[0].mean() for k in anchors]
        if along is None or len(anchors) == len(estimate):
            return np.array(exact)
        return estimate + make_interp_spline(along[anchors], exact - estimate[anchors], min(2, len(anchors) - 1))(along)

    @one_blas_thread()
    def means(self, change: Change, of_process: bool = False) -> Means:
        """On the link's scale, they leave out what is the same in all scenarios.

        If they stand for means `of_process`, and not of these rows, they also have the error of an average.
        """
        fit, count, alike = self._fit, len(change.values), self._is_alike_in_all_rows(change)
        rows = scattered(fit.design.nobs, max(_CELLS // count, _LEAST_ROWS))
        means, moved, given = self._evaluated(change, rows)
        slopes = np.ones(means.shape) if self._on_link else np.asarray(fit.family.slope(means))
        weights, gradient = slopes / means.shape[1], _Gradient(fit, count)
        self._of_moved.add_gradient(given, weights.sum(axis=1, keepdims=True) if alike else weights, gradient)
        if not self._on_link:
            self._of_kept.add_gradient(self._predictors(self._kept, self._steps[rows]), weights, gradient)
            gradient.add_constant(weights.sum(axis=1))
        estimate = means.mean(axis=1)
        if len(rows) < fit.design.nobs and not (alike and self._on_link):
            along = moved[:, 0] if alike else change.values if is_numeric(self._variable.values) else None
            estimate = self._on_all_rows(change, estimate, along)
        of_rows = [error_of_average(means, *_places(fit, rows))] if of_process else []
        return Means(estimate, gradient.bias, np.hstack([gradient.factor, *of_rows]))
