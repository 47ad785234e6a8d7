"""Fitting candidates to one series, and keeping their records."""

from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.automatic.arima import Arima, FittedArima, fit_arima
from spbk_ts.automatic.criterion import Record, criteria
from spbk_ts.automatic.formulas import FittedFormula, Written, fit_formula
from spbk_ts.automatic.past import Past
from spbk_ts.design.checks import SPARE_ROWS


@dataclass(frozen=True, eq=False)
class Candidate:
    """A row of the table. Only one with a `weight` keeps its `fitted` model."""

    formula: str
    family: str
    description: str
    criterion: float
    weight: float
    fitted: FittedArima | FittedFormula | None


class Trials:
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
