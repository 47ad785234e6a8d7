"""A model for each series of a long frame."""

import os
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts import arguments, parallel
from spbk_ts.design.dependence import with_cluster_columns
from spbk_ts.design.prepare import read_sample, rebind
from spbk_ts.design.response import with_weights
from spbk_ts.design.settings import carry_over, groups_in, make_options
from spbk_ts.exceptions import (
    ConvergenceWarning,
    DataError,
    ExplosiveWarning,
    ExtrapolationWarning,
    FailedFitWarning,
    FormulaError,
    LookaheadWarning,
    NarrowIntervalWarning,
    warn,
)
from spbk_ts.families import read_family
from spbk_ts.forecasting.forecast import PATHS, make_forecast
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.parser import parse_formula
from spbk_ts.formula.scope import caller_namespace
from spbk_ts.inference.cautions import fit_cautions
from spbk_ts.inputs.frames import as_frame, as_pandas, column_key, missing_column
from spbk_ts.results import SPBKResults
from spbk_ts.smoothing.options import Options
from spbk_ts.state import State, fit_sample
from spbk_ts.storage import files
from spbk_ts.timeline.long_frames import read_by
from spbk_ts.timeline.source import may_tell_time, time_name, with_time


def _split(frame: pd.DataFrame, by: list[Hashable]) -> dict[Hashable, pd.DataFrame]:
    """The rows of each group, on an index that holds nothing but their times."""
    for name in by:
        if name not in frame.columns and name not in frame.index.names:
            raise DataError(missing_column(str(name), frame.columns))
    levels = [name for name in by if name in frame.index.names]
    keys = pd.DataFrame(
        {name: frame.index.get_level_values(name) if name in levels else frame[name].array for name in by}
    )
    unnamed = keys.isna().any(axis=1).to_numpy()
    if (filled := unnamed & frame.notna().any(axis=1).to_numpy()).any():
        raise DataError(f"Row {filled.argmax()} has values but no {by[0]!r}. Name its series or drop it.")
    if levels:
        frame = frame.assign(**{str(name): keys[name].array for name in levels if name not in frame.columns})
        frame = frame.droplevel(levels) if frame.index.nlevels > len(levels) else frame.reset_index(drop=True)
    groups = keys.groupby(by if len(by) > 1 else by[0], observed=True, sort=False).indices
    parts = {key: frame.iloc[rows] for key, rows in sorted(groups.items(), key=lambda item: item[1][0])}
    if frame.index.dtype.kind in "iu" and frame.index.is_unique:
        # Row numbers of the long frame. Where series interleave, their jumps are no gaps in time.
        ranges = sorted((part.index.min(), part.index.max()) for part in parts.values())
        if any(first[1] > second[0] for first, second in zip(ranges, ranges[1:], strict=False)):
            parts = {key: part.sort_index().reset_index(drop=True) for key, part in parts.items()}
    return {key.item() if isinstance(key, np.generic) else key: part for key, part in parts.items()}


def _fit_one(formula: Formula, options: Options, time: Any, frame: pd.DataFrame) -> tuple[State, str | None]:
    sample, message = read_sample(formula, *with_time(frame, time), drop_constants=True)
    state = fit_sample(sample, carry_over(options, formula, sample.formula))
    sample.formula.scope.objects.clear()  # the caller has them already, and they may not survive the way back
    return state, message


def _forecast_one(
    state: State, steps: Any, exog: Any, alpha: float, level: bool
) -> tuple[pd.DataFrame, dict[Any, str]]:
    forecast, cautions = make_forecast(state, steps, exog, PATHS, level, np.random.default_rng(0))
    return forecast.summary_frame(alpha), cautions


def _warn_once(problems: Mapping[Hashable, Any], total: int, what: str, category: type[Any]) -> None:
    if found := {key: problem for key, problem in problems.items() if problem}:
        key, problem = next(iter(found.items()))
        warn(f"{len(found)} of {total} series {what}. The first is {key!r}: {problem}", category)


class PanelResults(Mapping[Hashable, SPBKResults]):
    """A mapping of each group to its results, from `fit_many`.

    Attributes
    ----------
    errors : dict
        The exception of each group that could not be fitted.
    """

    def __init__(
        self, results: dict[Hashable, SPBKResults], errors: dict[Hashable, Exception], by: list[Hashable]
    ) -> None:
        self._results, self.errors, self._by = results, errors, by

    def __getitem__(self, key: Hashable) -> SPBKResults:
        if key in self.errors:
            raise KeyError(f"{key!r} could not be fitted: {self.errors[key]}")
        return self._results[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"<PanelResults: {len(self)} fitted, {len(self.errors)} failed>"

    def summary_frame(self) -> pd.DataFrame:
        """A row for each fitted group, with its size, degrees of freedom and measures of fit."""
        names = ["nobs", "df_model", "rsquared", "aic", "bic"]
        rows = [[getattr(results, name) for name in names] for results in self.values()]
        index = (
            pd.MultiIndex.from_tuples(self, names=self._by) if len(self._by) > 1 else pd.Index(self, name=self._by[0])
        )
        return pd.DataFrame(rows, index, names)

    def _by_column(self, exog: Mapping[Hashable, Any]) -> pd.DataFrame | None:
        """Future values whose keys are no groups, and so must be columns."""
        columns = {name for results in self.values() for name in results._state.design.table.columns}
        if exog and not columns & set(map(column_key, exog)):
            first = next(iter(exog))
            raise DataError(
                f"The keys of exog must be groups, such as {next(iter(self))!r}, or columns; not {first!r}."
            )
        return as_frame(exog) if exog else None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every group's results, and the errors, to one file. A failure leaves an older file whole."""
        series = [(key, results._state) for key, results in self.items()]
        files.save((self._by, series, list(self.errors.items())), path, "panel")

    @classmethod
    def load(cls, path: str | os.PathLike[str], namespace: Mapping[str, Any] | None = None) -> "PanelResults":
        """Read what `save` wrote. `namespace`, and the warning about trust, are as for `SPBKResults.load`."""
        by, series, failed = files.load(path, "panel")
        names = {**caller_namespace(), **(namespace or {})}
        for _, state in series:
            rebind(state.fit.formula, names)
        return cls({key: SPBKResults(state) for key, state in series}, dict(failed), by)

    def forecast(
        self,
        steps: int = 1,
        exog: pd.DataFrame | Mapping[Hashable, Any] | None = None,
        *,
        alpha: float = 0.05,
        level: bool = False,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Every group's forecast with its limits, indexed by group and date.

        `exog` is a long frame like the data, one frame or mapping by column that all groups share, or a mapping by
        group. A group that cannot be forecast is left out with a warning.
        """
        if not self:
            raise DataError("No series was fitted, so there is nothing to forecast. See errors.")
        exog, level = as_pandas(exog), arguments.level(level)
        if isinstance(exog, Mapping) and not any(key in self._results or key in self.errors for key in exog):
            exog = self._by_column(exog)
        if isinstance(exog, pd.DataFrame) and set(self._by) <= {*exog.columns, *exog.index.names}:
            undated = exog.index.dtype.kind in "iu" and exog.index.is_unique
            exog = {k: part.reset_index(drop=True) if undated else part for k, part in _split(exog, self._by).items()}
        tasks = [
            partial(
                _forecast_one,
                results._state,
                steps,
                exog.get(key) if isinstance(exog, Mapping) else exog,
                alpha,
                level,
            )
            for key, results in self.items()
        ]
        outcomes = dict(zip(self, parallel.run(tasks, n_jobs, progress, "forecast"), strict=True))
        failed = {key: outcome for key, outcome in outcomes.items() if isinstance(outcome, Exception)}
        if len(failed) == len(self):
            raise next(iter(failed.values()))
        done = {key: outcome for key, outcome in outcomes.items() if not isinstance(outcome, Exception)}
        _warn_once(failed, len(self), "could not be forecast", FailedFitWarning)
        for what, category in (("are explosive", ExplosiveWarning), ("leave their range", ExtrapolationWarning)):
            _warn_once({key: outcome[1].get(category) for key, outcome in done.items()}, len(self), what, category)
        return pd.concat({key: outcome[0] for key, outcome in done.items()}, names=self._by)


def fit_many(
    formula: str,
    data: Any,
    by: Hashable | list[Hashable],
    n_jobs: int | None = None,
    *,
    time: Hashable | None = None,
    family: Any = None,
    weights: Any = None,
    namespace: Mapping[str, Any] | None = None,
    progress: bool = True,
    **fit_options: Any,
) -> PanelResults:
    """Fit the same formula to each series of a long frame.

    Parameters
    ----------
    formula : str
        As for `SPBK.from_formula`.
    data : DataFrame
        The series one below the other, or interleaved. Of pandas, polars or Arrow.
    by : label or list of labels
        The columns or index levels that tell the series apart.
    n_jobs : int, optional
        The number of joblib workers. Inside ``joblib.parallel_config(backend="dask")`` the fits run on the
        cluster, and each worker receives only the rows that it fits. The numbers do not depend on either.
    time, family, weights, namespace
        As for `SPBK.from_formula`.
    progress : bool
        Show a progress bar.
    **fit_options
        Arguments of `SPBK.fit`.

    Returns
    -------
    PanelResults
        A mapping of group to results. A series that fails, even by killing its worker, is in its `errors` and
        costs none of the others. A term that is constant in a series is dropped there, as its summary says.

    Examples
    --------
    >>> import pandas as pd
    >>> from spbk_ts import fit_many
    >>> from spbk_ts.simulation import example_6_1
    >>> long = pd.concat(example_6_1().simulate(200, rng=i).assign(unit=i) for i in range(3))
    >>> fit_many("y ~ lag(y, [2, 3])", long, by="unit", progress=False)
    <PanelResults: 3 fitted, 0 failed>
    """
    data = as_pandas(data)
    data = data.to_frame(data.name or "y") if isinstance(data, pd.Series) else data
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"The data must be a long DataFrame, not {type(data).__name__}.")
    if not len(data):
        raise DataError("The data have no rows.")
    by = read_by(by)
    if time is not None and not pd.api.types.is_scalar(time):
        raise DataError("time must name the column of dates.")
    data, weights = with_weights(data, weights)
    inner = [name for name in data.index.names if name not in by]
    shape = data.droplevel([name for name in by if name in data.index.names]) if len(inner) == 1 else data
    clock = time_name(shape, with_time(data, time)[1])
    parsed = parse_formula(formula, data, {**caller_namespace(), **(namespace or {})}, clock)
    parsed = replace(parsed, family=read_family(family), weights=weights)
    options = make_options(parsed, **fit_options)
    data, clusters = with_cluster_columns(data, groups_in(fit_options))
    parsed = replace(parsed, **clusters)
    wanted = [
        label in (*by, time) or column_key(label) in parsed.stored_columns or may_tell_time(data.iloc[:, j])
        for j, label in enumerate(data.columns)
    ]
    parts = _split(data.loc[:, wanted], by)
    tasks = [partial(_fit_one, parsed, options, time, part) for part in parts.values()]
    outcomes = dict(zip(parts, parallel.run(tasks, n_jobs, progress, "fit"), strict=True))
    errors = {key: outcome for key, outcome in outcomes.items() if isinstance(outcome, Exception)}
    if parsed.interactions and all(isinstance(outcome, FormulaError) for outcome in outcomes.values()):
        raise next(iter(errors.values()))  # only the data can tell that both factors are smooth
    done = {key: outcome for key, outcome in outcomes.items() if not isinstance(outcome, Exception)}
    states = {key: state for key, (state, _) in done.items()}
    for state in states.values():
        state.fit.formula.scope.supply(parsed.scope.objects)
    _warn_once({key: message for key, (_, message) in done.items()}, len(parts), "look ahead", LookaheadWarning)
    _warn_once(errors, len(parts), "could not be fitted and are in errors", FailedFitWarning)
    cautions = {key: fit_cautions(state.fit) for key, state in states.items()}
    for what, category in (
        ("have intervals that are too narrow", NarrowIntervalWarning),
        ("have no proper maximum of the likelihood", ConvergenceWarning),
    ):
        _warn_once({key: found.get(category) for key, found in cautions.items()}, len(parts), what, category)
    return PanelResults({key: SPBKResults(state) for key, state in states.items()}, errors, by)
