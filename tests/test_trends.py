"""How flexible a trend is, and shifts of its level."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, notes
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.datasets import macrodata, nile

from spbk_ts import SPBK, SPBKError, SPBKResults


@pytest.fixture(scope="module")
def confounded():
    """x has no effect on y, but something slow drives both."""
    rng = np.random.default_rng(0)
    slow = lfilter([1], [1, -1.94, 0.9409], rng.normal(size=3500))[500:]
    return pd.DataFrame({name: slow / slow.std() + rng.normal(size=3000) for name in "xy"})


def test_a_fixed_df_controls_a_slow_confounder_and_the_summary_asks_for_it(confounded):
    plain, flexible = (fit("y ~ trend() + linear(x)", confounded, df=df) for df in (None, {"trend()": 98}))
    assert plain.params["linear(x)"] > 0.3 and "depend on how flexible the trend is" in notes(plain)
    assert abs(flexible.params["linear(x)"]) < 0.06 and "how flexible" not in notes(flexible)
    assert flexible.df_model == pytest.approx(99) and flexible.aic < plain.aic


def test_a_fixed_df_is_least_squares_on_so_many_functions(confounded):
    results = fit("y ~ trend() + linear(x)", confounded, df=7, reweight=False)
    curve = results._fit.estimate.components[0]
    functions = [np.interp(np.arange(3000), curve.curve.nodes, column) for column in curve.basis.values.T]
    X = np.column_stack([np.ones(3000), confounded["x"], *functions])
    assert_allclose(results.fittedvalues, X @ np.linalg.lstsq(X, confounded["y"], rcond=None)[0], atol=1e-8)
    line, peer = (fit(f, confounded, reweight=False, df=df) for f, df in (("y ~ x", 1), ("y ~ linear(x)", None)))
    assert_allclose(line.fittedvalues, peer.fittedvalues, atol=1e-9)
    assert X.shape[1] == 9 and line.aic == pytest.approx(peer.aic)


@pytest.mark.parametrize("rest", ["", " + ar(1)", " + season(12)"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_df_reported_is_the_one_asked_for(confounded, family, rest, tmp_path):
    frame = confounded[:600].assign(y=lambda f: np.random.default_rng(0).poisson(np.exp(1 + f["y"] / 4)))
    results = SPBK.from_formula(f"y ~ trend() + x{rest}", frame, family=family).fit(df={"trend()": 30, "x": 3.5})
    assert_allclose([c.edf for c in results._fit.estimate.components[:2]], [30, 3.5], atol=0.15)
    results.save(tmp_path / "fit")
    assert SPBKResults.load(tmp_path / "fit").apply(frame, refit=True).df_model == pytest.approx(results.df_model)


def test_the_other_terms_are_adjusted_for_a_narrow_bandwidth(confounded):
    results = fit("y ~ trend() + linear(x)", confounded, bandwidth=40)
    fixed = fit("y ~ trend() + linear(x)", confounded, df=round(results.df_model - 1))
    assert results.df_model > 60 and results.params["linear(x)"] == pytest.approx(fixed.params["linear(x)"], abs=0.01)
    assert "adjusted only for the 11" in notes(fit("y ~ trend() + linear(x)", confounded, bandwidth=40, knots=10))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"df": 0.5}, "from 1"),
        ({"df": 501}, "to 500"),
        ({"df": "many"}, "df must be"),
        ({"df": {"x": 100}}, "distinct values"),
        ({"df": 48}, "too few"),
        ({"df": 9, "knots": 4}, "at most 5 df"),
        ({"df": 4, "bandwidth": 1}, "only one"),
        ({"df": {"z": 4}}, "no smooth term"),
        ({"df": 4, "method": "paper"}, "paper defines no df"),
    ],
)
def test_bad_df_is_refused(confounded, options, message):
    with pytest.raises(SPBKError, match=message):
        SPBK.from_formula("y ~ trend() + x", confounded[:100]).fit(**options)


@pytest.mark.parametrize("errors", ["", " + ar(1)"])
def test_the_nile_falls_after_1898(errors):
    results = SPBK.from_formula(
        f"volume ~ trend(){errors}", nile.load_pandas().data.astype({"year": int}), time="year"
    ).fit()
    assert "between 1898 and 1899" in notes(results)
    assert 200 < results.fittedvalues[1895] - results.fittedvalues[1902] < 330


def shifted(nobs, at, size, seed=0):
    noise = lfilter([1], [1, -0.5], np.random.default_rng(seed).normal(size=nobs))
    return pd.DataFrame({"y": noise + size * (np.arange(nobs) >= at), "law": 1.0 * (np.arange(nobs) >= at)})


def test_a_shift_is_placed_to_the_row_in_a_long_series():
    assert "between 12344 and 12345" in notes(fit("y ~ trend()", shifted(30_000, 12_345, 8)))


def test_a_shift_that_a_dummy_explains_is_left_to_it():
    results = fit("y ~ trend() + linear(law) + ar(1)", shifted(300, 140, 6))
    assert "jumps" not in notes(results) and results.params["linear(law)"] == pytest.approx(6, abs=1.2)


def test_a_recent_shift_does_not_go_on_as_a_slope():
    results = fit("y ~ trend()", shifted(200, 185, 10))
    assert "jumps by" in notes(results) and results.forecast(40).iloc[-1] == pytest.approx(10, abs=1.5)


@pytest.mark.slow
def test_noise_seldom_shows_a_shift():
    assert (
        sum(fit("y ~ trend()", shifted(200, 0, 0, k))._fit.estimate.components[0].jumps.any() for k in range(50)) <= 3
    )


def test_a_standard_error_is_as_smooth_as_its_curve():
    data = macrodata.load_pandas().data.assign(growth=lambda d: 400 * np.log(d["realgdp"]).diff())[1:]
    results = fit("diff(np.log(unemp)) ~ lag(growth, [0, 1, 2]) + lag(unemp, 1)", data)
    for term in results.terms[:3]:
        assert np.abs(np.diff(np.log(results.component(term, np.linspace(-2, 5, 29))["std_err"]))).max() < 0.15
