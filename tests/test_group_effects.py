"""Fixed and random effects, their errors, and the correction for bias: against dense algebra, peers and simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import fit_panel, notes_of, panel
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, toeplitz
from scipy.optimize import brentq
from scipy.special import expit

from spbk_ts import SPBK, SPBKError
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.arma.regressors import ColumnsInTime, WhitenedRegressors
from spbk_ts.smoothing.arma.whitening import Whitening, positions_of, skips_of
from spbk_ts.smoothing.groups.layout import GroupLayout
from spbk_ts.smoothing.groups.noise_levels import noise_levels
from spbk_ts.smoothing.groups.regressors import GroupedRegressors, GroupSums
from spbk_ts.smoothing.options import default_options
from spbk_ts.smoothing.spline import debiasing, row_weights
from spbk_ts.smoothing.spline.system import spline_system

LINES = "y ~ linear(x) + linear(z) + C(g)"
LAG = "linear(lag(y, 1))"


@pytest.fixture(scope="module")
def data():
    whole = panel(20, 15, lag=0)
    return whole.assign(w=1 + whole["z"] ** 2, region=whole["g"] // 4).drop([3, 14, 15, 16, 100]).reset_index(drop=True)


def test_whitening_starts_again_in_each_series():
    process, steps = Arma((1, 3), (1,), np.array([0.5, 0.2, 0.4])), [np.arange(6), np.array([2, 3, 5]), np.arange(9)]
    each = [Whitening.of(process, skips_of(own))(np.eye(len(own))) for own in steps]
    together = Whitening.of(process, skips_of(np.concatenate([positions_of(k, own) for k, own in enumerate(steps)])))
    values = np.random.default_rng(0).standard_normal(18)
    assert_allclose(together(np.eye(18)), block_diag(*each), atol=1e-12)
    assert_allclose(together.transposed(values), block_diag(*each).T @ values)


@pytest.mark.parametrize("ar", [False, True])
@pytest.mark.parametrize("terms", ["C(g)", "random(g)", "C(g) + x:random(g) + random(t)", "linear(z):random(t)"])
def test_the_grouped_matrix_has_the_sums_of_dense_generalised_least_squares(data, terms, ar):
    given = SPBK.from_formula(
        f"y ~ x + linear(z) + {terms}" + " + ar(1)" * ar, data, by="g", time="t"
    )._sample.predictors
    plain, layout = spline_system(given, default_options(1, 4)).X, GroupLayout.of(given.groupings, given.dependence)
    rng, weights, base = np.random.default_rng(0), data["w"].to_numpy(), layout.beside(plain)
    if ar:
        base = WhitenedRegressors(ColumnsInTime(base, None, given.dependence.skips), Arma((1,), (), np.array([0.6])))
    roots = [root * rng.uniform(0.3, 1, len(root)) for root in layout.first_roots()]
    X = GroupedRegressors(GroupSums(layout, plain, base, weights), roots)
    L = np.column_stack([base.whiten(unit) for unit in np.eye(len(data))])
    V, fixed = np.linalg.inv(L.T * weights @ L), np.zeros((len(data), 0))
    for own, functions, root in zip(given.groupings, layout.functions, roots, strict=True):
        scaled = (root.T @ functions)[own.fixed :]
        V += scaled.T @ scaled * (own.codes == own.codes[:, None])
        fixed = np.eye(own.count)[own.codes] if own.fixed else fixed
    P = np.linalg.inv(V)
    P -= P @ fixed @ np.linalg.pinv(fixed.T @ P @ fixed) @ fixed.T @ P
    B, white, v = next(plain.pieces())[1], next(X.pieces())[1], rng.standard_normal(len(data))
    assert_allclose(X.gram(weights)[1:, 1:], (B.T @ P @ B)[1:, 1:], atol=1e-8)
    assert_allclose(X.to_rows(weights * X.whiten(v)), P @ v, atol=1e-9)
    assert_allclose(white[:, 1:], np.column_stack([X.whiten(column) for column in B.T[1:]]), atol=1e-9)
    coefs, bread, dates = rng.standard_normal(X.size), np.linalg.inv(X.gram(weights)), given.dependence.dates
    assert_allclose(X.predict(coefs), white @ coefs, atol=1e-9)
    assert_allclose(X.score(v), v @ white, atol=1e-9)
    assert_allclose(X.gram(v**2), white.T * v**2 @ white, atol=1e-8)
    assert_allclose(X.forms(bread), np.einsum("ij,jk,ik->i", white, bread, white), atol=1e-3)
    for groups in (dates, given.series):
        assert_allclose(X.group_sums(v, groups, 20), np.eye(20)[groups].T * v @ white, atol=1e-9)


def demeaned(data, weights):
    """The within regression with the grand means put back, as PanelOLS runs it."""
    columns, w = data[["y", "x", "z"]], data["w"] if weights else 0 * data["w"] + 1
    means = (
        columns.mul(w, axis=0).groupby(data["g"]).transform("sum").div(w.groupby(data["g"]).transform("sum"), axis=0)
    )
    return smf.wls("y ~ x + z", columns - means + np.average(columns, axis=0, weights=w), weights=w)


@pytest.mark.parametrize("weights", [None, "w"])
def test_lines_give_the_within_estimator_with_its_clustered_errors(data, weights):
    results = fit_panel(LINES, data, weights=weights)
    peer = demeaned(data, weights).fit(cov_type="cluster", cov_kwds={"groups": data["g"]}, use_t=True)
    assert_allclose(results.params, peer.params)
    assert_allclose(results.cov_params(), peer.cov_params(), atol=1e-12)
    assert_allclose(results.conf_int(), peer.conf_int())
    assert float(results.t_test("linear(z) = 0.4").pvalue) == pytest.approx(float(peer.t_test("z = 0.4").pvalue))


def test_the_other_covariances_are_those_of_the_model_with_dummies(data):
    peer, slopes = smf.ols("y ~ x + z + C(g)", data), slice(-2, None)
    classical = fit_panel(LINES, data, cov_type="nonrobust")
    assert_allclose(classical.bse[1:], peer.fit().bse[slopes])
    assert_allclose(classical.fittedvalues, peer.fit().fittedvalues)
    assert classical.aic == pytest.approx(peer.fit().aic)
    assert_allclose(classical.get_prediction().se_mean, peer.fit().get_prediction().se_mean, rtol=0.04)
    assert_allclose(fit_panel(LINES, data, cov_type="HC").bse[1:], peer.fit(cov_type="HC3").bse[slopes], rtol=0.05)
    by_date = peer.fit(cov_type="cluster", cov_kwds={"groups": data["t"]})
    assert_allclose(fit_panel(LINES, data, cov_kwds={"groups": "t"}).bse[1:], by_date.bse[slopes])
    settings = {"time": data["t"].to_numpy() - 2001, "maxlags": 3, "use_correction": False}
    plain = peer.fit(cov_type="hac-groupsum", cov_kwds=settings).bse[slopes]
    ours = fit_panel(LINES, data, cov_type="HAC", cov_kwds={"maxlags": 3}).bse[1:]
    assert_allclose(ours, plain * np.sqrt(len(data) / peer.df_resid))


@pytest.mark.parametrize("ways", [["g", "t"], ["region", "t"]])
def test_two_way_clusters_are_statsmodels(data, ways):
    peer = demeaned(data, None).fit(cov_type="cluster", cov_kwds={"groups": data[ways].to_numpy()})
    for groups in (ways, data[ways], data[ways].to_numpy()):
        assert_allclose(fit_panel(LINES, data, cov_kwds={"groups": groups}).bse[1:], peer.bse[1:])
    results = fit_panel("y ~ x + C(g) + C(t)", data, cov_kwds={"groups": ways})
    assert np.linalg.eigvalsh(results.cov_params())[0] > -1e-12
    assert results.test_component("x", rng=0).pvalue < 0.1


@pytest.mark.parametrize(
    ("terms", "random"),
    [("random(g)", "1"), ("random(g) + linear(z):random(g)", "1 + z"), ("linear(z):random(g)", "0 + z")],
)
def test_random_effects_are_those_of_mixedlm(data, terms, random):
    data = data.assign(y=data["y"] + np.sin(data["g"]) * data["z"])
    results = SPBK.from_formula(f"y ~ linear(x) + linear(z) + {terms}", data).fit(cov_type="nonrobust")
    peer = smf.mixedlm("y ~ x + z", data, groups="g", re_formula=random).fit()
    assert_allclose(results.params, peer.fe_params, atol=1e-3)
    assert_allclose(results.bse, peer.bse_fe, rtol=0.03)
    assert_allclose(results.fittedvalues, peer.fittedvalues, atol=5e-3)
    name = terms.split(" + ")[-1]
    frame, own = results.component(name), pd.DataFrame(peer.random_effects).iloc[-1]
    assert_allclose(frame["estimate"], own, atol=5e-3)
    assert_allclose(frame["total"] - frame["estimate"], results.params.iloc[0 if random == "1" else 2])
    assert f"{np.sqrt(peer.cov_re.iloc[-1, -1]):.2f}"[:-1] in results.summary().tables[1].as_text()


@pytest.mark.parametrize("family", [sm.families.Poisson(), sm.families.Binomial()])
def test_families_are_glm_with_dummies_and_a_series_of_zeros_changes_nothing(data, family):
    rng, signal = np.random.default_rng(0), data["level"] / 3 + data["z"] / 2
    data = data.assign(y=rng.poisson(np.exp(signal)) if "Poisson" in str(family) else rng.binomial(1, expit(signal)))
    peer = smf.glm("y ~ x + z + C(g)", data, family=family).fit()
    results = fit_panel(LINES, data, family, debias=False, cov_type="nonrobust")
    assert_allclose(results.params[1:], peer.params[-2:], atol=1e-7)
    assert_allclose(results.bse[1:], peer.bse[-2:], rtol=1e-4)
    assert_allclose(results.fittedvalues, peer.fittedvalues, atol=1e-6)
    zeros = fit_panel(LINES, pd.concat([data, data.query("g == 5").assign(g=99, y=0)]), family, debias=False)
    assert_allclose(zeros.params[1:], peer.params[-2:], atol=1e-6)
    assert zeros.fittedvalues[99].sum() == pytest.approx(0.5, rel=1e-3) and "in 1 series" in notes_of(zeros)


def test_the_errors_process_is_estimated_without_the_bias_of_short_series():
    data = panel(600, 8, lag=0)
    errors = np.random.default_rng(1).multivariate_normal(np.zeros(8), toeplitz(0.6 ** np.arange(8)), 600).ravel()
    for levels in ("C(g)", "random(g)"):
        results = fit_panel(f"y ~ linear(z) + {levels} + ar(1)", data.assign(y=data["level"] + errors))
        assert results.params["ar(1)"] == pytest.approx(0.6, abs=0.045) and 0.01 < results.bse["ar(1)"] < 0.025


def test_the_correction_solves_the_moment_equation_of_breitung_kripfganz_and_hayakawa():
    data = panel(300, 9, lag=0.6)
    y = data["y"].to_numpy().reshape(300, 9)
    later, earlier = (part - part.mean(axis=1, keepdims=True) for part in (y[:, 1:], y[:, :-1]))

    def score(rho):
        resid = later - rho * earlier
        return np.sum(earlier * resid) + np.sum(resid**2) / 7 * sum((7 - k) * rho**k for k in range(7)) / 8

    results, plain = (fit_panel(f"y ~ {LAG} + C(g)", data, debias=debias) for debias in (True, False))
    assert results.params[LAG] == pytest.approx(brentq(score, 0.3, 0.8), abs=2e-3)
    assert plain.params[LAG] == pytest.approx(np.sum(earlier * later) / np.sum(earlier**2))
    assert results.bse[LAG] > 1.1 * plain.bse[LAG]
    assert f"would be {plain.params[LAG]:.4g}" in notes_of(results) and "not corrected" in notes_of(plain)


def test_the_recursion_is_the_plain_one_across_its_pieces(monkeypatch):
    monkeypatch.setattr(debiasing, "_BAND_ENTRIES", 40)
    rng, entries, expected = np.random.default_rng(0), np.r_[3:20, 23:60], np.zeros(60)
    shocks, first, third = rng.standard_normal((3, len(entries))) / 2
    for k, t in enumerate(entries):
        expected[t] = shocks[k] + first[k] * expected[t - 1] + third[k] * expected[t - 3]
    assert_allclose(debiasing._propagated(shocks, {1: first, 3: third}, entries), expected)


@pytest.mark.parametrize(
    "formula",
    [
        f"y ~ {LAG}",
        "y ~ lag(y, 1)",
        f"diff(y) ~ {LAG}",
        "np.log(e) ~ linear(np.log(lag(e, 1)))",
        "y ~ linear(lag(y, [1, 2]))",
        "y ~ linear(lag(y, 1).rolling(1).mean())",
    ],
)
def test_an_own_lag_has_no_bias_at_twelve_rows_however_it_is_spelled(formula):
    data = panel(1_500, 13, lag=0.6, noise_levels=0.3)
    variable, data = "np.log(e)" if "(e" in formula else "y", data.assign(e=np.exp(data["y"]))
    slopes = []
    for debias in (True, False):
        results = fit_panel(f"{formula} + x + linear(z) + C(g)", data, debias=debias)
        if variable == "y":
            slopes.append(results.effect("y", [1], -1)["estimate"].iloc[0] / 2 + formula.startswith("diff"))
        else:
            slopes.append(results.params.iloc[1])
    assert abs(slopes[0] - 0.6) < 0.02 and slopes[1] < 0.54


def test_a_logit_beside_fixed_levels_is_corrected():
    data = panel(2_000, 8, lag=0)
    data["y"] = np.random.default_rng(1).binomial(1, expit(data["level"] + data["z"]))
    corrected, plain = (
        fit_panel(LINES, data, "binomial", debias=debias).params["linear(z)"] for debias in (True, False)
    )
    assert corrected == pytest.approx(1, abs=0.06) and plain > 1.12


def test_a_correction_that_cannot_be_had_is_said_to_be_missing():
    results = fit_panel("I(y > 0) ~ linear(lag(y, 1)) + C(g)", panel(30, 15, lag=0.3).eval("y = y - level"), "binomial")
    assert "does not tell the past" in notes_of(results)


def test_noise_levels_are_shrunk_by_what_the_rows_can_tell():
    rng, series = np.random.default_rng(0), np.arange(2_000).repeat(8)
    logs, noise = 0.4 * rng.standard_normal(2_000), rng.standard_normal(len(series))
    found = noise_levels(np.exp(logs)[series] * noise, series)
    assert found.spread == pytest.approx(0.4, abs=0.03)
    assert np.std((found.logs - logs) / found.errors) == pytest.approx(1, abs=0.08)
    assert noise_levels(noise, series) is None


def test_each_series_has_its_own_volatility_and_weight():
    data = panel(40, 40, noise_levels=0.8)
    results, unweighted = (fit_panel(f"y ~ {LAG} + x + linear(z) + C(g)", data, reweight=way) for way in (True, False))
    ratios = results.volatility().groupby("g").mean() / data.groupby("g")["size"].first()
    assert ratios.between(0.65, 1.5).all() and results.bse["linear(z)"] < 0.7 * unweighted.bse["linear(z)"]
    assert_allclose(results.volatility(data).dropna(), results.volatility())
    assert results.quantile_residuals().std() == pytest.approx(1, abs=0.05)


def test_a_large_panel_is_weighted_as_if_from_all_its_rows(monkeypatch):
    data = panel(500, 50, lag=0, noise_levels=0.5)
    quick = fit_panel("y ~ x + linear(z) + C(g)", data)
    monkeypatch.setattr(GroupLayout, "only_levels_of", lambda *_: False)
    assert not row_weights.is_small(spline_system(quick._fit.predictors, quick._fit.options))
    plain = fit_panel("y ~ x + linear(z) + C(g)", data)
    assert_allclose(quick.params, plain.params, atol=0.1 * plain.bse["linear(z)"])
    assert_allclose(quick.bse.iloc[1], plain.bse.iloc[1], rtol=0.02)


@pytest.fixture(scope="module")
def curves():
    data = panel(30, 80, lag=0)
    data["bow"] = np.random.default_rng(1).standard_normal(30)[data["g"]] / 2
    return data.assign(y=data["y"] + data["bow"] * np.cos(data["x"]))


def test_each_groups_curve_is_read_tested_and_drawn(curves):
    results, at = fit_panel("y ~ x:random(g) + linear(z) + linear(z):random(g)", curves), np.array([-1.0, 0.0, 1.0])
    frame, x = results.component("x:random(g)", at), curves["x"]
    truth = np.sin(at) - np.sin(x).mean() + np.outer(curves.groupby("g")["bow"].first(), np.cos(at) - np.cos(x).mean())
    assert frame.index.names == ["g", "x"] and results.terms.tolist() == ["x"]
    assert np.mean((frame["total_lower"] < truth.ravel()) & (truth.ravel() < frame["total_upper"])) > 0.88
    assert_allclose((frame["total"] - frame["estimate"])[0], results.component("x", at)["estimate"])
    differ, alike = (results.test_component(f"{t}:random(g)", rng=0, replications=99) for t in ("x", "linear(z)"))
    assert differ.pvalue == 0.01 and alike.pvalue > 0.05
    axes = results.plot_components().axes
    assert [ax.get_xlabel() for ax in axes][2:] == ["linear(z):random(g), ranked", "x:random(g)"]
    assert len(axes[3].lines) == 30 + 2
    for call in (lambda: results.component("random(g)", [1]), lambda: results.test_component(["x", "random(g)"])):
        with pytest.raises(SPBKError, match="each group"):
            call()


@pytest.mark.parametrize(("terms", "family"), [("x:random(g)", None), ("x + C(g) + random(t)", "poisson")])
def test_an_effect_is_the_average_change_in_the_predictions(curves, terms, family):
    data = curves.assign(y=np.random.default_rng(0).poisson(np.exp(curves["y"] / 3)))
    results = fit_panel(f"y ~ {terms}", data, family)
    found = results.effect("x", [1.0], -0.5, scale="response").iloc[0]
    change = results.predict(data.assign(x=1.0)) - results.predict(data.assign(x=-0.5))
    assert found["estimate"] == pytest.approx(change.mean()) and 0.02 < found["std_err"] < 0.15
    assert results.get_margeff().summary_frame().index.tolist() == ["x"]


def test_residual_tests_do_not_take_the_levels_for_autocorrelation():
    data = panel(1_000, 8, lag=0)
    results = fit_panel("y ~ x + linear(z) + C(g)", data)
    assert results.resid.groupby("g").apply(lambda own: own.autocorr()).mean() < -0.1
    assert (results.test_serial_correlation()["LB P-value"] > 0.01).all() and "autocorrelat" not in notes_of(results)
    assert "are autocorrelated" in notes_of(fit_panel("y ~ x + linear(z) + C(g)", panel(300, 8)))


def test_shocks_that_the_series_share_get_a_note_unless_they_are_allowed_for():
    data = panel(30, 30, lag=0)
    data["y"] += np.random.default_rng(1).standard_normal(30)[data["t"] - 2001]
    assert "share shocks" in notes_of(fit_panel(LINES, data))
    for results in (
        fit_panel(LINES + " + C(t)", data),
        fit_panel(LINES + " + random(t)", data),
        fit_panel(LINES, data, cov_type="HAC"),
        fit_panel(LINES, data, cov_kwds={"groups": ["g", "t"]}),
    ):
        assert "share shocks" not in notes_of(results)
