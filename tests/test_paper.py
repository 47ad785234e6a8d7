"""method="paper" against the paper's formulas, written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import autoregression, fit, local_fit, notes, quartic
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

from spbk_ts import SPBK, ConvergenceWarning, NarrowIntervalWarning
from spbk_ts.simulation import example_6_1, example_6_2
from spbk_ts.smoothing.kernels import KERNELS
from spbk_ts.smoothing.paper import asymptotic, cell_solver

SINE = "y ~ lag(y, [1, 2, 3])"
SHAPES = {
    "quartic": quartic,
    "epanechnikov": lambda u: 0.75 * np.clip(1 - u**2, 0, None),
    "triweight": lambda u: 35 / 32 * np.clip(1 - u**2, 0, None) ** 3,
    "triangular": lambda u: np.clip(1 - np.abs(u), 0, None),
}


def lags_of(data):
    return [data["y"].shift(k).to_numpy()[3:] for k in (1, 2, 3)], data["y"].to_numpy()[3:]


def dummies(x, knots, low, high):
    return np.eye(knots + 1)[np.minimum(np.floor((x - low) / (high - low) * (knots + 1)).astype(int), knots)]


def pseudo_responses(results, X, y, j):
    pilots = [results.component(term, x)["pilot"].to_numpy() for term, x in zip(results.terms, X, strict=True)]
    return y - y.mean() - sum(pilots) + pilots[j]


@pytest.mark.parametrize("nobs", [100, 500, 3000])
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_pilot_is_ols_on_cell_dummies(nobs):
    data = example_6_1().simulate(nobs, rng=1)
    X, y = lags_of(data)
    inside = np.all(np.abs(X) <= 2.58, axis=0)
    X, y = [x[inside] for x in X], y[inside]
    results = fit(SINE, data, "paper", support=(-2.58, 2.58))
    knots = min(int(0.5 * len(y) ** 0.4 * np.log(len(y))) + 1, int((len(y) / 2 - 1) / 3))
    assert results.nobs == len(y) and list(results.knots) == [knots] * 3
    blocks = [dummies(x, knots, -2.58, 2.58)[:, 1:] for x in X]
    params = sm.OLS(y, sm.add_constant(np.hstack(blocks))).fit().params
    for j, term in enumerate(results.terms):
        expected = blocks[j] @ params[1 + j * knots : 1 + (j + 1) * knots]
        assert_allclose(results.component(term, X[j])["pilot"], expected - expected.mean(), atol=1e-8)
    assert results.params["Intercept"] == pytest.approx(y.mean(), abs=1e-12)


def test_singular_pilot_still_gives_the_least_squares_fit():
    data = example_6_1().simulate(200, rng=2)
    data["x"] = np.exp(data["y"].shift(1) / 5)  # nearly the same cells as the first lag
    data.loc[50, "y"] = 9.0
    data.loc[51, "x"] = 5.0
    results, used = fit("y ~ lag(y,1) + x", data, "paper"), data.iloc[1:]
    X = [data["y"].to_numpy()[:-1], used["x"].to_numpy()]
    design = np.hstack([dummies(x, results.knots.iloc[0], x.min(), x.max()) for x in X])
    total = sum(results.component(term, x)["pilot"].to_numpy() for term, x in zip(results.terms, X, strict=True))
    assert_allclose(used["y"].mean() + total, design @ np.linalg.lstsq(design, used["y"], rcond=1e-10)[0], atol=1e-8)


@pytest.mark.parametrize("kernel", SHAPES)
@pytest.mark.parametrize("nobs", [300, 3000])
def test_second_stage_is_the_sum_2_12(kernel, nobs):
    data = example_6_1().simulate(nobs, rng=3)
    (X, y), results = lags_of(data), fit(SINE, data, "paper", kernel=kernel)
    total = y.mean()
    for j, term in enumerate(results.terms):
        at = np.r_[np.linspace(-2, 2, 17), X[j]]
        weights = SHAPES[kernel]((X[j] - at[:, None]) / results.bandwidths[term])
        expected = weights @ pseudo_responses(results, X, y, j) / weights.sum(axis=1)
        assert_allclose(results.component(term, at)["estimate"], expected, atol=1e-8)
        total = total + expected[17:]
    assert_allclose(results.fittedvalues, total, atol=1e-8)


@pytest.mark.parametrize(("method", "degree"), [("paper", 1), ("adaptive", 1), ("adaptive", 0)])
def test_a_given_bandwidth_and_degree_give_that_local_polynomial(sine, method, degree):
    (X, y), results = lags_of(sine), fit(SINE, sine, method, degree=degree, bandwidth=0.8)
    at = np.linspace(-2, 2, 9)
    difference = results.component("lag(y,2)", at)["estimate"] - local_fit(
        X[1], pseudo_responses(results, X, y, 1), at, 0.8, degree
    )
    assert np.abs(difference).max() < 1e-8 if method == "paper" else np.ptp(difference) < 0.01  # centred, and binned


def test_rule_of_thumb(sine):
    (X, y), results = lags_of(sine), fit(SINE, sine, "paper")
    for j, x in enumerate(X):
        pseudo = pseudo_responses(results, X, y, j)
        p = np.polynomial.Polynomial.fit(x, pseudo, 4)
        variance = np.sum((pseudo - p(x)) ** 2) / (len(x) - 5)
        assert results.bandwidths.iloc[j] == pytest.approx(
            (35 * variance * np.ptp(x) / np.sum(p.deriv(2)(x) ** 2)) ** 0.2
        )


@pytest.mark.parametrize("name", SHAPES)
def test_kernel_constants(name):
    kernel, shape, u = KERNELS[name], SHAPES[name], np.linspace(-1.5, 1.5, 31)
    assert_allclose(kernel.height * kernel.shape(u), shape(u), atol=1e-15)
    assert kernel.roughness == pytest.approx(quad(lambda u: shape(u) ** 2, -1, 1)[0])
    assert kernel.variance == pytest.approx(quad(lambda u: u**2 * shape(u), -1, 1)[0])


def test_ingredients_of_the_interval_approach_2_11():
    at, errors = np.linspace(-1.2, 1.2, 9), []
    for nobs in (2_000, 400_000):
        rng = np.random.default_rng(4)
        x, z = rng.standard_normal((2, nobs))
        data = pd.DataFrame({"x": x, "z": z, "y": np.sin(x) + z**2 + (0.3 + 0.1 * x**2) * rng.standard_normal(nobs)})
        h = 2.5 * nobs**-0.2
        results = fit("y ~ x + z", data, "paper", bandwidth=h)
        found, frame = (
            asymptotic.ingredients(results._fit.estimate.components[0].smoother, at),
            results.component("x", at),
        )
        b = (-np.sin(at) / 2 - at * np.cos(at)) / 7
        v = np.sqrt(5 / 7 / norm.pdf(at)) * (0.3 + 0.1 * at**2)
        pairs = [
            (found.slope, np.cos(at)),
            (found.curvature, -np.sin(at)),
            (found.density, norm.pdf(at)),
            (found.log_density_slope, -at),
            (frame["bias"] / h**2, b),
            (frame["std_err"] * np.sqrt(nobs * h), v),
        ]
        errors.append([np.abs(estimate - truth).max() / np.abs(truth).max() for estimate, truth in pairs])
    assert np.all(np.less(errors[1], errors[0])) and max(errors[1]) < 0.12
    assert_allclose(frame["upper"], frame["estimate"] - frame["bias"] + 1.959964 * frame["std_err"], atol=1e-7)


def test_conjugate_gradients_agree_with_the_factorisation(monkeypatch):
    data = autoregression([0.9], 4000).assign(z=np.cos(np.arange(4000)))
    direct = fit(SINE + " + linear(z)", data, "paper", support=(-5, 5))
    monkeypatch.setattr(cell_solver, "_DIRECT", 10)
    monkeypatch.setattr(cell_solver, "_COARSE", 90)
    iterated = fit(SINE + " + linear(z)", data, "paper", support=(-5, 5))
    assert_allclose(iterated.fittedvalues, direct.fittedvalues, atol=1e-7)
    assert_allclose(iterated.bse, direct.bse, rtol=1e-6)
    assert_allclose(iterated.efficiency(), direct.efficiency(), atol=0.08)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_linear_coefficients_are_those_of_ols_with_the_cells(data):
    results = fit("y ~ linear(lag(y,1)) + x", data, "paper", knots=7)
    x = data["x"].to_numpy()[1:]
    design = np.column_stack([data["y"].to_numpy()[:-1], dummies(x, 7, x.min(), x.max())])
    ols = sm.OLS(data["y"].to_numpy()[1:], design).fit(cov_type="HC1")
    assert_allclose([results.params.iloc[1], results.bse.iloc[1]], [ols.params[0], ols.bse[0]], rtol=1e-8)


def test_estimated_efficiency_matches_weights_built_by_brute_force():
    data = autoregression([0.8], 403)
    (X, _), results = lags_of(data), fit(SINE, data, "paper", knots=9, bandwidth=1.0)
    blocks = [dummies(x, 9, x.min(), x.max()) for x in X]
    others = np.hstack(blocks[1:]) @ np.linalg.pinv(np.hstack(blocks))[10:]
    kernel = quartic(X[0] - np.quantile(X[0], np.linspace(0.05, 0.95, 12))[:, None])
    kernel /= kernel.sum(axis=1, keepdims=True)
    weights = kernel - kernel @ (others - others.mean(axis=0))
    expected = np.sqrt(np.sum(kernel**2) / np.sum(weights**2))
    assert results.efficiency()["efficiency"].iloc[0] == pytest.approx(expected, abs=0.01)


def test_warns_at_the_callers_line_when_the_interval_is_too_narrow(sine):
    with pytest.warns(NarrowIntervalWarning, match="adaptive") as caught:
        results = SPBK(autoregression([1.4, -0.45], 500)["y"], lags=2).fit("paper")
    assert caught[0].filename == __file__ and "too narrow" in notes(results)
    assert "too narrow" not in notes(SPBK(sine["y"], lags=[2, 3]).fit("paper", support=(-2.58, 2.58)))


def test_knots_are_capped_and_can_be_set(sine):
    process = example_6_2()
    assert set(fit(process.formula, process.simulate(500, 0), "paper").knots) == {8}
    assert set(fit(SINE, sine, "paper", knot_constant=1.0).knots) == {75}
    chosen = fit(SINE, sine, "paper", knots={"lag(y,1)": 4, "lag(y, 2)": [-1, 0, 1]})
    assert list(chosen.knots) == [4, 3, 38]
    assert chosen.component("lag(y,2)", [-2, -1.1, -0.9, -0.1, 0.5, 2])["pilot"].nunique() == 4


def test_an_unfinished_pilot_warns_at_the_callers_line(sine, monkeypatch):
    monkeypatch.setattr(cell_solver, "_DIRECT", 10)
    monkeypatch.setattr("scipy.sparse.linalg.cg", lambda system, score, **_: (0 * score, 1))
    with pytest.warns(ConvergenceWarning) as caught:
        SPBK(sine["y"], lags=[2]).fit("paper")
    assert caught[0].filename == __file__
