"""Each group's level, slope or curve, with its interval."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.formula.formula import find
from spbk_ts.formula.terms import Term, as_numbers, columns_of
from spbk_ts.inference.time_scales import read_at
from spbk_ts.smoothing.algebra import transposed
from spbk_ts.smoothing.groups.effects import GroupEffects
from spbk_ts.smoothing.groups.grouping import Grouping
from spbk_ts.state import Fit


class _Common(NamedTuple):
    """What all groups share at some points: its `bias`, `gradient` in the joint covariance, and other `variance`."""

    estimate: Array
    gradient: Array
    bias: Array | float = 0.0
    variance: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class GroupTerm:
    """Some `functions` of grouping k's basis: its level, or its departure from the common effect of a `term`."""

    fit: Fit
    name: str
    k: int
    functions: slice
    term: Term | None

    @property
    def effects(self) -> GroupEffects:
        return self.fit.estimate.groups[self.k]

    @property
    def group(self) -> Term:
        return self.fit.formula.groupings[self.k].group

    @property
    def labels(self) -> pd.Index:
        return pd.Index(
            self.group.levels, name=", ".join(columns_of([self.group])) or self.fit.design.table.timeline.labels.name
        )

    @property
    def _common_term(self) -> Term | None:
        effects = self.fit.formula.effects
        return next(
            (t for t in effects if self.term and t.key == self.term.key and not (t.factors or t.is_offset)), None
        )

    @property
    def is_curve(self) -> bool:
        """Whether each group has a curve, if only as the common one plus a slope of its own."""
        numeric = self.term is not None and not self.term.levels
        return numeric and any(term is not None and term.has_curve for term in (self.term, self._common_term))

    @property
    def values(self) -> Array:
        """Those of the term, at the fitted rows."""
        assert self.term is not None
        return as_numbers(self.term, self.fit.design.column(self.term))

    @property
    def spread(self) -> float:
        """The standard deviation between the groups: of the level, of the slope, or of the curve at a typical place."""
        effects = self.effects
        if self.term is None and effects.basis.fixed:
            return float(effects.coefs[:, 0].std())
        variances = np.sum(effects.prior_root[self.functions] ** 2, axis=1)
        return float(
            np.sqrt(
                variances.sum() if self.term is None or self.term.has_curve else np.mean(variances / self._scales**2)
            )
        )

    @property
    def _lines(self) -> slice:
        level = self.effects.basis.level
        return slice(self.functions.start - level, self.functions.stop - level)

    @property
    def _scales(self) -> Array:
        return self.effects.basis.line_scales[self._lines]

    def _own(self, at: Array) -> Array:
        """The functions at the points, with a row for each point."""
        basis = self.effects.basis
        if self.term is not None and self.term.has_curve:
            wrapped = at % self.term.cycle_length if self.term.cycle_length else at
            return np.transpose(basis.curves[basis.curve_spans.index(self.functions)](wrapped))
        if self.is_curve:
            return (at[:, None] - basis.line_centres[self._lines]) / self._scales
        return np.ones((1, 1)) if self.term is None else np.diag(1 / self._scales)

    def _common(self, at: Array) -> _Common:
        found, formula, term = self.fit.estimate, self.fit.formula, self._common_term
        unit, linear = np.eye(len(found.covariance)), slice(1, 1 + len(found.linear_coefs))
        if self.term is None:
            gradient = unit[0] - found.linear_means / found.linear_scales @ unit[linear]
            return _Common(found.params[:1], gradient[None], found.mean_bias)
        if term is None or bool(term.levels) != bool(self.term.levels):
            count = len(self._own(at))
            return _Common(np.full(count, np.nan), np.zeros((count, len(unit))))
        if not term.has_curve:
            places = np.array([formula.coefficient_names.index(name) for name in term.coefficient_names])
            times = at[:, None] - found.linear_means[places] if self.is_curve else np.eye(len(places))
            return _Common(times @ found.linear_coefs[places], times / found.linear_scales[places] @ unit[1 + places])
        bases, j = [component.error_basis() for component in found.components], formula.smooth.index(term)
        first, curve = linear.stop + sum(shared.shape[1] for shared, _ in bases[:j]), found.components[j].curve
        (shared, own), at = bases[j], curve.wrapped(at)
        inside = np.where(curve.covers(at), 1, np.nan)
        bias, error, *columns = (np.interp(at, own.nodes, values) for values in (own.bias, own.std_err, *shared.T))
        return _Common(curve(at), np.transpose(columns) @ unit[first : first + len(columns)], bias, inside * error**2)

    def _points(self, at: Any) -> tuple[Array, pd.Index | None]:
        if not self.is_curve and at is not None:
            raise SPBKError(f"{self.name} has one number for each group, so at does not apply. Choose rows with .loc.")
        if not self.is_curve or self.term is None:
            several = self.term is not None and len(self.term.levels) > 2
            return np.zeros(0), pd.Index(self.term.levels[1:], name=self.term.name) if several and self.term else None
        if at is not None and (common := self._common_term) is not None and common.has_curve:
            points, labels = read_at(self.fit, self.fit.formula.smooth.index(common), at)
        else:
            points = (
                np.linspace(self.values.min(), self.values.max(), 100) if at is None else arguments.points("at", at)
            )
            labels = pd.Index(points)
        return points, labels.rename(self.term.name)

    def frame(self, at: Any, alpha: float) -> pd.DataFrame:
        """The departure from what is common, and the total with it."""
        (points, labels), effects, covariance = self._points(at), self.effects, self.fit.estimate.covariance
        own, common, size = self._own(points), self._common(points), len(covariance)
        loadings, roots = effects.loadings[:, self.functions], effects.own_root[:, self.functions]
        with_common, independent = (
            loadings[..., :size] @ covariance,
            np.concatenate([loadings[..., size:], roots], axis=2),
        )
        of_coefs = with_common @ transposed(loadings[..., :size]) + independent @ transposed(independent)
        variance = np.einsum("gjk,pj,pk->gp", of_coefs, own, own, optimize=True)
        shared = np.einsum("gjp,pj->gp", with_common @ common.gradient.T, own)
        of_total = (
            variance + 2 * shared + np.sum(common.gradient @ covariance * common.gradient, axis=1) + common.variance
        )
        estimate, bias = (part[:, self.functions] @ own.T for part in (effects.coefs, effects.bias))
        columns, quantile = dict[str, Array](), self.fit.estimate.cov_type.quantile(alpha)
        for names, values, off, squares in (
            (("estimate", "std_err", "lower", "upper"), estimate, bias, variance),
            (
                ("total", "total_std_err", "total_lower", "total_upper"),
                estimate + common.estimate,
                bias + common.bias,
                of_total,
            ),
        ):
            error = np.sqrt(np.maximum(squares, 0))
            parts = values, error, values - off - quantile * error, values - off + quantile * error
            columns |= {name: part.ravel() for name, part in zip(names, parts, strict=True)}
        return pd.DataFrame(
            columns, self.labels if labels is None else pd.MultiIndex.from_product([self.labels, labels])
        )

    def left_out(self) -> tuple[Grouping, ...]:
        """The fitted groupings without this term."""
        groupings, basis = list(self.fit.predictors.groupings), self.effects.basis
        own = groupings[self.k]
        if self.term is None:
            own = replace(own, level=False, fixed=False)
        elif self.term.has_curve:
            j = basis.curve_spans.index(self.functions)
            own = replace(
                own, curves=own.curves[:j] + own.curves[j + 1 :], periods=own.periods[:j] + own.periods[j + 1 :]
            )
        else:
            own = replace(own, lines=own.lines[: self._lines.start] + own.lines[self._lines.stop :])
        groupings[self.k : self.k + 1] = [own] * bool(own.level or own.lines or own.curves)
        return tuple(groupings)


def group_terms(fit: Fit) -> list[GroupTerm]:
    """Each level and each departure."""
    found = []
    for k, (own, effects) in enumerate(zip(fit.formula.groupings, fit.estimate.groups, strict=True)):
        spans, used = iter(effects.basis.curve_spans), int(own.level)
        found += [GroupTerm(fit, own.group.name, k, slice(0, 1), None)] * own.level
        for name, term in zip(own.names, own.terms, strict=True):
            functions = next(spans) if term.has_curve else slice(used, used := used + len(term.coefficient_names))
            found.append(GroupTerm(fit, name, k, functions, term))
    return found


def find_group_term(name: Any, fit: Fit) -> GroupTerm | None:
    terms = group_terms(fit)
    place = find(name, [term.name for term in terms]) if terms and isinstance(name, str) else None
    return None if place is None else terms[place]
