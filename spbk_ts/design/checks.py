"""Whether the sample can support the model."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.builder import Design
from spbk_ts.design.dependence import check_error_lags, for_fitting
from spbk_ts.design.identification import (
    check_distinct,
    check_factors,
    check_groups,
    check_interactions,
    straight_moments,
    with_spanned,
)
from spbk_ts.design.response import check_values, weighed, with_levels
from spbk_ts.design.term_kinds import decide_kind
from spbk_ts.exceptions import DataError
from spbk_ts.formula.feedback import own_lag_columns
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.terms import as_numbers
from spbk_ts.inputs.columns import Column, categories, is_numeric
from spbk_ts.smoothing.linear import Moments
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.threads import one_blas_thread

SPARE_ROWS = 10  # that a fit needs beyond those for its terms
UNIT_ROOT_LIMIT = 14.1  # Dickey and Fuller's 5% point of the rows times 1 less the root


@dataclass(frozen=True, eq=False)
class Sample:
    """A design that passed the checks, its formula with every kind decided, its columns and their moments."""

    formula: Formula
    design: Design
    predictors: Predictors
    moments: Moments


def check_rows(formula: Formula, design: Design, rows_per_curve: int = 5, spare_rows: int = SPARE_ROWS) -> None:
    """Refuse a design with too few rows for the terms."""
    needed = (
        spare_rows
        + rows_per_curve * len(formula.smooth)
        + sum(max(len(t.coefficient_names), 1) for t in formula.linear)
    )
    needed += len(formula.process.names) + (int(np.count_nonzero(design.rows_by_series)) if formula.fixed_levels else 0)
    if design.nobs >= needed:
        return
    given, reach = int(np.diff(design.table.layout.steps.array.searchsorted(design.table.offsets)).max()), formula.reach
    if reach >= given:
        longest = max(formula.all_terms, key=formula.reach_of)
        what = "the longest series has" if formula.by else "the data have"
        raise DataError(f"{longest.name} reaches back {reach:,} rows, but {what} only {given:,}.")
    for name, column in design.table.columns.items():
        if np.all(pd.isna(column)):
            raise DataError(f"Column {name!r} has no values: every row is missing.")
    if formula.by and len(design.table) > 2 * len(design.table.layout.steps):
        raise DataError(
            f"Only {design.nobs} rows are complete: each series lacks most dates of the calendar that they share, and "
            "no lag reaches across a gap. Round the dates to one frequency, or leave time= out to count rows."
        )
    before = "" if formula.by else f" ({needed + reach} before lags)"
    raise DataError(
        f"Too few rows: these terms need at least {needed} complete rows{before}, and "
        f"there are {design.nobs}. Use more data or fewer terms."
    )


def _check_varies(name: str, values: Array, remedy: str) -> None:
    low, high = values.min(), values.max()
    size = max(abs(low), abs(high))
    if size > 1e60 or 0 < size < 1e-60:
        raise DataError(f"{name} reaches the size {size:g}, too extreme to compute with. Rescale it.")
    if high - low <= 1e-14 * size:
        raise DataError(f"{name} is constant: it is {low:g} in every row used. {remedy}")


def _wandering(formula: Formula, design: Design, found: Moments) -> tuple[int, ...]:
    """The curves in the response's own lags, if their linear model cannot be told from one with a unit root."""
    columns = own_lag_columns(formula)[1]
    curves = tuple(columns[columns < len(formula.smooth)].tolist())
    return curves if curves and design.nobs * (1 - found.slopes()[columns].sum()) < UNIT_ROOT_LIMIT else ()


@arguments.within_memory("The model")
@one_blas_thread()
def check_sample(formula: Formula, design: Design, rows_per_curve: int = 5, spare_rows: int = SPARE_ROWS) -> Sample:
    """Decide each term's kind from the data, and refuse a sample on which the model is not identified."""
    design = weighed(formula, design, needed=True)
    if design.nobs < spare_rows:
        check_rows(formula, design, rows_per_curve, spare_rows)
    formula = with_levels(formula, design)
    response, y = formula.response, design.response(formula)
    check_values(formula, design)
    formula = replace(formula, terms=tuple(decide_kind(term, design) for term in formula.terms), spanned=())
    check_factors(formula)
    coefficients = formula.coefficient_names
    check_rows(formula, design, rows_per_curve, spare_rows)
    check_error_lags(formula, design)
    arguments.affordable("The linear terms and dummies", len(coefficients) ** 2, "Use fewer of them.")
    predictors = design.predictors(formula)
    _check_varies(f"The response {response.name}", y, "There is nothing to model.")
    formula.family.check_mean(response.name, y)
    if formula.family.least_squares and predictors.offset is not None:
        _check_varies(f"{response.name} less the offset", y := y - predictors.offset, "There is nothing to model.")
    for term in formula.terms:
        if not (term.levels or term.is_offset):  # dummies have only levels that occur
            _check_varies(term.name, as_numbers(term, design.column(term)), "Drop it.")
    check_interactions(formula, predictors)
    if (formula := with_spanned(formula, predictors, y)).spanned:
        predictors = design.predictors(formula)
    found = straight_moments(predictors, y)
    check_groups(formula, predictors, found)
    check_distinct(formula, found)
    given = replace(for_fitting(formula, design, predictors), wandering=_wandering(formula, design, found))
    return Sample(formula, design, given, found)


@one_blas_thread()
def without_redundant(formula: Formula, design: Design, kept: Collection[str]) -> Formula:
    """The formula less each term that is constant or collinear with those before it.

    Interactions, their factors and the terms that are named as `kept` come first, and stay.
    """
    design, formula = weighed(formula, design, needed=True), with_levels(formula, design)
    kept = {*kept, *(name for names in (*formula.interactions, *formula.departures) for name in names)}
    varying = [t for t in formula.terms if t.name in kept or t.is_offset or _varies(design.column(t))]
    formula = replace(formula, terms=tuple(decide_kind(term, design) for term in varying), spanned=())
    check_factors(formula)
    check_interactions(formula, given := design.predictors(formula))
    if (formula := with_spanned(formula, given, design.response(formula))).spanned:
        given = design.predictors(formula)
    places, dropped = {name: k for k, name in enumerate(formula.column_names)}, []
    left = straight_moments(given, design.response(formula)).correlations[:-1, :-1]  # what is unexplained so far
    for term in sorted(formula.effects, key=lambda term: not (term.factors or term.name in kept)):
        own = [places[name] for name in (term.column_names)]
        if own and np.linalg.eigvalsh(left[np.ix_(own, own)])[0] > 1e-8:
            left -= left[:, own] @ np.linalg.solve(left[np.ix_(own, own)], left[own])
        elif own and term.name not in kept:
            dropped.append(term)
    return replace(formula, terms=tuple(term for term in formula.terms if term not in dropped))


def without_constants(formula: Formula, design: Design) -> Formula:
    """The formula less each term that is constant in the rows used."""
    design = weighed(formula, design, needed=True)
    constant = {t.name for t in formula.terms if design.nobs > 1 and not (t.is_offset or _varies(design.column(t)))}
    departures = tuple(pair for pair in formula.departures if constant.isdisjoint(pair))
    if not constant:
        return formula
    # An interaction with a constant factor is its other factors, unless the formula has those by themselves.
    left = [tuple(name for name in names if name not in constant) for names in formula.interactions]
    interactions = tuple(dict.fromkeys(names for names in left if len(names) > 1))
    alone = {term.key for term in formula.terms if term.alone}
    terms = (replace(t, alone=True) if (t.name,) in left and t.key not in alone else t for t in formula.terms)
    kept = (
        t
        for t in terms
        if t.name not in constant and (t.alone or any(t.name in names for names in (*interactions, *departures)))
    )
    dropped = tuple(term.name for term in formula.terms if term.name in constant)
    return replace(formula, terms=tuple(kept), interactions=interactions, departures=departures, dropped=dropped)


def _varies(column: Column) -> bool:
    return np.ptp(column) > 1e-9 * np.abs(column).max() if is_numeric(column) else len(categories(column)[1]) > 1
