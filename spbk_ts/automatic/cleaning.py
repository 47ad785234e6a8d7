"""Finding outliers, and values for the gaps that a forecast starts from. Both rest on running medians."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spbk_ts._typing import Array

OUTLIER_STEPS = 6.0  # standard deviations of a step from one row to the next; 8.5 of white noise itself
_WINDOW = 5  # of the running median, which so passes over two outliers in a row
_MOST_OUTLIERS, _MOST_OUTLIER_SHARE = 3, 0.02  # any more are a feature of the series, as promotions are


def _interpolated(values: Array) -> Array:
    known = np.flatnonzero(~np.isnan(values))
    return values if len(known) == len(values) else np.interp(np.arange(len(values)), known, values[known])


def _running_median(values: Array, window: int) -> Array:
    """Of an odd window. At the ends it is mirrored, so it suits values without a trend."""
    padded = np.pad(values, window // 2, "reflect")
    return np.partition(sliding_window_view(padded, window), window // 2)[:, window // 2]


def _line_and_season(values: Array, period: int) -> Array:
    """A robust line, plus the median at each place of the cycle."""
    whole, steps = _interpolated(values), np.arange(len(values))
    line = np.median(whole[period:] - whole[:-period]) / period * steps
    if period == 1:
        return line
    rest = np.append(values - line - _running_median(whole - line, period | 1), np.full(-len(values) % period, np.nan))
    ordered = np.sort(rest.reshape(-1, period), axis=0)  # missing values come last
    counts, places = np.count_nonzero(~np.isnan(ordered), axis=0), np.arange(period)
    medians = (ordered[(counts - 1) // 2, places] + ordered[counts // 2, places]) / 2
    return line + np.nan_to_num(medians)[steps % period]


def filled(values: Array, period: int) -> Array:
    """With gaps interpolated beside the season, and never beyond the range of the values."""
    if not (missing := np.isnan(values)).any():
        return values
    usual = _line_and_season(values, period)
    return np.where(
        missing, np.clip(usual + _interpolated(values - usual), np.nanmin(values), np.nanmax(values)), values
    )


def _spikes(values: Array, period: int) -> tuple[Array, float]:
    """How far each value lies from its neighbours, and the standard deviation of a usual step."""
    rest = values - _line_and_season(values, period)
    moves = np.sort(np.abs(np.diff(rest[~np.isnan(rest)])))
    usual = moves[min(int(0.9 * len(moves)), max(len(moves) - 3, 0))] / 1.645  # an outlier makes two large steps
    return np.nan_to_num(rest - _running_median(_interpolated(rest), _WINDOW)), float(usual)


def _is_no_new_level(last: Array, spikes: Array, others: Array) -> Array:
    """The last values may begin a new level: unless they move further than the series ever has, or halve or double."""
    ratios = last / (last - spikes) if others.min() > 0 and (last > spikes).all() else np.ones(len(last))
    return (np.abs(spikes) > np.ptp(others)) | (ratios < 1 / 2) | (ratios > 2)


def outliers(values: Array, period: int, outside: list[Array], least_step: float) -> Array:
    """The steps of lone values far from their neighbours, in logarithms too, that no `outside` variable explains."""
    found = np.ones(len(values), bool)
    for scale in (values, np.log(values)) if np.nanmin(values) > 0 else (values,):
        spikes, step = _spikes(scale, period)
        limit = OUTLIER_STEPS * max(step, least_step * (scale is values), 1e-9 * np.nanmax(np.abs(scale)))
        if outside and (np.abs(spikes) > limit).any():
            X = np.column_stack([_spikes(x, period)[0] for x in outside])
            found &= np.abs(spikes - X @ np.linalg.lstsq(X, spikes, rcond=None)[0]) > limit
        if not (found := found & (np.abs(spikes) > limit)).any():
            break
    known = np.flatnonzero(~np.isnan(values))
    if found[last := known[-(_WINDOW // 2) :]][-1]:
        found[last] &= _is_no_new_level(values[last], _spikes(values, period)[0][last], values[known[~found[known]]])
    steps = np.flatnonzero(found)
    return steps if len(steps) <= max(_MOST_OUTLIERS, _MOST_OUTLIER_SHARE * len(values)) else steps[:0]
