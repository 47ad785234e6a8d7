"""Whether the data can tell the terms, and the curves of interactions, from each other."""

import math
from dataclasses import replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError, FormulaError
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.terms import Term, joined
from spbk_ts.formula.text import MAX_TERMS
from spbk_ts.smoothing.grid import LEAST_DISTINCT, can_curve, distinct_values, scattered
from spbk_ts.smoothing.groups.grouping import is_nested
from spbk_ts.smoothing.groups.layout import CURVE_FUNCTIONS
from spbk_ts.smoothing.linear import Moments, moments
from spbk_ts.smoothing.predictors import Numbers, Predictors
from spbk_ts.smoothing.spline.basis import curved_splines

_MOST_CELLS = 1_000
_SPANNED_SHARE = 1e-9  # of a column's variance: what rounding leaves of one that others span
_MOST_DEPARTURES = 50  # the work for each group grows as their cube
_LEAST_ROWS = 10  # of a curve
_LEAST_DISTINCT_SHARE = 5e-7  # below this the grids' own error swamps what tells two curves apart


def check_factors(formula: Formula) -> None:
    """Refuse an interaction of two curves, or of too many levels, before any is expanded."""
    count = sum(term.has_curve for term in formula.terms if term.alone)
    for factors in formula.products:
        curves = [factor for factor in factors if factor.has_curve]
        if len(curves) > 1:
            index = max(curves, key=lambda curve: curve.follows_time)
            varying = ":".join(factor.name if factor is index else factor.as_multiplier for factor in factors)
            raise FormulaError(
                f"The interaction {joined(factors)} of two smooth terms is a surface, which is not additive. For a "
                f"coefficient that varies with {index.name}, write {varying}. A product can be one term, I(a * b)."
            )
        if (cells := math.prod(len(factor.levels) or 1 for factor in factors)) > _MOST_CELLS:
            raise DataError(f"{joined(factors)} has {cells:,} combinations of levels; the limit is {_MOST_CELLS:,}.")
        count += cells if curves else 0
    if count > MAX_TERMS:
        raise DataError(
            f"With a curve for each level, the formula has about {count:,} curves; the limit is {MAX_TERMS} terms. "
            "Group the levels, or fit each by itself with fit_many."
        )


def _check_support(name: str, x: Array) -> None:
    if len(x) < _LEAST_ROWS or not can_curve(x):
        distinct = len(distinct_values(x)) if len(x) else 0
        raise DataError(
            f"{name} has too few rows for a curve: {len(x)}, with {distinct} distinct values, where it needs "
            f"{_LEAST_ROWS} and {LEAST_DISTINCT}. Merge or drop rare levels, or use linear() in the curve's place."
        )


def _is_function_of(z: Array, x: Array) -> bool:
    """Whether z only rises or only falls with x, or is a smooth curve in it."""
    rows = np.union1d(scattered(len(x), 1_000), (where := np.flatnonzero(z))[scattered(len(where), 200)])
    rows = rows[np.argsort(x[rows])]
    x, z = x[rows], z[rows]
    steps = np.diff(z)
    if steps[np.diff(x) == 0].any():
        return False
    if (steps >= 0).all() or (steps <= 0).all():
        return True
    slopes = steps[steps != 0] / np.diff(x)[steps != 0]
    if len(slopes) > 20 and np.median(np.abs(np.diff(slopes) / slopes[1:])) < 0.03:  # noise would scatter them
        return True
    x = (x - x[0]) / (x[-1] - x[0])
    knots = np.unique(np.quantile(x, np.linspace(0, 1, min(16, len(x) // 4 + 3))))
    if len(knots) < 3:
        return False
    columns = np.column_stack([np.vander(x, 4), curved_splines(knots, x)])
    return bool(np.var(z - columns @ np.linalg.lstsq(columns, z, rcond=None)[0]) < 1e-6 * z.var())


def _check_shared(curves: dict[int, Term], given: Predictors) -> None:
    """Of the terms with curves in one predictor, at most one may be a function of that predictor alone."""
    x, alone = given.smooth[next(iter(curves))], list[Term]()
    for group in dict.fromkeys(term.group for term in curves.values()):
        places = [j for j, term in curves.items() if term.group == group]
        columns = [given.multipliers[j].column for j in places if j in given.multipliers]
        if not curves[places[0]].lines and columns and not (rest := ~np.any(columns, axis=0)).any():
            columns = []  # the levels add up to a plain curve
        elif not curves[places[0]].lines and columns:
            _check_support(f"The baseline level of {group}", x[rest])
        if not columns or any(_is_function_of(z, x) for z in columns):
            alone.append(curves[places[0]])
    if len(alone) > 1:
        raise DataError(
            f"{alone[0].group} and {alone[1].group} cannot be told apart: what multiplies the curve is itself a "
            "function of the curve's predictor. Keep one of them."
        )


def indistinct(formula: Formula, given: Predictors, share: float) -> str | None:
    """What to say if the multipliers of other curves in a predictor leave less than this share of one."""
    terms = [formula.smooth[j] for j, own in given.distinct_shares.items() if own < share]
    if not (names := dict.fromkeys(term.group for term in terms if term.lines)):
        return None
    return (
        f"Curves in one predictor are hard to tell apart, because of {' and '.join(names)}. Put a multiplier that is "
        "far from 0 inside center(); of two that are alike, drop one or use their difference."
    )


def check_interactions(formula: Formula, given: Predictors) -> None:
    """Refuse a curve or a coefficient that too few rows show, and curves that could stand in for each other."""
    smooth = formula.smooth
    for j in given.multipliers:
        _check_support(smooth[j].name, given.support(j))
    for key in dict.fromkeys(smooth[j].key for j in given.multipliers):
        curves = {j: term for j, term in enumerate(smooth) if term.key == key}
        if len({term.group for term in curves.values()}) > 1:
            _check_shared(curves, given)
    if message := indistinct(formula, given, _LEAST_DISTINCT_SHARE):
        raise DataError(f"The model is not identified. {message}")
    for name, mean, scale in zip(formula.coefficient_names, *given.linear_moments, strict=True):
        if formula.interactions and scale <= 1e-14 * abs(mean):
            what = "is constant" if mean else "is 0 in every row used, as a combination of levels is that never occurs"
            raise DataError(f"{name} {what}. Merge or drop rare levels, or drop the term.")


def straight_moments(given: Predictors, y: Array) -> Moments:
    """Those of the model in which each curve is a line. The means that curves hold come after the coefficients."""
    lines = {j: by.column * (given.smooth[j] - given.support(j).mean()) for j, by in given.multipliers.items()}
    means = [Numbers(by.column) for by in given.multipliers.values() if not by.centred]
    smooth = [lines.get(j, x) for j, x in enumerate(given.smooth)]
    return moments(replace(given, smooth=smooth, linear=given.linear + means) if lines else given, y)


def with_spanned(formula: Formula, given: Predictors, y: Array) -> Formula:
    """The formula without the means and implied terms of interactions that other terms hold in this sample.

    Dummies for the weekdays hold the mean of a curve for weekends, say, though the formula does not show it.
    """
    means = [term.name for term in formula.smooth if not term.centred]
    implied = [term for term in formula.linear if not term.alone]
    if not ((formula.linear or formula.fixed_levels) and (means or implied)):
        return formula
    places = {name: k for k, name in enumerate(formula.column_names)}
    optional = {term.name: [places[name] for name in term.coefficient_names] for term in implied}
    optional |= {name: [len(places) + k] for k, name in enumerate(means)}
    held = [places[name] for term in formula.linear if term.alone for name in term.coefficient_names]
    correlations = straight_moments(given, y).correlations
    left = (
        correlations
        - correlations[:, held] @ np.linalg.lstsq(correlations[np.ix_(held, held)], correlations[held], rcond=None)[0]
    )
    spanned = []
    for name, own in optional.items():
        if left[own, own].max() < _SPANNED_SHARE:
            spanned.append(name)
        else:
            left = left - left[:, own] @ np.linalg.lstsq(left[np.ix_(own, own)], left[own], rcond=None)[0]
    return replace(formula, spanned=tuple(spanned)) if spanned else formula


def check_groups(formula: Formula, given: Predictors, found: Moments) -> None:
    """Refuse a term that fixed levels absorb, and random effects that cannot be told from the noise or other terms."""
    if (levels := formula.fixed_levels) is not None:
        absorbed = {name for name, scale in zip(formula.column_names, found.scales, strict=False) if not scale}
        for term in (term for term in formula.effects if absorbed.intersection(term.column_names)):
            name = (
                term.name if absorbed.issuperset(term.column_names) else min(absorbed.intersection(term.column_names))
            )
            raise DataError(
                f"{name} does not change within any series, so the levels {levels.name} absorb it. Drop it; or, to "
                "estimate it from the differences between the series, write random() in the place of C()."
            )
        if not found.scales[-1]:
            raise DataError(
                f"{formula.response.name} does not change within any series, so {levels.name} is all there is to it."
            )
    for own, grouping in zip(formula.groupings, given.groupings, strict=True):
        name = own.group.name
        if grouping.count == given.count and not formula.family.discrete:
            raise DataError(f"{name} has one row in each group, so its effects cannot be told from the noise. Drop it.")
        if len(grouping.lines) + CURVE_FUNCTIONS * len(grouping.curves) > _MOST_DEPARTURES:
            raise DataError(
                f"Each group of {name} would have over {_MOST_DEPARTURES} coefficients. Let fewer terms vary."
            )
        if (
            own.group.is_random
            and own.level
            and (fixed := given.fixed_levels)
            and is_nested(fixed.codes, grouping.codes)
        ):
            raise DataError(
                f"The groups of {name} are made of whole series, whose fixed levels absorb theirs. Drop it."
            )


def check_distinct(formula: Formula, found: Moments) -> None:
    names = formula.column_names + [term.name for term in formula.smooth if not term.centred]
    correlations = found.correlations[:-1, :-1]
    sizes, directions = np.linalg.eigh(correlations)
    if not names or sizes[0] > 1e-12 * len(names):
        return
    pairs = np.argwhere(np.triu(np.abs(correlations), 1) > 1 - 1e-11)
    weights = zip(names, directions[:, 0], strict=True)
    involved = [names[k] for k in pairs[0]] if len(pairs) else [name for name, weight in weights if abs(weight) > 1e-4]
    if any(term.factors and term.name in involved for term in formula.smooth):
        raise DataError(
            f"The model is not identified: {', '.join(dict.fromkeys(involved))} overlap. A straight part of one is a "
            "combination of the others and the intercept. Drop one."
        )
    if (levels := formula.fixed_levels) is not None:
        terms = dict.fromkeys(term.name for term in formula.effects if set(term.column_names) & set(involved))
        raise DataError(
            f"{', '.join(terms)} and the levels {levels.name} are collinear: within each series, one is a linear "
            "combination of the others. Drop one."
        )
    if len(pairs):
        raise DataError(f"{' and '.join(involved)} are copies up to scale. Drop one.")
    raise DataError(f"{', '.join(involved)} are collinear: one is a linear combination of the others. Drop one.")
