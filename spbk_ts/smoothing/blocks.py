"""Blocks of columns, in the sparse form that the inner loops take.

A block's columns are combinations, given by its `transform`, of local columns. Those come in strips, in each of
which a row has only four entries: the B-splines that reach it, say, or the indicator of its level.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from spbk_ts._typing import Array


class Block(Protocol):
    @property
    def transform(self) -> Array:
        """A row for each local column, and a column for each of the block's own."""

    def strips(self, offset: int) -> list[tuple[Any, ...]]:
        """As `core.twin.strips` describes them, with the first local column at the offset."""

    def take(self, rows: Array) -> "Block": ...


@dataclass(frozen=True, eq=False)
class Strip:
    """Local functions on a grid, of which four reach each interval between nodes, and are linear there.

    For each node, `first` says which four, and `table` has their values followed by their steps to the next node.
    """

    first: Array
    table: Array

    @classmethod
    def of(cls, functions: Array, first: Array) -> "Strip":
        """From all the functions' values, with a row for each node."""
        nodes, columns = np.arange(len(first))[:, None], first[:, None] + np.arange(4)
        here, following = functions[nodes, columns], functions[np.minimum(nodes + 1, len(first) - 1), columns]
        return cls(first.astype(np.int32), np.hstack([here, following - here]))


@dataclass(frozen=True, eq=False)
class LocalBasis:
    """Functions on a grid, as combinations of the local functions in some strips."""

    strips: list[Strip]
    transform: Array

    @classmethod
    def of(cls, functions: Array) -> "LocalBasis":
        """Any functions, four to a strip."""
        nodes, size = functions.shape
        padded = np.hstack([functions, np.zeros((nodes, -size % 4))])
        return cls([Strip.of(padded, np.full(nodes, k)) for k in range(0, size, 4)], np.eye(padded.shape[1], size))


@dataclass(frozen=True, eq=False)
class GridBlock:
    """Functions of a predictor that lies on a grid, each times an optional multiplier."""

    index: Array
    fraction: Array | None
    local: LocalBasis
    multiplier: Array | None = None

    @property
    def transform(self) -> Array:
        return self.local.transform

    def strips(self, offset: int) -> list[tuple[Any, ...]]:
        return [(offset, self.index, self.fraction, s.first, s.table, self.multiplier) for s in self.local.strips]

    def take(self, rows: Array) -> "GridBlock":
        return GridBlock(self.index[rows], at_rows(self.fraction, rows), self.local, at_rows(self.multiplier, rows))


@dataclass(frozen=True, eq=False)
class ColumnBlock:
    """Plain columns, each with what to subtract from it and then what to multiply it by. None is the constant."""

    columns: list[tuple[Array | None, float, float]]

    @cached_property
    def transform(self) -> Array:
        return np.eye(len(self.columns) + -len(self.columns) % 4, len(self.columns))

    def strips(self, offset: int) -> list[tuple[Any, ...]]:
        return [(offset + k, self.columns[k : k + 4]) for k in range(0, len(self.columns), 4)]

    def take(self, rows: Array) -> "ColumnBlock":
        return ColumnBlock([(at_rows(column, rows), shift, scale) for column, shift, scale in self.columns])


@dataclass(frozen=True, eq=False)
class ShiftedBlock:
    """A block's columns, each less a constant."""

    inner: Block
    shifts: Array

    @cached_property
    def transform(self) -> Array:
        return np.vstack([self.inner.transform, np.outer([-1, 0, 0, 0], self.shifts)])

    def strips(self, offset: int) -> list[tuple[Any, ...]]:
        return [*self.inner.strips(offset), (offset + len(self.inner.transform), [(None, 0.0, 1.0)])]

    def take(self, rows: Array) -> "ShiftedBlock":
        return ShiftedBlock(self.inner.take(rows), self.shifts)


def at_rows(column: Array | None, rows: Array) -> Array | None:
    return None if column is None else column[rows]
