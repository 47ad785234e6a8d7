"""Rows that come in runs, as those of a panel's series do. Sums by group are then several times as fast."""

import numpy as np

from spbk_ts._typing import Array

_LEAST_MEAN_RUN = 4  # rows; shorter runs gain nothing


class Runs:
    """Of some rows' `codes`, which number their groups from 0."""

    def __init__(self, codes: Array) -> None:
        self.codes, self._starts = codes, run_starts(codes)
        if self._starts is not None:
            self._own, self._lengths = codes[self._starts].astype(np.intp), np.diff(self._starts, append=len(codes))

    def sums(self, values: Array | None = None, count: int = 0) -> Array:
        """For at least so many groups. Without values, the number of rows."""
        if self._starts is None:
            return np.bincount(self.codes, values, count)
        return np.bincount(
            self._own, self._lengths if values is None else np.add.reduceat(values, self._starts, dtype=float), count
        )

    def spread(self, values: Array) -> Array:
        """At each row, its group's value."""
        return values[self.codes] if self._starts is None else values[self._own].repeat(self._lengths)


def run_starts(values: Array) -> Array | None:
    """The first row of each run of equal values; None if the runs are short."""
    if len(values) < 100 or np.count_nonzero(values[1:100] != values[:99]) * _LEAST_MEAN_RUN > 100:
        return None
    changes = values[1:] != values[:-1]
    return (
        np.append(0, np.flatnonzero(changes) + 1) if np.count_nonzero(changes) * _LEAST_MEAN_RUN < len(values) else None
    )


def ranges(starts: Array, lengths: Array) -> Array:
    """So many consecutive numbers from each start, one run after another."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
