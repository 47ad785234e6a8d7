"""Which candidates a series gets, and the weight of each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from spbk_ts._typing import Array
from spbk_ts.automatic import arima
from spbk_ts.automatic.arima import Arima, FittedArima, fit_arima, lags_text
from spbk_ts.automatic.criterion import LEAST_WEIGHT, TEMPERATURE, Record, criteria, weights_of
from spbk_ts.automatic.formulas import FittedFormula, Written, fit_formula
from spbk_ts.automatic.past import Past, parsed
from spbk_ts.design.checks import SPARE_ROWS, check_sample, without_redundant
from spbk_ts.design.prepare import prepare
from spbk_ts.exceptions import SPBKError
from spbk_ts.families import GAUSSIAN, Family, read_family
from spbk_ts.formula.parser import quote
from spbk_ts.inputs.columns import is_numeric
from spbk_ts.selection import search_terms
from spbk_ts.smoothing.arma.roots import LONGEST_LAG

_ROWS_FOR_CURVES, _ROWS_FOR_ALL_CURVES = 60, 200  # the second for curves that are less clear than BIC asks
_ROWS_PER_LAG, _MOST_LAGS = 25, 12  # that are searched for curves
_LEAST_EVENTS = 10  # for the mean of counts to depend on their past; on fewer, such estimates can be absurd
_SMOOTHING = (0.1, 0.3)  # the weights of the latest count in a running mean, as in Croston's method
POOLED_ODDS, POOLED_POWER = 0.5, 6.0  # the pooled model's odds at equal errors, and the power of their ratio


@dataclass(frozen=True, eq=False)
class Candidate:
    """A row of the table. Only one with a `weight` keeps its `fitted` model."""

    formula: str
    family: str
    description: str
    criterion: float
    weight: float
    fitted: FittedArima | FittedFormula | None


class Choice(NamedTuple):
    """A series' candidates from the best down, the weight of a pooled model beside them, and a note on any fallback."""

    candidates: list[Candidate]
    pooled_weight: float = 0.0
    note: str | None = None


class _Search:
    """The candidates that could be fitted so far, each with its record."""

    def __init__(self, past: Past) -> None:
        self.past, self.candidates, self.records = past, list[Candidate](), list[Record]()
        self.is_exact, self._rounding = False, 1e-9 * np.nanmax(np.abs(past.y)) + 1e-290
        # A whole number has a probability of at most 1, and so no density may be higher.
        self.least_error = 0.5 if past.kind != "real" else self._rounding

    def _add(self, candidate: Candidate, record: Record) -> None:
        if all((one.formula, one.family) != (candidate.formula, candidate.family) for one in self.candidates):
            self.candidates.append(candidate)
            self.records.append(record)

    def try_arima(self, model: Arima, spare_rows: int = SPARE_ROWS) -> None:
        """For a yes-or-no series it counts only if it is exact: a family has no estimate then."""
        if (found := fit_arima(model, self.past, spare_rows)) is None:
            return
        (fitted, record), model = found, found[0].model
        exact = record.errors is not None and np.nanmax(record.errors * np.exp(record.deviance / 2)) <= self._rounding
        if exact and self.past.kind != "real":
            record = record._replace(deviance=0 * record.deviance, errors=None)
        if exact or self.past.kind != "binary" or spare_rows < SPARE_ROWS:
            self._add(Candidate(model.formula(self.past), "gaussian", model.description, 0, 0, fitted), record)
            self.is_exact |= bool(exact)

    def try_formula(self, written: Written) -> Record | None:
        if (found := fit_formula(written, self.past)) is None:
            return None
        self._add(Candidate(written.text, written.family.name, written.description, 0, 0, found[0]), found[1])
        return found[1]

    def beats(self, record: Record | None, other: Record | None) -> bool:
        return record is not None and (other is None or bool(np.diff(criteria([record, other], self.least_error)) > 0))

    def criteria(self) -> Array:
        return criteria(self.records, self.least_error)

    def ranked_arimas(self) -> list[tuple[float, Arima]]:
        pairs = zip(self.criteria().tolist(), (one.fitted for one in self.candidates), strict=True)
        return sorted(((c, own.model) for c, own in pairs if isinstance(own, FittedArima)), key=lambda pair: pair[0])


def _outside_terms(past: Past) -> list[str]:
    names = dict.fromkeys(own.column for own in past.regressors)
    return [quote(name) if is_numeric(past.table.columns[name]) else f"C({quote(name)})" for name in names]


def _searched_terms(past: Past, response: str, always: list[str], outside: list[str], family: Family) -> list[str]:
    """The lags and outside variables that stepwise BIC keeps, each as a curve only if it is clearly no line."""
    lags = sorted({*range(1, min(past.count // _ROWS_PER_LAG, _MOST_LAGS) + 1), past.period})
    texts = [f"lag({response}, {lag})" for lag in lags] + outside
    texts += [f"lag({text}, 1)" for text in outside if not text.startswith("C(")]
    try:
        formula, design = prepare(parsed(f"{response} ~ {' + '.join(always + texts)}", past.table, family), past.table)
        names = dict(zip((term.name for term in formula.terms[len(always) :]), texts, strict=True))
        kept = [term.name for term in formula.terms[: len(always)]]
        sample = check_sample(without_redundant(formula, design, kept), design, rows_per_curve=1)
        effects = sample.formula.effects
        best = min(search_terms(sample, [term.name for term in effects if term.name in names]), key=lambda s: s.bic)
    except SPBKError:
        return []
    chosen = [(effects[j], size) for j, size in sorted(best.sizes.items()) if effects[j].name in names]
    return [f"linear({names[t.name]})" if size == 1 and not t.levels else names[t.name] for t, size in chosen]


def _formula(response: str, terms: list[str]) -> str:
    return f"{response} ~ {' + '.join(terms) or 1}"


def _as_curve(term: str) -> str:
    return term.removeprefix("linear(")[:-1] if term.startswith("linear(") else term


def _with_curves(search: _Search) -> Iterator[Written]:
    """For the levels if a model with a steady mean is a close rival, and else for the best model's response."""
    past, ranked = search.past, search.ranked_arimas()
    steady = (own for value, own in ranked if value < ranked[0][0] + TEMPERATURE and not (own.difference or own.trend))
    model = next(steady, ranked[0][1])
    response, always = model.response(past), model.calendar_terms(past)
    outside = [text if text.startswith("C(") else model.differenced(text) for text in _outside_terms(past)]
    terms = _searched_terms(past, response, always, outside, GAUSSIAN)
    written = Written("", "", GAUSSIAN, model.logarithm, model.trend or model.difference > 0, searched=True)
    curves = [_as_curve(term) for term in terms]
    if any(not term.startswith(("linear(", "C(")) for term in terms):
        yield replace(written, text=_formula(response, always + terms), description="the curves that are clear")
    elif outside or any(not term.endswith(", 1))") for term in terms):
        yield replace(written, text=_formula(response, always + terms), description="the lags that clearly matter")
    if curves != terms and past.count >= _ROWS_FOR_ALL_CURVES:
        yield replace(written, text=_formula(response, always + curves), description="a curve in all that matters")


def _with_calendar(search: _Search) -> Iterator[Written]:
    """All seasons at once, in the best model's scale."""
    past, logarithm = search.past, search.ranked_arimas()[0][1].logarithm
    level, outside = Arima(logarithm, 0).response(past), _outside_terms(past)
    seasons = " + ".join(season.curve for season in past.seasons)
    cycles = [season.steps for season in past.seasons if season.steps * 4 < len(past.y) and "year" not in season.term]
    # The lags of an autoregression with a factor for the last two steps, and one for each cycle.
    lags = {sum(parts) for parts in product((0, 1, 2), *((0, cycle) for cycle in cycles))}
    lags_of = lags_text(sorted(lag for lag in lags if 0 < lag <= LONGEST_LAG))
    for terms in dict.fromkeys([" + ".join([seasons, *outside]), seasons]):
        what = "every season" + ", outside variables" * (terms != seasons)
        yield Written(f"{level} ~ {terms} + ar({lags_of})", f"a steady mean, {what}", GAUSSIAN, logarithm)
        yield Written(f"{level} ~ trend() + {terms} + ar({lags_of})", f"a trend, {what}", GAUSSIAN, logarithm)
    if all(
        season.regular or season.curve != season.dummies for season in past.seasons
    ):  # or holidays upset the changes
        yield Written(f"diff({level}) ~ {seasons} + ma(1)", "a drift, every season", GAUSSIAN, logarithm, True)


def _of_counts(search: _Search) -> None:
    """The family, each season and each outside variable are decided in turn; then the ways to move are all kept."""
    past, name = search.past, quote(search.past.task.response)
    trial, binary = _Search(past), past.kind == "binary"
    family, terms = read_family("binomial" if binary else "negative_binomial"), list[str]()
    means = [f"lag({name}.ewm(alpha={alpha}).mean(), 1)" for alpha in _SMOOTHING]
    recent = [f"linear({one})" if binary else f"linear(np.log({one} + 0.1))" for one in means]
    last = f"linear(lag({name}, 1))" if binary else f"linear(np.log1p(lag({name}, 1)))"
    ways = {"1": "a steady mean", "trend()": "a trend", last: "the last value"}
    ways |= dict(zip(recent, ("a slow running mean", "a fast running mean"), strict=True))
    events = min(np.sum(past.y > 0), np.sum(past.y == 0) if binary else past.count)
    ways, usual = (ways, recent[0]) if events >= _LEAST_EVENTS else ({"1": ways["1"]}, "1")

    def written(way: str, terms: list[str], family: Family) -> Written:
        text = f"{name} ~ {' + '.join(term for term in (way, *terms) if term != '1') or 1}"
        return Written(text, ways[way] + ", with the terms that matter" * bool(terms), family, grows=way == "trend()")

    best = trial.try_formula(written(usual, terms, family))
    for term in [season.curve for season in past.seasons] + _outside_terms(past):
        if trial.beats(wider := trial.try_formula(written(usual, [*terms, term], family)), best):
            terms, best = [*terms, term], wider
    if not binary and not trial.beats(best, trial.try_formula(written(usual, terms, read_family("poisson")))):
        family = read_family("poisson")
    for way in ways:
        search.try_formula(written(way, terms, family))
    if len(ways) > 1 and past.count >= _ROWS_FOR_CURVES and (lags := _searched_terms(past, name, terms, [], family)):
        lags = lags if binary else list(map(_as_curve, lags))  # under a log link, a line in a count would explode
        search.try_formula(
            Written(f"{name} ~ {' + '.join(lags + terms)}", "the lags that clearly matter", family, searched=True)
        )


def _fall_back(search: _Search) -> str:
    """To what a handful of values can support."""
    past = search.past
    if not past.varies:
        search.try_arima(Arima(False, 0), spare_rows=2)
        return "The series is constant, so the forecast is the naive one: it repeats that value, with no interval."
    for model in (Arima(False, 1), Arima(False, 0)):
        search.try_arima(model, spare_rows=2)
    return "There are too few values to choose a model, so the forecast falls back to a drift and to the mean."


def _pooled_weight(best: Record, pooled: Record, least_error: float) -> float:
    """By the ratio of their errors, and not by their likelihoods: what pooling adds is mostly another view."""
    if not len(rows := np.flatnonzero(~np.isnan(best.deviance + pooled.deviance))):
        return 0.0
    log_ratio = (pooled.criterion(rows, least_error) - best.criterion(rows, least_error)) / len(rows) / 2
    weight = float(expit(np.log(POOLED_ODDS) - POOLED_POWER * log_ratio))
    return weight if weight >= LEAST_WEIGHT else 0.0


def _try_all(search: _Search) -> None:
    past = search.past
    for model in arima.candidates(past):
        search.try_arima(model)
    if search.is_exact:
        return
    if past.kind != "real":
        _of_counts(search)
    elif search.candidates:
        curves = list(_with_curves(search)) if past.count >= _ROWS_FOR_CURVES else []
        longer = any(season is not past.short_season for season in past.seasons)
        for written in (*curves, *(_with_calendar(search) if longer else ())):
            search.try_formula(written)


def choose(past: Past, pooled: Record | None = None) -> Choice:
    """Fit the candidates of a series, and weight them. `pooled` is the record of a pooled model on that series."""
    search, note = _Search(past), None
    if past.varies and past.count > SPARE_ROWS:
        _try_all(search)
    if not search.candidates:
        note = _fall_back(search)
    found = search.criteria()
    weights, order = weights_of(found), np.argsort(found, kind="stable")
    candidates = [
        replace(
            one,
            criterion=float(found[k] - found.min()),
            weight=float(weights[k]),
            fitted=one.fitted if weights[k] else None,
        )
        for k, one in ((k, search.candidates[k]) for k in order)
        if np.isfinite(found[k])
    ]
    of_pool = 0.0 if pooled is None else _pooled_weight(search.records[order[0]], pooled, search.least_error)
    return Choice(candidates, of_pool, note)


def drift(past: Past) -> Choice:
    """The random walk with drift alone, which is a backtest's baseline."""
    (search := _Search(past)).try_arima(Arima(False, past.period), spare_rows=2)
    if not search.candidates:
        _fall_back(search)
    return Choice([replace(search.candidates[0], weight=1.0)])
