"""Choosing lags."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts.design.arrays import combine, lag_list
from spbk_ts.design.checks import Sample, check_rows, check_sample, without_redundant
from spbk_ts.design.prepare import make_table, prepare
from spbk_ts.design.response import with_weights
from spbk_ts.exceptions import SPBKError
from spbk_ts.families import read_family
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.parser import parse_formula, quote
from spbk_ts.formula.scope import caller_namespace
from spbk_ts.inputs.frames import as_pandas, column_key
from spbk_ts.model import SPBK
from spbk_ts.smoothing.options import TermOptions, default_options
from spbk_ts.smoothing.spline.debiasing import debiased
from spbk_ts.smoothing.spline.refine import refined_terms
from spbk_ts.smoothing.spline.stepwise import Candidate, Step, search, search_path
from spbk_ts.smoothing.spline.system import SplineSystem, spline_system
from spbk_ts.smoothing.spline.target import target_of
from spbk_ts.threads import one_blas_thread
from spbk_ts.timeline.long_frames import read_by, time_column_of, with_key_columns
from spbk_ts.timeline.source import time_name, with_time

_SIZES = (1, 3, 5, *(round(8 * 1.25**k) for k in range(20)))  # how many of a term's functions a model may take
_DETAIL_GAIN = 8.0  # the log evidence that detail needs, where so many candidates may show some by chance


@dataclass(frozen=True, repr=False)
class LagSelection:
    """The outcome of `select_lags`.

    Attributes
    ----------
    lags : list of int
        The chosen lags of the response.
    exog_lags : dict
        The chosen lags of each outside variable.
    model : SPBK
        The chosen model on all the rows that it can use, ready to fit.
    table : DataFrame
        The search: the term that each step added or dropped, the lags then in the model, their degrees of
        freedom, and the BIC less that of the model without any candidate.
    nobs : int
        The size of the common sample on which all candidates were compared.
    """

    lags: list[int]
    exog_lags: dict[str, list[int]]
    model: SPBK
    table: pd.DataFrame
    nobs: int

    def __repr__(self) -> str:
        return f"<LagSelection: {self.model.formula}>"


def _candidates(formula: Formula, system: SplineSystem, offered: Sequence[str]) -> list[Candidate]:
    """First what every model has, and then the terms that are offered."""
    spans, position, always, others = iter(system.X.spans), 1, list[Candidate](), list[Candidate]()
    for term in formula.effects:
        if term.has_curve:
            columns = np.r_[next(spans)]
            sizes = {min(size + (not term.centred), len(columns)) for size in _SIZES}
        else:
            columns = position + np.arange(len(term.coefficient_names))
            sizes, position = {len(columns)}, position + len(columns)
        (others if term.name in offered else always).append(Candidate(columns, tuple(sorted(sizes))))
    return always + others


@one_blas_thread()
def search_terms(sample: Sample, offered: Sequence[str]) -> list[Step]:
    """Search on a few knots; and again, if the best model's residuals show detail along some candidate.

    Beside groups, all models are judged with the effects' variances, and the correction for bias, of the largest one.
    """
    formula, given, terms = sample.formula, sample.predictors, len(sample.predictors.smooth)
    target = target_of(sample.design.response(formula), given, formula.family, reweight=False)
    few, fixed = TermOptions(int(np.ceil(given.count**0.2)) + 2), len(formula.effects) - len(offered)
    chosen = [TermOptions() if j in given.periods else few for j in range(terms)]
    system = spline_system(given, replace(default_options(terms), terms=chosen))
    if given.groupings:
        pilot = debiased(target.pilot(system), target, given)
        return search_path(pilot.equations, _candidates(formula, system, offered), fixed)
    steps, coefs, working = search(target, system, _candidates(formula, system, offered), fixed)
    weighted, start = system.weighted(working.known_weights), [term.shape.knots for term in system.terms]
    changed = refined_terms(weighted, coefs, working, given, default_options(terms), start, _DETAIL_GAIN)[0]
    system = system.replacing(changed)
    return search(target, system, _candidates(formula, system, offered), fixed)[0] if changed else steps


def response_column(frame: pd.DataFrame, endog: str | None) -> Any:
    if endog is not None:
        return endog
    if frame.shape[1] > 1 and "y" not in frame.columns:
        raise SPBKError("The data have several columns. Say which is the response, with endog='name'.")
    return "y" if "y" in frame.columns else frame.columns[0]


def select_lags(
    data: Any,
    max_lag: int | Sequence[int],
    *,
    endog: str | None = None,
    exog: Any = None,
    include: str | Sequence[str] | None = None,
    by: Any = None,
    time: Any = None,
    family: Any = None,
    weights: Any = None,
) -> LagSelection:
    """Choose lags by stepwise BIC on an additive spline fit (Huang and Yang, 2004).

    Parameters
    ----------
    data : Series, DataFrame or array
        The series, with any outside variables.
    max_lag : int or list of int
        Lags 1 to `max_lag` are candidates, or those listed. A 0 in the list applies to the outside variables. A
        candidate that is constant, or collinear with those before it, is skipped.
    endog : str, optional
        The response: a column, or an expression such as ``"diff(np.log(gdp))"``. The default is the only column,
        or the one called y.
    exog : str, list of str, mapping or array_like, optional
        Outside variables, as columns or expressions, whose same lags are candidates too. A mapping
        gives each its own order or list of lags, which may include 0. Other columns are not used. If
        `data` is a single series, `exog` can be the variables themselves.
    include : str or list of str, optional
        Terms that every model has, such as ``"season('year') + linear(trend())"``.
    by, time, family, weights : optional
        As for `SPBK.from_formula`. The series of a panel get levels only if `include` says so, as ``"C(state)"`` does.

    Examples
    --------
    >>> from spbk_ts import select_lags
    >>> from spbk_ts.simulation import example_6_1
    >>> select_lags(example_6_1().simulate(500, rng=0), max_lag=10).lags
    [2, 3]
    """
    data = as_pandas(data)
    frame = data if isinstance(data, pd.DataFrame) else combine(data, None)
    listed = lag_list(
        max_lag if pd.api.types.is_list_like(max_lag) else arguments.whole("max_lag", max_lag), "max_lag", 0
    )
    if not isinstance(exog, str | list | tuple | Mapping | pd.Index | None):  # the variables themselves
        frame = combine(data, exog)
        endog, exog = endog or frame.columns[0], list(frame.columns[1:])
    names = [] if exog is None else [exog] if isinstance(exog, str) else list(exog)
    outside = {name: lag_list(exog[name], "exog", least=0) if isinstance(exog, Mapping) else listed for name in names}

    def spell(name: Any) -> str:
        return quote(name) if column_key(name) in map(column_key, frame.columns) or "(" not in str(name) else name

    frame, weights = with_weights(frame, weights)
    frame = with_key_columns(frame, keys := () if by is None else tuple(map(column_key, read_by(by))))
    time = time_column_of(frame, keys) if keys and time is None else time
    frame, column = with_time(frame, time)
    response = spell(
        response_column(frame.loc[:, [column_key(c) not in (column, weights, *keys) for c in frame.columns]], endog)
    )
    sources = [(None, lag) for lag in listed if lag] + [(name, lag) for name, lags in outside.items() for lag in lags]
    texts = [
        f"lag({response if name is None else spell(name)}, {lag})" if lag else spell(name) for name, lag in sources
    ]
    always = [] if include is None else [include] if isinstance(include, str) else list(include)
    if not texts:
        raise SPBKError("There is no candidate. Give a lag of 1 or more, or outside variables.")

    def parsed(terms: list[str]) -> Formula:
        return parse_formula(
            f"{response} ~ {' + '.join(terms) or 1}", frame, caller_namespace(), time_name(frame, column), keys
        )

    if parsed(always).process.order:
        raise SPBKError("Lags are chosen for uncorrelated errors. Leave ar() and ma() out, and add them afterwards.")
    fixed = parsed(always).terms
    present = {term.key for term in fixed}
    offered = zip(parsed(texts).terms, texts, sources, strict=True)
    by_name = {term.name: (text, source) for term, text, source in offered if term.key not in present}
    formula = parsed(always + [text for text, _ in by_name.values()])
    formula = replace(formula, family=read_family(family), weights=weights)
    formula, design = prepare(formula, make_table(formula, frame, column))
    check_rows(formula, design, rows_per_curve=1)
    kept = [term.name for term in fixed]
    sample = check_sample(without_redundant(formula, design, kept), design, rows_per_curve=1)
    left = [term.name for term in sample.formula.effects if term.name in by_name]
    found = dict(enumerate((by_name[name] for name in left), start=len(sample.formula.effects) - len(left)))
    steps = search_terms(sample, left)
    best = min(steps, key=lambda step: step.bic)
    chosen = [found[j] for j in sorted(best.sizes) if j in found]
    brief = {j: text if name is not None else str(lag) for j, (text, (name, lag)) in found.items()}
    table = pd.DataFrame(
        {
            "action": step.action,
            "term": "" if step.term is None else found[step.term][0],
            "model": ", ".join(brief[j] for j in sorted(step.sizes) if j in found),
            "df": sum(step.sizes.values()),
            "bic": step.bic - steps[0].bic,
            "chosen": step is best,
        }
        for step in steps
    )
    lags: dict[Any, list[int]] = {key: [lag for _, (name, lag) in chosen if name == key] for key in (None, *outside)}
    text = f"{response} ~ {' + '.join(always + [text for text, _ in chosen]) or 1}"
    model = SPBK.from_formula(text, frame, by=by, time=None if column is None else time, family=family, weights=weights)
    return LagSelection(lags.pop(None), lags, model, table.rename_axis("step"), sample.design.nobs)
