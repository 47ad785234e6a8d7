"""Weighting the rows of the pilot by their estimated volatility."""

import numpy as np
from scipy.special import chdtrc

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.grid import scattered
from spbk_ts.smoothing.spline.log_scale import LARGEST, LOG_RANGE, fit_log_scale, relative_size
from spbk_ts.smoothing.spline.pilot import SplinePilot, fit_spline_pilot
from spbk_ts.smoothing.spline.system import SplineSystem

_SMALL_SAMPLE = 8_000
_ENOUGH_ROWS = 20_000
_FUNCTIONS = 8  # of each term; weights need only the broad shape of σ


def size_varies(system: SplineSystem, resid: Array) -> bool:
    """A score test at the 1% level, along each term's three smoothest directions."""
    X, centred = system.X, np.minimum(relative_size(resid), LARGEST)
    centred -= centred.mean()
    columns = np.concatenate([np.arange(1, X.fixed.stop), *(np.arange(s.start, s.stop)[:3] for s in X.spans)])
    score = X.score(centred)[columns]
    explained = X.nobs * score @ inverse(system.gram[np.ix_(columns, columns)]) @ score
    return bool(explained > 0 and chdtrc(len(columns), explained / (centred @ centred)) < 0.01)


def _broad(system: SplineSystem) -> SplineSystem:
    return system.with_terms([term.smoothest(_FUNCTIONS) for term in system.terms])


def _weights(log_scale: Array) -> Array:
    """Weights near 1/σ²(X). They are bounded on both sides, so that a poor estimate of σ costs little."""
    weights = 1 / (np.exp(2 * np.clip(log_scale, -LOG_RANGE, 1.5)) + 0.2)
    return weights / weights.mean()


def _from_small_sample(system: SplineSystem, y: Array) -> SplinePilot:
    """Where the unweighted pilot chases wild noise, its residuals are small and would earn a high weight. Leaving
    each row out, and weighting a second time, prevents that."""
    pilot = fit_spline_pilot(system, y)
    if not size_varies(system, y - system.X.predict(pilot.solution.coefs)):
        return pilot
    broad, scale = _broad(system), None
    for _ in range(2):
        resid = y - system.X.predict(pilot.solution.coefs)
        resid /= 1 - np.minimum(pilot.system.weigh(system.X.forms(pilot.solution.bread)), 0.8)
        scale = fit_log_scale(broad, relative_size(resid), scale)
        pilot = fit_spline_pilot(system.weighted(_weights(scale.fitted)), y, pilot.solution)
    return pilot


def _from_large_sample(system: SplineSystem, y: Array) -> SplinePilot:
    """Residuals need no penalty here, and σ only a part of the rows: what does not show there is too slight to be
    worth weighting for."""
    rows = scattered(len(y), max(_ENOUGH_ROWS, 10 * system.X.size))
    part = system.take(rows) if len(rows) < len(y) else system
    resid = y[rows] - part.X.predict(part.equations(y[rows]).solve(part.penalty_with(np.inf)).coefs)
    if size_varies(part, resid):
        coefs = fit_log_scale(_broad(part), relative_size(resid)).pilot.solution.coefs
        system = system.weighted(_weights(_broad(system).X.predict(coefs)))
    return fit_spline_pilot(system, y)


def weighted_pilot(system: SplineSystem, y: Array, reweight: bool) -> SplinePilot:
    """The pilot of a standardised response, with weights if they are wanted and the noise's size varies."""
    if not (reweight and system.terms):
        return fit_spline_pilot(system, y)
    return (_from_small_sample if len(y) <= max(_SMALL_SAMPLE, 10 * system.X.size) else _from_large_sample)(system, y)
