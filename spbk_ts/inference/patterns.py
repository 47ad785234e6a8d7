"""Seasons and trends that the model has left in its residuals."""

import numpy as np
from scipy.special import chdtrc

from spbk_ts._typing import Array
from spbk_ts.formula.syntax import TIME, bare_column
from spbk_ts.state import State
from spbk_ts.timeline.cycles import CYCLE_DAYS, MEASURES, cycles_of, place, spacing, ways_to_count
from spbk_ts.timeline.steps import Steps

_LEVEL = 0.001
_LEAST_SHARE = 0.01  # of the variance; in a long series a pattern can be certain and of no account
_MOST_ROWS = 50_000
_PARTS = {"year": 12, "month": 10, "week": 7, "day": 24}  # of each cycle, whose means are compared
_LEAST_CYCLES = {"year": 1.9, "month": 11, "week": 1.9, "day": 1.9}  # in a few months, weekdays would pass for dates


def _difference(groups: Array, values: Array) -> float:
    """How clearly the groups' means differ, by a Wald test that allows each its own variance; 0 if they may not."""
    groups = np.unique(groups, return_inverse=True)[1]
    counts, values = np.bincount(groups), values - values.mean()
    if len(counts) < 2 or not values.any():
        return 0.0
    means = np.bincount(groups, values) / counts
    squares = np.bincount(groups, (values - means[groups]) ** 2)
    precision = counts * (counts + 9) / (squares + 10 * values.var())
    statistic = precision @ (means - np.average(means, weights=precision)) ** 2
    clear = chdtrc(len(counts) - 1, statistic) < _LEVEL and counts @ means**2 > _LEAST_SHARE * (values @ values)
    return max(statistic - 3 * len(counts), 1) if clear else 0.0


def has_trend(state: State) -> bool:
    return any(term.models_trend for term in state.fit.formula.effects)


def has_levels_of_dates(state: State) -> bool:
    """Then no season or trend is left, but for rounding."""
    return any(term.alone and term.levels and bare_column(term.code) == TIME for term in state.fit.formula.terms)


def without_seasons(state: State) -> Array:
    """The response, net of its seasons and its offset; in a panel, its mean at each date."""
    components, given, family = state.fit.estimate.components, state.predictors, state.fit.family
    seasons = given.with_offset(sum((given.effect(j, components[j].curve) for j in given.periods), np.zeros(1)))
    return state.design.by_date(state.resid + family.mean(family.predictor(state.fitted) - seasons))


def _long_run_share(resid: Array) -> float:
    """The variance of an AR(1) with the residuals' first autocorrelation, over its long-run variance."""
    rho = np.clip(resid[1:] @ resid[:-1] / max(resid @ resid, 1e-300), 0, 0.98)
    return float((1 - rho) / (1 + rho))


def shows_trend(state: State) -> bool:
    """Whether the residuals follow a line or a bow in time, more than their autocorrelation explains."""
    resid, time = state.design.by_date(state.diagnostic_resid), state.design.dates[state.design.one_per_date]
    resid = resid - resid.mean()
    every = -(-len(resid) // _MOST_ROWS)
    resid, curves = resid[::every], np.linalg.qr(np.vander((time[::every] - time.mean()) / np.ptp(time), 3, True))[0]
    explained = curves.T @ resid
    rest = resid - curves @ explained
    statistic = explained @ explained / max(rest.var(), 1e-300) * _long_run_share(rest)
    return chdtrc(2, statistic) < _LEVEL and explained @ explained > _LEAST_SHARE * (resid @ resid)


def seasons_left(state: State) -> list[str]:
    """The terms that would take up a cycle in the residuals: of the calendar, or else of a number of rows."""
    line, rows = state.design.table.timeline.by_date, slice(-_MOST_ROWS, None)
    resid, process, found = state.design.by_date(state.diagnostic_resid)[rows], state.fit.noise.memory.process, []
    steps = state.design.dates[state.design.one_per_date][rows]
    if spacing(line) is None:
        lags = [lag for lag, coef in zip(process.ar_lags, process.ar, strict=True) if lag >= 4 and coef > 0]
        cycles = {k: _difference(steps % k, resid) for k in sorted({*lags, 4, 7, 12, 24, 52}) if len(resid) >= 3 * k}
        return [f"season({max(cycles, key=cycles.__getitem__)})"] if any(cycles.values()) else []
    times = line.index_at(Steps.of(steps))
    resid = resid[1:] - (1 - (share := _long_run_share(resid - resid.mean()))) / (1 + share) * resid[:-1]
    for cycle in cycles_of(line):
        measure = ways_to_count(line, cycle, "")[0]
        if any(term.season and MEASURES[term.season].cycle == cycle for term in state.fit.formula.terms):
            continue
        groups = (place(times[1:], measure) / MEASURES[measure].period * _PARTS[cycle] + 1e-9) // 1
        if len(resid) * (spacing(line) or 0) >= _LEAST_CYCLES[cycle] * CYCLE_DAYS[cycle] and _difference(groups, resid):
            found.append(f"season({cycle!r})")
    return found
