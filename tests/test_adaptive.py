"""The default method against plain, dense computations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import FORMULA, PROCESS, autoregression, fit, local_fit, notes
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from statsmodels.tsa.ar_model import AutoReg

from spbk_ts.simulation import AdditiveProcess, example_6_1
from spbk_ts.smoothing.rows import LongRunProducts
from spbk_ts.smoothing.spline import basis
from spbk_ts.smoothing.spline import pilot as spline_pilot
from spbk_ts.smoothing.spline.pilot import Working
from spbk_ts.smoothing.spline.row_weights import weighted_pilot
from spbk_ts.smoothing.spline.system import spline_system


@pytest.mark.parametrize("lags", [[1], [1, 2, 3], [2, 12]])
def test_linear_lags_give_autoreg(data, method, lags):
    results, peer = (
        fit(f"y ~ linear(lag(y, {lags}))", data, method),
        AutoReg(data["y"], lags).fit(cov_type="HC1"),
    )
    assert_allclose(results.params, peer.params, atol=1e-10)
    assert_allclose(results.resid, peer.resid, atol=1e-10)
    assert_allclose(results.bse, peer.bse, rtol=0.03)


def test_measures_of_fit_mean_what_they_do_for_ols(data, method):
    results = fit("y ~ linear(x) + C(g)", data.assign(g=np.arange(240) % 3), method)
    peer = sm.OLS.from_formula("y ~ x + C(g)", data.assign(g=np.arange(240) % 3)).fit()
    for name in ("nobs", "df_model", "rsquared", "llf", "aic", "bic"):
        assert getattr(results, name) == pytest.approx(getattr(peer, name))
    assert results.params["C(g)[T.2]"] == pytest.approx(peer.params["C(g)[T.2]"])


def test_basis_is_orthonormal_natural_splines_with_diagonal_roughness():
    nodes, knots = np.linspace(0, 1, 4001) ** 2, np.array([0.1, 0.2, 0.5, 0.6])
    found = basis.spline_basis(nodes, np.ones(4001), knots)
    assert_allclose(found.values.T @ found.values / 4001, np.eye(5), atol=1e-10)
    cardinal = CubicSpline(np.r_[0, knots, 1], np.eye(6), bc_type="natural")
    coefs = np.linalg.lstsq(cardinal(nodes), found.values, rcond=None)[0]
    assert_allclose(cardinal(nodes) @ coefs, found.values, atol=1e-9)
    assert_allclose(cardinal(nodes, 1) @ coefs, found.slopes, atol=1e-8)
    curvature = cardinal(np.linspace(0, 1, 100_001), 2) @ coefs
    penalty = curvature.T @ curvature
    assert_allclose(penalty / penalty[1, 1], np.diag(found.roughness ** (1 / 1.25)), rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("weighted", [False, True])
def test_variance_is_the_sum_of_squared_weights_and_the_expected_squared_bias(weighted):
    """Build w(x) with n × n matrices, and check Σ w Y, Σ w² e², and the bias of curves drawn from the prior."""
    volatility = (lambda X: 0.2 + np.abs(X["x"])) if weighted else 0.5
    data = AdditiveProcess(PROCESS.components, volatility, exog=PROCESS.exog).simulate(120, rng=5)
    results = fit(FORMULA, data, knot_constant=0.5)
    given, y = results._fit.predictors, results._fit.response
    system = spline_system(given, results._fit.options)
    pilot = weighted_pilot(system, system, Working((y - y.mean()) / y.std()))
    assert (pilot.system.weights is not None) == weighted
    B, W = next(pilot.system.X.pieces())[1], np.diag(pilot.system.weigh(np.ones(120)))
    hat = B @ np.linalg.solve(B.T @ W @ B + np.diag(spline_pilot.undersmooth(pilot).penalty), B.T @ W)
    resid = y - hat @ y
    variance = resid @ W @ resid / (120 - np.trace(hat))
    squares = resid**2 / (1 - np.minimum(np.diag(hat), 0.5)) + variance * np.diag(hat) / np.diag(W)
    wide = spline_pilot.for_intervals(pilot, spline_pilot.undersmooth(pilot))
    to_coefs, penalised = np.linalg.solve(B.T @ W @ B + np.diag(wide.penalty), B.T @ W), wide.penalty > 0
    curves = np.eye(len(penalised))[:, penalised] * y.std() * np.sqrt(wide.variance / wide.penalty[penalised])
    total, total_bias = np.full((120, 120), 1 / 120), 0
    for term, x, span in zip(results.terms, given.smooth, pilot.system.X.spans, strict=True):
        w, bias = B[:, span] @ to_coefs[span], B[:, span] @ (to_coefs @ B @ curves - curves)[span]
        frame, total, total_bias = results.component(term, x), total + w, total_bias + bias
        assert_allclose(frame["estimate"] - frame["bias"], w @ y, atol=1e-8)
        assert_allclose(frame["std_err"] ** 2, w**2 @ squares + 0.5 * np.sum(bias**2, axis=1), rtol=1e-6)
    expected = total**2 @ squares + 0.5 * np.sum(total_bias**2, axis=1)
    assert_allclose(results.get_prediction().se_mean ** 2, expected, rtol=1e-6)


def test_long_run_products_do_not_depend_on_how_rows_arrive():
    rows = np.random.default_rng(0).standard_normal((50, 3))
    products = LongRunProducts(3, 4)
    for part in np.split(rows, [2, 3, 30]):
        products.add(part)
    assert_allclose(products.total(), sm.stats.sandwich_covariance.S_hac_simple(rows, 4))


def test_recovers_the_components_and_centres_them(sine):
    results, truth = fit("y ~ lag(y, [1, 2, 3])", sine), example_6_1().truth
    assert results.efficiency(truth)["ase_estimate"].max() < 0.015
    assert_allclose(results.components.mean(), 0, atol=1e-12)
    assert results.components["lag(y, 1)"].std() < 0.03


def test_predict_on_the_training_data_gives_the_fitted_values(results, data):
    predicted = results.predict(data)
    assert predicted.index.equals(data.index) and predicted.iloc[:2].isna().all()
    assert_allclose(predicted.iloc[2:], results.fittedvalues, atol=1e-12)
    assert_allclose(results.params["Intercept"] + results.components.sum(axis=1), results.predict(), atol=1e-12)
    assert_allclose(results.fittedvalues + results.resid, data["y"].iloc[2:])


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-9), (0, 1e9), (-50, 0.01)])
def test_units_change_only_the_units(results, data, method, shift, scale):
    other = fit(FORMULA, data * scale + shift, method)
    tolerance = {"atol": 1e-4 if shift == 1e9 else 1e-7, "rtol": 0}
    assert_allclose((other.fittedvalues - shift) / scale, results.fittedvalues, **tolerance)
    assert_allclose(other.bandwidths / scale, results.bandwidths, rtol=1e-4)
    assert_allclose(other.volatility() / scale, results.volatility(), **tolerance)
    at, exog = np.array([-1.0, 0.1, 1.2]), np.array([0.3, 0.1, 1.0])
    assert_allclose(other.component("x", at * scale + shift) / scale, results.component("x", at), **tolerance)
    assert_allclose((other.forecast(3, exog * scale + shift) - shift) / scale, results.forecast(3, exog), **tolerance)
    assert other.summary().tables[1].data[2][-2:] == results.summary().tables[1].data[2][-2:]


def test_beyond_the_range_a_component_follows_the_linear_regression(results, data):
    slope = AutoReg(data["y"], 2, exog=data["x"]).fit().params["x"]
    end = data["x"].iloc[2:].max()
    frame = results.component("x", [end, end + 10, np.nan])
    assert frame["estimate"].iloc[1] - frame["estimate"].iloc[0] == pytest.approx(10 * slope)
    assert frame.iloc[0].notna().all() and frame.iloc[1, 1:].isna().all() and frame.iloc[2].isna().all()
    assert results.component("x", end + 1, derivative=1)["estimate"].item() == pytest.approx(slope)


def test_component_keeps_the_order_of_at(results):
    frame = results.component("lag( y,1 )", [0.5, -1, 0.5])
    assert list(frame.index) == [0.5, -1, 0.5] and np.allclose(frame.iloc[0], frame.iloc[2])
    assert list(frame.columns) == ["estimate", "bias", "std_err", "lower", "upper", "pilot"]


def test_efficiency_is_one_alone_and_low_among_persistent_lags(method):
    data = autoregression([1.4, -0.45], 500)
    assert fit("y ~ lag(y,1)", data, method).efficiency()["efficiency"].item() == pytest.approx(1, abs=1e-3)
    assert fit("y ~ lag(y,[1,2])", data, method).efficiency()["efficiency"].max() < 0.55


def test_weights_are_used_only_when_the_noise_varies():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-2, 2, 600), rng.standard_normal(600)
    assert "weighted" in notes(fit("y ~ x", pd.DataFrame({"x": x, "y": x + np.exp(x) * noise})))
    assert "weighted" not in notes(fit("y ~ x", pd.DataFrame({"x": x, "y": x + noise})))


@pytest.mark.parametrize("kernel", ["quartic", "epanechnikov", "triweight", "triangular"])
@pytest.mark.parametrize("degree", [0, 1])
def test_every_kernel_and_degree_fits(sine, method, kernel, degree):
    results = fit("y ~ lag(y, [2, 3])", sine, method, kernel=kernel, degree=degree)
    at = np.linspace(-2, 2, 9)
    assert np.std(results.component("lag(y,2)", at)["estimate"] - 1.5 * np.sin(np.pi * at / 2)) < 0.2


def test_overrides_by_term(data):
    results = fit(FORMULA, data, knots={"x": [-1, 0, 1], "lag(y,1)": 5}, bandwidth={"x": 50}, support={"x": (-2, 2)})
    assert list(results.knots) == [5, 18, 3] and results.bandwidths["x"] == 50
    assert results.nobs == (data["x"].iloc[2:].abs() <= 2).sum() and "outside the support" in notes(results)
    assert np.abs(np.diff(results.component("x")["estimate"], 2)).max() < 1e-4  # so wide a window gives a line
    assert list(fit(FORMULA, data, knot_constant=0.25).knots) == [9, 9, 9]


def test_a_tiny_bandwidth_follows_the_plain_smoother():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(5000)}).assign(y=lambda d: d["x"] + rng.standard_normal(5000))
    at = np.linspace(0.1, 0.9, 30)
    expected = local_fit(data["x"].to_numpy(), data["y"].to_numpy(), at, 0.02, 1)
    assert (
        np.std(fit("y ~ x", data, bandwidth=0.02).component("x", at)["estimate"] - expected) < 0.1 * expected.std() / 4
    )


def test_data_without_noise(method):
    x = np.random.default_rng(0).uniform(-2, 2, 300)
    results = fit("y ~ x + linear(z)", pd.DataFrame({"x": x, "z": np.cos(7 * x), "y": 2 * x + 1}), method)
    assert results.rsquared > 0.99 and np.isfinite(results.component("x").to_numpy()).all()
    assert "x" in str(results.summary())
