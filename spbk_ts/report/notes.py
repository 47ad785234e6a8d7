"""The notes under the summary's tables."""

from functools import partial

import numpy as np

from spbk_ts.design.identification import indistinct
from spbk_ts.exceptions import ConvergenceWarning
from spbk_ts.families import is_whole
from spbk_ts.formula.formula import Formula
from spbk_ts.inference import patterns, residuals
from spbk_ts.inference.cautions import fit_cautions
from spbk_ts.inference.stability import below_zero, explosion
from spbk_ts.inference.time_scales import describe, unseen_stretch
from spbk_ts.inference.trend_sensitivity import sensitivity_to_trend
from spbk_ts.noise.law_fitting import dispersion_of, is_overdispersed
from spbk_ts.report.panel_notes import panel_notes
from spbk_ts.smoothing.arma.roots import is_stable
from spbk_ts.smoothing.covariance import Clustered, DriscollKraay
from spbk_ts.smoothing.pipeline import method_notes
from spbk_ts.smoothing.spline.correlated import largest_root
from spbk_ts.state import Fit, State

_SMALL_COUNT = 10
_FEW_CLUSTERS = 30
_NEAR_UNIT_ROOT = 3.0  # standard errors; a trend takes up much of a random walk
_FELT_FACTOR = 1.5
_HARDLY_DISTINCT = 0.04
_ROBUST_TO = {
    "HC": "are robust to heteroscedasticity",
    "HAC": "are robust to heteroscedasticity and autocorrelation",
    "cluster": "are robust to any correlation within a cluster",
    "nonrobust": "assume that the errors have just the variance that the model gives them",
}


def _rows_without_weight(state: State) -> int:
    formula, design = state.fit.formula, state.design
    if formula.weights is None:
        return 0
    return int(np.count_nonzero(design.complete(formula).weights(formula) == 0))


def _data_notes(state: State) -> list[str]:
    fit, timeline, notes = state.fit, state.design.table.timeline, []
    own = state.design is fit.design
    table = state.design.table
    firsts = table.layout.steps.array.searchsorted(table.offsets)
    given, start = int(firsts[-1]), int(np.minimum(np.diff(firsts), fit.formula.reach).sum())
    if not own:  # stored rows may stand before the new ones, for terms that remember them
        start = max(start, int(np.searchsorted(table.layout.steps.array, state.design.rows[0])))
        notes.append(f"The estimates and their tests come from another sample, of {fit.design.nobs} rows.")
    outside = fit.outside if own else 0
    idle = _rows_without_weight(state)
    if (
        closed := int(np.count_nonzero(state.design.complete(fit.formula).unexposed(fit.formula)))
        if fit.predictors.offset is not None
        else 0
    ):
        notes.append(f"{closed} row{'s' * (closed > 1)} without exposure serve{'s' * (closed == 1)} only as lags.")
    if (dropped := given - start - state.design.nobs - outside - idle - closed) > 0:
        notes.append(f"{dropped} row{'s were' if dropped > 1 else ' was'} dropped for missing values or lags.")
    if fit.formula.weights is not None:
        zeros = f" {idle} of weight 0 serve{'s' * (idle == 1)} only as lags." if idle else ""
        notes.append(f"Rows are weighted by {fit.formula.weights!r}.{zeros}")
    if absent := len(table) - given:
        what = "series skip" if fit.formula.by else "index skips"
        notes.append(f"The {what} {absent} date{'s' * (absent > 1)}; no lag reaches across a gap.")
    if outside:
        notes.append(f"{outside} row{'s' * (outside > 1)} outside the support had to be dropped.")
    if (fit.formula.reach or fit.formula.process.order) and timeline.calendar.note:
        notes.append(timeline.calendar.note)
    if filling := [term.name for term in fit.formula.terms if fit.formula.reading(term).fills_from_later]:
        notes.append(f"Gaps are filled from later rows, which a forecaster would not have had: {', '.join(filling)}.")
    return notes + fit.formula.notes + _pattern_notes(state)


def _pattern_notes(state: State) -> list[str]:
    if len(state.design.dates[state.design.one_per_date]) < 20 or patterns.has_levels_of_dates(state):
        return []
    notes = [f"The residuals show a season. Add {term} to the formula." for term in patterns.seasons_left(state)]
    differences = ", or model diff()" * state.fit.family.additive_noise
    if patterns.shows_trend(state):
        remedy = "Let the trend bend, with trend()" if patterns.has_trend(state) else "Add trend() or linear(trend())"
        notes.append(f"The residuals show a trend, but the theory assumes stationarity. {remedy}{differences}.")
    elif not patterns.has_trend(state) and residuals.looks_nonstationary(patterns.without_seasons(state)):
        notes.append(
            "The response may have a trend or a unit root, but the theory assumes stationarity. "
            f"Add trend(){differences}."
        )
    return notes


def _suggested_family(state: State) -> str | None:
    y, name = state.response, state.fit.formula.response.name
    if y.min() < 0 or not is_whole(y).all():
        return None
    if y.max() <= 1:
        return f"{name} is always 0 or 1, but least squares can predict any number. Fit with family='binomial'."
    if np.quantile(y, 0.25) > _SMALL_COUNT:
        return None
    return (
        f"{name} holds small counts, but least squares can predict fractions and negative numbers. Fit with "
        "family='poisson' or family='negative_binomial'."
    )


def _dispersion_note(fit: Fit) -> str | None:
    family, found = fit.family, dispersion_of(*fit.sample_parts)
    if found.ratio < min(1 - 3 * found.error, 0.8):
        return (
            f"The response has only about {found.ratio:.1g} times the variance of the {family.label} family. The "
            "intervals of the effects allow for that, but those of forecasts are too wide."
        )
    if not is_overdispersed(found):
        return None
    robust = fit.options.cov_type != "nonrobust"
    allowed = (
        "Intervals and forecasts allow for that." if robust else "The nonrobust intervals are too narrow for that."
    )
    advice = " Try family='negative_binomial', which weights the rows better." * (family.name == "poisson")
    return (
        f"Overdispersion: the response has about {found.ratio:.{int(found.ratio < 10)}f} times the variance of the "
        f"{family.label} family. {allowed}{advice}"
    )


def _family_notes(state: State) -> list[str]:
    fit, law, notes = state.fit, state.fit.noise.law, list[str | None]()
    if fit.formula.weights is not None and law.weight_power < 1:
        notes.append(
            f"The weights are no precisions: the noise's variance goes as their power -{law.weight_power:g}, not -1. "
            "Intervals and forecasts follow the data in this."
        )
    if fit.family.least_squares:
        return [note for note in (*notes, _suggested_family(state)) if note]
    if (levels := fit.formula.response.levels) not in ((), (False, True)):
        notes.append(f"The model is of the chance of {levels[1]!r}, against {levels[0]!r}.")
    if law.may_be_overdispersed:
        notes.append(_dispersion_note(fit))
    tested = "" if law.additive else " The residual tests use randomised quantile residuals."
    return [*filter(None, notes), f"Components and coefficients are on the {fit.family.link} scale.{tested}"]


def _factor_matters(state: State) -> bool:
    """Whether the volatility that persists ever moves an interval enough to speak of."""
    steps = np.append(state.design.positions, len(state.design.table.timeline))
    return bool(
        np.ptp(np.log(np.quantile(state.history.factors.at(steps).factor, [0.01, 0.99]))) > np.log(_FELT_FACTOR)
    )


def _noise_notes(state: State) -> list[str]:
    noise, notes = state.fit.noise, list[str | None]()
    if (found := noise.volatility.persistence) is not None and _factor_matters(state):
        now = state.history.factors.at(np.array([len(state.design.table.timeline)])).factor[0]
        level = "" if state.fit.formula.by else f" It now stands at {now:.2f} times its usual level."
        fading = (
            f"half of that is gone after {found.half_life:.1f} steps" if found.half_life < 100 else "that hardly fades"
        )
        notes.append(
            f"Volatility persists, as in a GARCH model: {found.reaction:.0%} of a shock's size passes into it, and "
            f"{fading}.{level} Forecasts carry this on."
        )
    if noise.memory.order and state.fit.estimate.errors is None:
        lags = ", ".join(map(str, sorted(noise.memory.process.ar_lags)))
        notes.append(f"Forecasts carry on the residuals' own autocorrelation, at lag{'s' * (',' in lags)} {lags}.")
    if noise.law.additive and not _suggested_family(state):
        share = noise.innovations.values.searchsorted(-state.fitted / state.volatility).mean() / len(noise.innovations)
        notes.append(below_zero(state.fit.formula.response.name, state.response, float(share)))
    return [note for note in notes if note]


def _interaction_notes(formula: Formula) -> list[str]:
    """Where the parts went that interactions have in common with other terms."""
    notes = []
    if implied := [term.group for term in formula.effects if not term.alone]:
        notes.append(f"Added, since several interactions would each hold it: {', '.join(dict.fromkeys(implied))}.")
    if centred := [term.group for term in formula.smooth if term.lines and term.centred]:
        notes.append(
            "Centred, so that the average coefficient is in the multiplier's own term: "
            f"{', '.join(dict.fromkeys(centred))}."
        )
    return notes


def _autocorrelation_note(state: State, autocorrelated: bool) -> str | None:
    """What the summary's test finds, or the search for lags beyond its reach."""
    fit = state.fit
    if not (lags := residuals.lags_to_add(state, autocorrelated) if state.design.nobs >= 10 else []):
        return None
    what = "residuals are" if fit.estimate.errors is None else "innovations are still"
    term, cov_type = f"ar({lags[0] if len(lags) == 1 else lags})", fit.estimate.cov_type
    if cov_type.allows_autocorrelation:
        caveat = " A lag of the response may still be correlated with them." if fit.formula.own_lags else ""
        how = (
            "HAC covariance allows for that" if fit.options.cov_type == "HAC" else "clusters allow for that within each"
        )
        return f"The {what} autocorrelated; the {how}.{caveat} Adding {term} to the formula would be more precise."
    remedy = (
        f"Add {term} to the formula" if fit.options.method == "adaptive" else f"Add {term} under the default method"
    )
    others = "; or add lags of the response" if fit.formula.own_lags else ", or use cov_type='HAC'"
    return f"The {what} autocorrelated, so the intervals and tests do not hold. {remedy}{others}."


def _process_notes(fit: Fit) -> list[str]:
    if (errors := fit.estimate.errors) is None:
        return []
    process, notes = errors.process, []
    if (
        process.ma_lags
        and not is_stable(np.array(process.ma_lags), -process.ma[None], largest_root(fit.design.nobs) ** 10)[0]
    ):
        notes.append(
            "The MA part has a unit root, as errors have that were differenced needlessly, or lie beside too flexible "
            "a trend. Its standard errors do not hold. Model the series without that difference, or drop the lag."
        )
    if (
        errors.from_unit_root < _NEAR_UNIT_ROOT
        and fit.predictors.trends
        and ConvergenceWarning not in fit_cautions(fit)
    ):
        notes.append(
            "The errors are so persistent that, with the trend, they could be a series with a unit root. See whether "
            "a model of the differences gives the same answer."
        )
    if process.white_noise and process.coefs[-1] > 0.1:
        notes.append("The ar() terms describe a slow factor in the mean; the counts add noise of their own to it.")
    return [
        *notes,
        "Residuals and R-squared are those of the regression function; the residual tests use the innovations.",
    ]


def _covariance_notes(fit: Fit) -> list[str]:
    notes, cov_type, edf = [], fit.estimate.cov_type, sum(component.edf for component in fit.estimate.components)
    if isinstance(cov_type, Clustered) and cov_type.fewest < max(_FEW_CLUSTERS, 3 * edf):
        notes.append(f"{cov_type.fewest} clusters are few for this model, so the standard errors may be too small.")
    if isinstance(cov_type, DriscollKraay) and cov_type.dates < _FEW_CLUSTERS:
        notes.append(
            f"{cov_type.dates} dates are few for Driscoll and Kraay's standard errors, which may be too small."
        )
    if (found := sensitivity_to_trend(fit)) is not None:
        changes = ", and ".join(f"{name} from {a:.3g} to {b:.3g}" for name, (a, b) in list(found.changes.items())[:3])
        notes.append(
            f"The coefficients depend on how flexible the trend is: df={{{found.trend!r}: {found.df}}} changes "
            f"{changes}. Something that moves slowly may drive both sides. If so, fix df high enough to control for it."
        )
    return notes


def _fit_notes(state: State, autocorrelated: bool) -> list[str]:
    fit = state.fit
    notes = [explosion(fit), *fit_cautions(fit).values(), _autocorrelation_note(state, autocorrelated)]
    notes += [*_process_notes(fit), *_covariance_notes(fit)]
    notes += [*_interaction_notes(fit.formula), indistinct(fit.formula, fit.predictors, _HARDLY_DISTINCT)]
    notes += method_notes(
        fit.estimate,
        fit.options,
        [term.name for term in fit.formula.smooth],
        partial(describe, fit),
        bool(fit.formula.by),
    )
    for j, term in enumerate(fit.formula.smooth):
        if (unseen := unseen_stretch(fit, j)) is not None:
            notes.append(
                f"The data cover only part of the cycle of {term.name}, from {describe(fit, j, unseen[1])} to "
                f"{describe(fit, j, unseen[0])}. It cannot be told from a trend, and says nothing of the rest."
            )
    if fit.formula.smooth:
        whole = "the response's" if fit.family.least_squares else "that of all terms together"
        notes.append(
            f"var. share is a component's variance over {whole}; correlated terms can add up to more than 1. "
            "The curves' p-values are quick versions of test_component."
        )
    return [note for note in notes if note]


def notes_on(state: State, autocorrelated: bool) -> list[str]:
    notes = (
        _data_notes(state)
        + panel_notes(state)
        + _family_notes(state)
        + _noise_notes(state)
        + _fit_notes(state, autocorrelated)
    )
    return notes or [f"Standard errors {_ROBUST_TO[state.fit.options.cov_type]}."]
