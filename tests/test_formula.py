"""The formula language and the array constructor."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_same_fit, fit, monthly, notes
from numpy.testing import assert_allclose

from spbk_ts import SPBK, DataError, FormulaError, SPBKError, UnknownTermError, fit_many, select_lags


@pytest.mark.parametrize(
    ("term", "name", "column"),
    [
        ("lag(y,2)", "lag(y, 2)", lambda d: d["y"].shift(2)),
        ("lag(y)", "lag(y)", lambda d: d["y"].shift(1)),
        ("lag(x,k=3)", "lag(x, k=3)", lambda d: d["x"].shift(3)),
        ("lag(x,0)", "lag(x, 0)", lambda d: d["x"]),
        ("np.log(x+9)", "np.log(x + 9)", lambda d: np.log(d["x"] + 9)),
        ("I(x**2)", "I(x ** 2)", lambda d: d["x"] ** 2),
        ("diff(x,12)", "diff(x, 12)", lambda d: d["x"].diff(12)),
        (
            "lag(diff(np.log(y+9)),1)",
            "lag(diff(np.log(y + 9)), 1)",
            lambda d: np.log(d["y"] + 9).diff().shift(),
        ),
        ("np.abs(lag(lag(y,1),2))", "np.abs(lag(lag(y, 1), 2))", lambda d: d["y"].abs().shift(3)),
        ("standardize(x)", "standardize(x)", lambda d: (d["x"] - d["x"].mean()) / d["x"].std(ddof=0)),
        (
            "lag(y,1).rolling(3).mean()",
            "lag(y, 1).rolling(3).mean()",
            lambda d: d["y"].shift().rolling(3).mean(),
        ),
    ],
)
def test_a_term_is_the_column_that_pandas_would_make(data, term, name, column):
    results = fit(f"y ~ {term}", data)
    assert list(results.terms) == [name]
    assert_same_fit(results, fit("y ~ z", data.assign(z=column(data))))


def test_lists_of_lags(data):
    order = 2  # noqa: F841  (the formula reads it)
    results = SPBK.from_formula(
        "y ~ lag(y, [1, 12]) + np.abs(lag(x, range(1, order + 1))) + linear(lag(y, (3, 4)))", data
    ).fit()
    assert list(results.terms) == ["lag(y, 1)", "lag(y, 12)", "np.abs(lag(x, 1))", "np.abs(lag(x, 2))"]
    assert list(results.params.index) == ["Intercept", "linear(lag(y, 3))", "linear(lag(y, 4))"]
    assert results.nobs == 228


def test_differences_on_the_left(data, method):
    assert_same_fit(
        fit("diff(y) ~ lag(diff(y),1)", data, method),
        fit("z ~ lag(z,1)", data.assign(z=data["y"].diff()), method),
    )


@pytest.mark.parametrize(
    ("term", "values", "names"),
    [
        ("C(g)", [3, 1, 2], ["C(g)[T.2]", "C(g)[T.3]"]),
        ("g", ["b", "a", "c"], ["g[T.b]", "g[T.c]"]),
        ("g", [True, False, False], ["g[T.True]"]),
        ("g", pd.array([True, False, None], dtype="boolean"), ["g[T.True]"]),
        ("g", pd.Categorical(["lo", "hi", "lo"], ["lo", "unused", "hi"]), ["g[T.hi]"]),
        ("C(g, Treatment('b'))", ["b", "a", "c"], ["C(g, Treatment('b'))[T.a]", "C(g, Treatment('b'))[T.c]"]),
        ("lag(C(g), 1)", [1, 2, 2], ["lag(C(g), 1)[T.2]"]),
        ("I(g > 1)", [1.0, 2.0, np.nan], ["I(g > 1)[T.True]"]),
    ],
)
def test_dummies(data, method, term, values, names):
    data["g"] = pd.Series(values).take(np.arange(240) % 3).array
    results = fit(f"y ~ lag(y,1) + {term}", data, method)
    assert list(results.params.index[1:]) == names
    assert results.nobs == data["g"].iloc[1:].notna().sum()
    assert_allclose(results.predict(data).dropna(), results.fittedvalues)


def test_a_dummys_coefficient_is_the_shift_of_its_group(data, method):
    data["g"] = np.where(np.arange(240) % 2, "odd", "even")
    data["z"] = data["y"] + 5 * (data["g"] == "odd")
    results = fit("z ~ lag(y,[1,2]) + x + g", data, method)
    low, high = results.conf_int(0.001).loc["g[T.odd]"]
    assert low < 5 < high and high - low < 1 and results.pvalues["g[T.odd]"] < 1e-10


@pytest.mark.parametrize("name", ["real gdp", "café", "µ", "lag", "C", "diff", "Q", "class", "a+b~c", "it's", "np"])
def test_awkward_column_names(data, name):
    expected, renamed = fit(FORMULA, data), data.rename(columns={"y": name})
    spelled = name if name in ("café", "µ", "lag", "C", "diff", "Q", "np") else f'Q("{name}")'
    for results in (
        fit(f"{spelled} ~ lag({spelled},[1,2]) + x", renamed),
        SPBK(renamed[name], renamed["x"], 2).fit(),
    ):
        assert_same_fit(results, expected)
        assert_allclose(results.forecast(3, [0.0, 1, 2]), expected.forecast(3, [0.0, 1, 2]))
        assert len(results.component(f"lag({spelled},1)")) == 100


def test_the_callers_function_is_found_from_every_entry_point(data):
    def squash(v):
        return np.tanh(v)

    formula, expected = "y ~ lag(squash(y), 1)", fit("y ~ lag(np.tanh(y), 1)", data)
    results = SPBK.from_formula(formula, data).fit()
    panel = fit_many(formula, data.assign(g=1), "g", n_jobs=2, progress=False)
    for found in (
        results,
        panel[1],
        results.apply(data, refit=True),
        *[SPBK.from_formula(formula, data).fit() for _ in "a"],
    ):
        assert_allclose(found.forecast(4), expected.forecast(4))
    assert select_lags(data, 2, exog={"squash(x)": [0]}).exog_lags == {"squash(x)": [0]}
    assert len(SPBK.from_formula(formula, data).backtest(-3, progress=False).forecasts) == 3


def test_frozen_transforms_serve_later_data(data):
    results = fit("y ~ center(x) + np.tanh(standardize(lag(y,1)))", data)
    assert_allclose(results.predict(data.iloc[-5:]).iloc[1:], results.fittedvalues.iloc[-4:])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ lag(y,-1)", "whole number"),
        ("y ~ lag(y,1.5)", "whole number"),
        ("y ~ lag(y,'a')", "whole number"),
        ("y ~ lag(y,[])", "0 lags"),
        ("y ~ lag(y,0)", "lag 0"),
        ("y ~ y", "lag 0"),
        ("np.exp(y) ~ diff(y)", "lag 0"),
        ("y ~ lag(y,300)", "reaches back 300"),
        ("y ~ lag(y,10**12)", "reaches back"),
        ("y ~ np.abs(lag(y,10**12))", "reaches back"),
        ("y ~ lag(y,range(1,10**9))", "the limit"),
        ("y ~ x + x", "twice"),
        ("y ~ lag(y,1) + lag(y, 1)", "twice"),
        ("y ~ lag(y,[1,2]) + lag(y,2)", "twice"),
        ("y ~ x + linear(x)", "twice"),
        ("y ~ x:lag(y,1)", "not additive"),
        ("y ~ x*lag(y,1)", "not additive"),
        ("y ~ x + x**2", "I(x**2)"),
        ("y ~ x - 1", "intercept"),
        ("y ~ 0 + x", "intercept"),
        ("x", "one response"),
        ("y + x ~ lag(y,1)", "one response"),
        ("lag(y,1) ~ x", "without lag"),
        ("y ~ ", "cannot be read"),
        ("y ~ lag(y,1", "cannot be read"),
        ("y ~ real gdp", "Q("),
        ("y ~ xx", "Did you mean 'x'"),
        ("y ~ log(x)", "np.log"),
        ("y ~ s(x)", "already smooth"),
        ("y ~ np.nothing(x)", "AttributeError"),
        ("y ~ np.mean(x)", "one value for each"),
        ("y ~ np.abs(linear(x))", "whole term"),
        ("y ~ C(x, Poly)", "one variable"),
        ("y ~ x.rolling(3, center=True).mean()", "later rows"),
        ("y ~ x.rank()", "later rows"),
        ("y ~ y.rolling(3).mean()", "lag(y, 1)"),
        ("y ~ I(y - y.mean())", "lag 0"),
        ("y ~ x + 2*lag(y,1)", "I(2*lag(y,1))"),
        ("y ~ lag(lag(lag(y,range(1,101)),range(1,101)),range(1,101))", "the limit"),
        ("y ~ x.shift(-1)", "later rows"),
        (None, "must be text"),
    ],
)
def test_a_bad_formula_is_explained(data, formula, message):
    with pytest.raises(SPBKError, match=re.escape(message)):
        SPBK.from_formula(formula, data)


def test_a_variable_cannot_stand_in_for_a_column(data):
    with pytest.raises(FormulaError, match="add it to the data"):
        fit("y ~ z", data, namespace={"z": data["x"]})


def test_series_and_arrays(data, method):
    expected = fit(FORMULA, data, method)
    assert_same_fit(fit("y ~ lag(y,1)", data["y"].rename(None), method), fit("y ~ lag(y,1)", data, method))
    for endog, exog in [
        (data["y"], data[["x"]]),
        (data["y"], data["x"][::-1]),
        (data["y"].to_numpy(), list(data["x"])),
    ]:
        model = SPBK(endog, exog, lags=[1, 2])
        assert_same_fit(fit(model.formula.replace("x1", "x"), data, method), expected)
        assert_same_fit(model.fit(), fit(FORMULA, data))
    assert model.formula == "y ~ lag(y, 1) + lag(y, 2) + x1"
    assert_allclose(model.fit().predict(data.to_numpy()), fit(FORMULA, data).predict(data))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no terms"),
        ({"lags": [0, 1]}, "at least 1"),
        ({"lags": -1}, "at least 0"),
        ({"lags": 1.5}, "whole number"),
        ({"lags": [1, 1]}, "twice"),
        ({"lags": 10**9}, "the limit"),
        ({"exog": monthly()["y"].shift()}, "both called 'y'"),
        ({"exog": np.ones(7)}, "equally long"),
        ({"exog": pd.Series(np.ones(240))}, "different indexes"),
    ],
)
def test_bad_array_arguments(data, arguments, message):
    with pytest.raises(SPBKError, match=message):
        SPBK(data["y"], **arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fast"}, "'adaptive', 'paper'"),
        ({"kernel": "gaussian"}, "quartic"),
        ({"degree": 2}, "0, 1"),
        ({"bandwidth": 0}, "above 0"),
        ({"bandwidth": np.nan}, "finite"),
        ({"bandwidth": {"z": 1}}, "no smooth term 'z'"),
        ({"knots": 2.5}, "whole number"),
        ({"knots": 10**9}, "the limit"),
        ({"knots": 10**9, "method": "paper"}, "the limit"),
        ({"knot_constant": -1}, "above 0"),
        ({"support": (2, 1)}, "upper end"),
        ({"support": 3}, "a pair"),
        ({"support": (50, 60)}, "No row"),
        ({"cov_type": "HC3"}, "'HC', 'HAC'"),
        ({"cov_kwds": {"maxlags": 2}}, "HAC"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(SPBKError, match=message):
        SPBK.from_formula(FORMULA, data).fit(**options)


def test_looking_up_a_term_that_has_no_curve(data):
    results = fit("y ~ lag(y,1) + linear(x)", data)
    with pytest.raises(UnknownTermError, match=r"The model has: lag\(y, 1\)"):
        results.component("z")
    with pytest.raises(KeyError, match="params"):
        results.component("linear(x)")


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ lag(y,1)", "y ~ linear(x)", "y ~ 1"])
def test_everything_works_on_the_smallest_models(data, method, formula, tmp_path):
    results, exog = fit(formula, data, method), pd.DataFrame({"x": [0.0, 1.0, 0.5]})
    assert "Intercept" in str(results.summary()) and notes(results)
    assert np.isfinite(results.get_forecast(3, exog, rng=0).summary_frame().to_numpy()).all()
    assert results.get_prediction().summary_frame().notna().all(axis=None)
    assert results.impulse_response(2, 1.0).responses.iloc[0, 0] == pytest.approx(1)
    assert len(results.efficiency()) == results.components.shape[1] == len(results.terms)
    assert results.plot_volatility().axes and results.plot_diagnostics().axes
    results.save(tmp_path / "fit")
    assert_allclose(type(results).load(tmp_path / "fit").predict(data), results.predict(data))


def test_data_that_are_no_table():
    with pytest.raises(DataError, match="DataFrame"):
        SPBK.from_formula("y ~ lag(y,1)", "data.csv")
