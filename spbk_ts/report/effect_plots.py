"""The effect of a variable: in total, and lag by lag."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spbk_ts.formula.syntax import bare_column
from spbk_ts.inference.effects import Question, levels_of
from spbk_ts.plotting import figures
from spbk_ts.plotting.figures import BLUE, GREY, RED
from spbk_ts.report.time_axes import label_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LOW_AND_HIGH = 0.05, 0.95  # the quantiles at which the lags are profiled
_MOST_LEVELS_PROFILED = 4


def _shown(value: Any) -> str:
    return (
        f"{value:.3g}"
        if isinstance(value, float) and abs(value) < 1e3
        else f"{value:.6g}"
        if isinstance(value, float)
        else str(value)
    )


def _vertical_label(question: Question) -> str:
    name, family = question.fit.formula.response.name, question.fit.family
    if question.scale == "ratio":
        logged = name.startswith("np.log(") and family.least_squares
        return f"Ratio of {name.removeprefix('np.log(')[:-1] if logged else name}"
    if question.scale == "response" and family.bounded:
        return f"Effect on the chance of {name}"
    return f"Effect on {family.on_link(name) if question.scale == 'link' else name}"


def _no_effect(ax: Axes, question: Question) -> None:
    ax.axhline(float(question.scale == "ratio"), color=GREY, lw=0.5, zorder=0)
    if question.scale == "ratio":
        values = np.concatenate([ax.dataLim.intervaly, [1]])
        figures.ratio_axis(ax, float(np.ptp(np.log(np.maximum(values, 1e-300)))))


def _total(ax: Axes, question: Question, at: Any, alpha: float, simultaneous: bool, title: str) -> None:
    variable, level = question.variable, f"{100 * (1 - alpha):g}%"
    few = question.is_categorical or at is None and levels_of(variable) is not None
    if at is None and not few:
        at = figures.plotting_grid(variable.known, variable.known.min(), variable.known.max())
    points = question.points(at)
    points = points if question.is_categorical else points.sort_values()
    frame = question.frame(points, alpha, simultaneous and few)
    if few:
        places = np.arange(len(points))
        ax.plot(places, frame["estimate"], "o", color=BLUE, label="Estimate")
        ax.vlines(places, frame["lower"], frame["upper"], color=BLUE, label=f"{level} interval")
        ax.set_xticks(places, list(map(_shown, points)), parse_math=False, rotation=90 * (len(points) > 8))
        ax.set_xlim(-0.6, len(points) - 0.4)
    else:
        ax.plot(points, frame["estimate"], color=BLUE, lw=1.8, label="Estimate")
        ax.fill_between(points, frame["lower"], frame["upper"], color=BLUE, alpha=0.22, lw=0, label=f"{level} interval")
        if simultaneous:
            band = question.frame(points, alpha, True)
            ax.fill_between(points, band["lower"], band["upper"], color=BLUE, alpha=0.1, lw=0, label=f"{level} band")
        limits = ax.get_xlim()
        figures.rug(ax, variable.known)
        ax.set_xlim(limits)
        if bare_column(variable.terms[0].code) == variable.column and variable.terms[0].follows_time:
            label_time(ax, question.fit, variable.terms[0])
    _no_effect(ax, question)
    figures.legend(ax)
    figures.finish(ax, f"{variable.name}, against {_shown(question.reference)}", _vertical_label(question), title)


def _profiled_values(question: Question) -> pd.Index:
    """A low and a high value, or the first levels; none of them the reference."""
    variable, levels = question.variable, levels_of(question.variable)
    if levels is None:
        levels = np.quantile(variable.known, _LOW_AND_HIGH).tolist()
        if question.reference in levels:  # as where the variable is mostly zero
            levels = np.quantile(variable.known[variable.known != question.reference], _LOW_AND_HIGH).tolist()
    return question.points([v for v in dict.fromkeys(levels) if v != question.reference][:_MOST_LEVELS_PROFILED])


def _profile(ax: Axes, question: Question, lags: list[int], alpha: float) -> None:
    from matplotlib.ticker import MaxNLocator

    values = _profiled_values(question)
    by_lag = np.array([replace(question, lags=(lag,)).frame(values, alpha).to_numpy() for lag in lags])
    for k, value in enumerate(values):
        (colour, dashes), (estimate, _, lower, upper) = figures.style_of(k), by_lag[:, k].T
        label = f"{question.variable.name} = {_shown(value)}"
        ax.plot(lags, estimate, color=RED if len(values) == 1 else colour, ls=dashes, lw=1.6, marker=".", label=label)
        ax.fill_between(lags, lower, upper, color=RED if len(values) == 1 else colour, alpha=0.15, lw=0)
    _no_effect(ax, question)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    figures.legend(ax)
    figures.finish(ax, "Lag", "", "One lag at a time")


def plot_effect(question: Question, at: Any, alpha: float, simultaneous: bool, fig: Figure | None, ax: Any) -> Figure:
    """On a single Axes of the caller's, only the total."""
    lags = sorted(question.lags or question.variable.lags_read)
    several = len(lags) > 1 and question.variable.can_be_split_by_lag
    count = 1 + (several and (ax is None or np.size(ax) > 1))
    axes = figures.panels(count, figures.new_figure(8.2, 3.4) if count == 2 and fig is None and ax is None else fig, ax)
    _total(axes[0], question, at, alpha, simultaneous, f"Total over {len(lags)} lags" * several)
    if count == 2:
        _profile(axes[1], question, lags, alpha)
    return figures.figure_of(axes[0])
