"""What the summary of a fit says."""

import numpy as np

from spbk_ts.inference import residuals
from spbk_ts.inference.glr import NULLS, quick_pvalues
from spbk_ts.inference.groups import group_terms
from spbk_ts.report.notes import notes_on
from spbk_ts.state import Fit, State
from spbk_ts.tables import Block, Report, estimates_block, figures
from spbk_ts.timeline.dates import show
from spbk_ts.timeline.steps import Steps


def _figure(value: float) -> str:
    return figures(np.array([value]))[0]


def _side_by_side(left: dict[str, str], right: dict[str, str], title: str | None = None) -> Block:
    pairs = zip(left.items(), right.items(), strict=True)
    return Block([[f"{a}:", b, f" {c}:", d] for (a, b), (c, d) in pairs], title=title, left=(0, 2))


def _overview(state: State) -> Block:
    fit, design = state.fit, state.design
    first, last = design.table.timeline.labels_at(Steps(design.dates[design.one_per_date][[0, -1]]))
    second_stage = "local linear" if fit.options.degree else "Nadaraya-Watson"
    left = {
        "Dep. Variable": fit.formula.response.name,
        "Method": fit.options.method,
        "Second stage": second_stage if fit.formula.smooth else "none",
        "Kernel": fit.options.kernel if fit.formula.smooth else "none",
        "Covariance Type": fit.estimate.cov_type.label,
        "Sample": f"{show(first)} - {show(last)}",
    }
    right = {
        "No. Observations": str(design.nobs),
        "Df Model": f"{fit.estimate.df_model:.1f}",
        "R-squared": f"{state.rsquared:.3f}",
        "S.D. of residuals": _figure(state.resid.std()),
        "AIC": f"{state.criterion(2):.1f}",
        "BIC": f"{state.criterion(np.log(design.nobs)):.1f}",
    }
    if not fit.family.least_squares:
        alpha = "" if fit.family.alpha is None else f" ({fit.family.alpha:.3g})"
        left |= {"Family" + " (alpha)" * bool(alpha): fit.family.label + alpha, "Link": fit.family.link}
        del right["S.D. of residuals"]
        dispersion = State(fit, fit.design, fit.fitted).pearson_chi2 / max(fit.design.nobs - fit.estimate.edf - 1, 1)
        right |= {"Log-Likelihood": f"{state.llf:.1f}", "Deviance": _figure(state.deviance)}
        right |= {"Dispersion": _figure(dispersion)}
    if fit.estimate.errors is not None and fit.family.least_squares:
        left |= {"Log-Likelihood": f"{state.llf:.1f}"}
        right |= {"S.D. of innovations": _figure(state.alike_resid.std())}
    if fit.formula.by:
        lengths = design.rows_by_series[design.rows_by_series > 0]
        ends = f"{lengths.min()} - {lengths.max()}, mean {lengths.mean():.1f}" if np.ptp(lengths) else str(lengths[0])
        left |= {"Series": ", ".join(fit.formula.by), "Rows per series": ends}
        right |= {"No. Series": str(len(lengths)), "R-squared (within)": f"{state.rsquared_within:.3f}"}
    return _side_by_side(left, right, "Spline-Backfitted Kernel Results")


def _components(fit: Fit) -> Block:
    rows, total = [], fit.response.var() if fit.family.least_squares else fit.family.predictor(fit.fitted).var()
    given = fit.predictors.take(np.arange(0, fit.design.nobs, -(-fit.design.nobs // 100_000) | 1))  # rows enough
    bandwidths = figures(np.array([component.bandwidth for component in fit.estimate.components]))
    nulls = [null for null in NULLS if null != "constant" or not all(term.centred for term in fit.formula.smooth)]
    parts = zip(fit.formula.smooth, fit.estimate.components, quick_pvalues(fit, nulls), strict=True)
    for j, (term, component, pvalues) in enumerate(parts):
        share = given.effect(j, component.curve).var() / (total or 1)
        numbers = [
            bandwidths[j],
            f"{component.edf:.1f}",
            f"{share:.3f}",
            f"{component.efficiency:.2f}",
        ]
        rows.append([term.name, *numbers, *("-" if np.isnan(p) else f"{p:.3f}" for p in pvalues)])
    return Block(rows, ["", "bandwidth", "df", "var. share", "efficiency", *(f"P({null})" for null in nulls)])


def _groups(fit: Fit) -> Block:
    rows = [
        [
            term.name,
            "fixed" if term.term is None and term.effects.basis.fixed else "random",
            str(len(term.labels)),
            f"{term.effects.edf[term.functions].sum():.1f}",
            _figure(term.spread),
        ]
        for term in group_terms(fit)
    ]
    return Block(rows, ["", "effects", "groups", "df", "S.D. between groups"])


def _coefficients(fit: Fit, alpha: float) -> Block:
    found, reach = fit.estimate, fit.estimate.cov_type.quantile(alpha) * fit.estimate.bse
    tests = found.zvalues, found.cov_type.pvalues(found.zvalues)
    values = np.column_stack([found.params, found.bse, *tests, found.params - reach, found.params + reach])
    return estimates_block(fit.formula.param_names, values, "coef", found.cov_type.df, alpha)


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


def summarise(state: State, alpha: float) -> Report:
    """The sample and fit, the components, the coefficients, the residual tests and the notes."""
    fit, pvalue = state.fit, 1.0
    blocks = [
        _overview(state),
        *([_components(fit)] if fit.formula.smooth else []),
        *([_groups(fit)] if fit.formula.groupings else []),
        _coefficients(fit, alpha),
    ]
    if state.design.nobs >= 10:
        tests, pvalue = _residual_tests(state)
        blocks.append(tests)
    return Report(blocks, notes_on(state, pvalue < 0.01))
