"""Comparing candidates, and weighting them.

All are judged by the likelihood of their one-step forecasts, of the data in their own units and on the same rows. So
a model of logarithms can be set beside one of levels, and one that loses rows to lags beside one that does not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array

JUDGED_ROWS = 5_000  # the latest
OLDEST_WEIGHT = 0.2  # of the mean weight of a row; the latest has as much more. Series change, and the future is near
TEMPERATURE = 8.0  # Akaike's weights have 2, but they take one of the candidates to be true
LEAST_WEIGHT = 0.02
_LEAST_SHARED = 1 / 3  # of the rows that the candidate with the most has


def recency_weights(count: int) -> Array:
    """Of so many rows in time order. Their mean is 1."""
    return np.linspace(OLDEST_WEIGHT, 2 - OLDEST_WEIGHT, count)


class Record(NamedTuple):
    """How a fit with so many `parameters` forecast each step from those before it. It is NaN where it could not.

    Under a family, `deviance` is −2 times the log-probability. Otherwise there are `errors`, and `deviance` is
    twice the logarithm of what turns them into the data's units. A `handicap` is added to the criterion.
    """

    deviance: Array
    errors: Array | None
    parameters: float
    handicap: float = 0.0

    @classmethod
    def at(cls, rows: Array, count: int, deviance: Array, errors: Array | None, parameters: float) -> "Record":
        """From values at some of so many steps."""
        found = np.full((2, count), np.nan)
        found[0, rows], found[1, rows] = deviance, 0 if errors is None else np.abs(errors)
        return cls(found[0], None if errors is None else found[1], parameters)

    def criterion(self, rows: Array, least_error: float) -> float:
        """Akaike's, corrected for small samples. Errors follow Laplace's law, which a few large ones hardly sway."""
        weights, fitted = recency_weights(len(rows)), np.sum(~np.isnan(self.deviance))
        total = float(weights @ self.deviance[rows])
        if self.errors is not None:
            size = np.log(weights @ self.errors[rows] / len(rows) + 1e-300) + total / len(rows) / 2
            total = 2 * len(rows) * (1 + np.log(2) + max(size, np.log(least_error)))
        parameters = self.parameters + (self.errors is not None)
        return float(total + 2 * parameters * len(rows) / max(fitted - parameters - 1, 1) + self.handicap)


def criteria(records: Sequence[Record], least_error: float) -> Array:
    """On the rows that they share. It is infinite for one that would leave the others too few."""
    known = ~np.isnan([record.deviance for record in records])
    known[:, :-JUDGED_ROWS] = False
    counts, judged, shared = known.sum(axis=1), np.zeros(len(records), bool), np.ones(known.shape[1], bool)
    for k in np.argsort(-counts, kind="stable"):
        if np.count_nonzero(shared & known[k]) >= max(_LEAST_SHARED * counts.max(), 1):
            shared, judged[k] = shared & known[k], True
    rows = np.flatnonzero(shared)
    return np.array(
        [one.criterion(rows, least_error) if fair else np.inf for one, fair in zip(records, judged, strict=True)]
    )


def weights_of(values: Array) -> Array:
    """From the criteria. Those that would have next to none get none."""
    weights = np.exp((values.min() - values) / TEMPERATURE)
    weights[weights < min(LEAST_WEIGHT * weights.sum(), 1)] = 0
    return weights / weights.sum()
