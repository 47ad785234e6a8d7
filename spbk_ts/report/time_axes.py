"""Marking the axis of a season with months, weekdays or hours, and that of a trend with dates."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from spbk_ts.formula.terms import Term
from spbk_ts.state import Fit
from spbk_ts.timeline.cycles import MEASURES, local_dates, spacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _date_marks(fit: Fit) -> tuple[list[float], list[str]]:
    from matplotlib import dates
    from matplotlib.ticker import MaxNLocator

    table = fit.design.table
    line, steps = table.timeline.by_date, table.first_step + table.timeline.steps.array
    if spacing(line) is not None:
        times, locator = local_dates(line.index), dates.AutoDateLocator(minticks=2, maxticks=6)
        places, marks = dates.date2num(times.to_numpy()), locator.tick_values(*times[[0, -1]].to_pydatetime())
    elif line.index.dtype.kind in "iuf":
        places, locator = line.index.to_numpy(float), None
        marks = MaxNLocator(5, integer=True).tick_values(places[0], places[-1])
    else:
        return [], []
    marks = [mark for mark in marks if places[0] <= mark <= places[-1]]
    labels = (
        [f"{mark:g}" for mark in marks] if locator is None else dates.ConciseDateFormatter(locator).format_ticks(marks)
    )
    return np.interp(marks, places, steps).tolist(), labels


def label_time(ax: Axes, fit: Fit, term: Term) -> None:
    """Mark a term's axis as people read it, if the term is a season or a trend."""
    marks = None if term.season is None else (MEASURES[term.season].ticks, MEASURES[term.season].labels)
    ticks, labels = _date_marks(fit) if term.counts_steps else marks or ([], [])
    if ticks:
        limits = ax.get_xlim()
        ax.set_xticks(ticks, labels)
        ax.set_xlim(limits)
