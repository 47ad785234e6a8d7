"""A date's place within the year, the week or the day, on the local clock."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError
from spbk_ts.timeline.timeline import Timeline

MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()
WEEKDAYS = "Mon Tue Wed Thu Fri Sat Sun".split()
CYCLE_DAYS = {"year": 365.25, "week": 7.0, "day": 1.0}


class Measure(NamedTuple):
    """A way to number the places of a `cycle` from 0 up to its `period`, with marks for an axis."""

    cycle: str
    period: float
    ticks: list[float]
    labels: list[str]


_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30]).tolist()
MEASURES = {
    "month": Measure("year", 12, list(range(0, 13, 2)), MONTHS[::2] + MONTHS[:1]),
    "day of year": Measure("year", 365, [*_MONTH_STARTS[::2], 365], MONTHS[::2] + MONTHS[:1]),
    "day of week": Measure("week", 7, list(range(7)), WEEKDAYS),
    "hour": Measure("day", 24, list(range(0, 25, 6)), [f"{hour:02d}:00" for hour in range(0, 25, 6)]),
}


def local_dates(times: Any) -> pd.DatetimeIndex:
    """Dates, periods or years with fractions, as they read on the local clock."""
    index = pd.Index(times)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind in "iuf":
        months = np.rint(12 * (index.to_numpy(float) - 1970))
        return pd.DatetimeIndex(np.where(np.isnan(months), np.datetime64("NaT"), np.nan_to_num(months).astype("M8[M]")))
    return pd.DatetimeIndex(index).tz_localize(None)


def place(times: Any, measure: str) -> Array:
    dates = local_dates(times)
    share = np.asarray((dates - dates.normalize()) / pd.Timedelta(days=1), float)
    if measure == "day of year":
        return np.asarray((dates.day_of_year - 1 + share) / (365 + dates.is_leap_year) * 365, float)
    if measure == "month":
        return np.asarray(dates.month - 1, float)
    return 24 * share if measure == "hour" else np.asarray(dates.day_of_week + share, float)


def place_name(times: Any, naming: str) -> pd.Categorical:
    dates = local_dates(times)
    if naming == "clock":
        codes, seconds = pd.factorize(np.rint(3600 * place(dates, "hour")), sort=True)
        names = [f"{s // 3600:02d}:{s // 60 % 60:02d}" + f":{s % 60:02d}" * bool(s % 60) for s in seconds.astype(int)]
        return pd.Categorical.from_codes(codes, names)
    names, numbers = {
        "month": (MONTHS, dates.month - 1),
        "quarter": ([f"Q{k}" for k in range(1, 5)], dates.quarter - 1),
        "week": ([f"W{k:02d}" for k in range(1, 53)], np.minimum((dates.day_of_year - 1) // 7, 51)),
        "weekday": (WEEKDAYS, dates.day_of_week),
    }[naming]
    return pd.Categorical.from_codes(np.nan_to_num(np.asarray(numbers, float), nan=-1).astype(int), names)


def spacing(line: Timeline) -> float | None:
    """The usual number of days from one row to the next; None if the labels are no dates."""
    times = line.clock.times
    if times is None or len(times) < 3 or isinstance(times, pd.TimedeltaIndex):
        return None
    if times.dtype.kind in "iuf":  # only years with fractions, such as 1949.083
        in_months = np.allclose(12 * times, np.rint(12 * times), rtol=0, atol=0.15)
        if not (times.dtype.kind == "f" and times[0] >= 1000 and times[-1] < 3000 and in_months):
            return None
    dates = local_dates(times[:2_000])
    return float(np.median((dates[1:] - dates[:-1]) / pd.Timedelta(days=1)))


def cycles_of(line: Timeline) -> list[str]:
    """The cycles within which the rows take several places."""
    days = spacing(line)
    return [] if days is None else [cycle for cycle, length in CYCLE_DAYS.items() if days < 0.7 * length]


def ways_to_count(line: Timeline, cycle: str, term: str) -> tuple[str, str]:
    """The measure of the places in a cycle, and their naming."""
    days = spacing(line)
    if days is None:
        raise DataError(
            f"{term} needs dates, and the rows have only numbers or names. Pass time=, or count rows, as in season(12)."
        )
    if cycle not in cycles_of(line):
        raise DataError(f"{term} needs several rows within each {cycle}, and these are about {days:.3g} days apart.")
    if cycle != "year":
        return ("day of week", "weekday") if cycle == "week" else ("hour", "clock")
    return "month" if days > 25 else "day of year", "quarter" if days > 80 else "week" if 6 < days < 8 else "month"


def steps_in(line: Timeline, cycle: str) -> int:
    """How many steps one cycle usually takes."""
    dates, steps = local_dates(line.clock.index), line.steps.array
    days = np.asarray((dates - dates[0]) / pd.Timedelta(days=1), float)
    whole = days + CYCLE_DAYS[cycle] <= days[-1]
    return (
        round(np.median(np.interp(days[whole] + CYCLE_DAYS[cycle], days, steps) - steps[whole])) if whole.any() else 1
    )
