"""The volatility, and diagnostics of the standardised residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from spbk_ts._typing import Array
from spbk_ts.inference.residuals import autocorrelations, standardised
from spbk_ts.plotting import figures
from spbk_ts.plotting.figures import BLUE, GREY, RED
from spbk_ts.report.time_axes import label_time
from spbk_ts.smoothing.curve import Curve
from spbk_ts.state import State

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 6


def _over_time(ax: Axes, state: State, rows: Array) -> Any:
    return figures.time_axis(ax, state.design.table.timeline.index_at(state.design.rows)[rows])


def _band(ax: Axes, x: Any, sigma: Array, log_error: Array) -> None:
    ax.fill_between(x, sigma / np.exp(1.96 * log_error), sigma * np.exp(1.96 * log_error), color=BLUE, alpha=0.2, lw=0)


def plot_volatility(state: State, fig: Figure | None, ax: Axes | None) -> Figure:
    """σ through time and, unless one pair of axes is given, against the predictors that move it most."""
    fit, given, rows = state.fit, state.predictors.additive, figures.thinned(state.design.nobs)
    names, curves, shown = fit.formula.additive.column_names, fit.noise.volatility.shape.curves, given.take(rows)
    errors = [
        Curve(curve.nodes, error) for curve, error in zip(curves, fit.noise.volatility.shape.errors, strict=False)
    ]
    chosen = sorted(
        np.argsort([-curve(x).std() for curve, x in zip(curves, shown.columns(), strict=False)])[:_MOST_PANELS]
    )
    if ax is None and chosen:
        columns = {j: x for j, x in enumerate(given.columns()) if j in chosen}
        down, across = figures.grid_shape(len(chosen))
        fig = figures.new_figure(7.5, 2.7 + 2.2 * down) if fig is None else fig
        cells = fig.add_gridspec(1 + down, across)
        ax, first, top = fig.add_subplot(cells[0, :]), None, 0.0
        for k, j in enumerate(chosen):
            panel = fig.add_subplot(cells[1 + k // across, k % across], sharey=first)
            first = first or panel
            at = figures.plotting_grid(columns[j], curves[j].nodes[0], curves[j].nodes[-1])
            sigma = fit.noise.volatility.level * np.exp(curves[j](at))
            panel.plot(at, sigma, color=BLUE, lw=1.8)
            if errors:
                _band(panel, at, sigma, np.hypot(errors[j](at), fit.noise.volatility.level_error))
            top = max(top, sigma.max())
            figures.rug(panel, columns[j])
            panel.set_xlim(at[0] - 0.03 * np.ptp(at), at[-1] + 0.03 * np.ptp(at))
            if j < len(fit.formula.additive.smooth):
                label_time(panel, fit, fit.formula.additive.smooth[j])
            figures.finish(panel, names[j], "" if k % across else "σ, others typical")
        panel.set_ylim(0, min(1.05 * panel.get_ylim()[1], 2 * top))
    ax = fig.add_subplot() if ax is None and fig is not None else figures.single_axes(ax)
    time = _over_time(ax, state, rows)
    ax.plot(time, np.abs(state.resid[rows]), ".", color=GREY, ms=4, mew=0, alpha=0.7, label="Absolute residual")
    ax.plot(time, state.volatility[rows], color=BLUE, lw=1.1, label="Volatility")
    top = ax.get_ylim()[1]
    if errors or (not curves and fit.noise.law.additive):
        variances = (error(x) ** 2 for error, x in zip(errors, shown.columns(), strict=False))
        _band(ax, time, state.volatility[rows], np.sqrt(sum(variances, fit.noise.volatility.level_error**2)))
    ax.set_ylim(0, top)
    figures.legend(ax, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    figures.finish(ax, "", f"Volatility of {fit.formula.response.name}")
    return figures.figure_of(ax)


def plot_diagnostics(state: State, lags: int, fig: Figure | None, figsize: tuple[float, float] | None) -> Figure:
    """The four panels of statsmodels' `plot_diagnostics`, for the residuals over their volatility."""
    from matplotlib.ticker import MaxNLocator

    standard = standardised(state, np.random.default_rng(0))
    rows = figures.thinned(len(standard))
    series, histogram, quantiles, correlogram = figures.panels(4, fig or figures.new_figure(*(figsize or (7.5, 5.6))))
    series.plot(_over_time(series, state, rows), standard[rows], color=BLUE, lw=0.7)
    series.axhline(0, color=GREY, lw=0.5)
    figures.finish(series, title=f"{'Standardised' if state.fit.noise.law.additive else 'Quantile'} residuals")

    ordered = np.sort(standard)
    at = np.linspace(min(ordered[0], -3.5), max(ordered[-1], 3.5), 400)
    histogram.hist(ordered, 30, range=(at[0], at[-1]), density=True, color=BLUE, alpha=0.4)
    histogram.plot(at, np.exp(-(at**2) / 2) / np.sqrt(2 * np.pi), color=RED, lw=1.3, label="N(0, 1)")
    figures.legend(histogram)
    figures.finish(histogram, title="Histogram")

    normal = ndtri((rows + 0.5) / len(ordered))
    quantiles.plot(normal, ordered[rows], ".", color=BLUE, ms=4)
    quantiles.plot(normal[[0, -1]], normal[[0, -1]], color=RED, lw=1)
    figures.finish(quantiles, "Normal quantiles", "Sample quantiles", "Normal Q-Q")

    lags, reach = max(1, min(lags, len(standard) - 1)), 1.96 / np.sqrt(len(standard))
    correlogram.bar(np.arange(1, lags + 1), autocorrelations(state, standard, lags), width=0.35, color=BLUE)
    correlogram.axhspan(-reach, reach, color=BLUE, alpha=0.12, lw=0)
    correlogram.axhline(0, color=GREY, lw=0.5)
    correlogram.use_sticky_edges = False
    correlogram.xaxis.set_major_locator(MaxNLocator(integer=True))
    figures.finish(correlogram, "Lag", title="Correlogram")
    return figures.figure_of(series)
