"""Choosing the pilot's penalties.

REML picks the one level of smoothing with the highest restricted likelihood. Here all levels, and the chance
that the term is zero, are averaged with that likelihood as the weight, which is steadier and more accurate.
"""

from collections.abc import Sequence

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.spline.equations import NormalEquations, Solution

# Equally likely ratios of signal to noise in the smoothest curved direction, from none to vast.
_CURVED = 0.03 * np.exp(np.arange(48.0))
# The same for the slope, with a prior that falls off like a Cauchy law's.
_SLOPE = np.exp(np.arange(16.0))
_SLOPE_PRIOR = np.log(_SLOPE**-0.5 / np.sum(_SLOPE**-0.5))
_ODDS_OF_ZERO = 0.02  # higher odds gain more on idle terms, and lose as much on modest real effects
_TOLERANCE = 0.01
_ROUNDS = 25


def penalty_for(roughness: Array, information: float, edf: float) -> Array:
    """The penalty that gives a term so many degrees of freedom when it is fitted alone."""
    if edf >= len(roughness):
        return 1e-6 * information * roughness / max(roughness[-1], 1)
    levels = np.linspace(-np.log(roughness[-1]) - 4, 4, 60)
    path = (1 / (1 + np.exp(levels)[:, None] * roughness)).sum(axis=1)
    return information * np.exp(np.interp(-edf, -path, levels)) * roughness


def _normalise(log_weights: Array) -> tuple[Array, float]:
    """Weights that add up to one, and the logarithm of what they added up to."""
    top = log_weights.max()
    weights = np.exp(log_weights - top)
    total = weights.sum()
    return weights / total, top + np.log(total)


def _shrinkage(information: Array, own: Array, score: Array, roughness: Array) -> tuple[Array, float]:
    """The expected share of each coefficient to keep, and the probability that the term is not zero."""
    kept, evidence, curved = np.ones(len(score)), 0.0, slice(int(roughness[0] == 0), None)
    if roughness[0] == 0:
        signal = score[0] ** 2 / own[0] * _SLOPE / (1 + _SLOPE)
        evidence += _normalise(_SLOPE_PRIOR + (signal - np.log1p(_SLOPE)) / 2)[1]
        overlap = information[0] / own[0]
        information, score = information - overlap[:, None] * information[0], score - overlap * score[0]
    if roughness[-1] > 0:
        prior = roughness[curved] ** -0.5
        sizes, directions = np.linalg.eigh(prior * information[curved, curved] * prior[:, None])
        sizes, projected = np.maximum(sizes, 0), (prior * score[curved]) @ directions
        levels = _CURVED[:, None] / max(sizes[-1], 1e-12)
        ratios = levels * sizes
        weights, total = _normalise((projected**2 * levels / (1 + ratios) - np.log1p(ratios)).sum(axis=1) / 2)
        evidence += total - np.log(len(_CURVED))
        ratios = levels * (prior**2 * own[curved])
        kept[curved] = weights @ (ratios / (1 + ratios))
    active = 1 / (1 + _ODDS_OF_ZERO * np.exp(min(-evidence, 50)))
    return active * kept, active


def choose_penalty(
    equations: NormalEquations, groups: Sequence[tuple[slice, Array]], start: Array
) -> tuple[Solution, Array]:
    """The penalised fit, and for each group (its columns and their roughness) the chance that it is not zero.

    Each round updates all groups from the same solution, so the order of the terms does not matter.
    """
    solution, active = equations.solve(start), np.ones(len(groups))
    for round_ in range(_ROUNDS if groups else 0):
        penalty, change = solution.penalty.copy(), 0.0
        damping = 1.0 if round_ < 2 else 0.7  # two lags can take turns in claiming the same feature
        for j, (span, roughness) in enumerate(groups):
            information, score, _ = solution.partial(span)
            own = np.maximum(information.diagonal(), 1e-12 * equations.nobs)
            kept, active[j] = _shrinkage(information, own, score / np.sqrt(solution.variance), roughness)
            before = own / (own + penalty[span])
            change = max(change, np.abs(kept - before).max())
            penalty[span] = own * np.maximum(1 / np.maximum(before + damping * (kept - before), 1e-6) - 1, 0)
        solution = equations.solve(penalty)
        if change < _TOLERANCE:
            break
    return solution, active
