"""Opening hours: times that recur each week, with closed periods between them.

They are kept as `slots`, the sorted seconds on the local clock since Monday began.
"""

import numpy as np
import pandas as pd

from spbk_ts._typing import Array

_DAY, _WEEK = 86_400, 604_800
_MONDAY = np.datetime64("1970-01-05", "s")
_FILLED = 0.8  # the share of the open periods that must have a row

LONGEST_HOLIDAY = 7  # working days in a row, as over the lunar new year. A longer stretch without rows is a gap

Slots = tuple[int, ...]
WEEKDAYS: Slots = tuple(range(0, 5 * _DAY, _DAY))


def _seconds(times: pd.DatetimeIndex) -> Array:
    return (times.tz_localize(None).to_numpy().astype("datetime64[s]") - _MONDAY).astype(np.int64)


def _count(slots: Slots, seconds: Array) -> Array:
    """How many slots lie before each time."""
    weeks, within = np.divmod(seconds, _WEEK)
    return weeks * len(slots) + np.searchsorted(slots, within)


def open_position(slots: Slots, times: pd.DatetimeIndex) -> Array:
    """The times on a scale that counts open periods, and goes evenly from one to the next."""
    weeks, within = np.divmod(_seconds(times), _WEEK)
    around = np.r_[slots[-1] - _WEEK, slots, slots[0] + _WEEK]
    return weeks * len(slots) + np.interp(within, around, np.arange(-1, len(slots) + 1))


def open_ticks(slots: Slots, times: pd.DatetimeIndex) -> Array | None:
    """The times as a count of open periods, less those of holidays; None if one is not among them."""
    seconds = _seconds(times)
    if not np.isin(seconds % _WEEK, slots).all():
        return None
    days, open_days = seconds // _DAY * _DAY, tuple(sorted({slot // _DAY * _DAY for slot in slots}))
    absent_days = np.diff(_count(open_days, days)) - 1
    holidays = np.maximum(_count(slots, days[1:]) - _count(slots, days[:-1] + _DAY), 0)
    return _count(slots, seconds) - np.append(0, np.cumsum(holidays * (absent_days <= LONGEST_HOLIDAY)))


def days_seen(days: pd.DatetimeIndex) -> Slots:
    """The midnight of each day of the week on which there is a row."""
    return tuple(np.unique(_seconds(days) % _WEEK // _DAY * _DAY).tolist())


def next_open(slots: Slots, times: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    """The next open periods after the last time, on the local clock."""
    weeks, within = np.divmod(_count(slots, _seconds(times[-1:])) + np.arange(1, count + 1), len(slots))
    return pd.DatetimeIndex(_MONDAY + (weeks * _WEEK + np.array(slots)[within]).astype("timedelta64[s]"))


def _closed_days(days: Array) -> set[int]:
    """The days of the week that the data pass over at least twice, or as a whole weekend, and never hold."""
    passed = np.bincount(np.arange(days[0], min(days[-1], days[0] + 14) + 1) % 7, minlength=7)
    never = {day for day in range(7) if passed[day]} - set(days % 7)
    return {day for day in never if passed[day] > 1 or (day >= 5 and never >= {5, 6})}


def infer_slots(times: pd.DatetimeIndex) -> Slots | None:
    """The weekly pattern of the times, if they fill one."""
    seconds = _seconds(times)
    days, clock = np.unique(seconds // _DAY), np.unique(seconds % _DAY)
    if len(days) < 3 or 2 * len(clock) > len(times) or (np.diff(seconds) <= 0).any():
        return None
    seen, closed, slots = np.unique(seconds % _WEEK), _closed_days(days), list[int]()
    for day in sorted(set(range(7)) - closed):
        own = seen[seen // _DAY == day]  # shorter hours on a Saturday, say
        slots += (own if np.sum(days % 7 == day) >= 3 else day * _DAY + clock).tolist()
    ticks = open_ticks(tuple(slots), times)
    return tuple(slots) if ticks is not None and len(times) >= _FILLED * (ticks[-1] - ticks[0] + 1) else None
