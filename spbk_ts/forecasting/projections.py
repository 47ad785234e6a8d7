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
from spbk_ts.runs import ranges
from spbk_ts.smoothing.options import Options
from spbk_ts.state import Fit, refit
from spbk_ts.timeline.steps import Steps


def _led(values: Array, lead: int, offsets: Array) -> Array:
    """Within each series."""
    rows = np.arange(len(values)) + lead
    return np.asarray(take(values, np.where(rows < offsets[1:].repeat(np.diff(offsets)), rows, -1)))


def _is_led(term: Term) -> bool:
    """Whether a term goes ahead with the response, as an exposure and the calendar do."""
    return term.is_offset or not columns_of([term])


def _projection(formula: Formula, design: Design, lead: int, cumulative: bool) -> tuple[Formula, Design]:
    """The response so many steps later, or its sum up to then. The calendar and any exposure are those of that step.

    The errors get no process: theirs is not that of the model, and filtering would bring later predictors in.
    """
    y = as_numbers(formula.response, design.values[formula.response.code])
    values = np.sum([_led(y, k, design.table.offsets) for k in range(0 if cumulative else lead, lead + 1)], axis=0)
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

    def on(rows: Design) -> tuple[Fit, Means]:
        try:
            fit = refit(formula, replace(options, debias=False), rows).fit
        except DataError as error:
            raise DataError(f"The projection for step {step} cannot be fitted. {error}") from error
        led = replace(variable, formula=fit.formula, design=fit.design)
        scenarios = Scenarios(fit, led, led.changed_terms((nearest,)), on_link=False)
        return fit, scenarios.means(Change(np.array([*shocks, 0.0]), True, (nearest,)), of_process=True).against_last()

    fit, found = on(design)
    warn_about(fit)
    if not (options.debias and formula.fixed_levels and variable.formula.own_lags):
        return found
    # The half-panel jackknife (Mei, Sheng and Shi, 2023), as a projection has no dynamics to follow the bias through.
    counts = design.rows_by_series
    early = ranges(0 * counts, counts) < counts.repeat(counts) / 2
    halves = [on(design.only(half))[1] for half in (early, ~early)]
    gap = np.mean([half.estimate - half.bias for half in halves], axis=0) - (found.estimate - found.bias)
    variances = np.sum([half.interval.std_err**2 for half in halves], axis=0) / 4  # of their mean, which is the larger
    widened = np.sqrt(np.maximum(variances / np.maximum(found.interval.std_err**2, 1e-300), 1))
    return Means(found.estimate - gap, found.bias, found.factor * widened[:, None])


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
