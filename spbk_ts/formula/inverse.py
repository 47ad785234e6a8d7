"""Undoing the transforms of the response, to get from 100 * diff(np.log(y)) back to y."""

import ast
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from spbk_ts._typing import Array
from spbk_ts.exceptions import ForecastError
from spbk_ts.formula.constants import static_value
from spbk_ts.formula.expression import run
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.operations import operation
from spbk_ts.formula.reading import reading_of
from spbk_ts.formula.syntax import arguments_of, called, column_of, columns_in, parse
from spbk_ts.formula.terms import as_numbers, columns_of
from spbk_ts.inputs.columns import Column


class Undo(NamedTuple):
    """One step back: `function` of the transformed values and of the code `other`, if the step needs any."""

    function: Callable[..., Array]
    other: str | None = None

    def operand(self, formula: Formula, values_of: Callable[[str], Column]) -> tuple[Any, ...]:
        """The further arguments of `function`. `values_of` evaluates code that reads columns."""
        if self.other is None:
            return ()
        if columns_in(self.other):
            return (as_numbers(formula.response, values_of(self.other)),)
        return (run(self.other, formula.response.name, {}, formula.scope),)


def _is_odd(power: Any) -> Array:
    return np.asarray(power, float) % 2 == 1


def _root(v: Array, power: Any) -> Array:
    """A simulated value below zero, which only an odd power can have, stands for zero."""
    odd = _is_odd(power)
    return np.where(odd, np.sign(v), 1) * np.where(odd, np.abs(v), np.maximum(v, 0)) ** (1 / np.asarray(power, float))


def _negative_root(v: Array, power: Any) -> Array:
    return -_root(v, power)


def _inverse_boxcox(v: Array, power: Any) -> Array:
    return np.exp(v) if power == 0 else _root(np.maximum(1 + power * v, 0), power)


_OF_ONE: dict[Any, Callable[..., Array]] = {
    np.log: np.exp,
    np.log1p: np.expm1,
    np.log2: np.exp2,
    np.log10: lambda v: 10.0**v,
    np.sqrt: lambda v: _root(v, 0.5),
    np.cbrt: lambda v: v**3,
    np.arcsinh: np.sinh,
    np.reciprocal: np.reciprocal,
    np.negative: np.negative,
    np.arctanh: np.tanh,
    special.logit: special.expit,
    special.ndtri: special.ndtr,
}
# For f(x, c) and then for f(c, x), where x is the unknown.
_OF_TWO: dict[Any, tuple[Callable[..., Array], Callable[..., Array] | None]] = {
    np.add: (np.subtract, np.subtract),
    np.subtract: (np.add, lambda v, c: c - v),
    np.multiply: (np.divide, np.divide),
    np.divide: (np.multiply, lambda v, c: c / v),
    np.power: (_root, None),
    special.boxcox: (_inverse_boxcox, None),
    special.boxcox1p: (lambda v, power: _inverse_boxcox(v, power) - 1, None),
}
_OPERATORS = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power}
_METHODS = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "pow": np.power}


def driven_columns(formula: Formula) -> list[str]:
    """The columns that the model itself produces: those of the response that are neither given nor read at lag 0."""
    given = {span.column for term in formula.terms for span in formula.spans(term) if not span.nearest}
    return [column for column in columns_of([formula.response]) if column not in given and column not in formula.given]


def with_given(formula: Formula, known: Collection[str] | None = None) -> Formula:
    """The formula, told which columns of its response are `known` ahead, as the pop of np.log(y / pop) may be.

    If all are, as they are within the data, then the first is the one to forecast.
    """
    driven = driven_columns(formula)
    given = [name for name in driven if known is None or name in known]
    given = given[1:] if len(given) == len(driven) else given
    return replace(formula, given=(*formula.given, *given)) if given else formula


def _odds(node: ast.expr) -> ast.expr | None:
    """The p of p / (1 - p)."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        complement = ast.BinOp(ast.Constant(1), ast.Sub(), node.left)
        return node.left if ast.unparse(complement) == ast.unparse(node.right) else None
    return None


def _function_of(node: ast.expr, formula: Formula) -> tuple[Any, list[ast.expr]]:
    """The node as a NumPy function and its arguments, however it was spelled."""
    if isinstance(node, ast.BinOp):
        return _OPERATORS.get(type(node.op)), [node.left, node.right]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return np.negative, [node.operand]
    if not isinstance(node, ast.Call):
        return None, []
    function = static_value(node.func, formula.scope)
    if isinstance(node.func, ast.Attribute) and not callable(function):
        return _METHODS.get(node.func.attr), [node.func.value, *arguments_of(node)]
    from_stats = getattr(function, "__module__", "").startswith("scipy.stats") and function.__name__ == "boxcox"
    return special.boxcox if from_stats else function, arguments_of(node)


def _peel(node: ast.expr, formula: Formula, column: str) -> tuple[Undo, ast.expr] | None:
    """The step that undoes the node's outermost operation, and the operand that holds the unknown."""
    known = operation(node, formula.scope)
    if known is not None and known.name in ("diff", "pct_change"):
        inner = known.operands[0]
        undo = np.add if known.name == "diff" else lambda v, before: before * (1 + v)
        return Undo(undo, f"lag({ast.unparse(inner)}, {known.needs[-1][0]})"), inner
    if isinstance(node, ast.Call) and called(node) == "I":
        return Undo(np.positive), node.args[0]
    if (share := _odds(node)) is not None:
        return Undo(lambda v: 1 - 1 / (1 + v)), share
    function, given = _function_of(node, formula)
    spans = (reading_of(part, formula.scope).spans for part in given)
    unknown = [any(span.column == column and not span.nearest for span in part) for part in spans]
    if unknown == [True] and function in list(_OF_ONE):
        return Undo(_OF_ONE[function]), given[0]
    if sorted(unknown) == [False, True] and function in list(_OF_TWO) and (back := _OF_TWO[function][unknown[1]]):
        return Undo(back, ast.unparse(given[unknown[0]])), given[unknown[1]]
    return None


def _on_its_branch(undo: Undo, inner: ast.expr, formula: Formula, values_of: Callable[[str], Column]) -> Undo:
    """An even power has two roots. The data must keep to one of them."""
    if undo.function is not _root or undo.other is None or _is_odd(undo.operand(formula, values_of)[0]).all():
        return undo
    values = as_numbers(formula.response, values_of(ast.unparse(inner)))
    if (values < 0).any() and (values > 0).any():
        raise ForecastError(
            f"The response {formula.response.name} cannot be turned back into its level: it is an even power of values "
            "of both signs, and has lost those. Forecast it as written."
        )
    return undo._replace(function=_negative_root) if (values < 0).any() else undo


def level_steps(formula: Formula, values_of: Callable[[str], Column]) -> list[Undo]:
    """The steps that turn values of the response into values of its column, when applied in order.

    `values_of` evaluates code on the fitted data.
    """
    response, driven, steps = formula.response, driven_columns(formula), list[Undo]()
    if len(driven) > 1:
        names = " and ".join(map(repr, driven))
        raise ForecastError(
            f"The response {response.name} cannot be turned back into its level while {names} are unknown. "
            "Give the future of all but one in exog, by name."
        )
    node = parse(response.code)
    while column_of(node) is None:
        if not driven or (peeled := _peel(node, formula, driven[0])) is None:
            raise ForecastError(
                f"The response {response.name} cannot be turned back into its level. Logarithms, powers, Box–Cox, "
                "logits, differences, growth rates and arithmetic can. Forecast it as written, on terms like "
                f"lag({response.name}, 1)."
            )
        steps.append(_on_its_branch(*peeled, formula, values_of))
        node = peeled[1]
    return steps
