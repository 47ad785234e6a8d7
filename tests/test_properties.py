"""Properties that hold for any formula, index, gaps and dtype."""

import warnings

import numpy as np
import pandas as pd
from helpers import assert_paths_follow_predict, fit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spbk_ts import SPBK, SPBKError, SPBKResults, SPBKWarning

QUICK = settings(max_examples=60, derandomize=True, deadline=None, database=None)
TERMS = ["lag(y,1)", "lag(y,[2,5])", "x", "lag(x,1)", "linear(lag(y,3))", "lag(diff(x),2)", "C(g)"]
RISKY = ["np.log(x)", "lag(np.abs(y),1)", "I(1/x)", "g", "lag(y,40)", "linear(x)", "I(x > 0)", "diff(x)"]
INDEXES = [
    pd.RangeIndex,
    lambda n: pd.date_range("1999-12-31", periods=n, freq="ME"),
    lambda n: pd.period_range("1950Q1", periods=n, freq="Q"),
    lambda n: pd.date_range("2021-03-25", periods=n, freq="h", tz="Europe/London"),
    lambda n: pd.bdate_range("2020-01-01", periods=n),
    lambda n: pd.date_range("2020-01-01", periods=n, freq="W").strftime("%Y-%m-%d"),
]
SMOOTH_LAWS = [lambda rng, n: rng.standard_normal(n), lambda rng, n: rng.lognormal(size=n)]
ROUGH_LAWS = [
    lambda rng, n: rng.standard_cauchy(n),
    lambda rng, n: rng.poisson(2, n).astype(float),
    lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.15),
    lambda rng, n: rng.standard_normal(n).cumsum(),
    lambda rng, n: np.arange(float(n)),
    lambda rng, n: np.resize(rng.standard_normal(7), n),
    lambda rng, n: np.r_[rng.standard_normal(n - 1), 1e12][rng.permutation(n)],
    lambda rng, n: np.zeros(n),
]
methods = st.sampled_from(["adaptive", "paper"])
term_lists = st.lists(st.sampled_from(TERMS), min_size=1, max_size=4, unique=True)


@st.composite
def frames(draw, laws=SMOOTH_LAWS, least=120):
    nobs, rng = draw(st.integers(least, 200)), np.random.default_rng(draw(st.integers(0, 2**32)))
    y, x = (draw(st.sampled_from(laws))(rng, nobs) for _ in "yx")
    columns = {"y": y + draw(st.sampled_from([0, 1])) * np.tanh(x), "x": x, "g": rng.integers(3, size=nobs)}
    frame = pd.DataFrame(columns, draw(st.sampled_from(INDEXES))(nobs))
    frame.iloc[draw(st.lists(st.integers(0, nobs - 1), max_size=3)), 0] = np.nan
    return frame.drop(frame.index[draw(st.lists(st.integers(0, nobs - 1), max_size=3))])


@settings(QUICK, max_examples=150)
@given(
    frames(SMOOTH_LAWS + ROUGH_LAWS, least=3),
    st.sampled_from(["y", "diff(y)", "np.log(y)"]),
    st.lists(st.sampled_from(TERMS + RISKY), min_size=1, max_size=3, unique=True),
    st.sampled_from(["float64", "float32", "Float64", "object", "double[pyarrow]"]),
    methods,
)
def test_a_fit_is_finite_or_refused(frame, response, terms, dtype, method):
    try:
        results = fit(f"{response} ~ {' + '.join(terms)}", frame.astype(dtype), method)
    except SPBKError:
        return
    outputs = [results.fittedvalues, results.params, results.bse, results.volatility(), results.efficiency()]
    outputs += [results.component(term, derivative=order) for term in results.terms for order in (0, 1)]
    outputs += [results.get_prediction().summary_frame(), results.df_model, results.aic]
    assert "Notes" in str(results.summary())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SPBKWarning)
            outputs.append(results.get_forecast(3, {"x": [1, 2, 3], "g": [0, 1, 2]}, paths=50, rng=0).paths)
    except SPBKError:
        pass
    assert all(np.isfinite(np.asarray(output)).all() for output in outputs)


@QUICK
@given(frames(), term_lists, methods, st.randoms(use_true_random=False))
def test_the_order_of_terms_and_rows_does_not_matter(frame, terms, method, random):
    first = fit("y ~ " + " + ".join(terms), frame, method)
    second = fit("y ~ " + " + ".join(random.sample(terms, len(terms))), frame.sample(frac=1, random_state=0), method)
    assert_allclose(second.components[first.terms], first.components, atol=1e-6)
    assert_allclose(second.bse[first.bse.index], first.bse, rtol=1e-5)
    assert_allclose(second.volatility(), first.volatility(), rtol=1e-5)


@QUICK
@given(frames(), term_lists, methods, st.integers(-9, 9), st.integers(-9, 9), st.floats(-1e3, 1e3))
def test_units_do_not_matter(frame, terms, method, y_power, x_power, shift):
    formula, unit = "y ~ " + " + ".join(terms), 10.0**y_power
    first = fit(formula, frame, method)
    second = fit(formula, frame.assign(y=(frame["y"] + shift) * unit, x=(frame["x"] - shift) * 10.0**x_power), method)
    assert_allclose(second.fittedvalues / unit - shift, first.fittedvalues, atol=1e-4)
    assert_allclose(second.get_prediction().se_mean / unit, first.get_prediction().se_mean, rtol=1e-3)


@QUICK
@given(frames(), term_lists, methods, st.integers(10, 100))
def test_no_prediction_uses_the_future(frame, terms, method, row):
    results, changed = fit("y ~ " + " + ".join(terms), frame, method), frame.copy()
    changed.iloc[row:, 0] += 5
    changed.iloc[row + 1 :, 1] *= -3
    expected = results.predict(frame).iloc[: row + 1]
    assert_allclose(results.predict(changed).iloc[: row + 1], expected, atol=1e-12)
    assert_allclose(results.predict(frame.iloc[: row + 1]), expected, atol=1e-12)


MEMORY = ["lag(y,1).rolling(4, min_periods=1).mean()", "lag(y.ewm(span=9).mean(),2)", "I(x - x.mean())", "x.cumsum()"]
memory_lists = st.lists(st.sampled_from([*TERMS[:2], *TERMS[3:], *MEMORY]), min_size=1, max_size=3, unique=True)
FEW = settings(QUICK, max_examples=25)


@FEW
@given(frames(), memory_lists, st.integers(1, 99))
def test_predictions_on_a_later_slice_equal_those_on_the_whole(frame, terms, row):
    results = fit("y ~ " + " + ".join(terms), frame.iloc[:100])
    later = results.predict(frame.iloc[row : row + 20]).dropna()
    assert_allclose(later, results.predict(frame)[later.index], atol=1e-9)


@FEW
@given(frames(), memory_lists)
def test_a_forecast_step_equals_predict_on_the_data_extended_by_its_path(frame, terms):
    frame = frame.set_axis(pd.period_range("1990", periods=len(frame), freq="M"))
    frame.iloc[-8:] = frame.iloc[-8:].fillna(0)
    assert_paths_follow_predict(fit("y ~ " + " + ".join(terms), frame), frame, steps=3)


@FEW
@given(frames(), memory_lists)
def test_rows_after_a_backtest_origin_change_nothing_before_it(frame, terms):
    frame = frame.iloc[:110].fillna(0).reset_index(drop=True)
    changed = frame.assign(**{name: frame[name].where(frame.index < 108, 3 - frame[name]) for name in "yx"})
    first, second = (
        SPBK.from_formula("y ~ " + " + ".join(terms), given).backtest(106, 2, paths=20, progress=False).forecasts
        for given in (frame, changed)
    )
    early = first.index.get_level_values(0) < 108
    assert early.sum() == 3 and first[early].equals(second[early])


@FEW
@given(frames(), memory_lists)
def test_an_index_or_a_time_column_in_any_order_and_saving_make_no_difference(tmp_path_factory, frame, terms):
    formula, path = "y ~ " + " + ".join(terms), tmp_path_factory.mktemp("fits") / "fit"
    shuffled = frame.rename_axis("when").reset_index().sample(frac=1, random_state=0, ignore_index=True)
    SPBK.from_formula(formula, shuffled, time="when").fit().save(path)
    first, second = fit(formula, frame), SPBKResults.load(path)
    assert second.resid.equals(first.resid) and str(second.summary()) == str(first.summary())
    assert (
        second.get_prediction(shuffled).summary_frame().sort_index().equals(first.get_prediction(frame).summary_frame())
    )
