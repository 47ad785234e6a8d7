"""What must be said about simulated paths."""

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.builder import Design
from spbk_ts.exceptions import ExplosiveWarning, ExtrapolationWarning, SPBKWarning
from spbk_ts.forecasting.limits import Limit
from spbk_ts.forecasting.paths import Paths
from spbk_ts.formula.feedback import explosive_keys
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.inverse import driven_columns
from spbk_ts.formula.terms import as_numbers
from spbk_ts.inference.stability import EXPLOSIVE, explosion
from spbk_ts.inference.time_scales import describe, unseen_stretch
from spbk_ts.state import Fit
from spbk_ts.timeline.dates import show

_RUNAWAY = 1_000
FAR_FOR_CURVE, FAR_FOR_LINE = 0.5, 2.0  # fitted ranges beyond the data; a line is the user's own assumption


def observed(formula: Formula, design: Design, level: bool) -> tuple[str, Array]:
    """The name of what is forecast, and its values at every step of the data."""
    name = driven_columns(formula)[0] if level else formula.response.name
    return name, as_numbers(
        formula.response, design.table.columns[name] if level else design.values[formula.response.code]
    )


def _runaway(fit: Fit, paths: Paths, past: Array) -> str | None:
    """Judged on the response, and on the scale that is returned, where a few paths can dominate the mean."""
    offset = fit.predictors.offset
    if offset is not None and (paths.offsets.max() > offset.max() or paths.offsets.min() < offset.min()):
        return paths.limits.notes().get(Limit.LEVEL)  # a larger exposure gives larger values, and no explosion
    extremes = np.array([paths.responses.min(), paths.responses.max()])
    if np.abs(extremes - fit.response.mean()).max() > _RUNAWAY * np.ptp(fit.response):
        return EXPLOSIVE.format(f"simulated paths reach more than {_RUNAWAY:,} times the range of the data")
    if message := paths.limits.notes().get(Limit.LEVEL):
        return message
    if np.abs(paths.values.mean(axis=2)).max() > _RUNAWAY * np.nanmax(np.abs(past)) and not fit.formula.given:
        return EXPLOSIVE.format(f"its level reaches more than {_RUNAWAY:,} times the largest value in the data")
    return None


def show_step(labels: pd.Index, step: int) -> str:
    return "step " * (labels.name == "step") + show(labels[step])


def far_outside_range(name: str, ahead: Array, past: Array, labels: pd.Index, far: float, grows: bool) -> str | None:
    """Names the first step at which values lie more than `far` ranges beyond the past.

    `ahead` has a row for each step and a column for each series, of which the one that goes farthest is named.
    """
    low, high = np.nanmin(past), np.nanmax(past)
    excess = np.maximum(low - ahead, ahead - high) - far * (high - low)
    if not (beyond := excess > 0).any():
        return None
    series = np.where(beyond, excess, 0).max(axis=0).argmax()
    step, shape = int(beyond[:, series].argmax()), "go on as a straight line" if grows else "level off"
    return (
        f"{name} is {ahead[step, series]:.4g} at {show_step(labels, step)}, far outside the fitted range of {low:.4g} "
        f"to {high:.4g}. The forecast takes its effect to {shape}, and its interval does not allow for any other shape."
    )


def _extrapolation(fit: Fit, paths: Paths, labels: pd.Index) -> str | None:
    formula, columns = fit.formula.additive, fit.predictors.additive.first_columns()
    growing = {key for term in fit.formula.effects for key in [line.key for line in term.lines] or term.keys}
    growing -= explosive_keys(formula)
    for term, x, medians in zip((*formula.smooth, *formula.linear), columns, paths.medians.T, strict=True):
        if term.follows_time or term.counts_steps:
            continue
        far = FAR_FOR_CURVE if term.has_curve else FAR_FOR_LINE
        if message := far_outside_range(term.name, medians, x, labels, far, term.key in growing):
            return message
    return None


def _unseen_season(fit: Fit, paths: Paths, labels: pd.Index) -> str | None:
    keys = [term.key for term in fit.formula.additive.smooth]
    for j, term in enumerate(fit.formula.smooth):
        if (unseen := unseen_stretch(fit, j)) is not None and (period := term.cycle_length):
            (last, first), places = unseen, paths.medians[0][:, keys.index(term.key)]
            if (beyond := (places - first) % period > (last - first) % period + 1e-9).any():
                return (
                    f"{term.name} was fitted only from {describe(fit, j, first)} to {describe(fit, j, last)}, so the "
                    f"data say nothing of it at {show_step(labels, int(beyond.argmax()))}. The forecast joins its "
                    "ends smoothly, and its interval does not allow for any other shape."
                )
    return None


def cautions_about(fit: Fit, paths: Paths, past: Array, labels: pd.Index) -> dict[type[SPBKWarning], str]:
    if message := explosion(fit) or _runaway(fit, paths, past):
        return {ExplosiveWarning: message}
    message = _extrapolation(fit, paths, labels) or _unseen_season(fit, paths, labels)
    return {ExtrapolationWarning: message} if message else {}
