"""What is known of a call's arguments without running any of a formula's code."""

import ast
import operator
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts.formula.scope import Scope, is_constant
from spbk_ts.formula.syntax import arguments_of, called

UNKNOWN = object()
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
}


def static_value(node: ast.expr, scope: Scope) -> Any:
    """A literal, a stored constant, arithmetic on those, or a library's function."""
    if isinstance(node, ast.Name):
        return scope.stored(node.id, UNKNOWN)
    if isinstance(node, ast.Attribute):
        owner = static_value(node.value, scope)
        return getattr(owner, node.attr, UNKNOWN) if isinstance(owner, type(np)) else UNKNOWN
    if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
        left, right = static_value(node.left, scope), static_value(node.right, scope)
        numbers = isinstance(left, Real) and isinstance(right, Real) and right != 0
        return _ARITHMETIC[type(node.op)](left, right) if numbers else UNKNOWN
    try:
        return ast.literal_eval(node)
    except ValueError:
        return UNKNOWN


def is_scalar(node: ast.expr, scope: Scope) -> bool:
    """Whether the node is certain to be one plain value: no function, and nothing that has rows of its own."""
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return all(is_scalar(part, scope) for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr))
    if isinstance(node, ast.Call):
        function = static_value(node.func, scope)
        of_scalars = isinstance(function, np.ufunc) or function is pd.Timestamp or function is pd.Timedelta
        of_scalars = of_scalars or called(node) in ("float", "int", "abs")
        return of_scalars and all(is_scalar(part, scope) for part in arguments_of(node))
    value = static_value(node, scope)
    return value is pd.NA or (pd.api.types.is_scalar(value) and is_constant(value))


def by_name(node: ast.Call, parameters: str, skipped: int = 0) -> dict[str, ast.expr] | None:
    """A call's arguments after the `skipped` ones, if all are among these parameters.

    Those before a * may be given by position.
    """
    positional, names = parameters.split("*")[0].split(), parameters.replace("*", "").split()
    given = dict(zip(positional, node.args[skipped:], strict=False)) | {str(k.arg): k.value for k in node.keywords}
    unpacked = any(isinstance(part, ast.Starred) for part in node.args)
    return (
        given if len(given) == len(arguments_of(node)) - skipped and set(given) <= set(names) and not unpacked else None
    )


def constants_by_name(node: ast.Call, parameters: str, scope: Scope, skipped: int = 0) -> dict[str, Any] | None:
    """The same as values, if all of those are known and plain."""
    if (given := by_name(node, parameters, skipped)) is None:
        return None
    values = {name: static_value(part, scope) for name, part in given.items()}
    return values if all(value is not UNKNOWN and is_constant(value) for value in values.values()) else None
