"""The whole response of volatility to an earlier shock: through σ(X), and through the factor that persists."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.formula.formula import Formula
from spbk_ts.noise.persistence import Sizes
from spbk_ts.smoothing.grid import scattered
from spbk_ts.state import State

_ROWS = 400


def own_lag_places(formula: Formula) -> dict[int, int]:
    """For each lag of the response itself, the place of its curve in σ(X)."""
    additive = formula.additive
    places = {name: k for k, name in enumerate(additive.column_names)}
    return {t.shift: places[t.name] for t in additive.terms if t.code == formula.response.code and t.name in places}


def news_impact(state: State, lag: int, shocks: Array) -> Array:
    """The average size of a shock, if that of `lag` steps earlier had been each of these (Engle and Ng, 1993)."""
    noise, steps = state.fit.noise, state.design.positions
    earlier = np.minimum(steps.searchsorted(steps - lag), len(steps) - 1)
    rows = np.flatnonzero(steps[earlier] == steps - lag)
    rows = rows[scattered(len(rows), _ROWS)] if len(rows) else np.arange(len(steps))[:_ROWS]
    earlier, given, shape = earlier[rows], state.predictors.take(rows), noise.volatility.shape
    logs = np.tile(shape.logarithm(given), (len(shocks), 1))
    if shape.curves and (place := own_lag_places(state.fit.formula).get(lag)) is not None:
        seen, curve = state.response[earlier], shape.curves[place]
        changed = seen - state.innovations(state.resid)[earlier] + shocks[:, None]
        logs += curve(changed.ravel()).reshape(changed.shape) - curve(seen)
    sizes = noise.volatility.level * np.exp(np.clip(logs, *shape.bounds))
    if (persistence := noise.volatility.persistence) is not None:
        before, sigma = state.history.factors.at(steps[earlier]), state.fit.sigma(state.predictors.take(earlier))
        after = persistence.after(Sizes(*before), shocks[:, None] / sigma).factor
        sizes = sizes * persistence.faded(after, np.array(lag - 1))
    return np.asarray(sizes.mean(axis=1))
