"""The operations of Python, NumPy and pandas whose use of other rows is known. Nothing here runs a formula's code.

A call is known only if its name and every one of its arguments are. Anything else is treated as a user's function.
"""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts.formula import known_calls
from spbk_ts.formula.constants import by_name, constants_by_name, is_scalar, static_value
from spbk_ts.formula.scope import Scope
from spbk_ts.formula.syntax import arguments_of, called, column_of, method_call, order_of, reads_columns

_FADED = 1e-9  # the weight below which an exponential average has forgotten a row


@dataclass(frozen=True)
class Operation:
    """How a value comes from its `operands`.

    `needs` are the ranges of lags that must be there, and `uses` those that count if they are there. The start of
    the data matters for `settles` rows. A missing value of an `optional` operand need not make the value missing.
    An operation that `compares` gives an answer even for a missing value, where it should give none.

    A choice has `cases`, each a condition, the truth value that selects it, and the operand that it selects; and it
    has a `default`, which is None for NaN.
    """

    name: str
    operands: list[ast.expr]
    needs: tuple[tuple[int, int], ...] = ((0, 0),)
    uses: tuple[tuple[int, float], ...] = ()
    settles: float = 0
    optional: list[ast.expr] = field(default_factory=list)
    compares: bool = False
    fills_from_later: bool = False
    cases: tuple[tuple[ast.expr, bool, ast.expr], ...] = ()
    default: ast.expr | None = None

    @property
    def endless(self) -> bool:
        return any(far == math.inf for _, far in self.uses)


def _is_operand(node: ast.expr, scope: Scope) -> bool:
    """Whether an argument is one value, or else reads columns and is no function or collection."""
    return (
        is_scalar(node, scope)
        if not reads_columns(node)
        else not isinstance(node, ast.Lambda | ast.List | ast.Tuple | ast.Dict)
    )


def _by_row(name: str, operands: list[ast.expr], accepts_missing: bool = False) -> Operation:
    operands = [operand for operand in operands if reads_columns(operand)]
    optional = operands if accepts_missing or name in known_calls.ACCEPT_MISSING else []
    return Operation(name, operands, optional=optional, compares=name in known_calls.COMPARISONS)


def _choice(cases: list[tuple[ast.expr, bool, ast.expr]], default: ast.expr | None) -> Operation:
    """Only the first condition is always needed."""
    parts = [part for condition, _, branch in cases for part in (condition, branch)] + ([default] if default else [])
    found = _by_row("choice", parts)
    optional = [operand for operand in found.operands if operand is not parts[0]]
    return replace(found, optional=optional, compares=True, cases=tuple(cases), default=default)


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


def _over_time(name: str, operands: list[ast.expr], window: ast.Call) -> Operation:
    """A window or a shift by a length of time. Its call ends with the nearest and the furthest row that it can read."""
    near, far = (ast.literal_eval(part) for part in window.args[-2:])
    far = math.inf if far is None else far
    return Operation(name, [*operands, *filter(reads_columns, window.args[:2])], ((near, near),), ((near, far),), far)


def _window_statistic(node: ast.Call, window: ast.Call, statistic: str, scope: Scope) -> Operation | None:
    """x.rolling(...).f(), x.ewm(...).f() or x.expanding().f(). A function that is applied sees only its window."""
    series, kind = method_call(window) or (window, "")
    given = (
        by_name(node, known_calls.WINDOW_STATISTICS[statistic]) if statistic in known_calls.WINDOW_STATISTICS else None
    )
    if given is None or any(reads_columns(part) != (key == "other") for key, part in given.items()):
        return None
    name, operands = f"{kind}.{statistic}", [series, *filter(reads_columns, given.values())]
    if not all(gives_rows(operand, scope) for operand in operands):
        return None
    if kind == "rolling" and window.args and isinstance(span := window.args[0], ast.Call) and called(span) == "_window":
        return _over_time(name, operands, span)
    parameters = {
        "rolling": "window min_periods center win_type * closed",
        "ewm": "com span halflife alpha min_periods adjust ignore_na",
        "expanding": "min_periods",
    }
    if (settings := constants_by_name(window, parameters[kind], scope)) is None:
        return None
    if kind == "expanding":
        return Operation(name, operands, uses=((0, math.inf),), settles=math.inf)
    return (_rolling if kind == "rolling" else _exponential)(name, operands, settings)


def _over_rows(node: ast.Call, series: ast.expr, name: str, scope: Scope, skipped: int = 0) -> Operation | None:
    """A method of a Series that looks at other rows."""
    if name in ("shift", "diff", "pct_change"):
        given = constants_by_name(node, "periods * fill_value" if name == "shift" else "periods fill_method", scope)
        if given is None or not isinstance(k := given.get("periods", 1), Integral) or given.get("fill_method"):
            return None
        lags = ((int(k), int(k)),) if name == "shift" else ((0, 0), (int(k), int(k)))
        padded = "fill_value" in given
        return Operation(name, [series], lags, settles=int(k) * padded, optional=[series] * padded)
    if (
        name in ("cumsum", "cumprod", "cummax", "cummin")
        and constants_by_name(node, "* skipna", scope, skipped) is not None
    ):
        return Operation(name, [series], uses=((0, math.inf),), settles=math.inf)
    if name == "fillna" and (given := constants_by_name(node, "* method limit", scope)) and given.get("method"):
        name = str(given["method"])
    elif name in ("ffill", "pad") and constants_by_name(node, "* limit", scope) is None:
        name = "bfill" if constants_by_name(node, "* limit limit_area", scope) else ""  # it asks if a value follows
    elif not all(is_scalar(part, scope) for part in arguments_of(node)):
        return None
    if name in ("ffill", "pad", "bfill", "backfill", "interpolate"):
        later = name not in ("ffill", "pad")
        return Operation("fill", [series], uses=((0, math.inf),), optional=[series], fills_from_later=later)
    return None


def _lookup(node: ast.Call, owner: ast.expr, name: str, scope: Scope) -> Operation | None:
    given = by_name(node, known_calls.LOOKUP_METHODS[name])
    if given is None or any(map(reads_columns, given.values())):
        return None
    if name == "apply":  # given a name or a list, it calls methods of the whole Series
        function = given.get("func")
        if not (isinstance(function, ast.Lambda) or (function and callable(static_value(function, scope)))):
            return None
    if name == "replace" and len(given) < 2:  # without a value, older versions of pandas take the row before
        pairs = given.get("to_replace")
        if not (isinstance(pairs, ast.Dict) or (pairs and isinstance(static_value(pairs, scope), dict))):
            return None
    return _by_row(name, [owner])


def _row_method(node: ast.Call, owner: ast.expr, name: str, scope: Scope) -> Operation | None:
    given = by_name(node, known_calls.ROW_METHODS[name])
    if given is None or not all(_is_operand(part, scope) for part in given.values()):
        return None
    if name in ("where", "mask"):
        return _choice([(given["cond"], name == "where", owner)], given.get("other")) if "cond" in given else None
    found = _by_row(name, [owner, *given.values()], accepts_missing="fill_value" in given)
    return replace(found, optional=found.operands[1:]) if name == "clip" else found  # pandas skips a missing bound


def _case_when(node: ast.Call, owner: ast.expr, scope: Scope) -> Operation | None:
    """x.case_when([(condition, replacement), ...])."""
    pairs = getattr((by_name(node, "caselist") or {}).get("caselist"), "elts", [])
    cases = [
        (pair.elts[0], True, pair.elts[1]) for pair in pairs if isinstance(pair, ast.Tuple) and len(pair.elts) == 2
    ]
    known = all(_is_operand(part, scope) for condition, _, branch in cases for part in (condition, branch))
    return _choice(cases, owner) if known and 0 < len(cases) == len(pairs) else None


def _method(node: ast.Call, owner: ast.expr, name: str, scope: Scope) -> Operation | None:
    if isinstance(owner, ast.Call) and (method_call(owner) or (None, ""))[1] in ("rolling", "ewm", "expanding"):
        return _window_statistic(node, owner, name, scope)
    plain = all(is_scalar(part, scope) for part in arguments_of(node))
    if isinstance(owner, ast.Attribute) and owner.attr in ("dt", "str"):
        known = plain and name in (known_calls.DATE_PARTS if owner.attr == "dt" else known_calls.TEXT_METHODS)
        return _by_row(owner.attr, [owner.value]) if known else None
    if not gives_rows(owner, scope):
        return None
    return (
        _over_rows(node, owner, name, scope)
        or (_case_when(node, owner, scope) if name == "case_when" else None)
        or (_row_method(node, owner, name, scope) if name in known_calls.ROW_METHODS else None)
        or (_lookup(node, owner, name, scope) if name in known_calls.LOOKUP_METHODS else None)
        or (_by_row(name, [owner]) if plain and name in known_calls.DATE_PARTS else None)
    )


def _numpy_choice(node: ast.Call, function: Any, scope: Scope) -> Operation | None:
    """np.where(condition, a, b) or np.select([conditions], [choices], default)."""
    given = by_name(node, "condlist choicelist default") or {}
    conditions, choices, default = given.get("condlist"), given.get("choicelist"), given.get("default", ast.Constant(0))
    if function is np.where and len(node.args) == 3:
        cases = [(node.args[0], True, node.args[1])]
    elif function is np.select and isinstance(conditions, ast.List) and isinstance(choices, ast.List):
        cases = [(condition, True, choice) for condition, choice in zip(conditions.elts, choices.elts, strict=False)]
    else:
        return None
    parts = [default, *(part for condition, _, choice in cases for part in (condition, choice))]
    return _choice(cases, default) if cases and all(_is_operand(part, scope) for part in parts) else None


def _function(node: ast.Call, scope: Scope) -> Operation | None:
    name, given = called(node), arguments_of(node)
    if name in ("lag", "diff"):
        k = order_of(node)
        return Operation(name, given[:1], ((k, k),) if name == "lag" else ((0, 0), (k, k)))
    if name == "_shifted":
        return _over_time(name, [], node)
    if name in known_calls.INTERNAL:
        return _by_row(name, given)
    function = static_value(node.func, scope)
    name = getattr(function, "__name__", "")
    if not node.args or not callable(function):
        return None
    if isinstance(function, np.ufunc | np.vectorize) and function.signature is None:
        only_inputs = not node.keywords and len(given) == getattr(function, "nin", len(given))
        known = only_inputs and all(_is_operand(part, scope) for part in given)
        return _by_row(name, given, accepts_missing=isinstance(function, np.vectorize)) if known else None
    if function is np.where or function is np.select:
        return _numpy_choice(node, function, scope)
    if function is np.cumsum or function is np.cumprod:
        return _over_rows(node, given[0], name, scope, skipped=1)
    for functions in (known_calls.ROW_FUNCTIONS, known_calls.LOOKUP_FUNCTIONS):
        parameters = next((found for known, found in functions.items() if known is function), None)
        if parameters is None or (others := by_name(node, parameters, 1)) is None or not _is_operand(given[0], scope):
            continue
        if functions is known_calls.ROW_FUNCTIONS:
            return _by_row(name, given) if all(_is_operand(part, scope) for part in others.values()) else None
        counted_bins = function is pd.cut and "bins" in others and not _is_sequence(others["bins"], scope)
        return None if counted_bins or any(map(reads_columns, others.values())) else _by_row(name, given)
    return None


def _is_sequence(node: ast.expr, scope: Scope) -> bool:
    return isinstance(node, ast.List | ast.Tuple) or pd.api.types.is_list_like(static_value(node, scope))


def operation(node: ast.AST, scope: Scope) -> Operation | None:
    """What the node does to its operands, or None if that is not known."""
    if isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare) and not isinstance(getattr(node, "op", 0), ast.MatMult):
        operands = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
        return _by_row("eq" if isinstance(node, ast.Compare) else "arithmetic", operands)
    if isinstance(node, ast.Attribute):
        if isinstance(node.value, ast.Attribute) and node.value.attr == "dt":
            return _by_row(node.attr, [node.value.value]) if node.attr in known_calls.DATE_PARTS else None
        by_row = node.attr in ("values", *known_calls.DATE_PARTS) and gives_rows(node.value, scope)
        return _by_row(node.attr, [node.value]) if by_row else None
    if not isinstance(node, ast.Call) or column_of(node) is not None:
        return None
    method = method_call(node)
    return _function(node, scope) if method is None else _method(node, *method, scope)


def gives_rows(node: ast.AST, scope: Scope) -> bool:
    """Whether the node is a column or a function's result, and no helper object such as a groupby."""
    return (isinstance(node, ast.Call) and method_call(node) is None) or operation(node, scope) is not None
