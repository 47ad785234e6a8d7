"""Nonlinear additive autoregression by spline-backfitted kernel smoothing (Wang and Yang, 2007)."""

from spbk_ts import simulation
from spbk_ts.exceptions import (
    ConvergenceWarning,
    DataError,
    ExplosiveWarning,
    FailedFitWarning,
    ForecastError,
    FormulaError,
    LoadError,
    NarrowIntervalWarning,
    SPBKError,
    SPBKWarning,
    UnknownTermError,
)
from spbk_ts.model import SPBK
from spbk_ts.panel import fit_many
from spbk_ts.results import SPBKResults
from spbk_ts.selection import select_lags

__version__ = "0.1.0"

__all__ = [
    "SPBK",
    "ConvergenceWarning",
    "DataError",
    "ExplosiveWarning",
    "FailedFitWarning",
    "ForecastError",
    "FormulaError",
    "LoadError",
    "NarrowIntervalWarning",
    "SPBKError",
    "SPBKResults",
    "SPBKWarning",
    "UnknownTermError",
    "fit_many",
    "select_lags",
    "simulation",
]
