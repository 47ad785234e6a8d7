"""Impulse responses in a panel: those of one series, or their average over the series."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts.exceptions import ForecastError, SPBKError
from spbk_ts.forecasting.impulse import Experiment, ImpulseResponse, impulse_responses, outside_variable
from spbk_ts.forecasting.shocks import usual_shocks
from spbk_ts.inputs.frames import as_pandas, column_names
from spbk_ts.state import State
from spbk_ts.timeline.panel import Panel, show_key

_SERIES_AVERAGED = 12  # spread evenly over the series, in the order of their fitted means
_LEAST_PATHS = 500


def _alone(state: State, number: int) -> State:
    first, counts = (
        state.design.rows.array.searchsorted(state.design.table.offsets[number]),
        state.design.rows_by_series,
    )
    return State(state.fit, state.design.series(number), state.fitted[first : first + counts[number]])


def _read_history(panel: Panel, history: Any) -> tuple[int, Any]:
    """The number of a series, and a date if one is given."""
    if isinstance(history, tuple) and len(history) == panel.keys.nlevels + 1:
        return panel.number_of(history[:-1] if len(history) > 2 else history[0]), history[-1]
    return panel.number_of(history), None


def _average(run: Callable[[int], ImpulseResponse], state: State) -> ImpulseResponse:
    """Over series whose last row is complete."""
    design, series = state.design, state.design.series_numbers
    assert series is not None
    if not len(able := series[np.isin(design.rows.array, design.table.offsets[1:] - 1)]):
        raise ForecastError("No series ends with a complete row. Give a history, as (series, date).")
    able = able[np.argsort(np.bincount(series, state.fitted)[able] / design.rows_by_series[able])]
    count = min(len(able), _SERIES_AVERAGED)
    found = [run(number) for number in able[((np.arange(count) + 0.5) * len(able) / count).astype(int)].tolist()]
    responses = sum(one.responses for one in found) / count
    return replace(
        found[0], responses=responses, _drawn=np.mean([one._drawn for one in found if one._drawn is not None], axis=0)
    )


def panel_responses(
    state: State,
    steps: int,
    experiment: Experiment,
    paths: int,
    level: bool,
    cumulative: bool,
    rng: np.random.Generator,
) -> ImpulseResponse:
    """All series get the same shocks, and the same draws of the fit's error."""
    panel, variable, seed = state.design.table.panel, outside_variable(state, experiment), rng.integers(2**63)
    assert panel is not None
    if isinstance(exog := as_pandas(experiment.exog), pd.DataFrame) and set(column_names(exog)) & set(
        state.fit.formula.by
    ):
        raise SPBKError("Here exog is one path of the outside variables, which all series share. Leave the series out.")
    shock = usual_shocks(state, variable) if experiment.shock is None else experiment.shock

    def run(
        number: int, date: Any = None, paths: int = max(paths // _SERIES_AVERAGED, min(paths, _LEAST_PATHS))
    ) -> ImpulseResponse:
        own = None if variable is None else replace(variable, design=variable.design.series(number))
        alone = experiment._replace(shock=shock, variable=own, history=date)
        return impulse_responses(
            _alone(state, number), steps, alone, paths, level, cumulative, np.random.default_rng(seed)
        )

    if (history := experiment.history) is None:
        return _average(run, state)
    if not isinstance(history, list | pd.Index | np.ndarray):
        return run(*_read_history(panel, history), paths)
    if not len(history):
        raise SPBKError("Give at least one shock and one history.")
    found = [run(*_read_history(panel, one), paths) for one in history]
    names = [show_key(one) if isinstance(one, tuple) else one for one in history]
    responses = pd.concat([one.responses for one in found], axis=1, keys=names, names=["history"])
    return replace(
        found[0],
        responses=responses,
        _drawn=np.concatenate([one._drawn for one in found if one._drawn is not None], axis=2),
    )
