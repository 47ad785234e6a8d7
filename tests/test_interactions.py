"""How interactions are written, who keeps what they share, and which are refused."""

import pickle
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import fit, notes, regimes
from numpy.testing import assert_allclose

from spbk_ts import SPBK, DataError, FormulaError, SPBKError, UnknownTermError
from spbk_ts.smoothing.spline import additivity

DATA = regimes()


def linear(values):
    """So that patsy reads our formulas."""
    return values


@pytest.mark.parametrize(
    "terms",
    [
        "linear(x):linear(z)",
        "linear(x) * linear(z)",
        "linear(x):C(g)",
        "linear(x) * C(g)",
        "C(g):C(b)",
        "C(g) + C(g):C(b)",
        "C(g) * C(b)",
        "C(g) * C(b) * linear(x)",
        "C(g, Treatment('b')) * linear(x)",
        "(linear(x) + linear(z)):C(g)",
    ],
)
def test_without_curves_the_names_and_coefficients_are_patsys(terms):
    ours = SPBK.from_formula(f"y ~ {terms}", DATA, namespace={"linear": None}).fit()
    theirs = smf.ols(f"y ~ {terms}", DATA).fit(cov_type="HC3")
    assert sorted(ours.params.index) == sorted(theirs.params.index)
    assert_allclose(ours.params, theirs.params[ours.params.index], atol=1e-9)
    assert_allclose(ours.bse, theirs.bse[ours.params.index], rtol=0.05)


def test_and_under_a_family_those_of_the_glm():
    formula = "c ~ linear(x) * linear(z) + linear(x):C(g)"
    ours, theirs = fit(formula, DATA, family="poisson"), smf.glm(formula, DATA, family=sm.families.Poisson()).fit()
    assert_allclose(ours.params, theirs.params[ours.params.index], atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "curves", "coefficients"),
    [
        ("x:linear(z)", ["x:linear(z)"], []),
        ("x * linear(z)", ["x", "x:linear(z)"], ["linear(z)"]),
        ("x:C(b)", ["x:C(b)[False]", "x:C(b)[True]"], []),
        ("x * C(b)", ["x", "x:C(b)[T.True]"], ["C(b)[T.True]"]),
        ("x:linear(lag(y, [1, 2]))", ["x:linear(lag(y, 1))", "x:linear(lag(y, 2))"], []),
        ("lag(y, [1, 2]):linear(z)", ["lag(y, 1):linear(z)", "lag(y, 2):linear(z)"], ["linear(z)"]),
    ],
)
def test_the_curves_and_coefficients_of_an_interaction(terms, curves, coefficients):
    results = fit(f"y ~ {terms}", DATA)
    assert list(results.terms) == curves and list(results.params.index[1:]) == coefficients


def test_a_coefficient_is_centred_only_if_its_multiplier_enters_by_itself():
    term, x = "x:linear(lag(y, 1))", DATA["x"][1:]
    whole, split = (fit(f"y ~ z:C(g) + {term}{more}", DATA) for more in ("", " + linear(lag(y, 1))"))
    assert whole.component(term, x)["estimate"].mean() == pytest.approx(0.3, abs=0.06)
    assert split.component(term, x)["estimate"].mean() == pytest.approx(0, abs=1e-9)
    assert split.params["linear(lag(y, 1))"] == pytest.approx(0.3, abs=0.06)
    assert_allclose(whole.fittedvalues, split.fittedvalues, atol=0.1)
    assert "Centred" in notes(split) and "Centred" not in notes(whole)
    assert fit(f"y ~ lag(y, 1) + {term}", DATA).component(term, x)["estimate"].mean() == pytest.approx(0, abs=1e-9)


def test_a_part_that_two_interactions_hold_becomes_a_term():
    results = fit("y ~ z:C(g) + z:C(b)", DATA)
    assert "z" in results.terms and "z:C(g)[T.b]" in results.terms
    assert "Added, since several interactions would each hold it: z" in notes(results)


@pytest.mark.parametrize(
    "terms", [("x", "x:linear(z)", "linear(z)"), ("z:C(g)", "C(g)", "z"), ("x:C(g)", "z:C(g)", "x:linear(lag(y, 1))")]
)
def test_the_order_of_terms_and_factors_does_not_matter(terms):
    first = fit("y ~ " + " + ".join(terms), DATA)
    turned = [":".join(term.split(":")[::-1]) for term in terms]
    for order in [*permutations(terms), turned]:
        other = fit("y ~ " + " + ".join(order), DATA)
        assert_allclose(other.fittedvalues, first.fittedvalues, atol=1e-7)
        for term in first.terms:
            assert_allclose(other.component(term), first.component(term), atol=1e-7)


def test_the_levels_share_a_name_for_tests_but_not_for_numbers():
    results = fit("y ~ z:C(g)", DATA)
    assert results.test_component("z:C(g)", rng=0).term == "z:C(g)"
    with pytest.raises(UnknownTermError, match=r"Choose one of: z:C\(g\)\[a\], "):
        results.component("z:C(g)")


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ("x:z", FormulaError, r"write x:linear\(z\)"),
        ("x:trend()", FormulaError, r"write linear\(x\):trend\(\)"),
        ("x:linear(one)", DataError, "constant"),
        ("x:C(one)", DataError, "one"),
        ("x:C(rare)", DataError, r"x:C\(rare\)\[True\] has too few rows"),
        ("x + x:C(~rare)", DataError, "baseline level"),
        ("x + x:linear(x)", DataError, "cannot be told apart"),
        ("x + x:linear(np.sin(x))", DataError, "cannot be told apart"),
        ("x:linear(z) + z:linear(x)", DataError, "not identified"),
        ("x:linear(z) + x:linear(2 * z)", DataError, "not identified"),
        ("x + x:linear(z + 1e5)", DataError, r"inside center\(\)"),
        ("C(g) * C(rare)", DataError, "never occurs"),
        ("x:linear(y)", SPBKError, "response"),
        ("x:offset(z)", FormulaError, "offset"),
    ],
)
def test_what_the_data_cannot_tell_is_refused(terms, error, message):
    data = DATA.assign(one=1.0, rare=(DATA["g"] == "a") & (np.arange(len(DATA)) < 20))
    with pytest.raises(error, match=message):
        fit(f"y ~ {terms}", data)


def test_the_papers_method_takes_products_but_no_varying_curve():
    assert "linear(z):C(b)[T.True]" in fit("y ~ x + linear(z) * C(b)", DATA, "paper").params
    with pytest.raises(SPBKError, match="paper"):
        fit("y ~ x:linear(z)", DATA, "paper")


@pytest.mark.parametrize("term", ["x:C(weekend)", "linear(x):C(weekend)", "x:linear(weekend)"])
def test_a_curve_for_each_level_fits_beside_dummies_that_span_the_levels(term):
    rng, day = np.random.default_rng(0), np.arange(1000) % 7
    data = pd.DataFrame({"x": rng.uniform(-2, 2, 1000), "day": day, "weekend": 1.0 * (day > 4)})
    mean = day / 3 + data["weekend"] * data["x"]
    results = fit(f"y ~ C(day) + {term}", data.assign(y=mean + 0.3 * rng.standard_normal(1000)))
    assert np.sqrt(np.mean((results.fittedvalues - mean) ** 2)) < 0.06
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(data), results.fittedvalues)
    assert results.params["C(day)[T.6]"] == pytest.approx(2, abs=0.15) and "C(day)" in str(results.summary())


def test_limits_count_what_terms_expand_to():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.random(20_000), "x": rng.random(20_000), "g": np.arange(20_000) % 1000})
    with pytest.raises(DataError, match="1,000 curves; the limit is 500"):
        SPBK.from_formula("y ~ x:C(g)", data)
    with pytest.raises(SPBKError, match="11,175 pairs"):
        fit("y ~ linear(lag(y, range(1, 151)))", data[:600]).test_additivity()


def test_a_long_test_of_additivity_shows_its_progress(capsys, monkeypatch):
    monkeypatch.setattr(additivity, "_SECONDS_BEFORE_PROGRESS", 0)
    results = fit("y ~ x + z + lag(y, 1)", DATA)
    quiet = results.test_additivity(progress=False)
    assert not capsys.readouterr().err
    assert results.test_additivity().equals(quiet) and "pairs" in capsys.readouterr().err
