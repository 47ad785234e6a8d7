"""σ(X) of (1.1): the two stages, applied to the size of the residuals on a log scale."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.curve import Curve
from spbk_ts.smoothing.grid import can_curve
from spbk_ts.smoothing.linear import standardise
from spbk_ts.smoothing.options import default_options
from spbk_ts.smoothing.spline.pilot import spline_system
from spbk_ts.smoothing.spline.row_weights import fit_log_scale, relative_size
from spbk_ts.smoothing.spline.second_stage import smooth_term
from spbk_ts.threads import one_blas_thread

_MOST_INNOVATIONS = 20_000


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

    def __call__(self, columns: Sequence[Array], count: int) -> Array:
        total = np.zeros(count)
        for curve, x in zip(self.curves, columns, strict=False):  # a constant volatility has no curves
            total += curve(x)
        return self.level * np.exp(np.clip(total, *self.bounds))


def _log_curves(columns: Sequence[Array], resid: Array) -> list[Curve]:
    """Every column with enough values gets a curve, also one that enters the mean linearly."""
    curved = [j for j, x in enumerate(columns) if can_curve(x)]
    straight = [j for j in range(len(columns)) if j not in curved]
    standard, means, scales = standardise([columns[j] for j in straight], len(resid))
    options = default_options(len(curved))
    system = spline_system([columns[j] for j in curved], standard, options)
    scale = fit_log_scale(system, relative_size(resid))
    coefs, curves = scale.pilot.solution.coefs, {}
    rest = scale.working - system.X.predict(coefs)
    noise = system.X.node_sums(rest**2)
    for k, j in enumerate(curved):
        curves[j] = Curve(system.X.binned[k].nodes, smooth_term(scale.pilot, coefs, k, rest, noise[k], options).values)
    for k, j in enumerate(straight):
        ends = np.array([columns[j].min(), columns[j].max()])
        curves[j] = Curve(ends, coefs[1 + k] * (ends - means[k]) / scales[k])
    return [curves[j] for j in range(len(columns))]


@one_blas_thread()
def fit_volatility(columns: Sequence[Array], resid: Array, edf: float) -> Volatility:
    """Fit σ to the residuals of a mean with so many degrees of freedom. With no columns it is constant."""
    nobs = len(resid)
    shape = Volatility(1.0, _log_curves(columns, resid) if columns else [], (-4.0, 4.0), np.zeros(1))
    relative = shape(columns, nobs)
    left = max(nobs - edf, 1)
    level = max(float(np.sqrt(np.sum((resid / relative) ** 2) / left)), 1e-300)
    standard = np.sort(resid / relative / level)
    if nobs > _MOST_INNOVATIONS:
        standard = standard[((np.arange(_MOST_INNOVATIONS) + 0.5) * nobs / _MOST_INNOVATIONS).astype(int)]
    innovations = (standard - standard.mean()) * np.sqrt((nobs + edf) / left)
    bounds = float(np.log(relative.min())), float(np.log(relative.max()))
    return replace(shape, level=level, bounds=bounds, innovations=innovations)
