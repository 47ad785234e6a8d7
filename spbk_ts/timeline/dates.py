"""Reading an index as times."""

import re
from datetime import timezone
from typing import NamedTuple

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError
from spbk_ts.timeline.calendar import absent_steps, infer_calendar
from spbk_ts.timeline.zones import in_their_zone, offsets_of, zone_with

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE_LIKE = re.compile(
    rf"^\d+[-/. ]\d|^\d{{4}}(?:$|\d{{2,4}}$|\D+\d)|^q\d\W?\d|^(?:\w+,? |\d+\W*)?{_MONTH}[a-z]*\W*\d", re.I
)
_OFFSET = r" ?(Z|[-+]\d\d(:?\d\d)?)$"
_ADVICE = "Convert the dates with pd.to_datetime(..., format=...)."


class Precedent(NamedTuple):
    """Labels and how a fit read them. Later labels are read in the same way."""

    labels: pd.Index
    times: pd.Index


def show(label: object) -> str:
    """A row's label as a person would write it."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    if isinstance(label, float) and label.is_integer():  # a year that was read as a real number
        return str(int(label))
    return str(label)


def looks_like_dates(values: pd.Index | pd.Series) -> bool:
    """Whether most of the first few values are dates, or text that spells dates."""
    first = pd.Index(values[:50] if isinstance(values, pd.Index) else values.iloc[:50]).dropna()
    if first.inferred_type in ("datetime64", "datetime", "date", "period"):
        return True
    return 2 * sum(isinstance(v, str) and bool(_DATE_LIKE.search(v.strip())) for v in first) > len(first)


def read_times(index: pd.Index, like: Precedent | None = None) -> pd.Index | None:
    """The index as dates, periods, durations or numbers. None for labels that carry no time."""
    if index.dtype.kind not in "iuf" and not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        index = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
    if isinstance(index, pd.DatetimeIndex):
        zone = None if like is None else getattr(like.times, "tz", None)
        return index if zone is None or index.tz is None else index.tz_convert(zone)
    if isinstance(index, pd.PeriodIndex | pd.TimedeltaIndex | pd.RangeIndex):
        return index
    if index.dtype.kind in "iuf":
        return _from_numbers(index, like)
    if index.inferred_type in ("date", "datetime"):
        if getattr(index[0], "tzinfo", None) is None:
            return _in_zone(pd.DatetimeIndex(pd.to_datetime(index)), like)
        wall = pd.to_datetime([label.replace(tzinfo=None) for label in index])
        return _with_offsets(pd.DatetimeIndex(pd.to_datetime(index, utc=True)), wall, like)
    text = pd.Index([str(label).strip() for label in index], dtype=object, name=index.name)
    if (periods := _as_fitted_periods(text, like)) is not None:
        return periods
    if text.str.fullmatch(r"\d+").all():
        return _in_zone(_from_numbers(text.astype("int64"), like), like)
    if like is not None and like.times.dtype.kind == "f" and text.str.fullmatch(r"\d+\.\d+").all():
        return text.astype(float)
    return _in_zone(_from_text(text, like), like) if looks_like_dates(text) else None


def _as_fitted_periods(text: pd.Index, like: Precedent | None) -> pd.PeriodIndex | None:
    """Text that is written as the fit's periods print, such as fiscal quarters or weeks."""
    if like is None or not isinstance(like.times, pd.PeriodIndex):
        return None
    try:
        periods = pd.PeriodIndex(text, freq=like.times.freq, name=text.name)
    except ValueError:
        return None
    return periods if (periods.astype(str) == text).all() else None


def _with_offsets(instants: pd.DatetimeIndex, wall: pd.DatetimeIndex, like: Precedent | None) -> pd.DatetimeIndex:
    """Dates that were written with their offsets from UTC: on the fit's clock, or else on their own."""
    offsets = np.asarray((wall - instants.tz_convert(None)).total_seconds())
    if like is None or not isinstance(like.times, pd.DatetimeIndex):
        return in_their_zone(instants, offsets)
    if like.times.tz is None:
        return wall.rename(instants.name)
    converted = instants.tz_convert(like.times.tz)
    if isinstance(like.times.tz, timezone) and (offsets_of(converted) != offsets).any():
        # Text from one winter shows a single offset. Later rows may show that its zone has summer time.
        both = like.times.tz_convert("UTC").append(instants), np.append(offsets_of(like.times), offsets)
        if not isinstance(like.labels, pd.DatetimeIndex) and (zone := zone_with(*both)) is not None:
            return instants.tz_convert(zone)
    return converted


def _in_zone(times: pd.Index, like: Precedent | None) -> pd.Index:
    """Dates that were written without a time zone, in that of the fitted data."""
    zone = None if like is None else getattr(like.times, "tz", None)
    if zone is None or not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return times
    return times.tz_localize(zone, ambiguous=~times.duplicated(), nonexistent="shift_forward")


def year_and_part(years: Array, parts: Array, name: object, like: Precedent | None = None) -> pd.Index | None:
    """Quarters or months, if that is what the numbers beside the years run through."""
    if years.min() < 1700 or years.max() > 2200 or parts.min() < 1 or parts.max() > 12:
        return None
    per_year = 4 if parts.max() == 4 and np.ptp(years) > 0 else 12
    if like is not None and isinstance(like.times, pd.PeriodIndex):
        per_year = 4 if like.times.freqstr.startswith("Q") and parts.max() <= 4 else 12
    ordinals = (years - 1970) * per_year + parts - 1
    return pd.PeriodIndex.from_ordinals(ordinals, freq=_like("Q", like) if per_year == 4 else "M", name=name)


def _from_numbers(index: pd.Index, like: Precedent | None) -> pd.Index:
    """Numbers as they are, unless they spell dates: 2001.3 (a quarter), 2001.11, 200111 or 20011130."""
    values = index.to_numpy(dtype=float if index.dtype.kind == "f" else np.int64)
    if not np.isfinite(values).all():
        raise DataError("The index holds an infinite value. Give every row a date or a number.")
    whole = values.dtype.kind != "f" or ((values == np.rint(values)).all() and np.abs(values).max() <= 2**62)
    if like is not None and like.times.dtype.kind in "iuf":
        return pd.Index(values.astype(np.int64) if whole else values, name=index.name)
    if not whole:
        years, cents = np.divmod(np.rint(100 * np.clip(values, 0, 1e4)).astype(np.int64), 100)
        monthly = like is not None and getattr(like.times, "freqstr", "") == "M"
        parts = cents // 10 if np.isin(cents, (10, 20, 30, 40)).all() and not monthly else cents
        spelled = np.allclose(years + cents / 100, values, rtol=0, atol=1e-6) and (np.ptp(parts) >= 3 or like)
        periods = year_and_part(years, parts, index.name, like) if spelled else None
        return pd.Index(values, name=index.name) if periods is None else periods
    values = values.astype(np.int64)
    low, high = values.min(), values.max()
    if low >= 1700_01 and (periods := year_and_part(values // 100, values % 100, index.name, like)) is not None:
        return periods
    if low >= 1700_01_01 and high <= 2200_12_31:
        dates = pd.to_datetime(values.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return pd.DatetimeIndex(dates, name=index.name)
    return pd.Index(values, name=index.name)


def _formats(example: str) -> list[str]:
    """The formats that could have produced the example. Several mean that the data must decide."""
    clock = re.search(r"[ T]\d{1,2}:\d\d(:\d\d)?( ?[AP]M)?$", example, re.I)
    date, time = example, ""
    if clock:
        date = example[: clock.start()]
        time = clock[0][0] + ("%I" if clock[2] else "%H") + ":%M" + (":%S" if clock[1] else "")
        time += clock[2][:-2] + "%p" if clock[2] else ""
    if found := re.fullmatch(r"\d{1,2}([-/. ])\d{1,2}\1\d{4}", date):
        return [found[1].join(order) + time for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))]
    if found := re.fullmatch(r"\d{4}([/.])\d{1,2}\1\d{1,2}", date):
        return [found[1].join(("%Y", "%m", "%d")) + time]
    if found := re.fullmatch(r"\d{1,2}([-/.])\d{4}", date):
        return [f"%m{found[1]}%Y"]
    if not re.search(r"\d{4}", date):
        raise DataError(f"The date {example!r} in the index has no four-digit year, so it is ambiguous. {_ADVICE}")
    return ["mixed" if re.search(_MONTH, date, re.I) else "ISO8601"]


def _absent_share(times: pd.DatetimeIndex, like: Precedent | None) -> float:
    """How many steps of the best calendar a reading leaves empty, for each row; together with the fit's dates."""
    if like is not None and isinstance(like.times, pd.DatetimeIndex):
        times = like.times[-400:].tz_localize(None).append(times)
    times = times.unique().sort_values()
    try:
        calendar = infer_calendar(times)
    except DataError:  # day and month look swapped
        return np.inf
    return 0.0 if calendar.counts_rows and calendar.anchor else absent_steps(calendar, times) / len(times)


def _as_before(forms: list[str], like: Precedent | None) -> list[str]:
    """The formats that read the fit's labels as the fit did; all of them if none does."""
    if like is None or len(forms) < 2 or not isinstance(like.times, pd.DatetimeIndex):
        return forms
    labels, times = like.labels[-400:].astype(str).str.strip(), like.times[-400:].tz_localize(None)
    return [form for form in forms if (pd.to_datetime(labels, format=form, errors="coerce") == times).all()] or forms


def _like(freq: str, like: Precedent | None) -> str:
    """Quarters are fiscal if those of the fit were."""
    fitted = "" if like is None or not isinstance(like.times, pd.PeriodIndex) else like.times.freqstr
    return fitted if freq == "Q" and fitted.startswith("Q") else freq


def _from_text(text: pd.Index, like: Precedent | None) -> pd.Index:
    upper = text.str.upper()
    for pattern, spelling, freq in (
        (r"(\d{4})\W?Q([1-4])", r"\1Q\2", "Q"),
        (r"Q([1-4])\W?(\d{4})", r"\2Q\1", "Q"),
        (r"(\d{4})\W?M(0?[1-9]|1[0-2])", r"\1-\2", "M"),
    ):
        if upper.str.fullmatch(pattern).all():
            return pd.PeriodIndex(
                upper.str.replace(f"^{pattern}$", spelling, regex=True), freq=_like(freq, like), name=text.name
            )
    if text.str.fullmatch(r"\d{4}[-/:.]\d\d?").all():
        years, parts = np.array([(int(value[:4]), int(value[5:])) for value in text]).T
        if (periods := year_and_part(years, parts, text.name, like)) is not None:
            return periods
    example = next(value for value in text if _DATE_LIKE.search(value))
    zoned = bool(re.search(rf":\d\d(\.\d+)?{_OFFSET}", example))
    forms = _as_before(_formats(example), like)
    readings = [pd.to_datetime(text, format=form, errors="coerce", utc=zoned) for form in forms]
    complete = [reading for reading in readings if not reading.hasnans]
    if not complete:
        unread = text[min(readings, key=lambda reading: reading.isna().sum()).isna()][0]
        raise DataError(f"The index holds dates as text, but {unread!r} cannot be read as one. {_ADVICE}")
    if not complete[0].equals(complete[-1]):
        shares = [_absent_share(reading, like) for reading in complete]
        complete = [reading for reading, share in zip(complete, shares, strict=True) if share < 0.5] or complete
    if not complete[0].equals(complete[-1]):
        raise DataError(
            f"The dates in the index are ambiguous: {text[complete[0] != complete[-1]][0]!r} could have the day "
            f"or the month first. {_ADVICE}"
        )
    times = pd.DatetimeIndex(complete[0], name=text.name)
    if not zoned:
        return times
    return _with_offsets(times, pd.to_datetime(text.str.replace(_OFFSET, "", regex=True), format=forms[0]), like)
