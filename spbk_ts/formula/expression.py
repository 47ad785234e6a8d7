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
from spbk_ts.formula.constants import static_value
from spbk_ts.formula.operations import operation
from spbk_ts.formula.reading import reading, reading_of
from spbk_ts.formula.scope import Scope
from spbk_ts.formula.syntax import bare_column, bound_names, column_of, columns_in, parse, reads_columns
from spbk_ts.inputs.columns import Column, as_series, clean, is_numeric, join, plain, refuse_numbers_as_text, take
from spbk_ts.runs import ranges
from spbk_ts.timeline.cycles import place, place_name
from spbk_ts.timeline.holidays import is_holiday
from spbk_ts.timeline.windows import TimeWindow, shifted


def _lag(x: Any, k: int = 1) -> pd.Series:
    return pd.Series(x).shift(k)


def _diff(x: Any, k: int = 1) -> pd.Series:
    return pd.Series(x) - _lag(x, k)


def _of_series(series: Any, values: Array) -> Array:
    """The value of each row's series; missing for one that came later."""
    return np.append(values, np.nan)[np.fmin(series, len(values)).astype(int)]


def _together(*columns: Any) -> pd.Categorical:
    """A category for each combination of values."""
    codes, combinations = pd.MultiIndex.from_arrays(columns).factorize()
    places, names = pd.factorize(
        pd.Index([", ".join(str(plain(part)) for part in one) for one in combinations]), sort=True
    )
    return pd.Categorical.from_codes(places[codes], names)


FUNCTIONS: dict[str, Any] = {"lag": _lag, "diff": _diff, "I": lambda x: x, "abs": abs}
_INTERNAL: dict[str, Any] = {
    "_as_index": pd.Index,
    "_row_count": len,
    "_place": place,
    "_place_name": place_name,
    "_holiday": is_holiday,
    "_window": TimeWindow.of,
    "_shifted": shifted,
    "_of_series": _of_series,
    "_together": _together,
}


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
    """The columns of each of the series that lie end to end in them, if it has any rows."""
    return (
        {name: column[start:stop] for name, column in columns.items()} for start, stop in pairwise(np.unique(offsets))
    )


def first_rows(offsets: Array, count: int) -> Array:
    """Which rows are among the first so many of their series."""
    found = np.zeros(offsets[-1], dtype=bool)
    found[ranges(offsets[:-1], np.minimum(np.diff(offsets), count))] = True
    return found


def inputs_missing(code: str, name: str, columns: Mapping[str, Column], scope: Scope) -> Array:
    """The rows at which something that the code needs is missing. A branch that is not taken is not needed."""
    length = len(columns[columns_in(code)[0]])
    rows = np.arange(length)

    def value(node: ast.AST) -> pd.Series:
        with np.errstate(all="ignore"):
            return pd.Series(np.broadcast_to(np.asarray(run(ast.unparse(node), name, columns, scope)), length))

    def truth(node: ast.AST) -> Array:
        return value(node).to_numpy(object, na_value=False).astype(bool)

    def any_within(gaps: Array, near: int, far: int) -> Array:
        before, first, stop = np.append(0, np.cumsum(gaps)), rows - min(far, length), rows + 1 - min(near, length)
        return (first < 0) | (before[np.clip(stop, 0, length)] > before[np.clip(first, 0, length)])

    def missing(node: Any) -> Array:
        if node is None or not reads_columns(node):
            return np.full(length, node is None or pd.isna(static_value(node, scope)) is True)
        if (column := column_of(node)) is not None:
            return np.asarray(pd.isna(columns[column]))
        if (known := operation(node, scope)) is None:
            return np.any([missing(part) for part in ast.iter_child_nodes(node) if reads_columns(part)], axis=0)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            sides = [(missing(side), truth(side)) for side in (node.left, node.right)]
            settled = [
                ~gaps & (holds == isinstance(node.op, ast.BitOr)) for gaps, holds in sides
            ]  # as False & unknown is
            return (sides[0][0] | sides[1][0]) & ~(settled[0] | settled[1])
        if known.cases:
            found = missing(known.default)
            for condition, selects, branch in reversed(known.cases):
                found = missing(condition) | np.where(truth(condition) == selects, missing(branch), found)
            return found
        if (known.optional or known.uses) and not reading_of(node, scope).compares:  # it decides for itself
            return value(node).isna().to_numpy()
        gaps = np.any([missing(part) for part in known.operands if part not in known.optional] or [rows < 0], axis=0)
        return np.any([any_within(gaps, *lags) if any(lags) else gaps for lags in known.needs], axis=0)

    return missing(parse(code))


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
        result = take(result, np.where(inputs_missing(code, name, columns, scope), -1, np.arange(length)))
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
