"""The levels, slopes or curves of groups, around the common one."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from spbk_ts.inference.groups import GroupTerm
from spbk_ts.plotting import figures
from spbk_ts.plotting.figures import BLUE, GREY, ORANGE
from spbk_ts.report.time_axes import label_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN, _MOST_NAMED = 100, 12


def _spread_out(count: int) -> Any:
    return np.linspace(0, count - 1, min(count, _MOST_DRAWN)).round().astype(int)


def _ranked(ax: Axes, term: GroupTerm, alpha: float, shown: Callable[[Any], Any]) -> None:
    """Points with their intervals, from the lowest up. Levels are departures, and slopes are totals."""
    frame, prefix = term.frame(None, alpha), "" if term.term is None else "total_"
    centre = frame["total" if prefix else "estimate"].sort_values()
    ranks = _spread_out(len(centre))
    frame, values = frame.loc[centre.index[ranks]], shown(centre.iloc[ranks])
    ax.vlines(ranks, shown(frame[f"{prefix}lower"]), shown(frame[f"{prefix}upper"]), color=ORANGE, lw=0.9, alpha=0.6)
    ax.plot(ranks, values, ".", color=ORANGE, ms=4, label="Each group")
    ax.axhline(shown(centre.iloc[0] - frame["estimate"].iloc[0]), color=BLUE, lw=1.8, label="Estimate")
    named = ranks if len(ranks) <= _MOST_NAMED else ranks[np.linspace(0, len(ranks) - 1, 5).round().astype(int)]
    labels = [str(label) for label in centre.index[named]]
    ax.set_xticks(named, labels, parse_math=False, rotation=90 * (sum(map(len, labels)) > 28))


def _curves(ax: Axes, term: GroupTerm, alpha: float, shown: Callable[[Any], Any]) -> None:
    """Each group's over the range of its own values."""
    x, codes = term.values, term.fit.predictors.groupings[term.k].codes
    at = figures.plotting_grid(x, x.min(), x.max())
    frame = term.frame(at, alpha)
    totals, own = (frame[name].to_numpy().reshape(-1, len(at)) for name in ("total", "estimate"))
    for rank, group in enumerate(chosen := _spread_out(codes.max() + 1)):
        low, high = np.clip(np.quantile(x[codes == group], [0, 1]), at[0], at[-1])
        seen = np.union1d(at[(at > low) & (at < high)], [low, high])
        style: dict[str, Any] = {"lw": 0.8, "alpha": float(np.clip(20 / len(chosen), 0.3, 0.8))}
        ax.plot(
            seen, shown(np.interp(seen, at, totals[group])), color=ORANGE, label="_" if rank else "Each group", **style
        )
    ax.plot(at, shown(totals[0] - own[0]), color=BLUE, lw=1.8, label="Estimate")
    ax.axhline(shown(0), color=GREY, lw=0.5, zorder=0)
    if term.term is not None:
        label_time(ax, term.fit, term.term)


def draw_groups(ax: Axes, term: GroupTerm, alpha: float, ylabel: str, shown: Callable[[Any], Any]) -> None:
    """`shown` turns an effect into what is drawn."""
    (_curves if term.is_curve else _ranked)(ax, term, alpha, shown)
    if (count := len(term.labels)) > _MOST_DRAWN:
        ax.set_title(f"{_MOST_DRAWN} of {count:,} shown", loc="right", fontsize="x-small", color=GREY)
    slopes = term.term is not None and not term.is_curve
    figures.finish(ax, term.name + ", ranked" * (not term.is_curve), "Slope" if slopes else ylabel)
