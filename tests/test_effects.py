"""Effects and marginal effects, against predictions on changed data and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import expit

from spbk_ts import SPBK, ExtrapolationWarning, SPBKError, SPBKResults, UnknownTermError


def sample(nobs=400, seed=0):
    rng = np.random.default_rng(seed)
    x, z = lfilter([0.8], [1, -0.6], rng.normal(size=nobs)), rng.uniform(1, 3, nobs)
    frame = pd.DataFrame({"x": x, "z": z, "g": rng.choice(["a", "b", "c"], nobs), "w": rng.normal(size=nobs)})
    total = np.sin(x) + 0.3 * np.roll(x, 1) * (z - 1) + 0.5 * (frame["g"] == "b")
    drawn = {"y": total + 0.5 * rng.normal(size=nobs), "count": rng.poisson(np.exp(0.5 * total))}
    return frame.assign(**drawn, yes=1.0 * (rng.random(nobs) < expit(total)))


def squash(values):
    return np.tanh(values)


def by_hand(results, frame, column, values, transform=lambda mean: mean):
    rows = results.resid.index
    return np.array([transform(results.predict(frame.assign(**{column: v}))[rows]).mean() for v in values])


FORMULAS = [
    "lag(x, [0, 1, 2]) + z",
    "x + linear(lag(x, 1)) + linear(I(x**2)):C(g) + lag(y, 1)",
    "x + lag(x, 1):linear(z) + z",
    "z + z:linear(x) + x:C(g) + C(g)",
    "I(x * z) + lag(diff(x), 1) + x.rolling(3).mean()",
    "squash(x) + C(x > 0.5) + lag(x, 1).ewm(span=4).mean()",
    "x + offset(0.1 * lag(x, 1)) + ar(1)",
]


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
@pytest.mark.parametrize("terms", FORMULAS)
def test_an_effect_is_the_average_change_of_the_predictions(terms, family):
    frame, y = sample(), {"gaussian": "y", "poisson": "count", "binomial": "yes"}[family]
    results, at = SPBK.from_formula(f"{y} ~ {terms}", frame, family=family).fit(), [-1.0, 0.2, 1.3]
    means, links = (
        by_hand(results, frame, "x", [*at, frame["x"].median()], f) for f in (np.asarray, results.family.link)
    )
    assert_allclose(results.effect("x", at)["estimate"], links[:3] - links[3], atol=1e-9)
    assert_allclose(results.effect("x", at, scale="response")["estimate"], means[:3] - means[3], atol=1e-9)
    if family != "gaussian":
        assert_allclose(results.effect("x", at, scale="ratio")["estimate"], means[:3] / means[3], rtol=1e-9)


@pytest.mark.parametrize("terms", [FORMULAS[0], FORMULAS[2], FORMULAS[4]])
def test_many_points_on_many_rows_are_as_good_as_exact(terms):
    results = SPBK.from_formula(f"yes ~ {terms}", sample(6000), family="binomial").fit()
    many = results.effect("x", scale="response")
    few = results.effect("x", many.index[[13, 40, 77]], scale="response")
    assert (
        len(many) == 100
        and (np.abs(many["estimate"].iloc[[13, 40, 77]] - few["estimate"]) < 0.1 * few["std_err"]).all()
    )
    assert_allclose(many["std_err"].iloc[[13, 40, 77]], few["std_err"], rtol=0.1)


def test_the_papers_curves_have_effects_too():
    results = fit("y ~ x + z", sample(), "paper")
    curve, found = results.component("x", [1, 0]), results.effect("x", 1, 0).iloc[0]
    assert found["estimate"] == pytest.approx(curve["estimate"] @ [1, -1])
    assert found["std_err"] == pytest.approx(np.hypot(*curve["std_err"]), rel=0.2)


def test_with_lines_it_is_a_sum_of_coefficients(method):
    results = fit("y ~ linear(lag(x, [0, 1, 2])) + C(g)", sample(), method)
    total = results.t_test("linear(lag(x,0)) + linear(lag(x,1)) + linear(lag(x,2))")
    assert_allclose(results.effect("x", 1, 0).iloc[0], np.r_[total.effect, np.ravel(total.sd), total.conf_int()[0]])
    for found in (results.effect("x", 1, 0, lags=1), results.effect("lag(x, 1)", 1, 0)):
        assert_allclose(found.iloc[0, :2], [results.params["linear(lag(x, 1))"], results.bse["linear(lag(x, 1))"]])
    levels = results.effect("g")
    assert levels.index.tolist() == ["a", "b", "c"] and not levels.loc["a"].any()
    assert_allclose(levels.iloc[1:, :2].T, [results.params[-2:], results.bse[-2:]])


def test_one_lag_within_a_window_and_an_expression_as_the_variable():
    frame = sample()
    results = fit("y ~ linear(x.rolling(4).mean()) + linear(lag(diff(np.log(z)), [0, 1]))", frame)
    assert results.effect("x", 1, 0, lags=[0, 3])["estimate"].item() == pytest.approx(results.params.iloc[1] / 2)
    assert results.effect("diff(np.log(z))", 0.1, 0)["estimate"].item() == pytest.approx(results.params[2:].sum() / 10)
    with pytest.raises(SPBKError, match="only changes in z"):
        results.effect("z")


def test_the_error_of_a_curves_effect_is_that_of_a_difference_of_its_values():
    results = fit("y ~ x + z", sample())
    curve, at = results._fit.estimate.components[0].interval(), [10, 60, 100]
    found = results.effect("x", curve.nodes[at[:2]], curve.nodes[at[2]])
    assert_allclose(found["std_err"], np.linalg.norm(curve.factor[at[:2]] - curve.factor[at[2]], axis=1))
    centres = (curve.estimate - curve.bias)[at]
    assert_allclose(found[["lower", "upper"]].mean(axis=1), centres[:2] - centres[2])
    plain, band = (results.effect("x", simultaneous=whole) for whole in (False, True))
    assert 1.15 < np.mean((band["upper"] - band["lower"]) / (plain["upper"] - plain["lower"])) < 1.7


def test_a_logged_response_gives_ratios_and_a_saved_fit_the_same_effects(tmp_path):
    results = fit("np.log(z) ~ lag(x, [0, 1])", sample())
    assert_allclose(
        np.log(results.effect("x", scale="ratio")[["estimate", "lower"]]),
        results.effect("x")[["estimate", "lower"]],
        atol=1e-12,
    )
    results.save(tmp_path / "fit")
    assert_allclose(SPBKResults.load(tmp_path / "fit").effect("x"), results.effect("x"))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"variable": "xx"}, UnknownTermError, "Did you mean 'x'"),
        ({"variable": "w"}, UnknownTermError, "model reads: x, g, z"),
        ({"variable": "x", "lags": 5}, SPBKError, "at lags 0, 1"),
        ({"variable": "x", "scale": "ratio"}, SPBKError, "needs a link"),
        ({"variable": "x", "scale": "odds"}, SPBKError, "scale must be"),
        ({"variable": "x", "at": [np.nan]}, SPBKError, "missing"),
        ({"variable": "x", "reference": "low"}, SPBKError, "reference must be"),
        ({"variable": "g", "at": "d"}, SPBKError, "never 'd'"),
        ({"variable": "z", "at": -1}, SPBKError, "undefined.*outside the data"),
    ],
)
def test_questions_without_an_answer_say_why(arguments, error, message):
    with pytest.raises(error, match=message):
        fit("y ~ lag(x, [0, 1]) + C(g) + np.log(z)", sample()).effect(**arguments)


def test_outside_the_data_a_curve_has_no_interval_and_a_line_has():
    results = fit("y ~ x + linear(z)", sample())
    with pytest.warns(ExtrapolationWarning, match="9 lies outside the data"):
        curve, line = results.effect("x", [1, 9]), results.effect("z", [9])
    assert (
        curve["lower"].isna().tolist() == [False, True]
        and curve["estimate"].notna().all()
        and line.notna().all(axis=None)
    )


def test_marginal_effects_of_a_logit_are_statsmodels():
    frame = sample().assign(g=lambda f: f["g"].replace("c", "a"))
    ours = (
        SPBK.from_formula("yes ~ C(g) + linear(x) + linear(z)", frame, family="binomial")
        .fit(cov_type="nonrobust")
        .get_margeff()
    )
    theirs = smf.logit("yes ~ C(g) + x + z", frame).fit(disp=0).get_margeff(dummy=True).summary_frame()
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs, rtol=1e-4)
    assert "Average marginal effects on yes" in str(ours.summary()) and ours.conf_int().shape == (3, 2)


def test_a_marginal_effect_is_the_slope_of_the_average_prediction():
    frame = sample()
    results = SPBK.from_formula(
        "count ~ x + lag(x, 1):linear(z) + z + diff(w) + C(w > 1)", frame, family="poisson"
    ).fit()
    found, rows = results.get_margeff().summary_frame()["dy/dx"], results.resid.index
    for name in "xz":
        moved = results.predict(frame.assign(**{name: frame[name] + 1e-6}))[rows]
        assert found[name] == pytest.approx((moved - results.fittedvalues).mean() / 1e-6, rel=0.01)
    assert found.index[2:].tolist() == ["diff(w)", "C(w > 1)[T.True]"]


def test_the_figure_has_the_total_and_the_profile_over_lags():
    results = fit("y ~ lag(x, range(7)) + C(g)", sample())
    total, profile = results.plot_effect("x", simultaneous=True).axes
    assert_allclose(total.lines[0].get_ydata(), results.effect("x", total.lines[0].get_xdata())["estimate"])
    low = results.effect("x", sample()["x"].quantile(0.05))["estimate"].item()
    assert profile.lines[0].get_xdata().tolist() == list(range(7)) and sum(
        profile.lines[0].get_ydata()
    ) == pytest.approx(low)
    assert [label.get_text() for label in results.plot_effect("g").axes[0].get_xticklabels()] == ["a", "b", "c"]
    assert "plot_effect('x')" in results.plot_components().get_supxlabel()


@pytest.mark.parametrize("count", [2, 6, 12, 22])
def test_labels_never_collide(count):
    frame = sample().rename(columns={"x": "mean_daily_temperature", "y": "deaths_from_all_causes_per_day"})
    figure = fit(
        f"diff(deaths_from_all_causes_per_day) ~ lag(diff(mean_daily_temperature), range({count}))", frame
    ).plot_components()
    figure.canvas.draw()
    labels = [*figure.texts, *(axis.label for ax in figure.axes for axis in (ax.xaxis, ax.yaxis))]
    boxes = [label.get_window_extent() for label in labels if label.get_text()]
    assert not any(one.overlaps(other) for k, one in enumerate(boxes) for other in boxes[:k])
    assert all(figure.bbox.padded(1).contains(*box.min) and figure.bbox.padded(1).contains(*box.max) for box in boxes)


def test_limits_of_a_difference_in_chances_are_possible_and_the_reference_has_no_error():
    data = sample(60)
    data.loc[0, ["x", "yes"]] = -9, 1
    results = SPBK.from_formula("yes ~ x + C(g)", data, family="binomial").fit()
    (usual,), found = by_hand(results, data, "x", [1]), results.effect("x", reference=1, scale="response")
    assert -1 <= found["lower"].min() < -usual and 1 - usual < found["upper"].max() < 1.3 - usual
    assert results.effect("g", scale="ratio").loc["a"].tolist() == [1, 0, 1, 1]
