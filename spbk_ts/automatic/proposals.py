"""The formulas that are proposed beyond the linear candidates: with curves, every season, or a family."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from spbk_ts.automatic.arima import Arima, lags_text
from spbk_ts.automatic.criterion import TEMPERATURE
from spbk_ts.automatic.formulas import Written
from spbk_ts.automatic.past import Past, formula_text, parsed
from spbk_ts.automatic.trials import Trials
from spbk_ts.design.checks import check_sample, without_redundant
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


def _outside_terms(past: Past) -> list[str]:
    names = dict.fromkeys(own.column for own in past.regressors)
    return [quote(name) if is_numeric(past.table.columns[name]) else f"C({quote(name)})" for name in names]


def _searched_terms(past: Past, response: str, always: list[str], outside: list[str], family: Family) -> list[str]:
    """The lags and outside variables that stepwise BIC keeps, each as a curve only if it is clearly no line."""
    lags = sorted({*range(1, min(past.count // _ROWS_PER_LAG, _MOST_LAGS) + 1), past.period})
    texts = [f"lag({response}, {lag})" for lag in lags] + outside
    texts += [f"lag({text}, 1)" for text in outside if not text.startswith("C(")]
    try:
        formula, design = prepare(parsed(formula_text(response, always + texts), past.table, family), past.table)
        names = dict(zip((term.name for term in formula.terms[len(always) :]), texts, strict=True))
        kept = [term.name for term in formula.terms[: len(always)]]
        sample = check_sample(without_redundant(formula, design, kept), design, rows_per_curve=1)
        effects = sample.formula.effects
        best = min(search_terms(sample, [term.name for term in effects if term.name in names]), key=lambda s: s.bic)
    except SPBKError:
        return []
    chosen = [(effects[j], size) for j, size in sorted(best.sizes.items()) if effects[j].name in names]
    return [f"linear({names[t.name]})" if size == 1 and not t.levels else names[t.name] for t, size in chosen]


def _as_curve(term: str) -> str:
    return term.removeprefix("linear(")[:-1] if term.startswith("linear(") else term


def with_curves(trials: Trials) -> Iterator[Written]:
    """For the levels, and for the best model's response unless a model with a steady mean is a close rival.

    The levels are always searched, since what a line takes for a unit root may be a curve or a longer lag.
    """
    past, ranked = trials.past, trials.ranked_arimas()
    if past.count < _ROWS_FOR_CURVES:
        return
    steady = [(value, own) for value, own in ranked if not (own.difference or own.trend)][:1]
    is_close = any(value < ranked[0][0] + TEMPERATURE for value, _ in steady)
    for _, model in steady if is_close else [ranked[0], *steady]:
        yield from _searched_formulas(past, model)


def _searched_formulas(past: Past, model: Arima) -> Iterator[Written]:
    response, always = model.response(past), model.calendar_terms(past)
    outside = [text if text.startswith("C(") else model.differenced(text) for text in _outside_terms(past)]
    terms = _searched_terms(past, response, always, outside, GAUSSIAN)
    written = Written("", "", GAUSSIAN, model.logarithm, model.trend or model.difference > 0, searched=True)
    curves = [_as_curve(term) for term in terms]
    if any(not term.startswith(("linear(", "C(")) for term in terms):
        yield replace(written, text=formula_text(response, always + terms), description="the curves that are clear")
    elif outside or any(not term.endswith(", 1))") for term in terms):
        yield replace(written, text=formula_text(response, always + terms), description="the lags that clearly matter")
    if curves != terms and past.count >= _ROWS_FOR_ALL_CURVES:
        yield replace(written, text=formula_text(response, always + curves), description="a curve in all that matters")


def with_calendar(trials: Trials) -> Iterator[Written]:
    """All seasons at once, in the best model's scale."""
    past, logarithm = trials.past, trials.ranked_arimas()[0][1].logarithm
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
    # After a holiday, the change is not that which the weekday's dummy stands for.
    if all(season.regular or season.curve != season.dummies for season in past.seasons):
        yield Written(f"diff({level}) ~ {seasons} + ma(1)", "a drift, every season", GAUSSIAN, logarithm, True)


def try_families(trials: Trials) -> None:
    """The family, each season and each outside variable are decided in turn; then the ways to move are all kept."""
    past, name = trials.past, quote(trials.past.task.response)
    greedy, binary = Trials(past), past.kind == "binary"
    family, terms = read_family("binomial" if binary else "negative_binomial"), list[str]()
    means = [f"lag({name}.ewm(alpha={alpha}).mean(), 1)" for alpha in _SMOOTHING]
    recent = [f"linear({one})" if binary else f"linear(np.log({one} + 0.1))" for one in means]
    last = f"linear(lag({name}, 1))" if binary else f"linear(np.log1p(lag({name}, 1)))"
    ways = {"1": "a steady mean", "trend()": "a trend", last: "the last value"}
    ways |= dict(zip(recent, ("a slow running mean", "a fast running mean"), strict=True))
    events = min(np.sum(past.y > 0), np.sum(past.y == 0) if binary else past.count)
    ways, usual = (ways, recent[0]) if events >= _LEAST_EVENTS else ({"1": ways["1"]}, "1")

    def written(way: str, terms: list[str], family: Family) -> Written:
        text = formula_text(name, [term for term in (way, *terms) if term != "1"])
        return Written(text, ways[way] + ", with the terms that matter" * bool(terms), family, grows=way == "trend()")

    best = greedy.try_formula(written(usual, terms, family))
    for term in [season.curve for season in past.seasons] + _outside_terms(past):
        if greedy.beats(wider := greedy.try_formula(written(usual, [*terms, term], family)), best):
            terms, best = [*terms, term], wider
    if not binary and not greedy.beats(best, greedy.try_formula(written(usual, terms, read_family("poisson")))):
        family = read_family("poisson")
    for way in ways:
        trials.try_formula(written(way, terms, family))
    if len(ways) > 1 and past.count >= _ROWS_FOR_CURVES and (lags := _searched_terms(past, name, terms, [], family)):
        lags = lags if binary else list(map(_as_curve, lags))  # under a log link, a line in a count would explode
        trials.try_formula(
            Written(formula_text(name, lags + terms), "the lags that clearly matter", family, searched=True)
        )
