"""Is a component zero, constant or linear? The tests of a fitted model's terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.smoothing.methods import options_for_tests
from spbk_ts.smoothing.pipeline import estimate
from spbk_ts.smoothing.spline.glr import bootstrap, quick_pvalue
from spbk_ts.state import Fit

NULLS = ("zero", "constant", "linear")


@dataclass(frozen=True)
class ComponentTest:
    """The outcome of `SPBKResults.test_component`.

    Attributes
    ----------
    term, null : str
        What was tested.
    statistic : float
        (n/2) log(RSS under the null / RSS under the alternative).
    pvalue : float
        The share of bootstrap statistics at least as large; never below 1 / (replications + 1).
    replications : int
        The number of bootstrap samples.
    """

    term: str
    null: str
    statistic: float
    pvalue: float
    replications: int


def quick_pvalues(fit: Fit, nulls: Sequence[str] = ("zero", "linear")) -> Array:
    """A row per smooth term, with its p-value for each null."""
    found = [component.evidence for component in fit.estimate.components]
    if None in found:
        pilot = estimate(fit.response, fit.predictors, options_for_tests(fit.options), fit.formula.family)
        found = [component.evidence for component in pilot[0].components]
    return np.array(
        [[quick_pvalue(evidence, fit.design.nobs, null) for null in nulls] for evidence in found if evidence]
    )


def bootstrap_test(
    fit: Fit, curves: list[int], null: str, replications: int, rng: np.random.Generator
) -> ComponentTest:
    """The test of one curve, or of all levels of an interaction, calibrated by a wild bootstrap."""
    term = fit.formula.smooth[curves[0]]
    name = term.name if len(curves) == 1 else term.group
    if null == "linear" and term.cycle_length:
        raise SPBKError(f"{name} closes on itself, so it cannot be a line. Test null='zero'.")
    options, cov_type = options_for_tests(fit.options), fit.estimate.cov_type
    data = fit.response, fit.predictors, options, fit.formula.family
    return ComponentTest(name, null, *bootstrap(*data, cov_type, curves, null, replications, rng), replications)
