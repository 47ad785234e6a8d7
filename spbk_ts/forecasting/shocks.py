"""The shocks of an impulse response: their usual size, and what they can be added to."""

from typing import Any

import numpy as np

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.variables import Variable
from spbk_ts.exceptions import ExtrapolationWarning, SPBKError, warn
from spbk_ts.forecasting.stretches import goes_on_by_changes
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.inverse import driven_columns
from spbk_ts.formula.syntax import CLOCKS, SERIES, columns_in
from spbk_ts.inputs.columns import is_numeric
from spbk_ts.state import State

_MOSTLY_OUTSIDE = 0.25  # of the shocked values


def read_shocks(shock: Any) -> list[float]:
    if not (shocks := [arguments.number("shock", size) for size in np.ravel(shock).tolist()]):
        raise SPBKError("Give at least one shock and one history.")
    return shocks


def require_numeric(variable: Variable) -> None:
    if not is_numeric(variable.values) or variable.factor is not None:
        raise SPBKError(f"{variable.name} enters as categories, to which no shock can be added. Use effect() instead.")
    if variable.lags is not None:
        raise SPBKError(f"A shock comes at step 0, so variable must be without a lag, not {variable.name}.")
    if variable.column in CLOCKS:
        raise SPBKError(f"{variable.name} is time itself, to which no shock can be added.")


def is_response(variable: Variable, formula: Formula) -> bool:
    """Whether the variable is the response. One that only enters the response's expression is refused."""
    if variable.code == formula.response.code:
        return True
    if set(columns_in(variable.code)) & set(driven_columns(formula)):
        raise SPBKError(
            f"{variable.name} is made of the response, which can be shocked only as {formula.response.name}."
        )
    return False


def usual_shocks(state: State, variable: Variable | None) -> Array:
    if variable is not None:
        if not goes_on_by_changes(variable.formula, variable.column, variable.values):
            return variable.known.std() * np.array([1, -1])
        series = variable.design.table.read([SERIES])[SERIES][~np.isnan(variable.values)]
        return np.diff(variable.known)[np.diff(series) == 0].std() * np.array([1, -1])
    innovations = state.fit.estimate.errors is not None and state.fit.family.least_squares
    size = (state.alike_resid if innovations else state.resid).std()
    return (size if state.fit.noise.law.values == "real" else max(np.rint(size), 1)) * np.array([1, -1])


def warn_if_outside(variable: Variable, shocks: list[float], values: Array | None = None) -> None:
    """If a shock takes many of the variable's values, by default all in the data, beyond the range of its curves."""
    known = variable.known
    if not any(term.has_curve for term in variable.terms) or goes_on_by_changes(
        variable.formula, variable.column, variable.values
    ):
        return
    for shock in shocks:
        shocked = (known if values is None else values) + shock
        if (share := np.mean((shocked < known.min()) | (shocked > known.max()))) > _MOSTLY_OUTSIDE:
            warn(
                f"A shock of {shock:+.3g} takes {share:.0%} of the values of {variable.name} outside the data, which "
                f"run from {known.min():.4g} to {known.max():.4g}. Its curves are taken to go on as lines there.",
                ExtrapolationWarning,
            )
            return
