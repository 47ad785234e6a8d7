"""Are some components zero, constant or linear? The tests of a fitted model's terms."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.variables import Variable
from spbk_ts.exceptions import FormulaError, SPBKError
from spbk_ts.formula.formula import Formula, find, find_curves
from spbk_ts.formula.inverse import driven_columns
from spbk_ts.formula.parser import term_names
from spbk_ts.formula.terms import Term
from spbk_ts.inference.groups import GroupTerm
from spbk_ts.inference.wald import wald_test
from spbk_ts.smoothing.component import Evidence
from spbk_ts.smoothing.methods import options_for_tests
from spbk_ts.smoothing.pipeline import estimate
from spbk_ts.smoothing.spline.glr import bootstrap, quick_pvalue
from spbk_ts.smoothing.spline.group_test import group_bootstrap
from spbk_ts.state import Fit

_BEYOND_DOUBT = 0.0003  # such a p-value shows as 0.000, whatever the lines without weights say
NULLS = ("zero", "constant", "linear")


@dataclass(frozen=True)
class ComponentTest:
    """The outcome of `SPBKResults.test_component` and `SPBKResults.test_causality`.

    Attributes
    ----------
    term, null : str
        What was tested.
    statistic : float
        (n/2) log(RSS under the null / RSS under the alternative); if no curve is tested, the F statistic. For the
        effects of groups, the size of their scores over its mean under the null.
    pvalue : float
        The share of bootstrap statistics at least as large; never below 1 / (replications + 1).
    replications : int
        The number of bootstrap samples; 0 for an F test.
    """

    term: str
    null: str
    statistic: float
    pvalue: float
    replications: int

    def __repr__(self) -> str:
        return (
            f"ComponentTest(term={self.term!r}, null={self.null!r}, statistic={self.statistic:.4g}, "
            f"pvalue={self.pvalue:.3g}, replications={self.replications})"
        )


def quick_pvalues(fit: Fit, nulls: Sequence[str] = ("zero", "linear")) -> Array:
    """A row per smooth term, with its p-value for each null."""
    options, data = options_for_tests(fit.options), (fit.response, fit.predictors)
    found = fit.estimate if options is fit.options else estimate(*data, options, fit.formula.family)[0]

    def table(unweighted: Sequence[Evidence | None]) -> Array:
        pairs = zip((component.evidence for component in found.components), unweighted, strict=True)
        return np.array(
            [[quick_pvalue(one, fit.design.nobs, null, other) for null in nulls] for one, other in pairs if one]
        )

    pvalues = table([None] * len(found.components))
    if found.weighted and (pvalues[:, [null != "linear" for null in nulls]] > _BEYOND_DOUBT).any():
        plain = estimate(*data, replace(options, reweight=False), fit.formula.family)[0]
        return table([component.evidence for component in plain.components])
    return pvalues


def _named(name: Any, formula: Formula) -> list[Term]:
    """The effect of this name, or all those of an interaction. A line or a factor also answers to its variable."""
    for spelling in (name, f"linear({name})", f"C({name})"):
        for names in ([term.name for term in formula.effects], [term.group for term in formula.effects]):
            if (place := find(spelling, names)) is not None:
                return [term for term, own in zip(formula.effects, names, strict=True) if own == names[place]]
    return []


def find_terms(names: Any, formula: Formula, namespace: Mapping[str, Any]) -> list[Term]:
    """The effects that a name, a list of names, or a part of a formula stands for."""
    found, listed = list[Term](), pd.api.types.is_list_like(names)
    for name in names if listed else [names]:
        own = _named(name, formula)
        if not own and isinstance(name, str):
            with suppress(FormulaError):
                parts = term_names(name, namespace)
                if len(parts) > 1 or parts and _named(parts[0], formula):
                    own = find_terms(parts, formula, namespace) if parts != [name] else []
        if not own or not listed and len(own) == 1 and len(own[0].coefficient_names) == 1:
            find_curves(name, formula)  # which says what is wrong
        found += [term for term in own if term not in found]
    if not found:
        raise SPBKError("Name at least one term to test.")
    return found


def _wald(fit: Fit, name: str, null: str, linear: Array) -> ComponentTest:
    restrictions = np.eye(len(fit.estimate.params))[1 + linear]
    found = wald_test(fit, restrictions, None, None, True, None, True)
    return ComponentTest(name, null, float(found.statistic), float(found.pvalue), 0)


def joint_test(fit: Fit, terms: list[Term], null: str, replications: int, rng: np.random.Generator) -> ComponentTest:
    """A wild bootstrap if there are curves among the terms, and otherwise an F test."""
    formula, whole = fit.formula, [t.group for t in fit.formula.effects if t not in terms]
    several = Counter(term.group for term in terms)
    name = " + ".join(
        dict.fromkeys(t.group if several[t.group] > 1 and t.group not in whole else t.name for t in terms)
    )
    for term in terms:
        if null == "linear" and term.cycle_length:
            raise SPBKError(f"{term.group} closes on itself, so it cannot be a line. Test null='zero'.")
        if term.is_offset:
            raise SPBKError(f"{term.name} has a coefficient of 1, which is not estimated and cannot be tested.")
    curves = [j for j, term in enumerate(formula.smooth) if term in terms]
    names = {name for term in terms for name in term.coefficient_names}
    linear = np.flatnonzero([name in names for name in formula.coefficient_names])
    if not curves:
        if null == "linear":
            raise SPBKError(f"{name} is linear already. Test null='zero'.")
        return _wald(fit, name, null, linear)
    data = fit.response, fit.predictors, options_for_tests(fit.options), formula.family, fit.estimate.cov_type
    return ComponentTest(name, null, *bootstrap(*data, curves, linear, null, replications, rng), replications)


def group_test(term: GroupTerm, null: str, replications: int, rng: np.random.Generator) -> ComponentTest:
    """That all groups share the common level, slope or curve."""
    if null == "linear":
        raise SPBKError(f"{term.name} can be tested only for being zero, which is that the groups do not differ.")
    fit, basis = term.fit, term.effects.basis
    groups, without = fit.predictors.groupings[term.k], replace(fit.predictors, groupings=term.left_out())
    functions = (basis(groups) / np.sqrt(np.maximum(basis.roughness, 1))[:, None])[term.functions]
    found = group_bootstrap(
        fit.response, without, fit.options, fit.formula.family, groups, functions, replications, rng
    )
    return ComponentTest(term.name, null, *found, replications)


def causality_test(fit: Fit, variable: Variable, replications: int, rng: np.random.Generator) -> ComponentTest:
    """Of all effects that read the variable's past."""
    if variable.column in driven_columns(fit.formula):
        raise SPBKError(f"{variable.name} is the response. To test its own lags, give them to test_component.")
    past = {term.name for term in variable.terms if variable.reads_the_past(term) and not term.is_offset}
    if variable.lags is not None:
        past &= {term.name for term in variable.changed_terms(variable.lags)}
    if not (terms := [term for term in fit.formula.effects if any(part.name in past for part in term.parts)]):
        raise SPBKError(
            f"The model has no lag of {variable.name}, so it cannot say whether its past helps to predict. Add some, "
            f"as in lag({variable.name}, [1, 2]); or test its present value with test_component."
        )
    return joint_test(fit, terms, "zero", replications, rng)
