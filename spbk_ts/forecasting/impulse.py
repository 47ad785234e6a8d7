"""Generalised impulse responses."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.table import Table, time_column
from spbk_ts.exceptions import ExplosiveWarning, SPBKError, warn
from spbk_ts.forecasting.cautions import cautions_about, observed
from spbk_ts.forecasting.draws import DRAWS, draw_fits
from spbk_ts.forecasting.future import Future, check_steps, make_future, outside_columns, step_labels
from spbk_ts.forecasting.paths import Chance, draw_chance, simulate
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.syntax import TIME
from spbk_ts.inputs.columns import take
from spbk_ts.plotting.forecasts import response_plot
from spbk_ts.state import Fit, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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


def _held_future(formula: Formula, table: Table, origin: int, steps: int, given: Future | None) -> Future:
    """Time goes on from the origin. Outside variables keep their last values, unless others are given."""
    columns = {name: take(table.columns[name], np.full(steps, origin - 1)) for name in outside_columns(formula)}
    columns |= {} if given is None else given.columns
    if TIME in formula.clocks and (dates := table.timeline.clock.before(origin).following(steps)) is not None:
        columns[TIME] = time_column(dates)
    elif TIME in formula.clocks and origin + steps <= len(table.timeline):
        columns[TIME] = table.read([TIME])[TIME][origin : origin + steps]
    return Future(step_labels(steps), columns, () if given is None else given.absent)


def _under_draws(fit: Fit, steps: int, paths: int, rng: np.random.Generator) -> tuple[Chance, Chance]:
    """A few paths under every draw of the fit, and under the estimates. Their noise is the same, and so cancels."""
    common = draw_chance(fit, steps, int(np.clip(paths // 125, 2, 40)), rng, fits=False)
    which = np.arange(DRAWS).repeat(len(common.which))
    return Chance(common.innovations.repeated(DRAWS), draw_fits(fit, DRAWS, rng, centred=False), which), common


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
    fit, table, timeline = state.fit, state.design.table, state.design.table.timeline
    shock = _usual_shocks(state) if shock is None else shock
    shocks = [arguments.number("shock", size) for size in np.ravel(shock).tolist()]
    several = isinstance(history, list | tuple | pd.Index | np.ndarray)
    starts = list(history) if several else [history]
    if not shocks or not starts:
        raise SPBKError("Give at least one shock and one history.")
    horizons = pd.RangeIndex(check_steps(steps) + 1, name="horizon")
    fit.check_functions()
    given = make_future(fit.formula, table, len(horizons), exog) if exog is not None else None
    plain, (drawn, common) = (
        draw_chance(fit, len(horizons), paths, rng, fits=False),
        _under_draws(fit, len(horizons), paths, rng),
    )
    columns, spreads = [], []
    for start in starts:
        origin = len(timeline) if start is None else timeline.steps[timeline.row_of(start)] + 1
        run = partial(
            simulate, state.history, table, origin, _held_future(fit.formula, table, origin, len(horizons), given)
        )
        baselines = [run(chance, level) for chance in (plain, drawn, common)]
        for size in shocks:
            effects = [
                run(c, level, size).values - b.values for c, b in zip((plain, drawn, common), baselines, strict=True)
            ]
            columns.append(effects[0].mean(axis=1))
            by_draw = effects[1].reshape(len(horizons), DRAWS, -1).mean(axis=2).T
            spreads.append(by_draw - effects[2].mean(axis=1) + columns[-1])
    name, past = observed(fit.formula, state.design, level)
    if message := cautions_about(fit, baselines[0], past, horizons).get(ExplosiveWarning):
        warn(message, ExplosiveWarning)
    labels = pd.Index(shocks, name="shock")
    if several:
        ends = [timeline.labels[-1] if start is None else start for start in starts]
        labels = pd.MultiIndex.from_product([ends, shocks], names=["history", "shock"])
    return ImpulseResponse(pd.DataFrame(np.column_stack(columns), horizons, labels), name, np.stack(spreads, axis=2))
