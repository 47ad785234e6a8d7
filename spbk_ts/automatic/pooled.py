"""One autoregression of all the series of a long frame, each scaled by the size of its own changes."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.automatic.arima import Arima
from spbk_ts.automatic.criterion import Record
from spbk_ts.automatic.past import Past, formula_text, parsed
from spbk_ts.design.checks import check_sample
from spbk_ts.design.prepare import for_table, prepare
from spbk_ts.design.table import Table
from spbk_ts.exceptions import SPBKError
from spbk_ts.forecasting.future import Future, Starts, step_labels
from spbk_ts.forecasting.many import Simulator
from spbk_ts.smoothing.options import default_options
from spbk_ts.state import Fit, History, fit_sample

_LEFT_OUT = 0.1  # the share of the series that may be too short for the lags
_EXTRA_LAGS = 6  # beyond two cycles
_CURVED_LAGS = 8  # the first ones; the others are lines
_ROWS_PER_LAG = 30  # in all series together


def _with_response(table: Table, pasts: Mapping[int, Past], filled: bool = False) -> Table:
    """The table with the response of these series as their candidates see it, and missing in all others."""
    name, y = next(iter(pasts.values())).task.response, np.full(len(table), np.nan)
    for number, past in pasts.items():
        y[table.offsets[number] :][: len(past.y)] = past.filled.columns[name] if filled else past.y
    return replace(table, columns={name: y})


def _lags(pasts: Mapping[int, Past], period: int) -> int:
    lengths = [past.count - period for past in pasts.values()]
    return int(min(2 * period + _EXTRA_LAGS, np.quantile(lengths, _LEFT_OUT) - 3, sum(lengths) / _ROWS_PER_LAG))


def pooled_formula(pasts: Mapping[int, Past]) -> str:
    """Of the changes over a cycle, if the series are long enough for lags beyond it; or else over a step."""
    period = Counter(past.period for past in pasts.values()).most_common(1)[0][0]
    period = period if _lags(pasts, period) > period else 1
    lags = _lags(pasts, period)
    response = f"scaled({Arima(False, period).response(next(iter(pasts.values())))})"
    terms = [f"lag({response}, range(1, {min(lags, _CURVED_LAGS) + 1}))"] * (lags > 0)
    terms += [f"linear(lag({response}, range({_CURVED_LAGS + 1}, {lags + 1})))"] * (lags > _CURVED_LAGS)
    return formula_text(response, terms)


@dataclass(frozen=True, eq=False)
class Pool:
    fit: Fit

    @classmethod
    def of(cls, table: Table, by: tuple[str, ...], pasts: Mapping[int, Past]) -> "Pool | None":
        """Of the series whose values are real numbers and vary. None if they cannot support it."""
        pasts = {k: past for k, past in pasts.items() if past.kind == "real" and past.varies}
        if len(pasts) < 2:
            return None
        table = _with_response(table, pasts)
        try:
            sample = check_sample(*prepare(parsed(pooled_formula(pasts), table, by=by), table))
            return cls(fit_sample(sample, default_options(len(sample.formula.smooth))).fit.with_constant_variance())
        except SPBKError:
            return None

    def records(self, pasts: Mapping[int, Past]) -> dict[int, Record]:
        """On each series that it has rows of. That series pays its share of the parameters."""
        design, found, resid = self.fit.design, {}, self.fit.resid
        offsets = design.table.offsets
        period, ends = self.fit.formula.reach_of(self.fit.formula.response), design.rows.array.searchsorted(offsets)
        for number, past in pasts.items():
            if len(rows := design.rows.array[own := slice(*ends[number : number + 2])] - offsets[number]):
                unit = np.nanmean(np.abs(past.y[period:] - past.y[:-period])) or 1.0
                share = (self.fit.estimate.df_model + 1) * len(rows) / design.nobs
                found[number] = Record.at(rows, len(past.y), np.zeros(len(rows)), unit * resid[own], share)
        return found

    def paths(
        self, table: Table, pasts: Mapping[int, Past], steps: Mapping[int, int], count: int, rng: np.random.Generator
    ) -> dict[int, Array]:
        """For each series that can be forecast, so many steps from its origin on."""
        assert table.panel is not None
        history = History.of(self.fit, for_table(self.fit.formula, _with_response(table, pasts)))
        simulator, found = (
            Simulator(self.fit, _with_response(table, pasts, filled=True), count, True, rng),
            dict[int, Array](),
        )
        for length in sorted({steps[number] for number in pasts}):
            series = np.array([number for number in pasts if steps[number] == length])
            origins = table.panel.first_steps[series] + [pasts[number].origin for number in series]
            future = Future(step_labels(length)[np.tile(np.arange(length), len(series))], {})
            for chosen, paths in simulator.batches(Starts(history, series, origins, future)):
                found |= dict(zip(series[chosen].tolist(), paths.values, strict=True))
        return found
