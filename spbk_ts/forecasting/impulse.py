"""Generalised impulse responses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.table import Table
from spbk_ts.design.variables import Variable
from spbk_ts.exceptions import ExplosiveWarning, SPBKError, warn
from spbk_ts.forecasting.cautions import cautions_about, observed
from spbk_ts.forecasting.error_paths import LEAST_PATHS_TO_CENTRE
from spbk_ts.forecasting.future import (
    Future,
    Shock,
    Starts,
    check_steps,
    dates_ahead,
    make_future,
    named_in,
    outside_columns,
    step_labels,
)
from spbk_ts.forecasting.parameter_draws import DRAWS, draw_parameters
from spbk_ts.forecasting.paths import Paths, simulate
from spbk_ts.forecasting.random_inputs import RandomInputs, draw_inputs
from spbk_ts.forecasting.shocks import is_response, read_shocks, require_numeric, usual_shocks, warn_if_outside
from spbk_ts.forecasting.stretches import Stretches
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.syntax import TIME
from spbk_ts.inference.intervals import normal_quantile
from spbk_ts.inputs.columns import is_numeric, take
from spbk_ts.plotting.forecasts import response_plot
from spbk_ts.smoothing.grid import blocks
from spbk_ts.state import Fit, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PATHS_A_DRAW = 40
_BATCH_VALUES = 200_000  # histories are simulated together while their paths stay in the processor's cache


@dataclass(frozen=True, eq=False)
class ImpulseResponse:
    """The outcome of `SPBKResults.impulse_response` and of `SPBK.local_projections`.

    Attributes
    ----------
    responses : DataFrame
        The mean effect at horizons 0, 1, ..., with a column for each shock; or for each history and shock, if a
        list of histories was given.
    name : str
        What responds.
    shocked : str
        What the shock is added to.
    """

    responses: pd.DataFrame
    name: str
    _drawn: Array | None = field(default=None, repr=False, compare=False)  # the responses under each draw of the fit
    shocked: str = ""
    _normal: tuple[Array, Array] | None = field(default=None, repr=False, compare=False)  # or their centres and errors
    _cumulative: bool = False

    @property
    def _title(self) -> str:
        return f"{'Cumulative response' if self._cumulative else 'Response'} of {self.name}"

    def __repr__(self) -> str:
        table = self.responses.to_string(float_format="{:.4g}".format, max_rows=24)
        return f"{self._title}\n{table}" + f"\nThe shock is to {self.shocked}." * bool(self.shocked)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Limits for each response from the error of the fit: the columns of `responses` under "lower" and "upper"."""
        alpha = arguments.probability("alpha", alpha)
        if self._normal is not None:
            limits = self._normal[0] + normal_quantile(alpha) * np.multiply.outer([-1, 1], self._normal[1])
        elif self._drawn is None:
            raise SPBKError("These responses were pickled without their intervals. Compute them again.")
        else:
            limits = np.quantile(self._drawn, [alpha / 2, 1 - alpha / 2], axis=0, method="median_unbiased")
        frames = (pd.DataFrame(values, self.responses.index, self.responses.columns) for values in limits)
        return pd.concat(frames, axis=1, keys=["lower", "upper"])

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Figure:
        """Draw every column of `responses`, with its interval. Projections are points, to draw over simulated lines."""
        limits = None if self._drawn is None and self._normal is None else self.conf_int(alpha)
        return response_plot(self.responses, limits, self._title, self.shocked, self._normal is not None, ax)


def _constant_future(formula: Formula, table: Table, origin: int, steps: int, given: Future | None) -> Future:
    """Time goes on from the origin. Outside variables keep their last values, unless others are given.

    Where each date has a level of its own, the last one is kept: it is the same with and without the shock.
    """
    columns = {name: take(table.columns[name], np.full(steps, origin - 1)) for name in outside_columns(formula)}
    columns |= {} if given is None else given.columns
    if any(term.has_level_per_date for term in formula.terms):
        columns[TIME] = take(table.read([TIME])[TIME], np.full(steps, origin - 1))
    else:
        line = table.timeline.by_date.before(origin)
        if (dates := line.following(steps)) is None and TIME in formula.clocks and origin + steps <= len(table):
            dates = pd.Index(table.read([TIME])[TIME][origin : origin + steps])
        columns |= dates_ahead(formula, line, dates, steps)
    return Future(step_labels(steps), columns, () if given is None else given.absent)


def _draw_inputs(fit: Fit, steps: int, paths: int, rng: np.random.Generator) -> list[RandomInputs]:
    """Many paths under the estimates; a few under every draw of them; and those few under the estimates.

    The last two have the same noise, so their difference is the error of the fit alone. The last are
    repeated until their noise is centred, as that of the others is.
    """
    plain = draw_inputs(fit, steps, paths, rng, fit_error=False)
    few = draw_inputs(fit, steps, int(np.clip(2 * paths // DRAWS, 2, _MOST_PATHS_A_DRAW)), rng, fit_error=False)
    draws = draw_parameters(fit, DRAWS, rng, centred=False)
    drawn = replace(few.repeated(DRAWS), draws=draws, which=np.arange(DRAWS).repeat(len(few)))
    return [plain, drawn, few.repeated(-(-LEAST_PATHS_TO_CENTRE // len(few)))]


def _for_starts(inputs: list[RandomInputs], starts: Starts, stretches: Stretches | None) -> list[RandomInputs]:
    found = [own.repeated(len(starts)) for own in inputs]
    if stretches is None:
        return found
    for k, own in enumerate(inputs):
        count = len(inputs[1]) // DRAWS if k else len(own)
        each = [stretches.paths(count, origin) for origin in starts.origins]
        outside = {name: np.hstack([np.tile(one[name], len(own) // count) for one in each]) for name in each[0]}
        found[k] = replace(found[k], outside=outside)
    return found


def _responses(
    run: Callable[..., Paths], inputs: list[RandomInputs], shocks: list[Shock], stretches: Stretches | None
) -> tuple[Array, Array, Paths]:
    """By history, shock and horizon: the responses, and those under each draw. Last, the paths without a shock."""
    baselines, responses, by_draw = [run(own) for own in inputs], [], []
    for shock in shocks:
        plain, drawn, few = (run(own, shock=shock).values - b.values for own, b in zip(inputs, baselines, strict=True))
        responses.append(plain.mean(axis=2))
        errors = drawn.reshape(*drawn.shape[:2], DRAWS, -1).mean(axis=3) - few.mean(axis=2)[..., None]
        by_draw.append(responses[-1][..., None] + errors + (0 if stretches is None else stretches.errors(plain, DRAWS)))
    return np.stack(responses, axis=1), np.stack(by_draw, axis=1), baselines[0]


class Experiment(NamedTuple):
    """The arguments of `impulse_response` that say what is shocked, and how."""

    shock: Any
    variable: Variable | None
    sustained: bool
    history: Any
    exog: Any


def outside_variable(state: State, experiment: Experiment) -> Variable | None:
    if isinstance(experiment.exog, str):
        raise SPBKError(
            f"exog gives the future of the outside variables. To shock one, write variable={experiment.exog!r}."
        )
    if (variable := experiment.variable) is None or is_response(variable, state.fit.with_given().formula):
        return None
    require_numeric(variable)
    if experiment.exog is not None and variable.formula is not state.fit.formula:
        raise SPBKError(f"With exog, variable must be one of its columns, and no expression such as {variable.name}.")
    return variable


def impulse_responses(
    state: State,
    steps: int,
    experiment: Experiment,
    paths: int,
    level: bool,
    cumulative: bool,
    rng: np.random.Generator,
) -> ImpulseResponse:
    """Mean differences between paths with and without a shock, which share all their other noise."""
    (shock, _, sustained, history, exog), variable = experiment, outside_variable(state, experiment)
    state.fit.check_functions()
    fit, table, timeline = state.fit, state.design.table, state.design.table.timeline
    if variable is not None and variable.formula is not fit.formula:
        fit, table = replace(fit, formula=variable.formula, known_noise=fit.noise), variable.design.table
    fit, sizes = (
        fit.with_given(named_in(exog) or None),
        read_shocks(usual_shocks(state, variable) if shock is None else shock),
    )
    several = isinstance(history, list | tuple | pd.Index | np.ndarray)
    if not (ends := list(history) if several else [history]):
        raise SPBKError("Give at least one shock and one history.")
    horizons = pd.RangeIndex(check_steps(steps) + 1, name="horizon")
    given = make_future(fit.formula, table, len(horizons), exog) if exog is not None else None
    inputs, stretches = _draw_inputs(fit, len(horizons), paths, rng), None
    if variable is not None and (given is None or variable.column not in given.columns):
        stretches = Stretches(
            fit.formula, table, variable.column, len(horizons), () if given is None else given.columns
        )
        warn_if_outside(variable, sizes)
    elif variable is not None and given is not None and is_numeric(ahead := given.columns[variable.column]):
        warn_if_outside(variable, sizes, ahead if sustained else ahead[:1])
    origins = [len(table) if end is None else timeline.steps[timeline.row_of(end)] + 1 for end in ends]
    future = Future.stack([_constant_future(fit.formula, table, origin, len(horizons), given) for origin in origins])
    starts = Starts(state.history, np.zeros(len(origins), int), np.array(origins), future)
    batch = max(_BATCH_VALUES // (len(table) + inputs[1].picks.size + inputs[0].picks.size), 1)
    shocks = [Shock(size, None if variable is None else variable.column, sustained) for size in sizes]
    (name, past), responses, by_draw, explosive = observed(fit.formula, state.design, level), [], [], None
    for some in (starts.take(np.r_[rows]) for rows in blocks(len(starts), batch)):
        run = partial(simulate, fit, table, some, level=level)
        own, drawn, baseline = _responses(run, _for_starts(inputs, some, stretches), shocks, stretches)
        responses += list(own.reshape(-1, len(horizons)))
        by_draw += list(drawn.reshape(-1, len(horizons), DRAWS))
        explosive = explosive or cautions_about(fit, baseline, past, horizons).get(ExplosiveWarning)
    if explosive:
        warn(explosive, ExplosiveWarning)
    labels = pd.Index(sizes, name="shock")
    if several:
        ends = [timeline.labels[-1] if end is None else end for end in ends]
        labels = pd.MultiIndex.from_product([ends, sizes], names=["history", "shock"])
    found, draws = (np.transpose(np.cumsum(one, axis=1) if cumulative else one) for one in (responses, by_draw))
    shocked = (variable or fit.formula.response).name + " (sustained)" * sustained
    return ImpulseResponse(pd.DataFrame(found, horizons, labels), name, draws, shocked, None, cumulative)
