"""The rule by which one row's time follows another's."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError
from spbk_ts.timeline import offsets
from spbk_ts.timeline.hours import (
    LONGEST_HOLIDAY,
    WEEKDAYS,
    Slots,
    days_seen,
    infer_slots,
    next_open,
    open_position,
    open_ticks,
)

ROUNDING = 0.15  # of a step, by which numbers may be off, as years written 1990.08 and 1990.17 are
REGULAR_SHARE = 0.6  # the share of neighbouring rows that must be exactly one step apart
_OUT_OF_BOUNDS = pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta, OverflowError
_MONTH_ANCHORS = {
    "month start": pd.offsets.MonthBegin,
    "month end": pd.offsets.MonthEnd,
    "business month start": pd.offsets.BusinessMonthBegin,
    "business month end": pd.offsets.BusinessMonthEnd,
}


def wall_times(times: pd.Index) -> pd.DatetimeIndex:
    """Dates or periods as they read on the local clock."""
    if not isinstance(times, pd.PeriodIndex):
        return times.tz_localize(None)
    try:
        return times.to_timestamp()
    except (pd.errors.OutOfBoundsDatetime, OverflowError):  # older versions of pandas have only nanoseconds here
        return pd.DatetimeIndex(times.asfreq("s", "start").asi8.astype("M8[s]"), name=times.name)


def _days(times: pd.Index) -> Array:
    return wall_times(times).to_numpy().astype("datetime64[D]")


def nanoseconds_in(times: pd.Index) -> int:
    """How many of them the unit of some dates or durations has."""
    return 1_000 ** ["ns", "us", "ms", "s"].index(times.unit)


def _ticks(times: pd.Index, unit: str) -> Array | None:
    """The times as a count of units, or None if that unit does not apply. Fixed spacings count in the index's own."""
    if unit == "number":
        return times.to_numpy() if times.dtype.kind in "iuf" else None
    if unit == "period":
        return times.asi8 if isinstance(times, pd.PeriodIndex) else None
    if unit == "elapsed" and isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        return np.asarray(times.asi8)
    if not isinstance(times, pd.DatetimeIndex):
        return None
    if unit == "clock":
        return _ticks(times.tz_localize(None), "elapsed")
    days = _days(times)
    if unit == "weekday":
        return np.busday_count(days[0], days) if np.is_busday(days).all() else None
    return (days if unit == "day" else days.astype("datetime64[M]")).astype(np.int64)


@dataclass(frozen=True)
class Calendar:
    """Rows lie `step` units apart. With the unit "row" there is no calendar, and lags count rows.

    `anchor` says where in the month the dates fall, or is a frequency of pandas if the unit is "row". The unit
    "open" counts the opening hours in `slots`, and "trading" the days there, whose holidays to come are unknown.
    The `step` of "elapsed" and "clock" is in nanoseconds.
    """

    unit: str = "row"
    step: float = 1
    anchor: str = ""
    slots: Slots = ()

    @property
    def has_holidays(self) -> bool:
        """Whether a few whole days may be absent without leaving a gap."""
        return self.unit in ("open", "trading") or (self.unit == "weekday" and self.step == 1)

    @property
    def counts_rows(self) -> bool:
        """Whether each row is one step, whatever its date."""
        return self.unit == "row"

    @property
    def is_irregular(self) -> bool:
        return self.counts_rows and not self.anchor

    @property
    def note(self) -> str | None:
        """What a reader should know about the lags."""
        if self.unit == "open":
            return "Lags count open periods: the index follows opening hours or a working week."
        if self.has_holidays:
            return (
                f"Lags count rows: the index holds working days, and up to {LONGEST_HOLIDAY} absent ones are holidays."
            )
        return "Lags count rows: the index follows no calendar." if self.is_irregular else None

    def positions(self, times: pd.Index) -> Array | None:
        """How many steps each of the sorted times lies after the first; None if they do not fit this calendar."""
        ticks, step = None, self.step
        if self.has_holidays and isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
            dates = wall_times(times) if self.unit == "open" else wall_times(times).normalize()
            ticks = open_ticks(self.slots or WEEKDAYS, dates)
        elif not (self.has_holidays or self.counts_rows):
            ticks = _ticks(times, self.unit)
        if ticks is None:
            return None
        gaps = np.diff(ticks)
        if self.unit in ("elapsed", "clock"):
            ratio = Fraction(int(step), nanoseconds_in(times))
            gaps, step = gaps * ratio.denominator, ratio.numerator
        if ticks.dtype.kind == "f" or isinstance(step, float):
            whole = np.rint(gaps / step).astype(np.int64)
            fits = np.abs(gaps / step - whole) < ROUNDING
        else:
            whole, rest = np.divmod(gaps, int(step))
            fits = rest == 0
        return np.append(0, np.cumsum(whole)) if (fits & (whole > 0)).all() else None

    def following(self, times: pd.Index, count: int) -> pd.Index | None:
        """The next `count` times after the last, or None where that cannot be known."""
        try:
            return self._following(times, count)
        except _OUT_OF_BOUNDS:  # nanoseconds end in the year 2262
            return None if getattr(times, "unit", "s") == "s" else self.following(times[-1:].as_unit("s"), count)

    def _following(self, times: pd.Index, count: int) -> pd.Index | None:
        last, step = times[-1], int(self.step)
        if self.unit == "number":
            if times.dtype.kind == "f" or isinstance(self.step, float):
                return pd.Index(last + self.step * np.arange(1, count + 1), name=times.name)
            return pd.RangeIndex(last + step, last + step * (count + 1), step, name=times.name)
        if self.unit == "period":
            ordinals = last.ordinal + step * np.arange(1, count + 1)
            return pd.PeriodIndex.from_ordinals(ordinals, freq=times.freq, name=times.name)
        if self.is_irregular or self.unit == "trading":
            return None
        if self.unit == "elapsed" and isinstance(times, pd.TimedeltaIndex):  # timedelta_range works in nanoseconds
            own = times.as_unit("ns") if step % nanoseconds_in(times) else times
            ticks = range(
                int(own.asi8[-1]), int(own.asi8[-1]) + (size := step // nanoseconds_in(own)) * count + 1, size
            )
            return pd.TimedeltaIndex(np.array(ticks[1:], np.int64).astype(own.dtype), name=times.name)
        if self.unit == "elapsed":
            future = pd.date_range(last + self._spacing, periods=count, freq=self._spacing, unit=times.unit)
            return future.as_unit(times.unit).rename(times.name)
        if self.unit == "open":
            future = next_open(self.slots, times, count)
        else:
            offset = self._offset(last)
            future = pd.date_range(last.tz_localize(None) + offset, periods=count, freq=offset, unit=times.unit)
        if times.tz is not None:
            future = future.tz_localize(times.tz, ambiguous=np.zeros(count, bool), nonexistent="shift_forward")
        return future.as_unit(times.unit).rename(times.name)

    @property
    def _spacing(self) -> pd.Timedelta:
        """In seconds where it can be, since nanoseconds hold only three centuries."""
        seconds, rest = divmod(int(self.step), 10**9)
        return pd.Timedelta(np.timedelta64(int(self.step), "ns") if rest else np.timedelta64(seconds, "s"))

    def _offset(self, last: pd.Timestamp) -> pd.DateOffset:
        step = int(self.step)
        if self.unit == "month":
            if self.anchor in ("month start", "month end") and step % 3 == 0:
                start = self.anchor == "month start"
                if step % 12 == 0:
                    return (pd.offsets.YearBegin if start else pd.offsets.YearEnd)(step // 12, month=last.month)
                month = (last.month - 1) % 3 + (1 if start else 10)
                return (pd.offsets.QuarterBegin if start else pd.offsets.QuarterEnd)(step // 3, startingMonth=month)
            return _MONTH_ANCHORS[self.anchor](step) if self.anchor else pd.DateOffset(months=step)
        if self.unit == "day":
            return pd.offsets.Day(step) if step % 7 else pd.offsets.Week(step // 7, weekday=last.weekday())
        if self.unit == "weekday":
            return pd.offsets.BusinessDay(step)
        return offsets.from_text(self.anchor) if self.unit == "row" else to_offset(self._spacing)


def _regular(times: pd.Index, unit: str, anchor: str = "") -> Calendar | None:
    """The calendar in this unit, if most rows are one step apart and the others a whole number of steps."""
    ticks = _ticks(times, unit)
    if ticks is None:
        return None
    gaps = np.diff(ticks)
    least = gaps.min()
    if least <= 0:
        return None
    single = gaps < 1.3 * least if ticks.dtype.kind == "f" else gaps == least
    size = nanoseconds_in(times) if unit in ("elapsed", "clock") else 1
    calendar = Calendar(unit, float(gaps[single].mean()) if ticks.dtype.kind == "f" else int(least) * size, anchor)
    return calendar if single.mean() >= REGULAR_SHARE and calendar.positions(times) is not None else None


def _month_anchor(times: pd.DatetimeIndex) -> str | None:
    days = _days(times)
    months = days.astype("datetime64[M]")
    first, last = months.astype("datetime64[D]"), (months + 1).astype("datetime64[D]") - 1
    places = first, last, np.busday_offset(first, 0, "forward"), np.busday_offset(last, 0, "backward")
    for anchor, place in zip(_MONTH_ANCHORS, places, strict=True):
        if (days == place).all():
            return anchor
    return "" if np.ptp(days - first).astype(int) == 0 else None


def _refuse_swapped(times: pd.DatetimeIndex) -> None:
    """First-of-month dates parsed the wrong way round all fall on the first twelve days of January."""
    if (times.month == 1).all() and times.day.max() <= 12 and 2 < times.year.nunique() <= len(times) / 2:
        raise DataError(
            f"All dates fall on 1 to 12 January, such as {times[1].date()}: day and month look swapped. "
            "Read them again with the right format or dayfirst."
        )


def _has_working_week(days: Array) -> bool:
    """Whether sorted day numbers always skip some day of the week."""
    return days[-1] - days[0] >= 7 and np.bincount(days % 7, minlength=7).min() == 0


def absent_steps(calendar: Calendar | None, times: pd.Index) -> float:
    """How many steps of the calendar have no row. Infinite if the times do not follow it."""
    positions = None if calendar is None else calendar.positions(times)
    return np.inf if positions is None else float(positions[-1] + 1 - len(times))


def _within_days(times: pd.DatetimeIndex) -> Calendar | None:
    """A fixed spacing; or opening hours, if closed periods account for most of what that would call absent."""
    fixed = _regular(times, "elapsed") or _regular(times, "clock")
    if not (absent := absent_steps(fixed, times)) or (slots := infer_slots(times)) is None:
        return fixed
    hours = Calendar("open", slots=slots)
    always_open = fixed is not None and len(slots) * fixed.step >= 0.98 * 7 * 86_400 * 10**9
    return hours if not always_open and absent_steps(hours, times) < absent / 2 else fixed


def _working_days(times: pd.Index) -> Calendar | None:
    """The same days of every week, with or without holidays."""
    days = wall_times(times).normalize()
    slots = days_seen(days)
    gaps = np.diff(open_position(slots, days))
    if np.mean(gaps == 1) < REGULAR_SHARE:
        return None
    if isinstance(times, pd.PeriodIndex) or ((gaps > 1) & (gaps <= LONGEST_HOLIDAY + 1)).any():
        return Calendar("trading", slots=slots)
    if slots == WEEKDAYS:
        return Calendar("weekday")
    hours = infer_slots(times)
    return Calendar("open", slots=hours) if hours and len(hours) == len(slots) else Calendar("trading", slots=slots)


def _of_dates(times: pd.DatetimeIndex) -> Calendar | None:
    days = _days(times)
    if (days[1:] == days[:-1]).any():
        return _within_days(times)
    _refuse_swapped(times)
    anchor = _month_anchor(times)
    if anchor is not None and (monthly := _regular(times, "month", anchor)):
        return monthly
    daily, weekdays = _regular(times, "day"), _regular(times, "weekday")
    if weekdays is not None and weekdays.step > 1 and absent_steps(weekdays, times) < absent_steps(daily, times):
        return weekdays
    if (daily is None or daily.step == 1) and _has_working_week(days.astype(np.int64)):
        return _working_days(times)
    return daily


def infer_calendar(times: pd.Index) -> Calendar:
    """The calendar that the sorted, distinct times follow, allowing for absent ones."""
    if len(times) < 2:
        return Calendar()
    if isinstance(times, pd.PeriodIndex) and times.freqstr == "D" and _has_working_week(times.asi8):
        return _working_days(times) or _regular(times, "period") or Calendar()
    if not isinstance(times, pd.DatetimeIndex):
        return _regular(times, "number") or _regular(times, "period") or _regular(times, "elapsed") or Calendar()
    calendar = _of_dates(times)
    custom = calendar is not None and calendar.has_holidays and times.freq is not None  # it knows those to come
    if (absent_steps(calendar, times) or custom) and (offset := offsets.infer_offset(times)):
        return calendar if calendar and offset in ("B", "bh") else Calendar(anchor=offset)
    return (
        calendar if calendar is not None and (times.freq is None or not absent_steps(calendar, times)) else Calendar()
    )
