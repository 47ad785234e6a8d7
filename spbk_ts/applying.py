"""A fit on other data: its estimates stay, and only groups that it never saw get effects of their own."""

from dataclasses import replace

import numpy as np

from spbk_ts.design.builder import Design
from spbk_ts.design.response import check_values, weighed
from spbk_ts.design.settings import within_support
from spbk_ts.exceptions import DataError
from spbk_ts.formula.formula import Formula
from spbk_ts.inputs.columns import categories
from spbk_ts.smoothing.new_groups import estimated, with_room
from spbk_ts.state import Fit, State


def _with_new_levels(formula: Formula, design: Design) -> Formula:
    """The new groups come after the known ones, whose codes so stay."""
    terms = list(formula.terms)
    for k, term in enumerate(terms):
        if term.is_grouping and (new := [v for v in categories(design.column(term))[1] if v not in term.code_of]):
            if any(term.name in names for names in formula.interactions):
                raise DataError(
                    f"The series {new[0]!r} is new, and has no coefficients in the interactions of {term.name}. Use "
                    "refit=True; or random() for those interactions, which can be estimated for a new series."
                )
            terms[k] = replace(term, levels=(*term.levels, *new))
    return replace(formula, terms=tuple(terms))


def _with_new_groups(fit: Fit, design: Design) -> Fit:
    """Groups that were appended earlier are estimated again, from all their rows."""
    formula = _with_new_levels(fit.formula, design)
    given, y, noise = design.predictors(formula), design.response(formula), fit.noise
    groups = [with_room(effects, own.count) for effects, own in zip(fit.estimate.groups, given.groupings, strict=True)]
    for k, (own, fitted) in enumerate(zip(given.groupings, fit.predictors.groupings, strict=True)):
        if len(rows := np.flatnonzero(own.codes >= fitted.count)):
            new, found = given.take(rows), replace(fit.estimate, groups=tuple(groups))
            size = (
                fit.sigma(new) ** 2
                if noise.law.additive
                else np.full(len(rows), fit.family.scale(*fit.sample_parts[1:]))
            )
            weights = noise.law.precision(new.weights) if noise.law.additive else noise.law.weights(new.weights)
            variances = size * noise.memory.process.long_run_variance / weights
            groups[k] = estimated(found, k, y[rows], new, fit.family, np.maximum(variances, 1e-200))
    return replace(fit, formula=formula, estimate=replace(fit.estimate, groups=tuple(groups)), known_noise=noise)


def _with_new_noise_levels(state: State) -> State:
    fit, series = state.fit, state.predictors.series
    if series is None or (levels := (volatility := fit.noise.volatility).by_series) is None:
        return state
    if not (new := ~np.isin(series, np.flatnonzero(fit.design.rows_by_series))).any():
        return state
    sizes = np.abs(state.alike_resid) * levels.at(series) / state.shock_size
    updated = levels.updated(sizes[new] / np.abs(fit.noise.innovations.values).mean(), series[new])
    noise = replace(fit.noise, volatility=replace(volatility, by_series=updated))
    return State(replace(fit, known_noise=noise), state.design, state.fitted)


def applied(fit: Fit, formula: Formula, design: Design) -> State:
    """`formula` is the fit's, with any scales of new series; and `design` is that of the other data."""
    if formula is not fit.formula:
        fit = replace(fit, formula=formula, known_noise=fit.noise)
    design = within_support(weighed(formula, design, needed=False), formula, fit.options)
    if not design.nobs:
        raise DataError(f"The data have no complete row; the model needs at least {formula.reach + 1} in a row.")
    check_values(formula, design)
    fit = _with_new_groups(fit, design) if formula.groupings else fit
    return _with_new_noise_levels(State(fit, design, fit.mean(design.predictors(fit.formula))))
