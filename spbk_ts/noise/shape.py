"""σ(X) of (1.1): the two stages, applied to the size of the residuals on a log scale."""

from dataclasses import dataclass, field, replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.curve import Curve, add_curves
from spbk_ts.smoothing.grid import can_curve, scattered
from spbk_ts.smoothing.options import default_options
from spbk_ts.smoothing.predictors import Linear, Predictors, with_spans
from spbk_ts.smoothing.spline.log_scale import fit_log_scale, relative_size
from spbk_ts.smoothing.spline.pilot import undersmooth
from spbk_ts.smoothing.spline.second_stage import smooth_term
from spbk_ts.smoothing.spline.system import spline_system

_ENOUGH_ROWS = 50_000
_CERTAIN_RATIO = 2.5  # likelihood ratio per degree of freedom at which a shape is kept whole; chance gives 1
_EXTREME_SHARE, _EXTREME_ROWS = 0.005, 3  # the share of rows, and their least number, that may not set the range of σ


@dataclass(frozen=True, eq=False)
class Shape:
    """exp(Σ curve(X)), with a curve for every column of the variables; or with none, for a constant.

    The curves are flat beyond the data and their sum is kept within `bounds`, which all but a few rows of the
    sample respect. So neither one odd row nor a wild simulated path can set a volatility of its own.
    `errors` are each curve's standard errors at its nodes.
    """

    curves: list[Curve]
    bounds: tuple[float, float]
    errors: list[Array] = field(default_factory=list)

    def __call__(self, given: Predictors) -> Array:
        return np.exp(np.clip(self.logarithm(given), *self.bounds))

    def logarithm(self, given: Predictors) -> Array:
        """Before it is kept within the bounds."""
        total, given = np.zeros(given.count), given.additive
        if self.bounds[0] < self.bounds[1]:
            add_curves(total, self.curves[: len(given.smooth)], given.smooth)
            for term, span in with_spans(given.linear, len(given.smooth)):
                total += term.of_curves(self.curves[span])
        return total


def _informative_rows(given: Predictors) -> Array:
    """Of a very large sample, rows enough to show σ: some from everywhere, and those where a column is unusual.

    They are chosen by the predictors alone, so σ given the predictors is the same on them as on all rows.
    """
    chosen = np.zeros(given.count, dtype=bool)
    chosen[rows := scattered(given.count, _ENOUGH_ROWS)] = True
    for x in given.columns():
        low, high = np.quantile(x[rows[::8]], [0.002, 0.998])
        unusual = np.flatnonzero((x < low) | (x > high))
        chosen[unusual[:: 1 + len(unusual) // 2_000]] = True
    return np.flatnonzero(chosen)


def _log_curves(given: Predictors, resid: Array) -> tuple[Shape, float]:
    """The curves and their degrees of freedom. A column with enough values gets one, also if its mean is linear."""
    if given.count > 2 * _ENOUGH_ROWS:
        rows = _informative_rows(given)
        given, resid = given.take(rows), resid[rows]
    curved, straight, is_curved = list(given.smooth), list[Linear](), [True] * len(given.smooth)
    for term in given.linear:
        x = next(term.columns())
        if curves := term.width == 1 and can_curve(x):
            curved.append(x)
        else:
            straight.append(term)
        is_curved += [curves] * term.width
    regrouped, options = Predictors(curved, straight, given.count, given.periods), default_options(len(curved))
    system = spline_system(regrouped, options)
    scale = fit_log_scale(system, relative_size(resid))
    coefs = scale.pilot.solution.coefs
    rest = scale.pilot.working.y - system.X.predict(coefs)
    solution = scale.pilot.solution
    wide = undersmooth(scale.pilot)
    covariance = np.mean(rest**2) * wide.bread @ system.gram @ wide.bread
    smooths = (
        (
            Curve(term.binned.nodes, smooth_term(scale.pilot, system, coefs, j, rest, rest**2, options).values),
            np.sqrt(np.maximum(np.sum(term.basis.values @ covariance[span, span] * term.basis.values, axis=1), 0)),
        )
        for j, (term, span) in enumerate(zip(system.terms, system.X.spans, strict=True))
    )
    ranges = (np.array([x.min(), x.max()]) for term in straight for x in term.columns())
    spread = np.sqrt(np.maximum(covariance.diagonal()[1:], 0))
    lines = (
        (Curve(ends, coef * (ends - mean) / unit), error * np.abs(ends - mean) / unit)
        for ends, coef, error, mean, unit in zip(ranges, coefs[1:], spread, *regrouped.linear_moments, strict=False)
    )
    curves, errors = zip(*(next(smooths if curved else lines) for curved in is_curved), strict=True)
    return Shape(list(curves), (-4.0, 4.0), list(errors)), float(solution.edf.sum())


def _shrinkage(sizes: Array, logs: Array, edf: float) -> float:
    """How much of a shape to keep, by its likelihood ratio for each degree of freedom.

    The curves were fitted with large residuals clipped. If those are most of the noise, as in a series that is
    mostly zero, that makes chance patterns look certain. Here they count in full.
    """
    if not sizes.std() > 0:
        return 0.0
    gain = np.log(sizes.mean()) - logs.mean() - np.log(np.mean(sizes / np.exp(logs)))
    ratio = 2 * len(sizes) * gain * sizes.mean() ** 2 / sizes.var() / (edf + 1)
    return float(np.clip((ratio - 1) / (_CERTAIN_RATIO - 1), 0, 1))


def fit_shape(given: Predictors, resid: Array) -> tuple[Shape, Array, float]:
    """The shape of σ(X), its values at the rows, and its degrees of freedom."""
    if not (given.smooth or given.linear):
        return Shape([], (0.0, 0.0)), np.ones(given.count), 0.0
    shape, edf = _log_curves(given.additive, resid)
    rows = scattered(given.count, _ENOUGH_ROWS)
    logs, sizes = np.log(shape(given.take(rows))), np.abs(resid[rows])
    share = min(max(_EXTREME_SHARE, _EXTREME_ROWS / given.count), 0.25)
    logs = np.clip(logs, *(bounds := np.quantile(logs, [share, 1 - share])))
    kept = _shrinkage(np.minimum(sizes, np.quantile(sizes, 1 - share)), logs, edf)
    curves = [replace(curve, values=kept * curve.values) for curve in shape.curves]
    shape = Shape(curves, tuple((kept * bounds).tolist()), shape.errors)
    return shape, shape(given), kept * edf
