"""The frequencies that pandas knows, found from an index and kept as text."""

import json
from contextlib import suppress
from datetime import time
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list | np.ndarray):
        return [_plain(entry) for entry in value]
    if isinstance(value, time):
        return value.strftime("%H:%M")
    return int(value) if isinstance(value, int | np.integer) else str(value)


def from_text(text: str) -> pd.DateOffset:
    if not text.startswith("["):
        return to_offset(text)
    name, n, settings = json.loads(text)
    return getattr(pd.offsets, name)(n, **settings)


def _to_text(offset: pd.DateOffset) -> str:
    """The offset's name; or its class and settings, as for holidays and opening hours, which names leave out."""
    with suppress(ValueError):
        if to_offset(offset.freqstr) == offset:
            return offset.freqstr
    settings = {key: _plain(value) for key, value in offset.kwds.items() if key not in ("calendar", "offset")}
    return json.dumps([type(offset).__name__, int(offset.n), settings])


def _candidates(times: pd.DatetimeIndex) -> list[pd.DateOffset]:
    if times.freq is not None:
        return [times.freq]
    inferred = pd.DatetimeIndex(times.to_series(), freq="infer").freq
    found, first = [] if inferred is None else [inferred], times[0]
    middle = int(times[:2].day.to_numpy().clip(2, 27)[int(first.day == 1 or first.is_month_end)])
    # pandas does not infer these
    found += [pd.offsets.SemiMonthBegin(day_of_month=middle), pd.offsets.SemiMonthEnd(day_of_month=middle)]
    found.append(pd.offsets.LastWeekOfMonth(weekday=first.weekday()))
    return found + [pd.offsets.WeekOfMonth(week=min(first.day - 1, 27) // 7, weekday=first.weekday())]


def infer_offset(times: pd.DatetimeIndex) -> str:
    """The frequency that gives exactly these times, as text; empty if there is none."""
    for offset in _candidates(times):
        with suppress(ValueError, TypeError, AttributeError, OverflowError):
            rebuilt = from_text(text := _to_text(offset))
            checked = times[-200:] if offset is times.freq else times
            if all(before + rebuilt == after for before, after in zip(checked[:-1], checked[1:], strict=True)):
                return text
    return ""
