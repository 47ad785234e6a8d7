"""Reading the series and the dates of a long frame's rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError
from spbk_ts.inputs.columns import plain
from spbk_ts.inputs.frames import column_key, column_names, select
from spbk_ts.runs import ranges
from spbk_ts.timeline.alignment import in_terms_of
from spbk_ts.timeline.clock import Clock
from spbk_ts.timeline.dates import read_times, show
from spbk_ts.timeline.panel import Panel, show_key
from spbk_ts.timeline.source import date_columns
from spbk_ts.timeline.timeline import Timeline, arrange

ROW_ORDER = "row"  # the name of the dates where there are none, and each series' rows are taken as they come


def read_by(by: Any) -> list[Any]:
    """The labels that the argument `by` holds."""
    labels = list(by) if isinstance(by, list | tuple) else [by]
    if not labels or not all(map(pd.api.types.is_scalar, labels)):
        raise DataError("by must name one or more columns or index levels of the data.")
    return labels


def with_key_columns(frame: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """The frame with the keys as columns, and without them in its index."""
    keys = select(frame, by)
    levels = [k for k, name in enumerate(frame.index.names) if name is not None and column_key(name) in by]
    if not levels:
        return frame
    frame = frame.assign(**{name: keys[name].array for name in by if name not in map(column_key, frame.columns)})
    return frame.droplevel(levels) if len(levels) < frame.index.nlevels else frame.reset_index(drop=True)


def _coded(values: pd.Series | pd.Index, sort: bool) -> tuple[Array, pd.Index]:
    try:
        codes, distinct = pd.factorize(values, sort=sort)
    except TypeError:
        raise DataError(f"Column {values.name!r} must hold one name or date in each row, all of one kind.") from None
    plain_type = isinstance(distinct.dtype, np.dtype | pd.PeriodDtype | pd.DatetimeTZDtype)
    return codes, (distinct if plain_type else pd.Index(distinct.tolist())).rename(values.name)


def series_of(frame: pd.DataFrame, by: Sequence[str], known: pd.Index | None = None) -> tuple[Array, pd.Index]:
    """The number of each row's series, or -1 if the row is empty; and the keys, which begin with any `known` ones."""
    parts = [_coded(values, sort=True) for values in select(frame, by).values()]
    unnamed = np.any([codes < 0 for codes, _ in parts], axis=0)
    if unnamed.any() and (filled := frame[unnamed].notna().any(axis=1).to_numpy()).any():
        row = np.flatnonzero(unnamed)[filled.argmax()]
        name = next(name for name, (codes, _) in zip(by, parts, strict=True) if codes[row] < 0)
        raise DataError(f"Row {row} has values but no {name!r}. Name its series or drop it.")
    series, keys = parts[0]
    if len(parts) > 1:
        sizes, series = [len(level) for _, level in parts], np.full(len(frame), -1)
        cells = np.ravel_multi_index([codes[~unnamed] for codes, _ in parts], sizes)
        series[~unnamed], used = pd.factorize(cells, sort=True)
        keys = pd.MultiIndex(
            [level for _, level in parts], np.unravel_index(used, sizes), names=[k.name for _, k in parts]
        )
    if known is None:
        return series, keys
    numbers = known.get_indexer(keys)
    if (new := numbers < 0).any():
        _refuse_respelled(keys[new], known)
        numbers[new], known = len(known) + np.arange(new.sum()), known.append(keys[new]).set_names(known.names)
    return np.append(numbers, -1)[series], known


def _refuse_respelled(new: pd.Index, known: pd.Index) -> None:
    """The text "7" is more likely the series 7, read in another way, than a new one."""
    spelled = {str(plain(key)): key for key in known} if new.dtype != known.dtype else {}
    for key in (key for key in new if str(plain(key)) in spelled):
        raise DataError(
            f"The series {show_key(key)} is {show_key(spelled[str(plain(key))])} in the fitted data. Give the column "
            f"{known.name!r} the same type."
        )


def dates_in(frame: pd.DataFrame, by: Sequence[str], time: str | None, series: Array) -> pd.Index | None:
    """Each row's date: from the column `time`, from the index, or from a column of dates beside row numbers."""
    index = frame.index
    if time is not None and time in column_names(frame):
        return pd.Index(select(frame, [time])[time])
    if isinstance(index, pd.MultiIndex):
        raise DataError(
            f"The index has the levels {list(index.names)} besides those in by. Name the one with the dates as time=, "
            "and add any other that tells series apart to by=."
        )
    numbers_rows = index.dtype.kind in "iu" and index.name is None
    found = date_columns(frame.loc[:, [column_key(label) not in by for label in frame.columns]]) if numbers_rows else []
    for dates in found:
        if not pd.MultiIndex.from_arrays([series, dates])[series >= 0].has_duplicates:
            return dates
    if found and found[0].dtype.kind not in "iuf":  # its repeats are then refused
        return found[0]
    return None if numbers_rows and index.is_unique else index


def time_column_of(frame: pd.DataFrame, by: Sequence[str]) -> Any:
    """The label of the column that dates a long frame's rows, where the caller named none; or None."""
    if frame.index.dtype.kind not in "iu" or frame.index.name is not None:
        return None
    dates = dates_in(frame, by, None, series_of(frame, by)[0])
    return dates.name if dates is not None and dates.name is not None and dates.name in frame.columns else None


def ranks_within(series: Array) -> Array:
    """The place of each row among those of its series."""
    counts, ranks = np.bincount(series + 1), np.empty(len(series), int)
    ranks[np.argsort(series, kind="stable")] = ranges(0 * counts, counts)
    return ranks


def _steps_of(line: Timeline, codes: Array, count: int) -> Array:
    return line.to_rows(np.arange(len(line)), count).astype(int)[codes]


def _distinct(dates: pd.Index, series: Array, keys: pd.Index) -> tuple[Array, pd.Index]:
    codes, distinct = _coded(dates, sort=False)
    if (undated := (codes < 0) & (series >= 0)).any():
        row = int(undated.argmax())
        raise DataError(f"Row {row}, of the series {show_key(keys[series[row]])}, has no date. Date it or drop it.")
    return codes, distinct


def read_panel(frame: pd.DataFrame, by: Sequence[str], time: str | None) -> Panel:
    """The panel of data to fit."""
    series, keys = series_of(frame, by)
    if not len(keys):
        raise DataError("The data have no rows.")
    dates = dates_in(frame, by, time, series)
    codes, distinct = _distinct(
        pd.Index(ranks_within(series), name=ROW_ORDER) if dates is None else dates, series, keys
    )
    line = arrange(distinct, ())
    panel = Panel.of(replace(line, order=None, column=time), keys, series, _steps_of(line, codes, len(distinct)))
    if line.times is None and not panel.keeps_row_order:
        raise DataError(
            f"The labels {distinct[0]!r}, {distinct[-1]!r} and so on tell no time, and the series do not have them in "
            "one order. Give dates or numbers as time=."
        )
    return panel


def follows_row_order(line: Timeline) -> bool:
    return line.column is None and line.labels.name == ROW_ORDER


def later_dates(frame: pd.DataFrame, by: Sequence[str], series: Array, fitted: Timeline) -> pd.Index | None:
    """Those of rows that come after a fit; None if they have none, and so must be taken as they come."""
    name = fitted.column or (None if fitted.labels.name is None else column_key(fitted.labels.name))
    return None if follows_row_order(fitted) and name not in column_names(frame) else dates_in(frame, by, name, series)


class Extended(NamedTuple):
    """A timeline that holds a fit's dates and some more, and begins at the fit's `first_step`.

    On it lie the `steps` of some new rows, and the fit's own steps at the `old_steps`.
    """

    timeline: Timeline
    first_step: int
    steps: Array
    old_steps: Array


def extended(fitted: Timeline, dates: pd.Index, series: Array, keys: pd.Index, keep_steps: bool) -> Extended:
    """With `keep_steps`, dates that lie between the fit's steps are refused."""
    codes, distinct = _distinct(dates, series, keys)
    times = None if fitted.times is None or not len(distinct) else read_times(distinct, fitted.precedent)
    if fitted.times is not None and times is None and len(distinct):
        raise DataError(f"{distinct[0]!r} is no date like those of the fitted data, such as {fitted.labels[0]!r}.")
    new, old = distinct if times is None else in_terms_of(times, fitted.index), fitted.index
    new = new.tz_convert(old.tz) if getattr(new, "tz", None) else new
    line, first = fitted, 0
    if (unseen := old.get_indexer(new) < 0).any():
        line = arrange(old.append(new[unseen]).rename(old.name), (), fitted.calendar, fitted.precedent)
        steps = None if line.times is None else Clock(fitted).steps_at(line.times)
        if steps is not None and not (steps % 1).any() and (np.diff(steps) > 0).all():
            line, first = line.on_steps((steps - steps[0]).astype(int), fitted.calendar), int(steps[0])
        elif keep_steps and steps is not None:
            raise DataError(
                f"{show(line.labels[int(np.argmax(steps % 1 > 0))])} lies between the dates of the fit's calendar, so "
                "lags and trends cannot go on over it. Give rows at the fit's spacing, or use apply with refit=True."
            )
    old_steps = np.full(len(fitted), -1)
    old_steps[fitted.steps.where] = line.steps.array[line.index.get_indexer(old)]
    own = np.append(line.steps.array[line.index.get_indexer(new)], 0)[codes]
    return Extended(replace(line, order=None, column=fitted.column), first, own, old_steps)
