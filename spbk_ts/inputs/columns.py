"""One column: numbers of any dtype become float64, and anything else stays a set of categories or dates."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError

Column: TypeAlias = Any  # a float64 array, a pd.Categorical, or a pandas array of dates or periods

_NUMBER_LIKE = re.compile(r"[-+−(]?[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?\s*[%$€£¥)kKM-]?")


def is_numeric(column: Column) -> bool:
    return isinstance(column, np.ndarray)


def plain(value: Any) -> str | bool | int | float:
    """A category as a value that prints well and can be saved."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real | Decimal):
        return int(float(value)) if float(value).is_integer() else float(value)
    return str(value)


def clean(values: pd.Series) -> Column:
    """A copy of the column in one of the three forms."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = pd.Index([plain(value) for value in dtype.categories], dtype=object)
        return pd.Categorical.from_codes(values.cat.codes.to_numpy(copy=True), categories, dtype.ordered)
    if dtype.kind in "iuf":
        return np.array(
            values.to_numpy(float) if isinstance(dtype, np.dtype) else values.to_numpy(float, na_value=np.nan)
        )
    if dtype.kind == "c":
        raise DataError(f"Column {values.name!r} holds complex numbers. Take their real part or their size.")
    if dtype.kind in "Mm" or isinstance(dtype, pd.PeriodDtype):
        return (values if isinstance(dtype, np.dtype) else pd.Series(values.tolist())).array.copy()
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        raise DataError(f"Column {values.name!r} holds lists or the like; it needs one value a row.") from None
    if all(isinstance(v, Real | Decimal) and not isinstance(v, bool | np.bool_) for v in distinct):
        return np.append(np.array(list(distinct), dtype=float), np.nan)[codes]
    labels = [plain(value) for value in distinct]
    categories = pd.Index(sorted(set(labels), key=lambda v: (isinstance(v, str), v)), dtype=object)
    return pd.Categorical.from_codes(
        np.append(categories.get_indexer(pd.Index(labels, dtype=object)), -1)[codes], categories
    )


def take(column: Column, rows: Array) -> Column:
    """The given rows, missing where a row is negative."""
    return pd.api.extensions.take(column, np.maximum(rows, -1), allow_fill=True)


def join(*columns: Column) -> Column:
    """One column after another."""
    if len(columns) != 2:
        half = len(columns) // 2
        return join(join(*columns[:half]), join(*columns[half:])) if half else columns[0]
    first, second = columns
    if is_numeric(first) and is_numeric(second):
        return np.concatenate([first, second])
    if first.dtype == second.dtype:
        return pd.concat([pd.Series(first), pd.Series(second)]).array
    if isinstance(first, pd.Categorical):  # keeps the order of the categories, and with it the baseline
        added = [None if pd.isna(value) else plain(value) for value in second]
        known = pd.Index(list(dict.fromkeys([*first.categories, *(v for v in added if v is not None)])), dtype=object)
        codes = np.append(first.codes, known.get_indexer(pd.Index(added, dtype=object)))
        return pd.Categorical.from_codes(codes, known, first.ordered)
    return clean(pd.Series([*first, *second], dtype=object).infer_objects())


def as_series(column: Column) -> pd.Series:
    """The column as the expressions in a formula see it."""
    if isinstance(column, pd.Categorical) and not column.ordered:
        return pd.Series(np.asarray(column, dtype=object)).infer_objects()
    return pd.Series(column).infer_objects() if column.dtype == object else pd.Series(column)


def refuse_numbers_as_text(name: str, column: Column) -> None:
    """Raise if most of a text column spells numbers."""
    if not isinstance(column, pd.Categorical) or not any(isinstance(v, str) for v in column.categories):
        return
    texts = [str(value) for value in column.categories]
    numeric = np.array([bool(_NUMBER_LIKE.fullmatch(text.strip())) for text in texts])
    if 2 * numeric.sum() <= len(texts):
        return
    unread = pd.isna(pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy())
    codes = column.codes[column.codes >= 0]
    example = column.categories[codes[unread[codes].argmax()]] if len(codes) else texts[0]
    raise DataError(
        f"Column {name!r} holds numbers as text, such as {example!r}. Convert it, for instance with the decimal=, "
        f"thousands= or na_values= of pd.read_csv, or write C(...) around it if these are categories."
    )


def categories(column: Column) -> tuple[Array, list[Any]]:
    """A code for each row, and the values that occur, in their own order."""
    codes, distinct = pd.factorize(column, sort=True)
    return codes, [plain(value) for value in distinct]


def differences(first: Column, second: Column) -> Array:
    """The rows at which two columns of one length differ by more than rounding."""
    if is_numeric(first) and is_numeric(second):
        size = np.abs(first[np.isfinite(first)]).max(initial=0)
        return ~np.asarray(np.isclose(first, second, rtol=0, atol=1e-9 * size, equal_nan=True))
    spelled = ([str(plain(value)) for value in column] for column in (first, second))
    return np.array([one != other for one, other in zip(*spelled, strict=True)], dtype=bool)


def same(first: Column, second: Column) -> bool:
    return len(first) == len(second) and not differences(first, second).any()
