"""How the rows of a sample depend on each other: the lags of the errors, and clusters."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.builder import Design
from spbk_ts.design.response import with_weights
from spbk_ts.design.table import Table
from spbk_ts.exceptions import DataError, SPBKError
from spbk_ts.formula.feedback import with_log_scales
from spbk_ts.formula.formula import Formula
from spbk_ts.inputs.columns import categories
from spbk_ts.inputs.frames import column_key, select
from spbk_ts.smoothing.arma.whitening import skips_of
from spbk_ts.smoothing.dependence import Dependence
from spbk_ts.smoothing.predictors import Predictors

_LEAST_PAIRS = 10


def check_error_lags(formula: Formula, design: Design) -> None:
    """Refuse a lag of the errors at which too few rows lie from each other."""
    process = formula.process
    for name, lag in zip(process.names, (*process.ar_lags, *process.ma_lags), strict=True):
        if design.rows.consecutive:
            pairs = max(design.nobs - lag, 0)
        else:
            used = design.on_timeline(np.ones(design.nobs), 0.0)
            pairs = int(used[lag:] @ used[:-lag])
        if pairs < _LEAST_PAIRS:
            raise DataError(
                f"The data cannot support {name}: it needs at least {_LEAST_PAIRS} pairs of complete rows that lie "
                f"{lag} step{'s' * (lag > 1)} apart, and the {design.nobs} rows have {pairs}. Use more data, or "
                "another lag."
            )


def with_groups(formula: Formula, design: Design, given: pd.DataFrame, groups: Any) -> tuple[Formula, Design]:
    """With a column of clusters. `groups` names one of the `given` data, or has a value for each of their rows."""
    table = design.table
    if isinstance(groups, str) and column_key(groups) in table.columns:
        return replace(formula, groups=column_key(groups)), design
    if np.ndim(groups) == 2 or isinstance(groups, list | tuple) and len(groups) < 3:
        raise SPBKError("groups must be one column. To cluster by two together, combine them into one.")
    if np.ndim(groups) == 1 and len(groups) == design.nobs < len(given) and not isinstance(groups, pd.Series):
        used = ~np.isnan(table.timeline.to_rows(design.on_timeline(np.zeros(design.nobs)), len(given)))
        codes = np.full(len(given), np.nan)  # as in statsmodels, a value for each row that is used
        codes[used], groups = pd.Series(pd.factorize(np.asarray(groups))[0]).where(pd.notna(groups)), codes
    frame, name = with_weights(given, groups, "groups")
    assert name is not None
    column = select(frame, [name])[name]
    if column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype):
        column = column.astype(str).where(column.notna())
    table = replace(table, columns=table.columns | Table.of({name: column}, table.timeline).columns)
    return replace(formula, groups=name), replace(design, table=table)


def _clusters(formula: Formula, design: Design) -> Array | None:
    if formula.groups is None:
        return None
    column = design.table.columns[formula.groups][design.rows.where]
    if (missing := np.asarray(pd.isna(column))).any():
        where = design.table.describe(design.rows[int(missing.argmax())])
        raise DataError(f"The groups {formula.groups!r} are missing at {where}. Give every row its cluster.")
    codes, levels = categories(column)
    if len(levels) < 2:
        raise DataError(f"The groups {formula.groups!r} put all rows into one cluster; there must be at least two.")
    return codes


def for_fitting(formula: Formula, design: Design, given: Predictors) -> Predictors:
    """A sample's predictors, with all else that the fit must know about them."""
    skips = skips_of(design.rows.array) if formula.process.order else None
    dependence = Dependence(formula.process, skips, _clusters(formula, design), bool(formula.own_lags))
    return replace(with_log_scales(formula, given), dependence=dependence)
