"""σ(X) of (1.1): the two stages, applied to the size of the residuals on a log scale."""

from dataclasses import dataclass, replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.curve import Curve, add_curves
from spbk_ts.smoothing.grid import can_curve, scattered
from spbk_ts.smoothing.options import default_options
from spbk_ts.smoothing.predictors import Linear, Predictors, with_spans
from spbk_ts.smoothing.spline.log_scale import fit_log_scale, relative_size
from spbk_ts.smoothing.spline.second_stage import smooth_term
from spbk_ts.smoothing.spline.system import spline_system
from spbk_ts.threads import one_blas_thread

_MOST_INNOVATIONS = 20_000
_ENOUGH_ROWS = 50_000


@dataclass(frozen=True)
class Volatility:
    """σ = level · exp(Σ curve(X)), with a curve for every predictor column.

    The curves are flat beyond the data and the sum is kept within `bounds`, its range on the sample, so that a
    wild simulated path cannot feed on its own volatility. `innovations` are the sorted standardised residuals,
    widened for the error of the fit: the law that forecasts draw from.
    """

    level: float
    curves: list[Curve]
    bounds: tuple[float, float]
    innovations: Array

    def __call__(self, given: Predictors) -> Array:
        total = np.zeros(given.count)
        if self.curves:  # a constant volatility has none
            add_curves(total, self.curves[: len(given.smooth)], given.smooth)
            for term, span in with_spans(given.linear, len(given.smooth)):
                total += term.of_curves(self.curves[span])
        return self.level * np.exp(np.clip(total, *self.bounds))


def _telling_rows(given: Predictors) -> Array:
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


def _log_curves(given: Predictors, resid: Array) -> list[Curve]:
    """Every column with enough values gets a curve, also one that enters the mean linearly."""
    if given.count > 2 * _ENOUGH_ROWS:
        rows = _telling_rows(given)
        given, resid = given.take(rows), resid[rows]
    curved, straight, is_curved = list(given.smooth), list[Linear](), [True] * len(given.smooth)
    for term in given.linear:
        x = next(term.columns())
        if curves := term.width == 1 and can_curve(x):
            curved.append(x)
        else:
            straight.append(term)
        is_curved += [curves] * term.width
    regrouped, options = Predictors(curved, straight, given.count), default_options(len(curved))
    system = spline_system(regrouped, options)
    scale = fit_log_scale(system, relative_size(resid))
    coefs = scale.pilot.solution.coefs
    rest = scale.working - system.X.predict(coefs)
    smooths = (
        Curve(term.binned.nodes, smooth_term(scale.pilot, coefs, j, rest, rest**2, options).values)
        for j, term in enumerate(system.terms)
    )
    ranges = (np.array([x.min(), x.max()]) for term in straight for x in term.columns())
    lines = (
        Curve(ends, coef * (ends - mean) / scale)
        for ends, coef, mean, scale in zip(ranges, coefs[1:], *regrouped.linear_moments, strict=False)
    )
    return [next(smooths if curves else lines) for curves in is_curved]


@one_blas_thread()
def fit_volatility(given: Predictors, resid: Array, edf: float) -> Volatility:
    """Fit σ to the residuals of a mean with so many degrees of freedom. With no predictors it is constant."""
    nobs = len(resid)
    curves = _log_curves(given, resid) if given.smooth or given.linear else []
    shape = Volatility(1.0, curves, (-4.0, 4.0), np.zeros(1))
    relative = shape(given)
    left = max(nobs - edf, 1)
    level = max(float(np.sqrt(np.sum((resid / relative) ** 2) / left)), 1e-300)
    standard = np.sort(resid / relative / level)
    if nobs > _MOST_INNOVATIONS:
        standard = standard[((np.arange(_MOST_INNOVATIONS) + 0.5) * nobs / _MOST_INNOVATIONS).astype(int)]
    innovations = (standard - standard.mean()) * np.sqrt((nobs + edf) / left)
    bounds = float(np.log(relative.min())), float(np.log(relative.max()))
    return replace(shape, level=level, bounds=bounds, innovations=innovations)
