"""Evaluating a term's code on columns."""

import ast
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import pairwise
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import FormulaError, SPBKError
from spbk_ts.formula.reading import reading
from spbk_ts.formula.scope import Scope
from spbk_ts.formula.syntax import bare_column, bound_names, columns_in, parse
from spbk_ts.inputs.columns import Column, as_series, clean, is_numeric, join, refuse_numbers_as_text, take
from spbk_ts.timeline.cycles import place, place_name


def _lag(x: Any, k: int = 1) -> pd.Series:
    return pd.Series(x).shift(k)


def _diff(x: Any, k: int = 1) -> pd.Series:
    return pd.Series(x) - _lag(x, k)


FUNCTIONS: dict[str, Any] = {"lag": _lag, "diff": _diff, "I": lambda x: x, "abs": abs}
_INTERNAL: dict[str, Any] = {"_as_index": pd.Index, "_row_count": len, "_place": place, "_place_name": place_name}


@lru_cache(maxsize=1024)
def _compiled(code: str) -> tuple[CodeType, list[str]]:
    tree = parse(code)
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    return compile(code, "<formula>", "eval"), sorted(names - {"Q", *FUNCTIONS, *_INTERNAL, *bound_names(tree)})


def borrowed_names(code: str) -> list[str]:
    """The names that the code takes from its scope."""
    return _compiled(code)[1]


def run(code: str, name: str, columns: Mapping[str, Column], scope: Scope) -> Any:
    """Whatever the code gives. `name` is the term's, for messages."""
    compiled, names = _compiled(code)
    namespace = {**FUNCTIONS, **_INTERNAL, **{n: scope.lookup(n) for n in names}}
    try:
        return eval(compiled, namespace | {"Q": lambda n: as_series(columns[n].copy())})
    except (SPBKError, MemoryError):
        raise
    except Exception as error:  # the caller's own code can raise anything
        for used in columns_in(code):
            refuse_numbers_as_text(used, columns[used])
        raise FormulaError(f"{name} cannot be evaluated: {type(error).__name__}: {error}") from error


def by_series(columns: Mapping[str, Column], offsets: Array) -> Iterator[dict[str, Column]]:
    """The columns of each of the series that lie end to end in them."""
    return ({name: column[start:stop] for name, column in columns.items()} for start, stop in pairwise(offsets))


def first_rows(offsets: Array, count: int) -> Array:
    """Which rows are among the first so many of their series."""
    found = np.zeros(offsets[-1], dtype=bool)
    for start, stop in pairwise(offsets.tolist()):
        found[start : min(start + count, stop)] = True
    return found


def inputs_missing(code: str, columns: Mapping[str, Column], scope: Scope, length: int) -> Array:
    """The rows at which something that the code needs is missing."""
    missing, rows = np.zeros(length, dtype=bool), np.arange(length)
    for span in reading(code, scope).spans:
        if span.needed:
            gaps = np.append(0, np.cumsum(np.asarray(pd.isna(columns[span.column]))))
            first, stop = rows - min(int(span.furthest), length), rows + 1 - min(span.nearest, length)
            missing |= (first < 0) | (gaps[np.clip(stop, 0, length)] > gaps[np.clip(first, 0, length)])
    return missing


def evaluate(code: str, name: str, columns: Mapping[str, Column], scope: Scope) -> tuple[Column, bool]:
    """The code's value at every row, and whether an invalid operation such as log(-1) occurred."""
    if (column := bare_column(code)) is not None:
        return columns[column], False
    length, invalid = len(columns[columns_in(code)[0]]), []
    with np.errstate(all="ignore", invalid="call", call=lambda *_: invalid.append(True)):
        value = run(code, name, columns, scope)
    if np.ndim(value) != 1 or len(value) != length:
        raise FormulaError(f"{name} must give one value for each of the {length} rows, not shape {np.shape(value)}.")
    result = clean(pd.Series(value, name=name))
    if reading(code, scope).compares or not is_numeric(result):  # NaN > 0 is False, where it should be missing
        result = take(result, np.where(inputs_missing(code, columns, scope, length), -1, np.arange(length)))
    return result, bool(invalid)


def evaluate_series(
    code: str, name: str, columns: Mapping[str, Column], offsets: Array, scope: Scope
) -> tuple[Column, bool]:
    """`evaluate` on series that lie end to end, none of which reads the rows of another."""
    if len(offsets) > 2 and reading(code, scope).depends_on_start:
        values, invalid = zip(*(evaluate(code, name, own, scope) for own in by_series(columns, offsets)), strict=True)
        return join(*values), any(invalid)
    found, undefined = evaluate(code, name, columns, scope)
    if len(offsets) > 2 and (reach := reading(code, scope).reach):
        found = take(found, np.where(first_rows(offsets, reach), -1, np.arange(len(found))))
    return found, undefined
