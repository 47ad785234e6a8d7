"""The groups of some rows, and the values that each group has coefficients of its own for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.runs import Runs


@dataclass(frozen=True, eq=False)
class Grouping:
    """`codes` number each row's group, one of `count`. A group that the fit never saw has a negative code of its own.

    Each group may have a `level`, which is random unless it is `fixed`; a slope for each of the `lines`; and a curve in
    each of the `curves`, which closes on itself if it has one of the `periods`.
    """

    codes: Array
    count: int
    level: bool
    fixed: bool
    lines: tuple[Array, ...] = ()
    curves: tuple[Array, ...] = ()
    periods: tuple[float | None, ...] = ()

    def take(self, rows: Array | slice) -> "Grouping":
        lines, curves = (tuple(x[rows] for x in columns) for columns in (self.lines, self.curves))
        return replace(self, codes=self.codes[rows], lines=lines, curves=curves)

    def sums(self, values: Array | None = None) -> Array:
        return self.runs.sums(values, self.count)

    def spread(self, values: Array) -> Array:
        return self.runs.spread(values)

    @cached_property
    def runs(self) -> Runs:
        return Runs(self.codes)


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether rows with the same `inner` code have the same `outer` one."""
    if np.array_equal(inner, outer):
        return True
    outer_of = np.zeros(inner.max() + 1, outer.dtype)
    outer_of[inner] = outer
    return bool((outer_of[inner] == outer).all())
