"""Lining up later rows, to predict at, to append or to forecast with, against the timeline of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

from spbk_ts.exceptions import DataError
from spbk_ts.inputs.frames import column_key
from spbk_ts.timeline.calendar import Calendar
from spbk_ts.timeline.dates import read_times, show
from spbk_ts.timeline.source import date_columns, is_numbered, with_dates
from spbk_ts.timeline.timeline import Timeline, arrange

_LONGEST_HOLIDAY = pd.Timedelta(days=5)


def is_undated(index: pd.Index) -> bool:
    """Whether an index is the 0, 1, 2, ... that pandas gives when there is none."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def in_terms_of(times: pd.Index, old: pd.Index) -> pd.Index:
    """New times in the type and time zone of the old ones, where they can be compared at all."""
    if isinstance(old, pd.PeriodIndex) and isinstance(times, pd.DatetimeIndex):
        return times.tz_localize(None).to_period(old.freq)
    if isinstance(old, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
        if (old.tz is None) == (times.tz is None):
            return times if old.tz is None else times.tz_convert(old.tz)
    elif times.dtype == old.dtype or (times.dtype.kind in "iuf" and old.dtype.kind in "iuf"):
        return times
    raise DataError(f"The new rows are indexed by {times.dtype} and the fitted data by {old.dtype}. Use one kind.")


def _comes_next(times: pd.Index, first: pd.Index, calendar: Calendar) -> bool:
    """Where rows are counted: whether a time follows the last by no more than one row has followed another."""
    both = times.append(first)
    both = both.to_timestamp() if isinstance(both, pd.PeriodIndex) else both
    gaps = both[1:] - both[:-1]
    return gaps[-1] <= gaps[:-1].max() or (calendar.has_holidays and gaps[-1] <= _LONGEST_HOLIDAY)


@dataclass(frozen=True)
class Placed:
    """Later rows on a timeline of their own, and the `reference` of the fit that it is to be compared with.

    If they are `undated`, their labels tell nothing about where they lie.
    """

    timeline: Timeline
    reference: Timeline
    undated: bool

    @property
    def times(self) -> pd.Index:
        return in_terms_of(self.timeline.index, self.reference.index)

    @property
    def is_later(self) -> bool:
        """Whether the rows are known to begin after the fitted ones do."""
        try:
            return not self.undated and self.reference.times is not None and self.times[0] > self.reference.times[0]
        except (DataError, IndexError):
            return False

    @property
    def estimated_step(self) -> int | None:
        """Where the rows begin if steps have gone on at their usual pace, as they do over trading days."""
        line = self.reference
        if (
            self.undated
            or not isinstance(line.times, pd.DatetimeIndex)
            or not isinstance(self.timeline.times, pd.DatetimeIndex)
        ):
            return None
        return round((self.times[0] - line.times[0]) / (line.times[-1] - line.times[0]) * (len(line) - 1))

    @property
    def first_step(self) -> int | None:
        """The step of the fit's timeline at which the rows begin, where that can be known."""
        line, calendar = self.reference, self.reference.calendar
        if self.undated or not len(self.timeline) or line.times is None or self.timeline.times is None:
            return None
        try:
            first = self.times[:1]
        except DataError:
            return None
        row = int(line.times.searchsorted(first[0]))
        if row < len(line.times) and line.times[row] == first[0]:
            return line.steps[row]
        near = line.times[max(row - 1, 0) :][:1]
        if row == len(line.times) and (calendar.counts_rows or calendar.has_holidays):
            if not _comes_next(line.times, first, calendar):
                return None
            if calendar.counts_rows:
                return len(line)
        positions = None if calendar.counts_rows else calendar.positions(near.append(first).sort_values())
        return None if positions is None else line.steps[max(row - 1, 0)] + int(positions[-1]) * (1 if row else -1)


def _same_kind(dates: pd.Index, clock: Timeline) -> bool:
    """Whether a column can stand for the fit's dates. Years and months cannot, beside days: they are mere terms."""
    if dates.dtype.kind in "iuf" and not dates.min() > 1e5:
        return False
    times = read_times(dates.dropna(), clock.precedent) if dates.dtype.kind in "iuf" else dates
    return not isinstance(times, pd.PeriodIndex) or times.dtype == clock.index.dtype


def _dates_of(frame: pd.DataFrame, fitted: Timeline) -> tuple[pd.Index, Timeline]:
    """What dates the later rows, and the timeline of the fit that holds the same kind of dates."""
    clock, numbered = fitted.clock, frame.index.dtype.kind in "iu"
    name = clock.column or (None if clock.labels.name is None else column_key(clock.labels.name))
    keys = [column_key(label) for label in frame.columns]
    if name in keys and (numbered or clock.column is not None):
        return pd.Index(frame.iloc[:, keys.index(name)]), clock
    if not numbered:
        return frame.index, fitted if fitted.times is None and frame.index.dtype.kind == "O" else clock
    for dates in date_columns(frame, clock.precedent) if clock.times is not None else ():
        if not is_numbered(clock):
            if _same_kind(dates, clock):
                return dates, clock
        elif dates.dtype.kind in "iuf" and 1000 < clock.index[0] <= dates.max() and dates.min() < clock.index[-1] + 100:
            return dates, clock  # years
    return frame.index, fitted


def place(
    frame: pd.DataFrame, series: Mapping[str, pd.Series], fitted: Timeline, gaps: bool = False, ordered: bool = True
) -> Placed:
    """Put later rows in order, by their dates wherever they keep them. With `gaps`, on the fit's calendar."""
    index, reference = _dates_of(frame, fitted)
    line = arrange(index, series.values(), reference.calendar if gaps else Calendar(), reference.precedent)
    if index is frame.index:  # dates that the fit cannot be matched with must still not contradict the rows
        line = with_dates(line, frame, series, ordered)
    return Placed(line, reference, is_undated(index))


def _extended(line: Timeline, labels: pd.Index) -> Timeline:
    index = line.index.append(labels).rename(line.index.name)
    continues = line.calendar.anchor and line.counts_rows and labels.equals(line.following(len(labels)))
    return replace(arrange(index, (), line.calendar if continues else None, line.precedent), column=line.column)


def _in_step(line: Timeline, other: Timeline) -> Timeline | None:
    """A timeline continued to the steps of another that has grown; None if its labels cannot be continued."""
    ahead = other.steps.array[len(line.labels) :] - len(line)
    labels = line.following(int(ahead[-1]) + 1) if ahead[0] >= 0 else None
    return None if labels is None else _extended(line, labels[ahead])


def followed_by(fitted: Timeline, new: Placed, repeats_start: bool) -> Timeline:
    """The fit's timeline with the new rows after it. Undated rows come next, unless they repeat the fitted ones."""
    line, labels = new.reference, new.timeline.labels
    following = line.following(len(labels)) if new.undated and not repeats_start else None
    if line.times is not None:
        labels = new.times if following is None else following
        if labels[0] <= line.times[-1]:
            raise DataError(
                f"The new rows begin at {show(labels[0])}, but must come after {show(line.times[-1])}. "
                "To replace the data, use apply."
            )
    longer = _extended(line, labels)
    if fitted.dated is None:
        return longer
    if line is fitted:
        return replace(longer, dated=_in_step(fitted.dated, longer))
    numbered = _in_step(fitted, longer)
    return longer if numbered is None else replace(numbered, dated=longer)
