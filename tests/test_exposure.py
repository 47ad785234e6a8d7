"""Exposures of zero, vast exposures, and rates that happen to be whole."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, fit
from numpy.testing import assert_allclose

from spbk_ts import DataError

FORMULA = "y ~ x + offset(np.log(hours))"


def shop(scale=1.0):
    rng = np.random.default_rng(0)
    hours = scale * rng.uniform(4, 12, 300)
    return pd.DataFrame({"y": rng.poisson(2 * hours), "hours": hours, "x": rng.standard_normal(300)})


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_no_exposure_gives_no_events(family):
    data = shop()
    data.loc[::7, ["y", "hours"]] = 0
    results = fit(FORMULA, data, family=family)
    assert_same_fit(results, fit(FORMULA, data[data["hours"] > 0], family=family))
    future = pd.DataFrame({"hours": [8, 0, 8], "x": 0.0})
    assert_allclose(results.predict(future), [16, 0, 16], rtol=0.05)
    assert_allclose(results.get_prediction(future).conf_int(obs=True).iloc[1], 0, atol=1e-60)
    forecast = fit(FORMULA + " + lag(y, 1)", data, family=family).get_forecast(3, future)
    assert_allclose(forecast.predicted_mean, [16, 0, 16], rtol=0.15)
    assert (forecast.conf_int().iloc[1] == 0).all()


def test_events_without_exposure_are_refused():
    data = shop()
    data.loc[17, "hours"] = 0
    with pytest.raises(DataError, match="offset is infinite at 17"):
        fit(FORMULA, data, family="poisson")


@pytest.mark.parametrize("hours", [1e4, 1e9, 1e13])
def test_a_vast_exposure_is_forecast_without_a_warning(hours):
    results = fit("y ~ linear(lag(np.log(y / hours), 1)) + offset(np.log(hours))", shop(5), family="poisson")
    assert_allclose(results.forecast(3, {"hours": [hours] * 3}), 2 * hours, rtol=0.03)


def test_counts_that_are_too_large_to_be_exact_are_refused():
    with pytest.raises(DataError, match="exact only up to"):
        fit("y ~ x", shop().assign(y=lambda d: 1e17 * d["y"]), family="poisson")


def test_means_beyond_the_range_of_the_link_are_refused():
    results = fit("y ~ linear(x) + offset(np.log(hours))", shop(), family="poisson")
    vast = pd.DataFrame({"hours": [1e90], "x": 0.0})
    for call in (results.predict, lambda rows: results.forecast(1, rows)):
        with pytest.raises(DataError, match="too large to compute"):
            call(vast)
    with pytest.raises(DataError, match="too large to compute"):
        results.predict({"hours": [1], "x": [200 / results.params["linear(x)"]]})


def test_rates_that_happen_to_be_whole_keep_their_exposure():
    rng = np.random.default_rng(0)
    years = rng.choice([0.25, 0.5, 1.0], 600)
    data = pd.DataFrame({"y": rng.poisson(4 * years) / years, "x": rng.standard_normal(600), "years": years})
    results = fit("y ~ linear(x)", data, family="poisson", weights="years")
    assert_allclose(results.get_forecast(2, {"x": [0, 0], "years": [0.25, 1]}).se_mean, [4, 2], rtol=0.1)
