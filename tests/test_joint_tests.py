"""Tests of several terms and of restrictions, and fits side by side."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from spbk_ts import SPBKError, UnknownTermError


def sample(nobs=300, seed=0):
    frame = pd.DataFrame(np.random.default_rng(seed).normal(size=(nobs, 4)), columns=["y", "x", "z", "w"])
    return frame.assign(y=frame["y"] + 0.5 * frame["x"].shift(2) ** 2, g=np.arange(nobs) % 3)


@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
def test_restrictions_on_lines_are_statsmodels(cov_type):
    frame = sample().dropna().assign(unit=lambda f: f.index % 25)
    options = {"cov_type": cov_type, "cov_kwds": {"groups": frame["unit"]} if cov_type == "cluster" else None}
    ours, theirs = fit("y ~ linear(x) + linear(z)", frame, **options), smf.ols("y ~ x + z", frame).fit(**options)
    for text, plain in [
        ("linear(x) = 2 * linear( z ), Intercept = 0.4", "x = 2 * z, Intercept = 0.4"),
        (np.eye(3)[1:],) * 2,
    ]:
        for name, more in (("t_test", {}), ("f_test", {}), ("wald_test", {"scalar": True})):
            one, other = getattr(ours, name)(text, **more), getattr(theirs, name)(plain, **more)
            assert type(one) is type(other) and one.distribution == other.distribution
            assert_allclose([one.statistic, one.pvalue], [other.statistic, other.pvalue], rtol=1e-8)


def test_causality_among_lines_is_grangers_f_test():
    frame = sample()
    results = fit("y ~ linear(lag(y, [1, 2])) + linear(lag(x, [0, 1, 2]))", frame, cov_type="nonrobust")
    base = "y ~ y.shift(1) + y.shift(2) + x"
    full, small = (smf.ols(text, frame).fit() for text in (f"{base} + x.shift(1) + x.shift(2)", base))
    for found in (results.test_causality("x"), results.test_component("lag(x, [1, 2])")):
        assert_allclose([found.statistic, found.pvalue], full.compare_f_test(small)[:2])
        assert found.replications == 0 and found.term == "linear(lag(x, 1)) + linear(lag(x, 2))"


def test_curves_are_tested_jointly_however_they_are_named():
    results = fit("y ~ lag(y, 1) + lag(x, 1) + lag(z, [1, 2]) + lag(x, 2) + linear(lag(x, 3)) + C(g) + ar(1)", sample())
    found = results.test_causality("x", rng=0)
    assert found.pvalue < 0.01 < results.test_causality("z", rng=0).pvalue
    for names in (
        ["lag(x,1)", "lag(x, 2)", "linear(lag(x, 3))"],
        "lag(x, [1, 2, 3])",
        "lag(x, range(1, 3)) + lag(x,3)",
    ):
        assert results.test_component(names, rng=0) == found
    assert results.test_component("lag(x, [1, 2])", "linear", 0).pvalue < 0.01
    assert results.test_component("C(g)").pvalue == pytest.approx(results.f_test(np.eye(5)[2:4]).pvalue)


@pytest.mark.slow
def test_true_nulls_of_several_curves_are_seldom_rejected():
    fits = (fit("y ~ lag(x, 2) + lag(z, [1, 2, 3]) + linear(lag(z, 4))", sample(150, k)) for k in range(80))
    assert 1 <= sum(one.test_causality("z", 0, replications=199).pvalue <= 0.1 for one in fits) <= 15


def test_a_curves_test_finds_what_a_line_finds_where_the_noise_is_large():
    """The effect lies only in the few rows that the volatility weights discount, as with frosts."""
    hits = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = rng.exponential(size=500) ** 2 * (rng.random(500) < 0.3)
        frame = pd.DataFrame({"x": x, "y": 0.7 * np.maximum(x - 3, 0) + (1 + 0.5 * x) * rng.normal(size=500)})
        line, curve = fit("y ~ linear(x)", frame), fit("y ~ x", frame)
        if line.pvalues["linear(x)"] < 0.001:
            hits.append(
                [curve.test_component("x", rng=0).pvalue < 0.05, float(curve.summary().tables[1].data[1][-2]) < 0.05]
            )
    assert len(hits) >= 5 and np.mean(hits, axis=0).min() >= 0.8


def test_tests_without_an_answer_say_why():
    results = fit("y ~ lag(y, 1) + x + linear(z) + offset(w)", sample())
    with pytest.raises(SPBKError, match="no lag of x"):
        results.test_causality("x")
    with pytest.raises(SPBKError, match="is the response"):
        results.test_causality("y")
    with pytest.raises(UnknownTermError, match=r"lag\(y, 2\)"):
        results.test_component("lag(y, [1, 2])")
    with pytest.raises(SPBKError, match="linear already"):
        results.test_component(["z"], "linear")
    with pytest.raises(SPBKError, match="at least one"):
        results.test_component([])
    with pytest.raises(SPBKError, match="coefficients are: Intercept, linear.z.. A curve has no"):
        results.t_test("x = 0")


def test_fits_stand_side_by_side():
    fits = [fit(text, sample()) for text in ("y ~ linear(x)", "y ~ linear(x) + z + ar(1)")]
    table = summary_col(fits, stars=True, info_dict={"N": lambda one: str(one.nobs)}).tables[0]
    assert table.loc["linear(x)"].iloc[1].startswith(f"{fits[1].params['linear(x)']:.4f}") and "ar(1)" in table.index
    assert fits[0].rsquared_adj == pytest.approx(smf.ols("y ~ x", sample()).fit().rsquared_adj)


@pytest.mark.parametrize("unit", [1, 300, 1e9])
def test_a_latex_column_has_one_number_format(unit):
    latex = (
        fit("y ~ linear(x) + linear(z) + w + lag(z, 1)", sample().assign(z=lambda f: unit * f["z"]))
        .summary()
        .as_latex()
    )
    for names in (("Intercept", "linear"), ("w &", "lag")):
        rows = [line.rstrip(" \\").split(" & ")[1:] for line in latex.splitlines() if line.startswith(names)]
        assert len(rows) >= 2
        for column in zip(*rows, strict=True):
            assert len({re.sub(r"^-?\d+|\d", "0", cell).replace("+", "-") for cell in column}) == 1, column
