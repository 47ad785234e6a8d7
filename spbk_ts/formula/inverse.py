"""Undoing the transforms of the response, to get from 100 * diff(np.log(y)) back to y."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import ForecastError
from spbk_ts.formula.expression import called, column_of, constant, evaluate, order_of, parse, reads
from spbk_ts.formula.terms import Formula, as_numbers
from spbk_ts.inputs.columns import Column

Undo = Callable[[Array], Array]

_INVERSES: dict[Any, Undo] = {
    np.log: np.exp,
    np.log1p: np.expm1,
    np.log2: np.exp2,
    np.log10: lambda v: 10.0**v,
    np.sqrt: lambda v: np.maximum(v, 0) ** 2,
    np.cbrt: lambda v: v**3,
    np.arcsinh: np.sinh,
}


def _arithmetic(operator: ast.operator, c: float, constant_first: bool) -> Undo | None:
    if isinstance(operator, ast.Add):
        return lambda v: v - c
    if isinstance(operator, ast.Sub):
        return (lambda v: c - v) if constant_first else (lambda v: v + c)
    if isinstance(operator, ast.Mult):
        return lambda v: v / c
    if isinstance(operator, ast.Div) and not constant_first:
        return lambda v: v * c
    return None


class _Accumulate:
    """Undoes diff(x, k) one step at a time, starting from the last k values of x."""

    def __init__(self, recent: Array) -> None:
        self._recent = list(recent)

    def __call__(self, change: Array) -> Array:
        self._recent.append(self._recent.pop(0) + change)
        return self._recent[-1]


def level_steps(formula: Formula, past: Mapping[str, Column]) -> list[Undo]:
    """Functions that turn each new value of the response into one of its column, when applied in order.

    They keep count of the steps, so each simulation needs its own.
    """
    response, steps = formula.response, list[Undo]()
    node = parse(response.code)
    while column_of(node) is None:
        undo: Undo | None = None
        if isinstance(node, ast.Call) and called(node) == "diff":
            inner = as_numbers(response, evaluate(ast.unparse(node.args[0]), response.name, past, formula.scope)[0])
            recent = inner[-order_of(node) :]
            if len(recent) < order_of(node) or np.isnan(recent).any():
                raise ForecastError(f"The level behind {response.name} is missing in the last rows of the data.")
            undo, node = _Accumulate(recent), node.args[0]
        elif isinstance(node, ast.Call) and len(node.args) == 1 and not reads(ast.unparse(node.func)):
            undo = np.positive if called(node) == "I" else _INVERSES.get(constant(node.func, formula.scope))
            node = node.args[0]
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            undo, node = np.negative, node.operand
        elif isinstance(node, ast.BinOp) and not (reads(ast.unparse(node.left)) and reads(ast.unparse(node.right))):
            first = not reads(ast.unparse(node.left))
            undo = _arithmetic(node.op, constant(node.left if first else node.right, formula.scope), first)
            node = node.right if first else node.left
        if undo is None:
            raise ForecastError(
                f"The response {response.name} cannot be turned back into its level; only logarithms, roots, diff "
                f"and arithmetic with constants can. Forecast it as written, on terms like lag({response.name}, 1)."
            )
        steps.append(undo)
    return steps
