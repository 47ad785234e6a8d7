"""Fits under a family: the estimates, their intervals, the summary, and input that does not suit."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import counts, fit, notes
from numpy.testing import assert_allclose
from scipy import optimize, stats

from spbk_ts import SPBK, ConvergenceWarning, DataError, FormulaError, SPBKError, SPBKResults, fit_many, select_lags
from spbk_ts.families import Family
from spbk_ts.smoothing.dependence import INDEPENDENT
from spbk_ts.smoothing.options import default_options
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.spline import scoring
from spbk_ts.smoothing.spline.system import spline_system

DATA = counts()
F, L = sm.families, sm.families.links
RESPONSES = {"poisson": "y", "negative_binomial": "wide", "binomial": "wet", "gamma": "size"}


def wave(x):
    return 0.5 * np.sin(1.5 * x)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("name", "ours", "theirs"),
    [
        ("y", "poisson", F.Poisson()),
        ("y", None, F.Poisson(L.Sqrt())),
        ("y", None, F.Poisson(L.Identity())),
        ("wide", None, F.NegativeBinomial(alpha=0.4)),
        ("wet", "binomial", F.Binomial()),
        ("wet", None, F.Binomial(L.Probit())),
        ("wet", None, F.Binomial(L.CLogLog())),
        ("size", "gamma", F.Gamma(L.Log())),
        ("size", None, F.Gamma()),
        ("size", None, F.Gaussian(L.Log())),
    ],
)
def test_with_only_lines_it_is_statsmodels_glm(name, ours, theirs, weights):
    results = fit(
        f"{name} ~ linear(np.sin(x)) + linear(lag(z, 1)) + offset(w / 50)", DATA, family=ours or theirs, weights=weights
    )
    rows, X = DATA[1:], sm.add_constant(np.column_stack([np.sin(DATA["x"][1:]), DATA["z"][:-1]]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = sm.GLM(rows[name], X, theirs, offset=rows["w"] / 50, var_weights=rows.get(weights))
        glm, robust = model.fit(tol=1e-13), model.fit(cov_type="HC0")
    assert_allclose(results.params, glm.params, atol=1e-7)
    assert_allclose(results.fittedvalues, glm.fittedvalues, rtol=1e-6)
    assert_allclose(
        [results.deviance, results.pearson_chi2, results.scale], [glm.deviance, glm.pearson_chi2, glm.scale], 1e-6
    )
    assert_allclose(results.bse, robust.bse, rtol=0.2)
    assert type(results.family) is type(theirs) and type(results.family.link) is type(theirs.link)
    if not isinstance(theirs, F.Gaussian):
        assert_allclose([results.llf, results.aic], [glm.llf, glm.aic], rtol=1e-7)


def test_the_negative_binomials_alpha_is_the_most_likely_one():
    results = fit("wide ~ linear(x)", DATA, family="negative_binomial")
    theirs = sm.NegativeBinomial(DATA["wide"], sm.add_constant(DATA["x"])).fit(method="newton", disp=0, tol=1e-12)
    assert_allclose([*results.params, results.family.alpha], theirs.params, atol=1e-6)
    assert_allclose([results.llf, results.aic], [theirs.llf, theirs.aic])
    assert fit("wide ~ x", DATA, family="negative_binomial").family.alpha == pytest.approx(0.5, abs=0.15)


def test_counts_that_vary_too_little_for_a_negative_binomial_get_the_poisson_fit():
    data = DATA.assign(y=np.random.default_rng(0).binomial(8, 0.5 + 0.3 * np.tanh(DATA["x"])))
    results = fit("y ~ linear(x)", data, family="negative_binomial")
    assert_allclose(results.params, fit("y ~ linear(x)", data, family="poisson").params, atol=1e-4)
    assert "those of forecasts are too wide" in notes(results)


@pytest.mark.parametrize("family", [Family("poisson", "log"), Family("binomial", "logit"), Family("gamma", "log")])
def test_the_pilot_minimises_the_penalised_deviance(family):
    y, given = DATA[RESPONSES[family.name]].to_numpy(), Predictors([DATA["x"].to_numpy()], [], len(DATA))
    target = scoring.Likelihood.of(y, family, None, None, INDEPENDENT)
    pilot = target.pilot(spline_system(given, default_options(1, 4)))
    B, coefs = next(pilot.system.X.pieces())[1], pilot.solution.coefs
    penalty = pilot.solution.penalty * target._linearised(B @ coefs, 0)[2]

    def loss(beta):
        return (
            family.statsmodels.deviance(y, family.statsmodels.fitted(target.centre + target.unit * B @ beta))
            + penalty @ beta**2
        )

    assert_allclose(coefs, optimize.minimize(loss, 0 * coefs).x, atol=0.01)


@pytest.mark.parametrize(("family", "name"), [*RESPONSES.items(), ("poisson", "wide")])
@pytest.mark.slow
def test_intervals_cover_and_idle_terms_are_seldom_significant(family, name):
    covered, means, rejected, at = [], [], [], np.linspace(-1.5, 1.5, 7)
    lag = {"y": " + lag(y, 1)", "wet": " + C(lag(wet, 1))"}.get(name, "")
    for seed in range(25):
        data = counts(400, seed)
        results, x = fit(f"{name} ~ x + z{lag}", data, family=family), data["x"][int(bool(lag)) :]
        size = 3 if name == "wet" else 1
        found, true = results.component("x", at), size * (wave(at) - wave(x).mean())
        covered.append((found["lower"] <= true) & (true <= found["upper"]))
        rejected.append(results.test_component("z", rng=0, replications=99).pvalue <= 0.05)
        total = {"y": 0.6 + 0.4 * np.log1p(data["y"].shift()), "wet": 2 * data["wet"].shift() - 1}.get(name, 1.5)
        mean, limits = (
            results.family.fitted((total + size * wave(data["x"])).dropna()),
            results.get_prediction().conf_int(),
        )
        means.append((limits["lower"] <= mean) & (mean <= limits["upper"]))
    assert 0.89 < np.mean(covered) < 0.995 and 0.9 < np.mean(means) < 0.985 and np.mean(rejected) < 0.2


def test_components_are_on_the_scale_of_the_link_and_predictions_on_that_of_the_response():
    results = fit("cases ~ x + offset(np.log(w))", DATA, family="poisson")
    total = results.params["Intercept"] + results.components["x"] + np.log(DATA["w"])
    assert_allclose(results.fittedvalues, np.exp(total))
    assert_allclose(results.predict(DATA.assign(w=2 * DATA["w"])), 2 * results.fittedvalues)
    assert results.resid.sum() == pytest.approx(0, abs=1e-3) and list(results.params.index) == ["Intercept"]
    frame = results.get_prediction(DATA.assign(x=DATA["x"].where(DATA.index.day != 2))).summary_frame()
    assert frame[frame.index.day == 2].isna().all(axis=None)
    frame = frame.dropna()
    assert (frame["obs_ci_lower"] % 1 == 0).all() and frame["obs_ci_lower"].min() >= 0
    assert 0.94 < DATA["cases"][frame.index].between(frame["obs_ci_lower"], frame["obs_ci_upper"]).mean() < 0.995
    assert_allclose(results.volatility(), np.sqrt(results.fittedvalues))
    assert results.efficiency({"x": wave})["efficiency"].iloc[0] == pytest.approx(1, abs=0.05)


def test_an_offset_under_least_squares_is_subtracted(method):
    results, plain = fit("size ~ x + offset(3 * z)", DATA, method), fit("I(size - 3 * z) ~ x", DATA, method)
    assert_allclose(results.fittedvalues - 3 * DATA["z"], plain.fittedvalues)
    ahead = pd.DataFrame({"x": [0.0, 9.0], "z": [1.0, 2.0]})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert_allclose(results.forecast(2, ahead) - [3, 6], plain.forecast(2, ahead), atol=1e-8)


def test_a_sharp_peak_in_counts_is_found_and_rare_events_show_no_false_detail():
    rng = np.random.default_rng(0)
    x = rng.random(3000)
    peak = 2 * np.exp(-(((x - 0.4) / 0.015) ** 2))
    results = fit("y ~ x", pd.DataFrame({"x": x, "y": rng.poisson(np.exp(peak))}), family="poisson")
    assert np.mean((results.components["x"] - peak + peak.mean()) ** 2) < 0.01
    for _ in range(10):
        rare = fit("y ~ x", pd.DataFrame({"x": x, "y": rng.random(3000) < 0.02 * x}), family="binomial")
        assert rare.df_model < 6 and "jumps" not in notes(rare)


@pytest.mark.parametrize(("family", "name"), RESPONSES.items())
def test_quantile_residuals_are_standard_normal_and_the_summary_is_of_the_family(family, name):
    lag = {"y": " + lag(y, 1)", "wet": " + C(lag(wet, 1))"}.get(name, "")
    results = fit(f"{name} ~ x{lag}", counts(2000), family=family)
    resid = results.quantile_residuals()
    assert stats.kstest(resid, "norm").pvalue > 0.01 and resid.equals(results.quantile_residuals(0))
    assert resid.equals(results.quantile_residuals(1)) == (family == "gamma")
    assert results.test_normality()["Skewness"] == pytest.approx(stats.skew(resid))
    assert_allclose(results.plot_diagnostics().axes[0].lines[0].get_ydata(), resid)
    text = " ".join(results.summary().as_text().split())
    assert f"Log-Likelihood: {results.llf:.1f}" in text
    assert float(text.split("Deviance: ")[1].split()[0]) == pytest.approx(results.deviance, rel=1e-3)
    assert f"Dispersion: {results.pearson_chi2 / results.df_resid:.2f}"[:-1] in text and "Overdispersion" not in text
    assert results.plot_volatility().axes


def test_the_summary_names_a_better_family():
    assert "Try family='negative_binomial'" in notes(fit("wide ~ x", DATA, family="poisson"))
    assert "family='binomial'" in notes(fit("wet ~ x", DATA))
    assert "family='poisson'" in notes(fit("y ~ x", DATA))
    assert "family=" not in notes(fit("I(y + 100) ~ x", DATA))


def test_ratios_are_the_exponentials_of_the_effects():
    results = fit("wet ~ x", DATA, family="binomial")
    ax = results.plot_components(ratio=True, partial_residuals=True).axes[0]
    at, drawn = ax.lines[0].get_data()
    assert_allclose(drawn, np.exp(results.component("x", at)["estimate"]))
    assert (ax.get_ylabel(), ax.get_yscale()) == ("Odds ratio of wet", "log")
    assert results.plot_components().axes[0].get_ylabel() == "Effect on logit wet"
    with pytest.raises(SPBKError, match="log or logit link"):
        fit("size ~ x", DATA).plot_components(ratio=True)


@pytest.mark.parametrize(("family", "name", "lags"), [("poisson", "y", [1]), ("binomial", "wet", [1])])
def test_lags_are_chosen_under_the_family(family, name, lags):
    found = select_lags(DATA, 5, endog=name, exog={"x": [0], "z": [0]}, include="offset(0 * w)", family=family)
    assert (found.lags, found.exog_lags) == (lags, {"x": [0], "z": []})
    assert type(found.model.fit().family).__name__.lower() == family


@pytest.mark.parametrize(
    "spelled",
    [
        lambda wet: wet > 0,
        lambda wet: (wet > 0).astype("boolean"),
        lambda wet: wet.map({0: "dry", 1: "wet"}),
        lambda wet: pd.Categorical(wet.map({0: "sun", 1: "rain"}), ["sun", "rain"]),
    ],
)
def test_any_two_values_serve_as_a_binary_response(spelled):
    formula, data = "wet ~ C(lag(wet, 1)) + lag(wet, 2) + x", DATA.assign(wet=spelled(DATA["wet"]))
    results, plain = (fit(formula, frame[:-10], family="binomial") for frame in (data, DATA))
    assert_allclose(results.params, plain.params)
    assert_allclose(results.forecast(4, data[-10:]), plain.forecast(4, DATA[-10:]), atol=0.002)
    assert_allclose(pickle.loads(pickle.dumps(results)).append(data[-10:]).resid, plain.append(DATA[-10:]).resid)


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        ("poisson", lambda y: y.mask(y.index == "2020-03-01", -1), "cannot be negative, but y is -1 at 2020-03-01"),
        ("negative_binomial", lambda y: y + 0.5 * (y.index == "2020-03-01"), r"whole numbers.*\.5 at 2020-03-01"),
        ("poisson", lambda y: 0 * y, "constant: it is 0 in every row"),
        ("binomial", lambda y: y.clip(0, 2), "0 or 1, but y is 2 at"),
        ("binomial", lambda y: y.clip(0, 2).map({0: "a", 1: "b", 2: "c"}), "two values, but y has 'a', 'b', 'c'"),
        ("binomial", lambda y: y >= 0, "constant"),
        ("gamma", lambda y: y, "above 0, but y is 0 at"),
        (F.Gaussian(L.Log()), lambda y: -y, "positive mean"),
    ],
)
def test_a_response_that_the_family_cannot_have_is_named(family, change, message):
    with pytest.raises(DataError, match=message):
        fit("y ~ x", DATA.assign(y=change(DATA["y"])), family=family)


def test_what_makes_no_sense_is_refused():
    for family, message in [
        ("tweedie", "must be one of"),
        (F.InverseGaussian(), "not InverseGaussian"),
        (F.Poisson, r"write Poisson\(\)"),
        (F.Binomial(L.Log()), "The link Log cannot"),
    ]:
        with pytest.raises(SPBKError, match=message):
            fit("y ~ x", DATA, family=family)
    for model in ({"family": "poisson"}, {"weights": "w"}):
        with pytest.raises(SPBKError, match="paper defines only"):
            fit("y ~ x", DATA, "paper", **model)
    for term in ("offset(w, z)", "offset(C(w))", "np.log(offset(w))"):
        with pytest.raises(FormulaError, match="offset"):
            fit(f"y ~ x + {term}", DATA)
    with pytest.raises(DataError, match="cannot be negative"):
        fit("y ~ x", DATA[:-1], family="poisson").append(DATA[-1:].assign(y=-2))


@pytest.mark.parametrize("term", ["linear(x)", "x"])
def test_perfect_separation_is_an_error(term):
    with pytest.raises(DataError, match=r"Perfect separation.*x"):
        fit(f"I(y > 0) ~ {term} + linear(z)", DATA.assign(y=DATA["x"]), family="binomial")


@pytest.mark.parametrize("day", [0, 6])
@pytest.mark.parametrize(("family", "name"), [("poisson", "y"), ("negative_binomial", "wide"), ("binomial", "wet")])
def test_a_day_without_events_is_named_and_leaves_the_other_estimates_alone(family, name, day):
    closed, formula = DATA.index.day_of_week == day, f"{name} ~ x + C(season('week'))"
    data = DATA.assign(**{name: DATA[name] * ~closed})
    with pytest.warns(ConvergenceWarning, match=rf"Separation.* {closed.sum()} rows.*season"):
        results = fit(formula, data, family=family)
    others = fit(formula, data, family=family, weights=~closed)
    assert_allclose(results.fittedvalues[~closed], others.fittedvalues, rtol=0.1)
    assert results.fittedvalues[closed].sum() == pytest.approx(0.5, abs=0.1) and "Separation" in notes(results)
    ahead = results.forecast(7, np.zeros(7))
    assert ahead[ahead.index.day_of_week == day].item() < 0.05 and ahead.max() < 10


def test_failure_to_converge_is_said(monkeypatch):
    monkeypatch.setattr(scoring, "_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert "did not converge" in notes(fit("wide ~ x", DATA, family="poisson"))


@pytest.mark.parametrize("scale", [1e-30, 1e9])
def test_a_positive_series_may_have_any_unit(scale):
    results, scaled = (
        fit("size ~ lag(size, 1) + x", DATA.assign(size=k * DATA["size"]), family="gamma") for k in (1, scale)
    )
    assert_allclose(scaled.fittedvalues / scale, results.fittedvalues, rtol=1e-6)
    assert_allclose(scaled.forecast(2, [0, 0]) / scale, results.forecast(2, [0, 0]), rtol=1e-4)


@pytest.mark.parametrize(("family", "name"), RESPONSES.items())
def test_a_family_is_kept_by_saving_appending_and_panels(family, name, tmp_path):
    formula = f"{name} ~ lag({name}, 1) + x + offset(np.log(w) / 10)"
    results, whole = (fit(formula, data, family=family) for data in (DATA[:-20], DATA))
    results.save(tmp_path / "fit.spbk")
    loaded = SPBKResults.load(tmp_path / "fit.spbk")
    assert loaded.summary().as_text() == results.summary().as_text()
    assert loaded.forecast(3, DATA[-20:]).equals(results.forecast(3, DATA[-20:]))
    assert_allclose(loaded.append(DATA[-20:], refit=True).fittedvalues, whole.fittedvalues)
    assert_allclose(loaded.append(DATA[-20:]).fittedvalues, results.predict(DATA).dropna())
    assert_allclose(pickle.loads(pickle.dumps(loaded.model)).fit().params, results.params)
    found = results.get_prediction(DATA)
    assert pickle.loads(pickle.dumps(found)).summary_frame().equals(found.summary_frame())
    panel = fit_many(formula, pd.concat([DATA.assign(k=1), DATA.assign(k=2)]), "k", family=family, progress=False)
    assert_allclose(panel[2].fittedvalues, whole.fittedvalues)
    arrays = SPBK(DATA[name], DATA["x"], 1, family=family).fit()
    assert_allclose(arrays.fittedvalues, fit(f"{name} ~ lag({name}, 1) + x", DATA, family=family).fittedvalues)


def test_counts_that_trend_are_not_told_to_take_differences():
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(np.linspace(2, 40, 200)), "x": np.arange(200) % 7 / 7})
    said = notes(fit("y ~ linear(x)", data, family="poisson"))
    assert "Add trend()" in said and "diff()" not in said
