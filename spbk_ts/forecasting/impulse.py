"""Generalised impulse responses."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.table import Table
from spbk_ts.exceptions import ExplosiveWarning, SPBKError, warn
from spbk_ts.forecasting.cautions import cautions_about, observed
from spbk_ts.forecasting.future import (
    Future,
    Shock,
    Start,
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
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.syntax import TIME
from spbk_ts.inputs.columns import take
from spbk_ts.plotting.forecasts import response_plot
from spbk_ts.state import Fit, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PATHS_A_DRAW = 40
_BATCH_VALUES = 200_000  # histories are simulated together while their paths stay in the processor's cache


@dataclass(frozen=True)
class ImpulseResponse:
    """The outcome of `SPBKResults.impulse_response`.

    Attributes
    ----------
    responses : DataFrame
        The mean effect at horizons 0, 1, ..., with a column for each shock; or for each history and shock, if a
        list of histories was given.
    name : str
        What responds.
    """

    responses: pd.DataFrame
    name: str
    _drawn: Array | None = field(default=None, repr=False, compare=False)  # the responses under each draw of the fit

    def __repr__(self) -> str:
        return f"Response of {self.name}\n{self.responses.to_string(float_format='{:.4g}'.format, max_rows=24)}"

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Limits for each response from the error of the fit: the columns of `responses` under "lower" and "upper"."""
        alpha = arguments.probability("alpha", alpha)
        if self._drawn is None:
            raise SPBKError("These responses were pickled without their intervals. Compute them again.")
        limits = np.quantile(self._drawn, [alpha / 2, 1 - alpha / 2], axis=0, method="median_unbiased")
        frames = (pd.DataFrame(values, self.responses.index, self.responses.columns) for values in limits)
        return pd.concat(frames, axis=1, keys=["lower", "upper"])

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Figure:
        """Draw every column of `responses`, with its interval."""
        return response_plot(self.responses, None if self._drawn is None else self.conf_int(alpha), self.name, ax)


def _constant_future(formula: Formula, table: Table, origin: int, steps: int, given: Future | None) -> Future:
    """Time goes on from the origin. Outside variables keep their last values, unless others are given."""
    columns = {name: take(table.columns[name], np.full(steps, origin - 1)) for name in outside_columns(formula)}
    columns |= {} if given is None else given.columns
    line = table.timeline.by_date.before(origin)
    if (dates := line.following(steps)) is None and TIME in formula.clocks and origin + steps <= len(table):
        dates = pd.Index(table.read([TIME])[TIME][origin : origin + steps])
    columns |= dates_ahead(formula, line, dates, steps)
    return Future(step_labels(steps), columns, () if given is None else given.absent)


def _draw_inputs(fit: Fit, steps: int, paths: int, rng: np.random.Generator) -> list[RandomInputs]:
    """Many paths under the estimates; a few under every draw of them; and those few under the estimates.

    The last two have the same noise, so their difference is the error of the fit alone.
    """
    plain = draw_inputs(fit, steps, paths, rng, fit_error=False)
    few = draw_inputs(fit, steps, int(np.clip(2 * paths // DRAWS, 2, _MOST_PATHS_A_DRAW)), rng, fit_error=False)
    draws = draw_parameters(fit, DRAWS, rng, centred=False)
    return [plain, replace(few.repeated(DRAWS), draws=draws, which=np.arange(DRAWS).repeat(len(few))), few]


def _responses(
    state: State, starts: list[Start], inputs: list[RandomInputs], shocks: list[float], level: bool
) -> tuple[Array, Array, Paths]:
    """By history, shock and horizon: the responses, and those under each draw. Last, the paths without a shock."""
    run = partial(simulate, state.fit, state.design.table, starts)
    inputs = [own.repeated(len(starts)) for own in inputs]
    baselines, responses, by_draw = [run(own, level) for own in inputs], [], []
    for size in shocks:
        plain, drawn, few = (
            run(own, level, Shock(size)).values - b.values for own, b in zip(inputs, baselines, strict=True)
        )
        responses.append(plain.mean(axis=2))
        by_draw.append(
            drawn.reshape(*drawn.shape[:2], DRAWS, -1).mean(axis=3) + (responses[-1] - few.mean(axis=2))[..., None]
        )
    return np.stack(responses, axis=1), np.stack(by_draw, axis=1), baselines[0]


def _usual_shocks(state: State) -> Array:
    size = state.resid.std()
    return (size if state.fit.noise.law.values == "real" else max(np.rint(size), 1)) * np.array([1, -1])


def impulse_responses(
    state: State,
    steps: int,
    shock: Any,
    history: Any,
    exog: Any,
    paths: int,
    level: bool,
    rng: np.random.Generator,
) -> ImpulseResponse:
    """Mean differences between paths with and without a shock, which share all their other noise."""
    state = replace(state, fit=fit) if (fit := state.fit.with_given(named_in(exog) or None)) is not state.fit else state
    table, timeline = state.design.table, state.design.table.timeline
    shock = _usual_shocks(state) if shock is None else shock
    shocks = [arguments.number("shock", size) for size in np.ravel(shock).tolist()]
    several = isinstance(history, list | tuple | pd.Index | np.ndarray)
    ends = list(history) if several else [history]
    if not shocks or not ends:
        raise SPBKError("Give at least one shock and one history.")
    horizons = pd.RangeIndex(check_steps(steps) + 1, name="horizon")
    fit.check_functions()
    given = make_future(fit.formula, table, len(horizons), exog) if exog is not None else None
    inputs = _draw_inputs(fit, len(horizons), paths, rng)
    origins = [len(table) if end is None else timeline.steps[timeline.row_of(end)] + 1 for end in ends]
    starts = [Start(state.history, t, _constant_future(fit.formula, table, t, len(horizons), given)) for t in origins]
    batch, (name, past) = (
        max(_BATCH_VALUES // (len(table) + inputs[1].picks.size + inputs[0].picks.size), 1),
        observed(fit.formula, state.design, level),
    )
    responses, by_draw, explosive = [], [], None
    for first in range(0, len(starts), batch):
        own, drawn, baseline = _responses(state, starts[first : first + batch], inputs, shocks, level)
        responses += list(own.reshape(-1, len(horizons)))
        by_draw += list(drawn.reshape(-1, len(horizons), DRAWS))
        explosive = explosive or cautions_about(fit, baseline, past, horizons).get(ExplosiveWarning)
    if explosive:
        warn(explosive, ExplosiveWarning)
    labels = pd.Index(shocks, name="shock")
    if several:
        ends = [timeline.labels[-1] if end is None else end for end in ends]
        labels = pd.MultiIndex.from_product([ends, shocks], names=["history", "shock"])
    return ImpulseResponse(pd.DataFrame(np.transpose(responses), horizons, labels), name, np.transpose(by_draw))
