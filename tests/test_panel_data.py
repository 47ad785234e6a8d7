"""Reading a long frame: its series, their calendar, and terms that stay within each."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit_panel, notes_of, panel
from numpy.testing import assert_allclose

from spbk_ts import SPBK, DataError, FormulaError, SPBKError, select_lags

FORMULA = "y ~ linear(lag(y, 1)) + x + C(g)"


@pytest.fixture(scope="module")
def data():
    return panel()


@pytest.fixture(scope="module")
def ragged(data):
    """With late starts, early ends and gaps, in no order."""
    return data.query("t >= 2001 + g and t <= 2030 - g % 3").drop([40, 75, 76]).sample(frac=1, random_state=0)


def within(frame, function):
    """A function of each series on its whole calendar, at the frame's rows."""
    parts = (own.set_index("t").reindex(range(own["t"].min(), own["t"].max() + 1)) for _, own in frame.groupby("g"))
    found = pd.concat(map(function, parts), keys=sorted(set(frame["g"])))
    return found.reindex(pd.MultiIndex.from_frame(frame[["g", "t"]])).to_numpy()


def halved_past(values):
    return values.shift().expanding().mean() / 2


@pytest.mark.parametrize(
    ("term", "function"),
    [
        ("lag(y, 2)", lambda own: own["y"].shift(2)),
        ("diff(lag(x, 1), 2)", lambda own: own["x"].shift().diff(2)),
        ("x.rolling(3).mean()", lambda own: own["x"].rolling(3).mean()),
        ("x.rolling(3, min_periods=1).max()", lambda own: own["x"].rolling(3, min_periods=1).max()),
        ("x.cumsum()", lambda own: own["x"].cumsum()),
        ("halved_past(x)", lambda own: halved_past(own["x"])),
        ("scaled(diff(x))", lambda own: own["x"].diff() / own["x"].diff().abs().mean()),
        ("trend()", lambda own: own.index.to_series() - 2001.0),
    ],
)
def test_terms_are_those_made_by_hand_within_each_series(ragged, term, function):
    results = SPBK.from_formula(f"y ~ linear({term}) + C(g)", ragged, by="g", time="t").fit(debias=False)
    by_hand = fit_panel("y ~ linear(own) + C(g)", ragged.assign(own=within(ragged, function)))
    assert results.fittedvalues.index.equals(by_hand.fittedvalues.index)
    assert_allclose(results.params, by_hand.params)


@pytest.mark.parametrize("term", ["center(diff(x))", "I(diff(x) - diff(x).mean())"])
def test_statistics_are_of_the_whole_sample_and_cross_no_series(ragged, term):
    changes = within(ragged, lambda own: own["x"].diff())
    by_hand = fit_panel("y ~ linear(own)", ragged.assign(own=changes - np.nanmean(changes)))
    assert_allclose(fit_panel(f"y ~ linear({term})", ragged).params, by_hand.params)


def test_seasons_follow_the_common_calendar(ragged):
    by_hand = fit_panel("y ~ C(place)", ragged.assign(place=(ragged["t"] - 2001) % 4))
    assert_allclose(fit_panel("y ~ season(4)", ragged).fittedvalues, by_hand.fittedvalues)


def test_the_layout_of_the_frame_does_not_matter(data):
    expected = fit_panel(FORMULA, data)
    assert expected.fittedvalues.index.names == ["g", "t"] and expected.fittedvalues.index[0] == (0, 2002)
    dates = pd.to_datetime("2020-01-06") + pd.to_timedelta(7 * (data["t"] - 2001), "D")
    models = [
        SPBK.from_formula(FORMULA, data.sample(frac=1, random_state=0), by="g", time="t"),
        SPBK.from_formula(FORMULA, data.set_index(["g", "t"]), by="g"),
        SPBK.from_formula(FORMULA, data.set_index(["t", "g"]).sort_index(), by="g"),
        SPBK.from_formula(FORMULA, data.rename(columns={"t": "year"})[::-1].reset_index(drop=True), by="g"),
        SPBK.from_formula(FORMULA, data.assign(t=dates.astype(str)), by="g", time="t"),
        SPBK.from_formula(FORMULA, data.astype({"g": "category"}).set_index(dates), by="g"),
        SPBK.from_formula(FORMULA, data.sort_values(["t", "g"]).drop(columns="t").reset_index(drop=True), by="g"),
        SPBK.from_formula(
            FORMULA.replace("C(g)", "C(a):C(b)"),
            data.assign(a=data["g"] // 4, b=data["g"] % 4),
            by=["a", "b"],
            time="t",
        ),
    ]
    for model in models:
        assert_allclose(model.fit().fittedvalues, expected.fittedvalues, atol=1e-9)
    assert "taken as they come" in notes_of(models[-2].fit())


def test_a_series_that_is_too_short_costs_only_itself(data):
    short = pd.concat([data, data[:1].assign(g=99)])
    results = fit_panel(FORMULA, short)
    assert_allclose(results.params, fit_panel(FORMULA, data).params)
    assert "no complete row: the series 99." in notes_of(results)


def test_the_summary_counts_the_series_and_has_the_within_r_squared(ragged):
    results = fit_panel("y ~ linear(x) + C(g)", ragged)
    text, y = " ".join(results.summary().as_text().split()), ragged.set_index(["g", "t"])["y"]
    assert results.rsquared_within == pytest.approx(
        1 - results.resid.var() / (y - y.groupby("g").transform("mean")).var()
    )
    lengths = ragged.groupby("g").size()
    assert f"R-squared (within): {results.rsquared_within:.3f}" in text and "No. Series: 12" in text
    assert f"Rows per series: {lengths.min()} - {lengths.max()}" in text and "C(g)[" not in text
    assert "skip 3 dates" in text and "12 clusters are few" in text
    assert results.params.index.tolist() == ["Intercept", "linear(x)"]


def test_there_is_no_limit_on_the_number_of_fixed_levels():
    results = fit_panel("y ~ linear(z) + C(g)", panel(3_000, 3, lag=0))
    assert len(results.component("C(g)")) == 3_000 and results.df_model == 3_000


@pytest.mark.parametrize(
    ("formula", "change", "error", "message"),
    [
        (FORMULA, lambda d: pd.concat([d, d[33:34]]), DataError, "series 1 has 2004 more than once"),
        (FORMULA, lambda d: d.assign(g=d["g"].mask(d.index == 7)), DataError, "Row 7 has values but no 'g'"),
        (FORMULA, lambda d: d.assign(t=d["t"].mask(d.index == 7)), DataError, "Row 7, of the series 0, has no date"),
        (FORMULA, lambda d: d.drop(columns="g"), DataError, "no column 'g'"),
        (FORMULA, lambda d: d.assign(t=12 * d["t"] + d["g"]), DataError, "lacks most dates"),
        (FORMULA, lambda d: d.assign(x=d["x"].mask(d.index == 33, np.inf)), DataError, "row at 2004 in 1"),
        ("y ~ lag(y, 40)", None, DataError, "the longest series has only 30"),
        ("y ~ level + C(g)", None, DataError, r"level does not change within any series, so the levels C\(g\) absorb"),
        ("y ~ x + C(g // 3) + C(g)", None, DataError, "absorb it"),
        ("y ~ linear(I(t + g)) + C(t) + C(g)", None, DataError, "collinear: within each series"),
        ("level ~ x + C(g)", None, DataError, "all there is to it"),
        ("y ~ x + C(g) + random(g // 3)", None, DataError, "made of whole series"),
        ("y ~ x + random(g, t)", None, DataError, "one row in each group"),
        ("y ~ x:linear(z):random(g)", None, FormulaError, "interacts with one term"),
        ("y ~ x:random(g) + linear(x):random(g)", None, FormulaError, "appears twice"),
        ("y ~ np.log(random(g))", None, FormulaError, "goes around a whole term"),
        ("y ~ random()", None, FormulaError, r"write random\(g\)"),
    ],
)
def test_bad_panels_are_refused(data, formula, change, error, message):
    with pytest.raises(error, match=message):
        fit_panel(formula, change(data) if change else data)


def test_the_paper_defines_no_panel(data):
    with pytest.raises(SPBKError, match="no panel"):
        fit_panel(FORMULA, data, method="paper")


def test_a_stacked_panel_is_told_of_by(data):
    for frame in (data, data.set_index("t")):
        with pytest.raises(DataError, match="by=.*from_formula|from_formula.*by='g', time='t'"):
            SPBK.from_formula("y ~ lag(y, 1)", frame)


def test_an_imported_random_does_not_hide_ours_but_a_users_function_does(data):
    from random import random

    assert (
        len(SPBK.from_formula("y ~ random(g)", data, namespace={"random": random}).fit().component("random(g)")) == 12
    )
    assert SPBK.from_formula("y ~ random(x)", data, namespace={"random": np.tanh}).fit().terms.tolist() == ["random(x)"]


def test_lags_are_selected_without_the_bias_of_short_series():
    for lag, lags in ((0.0, []), (0.5, [1])):
        found = select_lags(panel(400, 12, lag), 3, endog="y", include="x + z + C(g)", by="g", time="t")
        assert found.lags == lags and found.nobs == 400 * 9
    assert found.model.fit().nobs == 400 * 11
