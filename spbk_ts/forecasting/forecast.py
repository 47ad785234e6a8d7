"""A simulated forecast."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError, SPBKWarning
from spbk_ts.forecasting.cautions import cautions_about, observed
from spbk_ts.forecasting.future import Future, Starts, make_future, named_in
from spbk_ts.forecasting.paths import Paths, path_quantiles, simulate
from spbk_ts.forecasting.random_inputs import draw_inputs
from spbk_ts.formula.syntax import bare_column
from spbk_ts.inference.stability import below_zero
from spbk_ts.noise.laws import Values
from spbk_ts.plotting import figures
from spbk_ts.plotting.forecasts import chosen_series, fan_chart, of_series
from spbk_ts.state import Fit, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PATHS = 5_000
_MOST_PANELS = 6
_SUMMARY_COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
# A forecast that does not keep its paths keeps the quantiles at these shares, which bound the usual intervals.
_LOWER_SHARES = (0.0005, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.125, 0.15, 0.16, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45)
KEPT_SHARES = [*_LOWER_SHARES, 0.5, *(1 - share for share in _LOWER_SHARES[::-1])]


class _Usual(int):
    """A default that reads as its number, but can be told from the same number when a caller gives that."""


USUAL_PATHS = _Usual(PATHS)  # fewer in a large panel


class Forecast:
    """The distribution of the future, from `SPBKResults.get_forecast`.

    Attributes
    ----------
    paths : DataFrame
        A row for each future date, in a panel for each series and date, and a column for each simulated path.
    predicted_mean : Series
        The mean over the paths.
    se_mean : Series
        Their standard deviation, which statsmodels calls the standard error of the forecast.
    notes : tuple of str
        What a reader should know about these paths.
    """

    notes: tuple[str, ...] = ()
    _values: Values = "real"

    def __init__(
        self, paths: pd.DataFrame, history: pd.Series, notes: Iterable[str] = (), kind: Values = "real"
    ) -> None:
        self.paths, self._history, self.notes, self._values = paths, history, tuple(notes), kind
        values = paths.to_numpy()
        self.predicted_mean = pd.Series(values.mean(axis=1), paths.index, name=history.name)
        self.se_mean = pd.Series(values.std(axis=1), paths.index, name="mean_se")

    def __repr__(self) -> str:
        table = self.summary_frame().to_string(float_format="{:.4g}".format, max_rows=12)
        return "\n".join(
            [f"Forecast of {self._history.name}", table, *(textwrap.fill(note, 78) for note in self.notes)]
        )

    def quantile(self, q: Any = 0.5) -> pd.Series | pd.DataFrame:
        """A Series for one probability, or a frame with a column for each of several."""
        shares = [arguments.probability("q", share) for share in np.ravel(q).tolist()]
        frame = pd.DataFrame(self._quantiles(shares).T, self.predicted_mean.index, shares)
        return frame if np.ndim(q) else frame[shares[0]]

    def _quantiles(self, shares: list[float]) -> Array:
        return path_quantiles(self.paths.to_numpy(), shares, self._values)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The central interval that holds a share 1 − alpha of the paths at each date."""
        alpha = arguments.probability("alpha", alpha)
        return self.quantile([alpha / 2, 1 - alpha / 2]).set_axis(["lower", "upper"], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, standard deviation and limits, under statsmodels' column names."""
        alpha = arguments.probability("alpha", alpha)
        columns = [
            self.predicted_mean.to_numpy(),
            self.se_mean.to_numpy(),
            *self._quantiles([alpha / 2, 1 - alpha / 2]),
        ]
        return pd.DataFrame(np.transpose(columns), self.predicted_mean.index, _SUMMARY_COLUMNS)

    def plot(self, ax: Axes | None = None, history: int | None = None, *, series: Any = None) -> Figure:
        """A fan chart with 50%, 80% and 95% intervals, after the last `history` observations.

        Of a yes-or-no series it shows the chance of a yes. Of a panel it shows one `series` or a list of them; by
        default the first six, or on `ax` the first.
        """
        fans = {level: self.conf_int(1 - level) for level in (0.95, 0.8, 0.5)}
        keys = chosen_series(self.predicted_mean.index, series, _MOST_PANELS if ax is None else 1)
        for key, axes in zip(keys, [ax] if len(keys) == 1 else figures.panels(len(keys), None, ax), strict=True):
            past, mean = of_series(self._history, key), of_series(self.predicted_mean, key)
            count = max(40, 3 * len(mean)) if history is None else arguments.whole("history", history)
            limits = {level: of_series(frame, key).to_numpy() for level, frame in fans.items()}
            figure = fan_chart(past.iloc[-count:], mean, limits, self._values, axes, key, alone=len(keys) == 1)
        return figure


class SummarisedForecast(Forecast):
    """One whose paths would not fit in memory. It keeps their means, standard deviations and some quantiles."""

    def __init__(self, table: Array, index: pd.Index, history: pd.Series, notes: Iterable[str], kind: Values) -> None:
        """`table` has a row of means, one of standard deviations, and one for each of the kept shares."""
        self._history, self.notes, self._values, self._kept = history, tuple(notes), kind, table[2:]
        self.predicted_mean, self.se_mean = (
            pd.Series(table[0], index, name=history.name),
            pd.Series(table[1], index, name="mean_se"),
        )

    @property
    def paths(self) -> pd.DataFrame:  # type: ignore[override]
        raise SPBKError(
            "These paths would not fit in memory together, so only their means and quantiles were kept. Ask for fewer "
            "paths or steps; or for some of the series, with results.apply(their_rows)."
        )

    def _quantiles(self, shares: list[float]) -> Array:
        """Between the kept ones, they are interpolated on the normal law's scale."""
        places = np.interp(ndtri(shares), ndtri(KEPT_SHARES), np.arange(len(KEPT_SHARES))).round(9)
        below, above, part = np.floor(places).astype(int), np.ceil(places).astype(int), places[:, None] % 1
        found = (1 - part) * self._kept[below] + part * self._kept[above]
        return found if self._values == "real" else np.rint(found)


def _weight_notes(fit: Fit, future: Future) -> list[str]:
    name, law, weights = fit.formula.weights, fit.noise.law, fit.predictors.weights
    if name is None or weights is None or not np.ptp(weights) or law.values != "real" or not law.weight_power:
        return []
    if name in future.columns and not pd.isna(future.columns[name]).any():
        return []
    return [f"Steps without a weight get {law.usual_weight:.4g}, as in the last rows. Give {name!r} in exog to set it."]


def notes_on(fit: Fit, future: Future, found: Paths, cautions: dict[Any, str], negative: str | None) -> list[str]:
    notes = [*cautions.values(), *filter(None, [negative])]
    notes += [
        f"{name} was constant in this series, so its future values have no effect." for name in fit.formula.dropped
    ]
    return [*notes, *_weight_notes(fit, future), *(note for note in found.limits.notes().values() if note not in notes)]


def kind_of_values(fit: Fit, level: bool) -> Values:
    return "real" if level and bare_column(fit.formula.response.code) is None else fit.noise.law.values


def make_forecast(
    state: State, steps: Any, exog: Any, paths: int, level: bool, rng: np.random.Generator
) -> tuple[Forecast, dict[type[SPBKWarning], str]]:
    """Simulate from the end of the state's data. Also returns what the caller must be warned of."""
    fit, table, timeline = state.fit.with_given(named_in(exog)), state.design.table, state.design.table.timeline
    fit.check_functions()
    future = make_future(fit.formula, table, steps, exog)
    start, inputs = Starts.one(state.history, len(table), future), draw_inputs(fit, len(future.labels), paths, rng)
    found = simulate(fit, table, start, inputs, level)
    name, past = observed(fit.formula, state.design, level)
    cautions = cautions_about(fit, found, past, future.labels)
    notes = notes_on(
        fit, future, found, cautions, below_zero(name, past, float((found.values[0] < 0).mean(axis=1).max()))
    )
    frame = pd.DataFrame(found.values[0], future.labels, pd.RangeIndex(paths, name="path"), copy=False)
    history = pd.Series(past[timeline.steps.where], timeline.index, name=name)
    return Forecast(frame, history, notes, kind_of_values(fit, level)), cautions
