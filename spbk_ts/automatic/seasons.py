"""The seasons that a series may have: those that its dates allow, or those that the caller names."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from spbk_ts.timeline.clock import Clock
from spbk_ts.timeline.cycles import CYCLE_DAYS, cycles_of, place, spacing, steps_in, ways_to_count
from spbk_ts.timeline.timeline import Timeline

_LEAST_CYCLES = 1.75  # in the data, or the season could not be told from the trend and the noise
_LONGEST_SHORT = 60  # steps. The filter of ARMA errors takes time in the square of their longest lag
_MOST_DUMMIES = 12  # a longer cycle gets a curve


class Season(NamedTuple):
    """A cycle of about so many `steps`, with its `term`. If it is `regular`, it takes just so many every time."""

    steps: int
    term: str
    regular: bool

    @property
    def is_short(self) -> bool:
        return self.regular and self.steps <= _LONGEST_SHORT

    @property
    def dummies(self) -> str:
        return f"C({self.term})"

    @property
    def curve(self) -> str:
        return self.term if self.steps > _MOST_DUMMIES else self.dummies


def _of_calendar(line: Timeline, cycle: str) -> Season:
    steps, term = steps_in(line, cycle), f"season({cycle!r})"
    places = np.full(len(line), np.nan)
    places[line.steps.where] = place(line.by_date.index, ways_to_count(line, cycle, term)[0])
    return Season(steps, term, not (np.abs(places[steps:] - places[:-steps]) > 1e-6).any())


def working_days_ahead(line: Timeline, count: int) -> pd.Index | None:
    """On a calendar whose holidays to come are unknown, the next dates if there are none."""
    line = line.by_date
    if line.calendar.unit != "trading" or line.times is None:
        return None
    return replace(line.calendar, unit="open").following(line.times, count)


def _knows_dates_ahead(line: Timeline) -> bool:
    ways = line.by_date.following, Clock(line.by_date).estimated_dates, partial(working_days_ahead, line)
    return any(way(1) is not None for way in ways)


def seasons_of(line: Timeline, periods: tuple[float, ...] | None) -> list[Season]:
    """From the shortest to the longest. Given `periods` take the place of the calendar's cycles."""
    if periods is not None:
        found = [Season(round(p), f"season({p:g})", p % 1 == 0) for p in periods]
    else:
        days = len(line) * (spacing(line) or 0) * _knows_dates_ahead(line)
        found = [_of_calendar(line, c) for c in cycles_of(line) if c != "month" and days > CYCLE_DAYS[c]]
    return sorted(season for season in found if 1 < season.steps <= len(line) / _LEAST_CYCLES)
