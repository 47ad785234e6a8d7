"""The marginal integration estimator: the baseline of the paper's Table 2."""

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.model import SPBK
from spbk_ts.smoothing.grid import blocks
from spbk_ts.smoothing.kernels import KERNELS
from spbk_ts.smoothing.paper.second_stage import bridge

MAX_ROWS = 20_000
_KERNEL = KERNELS["quartic"]


def integrate(X: Array, y: Array, j: int, at: Array, bandwidth: float, nuisance: float) -> Array:
    """The mean over rows l of a kernel fit at (at, the other predictors of row l). X has a row per predictor.

    The fit is local linear along predictor j and local constant in the others. The product kernel splits into a
    matrix for j and one for the rest, so all len(at) × n local fits come from five matrix products.
    """
    offsets = (X[j] - at[:, None]) / bandwidth
    own = _KERNEL.shape(offsets)
    stacked = np.vstack([own, own * offsets, own * offsets**2, own * y, own * offsets * y])
    total, count = np.zeros(len(at)), np.zeros(len(at))
    for rows in blocks(len(y), 128):
        others = np.ones((len(y), rows.stop - rows.start))
        for x in np.delete(X, j, axis=0) / nuisance:
            others *= _KERNEL.shape(x[:, None] - x[rows])
        s0, s1, s2, t0, t1 = (stacked @ others).reshape(5, len(at), -1)
        s2 += 0.02 * s0  # a slight ridge on the slope, for windows with one or two rows
        filled = s0 > 1e-8
        total += np.divide(s2 * t0 - s1 * t1, s0 * s2 - s1**2, out=np.zeros(s0.shape), where=filled).sum(axis=1)
        count += filled.sum(axis=1)
    return np.divide(total, count, out=np.full(len(at), np.nan), where=count > 0)


def marginal_integration(
    model: SPBK,
    *,
    bandwidth: float | None = None,
    nuisance_bandwidth: float | None = None,
    grid: int | None = 50,
) -> pd.DataFrame:
    """Estimate a model's components by marginal integration of a kernel fit in all predictors at once.

    Parameters
    ----------
    model : SPBK
        A model whose terms are all smooth.
    bandwidth, nuisance_bandwidth : float, optional
        The half-widths of the quartic kernel along the component's own predictor and along the others, in
        standard deviations. The defaults are 1.5 n^(-1/5) and 2.5 n^(-1/(d + 3)).
    grid : int or None
        Each component is computed at this many points and interpolated, at a cost of order n². None computes it
        at every row, as the paper's baseline does, at a cost of order n³.

    Returns
    -------
    DataFrame
        The centred components at the model's rows, like `SPBKResults.components`.
    """
    formula, design = model._sample.formula, model._sample.design
    if formula.linear or not formula.smooth:
        raise SPBKError("Marginal integration needs a model whose terms are all smooth.")
    if design.nobs > MAX_ROWS:
        raise SPBKError(f"Marginal integration is too slow for {design.nobs:,} rows; the limit is {MAX_ROWS:,}.")
    X, y = np.array(model._sample.predictors.smooth), design.response(formula)
    X = (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, keepdims=True)
    own = arguments.number("bandwidth", 1.5 * len(y) ** -0.2 if bandwidth is None else bandwidth, above=0)
    wide = 2.5 * len(y) ** (-1 / (len(X) + 3)) if nuisance_bandwidth is None else nuisance_bandwidth
    wide = arguments.number("nuisance_bandwidth", wide, above=0)
    components = {}
    for j, term in enumerate(formula.smooth):
        at = np.unique(X[j]) if grid is None else np.linspace(X[j].min(), X[j].max(), arguments.whole("grid", grid, 2))
        parts = [integrate(X, y - y.mean(), j, at[points], own, wide) for points in blocks(len(at), 500)]
        values = np.interp(X[j], at, bridge(at, np.concatenate(parts)))
        components[term.name] = values - values.mean()
    return pd.DataFrame(components, design.index).rename_axis(columns="term")
