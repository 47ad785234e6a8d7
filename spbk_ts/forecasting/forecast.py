"""A simulated forecast."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts.forecasting.future import make_future
from spbk_ts.forecasting.paths import draw_innovations, simulate
from spbk_ts.formula.inverse import driven_columns
from spbk_ts.formula.terms import as_numbers
from spbk_ts.plotting.forecasts import fan_chart
from spbk_ts.state import State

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
    """

    def __init__(self, paths: pd.DataFrame, history: pd.Series) -> None:
        self.paths, self._history = paths, history
        values = paths.to_numpy()
        self.predicted_mean = pd.Series(values.mean(axis=1), paths.index, name=history.name)
        self.se_mean = pd.Series(values.std(axis=1), paths.index, name="mean_se")

    def quantile(self, q: Any = 0.5) -> pd.Series | pd.DataFrame:
        """A Series for one probability, or a frame with a column for each of several."""
        shares = [arguments.probability("q", share) for share in np.ravel(q).tolist()]
        frame = pd.DataFrame(np.quantile(self.paths.to_numpy(), shares, axis=1).T, self.paths.index, shares)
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
        """A fan chart with 50%, 80% and 95% intervals, after the last `history` observations."""
        count = max(40, 3 * len(self.paths)) if history is None else arguments.whole("history", history)
        fans = {level: self.conf_int(1 - level).to_numpy() for level in (0.95, 0.8, 0.5)}
        return fan_chart(self._history.iloc[-count:], self.predicted_mean, fans, ax)


def make_forecast(state: State, steps: Any, exog: Any, paths: int, level: bool, rng: np.random.Generator) -> Forecast:
    """Simulate from the end of the state's data."""
    formula, design = state.fit.formula, state.design
    timeline = design.table.timeline
    state.fit.check_functions()
    future = make_future(formula, design.table, steps, exog)
    innovations = draw_innovations(state.fit, len(future.labels), paths, rng)
    values = simulate(state.fit, design.table, len(timeline), future, innovations, level)
    name = driven_columns(formula)[0] if level else formula.response.name
    past = as_numbers(formula.response, design.table.columns[name] if level else design.values[formula.response.code])
    history = pd.Series(past[timeline.steps.where], timeline.index, name=name)
    return Forecast(pd.DataFrame(values, future.labels, pd.RangeIndex(paths, name="path"), copy=False), history)
