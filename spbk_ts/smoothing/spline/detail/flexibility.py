"""A penalty that varies along the curve.

The logarithm of the prior variance of f'' is itself a random walk along the knots. Its most probable path is found by
Fisher scoring, and Laplace's approximation says what that freedom costs.
"""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse_root
from spbk_ts.smoothing.spline.detail.profile import Profile

_WALK_VARIANCES = (15.0, 80.0, 400.0)  # over the whole range
_STEPS = 12


def fit_flexibility(profile: Profile, free: Array, curved: Array) -> tuple[Array, float]:
    """The prior standard deviation of each curved function, up to a factor, and the log evidence that it costs."""
    root = np.sqrt(profile.precision)[:, None]
    basis, both = np.linalg.qr(root * free)[0], root * np.column_stack([curved, profile.y])
    both -= basis @ (basis.T @ both)
    products, count = both.T @ both, curved.shape[1]
    gram, score = products[:-1, :-1], products[-1, :-1]
    differences = np.diff(np.eye(count), axis=0)
    walk = count * differences.T @ differences

    sizes, directions = np.linalg.eigh(gram)
    sizes, levels = np.maximum(sizes, 1e-14 * sizes[-1]), np.exp(np.arange(30.0))[:, None] / sizes[-1]
    flat = np.sum((score @ directions) ** 2 * levels / (1 + levels * sizes) - np.log1p(levels * sizes), axis=1)
    logs = np.full(count, np.log(levels[flat.argmax(), 0]))
    ceiling, best = logs[0] + 12, (-np.inf, logs, 0.0)
    for variance in _WALK_VARIANCES:
        for remaining in range(_STEPS, -1, -1):
            scales = np.exp(logs / 2)
            factor = inverse_root(scales * gram * scales[:, None], np.ones(count))[0]
            whitened, explained = factor @ (scales * score), np.eye(count) - factor.T @ factor
            gradient = ((whitened @ factor) ** 2 - explained.diagonal()) / 2 - walk @ logs / variance
            information = explained**2 / 2 + walk / variance + 0.05 / count**2
            curvature = inverse_root(information)[0]
            step = curvature @ gradient @ curvature
            if not remaining or gradient @ step < 0.02:
                break
            logs = np.minimum(logs + step * min(0.8, 3 / np.abs(step).max()), ceiling)
        level_alone = np.log(information.sum()) + (count - 1) * np.log(count / variance)
        cost = logs @ walk @ logs / variance / 2 - np.log(curvature.diagonal()).sum() - level_alone / 2
        evidence = whitened @ whitened / 2 + np.log(factor.diagonal()).sum() - cost
        if evidence < best[0]:
            break
        best = evidence, logs, cost
    return np.exp((best[1] - best[1].max()) / 2), best[2]
