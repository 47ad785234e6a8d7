"""Intervals and bands for one component, and intervals for the whole regression function."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import square_root
from spbk_ts.smoothing.component import Component
from spbk_ts.smoothing.curve import Interval, add_curves
from spbk_ts.smoothing.pipeline import Estimate
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.threads import one_blas_thread

_BAND_DRAWS = 4_000
_COLUMNS = pd.Index(["estimate", "bias", "std_err", "lower", "upper", "pilot"])


def normal_quantile(alpha: float) -> float:
    """The z of a two-sided interval."""
    return float(-ndtri(alpha / 2))


def band_quantile(interval: Interval, alpha: float) -> float:
    """The quantile of the largest standardised deviation over the grid.

    The draws are a fixed rule of integration, so a band is the same at every call. Far in the tail, where they
    run out, Bonferroni's bound takes over.
    """
    std_err = interval.std_err
    if alpha * _BAND_DRAWS < 10:
        return normal_quantile(alpha / len(std_err))
    standard = interval.factor / np.where(std_err > 0, std_err, 1)[:, None]
    if standard.shape[1] > len(standard):
        standard = square_root(standard @ standard.T)
    draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, standard.shape[1]))
    return max(float(np.quantile(np.abs(draws @ standard.T).max(axis=1), 1 - alpha)), normal_quantile(alpha))


@one_blas_thread()
def component_frame(
    component: Component,
    at: Array,
    alpha: float,
    simultaneous: bool = False,
    derivative: int = 0,
    labels: pd.Index | None = None,
) -> pd.DataFrame:
    """(2.13) at the given points, which `labels` may name.

    Outside the fitted range there is an estimate but no interval.
    """
    interval, curve = component.interval(derivative), component.curve
    labels, at = pd.Index(at) if labels is None else labels, curve.wrapped(at)
    inside = curve.covers(at)
    if derivative:
        estimate = np.where(inside, np.interp(at, interval.nodes, interval.estimate), curve.slope_beyond(at))
    else:
        estimate = component.estimate(at)
    bias, std_err, pilot = np.where(
        inside,
        [
            np.interp(at, interval.nodes, interval.bias),
            np.interp(at, interval.nodes, interval.std_err),
            component.pilot(at, derivative),
        ],
        np.nan,
    )
    reach = std_err * (band_quantile(interval, alpha) if simultaneous else normal_quantile(alpha))
    values = np.array([estimate, bias, std_err, estimate - bias - reach, estimate - bias + reach, pilot]).T
    return pd.DataFrame(values, labels, _COLUMNS, copy=False)


def _with_groups(estimate: Estimate, given: Predictors, X: Regressors) -> Array:
    """The variance of the sum of all terms. The errors of a group's effects offset those of the common terms."""
    found = np.zeros(given.count)
    for rows, piece in X.pieces():
        parts = [own.take(rows) for own in given.groupings]
        errors = [
            effects.errors(effects.basis(own), own.codes) for effects, own in zip(estimate.groups, parts, strict=True)
        ]
        shared, own_variance = (np.sum(part, axis=0) for part in zip(*errors, strict=True))
        piece += shared[:, : X.size]
        found[rows] = (
            np.einsum("ij,ij->i", piece @ estimate.covariance, piece)
            + np.sum(shared[:, X.size :] ** 2, axis=1)
            + own_variance
        )
    return np.maximum(found, 0)


@one_blas_thread()
def mean_interval(estimate: Estimate, given: Predictors) -> tuple[Array, Array, Array]:
    """The regression function's bias and standard error, and which rows lie in the fitted range.

    The paper's fit adds up the components' variances (Corollary 2.1). The default's has their covariances too.
    A value beyond the range is treated as if it lay at its end.
    """
    components, multipliers = estimate.components, given.multipliers
    held = {j: by.held(components[j].curve) for j, by in multipliers.items()}
    X = estimate.regressors(given)
    variance = _with_groups(estimate, given, X) if estimate.groups else X.forms(estimate.covariance)
    inside, total, biases, columns = np.ones(given.count, dtype=bool), np.full(given.count, estimate.mean_bias), [], []
    for effects, own in zip(estimate.groups, given.groupings, strict=True):
        total += effects.at(own, effects.bias)
    for j, (component, x) in enumerate(zip(components, given.smooth, strict=True)):
        (bias, own_error), curve, z = component.error_parts(), component.curve, held.get(j, 1.0)
        if j in multipliers:
            inside &= (curve.covers(x) | (z == 0)) & (z == multipliers[j].column)
            total += z * bias(x)
        else:
            inside &= curve.covers(x)
            biases.append(bias)
            columns.append(x)
        if curve.damping is not None:
            variance += (z * curve.damping.error(curve.nodes, x)) ** 2
        if own_error is not None:
            variance += (z * own_error(x)) ** 2
    return add_curves(total, biases, columns), np.sqrt(variance), inside
