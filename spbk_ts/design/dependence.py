"""How the rows of a sample depend on each other: the lags of the errors, and clusters."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.builder import Design
from spbk_ts.design.feedback import feedback_of
from spbk_ts.design.response import with_weights
from spbk_ts.design.table import Table
from spbk_ts.exceptions import DataError, SPBKError
from spbk_ts.formula.feedback import with_log_scales
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.syntax import SERIES, STEP
from spbk_ts.inputs.frames import as_pandas, column_key, select
from spbk_ts.smoothing.arma.whitening import closed_up, skips_of
from spbk_ts.smoothing.dependence import Dependence
from spbk_ts.smoothing.predictors import Predictors

LEAST_PAIRS = 10
_FIELDS = ("groups", "second_groups")


def pairs_apart(positions: Array, lag: int) -> int:
    """How many of these steps have another so many steps before."""
    if not len(positions) or positions[-1] - positions[0] < len(positions):
        return max(len(positions) - lag, 0)
    used = np.bincount(closed_up(positions, lag))
    return int(used[lag:] @ used[:-lag])


def check_error_lags(formula: Formula, design: Design) -> None:
    """Refuse a lag of the errors at which too few rows lie from each other."""
    process = formula.process
    for name, lag in zip(process.names, (*process.ar_lags, *process.ma_lags), strict=True):
        if (pairs := pairs_apart(design.positions, lag)) < LEAST_PAIRS:
            raise DataError(
                f"The data cannot support {name}: it needs at least {LEAST_PAIRS} pairs of complete rows that lie "
                f"{lag} step{'s' * (lag > 1)} apart, and the {design.nobs} rows have {pairs}. Use more data, or "
                "another lag."
            )


def _ways(groups: Any) -> list[Any]:
    """The one or two ways to cluster that the argument holds."""
    groups = as_pandas(groups)
    if isinstance(groups, list | tuple) and (
        len(groups) < 3 or all(isinstance(one, str) for one in groups) and len(set(groups)) == len(groups)
    ):
        ways = list(groups)
    elif np.ndim(groups) == 2:
        ways = (
            [column for _, column in groups.items()] if isinstance(groups, pd.DataFrame) else list(np.transpose(groups))
        )
    else:
        ways = [groups]
    if not 0 < len(ways) < 3:
        raise SPBKError("groups must be one column, or two for two-way clustering.")
    return ways


def with_cluster_columns(frame: pd.DataFrame, groups: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The frame with a column for each way to cluster, and the fields of a formula that name those."""
    names = {}
    for field, way in zip(_FIELDS, [] if groups is None else _ways(groups), strict=False):
        frame, names[field] = with_weights(frame, way, "groups")
    return frame, names


def with_groups(formula: Formula, design: Design, given: pd.DataFrame, groups: Any) -> tuple[Formula, Design]:
    """With the columns of clusters. Each is named among the `given` data, or has a value for each of their rows."""
    names: dict[str, Any] = dict.fromkeys(_FIELDS)
    for field, way in zip(_FIELDS, _ways(groups), strict=False):
        names[field], design, given = _with_column(formula, design, given, way)
    if names["groups"] == names["second_groups"]:
        raise SPBKError("The two ways to cluster are the same. Give one.")
    return replace(formula, **names), design


def _with_column(
    formula: Formula, design: Design, given: pd.DataFrame, groups: Any
) -> tuple[str, Design, pd.DataFrame]:
    table = design.table
    if isinstance(groups, str) and table.panel is not None:
        line = table.timeline
        own = {column_key(line.column or line.labels.name): STEP} | dict.fromkeys(
            formula.by[: len(formula.by) == 1], SERIES
        )
        if column_key(groups) in own:
            return own[column_key(groups)], design, given
    if isinstance(groups, str) and column_key(groups) in table.columns:
        return column_key(groups), design, given
    if np.ndim(groups) == 1 and len(groups) == design.nobs < len(given) and not isinstance(groups, pd.Series):
        used = ~np.isnan(table.layout.to_rows(design.on_timeline(np.zeros(design.nobs)), len(given)))
        codes = np.full(len(given), np.nan)  # as in statsmodels, a value for each row that is used
        codes[used], groups = pd.Series(pd.factorize(np.asarray(groups))[0]).where(pd.notna(groups)), codes
    frame, name = with_weights(given, groups, "groups")
    assert name is not None
    column = select(frame, [name])[name]
    if column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype):
        column = column.astype(str).where(column.notna())
    table = replace(table, columns=table.columns | Table.of({name: column}, table.layout).columns)
    return name, replace(design, table=table), frame


def _clusters(name: str, design: Design) -> Array:
    if name == SERIES:
        counts = design.rows_by_series
        codes = np.repeat(np.arange(np.count_nonzero(counts), dtype=np.int32), counts[counts > 0])
    else:
        codes = pd.factorize(design.table.read([name])[name][design.rows.where], sort=True)[0]
    if (missing := codes < 0).any():
        where = design.table.describe(design.rows[int(missing.argmax())])
        raise DataError(f"The groups {name!r} are missing at {where}. Give every row its cluster.")
    if not codes.any() and name != SERIES:
        raise DataError(f"The groups {name!r} put all rows into one cluster; there must be at least two.")
    return codes


def for_fitting(formula: Formula, design: Design, given: Predictors) -> Predictors:
    """A sample's predictors, with all else that the fit must know about them. A panel's clusters are its series."""
    skips, panel = skips_of(design.positions) if formula.process.order else None, design.table.panel is not None
    dependence = Dependence(
        formula.process,
        skips,
        tuple(_clusters(name, design) for name in formula.clusters or [SERIES] * panel),
        bool(formula.own_lags),
        design.series_numbers if panel else None,
        design.dates if panel else None,
        partial(feedback_of, formula, design) if formula.fixed_levels and formula.own_lags else None,
    )
    seen = tuple(replace(own, count=int(own.codes.max()) + 1) for own in given.groupings)  # without appended groups
    return replace(with_log_scales(formula, given), dependence=dependence, groupings=seen)
