"""The table of a selection, its notes, and its printed form."""

import textwrap
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.automatic.average import Average
from spbk_ts.automatic.past import Past
from spbk_ts.automatic.trials import Candidate
from spbk_ts.forecasting.cautions import far_outside_range
from spbk_ts.forecasting.future import Future
from spbk_ts.formula.syntax import TIME
from spbk_ts.inputs.columns import is_numeric

AFTER_SELECTION = "These formulas were chosen on the data, so the p-values of a fit of any of them are too small."
_POOLED = "one model of all the series, weighted by its errors on this one"
_WIDTH, _MOST_SHOWN = 100, 8
_NOTED_SHARE = 0.025  # of the paths, which reach beyond a 95% interval


def _reason(candidate: Candidate) -> str:
    standing = "best fit" if not candidate.criterion else "close to the best" if candidate.weight else "fits worse"
    return f"{standing}: {candidate.description}"


def table_of(average: Average) -> pd.DataFrame:
    """A row for each candidate of each series, from the greatest weight down."""
    rows, numbers, ranks = list[tuple[str, str, float, float, str]](), list[int](), list[int]()
    for number, choice in average.choices.items():
        rest = 1 - choice.pooled_weight
        own = [(one.formula, one.family, rest * one.weight, one.criterion, _reason(one)) for one in choice.candidates]
        if average.pool and choice.pooled_weight:
            own.append((average.pool.fit.formula.text, "gaussian", choice.pooled_weight, float("nan"), _POOLED))
        rows += sorted(own, key=lambda row: -row[2])
        numbers += [number] * len(own)
        ranks += range(1, len(own) + 1)
    index, panel = pd.Index(ranks, name="rank"), average.table.panel
    index = index if panel is None else panel.index_of(pd.Index(numbers).to_numpy(), index)
    return pd.DataFrame(rows, index, ["formula", "family", "weight", "criterion", "reason"])


def _outlier_note(past: Past) -> str:
    dates = ", ".join(past.given.describe(step) for step in past.outliers[:5].tolist())
    more = f" and {len(past.outliers) - 5} more" * (len(past.outliers) > 5)
    return f"Set aside as outliers, and so treated as missing: {dates}{more}. The intervals do not allow for others."


def notes_of(average: Average) -> list[str]:
    """What a reader of the forecasts should know."""
    with_outliers = [past for past in average.pasts.values() if len(past.outliers)]
    fallbacks = Counter(choice.note for choice in average.choices.values() if choice.note)
    unknown_days = average.table.timeline.by_date.calendar.unit == "trading" and TIME in average.formula.clocks
    notes = ["Unless the dates to forecast are given as steps, the seasons assume no holidays ahead."] * unknown_days
    if not average.by:
        return [*notes, *fallbacks, *map(_outlier_note, with_outliers)]
    notes += [f"In {count} of the series: {note}" for note, count in fallbacks.items()]
    if with_outliers:
        count = sum(len(past.outliers) for past in with_outliers)
        notes.append(f"Set aside as outliers: {count:,} values in {len(with_outliers):,} of the series.")
    return notes + [f"{len(average.errors)} of the series have no forecast, and are in errors."] * bool(average.errors)


def below_zero(average: Average, paths: Mapping[int, Array]) -> list[str]:
    """Nothing says that a series which has been positive must stay so, but a reader may know that it must."""
    count = sum(
        average.pasts[k].is_positive and np.mean(own < 0, axis=1).max() > _NOTED_SHARE for k, own in paths.items()
    )
    where = f" in {count:,} of the series" * bool(average.by)
    return [f"{average.task.response} has always been positive, but its intervals reach below 0{where}."] * bool(count)


def far_outside(average: Average, futures: Mapping[int, Future]) -> str | None:
    """Names the first outside variable that a weighted formula reads, and whose future lies far beyond its past."""
    for number, future in futures.items():
        members = [one.fitted for one in average.choices[number].candidates if one.fitted]
        for name in average.task.outside:
            past, ahead = average.pasts[number].given.columns[name], future.columns.get(name)
            limits = [own.safe_distance(name) for own in members]
            if ahead is None or not (is_numeric(past) and is_numeric(ahead)) or np.isinf(min(limits)):
                continue
            if message := far_outside_range(name, ahead[:, None], past, future.labels, min(limits), grows=True):
                return message
    return None


def printed(average: Average, table: pd.DataFrame) -> str:
    name, used = average.task.response, table[table["weight"] > 0]
    title = f"The forecast of {name} averages {len(used)} of {len(table)} formulas."
    if average.by:
        used = (
            used.groupby(["formula", "family"]).agg(weight=("weight", "sum"), reason=("reason", "first")).reset_index()
        )
        used = used.assign(weight=used["weight"] / len(average.choices), reason=used["reason"].str.split(": ").str[-1])
        used = used.sort_values("weight", ascending=False)
        title = f"The forecasts of {name} in {len(average.choices):,} series average these formulas."
    lines = [title, "", "weight  formula, and why"]
    for formula, family, weight, reason in used[["formula", "family", "weight", "reason"]][:_MOST_SHOWN].to_numpy():
        lines += [f"{weight:6.2f}  {formula}" + f", family={family!r}" * (family != "gaussian"), f"{'':10}{reason}"]
    if len(rest := used[_MOST_SHOWN:]):
        lines.append(f"{rest['weight'].sum():6.2f}  {len(rest)} more, which are in the table")
    return "\n".join([*lines, "", *(textwrap.fill(note, _WIDTH) for note in (*notes_of(average), AFTER_SELECTION))])
