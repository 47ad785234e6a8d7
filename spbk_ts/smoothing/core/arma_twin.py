"""The Kalman filter of an ARMA process in NumPy: the twin of arma.h.

An error is u = x[0] + ε, and the state then becomes x[1:] + ar · u + ma · ε. The filter does the same to its estimate
of the state, with gains in the place of `ma`. These differ from `ma` only in the *unsettled* rows: at the start and
after a gap, where the state is still uncertain. The variance of ε is 1.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array

_SETTLED = 1e-11
NEW_SERIES = 1 << 30  # so many missing steps stand for the start of another series, which knows nothing of the last


class Filter(NamedTuple):
    """The coefficients at lags 1, 2, ...; the steps missing before each row; and the unsettled rows, with the
    variance of the prediction and the gains at each."""

    ar: Array
    ma: Array
    skips: Array
    unsettled: Array
    variances: Array
    gains: Array


def _stationary_covariance(ar: Array, ma: Array) -> Array:
    """Each round doubles the number of past innovations that are summed."""
    transition, found = np.eye(len(ar), k=1), np.outer(ar + ma, ar + ma)
    transition[:, 0] += ar
    for _ in range(64):
        found, transition = found + transition @ found @ transition.T, transition @ transition
        if np.abs(transition).max() < 1e-9:
            break
    return found


def arma_gains(filter_: Filter) -> bool:
    """List the unsettled rows, and end the list with −1 if there is room. Returns whether all had room."""
    ar, ma, skips, unsettled, variances, gains = filter_
    at_start, used, t = np.pad(_stationary_covariance(ar, ma), (0, 1)), 0, 0
    after_gaps, of_innovation = np.append(np.flatnonzero(skips), len(skips)), np.outer(ma, ma)
    while t < len(skips):
        if not t or skips[t] == NEW_SERIES:
            covariance = at_start.copy()
        for missing in range(skips[t] % NEW_SERIES, -1, -1):
            variance = 1 + covariance[0, 0]
            gain = (ma + covariance[0, 1:]) / variance
            covariance[:-1, :-1] = covariance[1:, 1:] + of_innovation - variance * gain * gain[:, None]
            if missing:
                covariance[:-1, :-1] += variance * np.outer(ar + gain, ar + gain)
        if variance >= 1 + _SETTLED:
            if used == len(unsettled):
                return False
            unsettled[used], variances[used], gains[used], used = t, variance, gain, used + 1
        t = t + 1 if covariance.trace() >= _SETTLED else after_gaps[after_gaps.searchsorted(t, "right")]
    unsettled[used : used + 1] = -1
    return True


def _runs(filter_: Filter) -> Iterator[tuple[slice, Array, float]]:
    """Runs of rows without a gap between them, each with its gains and the standard deviation of its predictions."""
    _, ma, skips, unsettled, variances, gains = filter_
    own = dict(zip(unsettled.tolist(), zip(gains, np.sqrt(variances), strict=True), strict=True))
    starts = np.unique(np.concatenate([[0, len(skips)], np.flatnonzero(skips), unsettled, unsettled + 1]))
    for start, stop in pairwise(starts.tolist()):
        gain, deviation = own.get(start, (ma, 1.0))
        yield slice(start, stop), gain, deviation


def whiten(filter_: Filter, state: Array, values: Array) -> None:
    """Replace rows of errors by their standardised innovations, and carry on the state, which has the same columns."""
    from scipy.signal import lfilter  # it brings scipy.stats, which is slow to import

    ar, skips = filter_[0], filter_[2]
    state, values, polynomial = state.reshape(len(ar), -1), values.reshape(len(skips), -1), np.append(1, -ar)
    for rows, gain, deviation in _runs(filter_):
        if (missing := skips[rows.start]) == NEW_SERIES:
            state[:] = 0
        elif missing:
            state[:] = lfilter([1], polynomial, np.zeros((missing, state.shape[1])), axis=0, zi=state)[1]
        innovations, left = lfilter(polynomial, np.append(1, gain), values[rows], axis=0, zi=-state)
        values[rows], state[:] = innovations / deviation, -left


def whiten_transposed(filter_: Filter, values: Array) -> None:
    """Multiply one column by the transpose of the matrix that `whiten` applies."""
    from scipy.signal import lfilter

    ar, skips, later = filter_[0], filter_[2], np.zeros(len(filter_[0]))

    def backwards(inputs: Array, feedback: Array) -> Array:
        """The adjoints of the predictions at these steps, from the last to the first, after those of later steps."""
        carried = np.correlate(np.append(feedback, np.zeros(len(ar) - 1)), later)
        return np.append(later[::-1], lfilter([1], np.append(1, -feedback), inputs[::-1], zi=carried)[0])

    for rows, gain, deviation in reversed(list(_runs(filter_))):
        adjoints = backwards(-values[rows] / deviation, -gain)
        values[rows], later = np.convolve(adjoints, np.append(-1, ar), "valid")[::-1], adjoints[::-1][: len(ar)]
        if (missing := skips[rows.start]) == NEW_SERIES:
            later = np.zeros(len(ar))
        elif missing:
            later = backwards(np.zeros(missing), ar)[::-1][: len(ar)]
