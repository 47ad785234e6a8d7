"""From the values of a formula's terms to the arrays that the fit takes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.formula.formula import Formula, GroupTerms
from spbk_ts.formula.terms import Coded, Term
from spbk_ts.inputs.columns import Column
from spbk_ts.smoothing.groups.grouping import Grouping
from spbk_ts.smoothing.multiplier import Multiplier
from spbk_ts.smoothing.predictors import Dummies, Linear, Numbers, Predictors


def _product(factors: Sequence[Coded], values: Mapping[tuple[str, int], Any]) -> tuple[Array | None, Dummies | None]:
    """Of an interaction's factors: the product of the lines, and a dummy for each combination of the levels used."""
    numbers, codes, width = None, None, 1
    for factor, levels, _ in factors:
        own = values[factor.name, factor.shift]
        if levels:
            places = np.zeros(len(factor.levels), np.int32)
            places[[factor.levels.index(level) for level in levels]] = 1 + np.arange(len(levels))
            own = places[own.codes]
            codes = own if codes is None else (codes + width * (own - 1)) * (own > 0) * (codes > 0)
            width *= len(levels)
        elif not factor.kind.smooth:
            numbers = own if numbers is None else numbers * own
    return numbers, None if codes is None else Dummies(codes, width, numbers)


def compose(effects: Sequence[Term], values: Mapping[tuple[str, int], Any], count: int) -> Predictors:
    """Some of a formula's effects, from the encoded values of their factors by name and lag."""
    smooth, linear, offset, multipliers = list[Array](), list[Linear](), None, dict[int, Multiplier]()
    for term in effects:
        numbers, dummies = _product(term.factors, values)
        own: Any = (dummies or numbers) if term.kind.is_product else values[term.predictor.name, term.shift]
        if term.kind.smooth and term.factors:
            multipliers[len(smooth)] = Multiplier(numbers, None if dummies is None else dummies.codes > 0, term.centred)
        if term.kind.smooth:
            smooth.append(own)
        elif term.kind.is_offset:
            offset = own + (0 if offset is None else offset)
        else:
            linear.append(own if isinstance(own, Dummies) else Numbers(own))
    curves = [term for term in effects if term.kind.smooth]
    periods = {j: term.cycle_length for j, term in enumerate(curves) if term.cycle_length}
    trends = tuple(j for j, term in enumerate(curves) if term.kind.is_trend)
    return Predictors(smooth, linear, count, periods, trends, offset, multipliers=multipliers)


def _grouping(own: GroupTerms, values: Mapping[tuple[str, int], Any]) -> Grouping:
    group, lines, curves = own.group, list[Array](), [term for term in own.terms if term.has_curve]
    for term in own.terms[: len(own.terms) - len(curves)]:
        found = values[term.name, term.shift]
        lines += found.columns() if isinstance(found, Dummies) else [found]
    codes, columns = values[group.name, group.shift], tuple(values[term.name, term.shift] for term in curves)
    periods, fixed = tuple(term.cycle_length for term in curves), not group.is_random
    return Grouping(
        codes.codes if fixed else codes, len(group.levels), own.level, fixed, tuple(lines), columns, periods
    )


def groupings_of(formula: Formula, values: Mapping[tuple[str, int], Any]) -> tuple[Grouping, ...]:
    """From the encoded values of their terms, by name and lag."""
    return tuple(_grouping(own, values) for own in formula.groupings)


def encode(
    formula: Formula, columns: Iterable[Column], count: int, weights: Array | None = None, series: Array | None = None
) -> Predictors:
    """The terms' values, none of them missing, as numeric columns."""
    encoded = (term.encode(column) for term, column in zip(formula.terms, columns, strict=True))
    return from_encoded(formula, encoded, count, weights, series)


def from_encoded(
    formula: Formula, encoded: Iterable[Any], count: int, weights: Array | None, series: Array | None
) -> Predictors:
    """The same, from each term's encoded values."""
    values = {(term.name, term.shift): own for term, own in zip(formula.terms, encoded, strict=True)}
    variables = (
        replace(compose(formula.additive.effects, values, count), weights=weights) if formula.interactions else None
    )
    found, groupings = compose(formula.effects, values, count), groupings_of(formula, values)
    return replace(found, weights=weights, variables=variables, groupings=groupings, series=series)
