"""The values of a trend or a season as dates, and dates as their values."""

from typing import Any

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.formula.expression import evaluate
from spbk_ts.formula.syntax import STEP, columns_in
from spbk_ts.formula.terms import Term
from spbk_ts.inputs.frames import as_pandas
from spbk_ts.state import Fit
from spbk_ts.timeline.clock import Clock, comparable, dates_of, holds_years, months_into, years_of
from spbk_ts.timeline.cycles import place, show_place
from spbk_ts.timeline.dates import looks_like_dates, read_times
from spbk_ts.timeline.timeline import Timeline

_UNSEEN_SHARE = 0.15  # of a cycle. A curve bridges a shorter stretch well enough
_GRID_POINTS = 20  # so many numbers are a grid of steps, which may well pass through those of some years


def _clock(fit: Fit) -> Clock:
    return Clock(fit.design.table.timeline.by_date, fit.design.table.first_step)


def _runs_on_time(term: Term) -> bool:
    return term.season is not None or columns_in(term.code) == (STEP,) and term.follows_time


def _dated(years: Array, line: Timeline) -> pd.DatetimeIndex:
    """1950 is the row of that year, and 1950.25 that of its second quarter, wherever within those they are dated."""
    return dates_of(years + (months_into(line.index, 12) or months_into(line.index, 3)) / 12)


def _as_years(fit: Fit, j: int, values: Array) -> pd.Index | None:
    """Numbers as times, if they are nearer to the fitted years than to the term's own values."""
    line, nodes, known = _clock(fit).line, fit.estimate.components[j].curve.nodes, values[~np.isnan(values)]
    if line.times is None or line.times.dtype.kind == "m" or not len(known) or not _runs_on_time(fit.formula.smooth[j]):
        return None
    numbered = line.times.dtype.kind in "iuf"
    if numbered and not holds_years(line.times):
        return None
    years = line.times[[0, -1]].to_numpy(float) if numbered else years_of(line.times[[0, -1]])
    if not numbered and known.min() > max(10 * nodes[-1], 1e5) and len(known) == len(values):  # such as 20210131
        spelled = read_times(pd.Index(values))
        return None if spelled is None or spelled.dtype.kind in "iuf" else spelled
    from_own, from_years = (np.abs(known - np.clip(known, *ends)) for ends in (nodes[[0, -1]], years + [-1, 1]))
    if from_own.all() and (from_years < from_own).all():
        return (
            pd.Index(values) if numbered else _dated(np.nan_to_num(values, nan=years[0]), line).where(~np.isnan(values))
        )
    surely_years = (from_years == 0) & (from_own > np.ptp(nodes))
    if surely_years.any() and len(known) < _GRID_POINTS:
        raise SPBKError(f"at mixes years, such as {known[surely_years][0]:g}, with other numbers. Give dates instead.")
    return None


def _at_times(fit: Fit, j: int, times: pd.Index) -> Array | None:
    term, clock = fit.formula.smooth[j], _clock(fit)
    if term.season is not None:
        own = times if clock.line.index.dtype.kind in "iuf" else comparable(times, clock.line.index)
        return None if own is None else place(own, term.season)
    if (steps := clock.steps_at(times)) is None:
        return None
    if _runs_on_time(term):
        return evaluate(term.code, term.name, {STEP: steps}, fit.formula.scope)[0]
    own = fit.design.one_per_date
    x, rows = fit.predictors.smooth[j][own], clock.first_step + fit.design.dates[own]  # a column that rises with time
    return np.interp(steps, rows, x) + (steps - np.clip(steps, rows[0], rows[-1])) * np.ptp(x) / np.ptp(rows)


def read_at(fit: Fit, j: int, at: Any) -> tuple[Array, pd.Index]:
    """The values of a curve's predictor that the argument `at` stands for, and their labels."""
    term, at = fit.formula.smooth[j], as_pandas(at)
    labels = pd.Index(at if np.ndim(at) else [at], tupleize_cols=False) if np.ndim(at) < 2 else pd.Index([])
    timed = _runs_on_time(term) or term.follows_time and not term.cycle_length
    if labels.dtype.kind in "Mm" or looks_like_dates(labels) and (timed or labels.inferred_type != "string"):
        times = read_times(labels.dropna(), _clock(fit).line.precedent) if timed else None
        if times is not None and holds_years(times) and _clock(fit).line.index.dtype.kind not in "iuf":
            times = _dated(times.to_numpy(float), _clock(fit).line)
        found = None if times is None else _at_times(fit, j, times)
        if found is None:
            why = "the fitted rows have no dates of this kind" if timed else "it is no trend or season"
            raise SPBKError(f"{term.name} cannot be read at dates, since {why}. Give its own values as at.")
        values = np.full(len(labels), np.nan)
        values[labels.notna()] = found
        return values, labels
    values = arguments.points("at", at)
    years = _as_years(fit, j, values)
    found = None if years is None else _at_times(fit, j, years)
    return values if found is None else found, pd.Index(values)


def describe(fit: Fit, j: int, value: float) -> str:
    """A value of a curve's predictor, for a note: as a date if it stands for one."""
    term = fit.formula.smooth[j]
    if term.season is not None:
        return show_place(value, term.season)
    return _clock(fit).label_at(value) if term.counts_steps else f"{value:.4g}"


def unseen_stretch(fit: Fit, j: int) -> tuple[float, float] | None:
    """Of a season whose cycle the sample does not complete: the last place that it reaches, and the first."""
    term, x = fit.formula.smooth[j], fit.predictors.smooth[j][fit.design.one_per_date]
    if not term.cycle_length or not _runs_on_time(term):
        return None
    covered = np.sum(np.diff(x) % term.cycle_length) + np.median(np.diff(x) % term.cycle_length)
    return (float(x[-1]), float(x[0])) if covered < (1 - _UNSEEN_SHARE) * term.cycle_length else None
