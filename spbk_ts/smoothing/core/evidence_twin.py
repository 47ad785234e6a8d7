"""The twins of levels.h and breaks.h."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.core.matrices_twin import inverse_factor


def level_likelihoods(
    root: Array,
    coefs: Array,
    penalty: Array,
    roughness: Array,
    spans: Array,
    levels: Array,
    least_information: float,
    out: tuple[Array, Array, Array, Array],
) -> bool:
    """The restricted likelihood of each group of columns, net of all others, at each level of signal to noise.

    `root` times its transpose is (B'WB + penalty)⁻¹, and `coefs` are in units of the noise. A group's first column
    is left free if its roughness is 0. `out` takes each column's information and its ratio of signal to noise at
    level 1, then each group's first score and its likelihoods. Returns whether that could be done.
    """
    own, strength, first_scores, likelihoods = out
    for j, span in enumerate(slice(*pair) for pair in spans.tolist()):
        rows = root[span, span.start :]
        factor = inverse_factor(rows @ rows.T)
        information = factor @ factor.T
        score = information @ coefs[span]
        own[span] = np.maximum(information.diagonal() - penalty[span], least_information)
        np.fill_diagonal(information, own[span] * (1 + 1e-8))
        first_scores[j], strength[span.start], likelihoods[j] = score[0], 0, 0
        if roughness[span.start] == 0:
            overlap, span = information[0, 1:] / information[0, 0], slice(span.start + 1, span.stop)
            information = information[1:, 1:] - np.outer(overlap, information[0, 1:])
            score = score[1:] - overlap * score[0]
        if len(score):
            prior = (roughness[span] * np.max(own[span] / roughness[span])) ** -0.5
            strength[span] = own[span] * prior**2
            sizes, directions = np.linalg.eigh(prior * information * prior[:, None])
            ratios, projected = levels[:, None] * np.maximum(sizes, 0), (prior * score) @ directions
            likelihoods[j] = (projected**2 * levels[:, None] / (1 + ratios) - np.log1p(ratios)).sum(axis=1) / 2
    return True


def average_levels(
    likelihoods: Array, levels: Array, strength: Array, spans: Array, kept: Array, evidence: Array
) -> None:
    """With each group's levels weighted by their likelihoods: the share that each of its columns keeps, and the
    logarithm of the likelihoods' sum.
    """
    evidence[:] = np.logaddexp.reduce(likelihoods, axis=1)
    for (start, stop), weights in zip(spans.tolist(), np.exp(likelihoods - evidence[:, None]), strict=True):
        ratios = np.outer(strength[start:stop], levels)
        kept[start:stop] = ratios / (1 + ratios) @ weights / weights.sum()


def penalty_for(roughness: Array, edf: float, tried: int, penalty: Array) -> None:
    """The penalty that leaves so many degrees of freedom to orthonormal functions, from among so many log levels."""
    levels = 4 - (np.log(roughness[-1]) + 8) * (1 - np.arange(tried) / (tried - 1))
    path = (1 / (1 + np.exp(levels)[:, None] * roughness)).sum(axis=1)
    penalty[:] = np.exp(np.interp(-edf, -path, levels)) * roughness


def scan_breaks(
    gaps: Array,
    log_chances: Array,
    columns: Array,
    scores: Array,
    dropped: Array,
    likelihoods: Array,
    least_sizes: tuple[float, float],
    evidence: Array,
    sizes: Array,
) -> None:
    """The log evidence and the size of a jump in each gap between points, then of a kink before it, at some levels.

    `columns` has, for each point and times its precision, some orthonormal functions, the residual from them, and 1.
    At each level the fit drops a share of each function's score. A break's prior variance is its squared size, or
    that of its least size.
    """
    steps = columns[:0:-1].cumsum(axis=0)[::-1]
    hinges = (gaps[:, None] * steps)[::-1].cumsum(axis=0)[::-1]
    own = np.array([steps[:, -1], (gaps * (2 * hinges[:, -1] - gaps * steps[:, -1]))[::-1].cumsum()[::-1]])[..., None]
    both = np.array([steps, hinges])
    loadings, squares = both[..., :-2], both[..., :-2] ** 2
    information = own - squares.sum(axis=2, keepdims=True) + squares @ dropped.T
    usable = information > 1e-10 * own
    information[~usable] = 1.0
    sizes[:] = usable * (both[..., -2:-1] + loadings @ (scores * dropped).T) / information
    prior = np.maximum(sizes**2, np.square(least_sizes)[:, None, None]) * information
    gain = (sizes**2 * information * prior / (1 + prior) - np.log1p(prior)) / 2
    evidence[:] = np.where(usable, gain + log_chances[:, None] + likelihoods, -np.inf)


def window_squares(sums: Array, variances: Array, widths: Array, first: Array, means: Array, largest: Array) -> None:
    """Of standardised sums over windows: those of the `first` width, and each width's mean and largest square."""
    totals = np.zeros((2, len(sums) + 1))
    np.cumsum([sums, variances], axis=1, out=totals[:, 1:])
    windows, noise = totals[:, np.minimum(np.arange(len(sums)) + widths[:, None], len(sums))] - totals[:, None, :-1]
    windows /= np.sqrt(np.maximum(noise, 1e-12 * totals[1, -1] + 1e-300))
    first[:], means[:], largest[:] = windows[0], (windows**2).mean(axis=1), (windows**2).max(axis=1)
