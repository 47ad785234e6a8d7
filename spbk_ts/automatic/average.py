"""The chosen candidates of all series, and forecasts from their mixture."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from spbk_ts import parallel
from spbk_ts._typing import Array
from spbk_ts.automatic.formulas import FittedFormula
from spbk_ts.automatic.past import Past, Task, formula_text, parsed
from spbk_ts.automatic.pooled import Pool
from spbk_ts.automatic.search import Choice, choose
from spbk_ts.automatic.seasons import working_days_ahead
from spbk_ts.design.table import Table, time_column
from spbk_ts.exceptions import DataError, SPBKError
from spbk_ts.forecasting.future import Future
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.parser import quote
from spbk_ts.formula.syntax import TIME
from spbk_ts.inputs.columns import join
from spbk_ts.threads import one_blas_thread


def _counts(weights: list[float], paths: int) -> Array:
    """So many paths, shared out by the weights."""
    return np.diff(np.rint(np.cumsum([0, *weights]) / sum(weights) * paths)).astype(int)


def _with_working_days(past: Past, future: Future) -> Future:
    """Where the dates ahead are unknown because of holidays, the seasons assume that there are none."""
    if TIME not in future.columns and (days := working_days_ahead(past.given.timeline, len(future.labels))) is not None:
        return replace(future, columns=future.columns | {TIME: time_column(days)})
    return future


def _from_origin(past: Past, future: Future) -> Future:
    """The future, preceded by any steps at the end of the data that have no response."""
    if not (gap := len(past.y) - past.origin):
        return future
    known = past.filled.read(future.columns)
    columns = {name: join(known[name][past.origin :], column) for name, column in future.columns.items()}
    labels = pd.Index([None] * gap + list(future.labels), dtype=object, name=future.labels.name)
    return Future(labels, columns, tuple(step + gap for step in future.absent))


def _possible(past: Past, paths: Array) -> Array:
    """Counts stay whole; and a series that stops at 0, or at 0 and 1, goes on doing so."""
    if past.kind != "real":
        return np.clip(np.rint(paths), 0, 1 if past.kind == "binary" else None)
    return np.maximum(paths, 0) if np.nanmin(past.y) == 0 else paths


def _mixture(
    past: Past, choice: Choice, future: Future, pooled: Array | None, paths: int, rng: np.random.Generator
) -> Array:
    members = [(one.fitted, one.weight) for one in choice.candidates if one.fitted]
    share, ahead = (
        0 if pooled is None else min(choice.pooled_weight, pooled.shape[1] / paths),
        _from_origin(past, _with_working_days(past, future)),
    )
    *counts, of_pool = _counts([(1 - share) * weight for _, weight in members] + [share], paths)
    parts = [own.paths(past, ahead, count, rng) for (own, _), count in zip(members, counts, strict=True) if count]
    found = np.hstack(parts if pooled is None else [*parts, pooled[:, :of_pool]])
    return _possible(past, found[-len(future.labels) :, rng.permutation(paths)])


@dataclass(frozen=True, eq=False)
class Average:
    """For the series of a `table`, by their numbers: the `choices`, or the `errors` that kept them from having one."""

    task: Task
    by: tuple[str, ...]
    table: Table
    choices: dict[int, Choice]
    errors: dict[int, Exception]
    pool: Pool | None = None

    @classmethod
    @one_blas_thread()
    def chosen(
        cls,
        task: Task,
        by: tuple[str, ...],
        table: Table,
        n_jobs: int | None = None,
        progress: bool = False,
        only: Callable[[Past], Choice] | None = None,
    ) -> "Average":
        """By the usual search, or `only` by another. Raises the first error if no series has a choice."""
        pasts, errors = dict[int, Past](), dict[int, Exception]()
        for number in np.flatnonzero(np.diff(table.offsets)).tolist():
            try:
                pasts[number] = Past.of(task, table, number)
            except DataError as error:
                errors[number] = error
        pool = Pool.of(table, by, pasts) if by and not only else None
        records = pool.records(pasts) if pool else {}
        tasks = [partial(only, past) if only else partial(choose, past, records.get(k)) for k, past in pasts.items()]
        outcomes = parallel.run(tasks, n_jobs, progress, "select") if by else [task() for task in tasks]
        errors |= {k: outcome for k, outcome in zip(pasts, outcomes, strict=True) if isinstance(outcome, Exception)}
        choices = {k: outcome for k, outcome in zip(pasts, outcomes, strict=True) if not isinstance(outcome, Exception)}
        if not choices:
            raise next(iter(errors.values()), DataError("The data have no rows."))
        found = cls(task, by, table, choices, dict(sorted(errors.items())), pool)
        vars(found)["pasts"] = {number: pasts[number] for number in choices}
        return found

    @cached_property
    def pasts(self) -> dict[int, Past]:
        return {number: Past.of(self.task, self.table, number) for number in self.choices}

    @cached_property
    def formula(self) -> Formula:
        """One that reads all that any candidate does, and so says what must be known of the future."""
        response, *outside = map(quote, (self.task.response, *self.task.outside))
        plain = parsed(formula_text(response, outside), self.table)
        members = (one.fitted for choice in self.choices.values() for one in choice.candidates)
        formulas = (own.fit.formula for own in members if isinstance(own, FittedFormula))
        dated = {term.name: term for formula in formulas for term in formula.terms if term.season}
        return replace(plain, terms=(*plain.terms, *dated.values()), by=self.by)

    @one_blas_thread()
    def paths(
        self, futures: Mapping[int, Future], paths: int, rng: np.random.Generator
    ) -> dict[int, Array | SPBKError]:
        """For each of some series, a row for each step of its future; or the error that prevents that."""
        pooled, found = dict[int, Array](), dict[int, Array | SPBKError]()
        if self.pool and (pasts := {k: self.pasts[k] for k in futures if self.choices[k].pooled_weight * paths >= 0.5}):
            steps = {k: len(futures[k].labels) + len(past.y) - past.origin for k, past in pasts.items()}
            count = int(np.ceil(max(self.choices[k].pooled_weight for k in pasts) * paths))
            pooled = self.pool.paths(self.table, pasts, steps, count, rng)
        for number, future in futures.items():
            try:
                found[number] = _mixture(
                    self.pasts[number], self.choices[number], future, pooled.pop(number, None), paths, rng
                )
            except SPBKError as error:
                found[number] = error
        return found
