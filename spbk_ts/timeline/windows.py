"""Windows and shifts by a length of time, as pandas has them on a dated Series.

The dates are a column here. They may be missing, and start again where one path or series ends and the next begins.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.indexers import BaseIndexer
from pandas.tseries.frequencies import to_offset

from spbk_ts._typing import Array


def _search(times: pd.Index, sought: pd.Index, side: Any) -> Array:
    """Where each row's sought time would stand among the times of the row's own run. Neither has missing values."""
    ranks = pd.factorize(times.append(sought), sort=True)[0].astype(np.int64)
    own, wanted = ranks[: len(times)], ranks[len(times) :]
    runs = np.cumsum(np.diff(own, prepend=-1) <= 0) * len(ranks)
    return np.searchsorted(runs + own, runs + wanted, side)


class TimeWindow(BaseIndexer):
    """The rows from `start` up to `end`, for each row."""

    start: Array
    end: Array

    @classmethod
    def of(cls, times: Any, length: str, closed: str, *rows_read: Any) -> "TimeWindow":
        dates = pd.Index(times)
        dated = np.flatnonzero(dates.notna())
        dates = dates[dated].to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates[dated]
        start, end = np.arange(len(times)), np.arange(len(times))
        start[dated] = np.append(dated, len(times))[
            _search(dates, dates - pd.Timedelta(length), "left" if closed in ("left", "both") else "right")
        ]
        end[dated] += closed in ("right", "both")
        return cls(start=np.minimum(start, end), end=end)

    def get_window_bounds(
        self,
        num_values: int = 0,
        min_periods: int | None = None,
        center: bool | None = None,
        closed: str | None = None,
        step: int | None = None,
    ) -> tuple[Array, Array]:
        return self.start.astype(np.int64), self.end.astype(np.int64)


def shift_sources(times: Any, periods: int, freq: str | dict[str, int]) -> Array:
    """For each row, the one that a shift by so many periods moves onto its date; -1 if there is none."""
    dates = pd.Index(times)
    dated, sources = np.flatnonzero(dates.notna()), np.full(len(dates), -1)
    dates = dates[dated]
    by_period = isinstance(dates, pd.PeriodIndex)
    moved = (
        dates.shift(periods)
        if by_period
        else dates + periods * (to_offset(freq) if isinstance(freq, str) else pd.DateOffset(**freq))
    )
    if by_period and pd.Period("2000", freq).freq != dates.freq:
        raise ValueError(f"freq={freq!r} is not the frequency of the periods")
    places = np.minimum(_search(dates, moved, "left"), len(dates) - 1)
    runs = np.cumsum(np.append(True, dates[1:] <= dates[:-1]))
    lands = np.asarray(dates[places] == moved) & (runs[places] == runs)
    if len(np.unique(places[lands])) < lands.sum():
        raise ValueError(f"a shift by {freq!r} moves several rows onto one date")
    sources[dated[places[lands]]] = dated[lands]
    return sources


def shifted(values: Any, times: Any, periods: int, freq: str | dict[str, int], *rows_read: Any) -> pd.Series:
    """`values.shift(periods, freq)`, at the rows' own dates."""
    return pd.Series(values).reindex(shift_sources(times, periods, freq)).reset_index(drop=True)
