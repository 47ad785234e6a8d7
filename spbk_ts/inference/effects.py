"""The effect of a variable: how the model's mean changes if it has one value rather than another."""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.variables import Change, Variable
from spbk_ts.exceptions import ExtrapolationWarning, SPBKError, warn
from spbk_ts.formula.constants import static_value
from spbk_ts.formula.syntax import parse
from spbk_ts.inference.contrasts import Means, Scenarios
from spbk_ts.inference.intervals import Interval, band_quantile
from spbk_ts.inputs.columns import categories, is_numeric, plain
from spbk_ts.inputs.frames import as_pandas
from spbk_ts.smoothing.grid import can_curve
from spbk_ts.state import Fit

SCALES = ("link", "response", "ratio")
_POINTS = 100


def chosen_lags(variable: Variable, lags: Any) -> tuple[int, ...] | None:
    if lags is None:
        chosen = variable.lags
    elif variable.lags is not None:
        raise SPBKError(f"{variable.name} already names its lag. Give the variable itself, or leave lags out.")
    else:
        chosen = tuple(
            arguments.whole("A lag", lag, 0) for lag in (lags if pd.api.types.is_list_like(lags) else [lags])
        )
    if chosen is not None and (not chosen or variable.can_be_split_by_lag and set(chosen) - set(variable.lags_read)):
        read = ", ".join(map(str, variable.lags_read))
        raise SPBKError(
            f"The model reads {variable.name} at lags {read}; lags must be among those, not {list(chosen)}."
        )
    return chosen


def levels_of(variable: Variable) -> list[Any] | None:
    """The values of a variable that has only a few, with a factor's baseline first."""
    if variable.factor is not None:
        return list(variable.factor.levels)
    if not is_numeric(variable.values) and not isinstance(variable.values, pd.Categorical):
        raise SPBKError(
            f"{variable.name} holds dates, which have no effect of their own. Name one of its terms instead."
        )
    return None if is_numeric(variable.values) and can_curve(variable.known) else categories(variable.known)[1]


def _possible_changes(chance: Interval, quantile: float) -> tuple[float, float]:
    """A chance can fall only to 0 and rise only to 1, from anywhere within its interval."""
    lower, upper = np.clip(chance.estimate - chance.bias + quantile * chance.std_err * [-1, 1], 0, 1)
    return -upper, 1 - lower


@dataclass(frozen=True, eq=False)
class Question:
    """The effect of a `variable` at some `lags`, against a `reference`, on a `scale`."""

    fit: Fit
    variable: Variable
    reference: Any
    lags: tuple[int, ...] | None
    scale: str

    @classmethod
    def of(cls, fit: Fit, variable: Variable, reference: Any, lags: Any, scale: str) -> "Question":
        arguments.one_of("scale", scale, SCALES)
        levels = levels_of(variable)
        if reference is None:
            is_factor = levels and (variable.factor or not is_numeric(variable.values))
            reference = levels[0] if levels and is_factor else float(np.median(variable.known))
        elif pd.api.types.is_list_like(reference):
            raise SPBKError("reference must be a single value.")
        return cls(fit, variable, reference, chosen_lags(variable, lags), scale)

    @property
    def is_categorical(self) -> bool:
        return self.variable.factor is not None or not is_numeric(self.variable.values)

    def points(self, at: Any) -> pd.Index:
        known, levels = self.variable.known, levels_of(self.variable)
        if at is None:
            at = np.linspace(known.min(), known.max(), _POINTS) if levels is None else levels
        at = as_pandas(at)
        at = (
            [plain(v) for v in (at if pd.api.types.is_list_like(at) else [at])]
            if self.is_categorical
            else arguments.points("at", at)
        )
        if not len(at) or pd.isna(at).any():
            raise SPBKError("at must hold one value or more, none of them missing.")
        return pd.Index(at, name=self.variable.name)

    def _numbers(self, values: list[Any]) -> Array:
        """As a `Change` takes them."""
        column, levels = self.variable.values, levels_of(self.variable) or []
        if not self.is_categorical:
            return np.append(values[:-1], arguments.number("reference", values[-1]))
        if unknown := [value for value in map(plain, values) if value not in levels]:
            known = ", ".join(map(repr, levels[:12])) + ", ..." * (len(levels) > 12)
            raise SPBKError(f"{self.variable.name} is never {unknown[0]!r} in the fitted data. Its values are {known}.")
        own = [levels[levels.index(plain(value))] for value in values]
        return np.array(own, float) if is_numeric(column) else np.array([list(column.categories).index(v) for v in own])

    @property
    def _response_is_a_logarithm(self) -> bool:
        node, formula = parse(self.fit.formula.response.code), self.fit.formula
        return (
            formula.family.least_squares
            and isinstance(node, ast.Call)
            and static_value(node.func, formula.scope) is np.log
        )

    def contrast(self, at: pd.Index) -> tuple[Means, Means]:
        """The differences from the reference, and the mean at the reference. A ratio comes as its logarithm."""
        change, variable = Change(self._numbers([*at, self.reference]), False, self.lags), self.variable
        on_link = self.scale == "link" or self.scale == "ratio" and self._response_is_a_logarithm
        if self.scale == "ratio" and not on_link and self.fit.family.link == "identity":
            raise SPBKError("A ratio needs a link, or a response in np.log(). Use scale='response' for a difference.")
        means = Scenarios(self.fit, variable, variable.changed_terms(self.lags), on_link).means(change)
        means = means.logarithm() if self.scale == "ratio" and not on_link else means
        found = means.against_last()
        for part in (found.estimate, found.bias, found.factor):
            part[change.values[:-1] == change.values[-1]] = 0  # rather than rounding errors
        if np.ptp(change.values) and not self.is_categorical and not found.factor.any() and not found.estimate.any():
            self._refuse_changes_only()
        return found, means.last()

    def _refuse_changes_only(self) -> None:
        variable = self.variable
        if self.lags is None and all(len(variable.lags_of(term)) > 1 for term in variable.terms):
            raise SPBKError(
                f"The model reads only changes in {variable.name}, so its level has no effect. Ask for that of the "
                f"change, as in effect({variable.terms[0].name!r}); or give lags."
            )

    def outside(self, at: pd.Index) -> Array:
        """Which contrasts involve a value beyond the data. The caller is warned of them."""
        if self.is_categorical:
            return np.zeros(len(at), bool)
        known, values = self.variable.known, np.append(at, self.reference)
        if (beyond := (values < known.min()) | (values > known.max())).any():
            warn(
                f"{values[beyond][0]:g} lies outside the data, in which {self.variable.name} runs from {known.min():g} "
                f"to {known.max():g}. Effects there take each term to go on as a line, and a curve's have no interval.",
                ExtrapolationWarning,
            )
        return beyond[:-1] | beyond[-1]

    def frame(self, at: pd.Index, alpha: float, simultaneous: bool = False) -> pd.DataFrame:
        differences, at_reference = self.contrast(at)
        found, outside = differences.interval, self.outside(at)
        curved = any(term.has_curve for term in self.variable.changed_terms(self.lags))
        quantile = self.fit.estimate.cov_type.quantile(alpha)
        quantile = max(quantile, band_quantile(found, alpha)) if simultaneous else quantile
        error = np.where(outside & curved, np.nan, found.std_err)
        estimate, limits = found.estimate, found.estimate - found.bias + quantile * np.outer([-1, 1], error)
        if self.scale == "ratio":
            estimate, error, limits = np.exp(estimate), np.exp(estimate) * error, np.exp(limits)
        elif self.scale == "response" and self.fit.family.name == "binomial":
            limits = np.clip(limits, *_possible_changes(at_reference.interval, quantile))
        return pd.DataFrame(np.column_stack([estimate, error, *limits]), at, ["estimate", "std_err", "lower", "upper"])
