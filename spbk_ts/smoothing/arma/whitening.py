"""From errors to their innovations: exactly, also at the start of the data and after a gap."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing import core
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.core.arma_twin import NEW_SERIES, Filter

_USUAL_UNSETTLED = 256  # rows; room for more is made as it is needed


def positions_of(series: Array | int, steps: Array) -> Array:
    """The steps of several series on one line, so far apart that nothing reaches from one series to the next."""
    return np.asarray(series, np.int64) * (4 * NEW_SERIES) + steps


def closed_up(positions: Array, reach: int) -> Array:
    """Steps from 0, on which the series follow each other with just so many missing steps between them."""
    moves = np.diff(positions, prepend=positions[:1])
    return np.where(moves > NEW_SERIES, reach + 1, moves).cumsum()


def ages_of(positions: Array) -> Array | None:
    """How many rows of its own series come before each; None if there is only one series."""
    if not len(positions) or positions[-1] - positions[0] < NEW_SERIES:
        return None
    rows = np.arange(len(positions))
    return rows - np.maximum.accumulate(rows * (np.diff(positions, prepend=positions[0]) > NEW_SERIES))


def first_of_series(positions: Array, origins: Array) -> Array:
    """Among sorted positions, the first that can belong to the series of each of some others."""
    return positions.searchsorted(origins - NEW_SERIES)


def skips_of(steps: Array) -> Array:
    """How many steps are missing before each of these steps or positions."""
    skips = np.zeros(len(steps), np.int32)
    if len(steps) and steps[-1] - steps[0] >= len(steps):
        skips[1:] = np.minimum(np.diff(steps) - 1, NEW_SERIES)
    return skips


@dataclass(frozen=True)
class Whitening:
    """The lower triangular matrix L that turns the errors of some rows into uncorrelated ones of equal variance."""

    filter: Filter

    @classmethod
    def of(cls, process: Arma, skips: Array) -> "Whitening":
        """For a stationary process, on rows that each follow so many missing steps."""
        (ar, ma), room = process.polynomials, _USUAL_UNSETTLED + process.order
        while True:
            room = min(room, len(skips))
            rows, variances, gains = np.full(room, -1, np.int32), np.empty(room), np.empty((room, len(ar)))
            if core.loops.arma_gains(Filter(ar, ma, skips, rows, variances, gains)):
                used = np.count_nonzero(rows >= 0)
                return cls(Filter(ar, ma, skips, rows[:used], variances[:used], gains[:used]))
            room *= 8

    @classmethod
    def from_rest(cls, ar: Array, ma: Array, nobs: int) -> "Whitening":
        """The plain recursion along the rows, with zeros before the first."""
        return cls(Filter(ar, ma, np.zeros(nobs, np.int32), np.zeros(0, np.int32), np.zeros(0), np.zeros((0, len(ar)))))

    @cached_property
    def log_determinant(self) -> float:
        """Of the errors' covariance, if the innovations have a variance of 1."""
        return float(np.log(self.filter.variances).sum())

    @property
    def variances(self) -> Array:
        """Of each row's prediction from the rows before it, over that of an innovation."""
        found = np.ones(len(self.filter.skips))
        found[self.filter.unsettled] = self.filter.variances
        return found

    def rows(self, rows: slice) -> "Whitening":
        """For a stretch of the rows, to go on from the state that the earlier ones left."""
        ar, ma, skips, unsettled, variances, gains = self.filter
        own = slice(*unsettled.searchsorted([rows.start, rows.stop]))
        return Whitening(Filter(ar, ma, skips[rows], unsettled[own] - np.int32(rows.start), variances[own], gains[own]))

    def new_state(self, values: Array) -> Array:
        return np.zeros((len(self.filter.ar), *values.shape[1:]))

    def __call__(self, values: Array, state: Array | None = None) -> Array:
        """L times a column or a matrix. A `state` is carried on in place."""
        found = np.array(values, dtype=float, order="C")
        if found.size:
            core.loops.whiten(self.filter, self.new_state(found) if state is None else state, found)
        return found

    def transposed(self, values: Array) -> Array:
        """L' times a column."""
        found = np.array(values, dtype=float)
        core.loops.whiten_transposed(self.filter, found)
        return found

    def of_pieces(self, pieces: Iterable[tuple[slice, Array]]) -> Iterator[tuple[slice, Array]]:
        """L times a matrix whose rows come in pieces, in order."""
        state = None
        for rows, piece in pieces:
            state = self.new_state(piece) if state is None else state
            yield rows, (self if len(piece) == len(self.filter.skips) else self.rows(rows))(piece, state)
