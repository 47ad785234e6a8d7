"""Weighting the rows of the pilot by their estimated volatility."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from spbk_ts._typing import Array
from spbk_ts.runs import Runs
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.blocks import at_rows
from spbk_ts.smoothing.dependence import INDEPENDENT
from spbk_ts.smoothing.grid import scattered
from spbk_ts.smoothing.groups.grouping import Grouping
from spbk_ts.smoothing.groups.layout import GroupLayout
from spbk_ts.smoothing.groups.noise_levels import NoiseLevels, noise_levels
from spbk_ts.smoothing.options import default_options
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.spline.log_scale import LARGEST, LOG_RANGE, fit_log_scale, relative_size
from spbk_ts.smoothing.spline.pilot import SplinePilot, Working, fit_spline_pilot
from spbk_ts.smoothing.spline.system import SplineSystem, spline_system
from spbk_ts.smoothing.spline.whitened import fit_grouped

_SMALL_SAMPLE = 8_000
_ENOUGH_ROWS = 20_000
_STRETCH = 16  # neighbouring rows, within which a part of a panel shows how the response moves
_TEST_LEVEL = 0.01  # of the test that σ varies: weights from noise cost precision
_VARIANCE_FLOOR = 0.2  # added to each relative variance, so that no row gets a huge weight
_LARGEST_LOG_SIGMA = 1.5  # nor a negligible one
_MOST_LEVERAGE = 0.8  # in the correction of a residual for its own pull on the fit
_MOST_FEEDBACK = 0.5  # in series of two or three rows, where the formula for it is no longer close
_FUNCTIONS = 8  # of each term; weights need only the broad shape of σ


def size_varies(system: SplineSystem, resid: Array) -> bool:
    """A score test along each term's three smoothest directions."""
    X, centred = system.X, np.minimum(relative_size(resid), LARGEST)
    centred -= centred.mean()
    columns = np.concatenate([np.arange(1, X.fixed.stop), *(np.arange(s.start, s.stop)[:3] for s in X.spans)])
    score = X.score(centred)[columns]
    explained = X.nobs * score @ inverse(system.gram[np.ix_(columns, columns)]) @ score
    return bool(explained > 0 and chdtrc(len(columns), explained / (centred @ centred)) < _TEST_LEVEL)


def _broad(system: SplineSystem) -> SplineSystem:
    return system.with_terms([term.smoothest(_FUNCTIONS) for term in system.terms])


def broad_system(given: Predictors) -> SplineSystem:
    """One for σ alone."""
    return spline_system(given, default_options(len(given.smooth), _FUNCTIONS))


def _weights(log_scale: Array, known: Array | None) -> Array:
    """Weights near 1/σ²(X), times any known ones. The first are bounded, so that a poor estimate of σ costs little."""
    weights = (1 if known is None else known) / (
        np.exp(2 * np.clip(log_scale, -LOG_RANGE, _LARGEST_LOG_SIGMA)) + _VARIANCE_FLOOR
    )
    return weights / weights.mean()


def _from_small_sample(
    pilot: SplinePilot, of_scale: SplineSystem, known: Array | None, units: Array | float
) -> SplinePilot:
    """Where the unweighted pilot chases wild noise, its residuals are small and would earn a high weight. Leaving
    each row out, and weighting a second time, prevents that."""
    broad, scale = _broad(of_scale), None
    for _ in range(2):
        resid = _residuals(pilot) / units
        resid /= 1 - np.minimum(pilot.system.weigh(pilot.system.X.forms(pilot.solution.bread)), _MOST_LEVERAGE)
        scale = fit_log_scale(broad, relative_size(resid), scale)
        pilot = pilot.with_weights(_weights(scale.fitted, known))
    return pilot


def _residuals(pilot: SplinePilot) -> Array:
    """Under the known weights, with the variance put back that any fixed levels took."""
    X, working = pilot.system.X, pilot.working
    resid = working.standardised(working.y - X.predict(pilot.solution.coefs))
    return resid / np.sqrt(1 - np.minimum(X.absorbed_leverage, _MOST_LEVERAGE)) if X.absorbed else resid


def is_small(system: SplineSystem) -> bool:
    return system.X.nobs <= max(_SMALL_SAMPLE, 10 * system.X.size)


def _some_rows(system: SplineSystem) -> Array:
    """σ needs only a part of a large sample: what does not show there is too slight to be worth weighting for."""
    return scattered(system.X.nobs, max(_ENOUGH_ROWS, 10 * system.X.size))


def _from_some_rows(resid: Array, part: SplineSystem, of_scale: SplineSystem, known: Array | None) -> Array | None:
    """The weights of all rows, from the residuals of a part."""
    if not size_varies(part, resid):
        return known
    coefs = fit_log_scale(_broad(part), relative_size(resid)).pilot.solution.coefs
    return _weights(_broad(of_scale).X.predict(coefs), known)


def _feedback(levels: NoiseLevels, series: Array, levelled: bool) -> float:
    """The elasticity of a series' weight in its residuals' size, over their number; averaged by weight."""
    counts, variances = Runs(series).sums(), np.exp(2 * levels.logs)
    elasticities = 2 * levels.kept * variances / (variances + _VARIANCE_FLOOR)
    weights = np.maximum(counts - levelled, 0) / (variances + _VARIANCE_FLOOR)
    return min(float(np.average(elasticities / np.maximum(counts - levelled, 1), weights=weights)), _MOST_FEEDBACK)


def _by_series(
    resid: Array, known: Array | None, series: Array | None, levelled: bool
) -> tuple[Array, Array | None, float]:
    """Each row's noise level, the weights with those, and their feedback. The series may have been `levelled`."""
    if series is None or (levels := noise_levels(resid, series)) is None:
        return np.ones(1), known, 0.0
    units = levels.at(series)
    weights = (1 if known is None else known) / (units**2 + _VARIANCE_FLOOR)
    return units, weights / weights.mean(), _feedback(levels, series, levelled)


def reweighted(pilot: SplinePilot, of_scale: SplineSystem | None, series: Array | None = None) -> SplinePilot:
    """The pilot, with further weights if the size of its residuals varies between `series`, or along `of_scale`."""
    resid = _residuals(pilot)
    units, weights, feedback = _by_series(resid, pilot.working.known_weights, series, pilot.system.X.absorbed > 0)
    if of_scale is not None and is_small(pilot.system):
        if size_varies(of_scale, resid / units):
            return replace(_from_small_sample(pilot, of_scale, weights, units), weight_feedback=feedback)
    elif of_scale is not None:
        rows = _some_rows(pilot.system)
        weights = _from_some_rows((resid / units)[rows], of_scale.take(rows), of_scale, weights)
    if weights is None or weights is pilot.working.known_weights:
        return pilot
    return replace(pilot.with_weights(weights), weight_feedback=feedback)


def weighted_beside_levels(
    system: SplineSystem, of_scale: SplineSystem | None, working: Working, layout: GroupLayout, series: Array
) -> SplinePilot:
    """The same from the start, for a large panel with a level for each series.

    The first residuals need only some stretches of the rows, and each series' mean taken out.
    """
    rows = (
        _STRETCH * scattered(system.X.nobs // _STRETCH, len(_some_rows(system)) // _STRETCH)[:, None]
        + np.arange(_STRETCH)
    ).ravel()
    few, levels = Working(working.y[rows], at_rows(working.known_weights, rows)), layout.main_grouping
    own, codes = np.unique(levels.codes[rows], return_inverse=True)
    within = GroupLayout.of([Grouping(codes, len(own), level=True, fixed=True)], INDEPENDENT)
    resid = working.y - system.X.predict(
        fit_grouped(system.take(rows).weighted(few.known_weights), few, within).solution.coefs
    )
    known, counts = working.known_weights, levels.sums()
    resid -= levels.spread(levels.sums(resid if known is None else known * resid) / levels.sums(known))
    resid = working.standardised(resid) * levels.spread(np.sqrt(counts / np.maximum(counts - 1, 1)))
    units, weights, feedback = _by_series(resid, known, series, True)
    if of_scale is not None:
        rows = _some_rows(system)
        weights = _from_some_rows((resid / units)[rows], of_scale.take(rows), of_scale, weights)
    return replace(fit_grouped(system.weighted(weights), working, layout), weight_feedback=feedback)


def weighted_pilot(system: SplineSystem, of_scale: SplineSystem, working: Working) -> SplinePilot:
    """The same from the start. In a large sample, the first residuals need neither a penalty nor all rows."""
    if is_small(system):
        return reweighted(fit_spline_pilot(system.weighted(working.known_weights), working), of_scale)
    rows = _some_rows(system)
    part = system.take(rows) if len(rows) < system.X.nobs else system
    few = Working(working.y[rows], at_rows(working.known_weights, rows))
    coefs = part.weighted(few.known_weights).equations(few.y).solve(part.penalty_with(np.inf)).coefs
    resid, part_of_scale = (
        few.standardised(few.y - part.X.predict(coefs)),
        part if of_scale is system else of_scale.take(rows),
    )
    weights = _from_some_rows(resid, part_of_scale, of_scale, working.known_weights)
    return fit_spline_pilot(system.weighted(weights), working)
