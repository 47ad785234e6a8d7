"""What the summary of a fit says."""

import numpy as np
from scipy.special import ndtr

from spbk_ts.inference import patterns, residuals
from spbk_ts.inference.glr import quick_pvalues
from spbk_ts.inference.intervals import normal_quantile
from spbk_ts.inference.oracle import narrow_message
from spbk_ts.inference.stability import below_zero, explosion
from spbk_ts.report.tables import Block, Report
from spbk_ts.smoothing.pipeline import method_notes
from spbk_ts.state import Fit, State
from spbk_ts.timeline.dates import show


def _figures(*values: float) -> list[str]:
    """Numbers in one format, with digits enough for the first, whatever the units."""
    size = abs(values[0]) or 1.0
    if size < 1e-3 or max(map(abs, values)) >= 1e7:
        return [f"{value:.3e}" for value in values]
    return [f"{value:.{int(np.clip(3 - np.floor(np.log10(size)), 0, 4))}f}" for value in values]


def _side_by_side(left: dict[str, str], right: dict[str, str], title: str | None = None) -> Block:
    pairs = zip(left.items(), right.items(), strict=True)
    return Block([[f"{a}:", b, f" {c}:", d] for (a, b), (c, d) in pairs], title=title, left=(0, 2))


def _overview(state: State) -> Block:
    fit, index = state.fit, state.design.index
    left = {
        "Dep. Variable": fit.formula.response.name,
        "Method": fit.options.method,
        "Second stage": "local linear" if fit.options.degree else "Nadaraya-Watson",
        "Kernel": fit.options.kernel,
        "Covariance Type": f"HAC ({fit.estimate.hac_lags} lags)" if fit.options.cov_type == "HAC" else "HC",
        "Sample": f"{show(index[0])} - {show(index[-1])}",
    }
    right = {
        "No. Observations": str(len(index)),
        "Df Model": f"{fit.estimate.edf:.1f}",
        "R-squared": f"{state.rsquared:.3f}",
        "S.D. of residuals": _figures(state.resid.std())[0],
        "AIC": f"{state.criterion(2):.1f}",
        "BIC": f"{state.criterion(np.log(len(index))):.1f}",
    }
    return _side_by_side(left, right, "Spline-Backfitted Kernel Results")


def _components(fit: Fit) -> Block:
    rows, total = [], fit.response.var()
    every = -(-fit.design.nobs // 100_000) | 1  # three decimals need no more rows than this
    parts = zip(fit.formula.smooth, fit.estimate.components, fit.predictors.smooth, quick_pvalues(fit), strict=True)
    for term, component, x, pvalues in parts:
        share = component.curve(x[::every]).var() / total
        numbers = [
            f"{component.bandwidth:.4g}",
            f"{component.edf:.1f}",
            f"{share:.3f}",
            f"{component.efficiency:.2f}",
        ]
        rows.append([term.name, *numbers, *("-" if np.isnan(p) else f"{p:.3f}" for p in pvalues)])
    return Block(rows, ["", "bandwidth", "df", "var. share", "efficiency", "P(zero)", "P(linear)"])


def _coefficients(fit: Fit, alpha: float) -> Block:
    rows, z = [], normal_quantile(alpha)
    names = ["Intercept", *fit.formula.coefficient_names]
    for name, coef, std_err, ratio in zip(
        names, fit.estimate.params, fit.estimate.bse, fit.estimate.zvalues, strict=True
    ):
        test = [f"{ratio:.3f}" if abs(ratio) < 1e5 else f"{ratio:.2e}", f"{2 * ndtr(-abs(ratio)):.3f}"]
        error, value, *limits = _figures(std_err, coef, coef - z * std_err, coef + z * std_err)
        rows.append([name, value, error, *test, *limits])
    return Block(rows, ["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"])


def _residual_tests(state: State) -> tuple[Block, float]:
    """The table, and the p-value for autocorrelation."""
    lags, statistic, pvalue = residuals.robust_portmanteau(state)
    arch, normal = residuals.heteroskedasticity(state, min(lags, 4)).iloc[-1], residuals.normality(state)
    left = {
        f"Ljung-Box, robust ({lags} lags)": f"{statistic:.2f}",
        "Prob(Ljung-Box)": f"{pvalue:.3f}",
        f"ARCH-LM ({arch['DF']:.0f} lags)": f"{arch['ARCH-LM']:.2f}",
        "Prob(ARCH-LM)": f"{arch['P-value']:.3f}",
    }
    right = {
        "Jarque-Bera (JB)": f"{normal['Jarque-Bera']:.2f}",
        "Prob(JB)": f"{normal['P-value']:.3f}",
        "Skew": f"{normal['Skewness']:.2f}",
        "Kurtosis": f"{normal['Kurtosis']:.2f}",
    }
    return _side_by_side(left, right), pvalue


def _data_notes(state: State) -> list[str]:
    fit, timeline, notes = state.fit, state.design.table.timeline, []
    own = state.design is fit.design
    given, start = len(timeline.labels), min(fit.formula.reach, len(timeline.labels))
    if not own:  # stored rows may stand before the new ones, for terms that remember them
        start = max(start, int(np.searchsorted(timeline.steps.array, state.design.rows[0])))
        notes.append(f"The estimates and their tests come from another sample, of {fit.design.nobs} rows.")
    outside = fit.outside if own else 0
    if (dropped := given - start - state.design.nobs - outside) > 0:
        notes.append(f"{dropped} row{'s were' if dropped > 1 else ' was'} dropped for missing values or lags.")
    if absent := len(timeline) - given:
        notes.append(f"The index skips {absent} date{'s' * (absent > 1)}; no lag reaches across a gap.")
    if outside:
        notes.append(f"{outside} row{'s' * (outside > 1)} outside the support had to be dropped.")
    if fit.formula.reach and timeline.counts_rows:
        notes.append("Lags count rows: the index holds trading days, or follows no calendar.")
    if timeline.calendar.slots:
        notes.append("Lags count open periods: the index follows opening hours or a working week.")
    if filling := [term.name for term in fit.formula.terms if fit.formula.reading(term).fills_from_later]:
        notes.append(f"Gaps are filled from later rows, which a forecaster would not have had: {', '.join(filling)}.")
    for note in dict.fromkeys(term.kind.note for term in fit.formula.terms if term.kind.note):
        notes.append(f"{note}: {', '.join(term.name for term in fit.formula.terms if term.kind.note == note)}.")
    return notes + _pattern_notes(state)


def _pattern_notes(state: State) -> list[str]:
    if state.design.nobs < 20:
        return []
    notes = [f"The residuals show a season. Add {term} to the formula." for term in patterns.seasons_left(state)]
    if patterns.shows_trend(state):
        remedy = "Let the trend bend, with trend()" if patterns.has_trend(state) else "Add trend() or linear(trend())"
        notes.append(f"The residuals show a trend, but the theory assumes stationarity. {remedy}, or model diff().")
    elif not patterns.has_trend(state) and residuals.looks_nonstationary(patterns.without_seasons(state)):
        notes.append(
            "The response may have a trend or a unit root, but the theory assumes stationarity. Try diff(), or add "
            "trend()."
        )
    return notes


def _noise_notes(state: State) -> list[str]:
    noise, notes = state.fit.noise, list[str | None]()
    if (found := noise.persistence) is not None:
        now = state.history.track.at(np.array([len(state.design.table.timeline)])).factor[0]
        fading = (
            f"half of that is gone after {found.half_life:.1f} steps" if found.half_life < 100 else "that hardly fades"
        )
        notes.append(
            f"Volatility persists, as in a GARCH model: {found.reaction:.0%} of a shock's size passes into it, and "
            f"{fading}. It now stands at {now:.2f} times its usual level. Forecasts carry this on."
        )
    if noise.serial is not None:
        lags = ", ".join(map(str, np.sort(noise.serial.lags)))
        notes.append(f"Forecasts carry on the residuals' own autocorrelation, at lag{'s' * (',' in lags)} {lags}.")
    share = noise.innovations.searchsorted(-state.fitted / state.volatility).mean() / len(noise.innovations)
    notes.append(below_zero(state.fit.formula.response.name, state.response, float(share)))
    return [note for note in notes if note]


def _fit_notes(fit: Fit, autocorrelated: bool) -> list[str]:
    notes, hac = [explosion(fit), narrow_message(fit)], fit.options.cov_type == "HAC"
    if autocorrelated and not hac:
        notes.append(
            "The residuals are autocorrelated, so the intervals and tests do not hold. Add lags, or use cov_type='HAC'."
        )
    elif autocorrelated:
        caveat = " A lag of the response may still be correlated with them." if fit.formula.own_lags else ""
        notes.append(f"The residuals are autocorrelated; the HAC covariance allows for that.{caveat}")
    notes += method_notes(fit.estimate, fit.options, [term.name for term in fit.formula.smooth])
    if fit.formula.smooth:
        notes.append(
            "var. share is a component's variance over the response's; correlated terms can add up to more than 1. "
            "P(zero) and P(linear) are quick versions of test_component."
        )
    return [note for note in notes if note]


def summarise(state: State, alpha: float) -> Report:
    """The sample and fit, the components, the coefficients, the residual tests and the notes."""
    fit, pvalue = state.fit, 1.0
    blocks = [
        _overview(state),
        *([_components(fit)] if fit.formula.smooth else []),
        _coefficients(fit, alpha),
    ]
    if state.design.nobs >= 10:
        tests, pvalue = _residual_tests(state)
        blocks.append(tests)
    notes = _data_notes(state) + _noise_notes(state) + _fit_notes(fit, pvalue < 0.01)
    return Report(blocks, notes or ["Standard errors are robust to heteroscedasticity."])
