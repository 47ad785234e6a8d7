"""One column: numbers of any dtype become float64, and anything else stays a set of categories or dates."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError
from spbk_ts.runs import run_starts

Column: TypeAlias = Any  # a float64 array, a pd.Categorical, or a pandas array of dates or periods

_NEARLY_ALL = 0.98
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
    if is_numeric(column) and len(rows) and rows.min() >= 0:
        return column[rows]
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


class NumbersAsText(DataError):
    """A column must be numeric, but holds text. Where its dates are known, `naming_cells` says which cell."""

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


def first_text(column: pd.Categorical) -> int:
    """The first row that holds text which is no number; failing that, the first that holds anything."""
    texts = pd.Series([str(value) for value in column.categories], dtype=object)
    unread = np.append(pd.isna(pd.to_numeric(texts, errors="coerce").to_numpy()), False)[column.codes]
    return int((unread if unread.any() else column.codes >= 0).argmax())


def _spells_numbers(column: pd.Categorical) -> bool:
    """Whether most of the distinct values do, or nearly all the rows, as with one bad cell among zeros and ones."""
    numeric = np.array([bool(_NUMBER_LIKE.fullmatch(str(value).strip())) for value in column.categories], bool)
    by_row = numeric[column.codes[column.codes >= 0]]
    return bool(2 * numeric.sum() > len(numeric) or by_row.sum() > _NEARLY_ALL * len(by_row))


def text_error(name: str, column: pd.Categorical, where: str = "") -> NumbersAsText:
    fault = f"Column {name!r} holds numbers as text" if _spells_numbers(column) else f"{name} must be numeric, not text"
    return NumbersAsText(
        f"{fault}, such as {column[first_text(column)]!r}{where}. Convert it, for instance with the decimal=, "
        "thousands= or na_values= of pd.read_csv, or write C(...) around it if these are categories.",
        name,
    )


def refuse_numbers_as_text(name: str, column: Column) -> None:
    """Raise if most of a text column spells numbers."""
    is_text = isinstance(column, pd.Categorical) and any(isinstance(v, str) for v in column.categories)
    if is_text and _spells_numbers(column):
        raise text_error(name, column)


@contextmanager
def naming_cells(columns: Mapping[str, Column], describe: Callable[[int], str]) -> Iterator[None]:
    """Add the date to an error about text in one of these columns. `describe` gives that of a row."""
    try:
        yield
    except NumbersAsText as error:
        if not isinstance(column := columns.get(error.column), pd.Categorical):
            raise
        raise DataError(str(text_error(error.column, column, f" at {describe(first_text(column))}"))) from None


def categories(column: Column) -> tuple[Array, list[Any]]:
    """A code for each row, and the values that occur, in their own order."""
    plain_values = column.codes if isinstance(column, pd.Categorical) else column
    if is_numeric(plain_values) and (starts := run_starts(plain_values)) is not None:
        codes, present = categories(column[starts])
        return codes.repeat(np.diff(starts, append=len(column))), present
    codes, distinct = pd.factorize(column, sort=True)
    if column.dtype == float and np.abs(distinct).max(initial=0) < 2**53 and not (distinct % 1).any():
        return codes, distinct.astype(np.int64).tolist()
    return codes, [value if type(value) is str else plain(value) for value in distinct]


def differences(first: Column, second: Column) -> Array:
    """The rows at which two columns of one length differ by more than rounding."""
    if is_numeric(first) and is_numeric(second):
        size = np.abs(first[np.isfinite(first)]).max(initial=0)
        return ~np.asarray(np.isclose(first, second, rtol=0, atol=1e-9 * size, equal_nan=True))
    spelled = ([str(plain(value)) for value in column] for column in (first, second))
    return np.array([one != other for one, other in zip(*spelled, strict=True)], dtype=bool)


def same(first: Column, second: Column) -> bool:
    return len(first) == len(second) and not differences(first, second).any()
