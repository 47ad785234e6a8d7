"""Awkward columns: dtypes, text, infinities, ties and outliers."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_same_fit, autoregression, fit, notes
from numpy.testing import assert_allclose

from spbk_ts import DataError, FailedFitWarning, SPBKError, SPBKWarning, fit_many, select_lags

FUTURE = pd.date_range("2020-01-01", periods=3, freq="MS")


def entry_points(results, method):
    """Every way for a frame of y and x to come in. Each call gives some numbers."""

    def in_a_panel(frame):
        clean = pd.DataFrame({"y": np.sin(np.arange(50.0) ** 2), "x": np.cos(np.arange(50.0))}, frame.index[:50])
        with pytest.warns(FailedFitWarning):
            panel = fit_many(FORMULA, pd.concat([frame.assign(g=0), clean.assign(g=1)[:0]]), "g", progress=False)
        raise panel.errors[0]

    return {
        "fit": lambda frame: fit(FORMULA, frame, method).fittedvalues,
        "predict": results.predict,
        "volatility": results.volatility,
        "apply": lambda frame: results.apply(frame).resid,
        "append": lambda frame: results.append(frame.set_axis(frame.index + pd.DateOffset(years=20))).resid,
        "forecast": lambda frame: results.forecast(8, frame[:8].reset_index(drop=True)),
        "select_lags": lambda frame: select_lags(frame, 2, exog={"x": [0]}).table["bic"],
        "fit_many": in_a_panel,
    }


@pytest.mark.parametrize(
    "dtype", ["Float64", "Int64", "float32", "int32", "object", "double[pyarrow]", "int64[pyarrow]", Decimal]
)
def test_any_dtype_of_numbers_is_float64(data, method, dtype):
    data = (100 * data).round()
    if dtype != "int32":
        data.iloc[77] = np.nan
    other = data.map(lambda v: None if np.isnan(v) else Decimal(v)) if dtype is Decimal else data.astype(dtype)
    before, calls = other.copy(), entry_points(fit(FORMULA, data, method), method)
    for name, call in calls.items():
        if name != "fit_many":
            assert_allclose(call(other), call(data), rtol=1e-12, err_msg=name)
    pd.testing.assert_frame_equal(other, before)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.map("{:.2f}".format).str.replace(".", ",", regex=False), r"'x'.* as text.*'-?\d,\d\d'"),
        (lambda x: x.map("{:.0%}".format), "'x'.* as text.*%'"),
        (lambda x: x.astype(object).where(np.arange(240) != 4, "n/a"), "'x'.*'n/a'"),
        (lambda x: x.astype(str), "'x'.* as text"),
        (lambda x: x.where(np.arange(240) != 4, -np.inf), "x is infinite.*(20[02]0-05-01|step 5)"),
        (lambda x: x + 1j, "complex"),
    ],
)
def test_bad_values_are_named_at_every_entry_point(results, data, method, spoil, message):
    bad = data.assign(x=spoil(data["x"]))
    for call in entry_points(results, method).values():
        with pytest.raises(SPBKError, match=message):
            call(bad)


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("y ~ np.log(z)", {"z": np.r_[1:9, 0, 1:232]}, r"np.log\(z\) is infinite.*2000-09-01"),
        ("y ~ np.log(z)", {"z": np.r_[1:9, -1, 1:232]}, r"np.log\(z\) is undefined.*2000-09-01"),
        ("y ~ np.log(z)", {"z": ["1,5", "2,5"] * 120}, "'z' holds numbers as text"),
        ("z ~ x", {"z": ["1,5", "2,5"] * 120}, "'z' holds numbers as text"),
        ("z ~ x", {"z": ["up", "down"] * 120}, "z must be numeric"),
        ("y ~ z", {"z": [f"id{k}" for k in range(240)]}, "240 categories"),
        ("y ~ z", {"z": lambda d: d.index}, "z holds dates"),
        ("y ~ x + z", {"z": 3.0}, "z is constant"),
        ("y ~ x + z", {"z": "a"}, "z is constant"),
        ("y ~ x + z", {"z": np.nan}, "'z' has no values"),
        ("z ~ x", {"z": 3.0}, "response z is constant"),
        ("y ~ x + z", {"z": lambda d: 7 - 2e6 * d["x"]}, "x and z are copies"),
        ("y ~ x + lag(x,1) + diff(x)", {}, r"x, lag\(x, 1\), diff\(x\) are collinear"),
        ("y ~ z", {"z": lambda d: 1e200 * d["x"]}, "Rescale"),
        (
            "y ~ lag(y, range(1, 60))",
            {},
            r"at least 305 complete rows \(364 before lags\), and there are 181",
        ),
        ("y ~ C(x)", {}, "Too few rows"),
    ],
)
def test_unusable_columns_are_named(data, method, formula, columns, message):
    with pytest.raises(DataError, match=message):
        fit(formula, data.assign(**columns), method)


def test_the_number_of_rows_asked_for_is_enough(data, method):
    with pytest.raises(DataError, match="27 before lags"):
        fit(FORMULA, data[:5], method)
    results = fit(FORMULA, data[:27], method)
    assert np.isfinite(results.component("x").to_numpy()).all() and "25" in str(results.summary())
    with pytest.raises(DataError, match="no rows"):
        fit(FORMULA, data[:0], method)


def test_few_distinct_values_enter_linearly(data, method):
    data["z"] = np.arange(240) % 3
    results = fit("y ~ lag(y,1) + z", data, method)
    assert_same_fit(results, fit("y ~ lag(y,1) + linear(z)", data, method))
    assert "too few distinct values for a curve: z" in notes(results) and "z" in results.params


SHAPES = {
    "mostly zeros": lambda rng, n: np.where(rng.random(n) < 0.8, 0, rng.exponential(size=n)),
    "rounded": lambda rng, n: rng.normal(0, 1.3, n).round(),
    "hole": lambda rng, n: rng.choice([-3, 3], n) + rng.uniform(-1, 1, n),
    "outlier above": lambda rng, n: np.r_[rng.standard_normal(n - 1), 1e9],
    "outliers on both sides": lambda rng, n: np.r_[-1e4, rng.standard_normal(n - 2), 1e3],
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "nearly tied": lambda rng, n: rng.integers(-3, 4, n) + 1e-13 * rng.random(n),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("nobs", [400, 12_000])
def test_ties_outliers_and_holes_give_sensible_curves(method, shape, nobs):
    rng = np.random.default_rng(0)
    x, z = SHAPES[shape](rng, nobs), rng.standard_normal(nobs)
    results = fit(
        "y ~ x + z",
        pd.DataFrame({"x": x, "z": z, "y": np.tanh(x) + z + 0.3 * rng.standard_normal(nobs)}),
        method,
    )
    for frame in (results.component("x"), results.component("x", simultaneous=True, derivative=1)):
        assert np.isfinite(frame.to_numpy()).all() and (frame["std_err"] > 0).all()
    assert results.component("x")["estimate"].abs().max() < 5
    assert results.summary().tables and results.plot_components().axes and (results.volatility() > 0).all()
    if method == "adaptive":  # the paper's equal cells and single bandwidth cannot cope with a far outlier
        at = np.quantile(x, np.linspace(0.05, 0.95, 19), method="nearest")
        frame = results.component("x", at)
        assert np.abs(frame["estimate"] - np.tanh(at) + np.tanh(x).mean()).max() < 0.2 and frame["std_err"].max() < 0.2


def test_trends_and_unit_roots_get_a_note(data, method):
    assert "stationarity" not in notes(fit("y ~ lag(y,1)", data, method))
    for series in (autoregression([1.0], 300), data[["y"]].add(np.arange(240) / 10, axis=0)):
        assert "stationarity" in notes(fit("y ~ lag(y,1)", series, method))


def test_predict_gives_one_row_for_each_row(results, data):
    expected, holed = results.predict(data), data[["x", "y"]].assign(other="text")
    holed.iloc[100, 1] = holed.iloc[150, 0] = np.nan
    predicted = results.predict(holed)
    assert list(np.flatnonzero(predicted.isna())) == [0, 1, 101, 102, 150]
    assert_allclose(predicted.dropna(), expected[predicted.notna()])
    with pytest.warns(SPBKWarning, match="Every prediction is NaN.*at least 2 before it.*append.*forecast"):
        assert results.predict(data[-1:]).isna().all()
    assert len(results.predict(data[:0])) == 0
    assert results.predict(data[-3:]).iloc[-1] == pytest.approx(expected.iloc[-1])
    with pytest.raises(DataError, match="no column 'x'"):
        results.predict(data[["y"]])


def test_a_single_row_without_lags(data, method):
    results = fit("y ~ x + g", data.assign(g=["a", "b"] * 120), method)
    row = {"x": data["x"].iloc[1], "g": "b"}
    for new in (row, pd.DataFrame([row]), pd.Series(row), pd.DataFrame([row, row], index=[0, 0])):
        assert_allclose(results.predict(new), results.fittedvalues.iloc[1])


def test_an_unseen_category_is_named(data, method):
    results = fit("y ~ lag(y,1) + C(g)", data.assign(g=["a", "b"] * 120), method)
    new = pd.DataFrame({"y": 0.0, "g": ["a", "c", "a"]}, FUTURE)
    for call in (results.predict, results.append, lambda frame: results.forecast(3, frame)):
        with pytest.raises(DataError, match=r"C\(g\) has the value 'c'"):
            call(new)


def test_the_fit_does_not_share_memory_with_the_caller(data):
    values = data["y"].to_numpy().copy()
    results = fit("y ~ lag(y,1)", pd.DataFrame({"y": values}, copy=False))
    before = results.forecast(2)
    values[:] = 0
    fitted = results.fittedvalues
    fitted.iloc[:] = 0
    assert results.forecast(2).equals(before) and results.fittedvalues.abs().sum() > 0


def spreadsheet(data, sep=",", decimal=".", dates="%Y-%m-%d", edit=lambda lines: lines):
    text = data.rename_axis("date").to_csv(sep=sep, decimal=decimal, date_format=dates, lineterminator="\n")
    return io.StringIO("\n".join(edit(text.splitlines())))


@pytest.mark.parametrize(
    ("saved", "read", "message"),
    [
        ({"sep": ";", "decimal": ","}, {"sep": ";", "decimal": ",", "index_col": 0}, None),
        ({"sep": ";", "decimal": ","}, {"sep": ";", "index_col": 0}, "decimal="),
        ({"sep": ";", "decimal": ","}, {}, "separator"),
        ({"sep": ";"}, {"index_col": 0}, "separator"),
        ({"sep": "\t"}, {}, "separator"),
        ({"dates": "%b %Y"}, {"index_col": 0}, None),
        ({"dates": "%d.%m.%Y"}, {"index_col": 0}, None),
        ({"dates": "%d/%m/%Y"}, {"index_col": 0, "parse_dates": True}, "swapped"),
        ({"edit": lambda lines: [*lines[:50], ",,", *lines[50:], ",,", ",,"]}, {"index_col": 0}, None),
        (
            {"edit": lambda lines: [*lines[:50], ",,", *lines[50:]]},
            {"index_col": 0, "parse_dates": True},
            None,
        ),
        ({"edit": lambda lines: [*lines[:50], ",,", *lines[50:]]}, {}, "set_index"),
        ({"edit": lambda lines: [*lines, ",,"]}, {}, None),
        ({"edit": lambda lines: [lines[0], *lines[:0:-1]]}, {"index_col": 0}, None),
        ({"edit": lambda lines: [lines[0], *lines[:0:-1]]}, {}, "set_index"),
        ({"edit": lambda lines: [*lines, "Total,1,2"]}, {"index_col": 0}, "Total"),
        ({"edit": lambda lines: ["date, y, x", *lines[1:]]}, {"index_col": 0}, "Did you mean ' y'"),
    ],
)
def test_files_as_people_save_them(data, saved, read, message):
    frame = pd.read_csv(spreadsheet(data, **saved), **read)
    if message is None:
        assert_same_fit(fit(FORMULA, frame), fit(FORMULA, data))
    else:
        with pytest.raises(SPBKError, match=message):
            fit(FORMULA, frame)


@pytest.mark.parametrize("formula", ["y ~ x", "x ~ y", "y ~ np.abs(x)", "y ~ lag(x, 2)", "y ~ linear(x)"])
@pytest.mark.parametrize("binary", [False, True])
def test_one_bad_cell_among_numbers_is_shown_with_its_date(data, formula, binary):
    x = (1 * (data["x"] > 0) if binary else data["x"]).astype(str)
    with pytest.raises(DataError, match="'12..5' at 2011-03-01"):
        fit(formula, data.assign(x=x.mask(data.index == "2011-03-01", "12..5")))
