"""The volatility through time, and against what moves it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.inference.news_impact import news_impact, own_lag_places
from spbk_ts.plotting import figures
from spbk_ts.plotting.figures import BLUE, GREY
from spbk_ts.report.residual_plots import in_time_style, over_time
from spbk_ts.report.time_axes import label_time
from spbk_ts.smoothing.curve import Curve
from spbk_ts.state import State

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 6


def _band(ax: Axes, x: Any, sigma: Array, log_error: Array) -> None:
    ax.fill_between(x, sigma / np.exp(1.96 * log_error), sigma * np.exp(1.96 * log_error), color=BLUE, alpha=0.2, lw=0)


def _errors(state: State) -> list[Curve]:
    shape = state.fit.noise.volatility.shape
    return [Curve(curve.nodes, error) for curve, error in zip(shape.curves, shape.errors, strict=False)]


def _draw(ax: Axes, at: Array, sigma: Array, log_error: Array | None, seen: Array) -> float:
    ax.plot(at, sigma, color=BLUE, lw=1.8)
    if log_error is not None:
        _band(ax, at, sigma, log_error)
    figures.rug(ax, seen)
    ax.set_xlim(at[0] - 0.03 * np.ptp(at), at[-1] + 0.03 * np.ptp(at))
    return float(sigma.max())


def _against_predictor(ax: Axes, state: State, j: int, x: Array) -> tuple[float, str]:
    fit, errors, volatility = state.fit, _errors(state), state.fit.noise.volatility
    curve = volatility.shape.curves[j]
    at = figures.plotting_grid(x, curve.nodes[0], curve.nodes[-1])
    error = np.hypot(errors[j](at), volatility.level_error) if errors else None
    top = _draw(ax, at, volatility.level * np.exp(curve(at)), error, x)
    if j < len(fit.formula.additive.smooth):
        label_time(ax, fit, fit.formula.additive.smooth[j])
    return top, fit.formula.additive.column_names[j]


def _against_shock(ax: Axes, state: State, lag: int) -> tuple[float, str]:
    """The interval is that of σ(X): the factor's coefficients have no standard errors."""
    fit, errors, seen = state.fit, _errors(state), state.innovations(state.resid)
    at, place = figures.plotting_grid(seen, seen.min(), seen.max()), own_lag_places(fit.formula).get(lag)
    own = errors[place](state.fitted.mean() + at) if errors and place is not None else 0 * at
    top = _draw(ax, at, news_impact(state, lag, at), np.hypot(own, fit.noise.volatility.level_error), seen)
    when = "The last shock" if lag == 1 else f"The shock {lag} steps before"
    return top, when if place is None else f"{when}, in {fit.formula.additive.column_names[place]}"


def _panels(state: State, fig: Figure | None) -> tuple[Figure, Any] | None:
    """Draw what moves the volatility most, below an empty place. A lag of the response acts on the factor as well."""
    volatility, given = state.fit.noise.volatility, state.predictors.additive
    spreads = [
        -curve(x).std()
        for curve, x in zip(volatility.shape.curves, given.take(figures.thinned(given.count)).columns(), strict=False)
    ]
    lags = {place: lag for lag, place in own_lag_places(state.fit.formula).items()} if volatility.persistence else {}
    first = [-1] * (volatility.persistence is not None)  # stands for the last shock
    others = [j for j in np.argsort(spreads).tolist() if lags.get(j) != 1][: _MOST_PANELS - len(first)]
    if not (chosen := first + sorted(others)):
        return None
    columns = {j: x for j, x in enumerate(given.columns()) if j in chosen}
    (down, across), axes, top = figures.grid_shape(len(chosen)), list[Any](), 0.0
    fig = figures.new_figure(7.5, 2.7 + 2.2 * down) if fig is None else fig
    cells = fig.add_gridspec(1 + down, across)
    above = fig.add_subplot(cells[0, :])
    for k, j in enumerate(chosen):
        axes.append(ax := fig.add_subplot(cells[1 + k // across, k % across], sharey=axes[0] if axes else None))
        height, label = (
            _against_shock(ax, state, lags.get(j, 1))
            if j < 0 or j in lags
            else _against_predictor(ax, state, j, columns[j])
        )
        figures.finish(ax, label, "" if k % across else "σ, others typical")
        top = max(top, height)
    axes[0].set_ylim(0, min(1.05 * axes[0].get_ylim()[1], 2 * top))
    return fig, above


def plot_volatility(state: State, fig: Figure | None, ax: Axes | None) -> Figure:
    """σ through time and, unless one pair of axes is given, against what moves it most."""
    fit, rows, errors = state.fit, figures.thinned(state.design.nobs), _errors(state)
    curves, shown = fit.noise.volatility.shape.curves, state.predictors.additive.take(rows)
    if ax is None and (made := _panels(state, fig)):
        fig, ax = made
    ax = fig.add_subplot() if ax is None and fig is not None else figures.single_axes(ax)
    time = over_time(ax, state, rows)
    ax.plot(time, np.abs(state.resid[rows]), ".", color=GREY, ms=4, mew=0, alpha=0.7, label="Absolute residual")
    ax.plot(time, state.volatility[rows], color=BLUE, label="Volatility", **in_time_style(state, 1.1))
    top = ax.get_ylim()[1]
    if not fit.formula.by and (errors or (not curves and fit.noise.law.additive)):
        variances = (error(x) ** 2 for error, x in zip(errors, shown.columns(), strict=False))
        _band(ax, time, state.volatility[rows], np.sqrt(sum(variances, fit.noise.volatility.level_error**2)))
    ax.set_ylim(0, top)
    figures.legend(ax, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    figures.finish(ax, "", f"Volatility of {fit.formula.response.name}")
    return figures.figure_of(ax)
