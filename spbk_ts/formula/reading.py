"""Which rows of which columns a term's code reads, worked out from its operations."""

import ast
import math
from dataclasses import dataclass
from typing import NamedTuple

from spbk_ts.formula.operations import Operation, operation
from spbk_ts.formula.scope import Scope
from spbk_ts.formula.syntax import bare_column, column_of, parse, reads_columns


class Span(NamedTuple):
    """A column at the lags from `nearest` to `furthest`. If they are `needed`, a gap there leaves no value."""

    column: str
    nearest: int = 0
    furthest: float = 0
    needed: bool = True

    def later(self, near: int, far: float, needed: bool = True) -> "Span":
        return Span(self.column, self.nearest + near, self.furthest + far, self.needed and needed)


@dataclass(frozen=True)
class Reading:
    """What some code reads.

    Its first `settles` values would differ if the data began earlier. `opaque` code calls something unknown, which
    is taken to read the whole past. `leads` is a look at later rows, and `fills_from_later` one only across gaps.
    """

    spans: tuple[Span, ...]
    settles: float = 0
    opaque: bool = False
    compares: bool = False
    leads: bool = False
    fills_from_later: bool = False

    @property
    def furthest(self) -> float:
        return max((span.furthest for span in self.spans), default=0)

    @property
    def reach(self) -> int:
        """How many rows at the start have no value."""
        return int(max((span.furthest for span in self.spans if span.needed), default=0))

    @property
    def depends_on_start(self) -> bool:
        """Whether earlier rows can change a value, where their absence does not simply leave it missing."""
        return self.opaque or any(span.furthest and not span.needed for span in self.spans)


def _combine(parts: list[Reading], optional: list[bool], step: Operation, opaque: bool) -> Reading:
    pairs = list(zip(parts, optional, strict=True))
    spans = [span.later(*lags, not spare) for lags in step.needs for part, spare in pairs for span in part.spans]
    spans += [span.later(*lags, False) for lags in step.uses for part in parts for span in part.spans]
    settles = max((part.settles for part in parts), default=0)
    if settles:
        settles += max(far for _, far in step.needs)
    # The missing first rows of these operands now count as something.
    settles = max([settles, *(part.reach for part, spare in pairs if spare or step.uses)])
    return Reading(
        tuple(dict.fromkeys(spans)),
        settles + step.settles,
        opaque or any(part.opaque for part in parts),
        step.compares or any(part.compares for part in parts),
        any(near < 0 for near, _ in (*step.needs, *step.uses)) or any(part.leads for part in parts),
        step.fills_from_later or any(part.fills_from_later for part in parts),
    )


def reading_of(node: ast.AST, scope: Scope) -> Reading:
    if (name := column_of(node)) is not None:
        return Reading((Span(name),))
    known = operation(node, scope)
    operands = list(filter(reads_columns, ast.iter_child_nodes(node))) if known is None else known.operands
    step = known or Operation("", [], uses=((0, math.inf),))
    optional = [operand in step.optional for operand in operands]
    return _combine([reading_of(operand, scope) for operand in operands], optional, step, known is None)


def reading(code: str, scope: Scope) -> Reading:
    if (name := bare_column(code)) is not None:
        return Reading((Span(name),))
    if code not in scope.readings:
        scope.readings[code] = reading_of(parse(code), scope)
    return scope.readings[code]
