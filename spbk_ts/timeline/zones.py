"""Dates that are written with an offset from UTC, which keep their wall time."""

import zoneinfo
from collections import defaultdict
from datetime import timedelta, timezone, tzinfo
from functools import lru_cache

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError

_DAYS_AHEAD = range(0, 400, 7)  # at which zones that all fit the data are compared


def offsets_of(times: pd.DatetimeIndex) -> Array:
    """In seconds."""
    return np.asarray((times.tz_localize(None) - times.tz_convert(None)).total_seconds())


@lru_cache(maxsize=16)
def _zones_through(known: tuple[tuple[pd.Timestamp, float], ...]) -> list[tzinfo]:
    """The zones that have these offsets at these instants, first those whose next changes most others share."""
    moments, by_future = [(instant.to_pydatetime(False), offset) for instant, offset in known], defaultdict(list)
    for name in sorted(zoneinfo.available_timezones() - {"localtime"}, key=lambda name: (len(name), name)):
        zone = zoneinfo.ZoneInfo(name)
        if all(moment.astimezone(zone).utcoffset() == timedelta(seconds=offset) for moment, offset in moments):
            ahead = (moments[-1][0] + timedelta(days) for days in _DAYS_AHEAD)
            by_future[tuple(moment.astimezone(zone).utcoffset() for moment in ahead)].append(zone)
    return [zone for zones in sorted(by_future.values(), key=len, reverse=True) for zone in zones]


def zone_with(instants: pd.DatetimeIndex, offsets: Array) -> tzinfo | None:
    """A time zone that gives every one of the instants its offset."""
    if not np.ptp(offsets):
        return timezone(timedelta(seconds=float(offsets[0])))
    order = instants.argsort()
    instants, offsets = instants[order], offsets[order]
    changes = np.flatnonzero(np.diff(offsets))[-8:]
    known = tuple((instants[k], float(offsets[k])) for k in np.unique([0, *changes, *(changes + 1), len(order) - 1]))
    return next(
        (zone for zone in _zones_through(known) if (offsets_of(instants.tz_convert(zone)) == offsets).all()), None
    )


def in_their_zone(instants: pd.DatetimeIndex, offsets: Array) -> pd.DatetimeIndex:
    """The instants in a zone that has these offsets; failing that, their wall times."""
    if (zone := zone_with(instants, offsets)) is not None:
        return instants.tz_convert(zone)
    wall = instants.tz_convert(None) + pd.to_timedelta(offsets, "s")
    if instants.is_unique and not wall.is_unique:
        raise DataError(
            f"The dates have offsets from UTC that fit no time zone, and {wall[wall.duplicated()][0]} comes twice. "
            "Convert them with pd.to_datetime(..., utc=True).tz_convert(zone)."
        )
    return wall
