"""Finding columns in what the caller passed."""

import difflib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts.exceptions import DataError


def as_pandas(data: Any) -> Any:
    """A polars or Arrow table or column as its pandas counterpart, and anything else as it is."""
    library = type(data).__module__.split(".")[0]
    if library == "pyarrow":
        return data.to_pandas(date_as_object=False)
    if library != "polars":
        return data
    data = data.collect() if hasattr(data, "collect") else data
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: as_pandas(column) for column in data.get_columns()})
    # polars' own to_pandas would need pyarrow
    column, zone = pd.Series(data.to_numpy(), name=data.name or None), getattr(data.dtype, "time_zone", None)
    if type(data.dtype).__name__ == "Enum":
        return column.astype(pd.CategoricalDtype(data.dtype.categories.to_list()))
    return column if zone is None else column.dt.tz_localize("UTC").dt.tz_convert(zone)


def as_frame(data: Any, names: Sequence[str] = ("y",)) -> pd.DataFrame:
    """The data as a DataFrame. An unnamed Series, or the columns of an array, get the given names."""
    data = as_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series) and 0 < len(names) <= len(data) < 1_000 and set(names) <= set(data.index):
        return pd.DataFrame([data])  # one row, as from frame.iloc[0]
    if isinstance(data, pd.Series):
        return data.to_frame(names[0] if data.name is None and names else data.name)
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame({k: as_pandas(v) if np.ndim(v) else [v] for k, v in data.items()})
        if isinstance(data, np.ndarray | list | tuple | Real):
            frame = pd.DataFrame([data] if isinstance(data, Real) else data)
            structured = isinstance(data, np.ndarray) and data.dtype.names is not None
            if structured or frame.shape[1] == len(names):
                return frame if structured else frame.set_axis(list(names), axis=1)
            raise ValueError(f"expected {len(names)} column(s), {', '.join(names)}, and got {frame.shape[1]}")
    except ValueError as error:
        raise DataError(f"The data cannot be read as a table: {error}.") from None
    raise DataError(f"The data must be a DataFrame or Series of pandas, polars or Arrow, not {type(data).__name__}.")


def column_key(label: Any) -> str:
    """A column's name as a formula sees it: Python gives accented names one spelling."""
    return unicodedata.normalize("NFKC", str(label))


def missing_column(name: str, available: Iterable[Any]) -> str:
    """The message for a column that is not there, with the likeliest cause."""
    names = [str(label) for label in available]
    message = f"The data have no column {name!r}"
    if joined := [label for label in names if any(mark in label for mark in ";\t|") and name in label]:
        return f"{message}, but one called {joined[0]!r}: the file was read with the wrong separator. Set sep=."
    if not names:
        return f"{message}, nor any other: the file was probably read with the wrong separator. Set sep=."
    if close := difflib.get_close_matches(name, names, 1, 0.6) or [
        n for n in names if n.strip().lower() == name.lower()
    ]:
        return f"{message}. Did you mean {close[0]!r}?"
    return f"{message}. Its columns are {', '.join(map(repr, names[:12]))}{', ...' * (len(names) > 12)}."


def _levels(frame: pd.DataFrame) -> dict[str, int]:
    return {column_key(name): k for k, name in enumerate(frame.index.names) if name is not None}


def column_names(frame: pd.DataFrame) -> list[str]:
    """All that a formula can name: the columns, and the levels of the index."""
    return [*map(column_key, frame.columns), *_levels(frame)]


def select(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, pd.Series]:
    """The named columns, each of which must be there exactly once; failing that, levels of the index."""
    keys, found = [column_key(label) for label in frame.columns], {}
    for name in names:
        if keys.count(name) == 1:
            found[name] = frame.iloc[:, keys.index(name)]
        elif name in keys:
            raise DataError(f"The data have {keys.count(name)} columns called {name!r}. Rename or drop all but one.")
        elif name in _levels(frame):
            found[name] = frame.index.get_level_values(_levels(frame)[name]).to_series(index=frame.index)
        else:
            raise DataError(missing_column(name, frame.columns))
    return found
