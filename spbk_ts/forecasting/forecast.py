"""A simulated forecast."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts.exceptions import SPBKWarning
from spbk_ts.forecasting.cautions import cautions_about, observed
from spbk_ts.forecasting.future import Future, Start, make_future, named_in
from spbk_ts.forecasting.paths import path_quantiles, simulate
from spbk_ts.forecasting.random_inputs import draw_inputs
from spbk_ts.formula.syntax import bare_column
from spbk_ts.inference.stability import below_zero
from spbk_ts.noise.laws import Values
from spbk_ts.plotting.forecasts import fan_chart
from spbk_ts.state import Fit, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PATHS = 5_000


class Forecast:
    """The distribution of the future, from `SPBKResults.get_forecast`.

    Attributes
    ----------
    paths : DataFrame
        A row for each future date and a column for each simulated path.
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
        frame = pd.DataFrame(path_quantiles(self.paths.to_numpy(), shares, self._values).T, self.paths.index, shares)
        return frame if np.ndim(q) else frame[shares[0]]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The central interval that holds a share 1 − alpha of the paths at each date."""
        alpha = arguments.probability("alpha", alpha)
        return self.quantile([alpha / 2, 1 - alpha / 2]).set_axis(["lower", "upper"], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, standard deviation and limits, under statsmodels' column names."""
        parts = [
            self.predicted_mean.rename("mean"),
            self.se_mean,
            self.conf_int(alpha).add_prefix("mean_ci_"),
        ]
        return pd.concat(parts, axis=1)

    def plot(self, ax: Axes | None = None, history: int | None = None) -> Figure:
        """A fan chart with 50%, 80% and 95% intervals, after the last `history` observations.

        Of a yes-or-no series it shows the chance of a yes.
        """
        count = max(40, 3 * len(self.paths)) if history is None else arguments.whole("history", history)
        fans = {level: self.conf_int(1 - level).to_numpy() for level in (0.95, 0.8, 0.5)}
        return fan_chart(self._history.iloc[-count:], self.predicted_mean, fans, self._values, ax)


def _weight_notes(fit: Fit, future: Future) -> list[str]:
    name, law, weights = fit.formula.weights, fit.noise.law, fit.predictors.weights
    if name is None or weights is None or not np.ptp(weights) or law.values != "real" or not law.weight_power:
        return []
    if name in future.columns and not pd.isna(future.columns[name]).any():
        return []
    return [f"Steps without a weight get {law.usual_weight:.4g}, as in the last rows. Give {name!r} in exog to set it."]


def make_forecast(
    state: State, steps: Any, exog: Any, paths: int, level: bool, rng: np.random.Generator
) -> tuple[Forecast, dict[type[SPBKWarning], str]]:
    """Simulate from the end of the state's data. Also returns what the caller must be warned of."""
    fit, table, timeline = state.fit.with_given(named_in(exog)), state.design.table, state.design.table.timeline
    fit.check_functions()
    future = make_future(fit.formula, table, steps, exog)
    start, inputs = Start(state.history, len(table), future), draw_inputs(fit, len(future.labels), paths, rng)
    found = simulate(fit, table, [start], inputs, level)
    name, past = observed(fit.formula, state.design, level)
    cautions = cautions_about(fit, found, past, future.labels)
    notes = [
        *cautions.values(),
        *filter(None, [below_zero(name, past, float((found.values[0] < 0).mean(axis=1).max()))]),
    ]
    notes += [
        f"{name} was constant in this series, so its future values have no effect." for name in fit.formula.dropped
    ]
    notes += [*_weight_notes(fit, future), *(note for note in found.limits.notes().values() if note not in notes)]
    frame = pd.DataFrame(found.values[0], future.labels, pd.RangeIndex(paths, name="path"), copy=False)
    kind = "real" if level and bare_column(fit.formula.response.code) is None else fit.noise.law.values
    return Forecast(frame, pd.Series(past[timeline.steps.where], timeline.index, name=name), notes, kind), cautions
