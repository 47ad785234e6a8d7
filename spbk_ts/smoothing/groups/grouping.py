"""The groups of some rows, and the values that each group has coefficients of its own for."""

from dataclasses import dataclass, replace

import numpy as np

from spbk_ts._typing import Array


@dataclass(frozen=True)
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
        return np.bincount(self.codes, values, self.count)


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether rows with the same `inner` code have the same `outer` one."""
    outer_of = np.zeros(inner.max() + 1, outer.dtype)
    outer_of[inner] = outer
    return bool((outer_of[inner] == outer).all())
