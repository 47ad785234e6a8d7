"""The labels of the forecast period, and the outside variables on it."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts.exceptions import ForecastError, SPBKError
from spbk_ts.formula.terms import Formula, columns_of
from spbk_ts.inputs.columns import Column, clean, take
from spbk_ts.inputs.frames import as_frame, column_key, select
from spbk_ts.timeline.alignment import in_terms_of, is_undated, on_dates
from spbk_ts.timeline.calendar import Calendar
from spbk_ts.timeline.dates import read_times, show
from spbk_ts.timeline.timeline import Timeline, arrange

MAX_STEPS = 100_000


@dataclass(frozen=True)
class Future:
    """A label for each step ahead, and those outside variables that are known there."""

    labels: pd.Index
    columns: dict[str, Column]


def step_labels(steps: int) -> pd.RangeIndex:
    """The labels of steps that have no dates. Plots and messages know them by their name."""
    return pd.RangeIndex(1, steps + 1, name="step")


def driven_columns(formula: Formula) -> list[str]:
    """The columns that the model itself produces: those of the response that no term reads at lag 0."""
    given = {column for term in formula.terms for column, lag in term.reads if lag == 0}
    return [column for column in columns_of([formula.response]) if column not in given]


def outside_columns(formula: Formula) -> list[str]:
    return [column for column in columns_of(formula.terms) if column not in driven_columns(formula)]


def check_steps(steps: Any) -> int:
    if arguments.whole("steps", steps) > MAX_STEPS:
        raise SPBKError(f"{steps:,} steps are too many; the limit is {MAX_STEPS:,}.")
    return int(steps)


def _steps_until(end: Any, timeline: Timeline) -> int:
    """The number of steps up to a date."""
    times, positions = read_times(pd.Index([end])), None
    if times is not None and timeline.times is not None:
        if isinstance(times, pd.PeriodIndex) and isinstance(timeline.times, pd.DatetimeIndex):
            times = times.to_timestamp().tz_localize(timeline.times.tz)
        positions = timeline.calendar.positions(timeline.times[-1:].append(in_terms_of(times, timeline.times)))
    if positions is None:
        raise ForecastError(f"{end!r} is no later date on the data's calendar. Give the number of steps instead.")
    return int(positions[-1])


def _given_dates(dates: Any, timeline: Timeline) -> pd.Index:
    """The caller's own labels for the steps, which must agree with the calendar if there is one."""
    labels = pd.Index(dates)
    check_steps(len(labels))
    times = read_times(labels)
    if timeline.times is None or times is None:
        return labels
    times = in_terms_of(times, timeline.times)
    expected = timeline.following(len(times))
    in_order = times.is_monotonic_increasing and times.is_unique and times[0] > timeline.times[-1]
    if not in_order or (expected is not None and timeline.calendar.unit != "weekday" and (times != expected).any()):
        raise ForecastError(f"The dates to forecast must be the next ones after {show(timeline.times[-1])}, in order.")
    return times


def _matching_rows(times: pd.Index, labels: pd.Index, timeline: Timeline) -> np.ndarray:
    if labels.dtype.kind == "f":
        return times.astype(float).get_indexer(labels, "nearest", tolerance=0.15 * timeline.calendar.step)
    return times.get_indexer(labels)


def make_future(formula: Formula, timeline: Timeline, steps: Any, exog: Any) -> Future:
    """Label the steps, and match `exog` to them: by date if it has dates, and row by row if not."""
    if isinstance(steps, pd.Index | pd.Series | list | np.ndarray) and np.ndim(steps) == 1:
        labels: pd.Index | None = _given_dates(steps, timeline)
        steps = len(steps)
    else:
        steps = check_steps(_steps_until(steps, timeline) if isinstance(steps, str | date | pd.Period) else steps)
        labels = timeline.following(steps)
    by_step = step_labels(steps)
    names = outside_columns(formula)
    if exog is None or not names:
        return Future(by_step if labels is None else labels, {})
    frame = on_dates(as_frame(exog, names), timeline)
    series = select(frame, [name for name in names if name in map(column_key, frame.columns)])
    rows = np.where(np.arange(steps) < len(frame), np.arange(steps), -1)
    # A frame numbered from 0 is a list of future rows, unless it is so long that it must hold the past as well.
    positional = is_undated(frame.index) and not (
        is_undated(timeline.labels) and len(frame) >= len(timeline.labels) > steps
    )
    if timeline.times is not None and not positional and not frame.index.equals(by_step if labels is None else []):
        placed = arrange(frame.index, series.values(), Calendar())
        times = in_terms_of(placed.index, timeline.times)
        if labels is None:
            later = times[times > timeline.times[-1]][:steps]
            rows = np.append(times.get_indexer(later), np.full(steps - len(later), -1))
            labels = later if len(later) == steps else None
        else:
            rows = _matching_rows(times, labels, timeline)
        rows = np.append(placed.in_order(np.arange(len(frame))), -1)[rows]
    columns = {name: take(clean(values), rows) for name, values in series.items()}
    return Future(by_step if labels is None else labels, columns)
