"""The operations of Python, NumPy and pandas whose use of other rows is known. Nothing here runs a formula's code."""

import ast
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts.formula.scope import Scope
from spbk_ts.formula.syntax import arguments_of, called, column_of, method_call, order_of, reads_columns

_FADED = 1e-9  # the weight below which an exponential average has forgotten a row
_UNKNOWN = object()

_COMPARISONS = set("eq ne lt le gt ge between isin equal not_equal less less_equal greater greater_equal".split())
_ACCEPT_MISSING = set("fillna combine_first isna isnull notna notnull isnan isfinite nan_to_num fmax fmin".split())
_ROW_METHODS = set(
    "abs clip round astype where mask to_numpy copy add sub mul div truediv floordiv mod pow radd rsub rmul rdiv rpow "
    "eq ne lt le gt ge between fillna combine_first isna isnull notna notnull".split()
)
_LOOKUP_METHODS = {"map", "apply", "replace", "isin"}  # row by row only if their arguments read no column
_ROW_FUNCTIONS = (np.clip, np.round, np.around, np.nan_to_num, np.sinc, np.asarray, np.array, pd.isna, pd.notna)
_LOOKUP_FUNCTIONS = (np.digitize, np.interp, np.isin, pd.to_datetime, pd.to_numeric, pd.Series, pd.cut)
_DATE_PARTS = set(
    "year quarter month day hour minute second dayofweek day_of_week weekday dayofyear day_of_year days_in_month "
    "is_month_start is_month_end is_quarter_start is_quarter_end is_year_start is_year_end days seconds "
    "day_name month_name strftime total_seconds normalize".split()
)
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
}


@dataclass(frozen=True)
class Operation:
    """How a value comes from its `operands`.

    `needs` are the ranges of lags that must be there, and `uses` those that count if they are there. The start of
    the data matters for `settles` rows. If `accepts_missing`, a missing operand does not make the value missing.
    """

    name: str
    operands: list[ast.expr]
    needs: tuple[tuple[int, int], ...] = ((0, 0),)
    uses: tuple[tuple[int, float], ...] = ()
    settles: float = 0
    accepts_missing: bool = False
    compares: bool = False
    fills_from_later: bool = False

    @property
    def endless(self) -> bool:
        return any(far == math.inf for _, far in self.uses)


def static_value(node: ast.expr, scope: Scope) -> Any:
    """A literal, a stored constant, arithmetic on those, or a library's function."""
    if isinstance(node, ast.Name):
        return scope.stored(node.id, _UNKNOWN)
    if isinstance(node, ast.Attribute):
        owner = static_value(node.value, scope)
        return getattr(owner, node.attr, _UNKNOWN) if isinstance(owner, type(np)) else _UNKNOWN
    if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
        left, right = static_value(node.left, scope), static_value(node.right, scope)
        numbers = isinstance(left, Real) and isinstance(right, Real) and right != 0
        return _ARITHMETIC[type(node.op)](left, right) if numbers else _UNKNOWN
    try:
        return ast.literal_eval(node)
    except ValueError:
        return _UNKNOWN


def _bind(node: ast.Call, scope: Scope, names: str) -> dict[str, Any] | None:
    """A call's arguments by name, if all are among `names` and have known values."""
    given = dict(zip(names.split(), node.args, strict=False)) | {str(word.arg): word.value for word in node.keywords}
    values = {name: static_value(value, scope) for name, value in given.items()}
    known = len(given) == len(arguments_of(node)) and set(given) <= set(names.split())
    return values if known and all(value is not _UNKNOWN for value in values.values()) else None


def _by_row(name: str, operands: list[ast.expr]) -> Operation:
    operands = [operand for operand in operands if reads_columns(operand)]
    return Operation(name, operands, accepts_missing=name in _ACCEPT_MISSING, compares=name in _COMPARISONS)


def _rolling(name: str, operands: list[ast.expr], given: dict[str, Any]) -> Operation | None:
    width, least, closed = given.get("window"), given.get("min_periods"), given.get("closed")
    if not isinstance(width, Integral) or not isinstance(least, Integral | None):
        return None
    ahead = (int(width) - 1) // 2 if given.get("center") else 0
    near, far = (closed in ("left", "neither")) - ahead, int(width) - (closed not in ("left", "both")) - ahead
    count = int(width if least is None else least)
    if count > far - near and name != "rolling.count":
        return Operation(name, operands, ((near, far),))
    return Operation(name, operands, ((near, near + max(count - 1, 0)),), ((near, far),), far)


def _exponential(name: str, operands: list[ast.expr], given: dict[str, Any]) -> Operation | None:
    rates: dict[str, Callable[[float], float]] = {
        "com": lambda com: 1 / (1 + com),
        "span": lambda span: 2 / (1 + span),
        "halflife": lambda rows: 1 - 0.5 ** (1 / rows),
        "alpha": float,
    }
    alphas = [rate(given[key]) for key, rate in rates.items() if isinstance(given.get(key), Real) and given[key] > 0]
    if len(alphas) != 1:
        return None
    settles = math.ceil(math.log(_FADED) / math.log1p(-min(alphas[0], 1 - _FADED)))
    return Operation(name, operands, uses=((0, math.inf),), settles=settles)


def _window_statistic(node: ast.Call, window: ast.Call, statistic: str, scope: Scope) -> Operation | None:
    """x.rolling(...).f(), x.ewm(...).f() or x.expanding().f()."""
    series, kind = method_call(window) or (window, "")
    name, operands = f"{kind}.{statistic}", [series, *filter(reads_columns, arguments_of(node))]
    if not all(gives_rows(operand, scope) for operand in operands):
        return None
    if kind == "rolling":
        given = _bind(window, scope, "window min_periods center win_type closed")
        return None if given is None else _rolling(name, operands, given)
    if kind == "ewm":
        given = _bind(window, scope, "com span halflife alpha min_periods adjust ignore_na")
        return None if given is None else _exponential(name, operands, given)
    return Operation(name, operands, uses=((0, math.inf),), settles=math.inf)


def _over_rows(node: ast.Call, series: ast.expr, name: str, scope: Scope) -> Operation | None:
    """A method of a Series that looks at other rows."""
    if name in ("shift", "diff", "pct_change"):
        given = _bind(node, scope, "periods fill_value" if name == "shift" else "periods fill_method")
        if given is None or not isinstance(k := given.get("periods", 1), Integral) or given.get("fill_method"):
            return None
        lags = ((int(k), int(k)),) if name == "shift" else ((0, 0), (int(k), int(k)))
        padded = "fill_value" in given
        return Operation(name, [series], lags, settles=int(k) * padded, accepts_missing=padded)
    if name in ("cumsum", "cumprod", "cummax", "cummin"):
        return Operation(name, [series], uses=((0, math.inf),), settles=math.inf)
    if name == "fillna" and (given := _bind(node, scope, "method limit")) and given.get("method"):
        name = str(given["method"])
    if name in ("ffill", "pad", "bfill", "backfill", "interpolate"):
        later = name not in ("ffill", "pad")
        return Operation("fill", [series], uses=((0, math.inf),), accepts_missing=True, fills_from_later=later)
    return None


def _method(node: ast.Call, owner: ast.expr, name: str, scope: Scope) -> Operation | None:
    if isinstance(owner, ast.Call) and (method_call(owner) or (None, ""))[1] in ("rolling", "ewm", "expanding"):
        return _window_statistic(node, owner, name, scope)
    others = arguments_of(node)
    alone = not any(map(reads_columns, others))
    if isinstance(owner, ast.Attribute) and owner.attr in ("dt", "str"):
        return _by_row(name, [owner.value]) if alone and name != "cat" else None
    if not gives_rows(owner, scope):
        return None
    if (found := _over_rows(node, owner, name, scope)) is not None:
        return found
    if name in _ROW_METHODS and not any(word.arg in ("method", "limit") for word in node.keywords):
        return _by_row(name, [owner, *others])
    return _by_row(name, [owner]) if alone and name in _LOOKUP_METHODS | _DATE_PARTS else None


def _function(node: ast.Call, scope: Scope) -> Operation | None:
    name, given = called(node), arguments_of(node)
    if name in ("lag", "diff"):
        k = order_of(node)
        return Operation(name, given[:1], ((k, k),) if name == "lag" else ((0, 0), (k, k)))
    if name in ("I", "abs", "_as_index", "_season", "_place", "_place_name"):
        return _by_row(name, given)
    function = static_value(node.func, scope)
    name = getattr(function, "__name__", "")
    if isinstance(function, np.ufunc | np.vectorize) and function.signature is None:
        return _by_row(name, given)
    if any(function is known for known in _ROW_FUNCTIONS) or (function is np.where and len(given) == 3):
        return None if any(isinstance(part, ast.List | ast.Tuple) for part in given) else _by_row(name, given)
    if function is np.select and all(isinstance(part, ast.List) for part in given[:2]):
        return _by_row(name, [entry for part in given for entry in getattr(part, "elts", [part])])
    if function is np.cumsum or function is np.cumprod:
        return _over_rows(node, given[0], name, scope)
    if any(function is known for known in _LOOKUP_FUNCTIONS) and not any(map(reads_columns, given[1:])):
        counted_bins = function is pd.cut and any(isinstance(static_value(part, scope), int) for part in given[1:2])
        return None if counted_bins else _by_row(name, given)
    return None


def operation(node: ast.AST, scope: Scope) -> Operation | None:
    """What the node does to its operands, or None if that is not known."""
    if isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare) and not isinstance(getattr(node, "op", 0), ast.MatMult):
        operands = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
        return _by_row("eq" if isinstance(node, ast.Compare) else "arithmetic", operands)
    if isinstance(node, ast.Attribute):
        if isinstance(node.value, ast.Attribute) and node.value.attr == "dt":
            return _by_row(node.attr, [node.value.value])
        by_row = node.attr in ("values", *_DATE_PARTS) and gives_rows(node.value, scope)
        return _by_row(node.attr, [node.value]) if by_row else None
    if not isinstance(node, ast.Call) or column_of(node) is not None:
        return None
    method = method_call(node)
    return _function(node, scope) if method is None else _method(node, *method, scope)


def gives_rows(node: ast.AST, scope: Scope) -> bool:
    """Whether the node is a column or a function's result, and no helper object such as a groupby."""
    return (isinstance(node, ast.Call) and method_call(node) is None) or operation(node, scope) is not None
