"""A term is what pandas computes, or is refused; and it never reads a later row."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, fit, monthly
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spbk_ts import SPBK, FormulaError, LookaheadWarning, SPBKError, SPBKWarning

QUICK = settings(max_examples=250, derandomize=True, deadline=None, database=None)
FUNCTIONS = {"above_next": lambda s: s > s.shift(-1), "above_mean": lambda s: s > s.mean(), "positive": lambda s: s > 0}
METHODS = {
    "shift": ["1", "2, fill_value=0", "-1", "periods=3", "1, freq='D'", "-1, freq='D'", "1, axis=0"],
    "diff": ["", "2", "-1", "periods=3"],
    "rolling": [
        f"{window}).{statistic}"
        for window in ("3", "4, min_periods=1", "3, center=True", "3, closed='left'", "'5D'", "'4D', center=True")
        for statistic in ("mean(", "std(ddof=0", "quantile(0.3", "apply(np.ptp, raw=True", "agg('max'", "corr(z")
    ],
    "ewm": ["span=4).mean(", "alpha=0.5, adjust=False).std(", "com=2, min_periods=5).mean("],
    "expanding": [").max(", "5).mean("],
    "where": ["z > 0, 0", "z > 0, z", "positive, 0", "above_next, 0", "z > 0, lambda s: s.shift(-1)", "z > -1"],
    "mask": ["z > 0, other=1", "above_next, z", "lambda s: s.shift(1) > 0, 0"],
    "add": ["z", "z, fill_value=0", "1", "z.shift(-1)", "z, axis=0"],
    "clip": ["-1, 1", "lower=z", "upper=z.shift(-2)"],
    "fillna": ["0", "z", "z.shift(-1)"],
    "ffill": ["", "limit=1", "limit_area='inside'"],
    "apply": ["np.sin", "'cumsum'", "'rank'", "'shift', periods=-1", "lambda v: v**2", "'bfill'"],
    "transform": ["'diff'", "lambda s: s.shift(-1)", "np.cos"],
    "pipe": ["np.tanh", "lambda s: s.shift(2)", "lambda s: s[::-1].cumsum()[::-1]"],
    "map": ["np.sin", "lambda v: v + 1, na_action='ignore'"],
    "cumsum": ["", "skipna=False"],
    "round": ["1"],
    "rank": ["", "pct=True"],
    "combine_first": ["z", "z.shift(-1)"],
    "interpolate": ["", "limit_direction='forward'"],
}
calls = st.sampled_from(sorted(METHODS)).flatmap(lambda m: st.sampled_from([f".{m}({a})" for a in METHODS[m]]))
expressions = st.lists(calls, min_size=1, max_size=2).map(lambda chain: "x" + "".join(chain))


def sample(rng):
    rng = np.random.default_rng(rng)
    data = pd.DataFrame(rng.standard_normal((120, 3)), pd.date_range("2020-01-01", periods=120), ["y", "x", "z"])
    data.iloc[[30, 61, 62], 1] = data.iloc[[45, 62, 90], 2] = np.nan
    return data


def values_of(code, data):
    """The term at the rows that have it. None if it is refused, or comes with a warning that it looks ahead."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", LookaheadWarning)
        try:
            results = SPBK.from_formula(f"y ~ linear({code})", data, namespace=FUNCTIONS).fit()
        except (SPBKError, LookaheadWarning):
            return None
    return pd.Series(results._fit.design.column(results._fit.formula.terms[0]), results.fittedvalues.index)


@QUICK
@given(expressions, st.integers(0, 5))
def test_a_term_equals_what_pandas_computes_or_is_refused(code, rng):
    data = sample(rng)
    if (found := values_of(code, data)) is not None:
        expected = eval(code, {"np": np, **FUNCTIONS, **data}).reindex(data.index)
        assert_allclose(found, expected[found.index], atol=1e-9)
        # A row may be left out only where it reads a missing value, or a time before the data.
        clear = data.rolling(12).count().min(axis=1) == 12
        assert set(expected[clear].dropna().index) <= set(found.index)


@QUICK
@given(expressions, st.sampled_from([20, 30, 31, 46, 62, 63, 100]), st.sampled_from([-9.0, 9.0, np.nan]))
def test_changing_later_rows_never_changes_an_earlier_rows_term(code, row, value):
    data = sample(0)
    changed = data.copy()
    changed.iloc[row + 1 : row + 4, 1:] = value
    before, after = values_of(code, data), values_of(code, changed)
    if before is not None and after is not None:
        pd.testing.assert_series_equal(before[: data.index[row]], after[: data.index[row]], check_freq=False)


@pytest.mark.parametrize("call", [f".{name}({arguments[0]})" for name, arguments in METHODS.items()])
def test_the_usual_form_of_each_method_is_accepted_unless_it_looks_ahead(call):
    assert (values_of(f"x{call}", sample(0)) is None) == call.startswith((".rank", ".interpolate"))


@pytest.mark.parametrize(
    "code",
    [
        "x.where(above_next, 0)",
        "x.mask(lambda s: s.shift(-1) > 0, 0)",
        "x.where(x > 0, lambda s: s.shift(-1))",
        "x.where(above_mean, 0)",
        "x.apply('rank')",
        "x.pipe(lambda s: s - s.mean())",
        "lag(y, 1).where(lambda s: s.shift(-1) > 0, 0)",
    ],
)
def test_a_callable_or_a_methods_name_is_judged_as_a_function(code):
    with pytest.raises(FormulaError, match="later rows"):
        fit(f"y ~ {code}", monthly(), namespace=FUNCTIONS)


@pytest.mark.parametrize(
    "code",
    [
        "np.where(promo == 1, discount, 0)",
        "np.where(promo == 1, np.log(discount), 0)",
        "np.select([promo == 0, x > 0], [0, discount], -discount)",
        "np.where((promo == 1) & (discount > 1), discount, x)",
        "np.where((promo == 0) | (discount < 1), x, discount)",
        "x.case_when([(promo == 1, discount)])",
        "discount.where(promo == 1, 0)",
        "discount.mask(promo == 0, x)",
        "x.add(discount, fill_value=0)",
        "discount.fillna(0)",
    ],
)
def test_a_missing_value_that_is_not_used_costs_no_row(code):
    data = monthly().assign(promo=np.arange(240) % 2)
    data["discount"] = np.exp(np.random.default_rng(1).standard_normal(240)) * data["promo"].replace(0, np.nan)
    results, expected = fit(f"y ~ {code}", data), fit("y ~ z", data.assign(z=eval(code, {"np": np, **data})))
    assert results.nobs == 240
    assert_same_fit(results, expected)
    ahead = pd.DataFrame({"promo": [0, 1], "discount": [np.nan, 1.5], "x": 0.3})
    assert_allclose(results.forecast(2, ahead), expected.forecast(2, ahead.assign(z=eval(code, {"np": np, **ahead}))))


@pytest.mark.parametrize("code", ["np.where(lag(x, 2) > 0, x, 0)", "x.add(lag(x, 2), fill_value=0)"])
def test_an_unknown_past_is_never_filled_in(code):
    data = monthly()
    results = fit(f"y ~ {code}", data[:90])
    assert results.predict(data[100:])[:2].isna().all()
    assert_allclose(results.predict(data[100:])[2:], results.predict(data)[102:])
    with pytest.warns(SPBKWarning, match="Every prediction is NaN"):
        results.predict(data[100:102])


def test_a_missing_condition_selects_nothing():
    data = monthly().assign(promo=np.where(np.arange(240) == 50, np.nan, np.arange(240) % 2))
    assert data.index[50] not in fit("y ~ np.where(promo == 1, x, 0)", data).fittedvalues.index
