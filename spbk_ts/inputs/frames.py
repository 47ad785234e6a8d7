"""Finding columns in what the caller passed."""

import difflib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts.exceptions import DataError


def as_frame(data: Any, names: Sequence[str] = ("y",)) -> pd.DataFrame:
    """The data as a DataFrame. An unnamed Series, or the columns of an array, get the given names."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series) and 0 < len(names) <= len(data) < 1_000 and set(names) <= set(data.index):
        return pd.DataFrame([data])  # one row, as from frame.iloc[0]
    if isinstance(data, pd.Series):
        return data.to_frame(names[0] if data.name is None and names else data.name)
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame({k: v if np.ndim(v) else [v] for k, v in data.items()})
        if isinstance(data, np.ndarray | list | tuple | Real):
            frame = pd.DataFrame([data] if isinstance(data, Real) else data)
            structured = isinstance(data, np.ndarray) and data.dtype.names is not None
            if structured or frame.shape[1] == len(names):
                return frame if structured else frame.set_axis(list(names), axis=1)
            raise ValueError(f"expected {len(names)} column(s), {', '.join(names)}, and got {frame.shape[1]}")
    except ValueError as error:
        raise DataError(f"The data cannot be read as a table: {error}.") from None
    raise DataError(f"The data must be a pandas DataFrame or Series, not {type(data).__name__}.")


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


def select(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, pd.Series]:
    """The named columns, each of which must be there exactly once."""
    keys, found = [column_key(label) for label in frame.columns], {}
    for name in names:
        if keys.count(name) != 1:
            twice = f"The data have {keys.count(name)} columns called {name!r}. Rename or drop all but one."
            raise DataError(twice if name in keys else missing_column(name, frame.columns))
        found[name] = frame.iloc[:, keys.index(name)]
    return found
