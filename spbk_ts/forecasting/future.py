"""What a simulation is given: where it starts, the labels of its steps, the outside variables, and any shock."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.new_data import in_zones_of, rows_after
from spbk_ts.design.table import Table, time_column
from spbk_ts.exceptions import ForecastError, SPBKError
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.inverse import driven_columns
from spbk_ts.formula.syntax import TIME, columns_in
from spbk_ts.formula.terms import columns_of
from spbk_ts.inputs.columns import Column, clean, join, take
from spbk_ts.inputs.frames import as_frame, as_pandas, column_key, column_names, select
from spbk_ts.smoothing.arma.whitening import positions_of
from spbk_ts.smoothing.blocks import at_rows
from spbk_ts.state import History
from spbk_ts.timeline.alignment import Placed, in_terms_of, is_undated, place
from spbk_ts.timeline.calendar import ROUNDING, wall_times
from spbk_ts.timeline.clock import Clock, comparable, holds_years
from spbk_ts.timeline.dates import looks_like_dates, read_times, show
from spbk_ts.timeline.source import may_tell_time
from spbk_ts.timeline.timeline import Timeline

MAX_STEPS = 100_000


@dataclass(frozen=True, eq=False)
class Future:
    """A label for each step ahead, and those outside variables that are known there, the time among them.

    The steps in `absent` had no row in exog at all. In a backtest, the `actual` responses are known too. The futures of
    several starts lie end to end.
    """

    labels: pd.Index
    columns: dict[str, Column]
    absent: tuple[int, ...] = ()
    actual: Array | None = None

    @classmethod
    def stack(cls, futures: Sequence["Future"]) -> "Future":
        """Of some that have the same steps."""
        first, steps = futures[0], len(futures[0].labels)
        names = [name for name in first.columns if all(name in future.columns for future in futures)]
        columns = {name: join(*(future.columns[name] for future in futures)) for name in names}
        absent = tuple(k * steps + step for k, future in enumerate(futures) for step in future.absent)
        return cls(first.labels[np.tile(np.arange(steps), len(futures))], columns, absent)

    def take(self, rows: Array) -> "Future":
        columns, absent = {name: column[rows] for name, column in self.columns.items()}, np.isin(rows, self.absent)
        return Future(self.labels[rows], columns, tuple(np.flatnonzero(absent)), at_rows(self.actual, rows))


@dataclass(frozen=True, eq=False)
class Starts:
    """Where paths begin: in each of some `series` of a table, at one of the `origins` on its timeline.

    They come after the residuals in `history`.
    """

    history: History
    series: Array
    origins: Array
    future: Future

    @classmethod
    def one(cls, history: History, origin: int, future: Future) -> "Starts":
        """In a table of one series."""
        return cls(history, np.zeros(1, int), np.array([origin]), future)

    def __len__(self) -> int:
        return len(self.origins)

    @property
    def steps(self) -> int:
        return len(self.future.labels) // len(self)

    @property
    def positions(self) -> Array:
        """The origins among the steps of the history."""
        return positions_of(self.series, self.origins)

    def take(self, chosen: Array) -> "Starts":
        future = self.future.take((self.steps * chosen[:, None] + np.arange(self.steps)).ravel())
        return Starts(self.history, self.series[chosen], self.origins[chosen], future)


class Shock(NamedTuple):
    """What is added to the response, or else to an outside `column`: at step 0, or at every step if `sustained`."""

    size: float = 0.0
    column: str | None = None
    sustained: bool = False

    def on(self, column: str | None, steps: int) -> Array:
        """What it adds to a column, or for None to the response, at each step."""
        return self.size * (column == self.column) * (self.sustained | (np.arange(steps) == 0))


NO_SHOCK = Shock()


def step_labels(steps: int) -> pd.RangeIndex:
    """The labels of steps that have no dates. Plots and messages know them by their name."""
    return pd.RangeIndex(1, steps + 1, name="step")


def outside_columns(formula: Formula) -> list[str]:
    driven = driven_columns(formula)
    return [
        column for column in columns_of(formula.terms) if column not in driven and column not in formula.given
    ] + list(formula.given)


def named_in(exog: Any) -> list[str]:
    """The columns that exog gives by name."""
    exog = as_pandas(exog)
    if isinstance(exog, pd.Series):
        return [column_key(exog.name)]
    return [column_key(label) for label in exog] if isinstance(exog, pd.DataFrame | Mapping) else []


def actual_future(formula: Formula, table: Table, entries: Array) -> Future:
    """The outside variables and the weights as they turned out at some entries, with a row for each start."""
    known = table.read(formula.with_weights([*outside_columns(formula), *formula.clocks]))
    labels = step_labels(entries.shape[1])[np.tile(np.arange(entries.shape[1]), len(entries))]
    return Future(labels, {name: values[entries.ravel()] for name, values in known.items()})


def check_steps(steps: Any) -> int:
    if arguments.whole("steps", steps) > MAX_STEPS:
        raise SPBKError(f"{steps:,} steps are too many; the limit is {MAX_STEPS:,}.")
    return int(steps)


def _steps_until(end: Any, timeline: Timeline) -> int:
    """The number of steps up to a date, or up to the first date within a period."""
    line, count = timeline.by_date, 64
    times = read_times(pd.Index([end]), line.precedent)
    if times is not None and line.times is not None:
        if holds_years(times) and line.times.dtype.kind not in "iufm" and not times[0] % 1:
            times = pd.PeriodIndex([pd.Period(year=int(times[0]), freq="Y")])
        in_period = isinstance(times, pd.PeriodIndex) and line.times.dtype.kind not in "iufm"
        times = times if in_period else comparable(times, line.times)
        while times is not None and (ahead := line.following(min(count, MAX_STEPS))) is not None:
            ahead = in_terms_of(ahead, times) if not in_period else wall_times(ahead).to_period(times.freq)
            numbers = times.dtype.kind in "iuf"
            hits = np.abs(ahead - times[0]) < ROUNDING * line.calendar.step if numbers else ahead == times[0]
            if hits.any():
                return int(hits.argmax()) + 1
            if ahead[-1] > times[0] or count > MAX_STEPS:
                break
            count *= 4
    raise ForecastError(f"{end!r} is no later date on the data's calendar. Give the number of steps instead.")


def _is_date(steps: Any, line: Timeline) -> bool:
    """A number is a count of steps, unless it could be no count and the labels are such numbers: 200112 or 2001.75."""
    if isinstance(steps, Real) and line.labels.dtype.kind in "iuf" and line.times is not None:
        count = isinstance(steps, Integral) and int(steps) <= MAX_STEPS
        return not count and line.labels[-1] < steps < 1.5 * line.labels[-1] and line.labels[0] >= 1000
    return isinstance(steps, str | date | pd.Period | np.datetime64)


def _given_dates(dates: Any, timeline: Timeline) -> tuple[pd.Index, Timeline]:
    """The caller's own labels for the steps, which must agree with the calendar, and the timeline they belong to."""
    labels = pd.Index(dates)
    check_steps(len(labels))
    line = timeline.by_date if looks_like_dates(labels) else timeline
    times = read_times(labels, line.precedent)
    if line.times is None or times is None:
        return labels, line
    times = in_terms_of(times, line.times)
    if not (times.is_monotonic_increasing and times.is_unique and times[0] > line.times[-1]):
        agrees = False
    elif line.calendar.has_holidays:
        places = line.calendar.positions(line.times[-1:].append(times))
        agrees = line.calendar.unit != "open" if places is None else places[-1] == len(times)
    else:
        agrees = (expected := line.following(len(times))) is None or (times == expected).all()
    if not agrees:
        raise ForecastError(f"The dates to forecast must be the next ones after {show(line.times[-1])}, in order.")
    return times, line


def outside_series(frame: pd.DataFrame, names: list[str], known: list[str]) -> dict[str, pd.Series]:
    """Those outside variables that exog holds. A column that it holds in place of one is taken for a slip."""
    given = [name for name in names if name in column_names(frame)]
    spare = [
        str(label) for label, values in frame.items() if column_key(label) not in known and not may_tell_time(values)
    ]
    for name in (name for name in names if name not in given):
        alike = [label for label in spare if label.strip().lower() == name.lower()]
        if close := alike or difflib.get_close_matches(name, spare, 1, 0.6) or (spare if not given else []):
            raise ForecastError(f"exog has no column {name!r}, but one called {close[0]!r}. Rename it.")
    return select(frame, given)


def _dated_rows(placed: Placed, dates: pd.Index | None, steps: int) -> tuple[Array, pd.Index | None]:
    """The row of each step, in time order. Without a calendar, the rows after the data give the dates."""
    times, line = placed.times, placed.reference
    if dates is None:
        later = times[times > line.index[-1]][:steps]
        if len(later) and (places := line.calendar.positions(line.index[-1:].append(later))) is not None:
            later = later[places[1:] == np.arange(1, len(places))]  # after a long stretch without rows, none is next
        rows = np.append(times.get_indexer(later), np.full(steps - len(later), -1))
        return rows, later if len(later) == steps else None
    if dates.dtype.kind == "f":
        return times.astype(float).get_indexer(dates, "nearest", tolerance=ROUNDING * line.calendar.step), dates
    return times.get_indexer(dates), dates


def dates_ahead(formula: Formula, line: Timeline, dates: pd.Index | None, steps: int) -> dict[str, Column]:
    """The column of dates, if the formula reads it. Seasons can do with estimates, as on a 4-4-5 calendar."""
    dated = [term for term in formula.all_terms if TIME in columns_in(term.code)]
    if dates is None and all(term.season for term in dated):
        dates = Clock(line).estimated_dates(steps) if dated else None
    return {TIME: time_column(dates)} if dated and dates is not None else {}


def make_future(formula: Formula, table: Table, steps: Any, exog: Any) -> Future:
    """Label the steps, and match `exog` to them: by date if it has dates, and row by row if not."""
    timeline, steps, given = table.timeline, as_pandas(steps), dict[int, pd.Index | None]()
    if isinstance(steps, pd.Index | pd.Series | list | np.ndarray) and np.ndim(steps) == 1:
        chosen, line = _given_dates(steps, timeline)
        given, steps = {id(line): chosen}, len(steps)
    else:
        steps = check_steps(_steps_until(steps, timeline) if _is_date(steps, timeline.by_date) else steps)
    # Row numbers with a column of dates beside them go on side by side.
    lines = {id(line): line for line in (timeline, timeline.by_date)}
    ahead = {key: line.following(steps) for key, line in lines.items()} | given
    columns, names, rows = dict[str, Column](), outside_columns(formula), np.zeros(0, int)
    if exog is not None and (names or formula.weights):
        frame = in_zones_of(table, as_frame(exog, names or formula.with_weights([])))
        series, rows = outside_series(frame, names, formula.stored_columns), np.arange(min(steps, len(frame)))
        series |= select(frame, set(formula.with_weights([])) & set(column_names(frame)))
        by_step = ahead[id(timeline)] is None and frame.index.equals(step_labels(len(frame)))
        placed = place(frame, series, timeline) if timeline.by_date.times is not None and not by_step else None
        if placed is not None and not placed.undated:
            rows, ahead[id(placed.reference)] = _dated_rows(placed, ahead[id(placed.reference)], steps)
            rows = np.append(placed.timeline.in_order(np.arange(len(frame))), -1)[rows]
        elif is_undated(frame.index):
            rows = rows_after(table, frame, steps)
        rows = np.append(rows, np.full(steps - len(rows), -1))
        columns = {name: take(clean(values), rows) for name, values in series.items()}
    columns |= dates_ahead(formula, timeline.by_date, ahead[id(timeline.by_date)], steps)
    labels = ahead[id(timeline)]
    return Future(step_labels(steps) if labels is None else labels, columns, tuple(np.flatnonzero(rows < 0)))
