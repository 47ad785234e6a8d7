"""Estimates, intervals, tests and forecasts of coefficients that vary."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_paths_follow_predict, fit, notes, quartic, regimes
from numpy.testing import assert_allclose

from spbk_ts import SPBK, SPBKError, SPBKResults, fit_many, select_lags
from spbk_ts.inference.additivity import holm

DATA = regimes()
BETA = "x:linear(lag(y, 1))"
FORMULA = f"y ~ {BETA} + C(g) + z:C(g)"
POINTS = np.linspace(-1.5, 1.5, 13)


@pytest.fixture(scope="module")
def varying():
    return fit(FORMULA, DATA)


def test_the_second_stage_is_a_local_regression_on_z_and_z_times_the_distance():
    results = fit(f"y ~ {BETA}", DATA, bandwidth=0.8, reweight=False)
    x, z, y = DATA["x"].to_numpy()[1:], DATA["y"].to_numpy()[:-1], DATA["y"].to_numpy()[1:]
    pseudo, plain = y - np.mean(y - z * results.component(BETA, x)["pilot"].to_numpy()), []
    for point in POINTS:
        root = np.sqrt(quartic((x - point) / 0.8))
        plain.append(np.linalg.lstsq((root * [z, z * (x - point)]).T, root * pseudo, rcond=None)[0][0])
    assert_allclose(results.component(BETA, POINTS)["estimate"], plain, atol=2e-3)


def test_the_curves_and_their_slopes_are_found(varying):
    assert_allclose(varying.component(BETA, POINTS)["estimate"], 0.3 - 0.5 * np.tanh(POINTS), atol=0.12)
    assert varying.component(BETA, [0], derivative=1)["estimate"].iloc[0] == pytest.approx(-0.5, abs=0.15)
    for level, true in {"a": lambda z: np.sin(2 * z), "b": lambda z: 0.5 * z, "c": lambda z: 0 * z}.items():
        centre = true(DATA["z"][1:][DATA["g"] == level]).mean()
        assert_allclose(varying.component(f"z:C(g)[{level}]", POINTS)["estimate"], true(POINTS) - centre, atol=0.25)
    dummies = DATA["g"][1:].map({"a": 0, "b": varying.params.iloc[1], "c": varying.params.iloc[2]})
    assert_allclose(varying.components.sum(axis=1) + dummies + varying.params["Intercept"], varying.fittedvalues)


def test_intervals_cover():
    inside = []
    for seed in range(25):
        found = fit(FORMULA, regimes(300, seed)).component(BETA, POINTS)
        inside.append((found["lower"] < (true := 0.3 - 0.5 * np.tanh(POINTS))) & (true < found["upper"]))
    assert 0.9 < np.mean(inside) < 0.99


def test_the_multipliers_units_only_scale_the_coefficient():
    one, other = (fit("y ~ x + x:linear(z)", DATA.assign(z=unit * DATA["z"])) for unit in (1, -1e6))
    assert_allclose(one.fittedvalues, other.fittedvalues, atol=1e-8)
    assert_allclose(one.component("x:linear(z)")["std_err"], 1e6 * other.component("x:linear(z)")["std_err"])


@pytest.mark.parametrize("terms", ["x + x:linear(z + 300)", "x + x:linear(u) + x:linear(u + z / 100)"])
def test_curves_that_nearly_cancel_are_still_found(terms):
    x, z, u, noise = np.random.default_rng(0).standard_normal((4, 500))
    true = np.sin(2 * x) * z / 2 + x**2 / 2
    results = fit(f"y ~ {terms}", pd.DataFrame({"y": true + noise / 2, "x": x, "z": z, "u": u}))
    limits = results.get_prediction().conf_int()
    assert np.mean((results.fittedvalues - true) ** 2) < 0.035
    assert np.mean((limits["lower"] < true) & (true < limits["upper"])) > 0.85
    assert "hard to tell apart" in notes(results)


def test_all_curves_in_a_threshold_variable_may_jump_where_one_does():
    x, z, noise = np.random.default_rng(0).standard_normal((3, 800))
    data = pd.DataFrame({"x": x, "z": z, "y": np.where(x > 0.3, 0.3 + z, -z) + 0.5 * noise})
    results = fit("y ~ x + x:linear(z)", data)
    for term, size in {"x": 0.3, "x:linear(z)": 2}.items():
        assert np.ptp(results.component(term, [0.27, 0.33])["estimate"]) == pytest.approx(size, abs=0.17)
        assert f"The curve of {term} jumps near 0." in notes(results)


def test_under_a_family_the_coefficient_is_on_the_links_scale():
    found = fit("c ~ x:linear(z)", DATA, family="poisson").component("x:linear(z)", POINTS)
    assert_allclose(found["estimate"], np.tanh(POINTS) / 2, atol=0.12)


def test_zero_and_constant_are_different_nulls():
    data = DATA.assign(y=0.5 * DATA["z"] + np.random.default_rng(1).standard_normal(len(DATA)))
    steady = fit("y ~ x:linear(z)", data)
    zero, constant = (steady.test_component("x:linear(z)", null, rng=0).pvalue for null in ("zero", "constant"))
    assert zero == 0.001 and constant > 0.05
    assert fit(FORMULA, DATA).test_component(BETA, "constant", rng=0).pvalue == 0.001
    assert "P(constant)" in str(steady.summary()) and "P(constant)" not in str(fit("y ~ x", data).summary())


@pytest.mark.slow
def test_true_nulls_give_even_pvalues_when_volatility_changes():
    pvalues = []
    for seed in range(60):
        x, z, noise = np.random.default_rng(seed).standard_normal((3, 200))
        data = pd.DataFrame({"x": x, "z": z, "y": np.sin(x) + z + noise * (0.3 + np.abs(x * z))})
        constant = fit("y ~ x + x:linear(z)", data).test_component("x:linear(z)", "constant", 0, replications=99)
        pvalues.append([constant.pvalue, fit("y ~ x + z", data).test_additivity()["pvalue"].iloc[0]])
    assert_allclose(np.mean(pvalues, axis=0), 0.5, atol=0.12)
    assert (np.mean(np.less(pvalues, 0.05), axis=0) < 0.15).all()


def test_additivity_names_the_pairs_that_interact(varying):
    found = fit("y ~ lag(y, 1) + x + z + C(g)", DATA).test_additivity()
    assert len(found) == 6 and set(found.query("pvalue < 0.01")["suggestion"]) == {BETA, "z:C(g)"}
    after = varying.test_additivity()
    assert after["pvalue"].min() > 0.05 and (after["suggestion"] == "").sum() == 2
    with pytest.raises(SPBKError, match="no pair"):
        fit("y ~ x", DATA).test_additivity()


def test_for_two_dummies_it_is_the_robust_score_test_of_their_product():
    data = DATA.assign(a=DATA["x"] > 0)
    X, product = np.column_stack([np.ones(len(data)), data["a"], data["b"]]), 1.0 * (data["a"] & data["b"])
    resid, net = (v - X @ np.linalg.lstsq(X, v, rcond=None)[0] for v in (data["y"], product))
    found = fit("y ~ a + b", data).test_additivity().iloc[0]
    assert found["df"] == 1
    assert found["statistic"] == pytest.approx((net @ resid) ** 2 / (net**2 @ resid**2), rel=0.01)


def test_holms_adjustment_is_statsmodels():
    from statsmodels.stats.multitest import multipletests

    pvalues = np.array([0.04, 0.001, 0.6, 0.03, 0.3])
    assert_allclose(holm(np.append(pvalues, np.nan)), [*multipletests(pvalues, method="holm")[1], np.nan])


@pytest.mark.parametrize(
    "terms",
    [
        "lag(y, 2) + lag(y, 2):linear(lag(y, 1))",
        "trend() * linear(lag(y, 1))",
        "season('year'):linear(lag(y, 1)) + x",
        "x:C(lag(y, 1) > 0) + linear(lag(y, 1)):linear(x)",
    ],
)
def test_paths_follow_predict(terms):
    data = DATA[["y", "x"]]
    assert_paths_follow_predict(fit(f"y ~ {terms}", data), data)


def test_rows_whose_multiplier_is_zero_are_predicted_as_they_were_fitted():
    data = DATA.assign(z=DATA["z"].where(DATA.index.year.isin(range(1982, 2020)), 0) + 0.0, y=DATA["y"].cumsum())
    results = fit("y ~ trend() + trend():linear(z)", data)
    assert_allclose(results.predict(data), results.fittedvalues)


def test_beyond_the_data_a_coefficient_is_held(varying):
    ends = varying.component(BETA, [DATA["x"][1:].min(), DATA["x"][1:].max()])["estimate"]
    assert_allclose(varying.component(BETA, [-50, 50])["estimate"], ends)


def test_a_regime_that_explodes_by_itself_does_not_carry_the_paths_off():
    data, y = DATA[["x"]], DATA["z"].to_numpy().copy()
    for t in range(1, len(y)):
        y[t] += (1.3 if data["x"].iloc[t] > 0.5 else 0.1) * y[t - 1]
    results = fit(f"y ~ {BETA}", data.assign(y=y))
    assert results.component(BETA, [1.5])["estimate"].iloc[0] > 1.1
    paths = results.get_forecast(200, np.full(200, 1.5), paths=200, rng=0).paths
    assert np.abs(paths).max(axis=None) < 10 * np.abs(y).max()


def test_an_impulse_dies_away_at_the_rate_of_its_regime(varying):
    for x in (-1.0, 1.0):
        exog = {"x": [x] * 3, "z": [0.0] * 3, "g": ["a"] * 3}
        rate = varying.component(BETA, [x])["estimate"].iloc[0]
        found = varying.impulse_response(2, 0.5, exog=exog).responses.iloc[:, 0]
        assert_allclose(found, 0.5 * rate ** np.arange(3), atol=0.01)


def test_the_levels_share_a_panel_and_a_coefficient_has_its_own_axis(varying):
    first, second = varying.plot_components(simultaneous=True, partial_residuals=True).axes
    assert (first.get_xlabel(), first.get_ylabel()) == ("x", "Coefficient of lag(y, 1)")
    assert [text.get_text() for text in second.get_legend().get_texts()] == ["a", "b", "c"]


def test_it_is_saved_appended_to_and_fitted_to_many(varying, tmp_path):
    early, exog = fit(FORMULA, DATA[:450]), DATA[450:453].drop(columns="y")
    early.save(tmp_path / "fit")
    for copy in (SPBKResults.load(tmp_path / "fit"), pickle.loads(pickle.dumps(early))):
        assert str(copy.summary()) == str(early.summary())
        assert copy.forecast(3, exog).equals(early.forecast(3, exog))
    assert_allclose(early.append(DATA[450:]).fittedvalues, early.predict(DATA)[1:])
    assert_allclose(early.append(DATA[450:], refit=True).fittedvalues, varying.fittedvalues)
    panel = fit_many(FORMULA, pd.concat([DATA.assign(k=0), DATA[:450].assign(k=1)]), "k", progress=False)
    assert_allclose(panel[1].fittedvalues, early.fittedvalues)


def test_a_backtest_beats_the_linear_baseline_and_lags_are_chosen_beside_it():
    found = SPBK.from_formula(FORMULA, DATA).backtest(-100, refit=False, paths=100, progress=False).summary().iloc[0]
    assert found["rmse"] < 0.85 * found["linear_rmse"]
    assert select_lags(DATA, [2, 3, 4], include=[BETA, "z:C(g)"]).model.formula.startswith(f"y ~ {BETA} + z:C(g)")
