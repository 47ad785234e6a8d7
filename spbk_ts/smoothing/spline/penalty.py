"""Choosing the pilot's penalties.

REML picks the one level of smoothing with the highest restricted likelihood. Here all levels, and the chance
that the term is zero, are averaged with that likelihood as the weight, which is steadier and more accurate.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from spbk_ts._typing import Array
from spbk_ts.smoothing import core
from spbk_ts.smoothing.core import twin
from spbk_ts.smoothing.grid import floats
from spbk_ts.smoothing.spline.equations import NormalEquations, Solution

# Equally likely ratios of signal to noise in the smoothest curved direction, from none to vast.
_CURVED = 0.03 * np.exp(np.arange(48.0))
# The same for the slope, with a prior that falls off like a Cauchy law's.
_SLOPE = np.exp(np.arange(16.0))
_SLOPE_PRIOR = np.log(_SLOPE**-0.5 / np.sum(_SLOPE**-0.5))
_SLOPE_GAIN, _SLOPE_COST = _SLOPE / (1 + _SLOPE) / 2, np.log1p(_SLOPE) / 2 - _SLOPE_PRIOR
_ODDS_OF_ZERO = 0.02  # higher odds gain more on idle terms, and lose as much on modest real effects
# A series that wanders passes each level in a few episodes only, so a curve in its lag takes up whatever set those
# apart; and in a forecast, a root near 1 adds that bend up step after step. These are the prior odds of a line there.
ODDS_OF_LINE = 10.0
_LEVELS_FOR_EDF = 60
_TOLERANCE = 0.01
_DAMPING = 0.7  # of later rounds' steps: two lags can take turns in claiming the same feature
_ROUNDS = 25
_LARGE_GROUP = 150  # columns; beyond this LAPACK beats the compiled loop


def penalty_for(roughness: Array, information: float, edf: float) -> Array:
    """The penalty that gives a term so many degrees of freedom when it is fitted alone, not counting breaks."""
    edf += np.count_nonzero(roughness == 0) - 1
    if edf >= len(roughness):
        return 1e-6 * information * roughness / max(roughness[-1], 1)
    core.loops.penalty_for(floats(roughness), edf, _LEVELS_FOR_EDF, penalty := np.empty(len(roughness)))
    return information * penalty


class _Groups:
    """Groups of columns, each with a level of smoothing of its own. A first column of roughness 0 is a slope."""

    def __init__(self, groups: Sequence[tuple[slice, Array]], size: int, wandering: Sequence[bool] = ()) -> None:
        self.wandering = np.flatnonzero(wandering)
        self.spans = np.array([(span.start, span.stop) for span, _ in groups], np.int32)
        self.columns = np.concatenate([np.arange(*ends) for ends in self.spans])
        sizes = self.spans[:, 1] - self.spans[:, 0]
        self.group_of = np.repeat(np.arange(len(groups)), sizes)
        self.roughness = np.zeros(size)
        self.roughness[self.columns] = np.concatenate([roughness for _, roughness in groups])
        self.has_slope, self.is_slope = self.roughness[self.spans[:, 0]] == 0, self.roughness[self.columns] == 0
        self.loops = core.loops if sizes.max() <= _LARGE_GROUP else twin

    def shrinkage(
        self, solution: Solution, nobs: int, inflation: Array | float, tilt: float | None = None
    ) -> tuple[Array, Array, Array]:
        """Each column's information and its expected share to keep, and each group's chance of not being zero.

        With a `tilt`, no group is zero, and each level's prior weight is its ratio of signal to noise to that power.
        """
        size, count = len(solution.coefs), len(self.spans)
        out = own, strength, scores, likelihoods = (
            np.empty(size),
            np.empty(size),
            np.empty(count),
            np.empty((count, len(_CURVED))),
        )
        fit = floats(solution.root.T), solution.coefs / np.sqrt(inflation * solution.variance), solution.penalty
        given = *fit, self.roughness, self.spans, _CURVED, 1e-12 * nobs, out
        if not self.loops.level_likelihoods(*given):
            twin.level_likelihoods(*given)  # which copes with a matrix that rounding has left singular
        shares, evidence = np.empty(size), np.empty(count)
        if tilt is not None:
            likelihoods += tilt * np.log(_CURVED)
        if len(self.wandering):
            likelihoods[self.wandering, 0] += math.log1p(ODDS_OF_LINE * len(_CURVED))
        self.loops.average_levels(likelihoods, _CURVED, strength, self.spans, shares, evidence)
        of_slopes = (scores**2 / own[self.spans[:, 0]])[:, None] * _SLOPE_GAIN - _SLOPE_COST
        evidence += self.has_slope * np.logaddexp.reduce(of_slopes, axis=1)
        active = expit(np.maximum(evidence - math.log(len(_CURVED)), -50) - math.log(_ODDS_OF_ZERO))
        kept = shares[self.columns] + self.is_slope
        return own[self.columns], kept if tilt is not None else active[self.group_of] * kept, active


def choose_penalty(
    equations: NormalEquations,
    groups: Sequence[tuple[slice, Array]],
    start: Array,
    inflation: Array | float = 1.0,
    wandering: Sequence[bool] = (),
) -> tuple[Solution, Array]:
    """The penalised fit, and for each group (its columns and their roughness) the chance that it is not zero.

    Each round updates all groups from the same solution, so the order of the terms does not matter. `inflation`
    multiplies the noise's variance for each column.
    """
    solution, active = equations.solve(start), np.ones(len(groups))
    if not groups:
        return solution, active
    grouped = _Groups(groups, len(start), wandering)
    for round_ in range(_ROUNDS):
        damping = 1.0 if round_ < 2 else _DAMPING
        own, kept, active = grouped.shrinkage(solution, equations.nobs, inflation)
        penalty = solution.penalty.copy()
        before = own / (own + penalty[grouped.columns])
        penalty[grouped.columns] = own * np.maximum(1 / np.maximum(before + damping * (kept - before), 1e-6) - 1, 0)
        solution = equations.solve(penalty)
        if np.abs(kept - before).max() < _TOLERANCE:
            break
    return solution, active


def tilted_penalty(
    solution: Solution, groups: Sequence[tuple[slice, Array]], nobs: int, inflation: Array | float, tilt: float
) -> Array:
    """The penalty for curves that are as rough as the data allow, and not as rough as is likeliest."""
    penalty = solution.penalty.copy()
    if groups:
        grouped = _Groups(groups, len(penalty))
        own, kept, _ = grouped.shrinkage(solution, nobs, inflation, tilt)
        penalty[grouped.columns] = own * np.maximum(1 / np.maximum(kept, 1e-9) - 1, 0)
    return penalty
