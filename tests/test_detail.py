"""Curves with more detail than the usual knots can hold."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, autoregression, fit, notes
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from spbk_ts import SPBKError, SPBKResults, select_lags
from spbk_ts.simulation import AdditiveProcess
from spbk_ts.smoothing import core
from spbk_ts.smoothing.core import twin
from spbk_ts.smoothing.spline import refine
from spbk_ts.smoothing.spline.detail import evidence
from spbk_ts.smoothing.spline.detail.profile import Profile

GRID = np.linspace(0.005, 0.995, 400)
THRESHOLD = AdditiveProcess({1: lambda u: np.where(u < 0.3, 0.4 * u + 0.8, -0.4 * u - 0.5)}, 0.6)


def waves(x):
    return np.sin(20 * np.pi * x)


def peak(x):
    return 2 * np.exp(-(((x - 0.3) / 0.01) ** 2))


def sample(curve, nobs, noise=0.3, rng=0):
    rng = np.random.default_rng(rng)
    x = rng.random(nobs)
    return pd.DataFrame({"x": x, "y": curve(x) + noise * rng.standard_normal(nobs)})


def judged(results, curve, data, at=GRID):
    """The error at each point, and the share of points that the interval holds."""
    frame, truth = results.component("x", at), curve(at) - curve(data["x"]).mean()
    return frame["estimate"].to_numpy() - truth, np.mean((frame["lower"] <= truth) & (truth <= frame["upper"]))


@pytest.mark.parametrize("curve", [waves, peak, lambda x: 1.0 * (x > 0.43), lambda x: 4 * np.abs(x - 0.6)])
@pytest.mark.slow
def test_detail_is_followed_and_covered(curve):
    found = [judged(fit("y ~ x", data), curve, data) for data in (sample(curve, 3_000, rng=k) for k in range(3))]
    assert np.mean([np.median(np.abs(error)) for error, _ in found]) < 0.04
    assert np.mean([covered for _, covered in found]) > 0.87


@pytest.mark.slow
def test_a_peak_does_not_roughen_the_calm_parts():
    data = sample(peak, 4_000)
    found, even = (judged(fit("y ~ x", data, knots=knots), peak, data)[0] for knots in (None, 150))
    assert np.abs(found).max() < 0.25
    assert found[GRID > 0.5].std() < even[GRID > 0.5].std() / 2


def test_a_threshold_is_found_named_drawn_and_saved(tmp_path):
    results = fit(THRESHOLD.formula, THRESHOLD.simulate(1_500, rng=0))
    assert float(notes(results).split("lag(y, 1) jumps near ")[1].split()[0].rstrip(".")) == pytest.approx(
        0.3, abs=0.02
    )
    assert np.diff(results.component("lag(y,1)", [0.27, 0.33])["estimate"]) == pytest.approx(-1.56, abs=0.2)
    assert_allclose(results.component("lag(y,1)", [-0.5, 1], derivative=1)["estimate"], [0.4, -0.4], atol=0.2)
    x, y = results.plot_components().axes[0].lines[0].get_data()
    assert np.diff(np.interp([0.28, 0.32], x, y)) < -1.3
    results.save(tmp_path / "fit")
    loaded = SPBKResults.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(results.summary())
    assert loaded.component("lag(y,1)", simultaneous=True).equals(results.component("lag(y,1)", simultaneous=True))


def test_a_sharp_daily_cycle_agrees_with_its_dummies():
    rng, hour = np.random.default_rng(0), np.arange(9_600) % 48
    data = pd.DataFrame({"hour": hour, "y": rng.standard_normal(48)[hour] + 0.5 * rng.standard_normal(9_600)})
    means = data.groupby("hour")["y"].mean().to_numpy() - data["y"].mean()
    frame = fit("y ~ hour", data).component("hour", range(48))
    assert ((frame["lower"] < means) & (means < frame["upper"])).all()
    assert frame["estimate"].between(frame["lower"], frame["upper"]).all()


def test_given_knots_are_kept_with_a_note_if_too_few():
    data = sample(waves, 2_000)
    few, enough = fit("y ~ x", data, knots=12), fit("y ~ x", data, knots=80)
    assert (few.knots["x"], enough.knots["x"]) == (12, 80)
    assert "its 12 knots cannot follow" in notes(few)
    assert "cannot follow" not in notes(enough) + notes(fit("y ~ x", data))


def test_the_same_note_appears_at_the_limit(monkeypatch):
    monkeypatch.setattr(refine, "MAX_KNOTS", 30)
    assert "cannot follow" in notes(fit("y ~ x", sample(lambda x: np.sin(50 * np.pi * x), 3_000)))


def test_an_estimate_outside_its_interval_is_reported():
    data = sample(lambda x: np.sin(6 * np.pi * x), 2_000)
    assert "outside its own 95% interval" in notes(fit("y ~ x", data, bandwidth=0.3))
    assert "outside its own" not in notes(fit("y ~ x", data))


def test_slopes_see_the_detail():
    slopes = fit("y ~ x", sample(waves, 5_000)).component("x", GRID, derivative=1)["estimate"]
    assert np.std(slopes - 20 * np.pi * np.cos(20 * np.pi * GRID)) < 0.15 * 20 * np.pi


def test_tests_see_what_five_degrees_of_freedom_cannot():
    results = fit("y ~ x", sample(lambda x: 0.25 * np.cos(40 * np.pi * x), 3_000, noise=1))
    assert results.summary().tables[1].data[1][-2:] == ["0.000", "0.000"]
    assert results.test_component("x", rng=0, replications=199).pvalue == 0.005


def test_select_lags_sees_a_lag_that_only_oscillates():
    data = AdditiveProcess({1: lambda u: 0.3 * u, 3: lambda v: 0.6 * np.cos(12 * v)}, 1.0).simulate(2_000, rng=0)
    assert select_lags(data, 5).lags == [1, 3]


def test_plain_curves_and_lone_outliers_get_no_detail():
    for rng in range(5):
        data = autoregression([0.6], 1_000, rng)
        data.loc[500, "y"] += 15 * (rng % 2)
        results = fit("y ~ lag(y, 2)", data)
        assert results.knots.max() <= 21 and "jumps" not in notes(results)


def test_reweight_false_is_ordinary_least_squares_smoothing(data):
    x = np.random.default_rng(0).standard_normal((2, 600))
    uneven = pd.DataFrame({"x": x[0], "y": np.sin(x[0]) + np.exp(x[0]) * x[1] / 2})
    weighted, plain = fit("y ~ x", uneven), fit("y ~ x", uneven, reweight=False)
    assert "weighted" in notes(weighted) and "weighted" not in notes(plain)
    assert "weighted" not in notes(plain.apply(uneven, refit=True))
    with pytest.raises(SPBKError, match="reweight must be True or False"):
        fit(FORMULA, data, reweight="no")


@pytest.fixture
def spectrum():
    rng = np.random.default_rng(0)
    x, precision = np.sort(rng.random(40)), rng.uniform(5, 20, 40)
    profile = Profile(
        x, np.sin(4 * x) + (x > 0.5) + rng.standard_normal(40) / precision**0.5, precision, np.full(40, 9)
    )
    free, curved = np.vander(x, 2), np.cos(np.outer(x, [3, 6, 9, 12])) / [1, 2, 4, 8]
    return evidence.Spectrum.of(profile, free, curved, 1.0)


def covariance(spectrum, level):
    """Of the responses, with a very wide prior in place of the flat one."""
    dropped = spectrum.dropped[level]
    prior = np.where(dropped > 0, 1 / np.maximum(dropped, 1e-300) - 1, 1e8)
    return spectrum.functions * prior @ spectrum.functions.T + np.diag(1 / spectrum.profile.precision)


def test_evidence_is_the_normal_density_of_the_profile(spectrum):
    plain = [multivariate_normal.logpdf(spectrum.profile.y, cov=covariance(spectrum, level)) for level in range(12)]
    assert_allclose(np.diff(spectrum.likelihood[:12]), np.diff(plain), atol=1e-4)


@pytest.mark.parametrize("loops", [core.loops, twin], ids=["in use", "numpy"])
def test_the_scan_gives_each_breaks_generalised_least_squares_size(spectrum, loops, monkeypatch):
    monkeypatch.setattr(core, "loops", loops)
    scan, x, y = spectrum.scan(np.array([2, 7])), spectrum.profile.x, spectrum.profile.y
    for k, level in enumerate(scan.levels):
        precision = np.linalg.inv(covariance(spectrum, level))
        for gap in range(3, 36):
            for order, column in enumerate([x > x[gap], np.maximum(x - x[gap], 0)]):
                size = column @ precision @ y / (column @ precision @ column)
                assert scan.sizes[order, gap, k] == pytest.approx(size, rel=1e-3, abs=1e-4)
    assert x[scan.evidence[0].max(axis=1).argmax()] == pytest.approx(0.5, abs=0.1)
    monkeypatch.setattr(core, "loops", twin)
    assert_allclose(scan.evidence, spectrum.scan(scan.levels).evidence, atol=1e-7)
