"""A panel for each component."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.formula.terms import Term
from spbk_ts.inference.groups import GroupTerm
from spbk_ts.inference.intervals import component_frame
from spbk_ts.inference.oracle import Truth, oracle_smoothers, true_components
from spbk_ts.plotting import figures
from spbk_ts.plotting.figures import GREEN, GREY, ORANGE, RED
from spbk_ts.report.group_plots import draw_groups
from spbk_ts.report.time_axes import label_time
from spbk_ts.state import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_LIMITS = ["lower", "upper"]
_MANY_LAGS = 6
_FLAT = 0.15  # of a panel's height


@dataclass(frozen=True)
class Layers:
    """What to draw besides the estimate and its interval."""

    alpha: float
    simultaneous: bool
    derivative: int
    partial_residuals: bool
    pilot: bool
    truth: Truth | None
    oracle: bool
    ratio: bool

    def shown(self, values: Any) -> Any:
        return np.exp(np.clip(values, -50, 50)) if self.ratio else values


def _on_the_link(fit: Fit, rows: Array) -> Array:
    """Working residuals, which average zero where the curve is right."""
    return (fit.response[rows] - fit.fitted[rows]) / fit.family.slope(fit.fitted[rows])


def _vertical_label(fit: Fit, layers: Layers) -> str:
    name, family = fit.formula.response.name, fit.family
    if layers.ratio and (family.ratio is None or layers.derivative):
        raise SPBKError("Ratios belong to the components under a log or logit link, and not to their derivatives.")
    if layers.ratio:
        return f"{family.ratio} of {name}"
    return f"{'Marginal effect' if layers.derivative else 'Effect'} on {family.on_link(name)}"


def _partial_residuals(fit: Fit, j: int) -> tuple[Array, Array]:
    """Under a multiplier z they are the curve plus e / z, at the rows whose z is large enough to show it."""
    given, by = fit.predictors, fit.predictors.multipliers.get(j)
    rows, z = np.arange(given.count), np.ones(given.count) if by is None else by.column
    rows = rows[np.abs(z) >= np.median(np.abs(z[z != 0]))]
    rows = rows[figures.thinned(len(rows))]
    x = given.smooth[j][rows]
    return x, fit.estimate.components[j].curve(x) + _on_the_link(fit, rows) / z[rows]


def _curve(
    ax: Axes, fit: Fit, j: int, layers: Layers, overlays: list[tuple[Any, dict[str, Any]]], place: int | None
) -> tuple[Array, float, Array]:
    """Draw one component, at its `place` among the levels of an interaction if it has any.

    Returns the values that the vertical axis must take in, its height if it is clear, and where it was drawn.
    """
    component, x = fit.estimate.components[j], fit.predictors.support(j)
    at = figures.plotting_grid(x, component.curve.nodes[0], component.curve.nodes[-1])
    at = np.union1d(at, np.clip(component.curve.nodes, at[0], at[-1]))  # the nodes crowd where there is detail
    alpha = fit.estimate.cov_type.normal_alpha(layers.alpha)
    frame = component_frame(component, at, alpha, derivative=layers.derivative)
    level, widest = f"{100 * (1 - layers.alpha):g}%", frame
    colour, dashes = figures.style_of(place or 0)
    label = "Estimate" if place is None else "_"
    ax.plot(at, layers.shown(frame["estimate"]), color=colour, ls=dashes, lw=1.8, label=label, zorder=4)

    def shade(limits: Any, alpha: float, label: str) -> None:
        ends = layers.shown(limits[_LIMITS].to_numpy().T)
        ax.fill_between(at, *ends, color=colour, alpha=alpha, lw=0, label="_" if place else label)

    shade(frame, 0.22 if place is None else 0.16, f"{level} interval")
    if layers.simultaneous:
        shade(widest := component_frame(component, at, alpha, True, layers.derivative), 0.1, f"{level} band")
    if layers.pilot:
        ax.plot(at, layers.shown(frame["pilot"]), color=ORANGE, lw=1.1, ls="-.", label="Pilot", zorder=3)

    # Limits flare where data are sparse; they may leave the panel there rather than squash the curve.
    low, high = np.quantile(x[figures.thinned(len(x))], [0.005, 0.995])
    shown = [frame["estimate"], widest[_LIMITS].to_numpy()[(at >= low) & (at <= high)].ravel()]
    core = np.concatenate(shown)
    leeway = 0.35 * np.ptp(core)
    shown.append(np.clip(widest[_LIMITS].to_numpy().ravel(), core.min() - leeway, core.max() + leeway))
    for function, style in overlays:
        shown.append(np.gradient(function(at), at) if layers.derivative else function(at))
        ax.plot(at, layers.shown(shown[-1]), lw=1.3, zorder=5, **style)
    if layers.partial_residuals:
        where, partial = _partial_residuals(fit, j)
        dots: dict[str, Any] = {
            "color": GREY if place is None else colour,
            "ms": 4 if len(where) < 600 else 2.5,
            "mew": 0,
        }
        ax.plot(where, layers.shown(partial), ".", **dots, alpha=0.55, label="Partial residuals", zorder=1)
        shown.append(np.quantile(partial, [0.005, 0.995]))
    clear = (np.abs(frame["estimate"]) > 3.5 * frame["std_err"]).any()
    return np.concatenate(shown), float(np.ptp(frame["estimate"])) if clear else np.inf, at


def _level_name(term: Term) -> str:
    names = [
        (coded.levels[0], coded.factor.levels[0] if coded.differ else None) for coded in term.factors if coded.levels
    ]
    return ", ".join(f"{level}" if baseline is None else f"{level} vs {baseline}" for level, baseline in names)


def _panel(
    ax: Axes, fit: Fit, curves: list[int], layers: Layers, overlays: dict[int, list[tuple[Any, dict[str, Any]]]]
) -> tuple[Array, float]:
    """Draw one term's curves. Returns the values that the vertical axis must take in, and their height if clear."""
    terms = [fit.formula.smooth[j] for j in curves]
    levels = ", ".join(coded.factor.name for coded in terms[0].factors if coded.levels)
    drawn = [_curve(ax, fit, j, layers, overlays[j], k if levels else None) for k, j in enumerate(curves)]
    shown, heights, places = zip(*drawn, strict=True)
    x, low, high = np.concatenate([fit.predictors.support(j) for j in curves]), *np.sort(np.hstack(places))[[0, -1]]
    ax.axhline(layers.shown(0), color=GREY, lw=0.5, zorder=0)
    figures.rug(ax, x)
    ax.set_xlim(low - 0.03 * (high - low), high + 0.03 * (high - low))
    if hidden := int(np.count_nonzero((x < low) | (x > high))):
        ax.set_title(f"{hidden} far value{'s' * (hidden > 1)} not shown", loc="right", fontsize="x-small", color=GREY)
    if levels:
        figures.key(ax, levels, list(map(_level_name, terms)))
    label_time(ax, fit, terms[0])
    return np.concatenate(shown), max(heights)


def _coefficient_label(term: Term, layers: Layers) -> str:
    what = "Ratio per unit" if layers.ratio else "Slope of the coefficient" if layers.derivative else "Coefficient"
    names = " × ".join(
        line.name.removeprefix("linear(")[: -1 if line.name.startswith("linear(") else None] for line in term.lines
    )
    return f"{what} of {names}" + "\n(centred)" * (term.centred and not layers.derivative)


def _sharing(effects: list[int], shown: list[Array], heights: list[float]) -> list[int]:
    """Those panels of effects that share a scale: all but those whose clear effect it would flatten."""
    return [k for k in effects if heights[k] >= _FLAT * np.ptp(np.concatenate([shown[j] for j in effects]))]


def _many_lags_hint(fit: Fit, chosen: list[int]) -> str | None:
    """If many of the panels are lags of one variable, where to find their sum."""
    lagged = (re.fullmatch(r"lag\((.*), \d+\)", fit.formula.smooth[j].name) for j in chosen)
    counts = Counter(found.group(1) for found in lagged if found)
    if not counts or (most := counts.most_common(1)[0])[1] < _MANY_LAGS:
        return None
    return f"For the total over these {most[1]} lags, and its profile, see plot_effect({most[0]!r})."


def plot_components(
    fit: Fit,
    chosen: list[int],
    of_groups: list[GroupTerm],
    layers: Layers,
    sharey: bool | None,
    fig: Figure | None,
    ax: Any,
) -> Figure:
    """Draw the chosen curves. Effects share a vertical axis by default; slopes and coefficients differ in units."""
    if of_groups and layers.derivative:
        raise SPBKError(f"{of_groups[0].name} has no derivative to draw.")
    if not (chosen or of_groups):
        raise SPBKError("There is no smooth term to plot. The linear terms' coefficients are in params.")
    if layers.oracle and layers.truth is None:
        raise SPBKError("The oracle smoother needs truth, a mapping of every term to its true function.")
    if layers.derivative and layers.partial_residuals:
        raise SPBKError("Partial residuals belong to the components, not to their derivatives.")
    ylabel = _vertical_label(fit, layers)
    truth = {} if layers.truth is None else true_components(fit, layers.truth, complete=layers.oracle)
    oracles = oracle_smoothers(fit, truth) if layers.oracle else []
    overlays: dict[int, list[tuple[Any, dict[str, Any]]]] = {
        j: [(truth[j], {"color": GREEN, "ls": "--", "label": "Truth"})] if j in truth else [] for j in chosen
    }
    for j in overlays if oracles else ():
        overlays[j].append((oracles[j][0], {"color": RED, "ls": ":", "label": "Oracle"}))
    smooth = fit.formula.smooth
    groups = [list(curves) for _, curves in groupby(chosen, lambda j: smooth[j].group)]
    axes, shown, heights = figures.panels(len(groups) + len(of_groups), fig, ax), [], []
    rows, columns = figures.grid_shape(len(axes))
    effects = [k for k, curves in enumerate(groups) if not smooth[curves[0]].lines]
    for k, (panel, curves) in enumerate(zip(axes, groups, strict=False)):
        values, height = _panel(panel, fit, curves, layers, overlays)
        shown.append(values)
        heights.append(height)
        term = smooth[curves[0]]
        labelled = k - 1 not in effects if ax is not None else k % columns == 0 or k - 1 not in effects
        label = ylabel if labelled and (ax is not None or rows < 3 or columns < 4) else ""
        figures.finish(panel, term.predictor.name, label if k in effects else _coefficient_label(term, layers))
    by_default = [] if layers.derivative else _sharing(effects, shown, heights)
    shared = by_default if sharey is None else list(range(len(groups) if sharey else 0))
    for panel, own in zip(axes[len(groups) :], of_groups, strict=True):
        draw_groups(panel, own, layers.alpha, ylabel, layers.shown)
    for k, panel in enumerate(axes[: len(groups)]):
        values = np.concatenate([shown[j] for j in shared]) if k in shared else shown[k]
        span = np.ptp(values) or 1
        if layers.ratio:
            figures.ratio_axis(panel, span)
        panel.set_ylim(*layers.shown(np.array([values.min() - 0.12 * span, values.max() + 0.06 * span])))
        if shared and k in effects and k not in shared and not panel.get_title("right"):
            panel.set_title("own scale", loc="right", fontsize="x-small", color=GREY)
    if ax is None and shared:
        figures.share_vertical(axes, shared)
    figure = figures.figure_of(axes[0])
    entries = {label: handle for a in axes for handle, label in zip(*a.get_legend_handles_labels(), strict=True)}
    if ax is None and rows >= 3 and columns >= 4:
        figure.supylabel(ylabel, parse_math=False, fontsize="medium")
    if ax is None and fig is None and (hint := _many_lags_hint(fit, chosen)):
        words: dict[str, Any] = {"fontsize": 9} | figures.fitting("t", hint, figure.get_figwidth())
        figure.supxlabel(parse_math=False, color=GREY, **words)
    if ax is None and fig is None:
        count = min(len(entries), 3 * columns)
        figure.legend(
            entries.values(),
            entries,
            loc="outside upper center" if figure.get_constrained_layout() else "upper center",
            ncols=count,
            frameon=False,
            fontsize="small",
        )
    elif len(entries) > 2:
        if levels := axes[0].get_legend():
            axes[0].add_artist(levels)
        axes[0].legend(entries.values(), entries, frameon=False, fontsize="x-small")
    return figure
