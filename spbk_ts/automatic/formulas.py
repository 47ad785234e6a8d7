"""The candidates that `SPBK` itself fits: those with curves, with a family, or with the seasons of a calendar."""

from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.automatic.arima import GROWTH_HANDICAP
from spbk_ts.automatic.criterion import Record
from spbk_ts.automatic.past import Past
from spbk_ts.design.prepare import for_table
from spbk_ts.exceptions import SPBKError
from spbk_ts.families import GAUSSIAN, Family
from spbk_ts.forecasting.cautions import FAR_FOR_CURVE, FAR_FOR_LINE
from spbk_ts.forecasting.future import Future, Starts
from spbk_ts.forecasting.paths import simulate
from spbk_ts.forecasting.random_inputs import draw_inputs
from spbk_ts.formula.terms import columns_of
from spbk_ts.smoothing.arma.whitening import Whitening, skips_of
from spbk_ts.smoothing.options import default_options
from spbk_ts.state import Fit, History, fit_sample

SEARCH_HANDICAP = 6.0  # of terms that were picked for how well they fit


@dataclass(frozen=True)
class Written:
    """A formula, with its `description` in words. Its response may be in `logarithms`, and there it `grows`."""

    text: str
    description: str
    family: Family = GAUSSIAN
    logarithms: bool = False
    grows: bool = False
    searched: bool = False


@dataclass(frozen=True, eq=False)
class FittedFormula:
    fit: Fit

    def safe_distance(self, column: str) -> float:
        """How many of its ranges an outside variable may go beyond the data without a warning."""
        terms = [term for term in self.fit.formula.terms if column in columns_of([term])]
        return min((FAR_FOR_CURVE if term.has_curve else FAR_FOR_LINE for term in terms), default=np.inf)

    def paths(self, past: Past, future: Future, count: int, rng: np.random.Generator) -> Array:
        """A row for each step from the origin on.

        A family's paths follow the estimates. Draws of them would raise the mean of rare events up to twofold.
        """
        history = History.of(self.fit, for_table(self.fit.formula, past.table))
        inputs = draw_inputs(
            self.fit, len(future.labels), count + count % 2, rng, fit_error=self.fit.family.additive_noise
        )
        found = simulate(self.fit, past.filled, Starts.one(history, past.origin, future), inputs, level=True)
        return found.values[0, :, :count]


def _record(fit: Fit, past: Past, logarithms: bool) -> Record:
    rows, parameters = fit.design.rows.array, fit.estimate.df_model + 1 + fit.formula.family.extra_parameters
    if not fit.family.additive_noise:
        deviance = -2 * fit.family.statsmodels.loglike_obs(fit.response, fit.fitted)
        return Record.at(rows, len(past.y), deviance, None, parameters)
    errors, units = fit.resid, past.y[rows] if logarithms else np.ones(len(rows))
    if fit.estimate.process.order:
        whitening = Whitening.of(fit.estimate.process, skips_of(rows))
        errors, units = whitening(errors), units * np.sqrt(whitening.variances)
    return Record.at(rows, len(past.y), 2 * np.log(units), errors, parameters)


def fit_formula(written: Written, past: Past) -> tuple[FittedFormula, Record] | None:
    """None if the data cannot support it."""
    try:
        sample = past.sample(written.text, written.family)
        fit = fit_sample(sample, default_options(len(sample.formula.smooth))).fit
    except SPBKError:
        return None
    record = _record(fit, past, written.logarithms)
    handicap = (
        GROWTH_HANDICAP * ((written.logarithms or written.family.takes_exposure) and written.grows)
        + SEARCH_HANDICAP * written.searched
    )
    return FittedFormula(fit), record._replace(handicap=handicap)
