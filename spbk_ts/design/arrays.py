"""The array constructor's arguments, as a formula and a frame."""

from typing import Any

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts.exceptions import DataError, FormulaError
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.parser import quote
from spbk_ts.formula.terms import columns_of
from spbk_ts.formula.text import MAX_TERMS
from spbk_ts.inputs.frames import as_frame, as_pandas, column_key
from spbk_ts.timeline.alignment import is_undated
from spbk_ts.timeline.source import with_time


def lag_list(lags: Any, name: str = "lags", least: int = 1) -> list[int]:
    """An order, or a list of lags, as a list."""
    if lags is None:
        return []
    if not isinstance(lags, list | tuple | range) and np.ndim(lags) == 0:
        lags = range(1, arguments.whole(name, lags, least=0) + 1)
    if len(lags) > MAX_TERMS:
        raise FormulaError(f"{name} asks for {len(lags):,} lags; the limit is {MAX_TERMS} terms.")
    return [arguments.whole(f"Each lag in {name}", lag, least) for lag in lags]


def _exog_frame(exog: Any, endog: pd.DataFrame, dated: bool) -> pd.DataFrame:
    if np.ndim(exog) > 2:
        raise DataError(f"exog must have one or two dimensions, not {np.ndim(exog)}.")
    width = np.shape(exog)[1] if np.ndim(exog) == 2 else 1
    frame = as_frame(exog, [f"x{j + 1}" for j in range(width)])
    if isinstance(frame.columns, pd.RangeIndex):
        frame = frame.rename(columns=lambda j: f"x{j + 1}")
    if dated and isinstance(exog, pd.Series | pd.DataFrame) and not frame.index.equals(endog.index):
        if not (frame.index.is_unique and endog.index.isin(frame.index).any()):
            raise DataError("endog and exog are on different indexes. Give them the same dates, each once.")
        return frame.reindex(endog.index)
    if len(frame) != len(endog):
        raise DataError(f"endog has {len(endog)} rows and exog has {len(frame)}; they must be equally long.")
    return frame


def combine(endog: Any, exog: Any) -> pd.DataFrame:
    """A frame whose first column is the response, followed by the outside variables."""
    endog, exog = as_pandas(endog), as_pandas(exog)
    frame = as_frame(endog)
    if frame.shape[1] != 1:
        raise DataError(f"endog must be one series, not {frame.shape[1]} columns. Pass the others as exog.")
    if isinstance(frame.columns, pd.RangeIndex):
        frame = frame.set_axis(["y"], axis=1)
    if exog is None:
        return frame
    dated = isinstance(endog, pd.Series | pd.DataFrame)
    outside = _exog_frame(exog, frame, dated)
    if frame.columns[0] in outside.columns:
        raise DataError(f"endog and a column of exog are both called {frame.columns[0]!r}. Rename one.")
    index = frame.index if dated else outside.index
    return pd.concat([part.reset_index(drop=True) for part in (frame, outside)], axis=1).set_axis(index)


def combine_in_time(endog: Any, exog: Any, time: Any) -> tuple[pd.DataFrame, str | None]:
    """Like `combine`, indexed by `time`: a column of either table or of both, or the dates themselves."""
    if time is None or not pd.api.types.is_scalar(time):
        return with_time(combine(endog, exog), time)
    parts, name = [as_pandas(endog), as_pandas(exog)], column_key(time)
    holding = [isinstance(part, pd.DataFrame) and name in map(column_key, part.columns) for part in parts]
    if all(holding):
        return combine(*(with_time(part, time)[0].drop(columns=time) for part in parts)), name
    if not any(holding):
        return with_time(combine(*parts), time)
    k = holding.index(True)
    dates, parts[k] = parts[k][time], parts[k].drop(columns=time)
    frame = combine(*parts)
    return frame.set_axis(pd.Index(dates if dates.index.equals(frame.index) else dates.reindex(frame.index))), name


def with_exog(endog: Any, exog: Any, formula: Formula, time: str | None) -> pd.DataFrame:
    """Later values of the response and of the outside variables, as one frame with the formula's names."""
    own = columns_of([formula.response])
    left, right = as_frame(endog, own), as_frame(exog, [name for name in formula.columns if name not in own])
    if time is not None and all(time in map(column_key, part.columns) for part in (left, right)):
        right = _exog_frame(with_time(right, time)[0], with_time(left, time)[0], dated=True)
    elif not (is_undated(left.index) or is_undated(right.index)):
        right = _exog_frame(right, left, dated=True)
    elif len(right) != len(left):
        raise DataError(f"The data have {len(left)} rows and exog has {len(right)}; they must be equally long.")
    index = right.index if is_undated(left.index) else left.index
    parts = left, right.loc[:, ~right.columns.isin(left.columns)]
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1).set_axis(index)


def array_formula(frame: pd.DataFrame, lags: Any) -> str:
    """The first column on its own lags and on all the other columns."""
    response, *outside = map(quote, frame.columns)
    terms = [f"lag({response}, {lag})" for lag in lag_list(lags)] + outside
    if not terms:
        raise FormulaError("The model has no terms. Give lags, exog or both.")
    return f"{response} ~ {' + '.join(terms)}"
