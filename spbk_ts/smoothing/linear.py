"""The linear regression on all predictors, whose slopes continue the components beyond their range."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.grid import blocks


@dataclass(frozen=True)
class Moments:
    """Means, standard deviations and correlations of some columns, of which the last is the response."""

    means: Array
    scales: Array
    correlations: Array

    def slopes(self, last: Array | None = None) -> Array:
        """The least-squares coefficients of the response on all other columns and a constant.

        If `last` is given, the final coefficients are held at those values.
        """
        units = self.scales[-1] / self.scales[:-1]
        free = len(units) - (0 if last is None else len(last))
        held = np.zeros(0) if last is None else last / units[free:]
        target = self.correlations[:free, -1] - self.correlations[:free, free:-1] @ held
        return np.append(np.linalg.solve(self.correlations[:free, :free], target), held) * units


def moments(columns: Sequence[Array]) -> Moments:
    """The moments of columns that all vary."""
    means = np.array([column.mean() for column in columns])
    products = np.zeros((len(columns), len(columns)))
    for rows in blocks(len(columns[0]), 16_384):
        centred = np.array([column[rows] for column in columns])
        centred -= means[:, None]
        products += centred @ centred.T
    norms = np.sqrt(np.diag(products))
    return Moments(means, norms / np.sqrt(len(columns[0])), products / norms / norms[:, None])


def standardise(columns: Sequence[Array], nobs: int) -> tuple[Array, Array, Array]:
    """The columns as rows with mean 0 and variance 1, then their means and standard deviations."""
    rows = np.array(columns, dtype=float).reshape(-1, nobs)
    means = rows.mean(axis=1)
    rows -= means[:, None]
    scales = np.sqrt(np.einsum("ij,ij->i", rows, rows) / nobs)
    rows /= scales[:, None]
    return rows, means, scales
