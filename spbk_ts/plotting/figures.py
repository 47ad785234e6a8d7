"""What all figures share."""

from __future__ import annotations

import math
import textwrap
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which survives colour blindness. Lines also differ in dashes, for print.
BLUE, RED, GREEN, ORANGE, GREY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#666666"
COLOURS = (BLUE, RED, GREEN, ORANGE, "#CC79A7", "#56B4E9")
DASHES = ("-", "--", "-.", ":")
_MOST_POINTS = 2_000
_SMALL = 2.3, 1.85  # inches for each of many panels
_LETTERS_PER_INCH, _LABEL_OVERHANG = 13, 0.3  # at 10 points; and inches by which a label may be longer than its panel
_MANY_PANELS = 16


@cache
def _figure_class() -> type[Figure]:
    from matplotlib import pyplot
    from matplotlib.figure import Figure

    class ShownOnce(Figure):
        """A notebook would draw a returned figure twice: as the cell's value, and as an open figure."""

        def _repr_html_(self) -> Any:
            if "inline" in pyplot.get_backend():
                pyplot.close(self)
            return super()._repr_html_()

        def __reduce_ex__(self, protocol: Any) -> Any:
            return object.__new__, (Figure,), self.__getstate__()  # a local class cannot be pickled

    return ShownOnce


def new_figure(width: float, height: float) -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained", FigureClass=_figure_class())


def figure_of(ax: Axes) -> Figure:
    """The whole figure that holds the axes, also if they lie in a subfigure."""
    return ax.figure.figure


def single_axes(ax: Axes | None) -> Axes:
    return new_figure(6.5, 3.4).add_subplot() if ax is None else ax


def grid_shape(count: int) -> tuple[int, int]:
    """Rows and columns for so many panels."""
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4 if count <= 16 else 5
    return math.ceil(count / columns), columns


def _lay_out_by_rule(fig: Figure) -> dict[str, Any]:
    """Fixed margins, in inches. Working them out from the labels would take longer than all the drawing."""
    (width, height), gap = fig.get_size_inches(), 0.65
    fig.set_layout_engine("none")
    margins = {"left": 0.95 / width, "right": 1 - 0.15 / width, "bottom": 0.85 / height, "top": 1 - 0.5 / height}
    return margins | {"wspace": gap / (_SMALL[0] - 0.15 - gap), "hspace": 0.65 / (_SMALL[1] - 0.65)}


def share_vertical(axes: list[Axes], chosen: list[int]) -> None:
    """Join the vertical axes of some of a grid. Do it last: once they are joined, drawing in one rescales them all."""
    columns = grid_shape(len(axes))[1]
    for k in chosen[1:]:
        axes[k].sharey(axes[chosen[0]])
        axes[k].tick_params(labelleft=k % columns == 0 or k - 1 not in chosen)


def panels(count: int, fig: Figure | None, ax: Any = None) -> list[Axes]:
    """The caller's axes, or a grid of new ones."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) < count:
            raise SPBKError(f"There are {count} panels to draw but {len(axes)} axes. Pass more, or choose terms.")
        return axes[:count]
    (rows, columns), layout = grid_shape(count), dict[str, Any]()
    if fig is None:
        width, height = (4.6, 3.3) if count == 1 else (3.1, 2.8) if columns <= 3 else _SMALL
        fig = new_figure(width * columns + 0.3, height * rows + 0.3)
        if count > _MANY_PANELS:
            layout = _lay_out_by_rule(fig)
    cells = fig.add_gridspec(rows, columns, **layout)
    return [fig.add_subplot(cells[k]) for k in range(count)]


def fitting(key: str, text: str, inches: float) -> dict[str, Any]:
    """A label and its size. One that is longer than so many inches is made smaller, or goes on two lines."""
    room = max(int(inches * _LETTERS_PER_INCH), 8)
    if len(text) <= room or "\n" in text:
        return {key: text}
    if len(text) <= 1.3 * room:
        return {key: text, "fontsize": 10 * room / len(text)}
    lines = next(
        found
        for width in range(len(text) // 2, len(text) + 1)
        if len(found := textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)) <= 2
    )
    return {key: "\n".join(lines), "fontsize": max(min(9.0, 10 * room / max(map(len, lines))), 4.0)}


def finish(ax: Axes, xlabel: str = "", ylabel: str = "", title: str = "") -> None:
    """Label the axes with the text as typed (a $ starts no formula), and take the frame's clutter away."""
    box, (width, height) = ax.get_position(), figure_of(ax).get_size_inches()
    ax.set_xlabel(parse_math=False, **fitting("xlabel", xlabel, box.width * width + _LABEL_OVERHANG))
    ax.set_ylabel(parse_math=False, **fitting("ylabel", ylabel, box.height * height + _LABEL_OVERHANG))
    if title:
        ax.set_title(title, parse_math=False, fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize="small")


def ratio_axis(ax: Axes, log_span: float) -> None:
    """A logarithmic vertical axis with plain numbers, as many as a range of exp(`log_span`) has room for."""
    from matplotlib import ticker

    ax.set_yscale("log")
    steps = (1, 2, 5) if log_span < 4.6 else (1,)
    ax.yaxis.set_major_locator(
        ticker.MaxNLocator(6, steps=[1, 2, 5, 10]) if log_span < 1.6 else ticker.LogLocator(subs=steps, numticks=9)
    )
    ax.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.yaxis.set_minor_locator(ticker.NullLocator())


def legend(ax: Axes, **options: Any) -> None:
    """A legend without a frame, with the labels as typed."""
    made = ax.legend(frameon=False, fontsize="small", **options)
    for text in (made.get_title(), *made.get_texts()):
        text.set_parse_math(False)


def style_of(place: int) -> tuple[str, str]:
    """The colour and dashes of one among several lines."""
    return COLOURS[place % len(COLOURS)], DASHES[(place + place // 12) % len(DASHES)]


def key(ax: Axes, title: str, labels: list[str]) -> None:
    """A legend of lines in the order of their styles."""
    from matplotlib.lines import Line2D

    lines = [Line2D([], [], color=colour, ls=dashes) for colour, dashes in map(style_of, range(len(labels)))]
    small: dict[str, Any] = {
        "fontsize": "x-small",
        "title_fontsize": "x-small",
        "labelspacing": 0.2,
        "columnspacing": 0.8,
    }
    made = ax.legend(lines, labels, title=title, frameon=False, ncols=math.ceil(len(labels) / 4), **small)
    for text in (made.get_title(), *made.get_texts()):
        text.set_parse_math(False)


def thinned(count: int) -> Array:
    """Positions of at most a few thousand rows, evenly spread: more cannot be told apart."""
    return np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(int)


def rug(ax: Axes, x: Array) -> None:
    x = x[thinned(len(x))]
    opacity = float(np.clip(100 / len(x), 0.1, 0.6))
    ax.plot(
        x,
        np.full(len(x), 0.02),
        "|",
        color="black",
        ms=6,
        mew=0.6,
        alpha=opacity,
        transform=ax.get_xaxis_transform(),
    )


def plotting_grid(x: Array, low: float, high: float) -> Array:
    """Points across the fitted range, short of any outlier so far out that it would flatten the rest."""
    first, last = np.quantile(x[thinned(len(x))], [0.02, 0.98])
    near = first - 4 * (last - first), last + 4 * (last - first)
    if last > first and (low < near[0] or high > near[1]):
        shown = x[(x >= near[0]) & (x <= near[1])]
        low, high = shown.min(), shown.max()
    return np.linspace(low, high, 200)


def time_axis(ax: Axes, index: pd.Index) -> Any:
    """The index as values that matplotlib can place, with short date labels."""
    from matplotlib import dates

    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not isinstance(index, pd.DatetimeIndex):
        return index.to_numpy() if index.dtype.kind in "iuf" else np.arange(len(index))
    if ax.xaxis.have_units() and ax.has_data():  # pandas may have drawn here, and counts dates in its own way
        ax.autoscale(axis="x")
        return np.asarray(ax.xaxis.convert_units(index if hasattr(ax, "freq") else index.to_pydatetime()), float)
    locator = dates.AutoDateLocator(minticks=3, maxticks=9)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return index.tz_localize(None).to_numpy()
