"""Diagnostics of the standardised residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from spbk_ts._typing import Array
from spbk_ts.inference.residuals import autocorrelations, paired_shares, standardised
from spbk_ts.plotting import figures
from spbk_ts.plotting.figures import BLUE, GREY, RED
from spbk_ts.state import State
from spbk_ts.timeline.steps import Steps

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def over_time(ax: Axes, state: State, rows: Array) -> Any:
    return figures.time_axis(ax, state.design.table.timeline.index_at(Steps(state.design.dates[rows])))


def in_time_style(state: State, width: float) -> dict[str, Any]:
    """A line for a lone series, and dots for those of a panel."""
    return {"ls": "", "marker": ".", "ms": 3, "mew": 0, "alpha": 0.5} if state.fit.formula.by else {"lw": width}


def plot_diagnostics(state: State, lags: int, fig: Figure | None, figsize: tuple[float, float] | None) -> Figure:
    """The four panels of statsmodels' `plot_diagnostics`, for the residuals over their volatility."""
    from matplotlib.ticker import MaxNLocator

    standard = standardised(state, np.random.default_rng(0))
    rows = figures.thinned(len(standard))
    series, histogram, quantiles, correlogram = figures.panels(4, fig or figures.new_figure(*(figsize or (7.5, 5.6))))
    series.plot(over_time(series, state, rows), standard[rows], color=BLUE, **in_time_style(state, 0.7))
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

    lags, reach = max(1, min(lags, int(state.design.rows_by_series.max()) - 1)), 1.96 / np.sqrt(len(standard))
    correlogram.bar(
        np.arange(1, lags + 1),
        autocorrelations(state, standard, lags) / np.sqrt(paired_shares(state, lags)),
        width=0.35,
        color=BLUE,
    )
    correlogram.axhspan(-reach, reach, color=BLUE, alpha=0.12, lw=0)
    correlogram.axhline(0, color=GREY, lw=0.5)
    correlogram.use_sticky_edges = False
    correlogram.xaxis.set_major_locator(MaxNLocator(integer=True))
    figures.finish(correlogram, "Lag", title="Correlogram")
    return figures.figure_of(series)
