"""Recognising a panel that was given as one series, from the pattern of two of its columns.

In such a table one column comes in runs, and another goes through the same values again in each run. A single series
has that pattern too, in its years and months or its days and hours. So one of the two must be no unit of time.
"""

import re
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError
from spbk_ts.timeline.dates import looks_like_dates

_TIME_WORDS = set(
    "year yr fy season quarter qtr month mon week wk day date weekday dow doy hour hr minute min second slot "
    "period time t wave round step".split()
)
_SERIES_WORDS = set(
    "id unit entity group series panel subject person individual patient firm company bank store shop item product "
    "sku country state region county city site station plant ticker".split()
)
_CYCLE_NAMES = re.compile(
    r"(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun|spring|summer|autumn|fall|winter|[qmwh]\d|\d+:\d)",
    re.I,
)
_CYCLE_LENGTHS = {4, 5, 7, 12, 24, 31, 48, 52, 53, 60, 96, 168, 365, 366}
_LEAST_PERIODS = 3
_FIRST_YEAR, _LAST_YEAR = 1800, 2100
_REPEATED_SHARE = 0.5  # of the rows have a value of the inner column that the longest run has too
_FIRST_ROWS = 64  # show whether a column holds measurements


class _Candidate(NamedTuple):
    """A column's `codes`, which follow the order of its values; and whether it is known to tell time, or series."""

    name: str
    codes: Array
    is_time: bool
    is_series: bool
    holds_years: bool


def _measures(first: pd.api.extensions.ExtensionArray) -> bool:
    """Whether these first values have fractions, and do not mostly rise in equal steps as years with fractions do."""
    numbers = first.to_numpy(float, na_value=np.nan)
    moves = np.diff(numbers)
    if not (numbers > np.floor(numbers)).any():
        return False
    rises = moves[moves > 0]
    return np.mean(moves < 0) > 1 / _LEAST_PERIODS or not len(rises) or rises.max() > 1.3 * rises.min()


def _names_a_cycle(labels: pd.Index) -> bool:
    """Of twelve months in another language, several still begin as the English ones do."""
    named = np.mean([bool(_CYCLE_NAMES.match(str(label))) for label in labels])
    return bool(named == 1 or (len(labels) == 12 and named > 1 / 3))


def _words(name: object) -> set[str]:
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name)).lower()))


def _may_label_rows(values: pd.Series) -> bool:
    if len(values) < _LEAST_PERIODS or values.dtype.kind in "bc":
        return False
    return (
        values.dtype.kind != "f" or bool(_words(values.name) & _TIME_WORDS) or not _measures(values.array[:_FIRST_ROWS])
    )


def _candidate(values: pd.Series) -> _Candidate | None:
    words, numeric = _words(values.name), values.dtype.kind in "iuf"
    try:
        codes, distinct = pd.factorize(values, sort=True)
    except TypeError:  # lists, or values that have no order
        return None
    if not 1 < len(distinct) < 0.9 * len(values):
        return None
    holds_years = numeric and bool(_FIRST_YEAR <= distinct[0] < distinct[-1] <= _LAST_YEAR)
    if numeric:
        is_time = bool(words & _TIME_WORDS) or holds_years
    else:
        is_time = looks_like_dates(values) or _names_a_cycle(distinct)
        is_time = is_time or values.dtype.kind == "m" or bool(words & _TIME_WORDS)
    is_series = bool(words & _SERIES_WORDS and not words & _TIME_WORDS) or not (numeric or is_time)
    return _Candidate(str(values.name), codes, is_time and not is_series, is_series, holds_years)


def _repeated_share(series: _Candidate, time: _Candidate) -> float:
    """Of the rows outside the longest series, those whose time it has too. 0 if any series repeats a time."""
    present = (series.codes >= 0) & (time.codes >= 0)
    pairs = series.codes[present] * (int(time.codes.max()) + 1) + time.codes[present]
    if not 0 < len(pairs) <= (series.codes.max() + 1) * (time.codes.max() + 1) or len(pd.unique(pairs)) < len(pairs):
        return 0.0
    longest = time.codes[series.codes == np.bincount(series.codes[present]).argmax()]
    return float((np.isin(time.codes, longest).sum() - len(longest)) / (len(time.codes) - len(longest)))


def _series_and_time(outer: _Candidate, inner: _Candidate) -> tuple[str, str] | None:
    """The names of the two, if they make a panel. It is `outer` that may come in runs."""
    within = outer.codes[1:] == outer.codes[:-1]
    in_runs = np.count_nonzero(~within) == outer.codes.max() + (outer.codes.min() < 0)
    evident = outer.is_series and inner.is_time  # then the order of the rows does not matter
    if not (in_runs or evident) or not (share := _repeated_share(outer, inner)):
        return None
    runs, length = outer.codes.max() + 1, np.bincount(outer.codes[outer.codes >= 0]).max()
    may_be_a_cycle = outer.is_time or (length in _CYCLE_LENGTHS and (inner.is_series or not outer.is_series))
    if inner.is_series and share >= _REPEATED_SHARE:
        if outer.is_series:  # both are text, and there are usually more times than series
            names = (outer.name, inner.name) if length > runs else (inner.name, outer.name)
            return None if may_be_a_cycle else names
        rises = outer.is_time or (np.diff(outer.codes) >= 0).all()  # sorted by time, with the series interleaved
        return (inner.name, outer.name) if rises and runs > _LEAST_PERIODS else None
    moves = np.diff(inner.codes)[within]
    ordered = in_runs and not inner.is_series and ((moves > 0).all() or (moves < 0).all())
    ordered = ordered or (inner.is_time and share >= _REPEATED_SHARE)
    return (outer.name, inner.name) if ordered and length >= _LEAST_PERIODS and not may_be_a_cycle else None


def _years_start_again(time: _Candidate) -> bool:
    """Unlike a month or an hour, a year comes only once in a series."""
    moves = np.diff(time.codes)
    return time.holds_years and bool((moves < 0).any() and np.mean(moves == 1) > _REPEATED_SHARE)


def refuse_stacked(frame: pd.DataFrame) -> None:
    """Refuse rows in this order if they hold several series: their lags would cross from one into the next."""
    if frame.shape[1] < 2:
        return
    columns = [values for _, values in frame.items() if _may_label_rows(values)]
    if (
        len(columns) == 1
        and columns[0].dtype.kind in "iuf"
        and not (columns[0].to_numpy(float, na_value=0) >= _FIRST_YEAR).any()
    ):
        return  # alone, only years can show a panel
    candidates = [found for values in columns if (found := _candidate(values)) is not None]
    for outer, inner in permutations(candidates, 2):
        if (names := _series_and_time(outer, inner)) is not None:
            _refuse(f"{names[1]!r} repeats for each {names[0]!r}", f"by={names[0]!r}, time={names[1]!r}")
    for time in filter(_years_start_again, candidates):
        _refuse(f"the years in {time.name!r} start again", f"by=..., time={time.name!r}")


def _refuse(evidence: str, arguments: str) -> None:
    raise DataError(
        f"The data look like several series: {evidence}, so lags would cross from one into the next. For one model of "
        f"them all, use SPBK.from_formula(formula, data, {arguments}); for a model of each, fit_many(formula, data, "
        f"{arguments}). If they are one series, give time= a column of dates or of row numbers."
    )
