"""The search for one series: its candidates in turn, any fallback, and the weight of each."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from spbk_ts.automatic import arima
from spbk_ts.automatic.arima import Arima
from spbk_ts.automatic.criterion import LEAST_WEIGHT, Record, weights_of
from spbk_ts.automatic.past import Past
from spbk_ts.automatic.proposals import try_families, with_calendar, with_curves
from spbk_ts.automatic.trials import Candidate, Trials
from spbk_ts.design.checks import SPARE_ROWS

POOLED_ODDS, POOLED_POWER = 0.5, 6.0  # the pooled model's odds at equal errors, and the power of their ratio


class Choice(NamedTuple):
    """A series' candidates from the best down, the weight of a pooled model beside them, and a note on any fallback."""

    candidates: list[Candidate]
    pooled_weight: float = 0.0
    note: str | None = None


def _fall_back(trials: Trials) -> str:
    """To what a handful of values can support."""
    past = trials.past
    if not past.varies:
        trials.try_arima(Arima(False, 0), spare_rows=2)
        return "The series is constant, so the forecast is the naive one: it repeats that value, with no interval."
    for model in (Arima(False, 1), Arima(False, 0)):
        trials.try_arima(model, spare_rows=2)
    return "There are too few values to choose a model, so the forecast falls back to a drift and to the mean."


def _pooled_weight(best: Record, pooled: Record, least_error: float) -> float:
    """By the ratio of their errors, and not by their likelihoods: what pooling adds is mostly another view."""
    if not len(rows := np.flatnonzero(~np.isnan(best.deviance + pooled.deviance))):
        return 0.0
    log_ratio = (pooled.criterion(rows, least_error) - best.criterion(rows, least_error)) / len(rows) / 2
    weight = float(expit(np.log(POOLED_ODDS) - POOLED_POWER * log_ratio))
    return weight if weight >= LEAST_WEIGHT else 0.0


def _try_all(trials: Trials) -> None:
    past = trials.past
    for model in arima.candidates(past):
        trials.try_arima(model)
    if trials.is_exact:
        return
    if past.kind != "real":
        try_families(trials)
    elif trials.candidates:
        curves = list(with_curves(trials))
        longer = any(season is not past.short_season for season in past.seasons)
        for written in (*curves, *(with_calendar(trials) if longer else ())):
            trials.try_formula(written)


def choose(past: Past, pooled: Record | None = None) -> Choice:
    """Fit the candidates of a series, and weight them. `pooled` is the record of a pooled model on that series."""
    trials, note = Trials(past), None
    if past.varies and past.count > SPARE_ROWS:
        _try_all(trials)
    if not trials.candidates:
        note = _fall_back(trials)
    found = trials.criteria()
    weights, order = weights_of(found), np.argsort(found, kind="stable")
    candidates = [
        replace(
            one,
            criterion=float(found[k] - found.min()),
            weight=float(weights[k]),
            fitted=one.fitted if weights[k] else None,
        )
        for k, one in ((k, trials.candidates[k]) for k in order)
        if np.isfinite(found[k])
    ]
    of_pool = 0.0 if pooled is None else _pooled_weight(trials.records[order[0]], pooled, trials.least_error)
    return Choice(candidates, of_pool, note)


def drift(past: Past) -> Choice:
    """The random walk with drift alone, which is a backtest's baseline."""
    (trials := Trials(past)).try_arima(Arima(False, past.period), spare_rows=2)
    if not trials.candidates:
        _fall_back(trials)
    return Choice([replace(trials.candidates[0], weight=1.0)])
