"""Responses to shocks in outside variables: simulated, and by local projections."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import fit
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from spbk_ts import SPBK, DataError, ExtrapolationWarning, SPBKError, UnknownTermError


def sample(nobs=600, seed=0, curve=lambda x: x):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=nobs)
    y = lfilter([1], [1, -0.5], curve(x) + 0.4 * np.roll(x, 1) + 0.5 * rng.normal(size=nobs))
    return pd.DataFrame({"y": y, "x": x, "price": 50 * np.exp(np.cumsum(x) / 30), "g": rng.choice(["a", "b"], nobs)})


def test_a_linear_model_gives_its_distributed_lag():
    results = fit("y ~ linear(lag(y, 1)) + linear(lag(x, [0, 1])) + C(g) + ar(1)", sample())
    (phi, *betas), future = results.params[1:4], {"x": np.ones(7)}
    expected = lfilter(betas, [1, -phi], 2 * np.eye(1, 7)[0])
    for options, values in [
        ({}, expected),
        ({"exog": future}, expected),
        ({"cumulative": True}, expected.cumsum()),
        ({"sustained": True}, expected.cumsum()),
    ]:
        found = results.impulse_response(6, [2, -2], variable="x", **options)
        assert_allclose(found.responses, np.outer(values, [1, -1]), atol=2e-3)
    limits = results.impulse_response(1, 1, variable="x").conf_int().iloc[0]
    assert_allclose(limits, results.conf_int().iloc[2], atol=0.3 * results.bse.iloc[2])
    assert results.impulse_response(2, variable="x").responses.columns[0] == pytest.approx(
        sample()["x"].std(), rel=0.01
    )


def test_the_response_itself_may_be_named_sustained_and_summed():
    results = fit("y ~ linear(lag(y, 1))", sample(curve=lambda x: 0))
    expected = np.cumsum(results.params.iloc[1] ** np.arange(4))
    for options in ({"cumulative": True, "variable": "y"}, {"sustained": True}):
        assert_allclose(results.impulse_response(3, 1, **options).responses[1.0], expected, atol=1e-3)
    assert repr(fit("y ~ x", sample()).impulse_response(1, 1, exog={"x": [0, 0]})).endswith("The shock is to y.")


def test_a_curve_is_averaged_over_the_variables_past_and_depends_on_the_sign():
    frame = sample(curve=lambda x: 0.5 * x**2)
    results = fit("y ~ linear(lag(y, 1)) + x + linear(lag(x, 1))", frame)
    found = results.impulse_response(3, [1, -1], variable="x", history=[100, 599]).responses
    for shock in (1, -1):
        moved = (
            results.component("x", frame["x"] + shock)["estimate"].mean()
            - results.component("x", frame["x"])["estimate"].mean()
        )
        assert_allclose(found.loc[0, (slice(None), shock)], moved, atol=0.01)
        assert moved == pytest.approx(0.5, abs=0.15)


def test_a_price_goes_on_from_its_last_level_and_its_growth_can_be_shocked():
    frame = sample(curve=np.tanh).assign(level=lambda f: f["y"].cumsum())
    results = fit("diff(level) ~ linear(lag(diff(level), 1)) + lag(diff(np.log(price)), [0, 1])", frame)
    of_growth = results.impulse_response(5, 0.02, variable="diff(np.log(price))", level=True).responses
    of_price = results.impulse_response(
        5, 0.0202 * frame["price"].iloc[-1], variable="price", sustained=True, level=True
    ).responses
    assert_allclose(of_price, of_growth, rtol=0.05)
    assert_allclose(
        results.impulse_response(5, 0.02, variable="diff(np.log(price))", cumulative=True).responses, of_growth
    )


@pytest.mark.parametrize("cumulative", [False, True])
def test_projections_of_lines_are_regressions_of_the_leads(cumulative):
    frame = sample()
    model = SPBK.from_formula("y ~ linear(lag(y, 1)) + linear(lag(x, [0, 1]))", frame)
    found = model.local_projections("x", 4, 2.0, cumulative=cumulative, cov_type="nonrobust")
    X = sm.add_constant(pd.concat([frame["x"], frame["x"].shift().rename("x1"), frame["y"].shift()], axis=1))
    for step in range(5):
        y = (frame["y"].rolling(step + 1).sum() if cumulative else frame["y"]).shift(-step)
        peer = sm.OLS(y, X, missing="drop").fit()
        assert found.responses.loc[step, 2.0] == pytest.approx(2 * peer.params["x"])
        assert np.ptp(found.conf_int().loc[step].to_numpy()) == pytest.approx(2 * 2 * 1.959964 * peer.bse["x"])


def test_projections_agree_with_the_simulation_and_are_drawn_over_it():
    model = SPBK.from_formula("y ~ lag(y, 1) + lag(x, [0, 1]) + season(7)", sample(3000, curve=np.abs))
    for variable in ("x", "y"):
        projected, simulated = (
            model.local_projections(variable, 4, [1, -1]),
            model.fit().impulse_response(4, [1, -1], variable=variable),
        )
        assert_allclose(projected.responses, simulated.responses, atol=0.12)
    ax = projected.plot(simulated.plot().axes[0]).axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["+1", "-1", "+1, projected", "-1, projected"]


def test_a_variable_that_acts_with_a_delay_and_a_family():
    frame = sample().assign(
        y=lambda f: np.random.default_rng(1).poisson(np.exp(1 + 0.3 * f["x"].shift(2).fillna(0))),
        n=1.0 + np.arange(600) % 2,
    )
    model = SPBK.from_formula("y ~ linear(lag(x, 2)) + offset(np.log(n))", frame, family="poisson")
    for found in (
        model.local_projections("x", 3),
        model.fit().impulse_response(3, 1, variable="x", exog={"n": [1, 1, 1.5, 1]}),
    ):
        assert_allclose(found.responses[1.0], [0, 0, frame["y"].mean() * np.expm1(0.3), 0], atol=0.3)


def test_shocks_that_cannot_be_given_say_why():
    model = SPBK.from_formula("y ~ lag(x, [0, 1]) + C(g) + trend()", sample(100))
    results = model.fit()
    for ask in (lambda v: results.impulse_response(2, 1, variable=v), lambda v: model.local_projections(v, 2)):
        for variable, error, message in [
            ("oil", UnknownTermError, "model reads"),
            ("g", SPBKError, "categories"),
            ("lag(x, 1)", SPBKError, "without a lag"),
            ("trend()", SPBKError, "time itself"),
        ]:
            with pytest.raises(error, match=message):
                ask(variable)
    with pytest.raises(SPBKError, match="write variable='x'"):
        results.impulse_response(2, exog="x")
    with pytest.raises(DataError, match="step .* cannot be fitted"):
        model.local_projections("x", 90, cov_type="HC")
    with pytest.warns(ExtrapolationWarning, match="outside the data"):
        results.impulse_response(2, 9, variable="x")


def test_volatility_rises_after_a_loss_as_the_model_has_it():
    rng, y, variance = np.random.default_rng(0), np.zeros(4000), 1.0
    for t in range(1, 4000):
        variance = 0.05 + 0.15 * y[t - 1] ** 2 + 0.8 * variance
        y[t] = np.sqrt(variance) * rng.normal()
    frame = pd.DataFrame({"y": y})
    results = fit("y ~ lag(y, 1)", frame)
    panel = results.plot_volatility().axes[1]
    drawn = np.interp([-3, 0, 3], *panel.lines[0].get_data())
    assert "last shock" in panel.get_xlabel() and min(drawn[0], drawn[2]) > 1.2 * drawn[1]
    for shock, value in zip([-3, 0], drawn, strict=False):
        changed = frame.assign(y=np.where(frame.index % 50 == 0, shock, y))
        assert results.volatility(changed)[1::50].mean() == pytest.approx(value, rel=0.1)
    assert "last shock" in fit("y ~ 1", frame).plot_volatility().axes[1].get_xlabel()


def test_bands_lie_around_the_response_when_the_shock_changes_the_volatility():
    rng = np.random.default_rng(0)
    x = rng.normal(size=5000)
    results = fit("y ~ linear(x)", pd.DataFrame({"x": x, "y": x + np.exp(0.6 * x) * rng.normal(size=5000)}))
    for seed in range(4):
        found = results.impulse_response(1, 1, variable="x", paths=1000, rng=seed)
        assert found.conf_int().iloc[0].mean() == pytest.approx(found.responses.iloc[0, 0], abs=0.03)
