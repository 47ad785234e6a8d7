"""What a backtest compares the model with: its linear twin, and a naive forecast."""

from dataclasses import replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.design.builder import Design, build
from spbk_ts.design.checks import without_redundant
from spbk_ts.design.seasons import clock_period
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.inverse import driven_columns
from spbk_ts.formula.kinds import CATEGORICAL, LINEAR
from spbk_ts.formula.syntax import TIME, columns_in
from spbk_ts.formula.terms import Term, columns_of
from spbk_ts.inputs.columns import categories
from spbk_ts.timeline.cycles import cycles_of, steps_in

_MOST_DUMMIES = 60  # a season with more places gets harmonics
_HARMONICS = 10
_LEAST_CHANGING_SHARE = 0.95  # of the rows: the levels of a cycle change at nearly every one


def _period(term: Term, formula: Formula, design: Design) -> float | None:
    """Of a season, or of a column of the user's that runs like a clock."""
    if term.cycle_length or not term.has_curve or set(columns_of([term])) & set(driven_columns(formula)):
        return term.cycle_length
    return clock_period(design.longest_series().column(term))


def _straightened(term: Term, formula: Formula, design: Design) -> list[Term]:
    period = _period(term, formula, design)
    if period is None:
        return [term.straightened()]
    places = len(np.unique(design.column(term)))
    if places <= min(_MOST_DUMMIES, design.nobs / 3):
        return [term.as_dummies()]
    count = int(np.clip(design.nobs // 30, 1, _HARMONICS))
    angles = (f"{2 * np.pi * k / period!r} * ({term.code})" for k in range(1, count + 1))
    codes = [f"_np.{wave}({angle})" for angle in angles for wave in ("sin", "cos")]
    return [Term(code, code, term.shift, LINEAR) for code in codes]


def linear_twin(formula: Formula, design: Design) -> tuple[Formula, Design]:
    """A line for each curve; but for a season, dummies, or sines and cosines if it has many places."""
    interacting, formula = formula.interactions, formula.without_curves(lambda t: _straightened(t, formula, design))
    terms, freed = formula.terms, formula.interactions != interacting
    if waves := [term for term in terms if term.code not in design.values]:
        formula.scope.remember("_np", np)
        design = replace(design, values=design.values | build(waves, design.table, formula.scope).values)
    dummies = len(formula.categorical)
    return without_redundant(formula, design, ()) if waves or dummies > 1 or freed else formula, design


def naive_lag(formula: Formula, design: Design, actual: Array) -> int:
    """The lag that the naive forecast repeats: 1, or a season of the model or the calendar if that did better."""
    line, lags = design.table.timeline, {1}
    lags |= {steps_in(line, cycle) for cycle in cycles_of(line) if cycle != "month"} | {
        term.shift for term in formula.own_lags if term.shift > 3
    }
    for term in formula.terms:
        if (
            TIME not in columns_in(term.code)
            and not term.is_grouping
            and (term.levels or _period(term, formula, design))
        ):
            codes, levels = categories(design.column(term))
            if np.mean(codes[1:] != codes[:-1]) > _LEAST_CHANGING_SHARE:  # holidays, say, come in runs
                lags.add(len(levels))
    changes = {lag: np.abs(actual[lag:] - actual[:-lag]) for lag in lags if 0 < lag < len(actual) / 2}
    errors = {lag: change[~np.isnan(change)].mean() for lag, change in changes.items() if not np.isnan(change).all()}
    seasonal = {lag: error for lag, error in errors.items() if lag > 1}
    modelled = any(
        _period(term, formula, design) or term.kind == CATEGORICAL and formula.clocks for term in formula.terms
    )
    errors = seasonal if modelled and seasonal else errors
    return min(errors, key=errors.__getitem__, default=1)


def naive_forecast(actual: Array, origin: int, steps: int, lag: int) -> Array:
    """The last `lag` values before the origin, over and over. For one that is missing, an earlier cycle's."""
    cycle = np.full(lag, np.nan)
    for start in range(origin - lag, -1, -lag):
        cycle = np.where(np.isnan(cycle), actual[start : start + lag], cycle)
        if not np.isnan(cycle).any():
            break
    return np.resize(cycle, steps)
