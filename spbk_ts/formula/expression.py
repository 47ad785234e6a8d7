"""Python expressions over columns: what they read, and their values."""

import ast
from collections.abc import Iterator, Mapping
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import FormulaError, SPBKError
from spbk_ts.formula.scope import Scope
from spbk_ts.inputs.columns import Column, as_series, clean, is_numeric, refuse_numbers_as_text, take


def _lag(x: Any, k: int = 1) -> pd.Series:
    return pd.Series(x).shift(k)


def _diff(x: Any, k: int = 1) -> pd.Series:
    return pd.Series(x) - _lag(x, k)


FUNCTIONS: dict[str, Any] = {"lag": _lag, "diff": _diff, "I": lambda x: x, "abs": abs}


def parse(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def called(node: ast.AST) -> str | None:
    """The name of the function that a node calls, if it is a plain call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def column_of(node: ast.AST) -> str | None:
    """The column that a node stands for. In stored code every column is written Q('name')."""
    return str(ast.literal_eval(node.args[0])) if isinstance(node, ast.Call) and called(node) == "Q" else None


def order_of(node: ast.Call) -> int:
    """The k of lag(x, k) or diff(x, k)."""
    return int(ast.literal_eval(node.args[1]))


def _reads(node: ast.AST, lags: frozenset[int]) -> Iterator[tuple[str, int]]:
    if (name := column_of(node)) is not None:
        yield from ((name, lag) for lag in lags)
    elif isinstance(node, ast.Call) and called(node) in ("lag", "diff"):
        later = frozenset(lag + order_of(node) for lag in lags)
        yield from _reads(node.args[0], later | lags if called(node) == "diff" else later)
    else:
        for child in ast.iter_child_nodes(node):
            yield from _reads(child, lags)


@lru_cache(maxsize=1024)
def reads(code: str) -> tuple[tuple[str, int], ...]:
    """Each column that the code reads, with each lag at which it does."""
    return tuple(dict.fromkeys(_reads(parse(code), frozenset([0]))))


@lru_cache(maxsize=1024)
def bare_column(code: str) -> str | None:
    """The column, if the code is nothing else."""
    return column_of(parse(code))


@lru_cache(maxsize=1024)
def _compiled(code: str) -> tuple[CodeType, list[str], bool]:
    """The code object, the names that it takes from its scope, and whether it compares."""
    nodes = list(ast.walk(parse(code)))
    names = {node.id for node in nodes if isinstance(node, ast.Name)}
    names -= {"Q", *FUNCTIONS, *bound_names(nodes)}
    return compile(code, "<formula>", "eval"), sorted(names), any(isinstance(n, ast.Compare) for n in nodes)


def borrowed_names(code: str) -> list[str]:
    """The names that the code takes from its scope."""
    return _compiled(code)[1]


def bound_names(nodes: list[ast.AST]) -> set[str]:
    """The variables of lambdas and comprehensions."""
    stored = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    return stored | {node.arg for node in nodes if isinstance(node, ast.arg)}


def constant(node: ast.expr, scope: Scope) -> Any:
    """The value of a part of an expression that reads no column."""
    compiled, names, _ = _compiled(ast.unparse(node))
    return eval(compiled, {**FUNCTIONS, **{name: scope.lookup(name) for name in names}})


def inputs_missing(code: str, columns: Mapping[str, Column], length: int) -> Array:
    """The rows at which something that the code reads is missing."""
    missing = np.zeros(length, dtype=bool)
    for name, lag in reads(code):
        missing[:lag] = True
        missing[lag:] |= np.asarray(pd.isna(columns[name]))[: max(length - lag, 0)]
    return missing


def evaluate(code: str, name: str, columns: Mapping[str, Column], scope: Scope) -> tuple[Column, bool]:
    """The code's value at every row, and whether an invalid operation such as log(-1) occurred."""
    if (column := bare_column(code)) is not None:
        return columns[column], False
    compiled, names, compares = _compiled(code)
    length, invalid = len(columns[reads(code)[0][0]]), []
    namespace = {
        **FUNCTIONS,
        **{n: scope.lookup(n) for n in names},
        "Q": lambda n: as_series(columns[n].copy()),
    }
    try:
        with np.errstate(all="ignore", invalid="call", call=lambda *_: invalid.append(True)):
            value = eval(compiled, namespace)
    except SPBKError:
        raise
    except Exception as error:  # the caller's own code can raise anything
        for used, _ in reads(code):
            refuse_numbers_as_text(used, columns[used])
        raise FormulaError(f"{name} cannot be evaluated: {type(error).__name__}: {error}") from error
    if np.ndim(value) != 1 or len(value) != length:
        raise FormulaError(f"{name} must give one value for each of the {length} rows, not shape {np.shape(value)}.")
    result = clean(pd.Series(value, name=name))
    if compares or not is_numeric(result):  # NaN > 0 is False, where it should be missing
        result = take(result, np.where(inputs_missing(code, columns, length), -1, np.arange(length)))
    return result, bool(invalid)
