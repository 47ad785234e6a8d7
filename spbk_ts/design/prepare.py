"""From a formula and the data to fit it to, to a design."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from spbk_ts.design.builder import Design, build
from spbk_ts.design.checks import Sample, check_sample, without_constants
from spbk_ts.design.sample_statistics import freeze_statistics
from spbk_ts.design.seasons import resolve_seasons
from spbk_ts.design.table import Table
from spbk_ts.design.user_functions import fills_from_later
from spbk_ts.formula.expression import borrowed_names
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.inverse import Undo, level_steps
from spbk_ts.formula.parser import refuse_lookahead
from spbk_ts.formula.terms import Term
from spbk_ts.inputs.frames import select
from spbk_ts.timeline.long_frames import read_panel
from spbk_ts.timeline.source import read_timeline
from spbk_ts.timeline.timeline import Timeline


def reads_other_rows(formula: Formula, terms: Iterable[Term]) -> bool:
    return any(term.shift or formula.reading(term).furthest for term in terms)


def terms_need_order(formula: Formula) -> bool:
    """Whether any term reads another row than its own, or its row's date."""
    return bool(formula.clocks) or reads_other_rows(formula, formula.all_terms)


def order_matters(formula: Formula) -> bool:
    return terms_need_order(formula) or formula.process.order > 0


def make_table(formula: Formula, frame: pd.DataFrame, time: str | None, like: Timeline | None = None) -> Table:
    """The formula's columns on their timeline. `time` is the column that the frame's index came from."""
    series, ordered = select(frame, formula.stored_columns), order_matters(formula)
    if formula.by:
        return Table.of(series, read_panel(frame, formula.by, time))
    return Table.of(series, read_timeline(frame, series, ordered, time, like))


def prepare(formula: Formula, table: Table) -> tuple[Formula, Design]:
    """The formula with this sample's statistics as its constants, and the design."""
    formula = freeze_statistics(resolve_seasons(formula, table), table)
    terms = formula.all_terms
    for term in terms:
        refuse_lookahead(formula, term)
    return formula, build(terms, table, formula.scope)


def _lookahead_message(formula: Formula, design: Design) -> str | None:
    """A warning about terms that fill gaps from later rows. Unknown functions that read any others are refused."""
    names = []
    for term in {term.code: term for term in reversed(formula.all_terms)}.values():
        reading = formula.reading(term)
        if (reading.opaque and fills_from_later(formula, term, design)) or reading.fills_from_later:
            names.append(term.name)
    advice = "so the fit sees values that a forecaster would not have had. ffill() uses earlier rows only."
    return f"{', '.join(names)} fills gaps from later rows, {advice}" if names else None


def read_sample(
    formula: Formula, frame: pd.DataFrame, time: str | None, drop_constants: bool = False
) -> tuple[Sample, str | None]:
    """The checked sample of a parsed formula, and any warning that it looks ahead."""
    formula, design = prepare(formula, make_table(formula, frame, time))
    message = _lookahead_message(formula, design)
    return check_sample(without_constants(formula, design) if drop_constants else formula, design), message


def rebind(formula: Formula, namespace: Mapping[str, Any]) -> None:
    """Give a loaded formula those of the caller's objects that it uses and that were not saved with it."""
    names = {name for t in formula.all_terms for name in borrowed_names(t.written or t.code)}
    formula.scope.supply({n: namespace[n] for n in names if n in namespace and not formula.scope.is_saved(n)})


def for_table(formula: Formula, table: Table) -> Design:
    """The design of a fitted formula on data that begin where its own did."""
    return build(formula.all_terms, table, formula.scope)


def way_to_level(formula: Formula, fitted: Table) -> list[Undo]:
    """The steps that turn values of the response into those of its column, as the fitted data have them."""
    name = formula.response.name
    return level_steps(formula, lambda code: fitted.evaluate(code, name, formula.scope))
