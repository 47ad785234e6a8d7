"""The summary's notes on a panel, and on the effects of groups."""

import numpy as np

from spbk_ts.formula.syntax import SERIES
from spbk_ts.inference import residuals
from spbk_ts.smoothing.groups.grouping import Grouping, is_nested
from spbk_ts.smoothing.spline.scoring import eased_at_edges
from spbk_ts.state import Fit, State
from spbk_ts.timeline.long_frames import follows_row_order
from spbk_ts.timeline.panel import show_key

_LONG_SERIES = 100  # rows, from which on the bias that levels cause is below 0.02 in any stable lag
_CLEAR_Z, _FELT_INFLATION = 3.3, 0.5  # of shocks that series share: their test, and what they add to a mean's variance
_FEW_GROUPS = 8  # too few to tell their variance well


def _series_notes(state: State) -> list[str]:
    panel, formula, notes = state.design.table.panel, state.fit.formula, []
    assert panel is not None
    if len(idle := panel.keys[(state.design.rows_by_series == 0) & (panel.lengths > 0)]):
        names = ", ".join(map(show_key, idle[:3])) + f" and {len(idle) - 3} more" * (len(idle) > 3)
        notes.append(f"Left out, for being too short or having no complete row: the series {names}.")
    if follows_row_order(panel.timeline) and (formula.reach or formula.clocks or formula.process.order):
        notes.append("The rows have no dates, so those of each series are taken as they come, all from the same start.")
    if (levels := state.fit.noise.volatility.by_series) is not None:
        low, high = np.exp(np.quantile(levels.logs[levels.errors < levels.spread], [0.1, 0.9]))
        notes.append(
            f"Each series has its own noise level; most lie between {low:.2g} and {high:.2g} times the common one."
        )
    return notes


def _bias_notes(fit: Fit) -> list[str]:
    formula, found, short = fit.formula, fit.estimate.debiasing, np.median(fit.design.rows_by_series) < _LONG_SERIES
    levels, bends = formula.fixed_levels, formula.family.biased_by_levels
    if levels is None:
        series, groupings = fit.predictors.dependence.series, fit.predictors.groupings
        of_series = series is not None and any(own.level and is_nested(own.codes, series) for own in groupings)
        return [
            "Random levels take each series' first values to be unrelated to its level, so in short series lags of "
            "the response come out too large. Fixed levels, with C(), are corrected for their bias."
        ] * bool(of_series and formula.own_lags and short)
    if not (formula.own_lags or bends):
        return []
    what = "in lags of the response" if formula.own_lags else f"under the {formula.family.link} link"
    feedback = fit.predictors.dependence.feedback
    if found is None or (feedback is not None and feedback() is None):
        why = (
            "With debias=False it is"
            if not fit.options.debias
            else "The response does not tell the past that those terms read, so it is"
        )
        return [f"In short series, fixed levels cause a bias {what} (Nickell, 1981). {why} not corrected."]
    past, params = (
        {term.key for term in formula.own_lags},
        dict(zip(formula.coefficient_names, fit.estimate.linear_coefs - found.added, strict=True)),
    )
    names = [
        name for term in formula.linear if not past or past.intersection(term.keys) for name in term.coefficient_names
    ]
    example = f" Without that, {names[0]} would be {params[names[0]]:.4g}." if names else ""
    notes = [f"The estimates are corrected for the bias that fixed levels cause {what}.{example} See debias."]
    if not found.complete:
        notes.append(
            "That correction is incomplete, since the series are too short for their persistence: the lags are still "
            "too small, and their intervals do not hold. Model the differences."
        )
    own_terms = any(levels.name in names for names in formula.interactions) or any(
        own.terms for own in formula.groupings
    )
    if formula.own_lags and short and (own_terms or formula.process.order):
        cause = "each series' own slopes or curves add" if own_terms else "ar() and ma() add"
        notes.append(f"The bias that {cause} to those lags is not corrected.")
    return notes


def _common_shocks_note(state: State) -> list[str]:
    """Clusters of series take the series as independent."""
    fit, (correlation, z) = state.fit, residuals.correlation_between_series(state)
    dependence, per_date = fit.predictors.dependence, state.design.nobs / len(np.unique(state.design.dates))
    allowed_for = (
        fit.options.cov_type == "HAC"
        or fit.options.cov_type == "cluster"
        and any(dependence.dates is not None and is_nested(dependence.dates, codes) for codes in dependence.clusters)
    )
    if allowed_for or z < _CLEAR_Z or correlation * (per_date - 1) < _FELT_INFLATION:
        return []
    time = state.design.table.timeline.column or state.design.table.timeline.labels.name or "date"
    return [
        f"The series share shocks: their residuals at one date have a mean correlation of {correlation:.2f}. The "
        f"standard errors do not allow for that. Add C({time}) or random({time}), or use cov_type='HAC'."
    ]


def panel_notes(state: State) -> list[str]:
    fit, notes = state.fit, []
    if fit.formula.by:
        notes += _series_notes(state) + _bias_notes(fit) + _common_shocks_note(state)
        if fit.options.cov_type == "cluster" and fit.formula.clusters in ([], [SERIES]):
            notes.append("Standard errors are clustered by series.")
    for own, given in zip(fit.formula.groupings, fit.predictors.groupings, strict=True):
        if own.group.is_random and given.count < _FEW_GROUPS:
            notes.append(
                f"{given.count} groups say little of the variance of {own.group.name}; intervals may be too narrow."
            )
        if given.fixed and fit.family.discrete and (count := _at_edges(fit, given)):
            notes.append(
                f"{fit.formula.response.name} is {fit.family.boundary_text} in {count} series. They say nothing of the "
                "other terms, and half an event each sets their levels."
            )
    return notes


def _at_edges(fit: Fit, levels: Grouping) -> int:
    eased = eased_at_edges(fit.response, fit.predictors.weights, fit.family, levels)
    return len(np.unique(levels.codes[eased != fit.response]))
