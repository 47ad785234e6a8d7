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
    r"(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun|[qmwh]\d|\d+:\d)", re.I
)
_CYCLE_LENGTHS = {4, 5, 7, 12, 24, 31, 48, 52, 53, 60, 96, 168, 365, 366}
_LEAST_PERIODS = 3
_REPEATED_SHARE = 0.5  # of the rows have a value of the inner column that the longest run has too
_FIRST_ROWS = 64  # show whether a column holds measurements


class _Candidate(NamedTuple):
    """A column's `codes`, which follow the order of its values; and whether it is known to tell time, or series."""

    name: str
    codes: Array
    is_time: bool
    is_series: bool


def _has_fractions(values: pd.api.extensions.ExtensionArray) -> bool:
    numbers = values.to_numpy(float, na_value=np.nan)
    return bool((numbers > np.floor(numbers)).any())


def _candidate(values: pd.Series) -> _Candidate | None:
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(values.name)).lower()))
    numeric, first = values.dtype.kind in "iuf", values.array[:_FIRST_ROWS]
    if values.dtype.kind in "bc" or (values.dtype.kind == "f" and _has_fractions(first) and not words & _TIME_WORDS):
        return None
    try:
        codes, distinct = pd.factorize(values, sort=True)
    except TypeError:  # lists, or values that have no order
        return None
    if not 1 < len(distinct) < 0.9 * len(values):
        return None
    if numeric:
        is_time = bool(words & _TIME_WORDS) or 1800 <= distinct[0] < distinct[-1] <= 2100
    else:
        is_time = looks_like_dates(values) or all(_CYCLE_NAMES.match(str(value)) for value in distinct)
        is_time = is_time or values.dtype.kind == "m" or bool(words & _TIME_WORDS)
    is_series = bool(words & _SERIES_WORDS and not words & _TIME_WORDS) or not (numeric or is_time)
    return _Candidate(str(values.name), codes, is_time and not is_series, is_series)


def _nested(outer: _Candidate, inner: _Candidate) -> tuple[Array, int] | None:
    """If each value of `outer` has one run, over which `inner` repeats no value but repeats those of other runs:
    which rows go on with a run, and the length of the longest."""
    within = outer.codes[1:] == outer.codes[:-1]
    if np.count_nonzero(~within) != outer.codes.max() + (outer.codes.min() < 0):
        return None
    if (within & (inner.codes[1:] == inner.codes[:-1]) & (inner.codes[1:] >= 0)).any():
        return None
    present = (outer.codes >= 0) & (inner.codes >= 0)
    pairs = outer.codes[present] * (int(inner.codes.max()) + 1) + inner.codes[present]
    longest = inner.codes[outer.codes == np.bincount(outer.codes[outer.codes >= 0]).argmax()]
    repeats = (np.isin(inner.codes, longest).sum() - len(longest)) / (len(inner.codes) - len(longest))
    return (within, len(longest)) if len(pd.unique(pairs)) == len(pairs) and repeats >= _REPEATED_SHARE else None


def _series_and_time(outer: _Candidate, inner: _Candidate) -> tuple[str, str] | None:
    if (found := _nested(outer, inner)) is None:
        return None
    within, length = found
    if inner.is_series:  # sorted by time, with the series interleaved
        rises = outer.is_time or (np.diff(outer.codes) >= 0).all()
        return (
            (inner.name, outer.name) if rises and not outer.is_series and outer.codes.max() >= _LEAST_PERIODS else None
        )
    moves = np.diff(inner.codes)[within]
    ordered = length >= _LEAST_PERIODS and (inner.is_time or (moves > 0).all() or (moves < 0).all())
    may_be_a_cycle = outer.is_time or (not outer.is_series and length in _CYCLE_LENGTHS)
    return (outer.name, inner.name) if ordered and not may_be_a_cycle else None


def refuse_stacked(frame: pd.DataFrame) -> None:
    """Refuse rows in this order if they hold several series: their lags would cross from one into the next."""
    if frame.shape[1] < 3:  # a response, a series and a time
        return
    candidates = [found for _, values in frame.items() if (found := _candidate(values)) is not None]
    for outer, inner in permutations(candidates, 2):
        if (names := _series_and_time(outer, inner)) is not None:
            raise DataError(
                f"The data look like several series: {names[1]!r} repeats for each {names[0]!r}, so lags would cross "
                f"from one into the next. Fit each with fit_many(formula, data, by={names[0]!r}, time={names[1]!r}). "
                "If they are one series, give time= a column of dates or of row numbers."
            )
