"""Lining up later rows, to predict at, to append or to forecast with, against the timeline of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError
from spbk_ts.inputs.frames import column_key
from spbk_ts.timeline.calendar import Calendar
from spbk_ts.timeline.clock import Clock
from spbk_ts.timeline.dates import read_times, show
from spbk_ts.timeline.source import date_columns, is_numbered, with_dates
from spbk_ts.timeline.timeline import Timeline, arrange, dwarfs

_LIKE_STEP = 1.4  # steps within this factor are alike, as months and other weeks are
_ODD_SHARE = 0.15  # of the steps may not be: another market has other holidays


def is_undated(index: pd.Index) -> bool:
    """Whether an index is the 0, 1, 2, ... that pandas gives when there is none."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def in_terms_of(times: pd.Index, old: pd.Index) -> pd.Index:
    """New times in the type of the old ones, where they can be compared at all."""
    if isinstance(old, pd.PeriodIndex) and isinstance(times, pd.DatetimeIndex):
        return times.tz_localize(None).to_period(old.freq)
    if isinstance(old, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
        if (old.tz is None) == (times.tz is None):
            return times
    elif times.dtype == old.dtype or (times.dtype.kind in "iuf" and old.dtype.kind in "iuf"):
        return times
    raise DataError(f"The new rows are indexed by {times.dtype} and the fitted data by {old.dtype}. Use one kind.")


@dataclass(frozen=True, eq=False)
class Placed:
    """Later rows on a timeline of their own, and the `reference` of the fit that it is to be compared with.

    If they are `undated`, their labels tell nothing about where they lie. Otherwise `steps` may say where on the
    reference's clock each one does, in time order.
    """

    timeline: Timeline
    reference: Timeline
    undated: bool
    steps: Array | None = None

    @property
    def times(self) -> pd.Index:
        return in_terms_of(self.timeline.index, self.reference.index)

    @property
    def is_later(self) -> bool:
        """Whether the rows are known to begin after the fitted ones do."""
        return self.steps is not None and self.steps[0] > 0

    @property
    def on_the_steps(self) -> bool:
        """Whether every row lies at a step of the reference, and each at its own."""
        return self.steps is not None and bool((self.steps % 1 == 0).all() and (np.diff(self.steps) > 0).all())

    @property
    def first_step(self) -> int | None:
        """The step of the reference at which the rows begin, if that is a whole one."""
        return None if self.steps is None or self.steps[0] % 1 else int(self.steps[0])

    def keeps_pace(self, line: Timeline) -> bool:
        """Whether a step of a timeline of these rows is about as long as one of the reference."""
        if self.steps is None or len(self.steps) < 2 or self.reference.calendar.is_irregular:
            return True
        ratios = np.diff(self.steps) / np.diff(line.steps.array)
        return bool(np.mean((ratios < 1 / _LIKE_STEP) | (ratios > _LIKE_STEP)) <= _ODD_SHARE)

    def aligned(self, line: Timeline) -> Timeline:
        """A timeline of these rows, on the reference's steps if they lie there: the rows between them are then gaps."""
        if self.steps is None or not self.on_the_steps or dwarfs(np.ptp(self.steps), len(self.steps)):
            return line
        steps = (self.steps - self.steps[0]).astype(int)
        return line if np.array_equal(steps, line.steps.array) else line.on_steps(steps, self.reference.calendar)


def _same_kind(dates: pd.Index, clock: Timeline) -> bool:
    """Whether a column can stand for the fit's dates. Years and months cannot, beside days: they are mere terms."""
    if dates.dtype.kind in "iuf" and not dates.min() > 1e5:
        return False
    times = read_times(dates.dropna(), clock.precedent) if dates.dtype.kind in "iuf" else dates
    return not isinstance(times, pd.PeriodIndex) or times.dtype == clock.index.dtype


def _dates_of(frame: pd.DataFrame, fitted: Timeline) -> tuple[pd.Index, Timeline]:
    """What dates the later rows, and the timeline of the fit that holds the same kind of dates."""
    clock, numbered = fitted.by_date, frame.index.dtype.kind in "iu"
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
        line = with_dates(line, frame, series, ordered, fitted.dated.precedent if fitted.dated else None)
    if is_undated(index) or line.times is None or not gaps:
        return Placed(line, reference, is_undated(index))
    placed = Placed(line, reference, False, Clock(reference).steps_at(line.times))
    return replace(placed, timeline=placed.aligned(line))


def _extended(line: Timeline, labels: pd.Index) -> Timeline:
    if (zone := getattr(labels, "tz", None)) is not None:  # new rows may have shown that the zone has summer time
        line = replace(line, times=line.index.tz_convert(zone))
    index = line.index.append(labels).rename(line.index.name)
    continues = line.calendar.anchor and line.calendar.counts_rows and labels.equals(line.following(len(labels)))
    longer = arrange(index, (), line.calendar if continues else None, line.precedent)
    if not np.array_equal(longer.steps.array[: len(line.labels)], line.steps.array) or longer.calendar.is_irregular:
        kept = line.calendar.positions(longer.index)  # sparse new rows must not make the old ones lose their calendar
        longer = longer if kept is None else longer.on_steps(kept, line.calendar)
    return replace(longer, column=line.column)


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
