"""Columns that share their past and differ in their simulated future, and the value of code on all their paths."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import ForecastError, FormulaError
from spbk_ts.formula.expression import evaluate, run
from spbk_ts.formula.operations import operation
from spbk_ts.formula.reading import reading
from spbk_ts.formula.scope import Scope
from spbk_ts.formula.syntax import bare_column, bound_names, column_node, column_of, columns_in, parse, reads_columns
from spbk_ts.inputs.columns import Column, clean, join, same, take

_AT_ONCE = 4_000_000  # values in one batch of windows or whole histories
_MOST_WORK = 4e9  # values that the whole histories of one forecast may hold in all
_CALL_COST = 3_000  # a call of an unknown function takes as long as so many values
_RUNNING: dict[str, Callable[[Array, Array], Array]] = {
    **dict.fromkeys(("cumsum", "expanding.sum"), np.add),
    **dict.fromkeys(("cummax", "expanding.max"), np.maximum),
    **dict.fromkeys(("cummin", "expanding.min"), np.minimum),
    "cumprod": np.multiply,
    "fill": lambda before, value: value,
}


@dataclass(frozen=True)
class _Memory:
    """An operation that reads the whole past: `code`, over columns that hold its operands. Unknown if not named."""

    code: str
    name: str | None
    term: str


class Simulated:
    """`shared` columns hold the past and what is known of the future. Others get a value on each path at each step.

    Code that reads a few rows is run on each path's window, with the windows laid end to end. An operation that
    reads the whole past, as far as is known, becomes a column of its own.
    """

    def __init__(self, shared: dict[str, Column], origin: int, paths: int, scope: Scope) -> None:
        self.shared, self._origin, self._paths, self._scope = shared, origin, paths, scope.copy()
        self.drawn: dict[str, list[Array]] = {}
        self._derived: dict[str, _Memory | tuple[str, str]] = {}
        self._finite: dict[str, str] = {}

    def value(self, code: str, term: str, time: int) -> Column:
        """The code's value at one time, on every path."""
        if (name := bare_column(code)) is not None:
            return self._at(name, time)
        return self._on_windows(code, term, time, lambda *given: evaluate(*given)[0], join)

    def _on_windows(self, code: str, term: str, time: int, compute: Any, combine: Any) -> Any:
        if code not in self._finite:
            self._finite[code] = ast.unparse(self._without_memory(parse(code), term))
        code, result = self._finite[code], None
        spans = reading(code, self._scope).spans
        width = int(min(max(span.furthest for span in spans), time + 1)) + 1
        rows, size = np.arange(time + 1 - width, time + 1), max(_AT_ONCE // width, 1)
        for chosen in (slice(k, min(k + size, self._paths)) for k in range(0, self._paths, size)):
            windows = {}
            for name in columns_in(code):
                newest = time - min(span.nearest for span in spans if span.column == name)
                windows[name] = self._laid_out(name, rows, newest, chosen)
            part = compute(code, term, windows, self._scope)[width - 1 :: width]
            result = part if result is None else combine(result, part)
        return result

    def _laid_out(self, name: str, rows: Array, newest: int, chosen: slice) -> Column:
        """A column at these rows, for one path after another. Rows after `newest` are not simulated yet."""
        count, common = chosen.stop - chosen.start, take(self.shared[name], rows)
        ahead = [k for k, row in enumerate(rows) if self._origin <= row <= newest] if name in self.drawn else []
        if not ahead:
            return take(common, np.tile(np.arange(len(rows)), count))
        drawn = [self._at(name, rows[k])[chosen] for k in ahead]
        table = np.tile(np.asarray(common, np.result_type(np.asarray(common), *drawn)), (count, 1))
        for k, values in zip(ahead, drawn, strict=True):
            table[:, k] = values
        return table.ravel()

    def _at(self, name: str, time: int) -> Array:
        if name not in self.drawn or time < self._origin:
            return take(self.shared[name], np.full(self._paths, time))
        drawn = self.drawn[name]
        while len(drawn) <= time - self._origin:
            how, now = self._derived[name], self._origin + len(drawn)
            drawn.append(self._remembered(name, how, now) if isinstance(how, _Memory) else self._operand(*how, now))
        return drawn[time - self._origin]

    def _operand(self, code: str, term: str, time: int) -> Array:
        return self._on_windows(code, term, time, self._raw, np.append)

    @staticmethod
    def _raw(code: str, term: str, columns: dict[str, Column], scope: Scope) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(run(code, term, columns, scope))

    def _as_column(self, node: ast.AST, term: str, how: _Memory | None = None) -> ast.expr:
        name = f"~{ast.unparse(node)}"
        if name not in self.shared:
            code = ast.unparse(node)
            self.shared[name] = self._raw(code, term, self.shared, self._scope)
            if any(column in self.drawn for column in columns_in(code)):
                self.drawn[name], self._derived[name] = [], how or (code, term)
        return column_node(name)

    def _without_memory(self, node: ast.AST, term: str) -> Any:
        """The node, with a column in place of each operation that reads the whole past."""
        if column_of(node) is not None or not reads_columns(node):
            return node
        known = operation(node, self._scope)
        if known is not None and not known.endless:
            for operand in known.operands:
                _replace(node, operand, self._without_memory(operand, term))
            return node
        if any(column in self.drawn for column in columns_in(ast.unparse(node))):
            for operand in self._known_parts(node, bound_names(node)) if known is None else known.operands:
                _replace(node, operand, operand if column_of(operand) else self._as_column(operand, term))
        return self._as_column(node, term, _Memory(ast.unparse(node), known.name if known else None, term))

    def _known_parts(self, node: ast.AST, bound: set[str]) -> list[ast.expr]:
        """The largest parts of an unknown operation that are known to give a value for each row."""
        parts = []
        for child in filter(reads_columns, ast.iter_child_nodes(node)):
            free = not any(isinstance(part, ast.Name) and part.id in bound for part in ast.walk(child))
            if isinstance(child, ast.expr) and free and operation(child, self._scope) is not None:
                parts.append(child)
            elif column_of(child) is None:
                parts += self._known_parts(child, bound)
        return parts

    def _remembered(self, name: str, memory: _Memory, time: int) -> Array:
        """The next value of an operation on the whole past: from its last one where that suffices."""
        operands = columns_in(memory.code)
        if memory.name is None:
            found = self._by_row(memory, time)
            return self._on_histories(memory, time) if found is None else found
        new, before = self._at(operands[0], time), self._at(name, time - 1)
        if len(operands) == 1 and new.dtype.kind in "fiub" and not pd.isna(new).any() and not pd.isna(before).any():
            if memory.name in _RUNNING:
                return _RUNNING[memory.name](before.astype(float), new)
            if memory.name in ("ewm.mean", "expanding.mean"):
                return before + self._gains(name, memory)[time - self._origin] * (new - before)
        return self._on_histories(memory, time)

    def _gains(self, name: str, memory: _Memory) -> Array:
        """The weight of the newest row in an average, at each step. It depends only on where the gaps are."""
        if (key := f"{name} gains") not in self.shared:
            operand = columns_in(memory.code)[0]
            signs = np.resize([1.0, -1.0], len(self.shared[operand]) - self._origin)
            probe = np.append(np.where(pd.isna(self.shared[operand][: self._origin]), np.nan, 0.0), signs)
            means = self._raw(memory.code, memory.term, {operand: probe}, self._scope)[self._origin - 1 :]
            self.shared[key] = np.diff(means) / (signs - means[:-1])
        return self.shared[key]

    def _by_row(self, memory: _Memory, time: int) -> Array | None:
        """An unknown function of all paths' newest rows at once, if it proves to look at no other row.

        The proof is made anew at each step: no path's value changes when other rows stand before it, and on
        the first, lowest and highest paths it is what their whole history gives.
        """
        newest = {name: self._at(name, time) for name in columns_in(memory.code)}
        try:
            forward, backward = (
                self._raw(memory.code, memory.term, {n: v[::way] for n, v in newest.items()}, self._scope)
                for way in (1, -1)
            )
            if forward.shape != (self._paths,) or not _agree(forward, backward[::-1]):
                return None
        except FormulaError:
            return None
        telling = np.array([0, *np.argsort(forward)[[0, -1]]]) if forward.dtype.kind == "f" else np.zeros(1, int)
        exact = [self._on_history(memory, time, path) for path in telling.tolist()]
        return forward if _agree(forward[telling], np.array(exact)) else None

    def _on_history(self, memory: _Memory, time: int, path: int) -> Any:
        rows, chosen = np.arange(time + 1), slice(path, path + 1)
        columns = {name: self._laid_out(name, rows, time, chosen) for name in columns_in(memory.code)}
        return self._raw(memory.code, memory.term, columns, self._scope)[-1]

    def _on_histories(self, memory: _Memory, time: int) -> Array:
        """The plain way: each path's whole history, one path at a time."""
        steps, length = len(next(iter(self.shared.values()))) - time, time + 1
        if self._paths * steps * (length + _CALL_COST) > _MOST_WORK:
            raise ForecastError(
                f"{memory.term} needs the whole past of each path, which is too much work for {self._paths:,} paths "
                f"of {steps:,} steps after {length:,} rows. Ask for fewer paths, or write it with lag(), rolling() "
                "or ewm().mean() in the formula itself."
            )
        rows, size, found = np.arange(length), max(_AT_ONCE // length, 1), []
        for start in range(0, self._paths, size):
            chosen = slice(start, min(start + size, self._paths))
            laid = {name: self._laid_out(name, rows, time, chosen) for name in columns_in(memory.code)}
            for k in range(0, (chosen.stop - start) * length, length):
                columns = {name: column[k : k + length] for name, column in laid.items()}
                found.append(self._raw(memory.code, memory.term, columns, self._scope)[-1])
        return np.array(found)


def _agree(first: Array, second: Array) -> bool:
    return same(clean(pd.Series(first)), clean(pd.Series(second)))


def _replace(tree: ast.AST, old: ast.AST, new: ast.AST) -> None:
    for node in list(ast.walk(tree)):
        for field, value in ast.iter_fields(node):
            if value is old:
                setattr(node, field, new)
            elif isinstance(value, list):
                value[:] = [new if entry is old else entry for entry in value]
