"""The value of a term's code one step at a time, on columns whose future is simulated along many paths."""

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import ForecastError, FormulaError
from spbk_ts.formula.expression import by_series, evaluate, run
from spbk_ts.formula.operations import operation
from spbk_ts.formula.reading import reading
from spbk_ts.formula.scope import Scope
from spbk_ts.formula.syntax import bare_column, bound_names, column_node, column_of, columns_in, parse, reads_columns
from spbk_ts.inputs.columns import Column, clean, join, same, take

_BATCH_VALUES = 4_000_000  # in one batch of windows or whole histories
_MOST_WORK = 4e9  # values that the whole histories of one forecast may hold in all
_CALL_COST = 3_000  # a call of a user's function takes as long as so many values
_RECURSIONS: dict[str, Callable[[Array, Array], Array]] = {
    **dict.fromkeys(("cumsum", "expanding.sum"), np.add),
    **dict.fromkeys(("cummax", "expanding.max"), np.maximum),
    **dict.fromkeys(("cummin", "expanding.min"), np.minimum),
    "cumprod": np.multiply,
    "fill": lambda before, value: value,
}


@dataclass(frozen=True)
class _WholePast:
    """An operation that reads the whole past: `code`, over columns that hold its operands. A user's has no `name`."""

    code: str
    name: str | None
    term: str


class PathColumns:
    """Columns of one or more series, each of which goes on for some `steps` along so many `paths`.

    The `shared` columns have the series end to end, at the `offsets`: each one's past, and what is known of its
    future. The `simulated` ones get a value on every path at each step, with the paths of one series together.
    Steps count from 0, the first of the future.

    Code that reads a few rows is run on each path's window, with the windows laid end to end. An operation that
    reads the whole past becomes a column of its own.
    """

    def __init__(self, shared: dict[str, Column], offsets: Array, steps: int, paths: int, scope: Scope) -> None:
        self.shared, self.simulated = shared, dict[str, list[Array]]()
        self._offsets, self._origins, self._steps = offsets, offsets[1:] - steps, steps
        self._pasts, self._paths, self._scope = self._origins - offsets[:-1], paths, scope.copy()
        self._count = paths * len(self._origins)
        self._derived: dict[str, _WholePast | tuple[str, str]] = {}
        self._windowed: dict[str, str] = {}
        self._known_weights: dict[str, Array] = {}

    def rows(self, steps: Array | int) -> Array:
        """For each series, the rows of the shared columns at some steps; -1 before its start."""
        return np.where(np.add.outer(self._pasts, steps) < 0, -1, np.add.outer(self._origins, steps))

    def value(self, code: str, term: str, step: int) -> Column:
        """The code's value at one step, on every path."""
        if (name := bare_column(code)) is not None:
            return self._at(name, step)
        return join(*self._on_windows(code, term, step, lambda *given: evaluate(*given)[0]))

    def _on_windows(self, code: str, term: str, step: int, compute: Any) -> Iterator[Any]:
        if code not in self._windowed:
            self._windowed[code] = ast.unparse(self._without_whole_past(parse(code), term))
        code = self._windowed[code]
        spans = reading(code, self._scope).spans
        width = int(max(span.furthest for span in spans)) + 1
        steps, size = np.arange(step + 1 - width, step + 1), max(_BATCH_VALUES // width, 1)
        for paths in (slice(k, min(k + size, self._count)) for k in range(0, self._count, size)):
            windows = {}
            for name in columns_in(code):
                newest = step - min(span.nearest for span in spans if span.column == name)
                windows[name] = self._laid_out(name, steps, newest, paths)
            yield compute(code, term, windows, self._scope)[width - 1 :: width]

    def _laid_out(self, name: str, steps: Array, newest: int, paths: slice) -> Column:
        """A column at these steps, for one path after another. Steps after `newest` are not simulated yet."""
        series = np.arange(paths.start, paths.stop) // self._paths
        rows = self.rows(steps)[series[0] : series[-1] + 1]
        ahead = np.flatnonzero((steps >= 0) & (steps <= newest)).tolist() if name in self.simulated else []
        if not ahead:
            return take(self.shared[name], rows[series - series[0]].ravel())
        common, drawn = np.asarray(take(self.shared[name], rows.ravel())), [self._at(name, steps[k]) for k in ahead]
        table = common.astype(np.result_type(common, *drawn)).reshape(rows.shape)[series - series[0]]
        for k, values in zip(ahead, drawn, strict=True):
            table[:, k] = values[paths]
        return table.ravel()

    def _at(self, name: str, step: int) -> Array:
        if name not in self.simulated or step < 0:
            return take(self.shared[name], self.rows(step)).repeat(self._paths)
        drawn = self.simulated[name]
        while len(drawn) <= step:
            how = self._derived[name]
            if isinstance(how, _WholePast):
                drawn.append(self._next_value(name, how, len(drawn)))
            else:
                drawn.append(np.concatenate([*self._on_windows(*how, len(drawn), _raw)]))
        return drawn[step]

    def _as_column(self, node: ast.AST, term: str, how: _WholePast | None = None) -> ast.expr:
        code = ast.unparse(node)
        if (name := f"~{code}") not in self.shared:
            parts = by_series({column: self.shared[column] for column in columns_in(code)}, self._offsets)
            self.shared[name] = np.concatenate([_raw(code, term, own, self._scope) for own in parts])
            if any(column in self.simulated for column in columns_in(code)):
                self.simulated[name], self._derived[name] = [], how or (code, term)
        return column_node(name)

    def _without_whole_past(self, node: ast.AST, term: str) -> Any:
        """The node, with a column in place of each operation that can reach the start of a series."""
        if column_of(node) is not None or not reads_columns(node):
            return node
        known = operation(node, self._scope)
        if known is not None and not known.endless and known.settles <= self._pasts.min():
            for operand in known.operands:
                _replace(node, operand, self._without_whole_past(operand, term))
            return node
        if any(column in self.simulated for column in columns_in(ast.unparse(node))):
            for operand in self._known_parts(node, bound_names(node)) if known is None else known.operands:
                _replace(node, operand, operand if column_of(operand) else self._as_column(operand, term))
        return self._as_column(node, term, _WholePast(ast.unparse(node), known.name if known else None, term))

    def _known_parts(self, node: ast.AST, bound: set[str]) -> list[ast.expr]:
        """The largest parts of a user's operation that are known to give a value for each row."""
        parts = []
        for child in filter(reads_columns, ast.iter_child_nodes(node)):
            free = not any(isinstance(part, ast.Name) and part.id in bound for part in ast.walk(child))
            if isinstance(child, ast.expr) and free and operation(child, self._scope) is not None:
                parts.append(child)
            elif column_of(child) is None:
                parts += self._known_parts(child, bound)
        return parts

    def _next_value(self, name: str, how: _WholePast, step: int) -> Array:
        """Of an operation on the whole past: from its last value, where that suffices."""
        operands = columns_in(how.code)
        if how.name is None:
            found = self._row_by_row(how, step)
            return self._on_histories(how, step) if found is None else found
        new, before = self._at(operands[0], step), self._at(name, step - 1)
        if len(operands) == 1 and new.dtype.kind in "fiub" and not pd.isna(new).any() and not pd.isna(before).any():
            if how.name in _RECURSIONS:
                return _RECURSIONS[how.name](before.astype(float), new)
            if how.name in ("ewm.mean", "expanding.mean"):
                return before + self._newest_weights(name, how)[:, step].repeat(self._paths) * (new - before)
        return self._on_histories(how, step)

    def _newest_weights(self, name: str, how: _WholePast) -> Array:
        """The weight of the newest row in an average, by series and step. It depends only on where the gaps are."""
        if name not in self._known_weights:
            operand, signs, found = columns_in(how.code)[0], np.resize([1.0, -1.0], self._steps), []
            for own in by_series({operand: self.shared[operand]}, self._offsets):
                probe = np.append(np.where(pd.isna(own[operand][: -self._steps]), np.nan, 0.0), signs)
                means = _raw(how.code, how.term, {operand: probe}, self._scope)[-self._steps - 1 :]
                found.append(np.diff(means) / (signs - means[:-1]))
            self._known_weights[name] = np.array(found)
        return self._known_weights[name]

    def _row_by_row(self, how: _WholePast, step: int) -> Array | None:
        """A user's function of all paths' newest rows at once, if it proves to look at no other row.

        The proof is made anew at each step: no path's value changes when other rows stand before it, and on
        the first, lowest and highest paths it is what their whole history gives.
        """
        newest = {name: self._at(name, step) for name in columns_in(how.code)}
        try:
            forward, backward = (
                _raw(how.code, how.term, {n: v[::way] for n, v in newest.items()}, self._scope) for way in (1, -1)
            )
            if forward.shape != (self._count,) or not _agree(forward, backward[::-1]):
                return None
        except FormulaError:
            return None
        checked = np.array([0, *np.argsort(forward)[[0, -1]]]) if forward.dtype.kind == "f" else np.zeros(1, int)
        exact = [value for path in checked.tolist() for value in self._on_paths(how, step, slice(path, path + 1))]
        return forward if _agree(forward[checked], np.array(exact)) else None

    def _on_paths(self, how: _WholePast, step: int, paths: slice) -> Iterator[Any]:
        """The value on the whole history of each of some paths of one series."""
        steps = np.arange(-self._pasts[paths.start // self._paths], step + 1)
        laid = {name: self._laid_out(name, steps, step, paths) for name in columns_in(how.code)}
        for own in by_series(laid, len(steps) * np.arange(paths.stop - paths.start + 1)):
            yield _raw(how.code, how.term, own, self._scope)[-1]

    def _on_histories(self, how: _WholePast, step: int) -> Array:
        """The plain way: each path's whole history, one path at a time."""
        left, length = self._steps - step, int(self._pasts.max()) + step + 1
        if self._paths * left * (length + _CALL_COST) > _MOST_WORK:
            raise ForecastError(
                f"{how.term} needs the whole past of each path, which is too much work for {self._paths:,} paths "
                f"of {left:,} steps after {length:,} rows. Ask for fewer paths, or write it with lag(), rolling() "
                "or ewm().mean() in the formula itself."
            )
        size, found = max(_BATCH_VALUES // length, 1), list[Any]()
        for first in range(0, self._count, self._paths):
            for start in range(first, first + self._paths, size):
                found += self._on_paths(how, step, slice(start, min(start + size, first + self._paths)))
        return np.array(found)


def _raw(code: str, term: str, columns: dict[str, Column], scope: Scope) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(run(code, term, columns, scope))


def _agree(first: Array, second: Array) -> bool:
    return same(clean(pd.Series(first)), clean(pd.Series(second)))


def _replace(tree: ast.AST, old: ast.AST, new: ast.AST) -> None:
    for node in list(ast.walk(tree)):
        for field, value in ast.iter_fields(node):
            if value is old:
                setattr(node, field, new)
            elif isinstance(value, list):
                value[:] = [new if entry is old else entry for entry in value]
