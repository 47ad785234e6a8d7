"""A selection of the steps of a timeline."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.inputs.columns import Column, take


@dataclass(frozen=True, eq=False)
class Steps:
    """Consecutive steps are kept as a slice, so that taking them copies nothing."""

    where: slice | Array

    @classmethod
    def of(cls, steps: Array) -> "Steps":
        consecutive = len(steps) and steps[-1] - steps[0] == len(steps) - 1
        return cls(slice(int(steps[0]), int(steps[-1]) + 1) if consecutive else steps)

    @classmethod
    def first(cls, count: int) -> "Steps":
        return cls(slice(0, count))

    @property
    def _each(self) -> Any:
        return range(self.where.start, self.where.stop) if isinstance(self.where, slice) else self.where

    def __len__(self) -> int:
        return len(self._each)

    def __getitem__(self, rank: int) -> int:
        return int(self._each[rank])

    @property
    def consecutive(self) -> bool:
        return isinstance(self.where, slice)

    @property
    def stop(self) -> int:
        """One more than the last step."""
        return self[-1] + 1 if len(self) else 0

    @property
    def array(self) -> Array:
        return np.arange(self.where.start, self.where.stop) if isinstance(self.where, slice) else self.where

    def ranks(self, steps: "Steps") -> slice | Array:
        """Where some of these steps stand among them all."""
        return steps.lagged(self.where.start) if isinstance(self.where, slice) else self.where.searchsorted(steps.array)

    def lagged(self, lag: int) -> slice | Array:
        """An index of the steps so much earlier."""
        if isinstance(self.where, slice):
            return slice(self.where.start - lag, self.where.stop - lag)
        return self.where - lag

    def spread(self, column: Column) -> Column:
        """A column that has an entry for each of these steps, with missing values at all others up to the last."""
        if len(self) == self.stop:
            return column
        rows = np.full(self.stop, -1)
        rows[self.where] = np.arange(len(self))
        return take(column, rows)
