"""A panel for each component."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.inference.intervals import component_frame
from spbk_ts.inference.oracle import Truth, oracle_smoothers, true_components
from spbk_ts.plotting import figures
from spbk_ts.plotting.figures import BLUE, GREEN, GREY, ORANGE, RED
from spbk_ts.report.time_axes import label_time
from spbk_ts.state import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_LIMITS = ["lower", "upper"]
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
    scaled = name if family.link == "identity" else f"{family.link} {name}"
    return f"{'Marginal effect' if layers.derivative else 'Effect'} on {scaled}"


def _panel(
    ax: Axes, fit: Fit, j: int, layers: Layers, overlays: list[tuple[Any, dict[str, Any]]]
) -> tuple[Array, float]:
    """Draw one component. Returns the values that the vertical axis must take in, and its height if it is clear."""
    component, x = fit.estimate.components[j], fit.predictors.smooth[j]
    at = figures.plotting_grid(x, component.curve.nodes[0], component.curve.nodes[-1])
    at = np.union1d(at, np.clip(component.curve.nodes, at[0], at[-1]))  # the nodes crowd where there is detail
    frame = component_frame(component, at, layers.alpha, derivative=layers.derivative)
    level, widest = f"{100 * (1 - layers.alpha):g}%", frame
    ax.plot(at, layers.shown(frame["estimate"]), color=BLUE, lw=1.8, label="Estimate", zorder=4)
    ax.fill_between(
        at, *layers.shown(frame[_LIMITS].to_numpy().T), color=BLUE, alpha=0.22, lw=0, label=f"{level} interval"
    )
    if layers.simultaneous:
        widest = component_frame(component, at, layers.alpha, True, layers.derivative)
        ax.fill_between(
            at, *layers.shown(widest[_LIMITS].to_numpy().T), color=BLUE, alpha=0.1, lw=0, label=f"{level} band"
        )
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
        rows = figures.thinned(len(x))
        partial = component.curve(x[rows]) + _on_the_link(fit, rows)
        ax.plot(
            x[rows],
            layers.shown(partial),
            ".",
            color=GREY,
            ms=4 if len(rows) < 600 else 2.5,
            mew=0,
            alpha=0.55,
            label="Partial residuals",
            zorder=1,
        )
        shown.append(np.quantile(partial, [0.005, 0.995]))
    ax.axhline(layers.shown(0), color=GREY, lw=0.5, zorder=0)
    figures.rug(ax, x)
    margin = 0.03 * (at[-1] - at[0])
    ax.set_xlim(at[0] - margin, at[-1] + margin)
    if hidden := int(np.count_nonzero((x < at[0]) | (x > at[-1]))):
        ax.set_title(f"{hidden} far value{'s' * (hidden > 1)} not shown", loc="right", fontsize="x-small", color=GREY)
    label_time(ax, fit, fit.formula.smooth[j])
    clear = (np.abs(frame["estimate"]) > 3.5 * frame["std_err"]).any()
    return np.concatenate(shown), float(np.ptp(frame["estimate"])) if clear else np.inf


def _sharing(shown: list[Array], heights: list[float]) -> list[int]:
    """The panels that share a scale: all but those whose clear effect it would flatten."""
    span = np.ptp(np.concatenate(shown))
    return [k for k, height in enumerate(heights) if height >= _FLAT * span]


def plot_components(
    fit: Fit, chosen: list[int], layers: Layers, sharey: bool | None, fig: Figure | None, ax: Any
) -> Figure:
    """Draw the chosen smooth terms. Effects share a vertical axis by default; slopes differ in units, so do not."""
    if not chosen:
        raise SPBKError("There is no smooth term to plot. The linear terms' coefficients are in params.")
    if layers.oracle and layers.truth is None:
        raise SPBKError("The oracle smoother needs truth, a mapping of every term to its true function.")
    if layers.derivative and layers.partial_residuals:
        raise SPBKError("Partial residuals belong to the components, not to their derivatives.")
    ylabel = _vertical_label(fit, layers)
    truth = {} if layers.truth is None else true_components(fit, layers.truth, complete=layers.oracle)
    oracles = oracle_smoothers(fit, truth) if layers.oracle else []
    axes, shown, heights = figures.panels(len(chosen), fig, ax), [], []
    rows, columns = figures.grid_shape(len(chosen))
    for k, (panel, j) in enumerate(zip(axes, chosen, strict=True)):
        overlays: list[tuple[Any, dict[str, Any]]] = []
        if j in truth:
            overlays.append((truth[j], {"color": GREEN, "ls": "--", "label": "Truth"}))
        if oracles:
            overlays.append((oracles[j][0], {"color": RED, "ls": ":", "label": "Oracle"}))
        values, height = _panel(panel, fit, j, layers, overlays)
        shown.append(values)
        heights.append(height)
        labelled = k == 0 if ax is not None else k % columns == 0 and (rows < 3 or columns < 4)
        figures.finish(panel, fit.formula.smooth[j].name, ylabel if labelled else "")
    by_default = [] if layers.derivative else _sharing(shown, heights)
    shared = by_default if sharey is None else list(range(len(axes) if sharey else 0))
    for k, panel in enumerate(axes):
        values = np.concatenate([shown[j] for j in shared]) if k in shared else shown[k]
        span = np.ptp(values) or 1
        if layers.ratio:
            figures.ratio_axis(panel, span)
        panel.set_ylim(*layers.shown(np.array([values.min() - 0.12 * span, values.max() + 0.06 * span])))
        if shared and k not in shared and not panel.get_title("right"):
            panel.set_title("own scale", loc="right", fontsize="x-small", color=GREY)
    if ax is None and shared:
        figures.share_vertical(axes, shared)
    figure = figures.figure_of(axes[0])
    entries = {label: handle for a in axes for handle, label in zip(*a.get_legend_handles_labels(), strict=True)}
    if ax is None and rows >= 3 and columns >= 4:
        figure.supylabel(ylabel, parse_math=False, fontsize="medium")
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
        axes[0].legend(entries.values(), entries, frameon=False, fontsize="x-small")
    return figure
