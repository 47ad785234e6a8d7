"""The linear regression on all predictors, whose slopes continue the components beyond their range."""

from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.predictors import Numbers, Predictors, linear_blocks
from spbk_ts.smoothing.regressors import Regressors

_ABSORBED_SHARE = 1e-11  # of a column's variance: what rounding leaves of one that is constant within groups


@dataclass(frozen=True, eq=False)
class Moments:
    """Means, standard deviations and correlations of some columns, of which the last is the response."""

    means: Array
    scales: Array
    correlations: Array

    def slopes(self) -> Array:
        """The least-squares coefficients of the response on all other columns and a constant."""
        return inverse(self.correlations[:-1, :-1]) @ self.correlations[:-1, -1] * self.scales[-1] / self.scales[:-1]


def moments(given: Predictors, y: Array) -> Moments:
    """The moments of the predictors' columns and the response, which all vary; under the rows' weights.

    Beside fixed levels they are those within the groups. A column that the levels absorb then has a scale of 0.
    """
    terms, weights = [*map(Numbers, given.smooth), *given.linear, Numbers(y)], given.weights
    means = np.concatenate([[x.mean() for x in given.smooth], given.linear_moments[0], [y.mean()]])

    def centred() -> Regressors:
        return Regressors(len(y), linear_blocks(terms, means, np.ones(len(means)), constant=False))

    if weights is not None:
        means = means + centred().score(weights := weights / weights.mean()) / len(y)
    products = centred().gram(weights)
    varies = np.ones(len(means), bool)
    if (levels := given.fixed_levels) is not None:
        sums, whole = centred().group_sums(weights, levels.codes, levels.count), products.diagonal()
        products = products - sums.T / levels.sums(weights) @ sums
        varies = products.diagonal() > _ABSORBED_SHARE * whole
    norms = np.sqrt(np.where(varies, products.diagonal(), 1))
    return Moments(means, varies * norms / np.sqrt(len(y)), np.outer(varies / norms, varies / norms) * products)
