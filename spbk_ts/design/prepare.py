"""From the caller's data to a design, for a new formula or for one that was fitted."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts.design.builder import Design, build
from spbk_ts.design.table import make_table
from spbk_ts.design.transforms import freeze_transforms
from spbk_ts.formula.expression import bare_column, borrowed_names
from spbk_ts.formula.terms import Formula, columns_of
from spbk_ts.inputs.frames import as_frame
from spbk_ts.timeline.calendar import Calendar


def prepare(formula: Formula, frame: pd.DataFrame) -> tuple[Formula, Design]:
    """The formula with its transforms frozen on these data, and the design."""
    table = make_table(frame, formula.columns, _order_matters(formula))
    codes = {term.code: term for term in reversed((formula.response, *formula.terms))}
    frozen = {code: freeze_transforms(term, table, formula.scope).code for code, term in codes.items()}
    response, *terms = (replace(term, code=frozen[term.code]) for term in (formula.response, *formula.terms))
    return replace(formula, response=response, terms=tuple(terms)), build([response, *terms], table, formula.scope)


def _order_matters(formula: Formula) -> bool:
    """Lags need rows in time order, and so may pandas methods such as x.rolling(3) or the caller's functions."""
    codes = [term.code for term in formula.terms if bare_column(term.code) is None]
    return formula.reach > 0 or any(")." in code for code in codes) or bool(formula.scope.objects)


def new_frame(data: Any, formula: Formula, response: bool) -> pd.DataFrame:
    """Later data as a frame. An array holds the model's columns in order; the response only if it is needed."""
    whole = isinstance(data, np.ndarray) and data.ndim == 2 and data.shape[1] == len(formula.columns)
    needed = [name for name in formula.columns if response or whole or name in columns_of(formula.terms)]
    return as_frame(data, needed)


def rebind(formula: Formula, namespace: Mapping[str, Any]) -> None:
    """Give a loaded formula those of the caller's objects that it uses and that were not saved with it."""
    scope = formula.scope
    names = {name for term in (formula.response, *formula.terms) for name in borrowed_names(term.code)}
    wanted = names - {*scope.constants, *scope.libraries}
    scope.objects.update({name: namespace[name] for name in wanted if name in namespace})


def for_prediction(formula: Formula, frame: pd.DataFrame, calendar: Calendar) -> Design:
    """The design of the predictors alone: the response need not be there."""
    table = make_table(frame, columns_of(formula.terms), _order_matters(formula), calendar)
    return build(formula.terms, table, formula.scope)


def for_data(formula: Formula, frame: pd.DataFrame) -> Design:
    """The design of a fitted formula on other data."""
    table = make_table(frame, formula.columns, _order_matters(formula))
    return build([formula.response, *formula.terms], table, formula.scope)
