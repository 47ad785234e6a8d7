"""Backtests. Their outcome is defined here, where pickles and programs look for it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.plotting.forecasts import backtest_plot, chosen_series, of_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def diebold_mariano(differences: Array, step: int) -> float:
    """The two-sided p-value that losses differ, with the small-sample correction of Harvey, Leybourne and Newbold.

    Forecasts so many steps ahead overlap, so their losses are correlated up to one lag fewer. Bartlett weights take
    over if the plain sum of those covariances is not positive.
    """
    count, centred = len(differences), differences - differences.mean()
    if count < 2 * step + 1 or not centred.any():
        return np.nan
    covariances = np.array([centred[k:] @ centred[: count - k] for k in range(step)]) * np.append(1, [2] * (step - 1))
    total = covariances.sum() if covariances.sum() > 0 else covariances @ (1 - np.arange(step) / step)
    statistic = differences.mean() * np.sqrt(count * (count + 1 - 2 * step + step * (step - 1) / count) / total)
    return float(2 * stdtr(count - 1, -abs(statistic)))


@dataclass(frozen=True, repr=False)
class Backtest:
    """The outcome of `SPBK.backtest`.

    Attributes
    ----------
    forecasts : DataFrame
        A row for each series of a panel, date and steps ahead: the actual value, the forecast and limits of the model
        and from the baseline (named linear), and the naive forecast. Under a family, also the two log scores.
    alpha : float
        The intervals aim to cover a share 1 − alpha.
    errors : dict
        The exception of each origin that was left out, by the date that it would have forecast first.
    naive_lag : int
        The naive forecast repeats the value so many steps before: 1, or the length of a season.
    name : str
        What was forecast.
    """

    forecasts: pd.DataFrame
    alpha: float
    errors: dict[Any, Exception] = field(default_factory=dict)
    naive_lag: int = 1
    name: str = ""

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update({"errors": {}} | fields)

    def summary(self) -> pd.DataFrame:
        """Errors and coverage by steps ahead. A `rmse_ratio` below 1 means that the model beats the baseline.

        `dm_pvalue` is Diebold and Mariano's test that their squared errors are equal. `interval_score` is the
        interval's width plus 2 / alpha times any miss; lower is better. Under a family there is also `log_score`:
        minus the logarithm of the probability or density that the actual response was given. Lower is better too.
        """
        table, columns, later = self.forecasts, {"nobs": self.forecasts.groupby(level="step").size()}, {}
        actual, squares = table["actual"], {}

        def mean(values: pd.Series) -> pd.Series:
            return values.groupby(level="step").mean()

        for prefix in ("", "linear_"):
            lower, upper = table[f"{prefix}lower"], table[f"{prefix}upper"]
            squares[prefix] = (actual - table[f"{prefix}forecast"]) ** 2
            columns[f"{prefix}rmse"], columns[f"{prefix}mae"] = (
                mean(squares[prefix]) ** 0.5,
                mean(squares[prefix] ** 0.5),
            )
            columns[f"{prefix}coverage"] = mean(actual.between(lower, upper))
            miss = (actual - actual.clip(lower, upper)).abs()
            later[f"{prefix}interval_score"] = mean(upper - lower + 2 / self.alpha * miss)
            if f"{prefix}log_score" in table:
                later[f"{prefix}log_score"] = mean(table[f"{prefix}log_score"])
        columns["rmse_ratio"] = columns["rmse"] / columns["linear_rmse"]
        gains = squares[""] - squares["linear_"]
        if table.index.nlevels > 2:  # series share shocks, so a panel's are averaged at each date
            gains = gains.groupby(level=[-2, -1]).mean()
        gains = gains.groupby(level="step")
        columns["dm_pvalue"] = pd.Series({step: diebold_mariano(part.to_numpy(), step) for step, part in gains})
        if "naive_forecast" in table:
            columns["naive_rmse"] = mean((actual - table["naive_forecast"]) ** 2) ** 0.5
        return pd.DataFrame(columns | later).rename_axis("step")

    def plot(self, ax: Axes | None = None, step: int = 1, *, series: Any = None) -> Figure:
        """The actual values, with the model's and the baseline's forecasts from so many steps before.

        Of a panel it shows one `series`, by default the first.
        """
        if arguments.whole("step", step) not in (steps := self.forecasts.index.get_level_values("step")):
            raise SPBKError(f"The backtest has forecasts 1 to {steps.max()} steps ahead, not {step}.")
        table = self.forecasts.xs(step, level="step")
        if len(keys := chosen_series(table.index, series, 1)) > 1:
            raise SPBKError("A backtest shows one series at a time.")
        return backtest_plot(of_series(table, keys[0]), step, self.alpha, self.name, keys[0], ax)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, line_width=110)
        return f"Backtest with {100 * (1 - self.alpha):g}% intervals; naive repeats lag {self.naive_lag}\n{table}"
