"""The fan chart and the impulse responses."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.plotting import figures
from spbk_ts.plotting.figures import BLUE, COLOURS, DASHES, GREY, RED
from spbk_ts.timeline.dates import read_times, show

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _chance_chart(ax: Axes, x: Array, history: pd.Series, mean: pd.Series) -> None:
    ax.plot(x[: len(history)], history, "o", color="black", ms=3, mew=0, label="Observed")
    ax.plot(x[len(history) :], mean, color=BLUE, lw=1.8, marker="o", ms=3, label="Chance")
    ax.fill_between(x[len(history) :], 0, mean, color=BLUE, alpha=0.15, lw=0)
    ax.set_ylim(-0.05, 1.05)


def _fans(ax: Axes, x: Array, history: pd.Series, mean: pd.Series, fans: dict[float, Array], whole: bool) -> None:
    """Whole numbers are drawn as steps, where there are few enough to see."""
    from matplotlib.ticker import MaxNLocator

    ahead, last = x[len(history) - 1 :], history.iloc[-1]
    stepped = whole and max(limits.max() for limits in fans.values()) <= 50
    style = "steps-mid" if stepped else "default"
    ax.plot(x[: len(history)], history, color="black", lw=1.1, drawstyle=style, label="Observed")
    ax.plot(ahead, np.append(last, mean), color=BLUE, lw=1.8, label="Mean")
    for depth, (level, limits) in enumerate(fans.items()):
        lower, upper = np.vstack([[last, last], limits]).T
        shade = 1 - (1 - np.array([0.0, 0.447, 0.698])) * (0.15 + 0.17 * depth)  # opaque, so that the legend matches
        step: Any = "mid" if stepped else None
        ax.fill_between(ahead, lower, upper, color=tuple(shade), lw=float(stepped), step=step, label=f"{level:.0%}")
    if whole:
        ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))


def chosen_series(index: pd.Index, series: Any, count: int) -> list[Any]:
    """The keys of some series of an index by series and date, by default the first so many; [None] if it has none."""
    if not isinstance(index, pd.MultiIndex):
        if series is not None:
            raise SPBKError("series= chooses among the series of a panel, and this is a single series.")
        return [None]
    keys = index.droplevel(-1).unique()
    chosen = list(keys[:count]) if series is None else series if isinstance(series, list) else [series]
    if not chosen or (unknown := [key for key in chosen if key not in keys]):
        raise SPBKError(
            f"There is no series {unknown[0] if chosen else series!r} here. The first is {keys.tolist()[0]!r}."
        )
    return chosen


def of_series(table: Any, key: Any) -> Any:
    """The rows of one series, on their dates."""
    return (
        table
        if key is None
        else table[table.index.droplevel(-1).isin([key])].droplevel(list(range(table.index.nlevels - 1)))
    )


def _title(key: Any) -> str:
    return "" if key is None else ", ".join(map(str, key if isinstance(key, tuple) else [key]))


def fan_chart(
    history: pd.Series, mean: pd.Series, fans: dict[float, Array], values: str, ax: Axes | None, key: Any, alone: bool
) -> Figure:
    """The recent past, then the mean inside intervals that fan out from the last observation.

    `values` says whether they are real, whole or binary. A series of a panel has a `key`. Unless it is drawn `alone`,
    it shares the figure's legend.
    """
    ax = figures.single_axes(ax)
    if mean.index.name == "step" or history.index.dtype.kind == "O" and not isinstance(mean.index, pd.PeriodIndex):
        x, xlabel = np.arange(1 - len(history), len(mean) + 1), "Steps ahead"
    else:
        x, xlabel = figures.time_axis(ax, history.index.append(mean.index)), ""
    if values == "binary":
        _chance_chart(ax, x, history, mean)
    else:
        _fans(ax, x, history, mean, fans, values == "whole")
    figure = figures.figure_of(ax)
    if alone:
        figures.legend(ax, ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1))
        figures.finish(ax, xlabel, str(history.name) + f" in {_title(key)}" * (key is not None))
        return figure
    if not figure.legends:
        figure.legend(
            *ax.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False, fontsize="small"
        )
    figures.finish(ax, xlabel, str(history.name), _title(key))
    return figure


def response_plot(
    responses: pd.DataFrame, limits: pd.DataFrame | None, title: str, shocked: str, points: bool, ax: Axes | None
) -> Figure:
    """A line for each column: the colour tells the shock if there are several, and the dashes tell the history.

    As `points` with bars, they stand out against lines of the same colours.
    """
    from matplotlib.ticker import MaxNLocator

    ax = figures.single_axes(ax)
    shocks, steps = responses.columns.get_level_values("shock").nunique(), responses.index.to_numpy()
    for k, (key, values) in enumerate(responses.items()):
        several = isinstance(key, tuple)
        label = f"{key[1]:+.3g} after {show(key[0])}" if several else f"{key:+.3g}"
        dashes = DASHES[(k // shocks if several else k) % len(DASHES)]
        colour = COLOURS[(k % shocks if shocks > 1 else k) % len(COLOURS)]
        ends = () if limits is None else [limits[side].iloc[:, k] for side in ("lower", "upper")]
        if points:
            beside = steps + 0.3 * (k - (shocks - 1) / 2) / shocks
            ax.plot(
                beside, values, "oDs^"[k % 4], color=colour, mfc="white", ms=4, label=f"{label}, projected", zorder=4
            )
            ax.vlines(beside, *ends, color=colour, lw=0.9)
            continue
        ax.plot(steps, values, color=colour, ls=dashes, lw=1.6, label=label)
        if ends:
            ax.fill_between(steps, *ends, color=colour, alpha=0.15, lw=0)
    ax.axhline(0, color=GREY, lw=0.5, zorder=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    heading = textwrap.fill(f"Shock to {shocked}" if shocked else "Shock", 22)
    figures.legend(ax, title=heading, title_fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    figures.finish(ax, "Steps after the shock", title)
    return figures.figure_of(ax)


def backtest_plot(table: pd.DataFrame, step: int, alpha: float, name: str, key: Any, ax: Axes | None) -> Figure:
    ax = figures.single_axes(ax)
    times = read_times(table.index)
    x = figures.time_axis(ax, table.index if times is None else times)
    binary = table[["actual", "lower", "upper"]].isin([0, 1]).all(axis=None)
    style: dict[str, Any] = {"ls": "", "marker": "."} if binary else {"marker": "." if len(x) < 60 else ""}
    ax.plot(x, table["actual"], color="black", lw=1.1, label="Actual", zorder=4, **style)
    ax.plot(x, table["forecast"], color=BLUE, lw=1.6, label=f"{step} step{'s' * (step > 1)} ahead", zorder=3)
    if not binary:
        level = f"{100 * (1 - alpha):g}%"
        ax.fill_between(x, table["lower"], table["upper"], color=BLUE, alpha=0.2, lw=0, label=level)
    ax.plot(x, table["linear_forecast"], color=RED, lw=1.1, ls="--", label="Baseline")
    figures.legend(ax, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    figures.finish(ax, "", name + f" in {_title(key)}" * (key is not None))
    return figures.figure_of(ax)
