"""The clock of a fit: where any date lies among its steps, and which date lies at any step."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.timeline.calendar import REGULAR_SHARE, ROUNDING, nanoseconds_in, wall_times
from spbk_ts.timeline.hours import WEEKDAYS, open_position
from spbk_ts.timeline.timeline import Timeline

_DAY = 86_400
_EXACT = 1e-6  # of a step
_MOST_GENERATED = 200_000  # dates of a frequency of pandas; beyond them steps go on at their mean pace
_LIKE_SPACING = 2.0  # irregular rows go on one step each if their usual gap is within this factor of the fit's


def _seconds(times: pd.Index) -> Array:
    """Since 1970: of the instant itself, where dates have a zone."""
    times = wall_times(times) if isinstance(times, pd.PeriodIndex) else times
    return times.asi8 / (10**9 / nanoseconds_in(times))


def years_of(times: pd.Index) -> Array:
    """Dates as years with fractions, in which each month is a twelfth."""
    return 1970 + _months(wall_times(times), at_end=False) / 12


def _months(dates: pd.DatetimeIndex, at_end: bool) -> Array:
    """Since 1970. They are whole at the start of a month's first day, or of its last."""
    days = dates.day - (not at_end) + _seconds(dates) % _DAY / _DAY
    return np.asarray(12 * (dates.year - 1970) + dates.month - 1 + days / dates.days_in_month, float)


def dates_of(years: Array) -> pd.DatetimeIndex:
    """The inverse of `years_of`, to the day."""
    months = np.floor(12 * (years - 1970) + _EXACT)
    start, end = ((months + k).astype("M8[M]").astype("M8[D]") for k in (0, 1))
    return pd.DatetimeIndex(
        (start + np.rint((12 * (years - 1970) - months) * (end - start).astype(int)).astype(int)).astype("M8[s]")
    )


def holds_years(times: pd.Index) -> bool:
    return times.dtype.kind in "iuf" and times[0] >= 1000 and times[-1] < 3000


def months_into(fitted: pd.Index, length: int, first_month: int = 1) -> int:
    """How far into quarters or years the fitted dates lie, if all alike: such a period then stands for its row."""
    if not isinstance(fitted, pd.DatetimeIndex):
        return 0
    places = np.unique((fitted.month - first_month) % length)
    return int(places[0]) if len(places) == 1 else 0


def comparable(times: pd.Index, fitted: pd.Index) -> pd.Index | None:
    """Times as the kind of index that the fitted ones are; None if they cannot be set beside those."""
    if times.dtype.kind in "iufm" or fitted.dtype.kind == "m":
        return (
            times
            if times.dtype.kind == fitted.dtype.kind or {times.dtype.kind, fitted.dtype.kind} <= {*"iuf"}
            else None
        )
    if fitted.dtype.kind in "iuf":
        return pd.Index(years_of(times)) if holds_years(fitted) else None
    if isinstance(fitted, pd.PeriodIndex):
        return times if times.dtype == fitted.dtype else wall_times(times).to_period(fitted.freq)
    if isinstance(times, pd.PeriodIndex) and len(times) and times.freqstr[0] in "QYA":
        months, starts = 3 if times.freqstr[0] == "Q" else 12, wall_times(times)
        times = starts + pd.DateOffset(months=months_into(fitted, months, starts.month[0]))
    if fitted.tz is None:
        return wall_times(times)
    if getattr(times, "tz", None) is None:
        return wall_times(times).tz_localize(fitted.tz, ambiguous=~times.duplicated(), nonexistent="shift_forward")
    return times


@dataclass(frozen=True)
class Clock:
    """The rows of a timeline lie at their steps plus `first_step`. Other dates lie in proportion between and beyond."""

    line: Timeline
    first_step: int = 0

    def _scale(self, times: pd.Index) -> Array:
        """The times on a scale that counts the calendar's steps, holidays included. Without one, it is just time."""
        calendar = self.line.calendar
        if times.dtype.kind in "iuf":
            return times.to_numpy(float) / calendar.step
        if calendar.unit == "period":
            return times.asi8 / calendar.step
        if calendar.unit in ("elapsed", "clock", "row"):
            own, first = (wall_times(t) if calendar.unit == "clock" else t for t in (times, self.line.index[:1]))
            if getattr(own, "unit", None) == "ns" == getattr(first, "unit", None):  # seconds since 1970 would round
                return (
                    own.asi8 // 10**9 - first.asi8 // 10**9 + (own.asi8 % 10**9 - first.asi8 % 10**9) / 1e9
                ) / self._size
            return (_seconds(own) - _seconds(first)) / self._size
        dates = wall_times(times)
        if calendar.unit == "month":
            return _months(dates, calendar.anchor.endswith("end")) / calendar.step
        if calendar.unit == "day":
            return _seconds(dates) / _DAY / calendar.step
        return open_position(calendar.slots or WEEKDAYS, dates) / calendar.step

    @property
    def _size(self) -> float:
        return 1.0 if self.line.calendar.counts_rows else self.line.calendar.step / 1e9

    def _stamps(self, times: pd.Index) -> pd.Index | None:
        """The start of each row's day or month, where the calendar counts those and the rows stand for whole ones.

        Monthly rows that are dated by the month's end are then the same as those dated by its start.
        """
        unit = self.line.calendar.unit
        if unit not in ("day", "weekday", "trading", "month") or not isinstance(times, pd.DatetimeIndex):
            return None
        dates = wall_times(times)
        starts = pd.DatetimeIndex(dates.to_numpy().astype("M8[M]" if unit == "month" else "M8[D]").astype("M8[s]"))
        at_an_end = (dates.day <= 3).all() or (dates.days_in_month - dates.day <= 2).all()
        anchored = unit != "month" or at_an_end or (dates.day == self.line.index[0].day).all()
        return starts if anchored and starts.nunique() == dates.nunique() else None

    def _beyond(self, later: pd.Index, distances: Array, pace: float) -> Array:
        """The steps from the last row to some sorted later times, which lie these distances further on the scale."""
        line, calendar = self.line, self.line.calendar
        gaps = np.diff(distances, prepend=0)
        if calendar.has_holidays and (len(later) < 3 or np.mean(gaps < 1 + _EXACT) >= REGULAR_SHARE):
            positions = calendar.positions(wall_times(line.index[-1:]).append(wall_times(later)))
            return distances if positions is None else positions[1:]
        if calendar.is_irregular and len(usual := np.diff(self._fitted)):
            alike = len(later) < 3 or abs(np.log(np.median(gaps) / np.median(usual))) < np.log(_LIKE_SPACING)
            return np.arange(1, len(later) + 1) if alike and gaps[0] <= usual.max() else distances * pace
        if (
            calendar.counts_rows
            and (ahead := line.following(int(min(2 * distances[-1] * pace + 10, _MOST_GENERATED)))) is not None
        ):
            known = np.append(0, self._scale(ahead) - self._fitted[-1])
            return np.interp(distances, known, np.arange(len(known))) + np.maximum(distances - known[-1], 0) * pace
        return distances

    @cached_property
    def _fitted(self) -> Array:
        return self._scale(self.line.index)

    def steps_at(self, times: pd.Index) -> Array | None:
        """The step of each time, with fractions between the calendar's dates; None if they are of another kind."""
        if self.line.times is None or (own := comparable(times, self.line.times)) is None:
            return None
        codes, own = pd.factorize(own, sort=True)
        if not len(own):
            return np.full(len(times), np.nan)
        steps, stamps = self.line.steps.array, self._stamps(own)
        fitted_stamps = None if stamps is None else self._stamps(self.line.index)
        fitted, scale = (
            (self._fitted, self._scale(own))
            if fitted_stamps is None
            else (self._counted(fitted_stamps), self._counted(stamps))
        )
        pace = steps[-1] / (fitted[-1] - fitted[0]) if self.line.calendar.counts_rows and len(steps) > 1 else 1.0
        found, later = np.interp(scale, fitted, steps) + np.minimum(scale - fitted[0], 0) * pace, scale > fitted[-1]
        if later.any():
            found[later] += self._beyond(own[later], scale[later] - fitted[-1], pace)
        tolerance = ROUNDING if own.dtype.kind == "f" and np.diff(found).min(initial=1) > 0.5 else _EXACT
        found = np.where(np.abs(found - np.rint(found)) < tolerance, np.rint(found), found)
        return self.first_step + np.append(found, np.nan)[codes]

    def _counted(self, stamps: pd.DatetimeIndex) -> Array:
        calendar = self.line.calendar
        return _months(stamps, at_end=False) / calendar.step if calendar.unit == "month" else self._scale(stamps)

    def label_at(self, step: float) -> Any:
        """The date of the step that is nearest to this one, for a message."""
        return self.line.describe(max(round(step - self.first_step), 0))

    def estimated_dates(self, count: int) -> pd.DatetimeIndex | None:
        """The next dates at the mean pace, if the rows lie so far and so evenly apart that a few days don't matter."""
        if not isinstance(self.line.times, pd.DatetimeIndex) or len(gaps := np.diff(_seconds(self.line.times))) < 2:
            return None
        if gaps.min() < 20 * _DAY or gaps.max() > 1.6 * gaps.min():
            return None
        days = np.rint(gaps.mean() / _DAY * np.arange(1, count + 1)).astype("m8[D]").astype("m8[s]")
        return self.line.times[-1] + pd.TimedeltaIndex(days)
