"""Processes, the oracle, Monte Carlo studies and marginal integration."""

import numpy as np
import pytest
from helpers import fit, quartic
from numpy.testing import assert_allclose

from spbk_ts import SPBK, SPBKError
from spbk_ts.simulation import AdditiveProcess, example_6_1, example_6_2, marginal_integration, monte_carlo
from spbk_ts.simulation.integration import integrate


def test_example_6_1_follows_its_equation():
    y = example_6_1(1.0).simulate(20_000, rng=0)["y"]
    noise = (y - 1.5 * np.sin(np.pi / 2 * y.shift(2)) + np.sin(np.pi / 2 * y.shift(3))).dropna()
    assert len(noise) == 20_000 and [noise.mean(), noise.std(), noise.autocorr()] == pytest.approx([0, 1, 0], abs=0.02)
    assert 0.94 < (y.abs() < 3.14).mean() < 0.97


def test_example_6_2_follows_its_equation():
    data = example_6_2(4).simulate(20_000, rng=0)
    lags = np.array([data["x"].shift(k)[4:] for k in range(1, 5)])
    growth = np.exp(np.abs(lags).mean(axis=0))
    noise = (data["y"][4:] - np.sin(np.pi / 2.5 * lags).sum(axis=0)) / (0.1 * (5 - growth) / (5 + growth))
    assert noise.std() == pytest.approx(1, abs=0.02) and 2.4 < data["x"].abs().max() <= 2.5


def test_a_process_of_ones_own():
    process = AdditiveProcess(
        {1: lambda u: u / 2, "lag(x,1)": np.square},
        volatility=lambda X: X["lag(x,1)"],
        noise=lambda rng, size: np.ones(size),
        exog={"x": lambda rng, size: np.arange(float(size))},
        intercept=1,
        burn=0,
    )
    assert process.simulate(2)["y"].tolist() == [1, 3.5, 8.75] and process.formula == "y ~ lag(y, 1) + lag(x, 1)"
    assert example_6_1().simulate_many(50, [4, 5])[1].equals(example_6_1().simulate(50, 5))


@pytest.mark.parametrize(
    ("components", "message"),
    [
        ({0: np.sin}, "at least 1"),
        ({"x": np.sin}, "exog="),
        ({1: 0.5}, "function"),
        ({}, "one component"),
        ({1: np.exp}, "exploded"),
    ],
)
def test_a_bad_process_is_explained(components, message):
    with pytest.raises(SPBKError, match=message):
        AdditiveProcess(components).simulate(50, 0)


def test_efficiency_is_6_1(sine):
    truth, results = example_6_1().truth, fit("y ~ lag(y,[1,2,3])", sine, "paper", bandwidth=0.6)
    X, y = [sine["y"].shift(k).to_numpy()[3:] for k in (1, 2, 3)], sine["y"].to_numpy()[3:]
    true = [m(x) - m(x).mean() for m, x in zip(truth.values(), X, strict=True)]
    weights = quartic(np.subtract.outer(X[1], X[1]) / 0.6)
    oracle = weights @ (y - y.mean() - true[0] - true[2]) / weights.sum(axis=1)
    frame = results.component("lag(y,2)", X[1])
    errors = [np.mean((values - true[1]) ** 2) for values in (frame["pilot"], frame["estimate"], oracle)]
    assert_allclose(results.efficiency(truth).loc["lag(y, 2)"], [np.sqrt(errors[2] / errors[1]), *errors])
    with pytest.raises(SPBKError, match=r"lacks lag\(y, 2\), lag\(y, 3\)"):
        results.efficiency({"lag(y,1)": np.sin})


def test_a_single_component_is_its_own_oracle(sine, method):
    assert fit("y ~ lag(y,2)", sine, method).efficiency({"lag(y,2)": np.sin})["efficiency"].item() == pytest.approx(1)


def test_a_study(capsys):
    study = monte_carlo(example_6_1(), [100, 600], 20, rng=0, method="paper")
    assert "Monte Carlo" in capsys.readouterr().err
    summary, cell = study.summary(), study.table.xs((600, "lag(y, 2)"), level=["nobs", "term"])
    assert summary.loc[(600, "lag(y, 2)"), "ase_pilot_se"] == pytest.approx(cell["ase_pilot"].std() / np.sqrt(20))
    assert (summary["ase_estimate"] < summary["ase_pilot"]).all() and (summary.filter(like="_se") > 0).all(axis=None)
    assert (summary.loc[600, "ase_estimate"] < summary.loc[100, "ase_estimate"]).all()
    assert [ax.get_title() for ax in study.plot_efficiency(["lag(y,2)", "lag(y,3)"]).axes] == [
        "lag(y, 2)",
        "lag(y, 3)",
    ]


def test_a_study_gives_the_same_numbers_for_any_n_jobs():
    process = AdditiveProcess({1: lambda u: np.sin(u), 2: None}, burn=20)
    serial, spread = (monte_carlo(process, 80, 12, rng=1, n_jobs=jobs, progress=False) for jobs in (1, 2))
    assert serial.table.equals(spread.table) and serial.table["ase_estimate"].is_unique


def test_marginal_integration_equals_a_loop_of_regressions():
    rng = np.random.default_rng(0)
    X, y, at = rng.random((3, 40)), rng.standard_normal(40), np.array([0.3, 0.6])
    for point, found in zip(at, integrate(X, y, 1, at, 0.7, 0.9), strict=True):
        fits = []
        for row in X.T:
            weights = quartic((X[1] - point) / 0.7) * quartic((X[0] - row[0]) / 0.9) * quartic((X[2] - row[2]) / 0.9)
            line = np.vander((X[1] - point) / 0.7, 2)
            ridge = np.diag([0.02 * weights.sum(), 0])
            fits.append(np.linalg.solve(line.T * weights @ line + ridge, line.T * weights @ y)[1])
        assert found == pytest.approx(np.mean(fits))


def test_marginal_integration_estimates_the_components(sine):
    model = SPBK(sine["y"], lags=3)
    coarse, everywhere = marginal_integration(model), marginal_integration(model, grid=None)
    truth = 1.5 * np.sin(np.pi / 2 * sine["y"].shift(2)[3:])
    assert (coarse["lag(y, 2)"] - truth).var() < 0.06 and (coarse - everywhere).std().max() < 0.03
