"""A date's place within the year, the month, the week or the day, on the local clock."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError
from spbk_ts.timeline.calendar import wall_times
from spbk_ts.timeline.timeline import Timeline

MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()
WEEKDAYS = "Mon Tue Wed Thu Fri Sat Sun".split()
CYCLE_DAYS = {"year": 365.25, "month": 30.44, "week": 7.0, "day": 1.0}
_SHORTEST_MONTH = 25  # days
_EARLIEST_END = 0.25  # of a period: one that ends sooner after New Year is the last of the old year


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
    "day of month": Measure("month", 31, [0, 7, 14, 21, 28], ["1st", "8th", "15th", "22nd", "29th"]),
    "day of week": Measure("week", 7, list(range(7)), WEEKDAYS),
    "hour": Measure("day", 24, list(range(0, 25, 6)), [f"{hour:02d}:00" for hour in range(0, 25, 6)]),
}


def local_dates(times: Any) -> pd.DatetimeIndex:
    """Dates, periods or years with fractions, as they read on the local clock."""
    index = pd.Index(times)
    if isinstance(index, pd.PeriodIndex):
        return wall_times(index)
    if index.dtype.kind in "iuf":
        months = np.rint(12 * (index.to_numpy(float) - 1970))
        return pd.DatetimeIndex(np.where(np.isnan(months), np.datetime64("NaT"), np.nan_to_num(months).astype("M8[M]")))
    return pd.DatetimeIndex(index).tz_localize(None)


def _in_days(durations: pd.TimedeltaIndex) -> Array:
    return durations.to_numpy() / np.timedelta64(1, "D")


def place(times: Any, measure: str) -> Array:
    dates = local_dates(times)
    share = _in_days(dates - dates.normalize())
    if measure == "day of year":
        return np.asarray((dates.day_of_year - 1 + share) / (365 + dates.is_leap_year) * 365, float)
    if measure == "day of month":
        return np.asarray((dates.day - 1 + share) / dates.days_in_month * 31, float)
    if measure == "month":
        return np.asarray(dates.month - 1, float)
    return 24 * share if measure == "hour" else np.asarray(dates.day_of_week + share, float)


def _parts_of_year(dates: pd.DatetimeIndex, count: str, first: str) -> tuple[list[str], Array]:
    """The nearest of so many evenly spaced days of the year, of which one is the `first`."""
    names = [f"Q{k + 1}" if count == "4" else f"P{k + 1:02d}" for k in range(int(count))]
    return names, np.rint((place(dates, "day of year") - float(first)) / 365 * len(names)) % len(names)


def place_name(times: Any, naming: str) -> pd.Categorical:
    dates = local_dates(times)
    if naming == "clock":
        codes, seconds = pd.factorize(np.rint(3600 * place(dates, "hour")), sort=True)
        names = [f"{s // 3600:02d}:{s // 60 % 60:02d}" + f":{s % 60:02d}" * bool(s % 60) for s in seconds.astype(int)]
        return pd.Categorical.from_codes(codes, names)
    way, *settings = naming.split()
    names, numbers = (
        _parts_of_year(dates, *settings)
        if way == "parts"
        else {
            "month": (MONTHS, dates.month - 1),
            "quarter": (
                [f"Q{k}" for k in range(1, 5)],
                (dates.to_period(*settings) if settings else dates).quarter - 1,
            ),
            "day": ([f"{k:02d}" for k in range(1, 32)], dates.day - 1),
            "week": ([f"W{k:02d}" for k in range(1, 53)], np.minimum((dates.day_of_year - 1) // 7, 51)),
            "weekday": (WEEKDAYS, dates.day_of_week),
        }[way]
    )
    return pd.Categorical.from_codes(np.nan_to_num(np.asarray(numbers, float), nan=-1).astype(int), names)


def spacing(line: Timeline) -> float | None:
    """The usual number of days from one row to the next; None if the labels are no dates."""
    times = line.by_date.times
    if times is None or len(times) < 3 or isinstance(times, pd.TimedeltaIndex):
        return None
    if times.dtype.kind in "iuf":  # only years with fractions, such as 1949.083
        in_months = np.allclose(12 * times, np.rint(12 * times), rtol=0, atol=0.15)
        if not (times.dtype.kind == "f" and times[0] >= 1000 and times[-1] < 3000 and in_months):
            return None
    dates = local_dates(times[:2_000])
    return float(np.median(_in_days(dates[1:] - dates[:-1])))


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
        return {"month": ("day of month", "day"), "week": ("day of week", "weekday"), "day": ("hour", "clock")}[cycle]
    times = line.by_date.index
    if days <= _SHORTEST_MONTH:
        return "day of year", "week" if 6 < days < 8 else "month"
    if isinstance(times, pd.PeriodIndex) and times.freqstr.startswith("Q") and times.freqstr != "Q-DEC":
        return "month", f"quarter {times.freqstr}"
    if not isinstance(times, pd.DatetimeIndex) or not _in_whole_weeks(times):
        return "month", "quarter" if days > 80 else "month"
    # Periods of whole weeks, as in a 4-4-5 calendar, drift across the months' ends.
    gaps = _in_days(times[1:] - times[:-1])
    count = round(CYCLE_DAYS["year"] / np.mean(gaps[gaps < 1.5 * days]))
    turn = np.angle(np.exp(2j * np.pi * count * place(times, "day of year") / 365).mean()) / (2 * np.pi)
    return "day of year", f"parts {count} {((turn - _EARLIEST_END) % 1 + _EARLIEST_END) * 365 / count:.1f}"


def _in_whole_weeks(times: pd.DatetimeIndex) -> bool:
    """Whether the dates fall on one day of the week, and not once in each month or quarter."""
    months = np.diff(12 * times.year + times.month)
    return times.day_of_week.nunique() == 1 and bool(np.ptp(months) > 0)


def show_place(value: float, measure: str) -> str:
    """A place in a cycle as people say it."""
    if measure == "day of year":
        day = pd.Timestamp("2001-01-01") + pd.Timedelta(days=int(value) % 365)
        return f"{day.day} {MONTHS[day.month - 1]}"
    if measure == "hour":
        return "{:02d}:{:02d}".format(*divmod(round(60 * value) % 1_440, 60))
    if measure == "day of month":
        return f"day {int(value) % 31 + 1}"
    return MONTHS[round(value) % 12] if measure == "month" else WEEKDAYS[int(value) % 7]


def steps_in(line: Timeline, cycle: str) -> int:
    """How many steps one cycle usually takes."""
    dates, steps = local_dates(line.by_date.index), line.steps.array
    days = _in_days(dates - dates[0])
    whole = days + CYCLE_DAYS[cycle] <= days[-1]
    return (
        round(np.median(np.interp(days[whole] + CYCLE_DAYS[cycle], days, steps) - steps[whole])) if whole.any() else 1
    )
