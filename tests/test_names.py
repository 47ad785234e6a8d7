"""What a formula takes from its caller stays as it was at the fit."""

import copy
import datetime
import math
import pickle
from types import SimpleNamespace

import helpers
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, fit

from spbk_ts import SPBK, FormulaError, SPBKResults, fit_many

ORDER = 1


def with_the_global(data):
    return SPBK.from_formula("y ~ lag(y, ORDER)", data).fit().terms[0]


def test_names_resolve_as_in_python(data):
    ORDER = 7  # noqa: F841

    def nested():
        return SPBK.from_formula("y ~ lag(y, ORDER)", data).fit().terms[0]

    assert with_the_global(data) == "lag(y, 1)" and nested() == "lag(y, 7)"


@pytest.mark.parametrize(
    ("term", "make", "change"),
    [
        ("np.polyval(c, x)", lambda: np.array([1.0, 2.0, 0.0]), lambda c: c.fill(0)),
        ("np.interp(x, c[0], c[1])", lambda: [[-3, 0, 3], [0, 1, 5]], lambda c: c[1].reverse()),
        ("np.abs(x - c['at'])", lambda: {"at": 0.5, 2: None}, lambda c: c.update(at=2)),
        ("np.abs(x - c.at)", lambda: SimpleNamespace(at=0.5), lambda c: setattr(c, "at", 2)),
        ("I(x * (x > 0).map(c))", lambda: pd.Series({True: 2.0, False: 1.0}), lambda c: c.mul(0)),
        ("x.round().isin(c)", lambda: {0, 1}, lambda c: c.clear()),
        ("I(y.index >= c)", lambda: pd.Timestamp("2010-03-01"), lambda c: None),
        ("I(y.index >= c)", lambda: datetime.datetime(2010, 3, 1), lambda c: None),
        ("y.index.isin(c)", lambda: list(pd.date_range("2003", periods=9, freq="YS")), lambda c: c.clear()),
    ],
)
def test_constants_are_copied_and_saved(data, term, make, change, tmp_path):
    constant = make()
    results = fit(f"y ~ lag(y,1) + {term}", data, namespace={"c": constant})
    expected = results.predict(data)
    change(constant)
    results.save(tmp_path / "fit")
    for found in (results, SPBKResults.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert found.predict(data).equals(expected)


@pytest.mark.parametrize("namespace", [{"f": helpers.quartic}, {"module": helpers}], ids=["function", "module"])
def test_pickles_and_copies_keep_what_can_be_imported(data, namespace):
    function = "f" if "f" in namespace else "module.quartic"
    model = SPBK.from_formula(f"y ~ lag({function}(y / 4), 1)", data, namespace=namespace)
    results, namespace = model.fit(), None
    for duplicate in (copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))):
        assert duplicate(results).forecast(2).equals(results.forecast(2))
        assert duplicate(model).fit().forecast(2).equals(results.forecast(2))


def test_a_pickle_opens_although_its_function_has_gone(data, monkeypatch):
    content = pickle.dumps(fit("y ~ lag(f(y / 4), 1)", data, namespace={"f": helpers.quartic}))
    monkeypatch.delattr(helpers, "quartic")
    assert pickle.loads(content).nobs == 239


def test_a_function_that_gives_other_values_is_refused(data, tmp_path):
    settings = {"power": 1}
    model = SPBK.from_formula("y ~ lag(f(y), 1)", data, namespace={"f": lambda v: np.tanh(v) ** settings["power"]})
    model.fit().save(tmp_path / "fit")
    assert SPBKResults.load(tmp_path / "fit", {"f": np.tanh}).forecast(2).equals(model.fit().forecast(2))
    settings["power"] = 3
    for results in (model.fit(), SPBKResults.load(tmp_path / "fit", {"f": np.sin})):
        for call in (results.forecast, lambda r=results: r.predict(data), lambda r=results: r.apply(data)):
            with pytest.raises(FormulaError, match="f is not what it was"):
                call()


def test_fit_many_takes_a_namespace(data):
    names = {"order": 2, "stats": math}
    panel = fit_many("y ~ lag(y, order) + x.map(stats.erf)", data.assign(g=1), "g", namespace=names, progress=False)
    assert list(panel[1].terms) == ["lag(y, 2)", "x.map(stats.erf)"] and len(panel[1].forecast(2, [0.0, 1])) == 2


def test_arithmetic_on_the_left_needs_no_brackets(data):
    for left in ("100*diff(y)", "y**2", "y - 1"):
        assert_same_fit(fit(f"{left} ~ x", data), fit(f"I({left}) ~ x", data))


def test_the_longest_formula_is_read():
    y = np.random.default_rng(0).standard_normal(3100)
    assert "nobs=2600" in repr(SPBK(y, lags=500))
