"""Classical, clustered and HAC covariances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import fit, notes
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from spbk_ts import SPBK, DataError, SPBKError, SPBKResults, fit_many
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.covariance import HAC, Scores
from spbk_ts.smoothing.rows import DenseRows


@pytest.fixture
def grouped():
    rng = np.random.default_rng(0)
    codes = rng.integers(40, size=400)
    x, shared = rng.normal(size=400) + rng.normal(size=40)[codes], rng.normal(size=40)[codes]
    frame = pd.DataFrame({"x": x, "y": x + shared + rng.normal(size=400), "w": rng.uniform(0.5, 2, 400), "code": codes})
    return frame.assign(
        region=[f"r{k}" for k in codes], g=np.arange(400) % 3, count=rng.poisson(np.exp(0.3 * frame["y"]))
    )


@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
@pytest.mark.parametrize("kind", ["ols", "paper", "wls", "poisson", "gamma"])
def test_linear_models_give_statsmodels(grouped, kind, cov_type):
    y, families = {"poisson": "count", "gamma": "w"}.get(kind, "y"), sm.families
    model = SPBK.from_formula(
        f"{y} ~ linear(x) + C(g)", grouped, weights="w" if kind == "wls" else None, family=kind if y != "y" else None
    )
    peer = smf.wls("y ~ x + C(g)", grouped, weights=grouped["w"] if kind == "wls" else 1.0)
    if y != "y":
        family = families.Poisson() if kind == "poisson" else families.Gamma(families.links.Log())
        peer = smf.glm(f"{y} ~ x + C(g)", grouped, family=family)
    ours, theirs = ({"groups": groups} if cov_type == "cluster" else None for groups in ("region", grouped["code"]))
    results, peer = (
        model.fit("paper" if kind == "paper" else "adaptive", cov_type=cov_type, cov_kwds=ours),
        peer.fit(cov_type=cov_type, cov_kwds=theirs),
    )
    order = [0, 3, 1, 2]
    # statsmodels' sandwich has the observed information for a link that is not canonical, and ours the expected.
    rtol = 0.05 if (kind, cov_type) == ("gamma", "cluster") else 1e-5
    assert_allclose(results.bse, peer.bse.iloc[order], rtol=rtol)
    assert_allclose(results.pvalues, peer.pvalues.iloc[order], atol=rtol)
    assert_allclose(results.conf_int(), peer.conf_int().iloc[order], atol=rtol)
    assert cov_type in str(results.summary()) and ("P>|t|" in str(results.summary())) == peer.use_t


def test_groups_may_be_given_in_many_ways_and_are_kept(grouped, tmp_path):
    model, clustered = SPBK.from_formula("y ~ x + linear(lag(w, 2))", grouped), {"cov_type": "cluster"}
    results = model.fit(**clustered, cov_kwds={"groups": "region"})
    days = pd.Timestamp("2020") + pd.to_timedelta(grouped["code"], "D")
    for groups in ("code", grouped["region"][::-1], grouped["code"].tolist(), grouped["code"].to_numpy()[2:], days):
        assert_allclose(model.fit(**clustered, cov_kwds={"groups": groups}).bse, results.bse)
    results.save(tmp_path / "fit")
    loaded = SPBKResults.load(tmp_path / "fit")
    assert loaded.test_component("x", "linear", 0) == results.test_component("x", "linear", 0)
    assert (
        len(loaded.test_additivity()) == 1
        and loaded.append(grouped[["y", "x", "w"]][:5].set_axis(range(400, 405))).nobs == 403
    )
    first = fit(model.formula, grouped[:300], **clustered, cov_kwds={"groups": "region"})
    assert_allclose(first.append(grouped[300:], refit=True).bse, results.bse)
    many = fit_many(
        model.formula, grouped.assign(unit=1), "unit", progress=False, **clustered, cov_kwds={"groups": "region"}
    )
    assert_allclose(many[1].bse, results.bse)
    assert len(model.backtest(395, paths=50, progress=False, **clustered, cov_kwds={"groups": "region"}).summary()) == 1


def test_clusters_widen_a_curves_interval_and_few_get_a_note(grouped):
    plain, clustered = (
        fit("y ~ x", grouped, **o) for o in ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "code"}})
    )
    assert (clustered.component("x", [-1, 1])["std_err"] > 1.2 * plain.component("x", [-1, 1])["std_err"]).all()
    assert "3 clusters are few" in notes(fit("y ~ x", grouped, cov_type="cluster", cov_kwds={"groups": "g"}))


@pytest.mark.parametrize(
    ("groups", "error", "message"),
    [
        (None, SPBKError, "needs the clusters"),
        ("regio", DataError, "region"),
        ([1, 2, 3], DataError, "each of the 400 rows"),
        (["region", "g", "x"], SPBKError, "one column, or two"),
        (["region", "region"], SPBKError, "are the same"),
        (np.zeros(400), DataError, "at least two"),
        (np.r_[np.nan, np.arange(399)], DataError, "missing at"),
    ],
)
def test_bad_groups_are_refused(grouped, groups, error, message):
    with pytest.raises(error, match=message):
        fit("y ~ x", grouped, cov_type="cluster", cov_kwds={"groups": groups})


def test_given_lags_on_a_linear_model_are_newey_and_wests(grouped):
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 5}}
    assert_allclose(
        fit("y ~ linear(x)", grouped, **options).bse, smf.ols("y ~ x", grouped).fit(**options).bse, rtol=0.02
    )


def test_prewhitening_is_a_change_of_basis():
    rng, process = np.random.default_rng(0), Arma((1, 3), (), np.array([0.6, 0.2]))
    X, resid, weights = rng.normal(size=(60, 3)), rng.normal(size=60), rng.uniform(0.5, 2, 60)
    scores = Scores(DenseRows.of(X), weights * resid, weights * resid, (weights * resid) ** 2, weights, 1.0, 3)
    backwards = np.eye(60) - 0.6 * np.eye(60, k=1) - 0.2 * np.eye(60, k=3)
    parts = (
        np.linalg.solve(backwards.T, X * np.sqrt(weights)[:, None]) * (backwards @ (np.sqrt(weights) * resid))[:, None]
    )
    assert_allclose(parts.sum(axis=0), weights * resid @ X)
    assert_allclose(
        HAC(2, 1.0, process, (process,)).of_scores(scores), sm.stats.sandwich_covariance.S_hac_simple(parts, 2)
    )


@pytest.mark.parametrize("phi", [0.0, 0.8])
def test_hac_finds_the_long_run_variance_and_leaves_the_estimates(phi):
    frame = pd.DataFrame({"y": lfilter([1], [1, -phi], np.random.default_rng(0).normal(size=20_000))})
    results = fit("y ~ 1", frame, cov_type="HAC")
    assert results.bse.item() == pytest.approx(1 / (1 - phi) / np.sqrt(20_000), rel=0.1)
    assert results.params.item() == pytest.approx(frame["y"].mean())


def test_hac_copes_with_data_without_noise(grouped):
    assert fit("exact ~ linear(x)", grouped.assign(exact=2 * grouped["x"]), cov_type="HAC").bse.max() < 1e-8
