"""The oracle smoother (2.9) and the efficiency (6.1)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.formula.formula import find, find_smooth
from spbk_ts.smoothing.curve import Curve
from spbk_ts.smoothing.methods import METHODS
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.state import Fit
from spbk_ts.threads import one_blas_thread

Truth = Mapping[Any, Callable[[Array], Any]]


@dataclass(frozen=True, eq=False)
class TrueComponent:
    """A true component, centred on the sample if its estimate is."""

    name: str
    function: Callable[[Array], Any]
    mean: float = 0.0

    def __call__(self, x: Array) -> Array:
        try:
            values = np.asarray(self.function(x.copy()), dtype=float)
        except (TypeError, ValueError) as error:
            raise SPBKError(f"The truth for {self.name} must be a function of an array: {error}") from error
        if values.shape not in ((), x.shape) or not np.isfinite(values).all():
            raise SPBKError(f"The truth for {self.name} must give one finite value for each x.")
        return np.broadcast_to(values, x.shape) - self.mean


def true_components(fit: Fit, truth: Truth, complete: bool) -> dict[int, TrueComponent]:
    """The true components by their position among the smooth terms."""
    if not isinstance(truth, Mapping) or not all(map(callable, truth.values())):
        raise SPBKError("truth must map terms to functions, as in {'lag(y, 1)': np.sin}.")
    linear, found = [term.name for term in fit.formula.linear], {}
    for name, function in truth.items():
        if find(name, linear) is None:
            j = find_smooth(name, fit.formula)
            raw = TrueComponent(fit.formula.smooth[j].name, function)
            found[j] = replace(raw, mean=raw(fit.predictors.support(j)).mean() * fit.formula.smooth[j].centred)
    missing = [term.name for j, term in enumerate(fit.formula.smooth) if j not in found]
    if complete and missing:
        raise SPBKError(f"The oracle needs every true component, but truth lacks {', '.join(missing)}.")
    return found


@one_blas_thread()
def oracle_smoothers(fit: Fit, truth: Mapping[int, TrueComponent]) -> list[tuple[Curve, Array]]:
    """For each term, the fit's own second stage on the oracle responses (2.8), and its values on the sample."""
    given, found = fit.predictors, fit.estimate
    true = [truth[j](x) * (by.column if (by := given.multipliers.get(j)) else 1) for j, x in enumerate(given.smooth)]
    total = given.with_offset(
        sum(true, given.linear_effect(found.linear_coefs, found.linear_means))
    ) + found.group_total(given)

    def alone(j: int) -> Predictors:
        own = Predictors([given.smooth[j]], [], given.count, offset=total - true[j] + found.mean, weights=given.weights)
        own = replace(own, dependence=given.dependence)
        return replace(own, multipliers={0: given.multipliers[j]}, variables=own) if j in given.multipliers else own

    return [
        METHODS[fit.options.method].oracle(fit.response, alone(j), replace(fit.options, terms=[term]), fit.family)
        for j, term in enumerate(fit.options.terms)
    ]


def efficiency_frame(fit: Fit, truth: Truth | None) -> pd.DataFrame:
    """The estimated efficiency, or (6.1) with the average squared errors behind it."""
    index, components = (
        pd.Index([term.name for term in fit.formula.smooth], name="term"),
        fit.estimate.components,
    )
    if truth is None:
        return pd.DataFrame({"efficiency": [component.efficiency for component in components]}, index, dtype=float)
    true, rows = true_components(fit, truth, complete=True), []
    for j, (curve, oracle) in enumerate(oracle_smoothers(fit, true)):
        x = fit.predictors.support(j)
        oracle = curve(x) if j in fit.predictors.multipliers else oracle
        fits = np.array([components[j].pilot(x), components[j].estimate(x), oracle])
        errors = np.mean((fits - true[j](x)) ** 2, axis=1)
        rows.append([np.sqrt(errors[2] / errors[1]) if errors[1] else np.nan, *errors])
    return pd.DataFrame(rows, index, ["efficiency", "ase_pilot", "ase_estimate", "ase_oracle"], dtype=float)


def narrow_message(fit: Fit) -> str | None:
    """What to say if the interval (2.13), which takes the other components as known, is much too narrow."""
    pairs = zip(fit.estimate.components, fit.formula.smooth, strict=True)
    narrow = sorted((component.efficiency, term.name) for component, term in pairs if component.too_narrow)
    if not narrow:
        return None
    more = f" and {len(narrow) - 1} more" if len(narrow) > 1 else ""
    return (
        f"The interval (2.13) is much too narrow for {narrow[0][1]}{more}: its estimated oracle efficiency is "
        f"{narrow[0][0]:.2f}. Use method='adaptive', whose intervals allow for the other components' error."
    )
