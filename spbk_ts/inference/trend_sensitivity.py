"""Whether a coefficient depends on how flexible the trend is.

A trend's smoothing suits the response. It leaves to the errors any slow movement that they could explain as well, and
a variable that shares that movement is then credited with it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spbk_ts.exceptions import SPBKError
from spbk_ts.smoothing.pipeline import estimate
from spbk_ts.state import Fit

_ROWS_PER_DF, _MOST_DF = 12, 120  # of the flexible trend
_LEAST_RATIO = 2.0  # of its df to the fit's own, for the comparison to say anything
_CLEAR, _LARGE = 3.0, 2.0  # a change in its own standard errors (Hausman's test), and in those of the coefficient


class Sensitive(NamedTuple):
    """A trend with `df` degrees of freedom changes some coefficients from one value to another."""

    trend: str
    df: int
    changes: dict[str, tuple[float, float]]


def sensitivity_to_trend(fit: Fit) -> Sensitive | None:
    """Lags of the response and seasons are left out: they always trade off against a trend, and nobody asks of them."""
    formula, found, options = fit.formula, fit.estimate, fit.options
    past, df = (
        {term.key for term in formula.own_lags},
        min(len(fit.design.dates[fit.design.one_per_date]) // _ROWS_PER_DF, _MOST_DF),
    )
    names = [n for t in formula.linear if not past.intersection(t.keys) and not t.season for n in t.coefficient_names]
    j = next((j for j, term in enumerate(formula.smooth) if term.models_trend and not term.factors), None)
    if j is None or not names or options.method != "adaptive" or df < _LEAST_RATIO * found.components[j].edf:
        return None
    terms = [replace(t, df=df, knots=None, bandwidth=None) if k == j else t for k, t in enumerate(options.terms)]
    try:
        other = estimate(fit.response, fit.predictors, replace(options, terms=terms), formula.family)[0]
    except SPBKError:  # so flexible a trend cannot be told from the other terms, or has too many coefficients
        return None
    places = 1 + np.array([formula.coefficient_names.index(name) for name in names])
    before, after, error = found.params[places], other.params[places], found.bse[places]
    of_change = np.sqrt(np.maximum(other.bse[places] ** 2 - error**2, 0))
    changed = np.flatnonzero(np.abs(after - before) > np.maximum(_CLEAR * of_change, _LARGE * error))
    changes = {names[k]: (float(before[k]), float(after[k])) for k in changed}
    return Sensitive(formula.smooth[j].name, df, changes) if changes else None
