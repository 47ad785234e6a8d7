"""Local projections (Jordà, 2005): the formula fitted anew with the response led by each step."""

from dataclasses import replace

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.builder import Design
from spbk_ts.design.checks import Sample
from spbk_ts.design.variables import Change, Variable
from spbk_ts.exceptions import DataError, SPBKError
from spbk_ts.forecasting.impulse import ImpulseResponse
from spbk_ts.forecasting.shocks import is_response, require_numeric, warn_if_outside
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.terms import Term, as_numbers, columns_of
from spbk_ts.inference.cautions import warn_about
from spbk_ts.inference.contrasts import Means, Scenarios
from spbk_ts.inputs.columns import take
from spbk_ts.smoothing.options import Options
from spbk_ts.state import refit
from spbk_ts.timeline.steps import Steps


def _led(values: Array, lead: int) -> Array:
    return np.append(values[lead:], np.full(min(lead, len(values)), np.nan))


def _is_led(term: Term) -> bool:
    """Whether a term goes ahead with the response, as an exposure and the calendar do."""
    return term.is_offset or not columns_of([term])


def _projection(formula: Formula, design: Design, lead: int, cumulative: bool) -> tuple[Formula, Design]:
    """The response so many steps later, or its sum up to then. The calendar and any exposure are those of that step.

    The errors get no process: theirs is not that of the model, and filtering would bring later predictors in.
    """
    y = as_numbers(formula.response, design.values[formula.response.code])
    values = np.sum([_led(y, k) for k in range(0 if cumulative else lead, lead + 1)], axis=0)
    response = replace(formula.response, code=f"I({formula.response.code})", levels=())
    terms = tuple(replace(term, shift=term.shift - lead) if _is_led(term) else term for term in formula.terms)
    rows = design.rows.array
    rows = rows[~np.isnan(values[rows])]
    for term in filter(_is_led, terms):
        rows = rows[~np.asarray(pd.isna(take(design.values[term.code], rows - term.shift)))]
    led = replace(formula, response=response, terms=terms, ar_lags=(), ma_lags=())
    return led, Design(design.table, design.values | {response.code: values}, Steps.of(rows))


def _average_change(variable: Variable, options: Options, shocks: list[float], step: int, cumulative: bool) -> Means:
    """If the nearest lag of the variable is 2, say, then step 2 is the model itself."""
    nearest = variable.lags_read[0]
    formula, design = _projection(variable.formula, variable.design, step - nearest, cumulative)
    try:
        fit = refit(formula, options, design).fit
    except DataError as error:
        raise DataError(f"The projection for step {step} cannot be fitted. {error}") from error
    warn_about(fit)
    led = replace(variable, formula=fit.formula, design=fit.design)
    scenarios = Scenarios(fit, led, led.changed_terms((nearest,)), on_link=False)
    return scenarios.means(Change(np.array([*shocks, 0.0]), True, (nearest,)), of_process=True).against_last()


def local_projections(
    sample: Sample, variable: Variable, options: Options, steps: int, shocks: list[float], cumulative: bool
) -> ImpulseResponse:
    own, family = is_response(variable, sample.formula), sample.formula.family
    require_numeric(variable)
    if cumulative and family.bounded:
        raise SPBKError("A sum of yes-or-no responses is not yes or no. Add up the responses of cumulative=False.")
    if steps >= sample.design.nobs:
        raise DataError(f"{steps} steps are too many for {sample.design.nobs} rows.")
    warn_if_outside(variable, shocks)
    estimate, centre, error = np.zeros((3, steps + 1, len(shocks)))
    for step in range(variable.lags_read[0], steps + 1):
        found = _average_change(variable, options, shocks, step, cumulative).interval
        estimate[step], centre[step], error[step] = found.estimate, found.estimate - found.bias, found.std_err
    for values in (estimate, centre) if own else ():
        values[: None if cumulative else 1] += shocks
    frame = pd.DataFrame(estimate, pd.RangeIndex(steps + 1, name="horizon"), pd.Index(shocks, name="shock"))
    return ImpulseResponse(frame, sample.formula.response.name, None, variable.name, (centre, error), cumulative)
