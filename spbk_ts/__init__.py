"""Nonlinear additive autoregression by spline-backfitted kernel smoothing (Wang and Yang, 2007)."""

from spbk_ts import simulation
from spbk_ts.automatic.results import ModelSelection
from spbk_ts.automatic.select import select_model
from spbk_ts.exceptions import (
    ConvergenceWarning,
    DataError,
    ExplosiveWarning,
    ExtrapolationWarning,
    FailedFitWarning,
    ForecastError,
    FormulaError,
    LoadError,
    LookaheadWarning,
    NarrowIntervalWarning,
    SPBKError,
    SPBKWarning,
    UnknownTermError,
)
from spbk_ts.forecasting.backtest import Backtest
from spbk_ts.forecasting.forecast import Forecast
from spbk_ts.forecasting.impulse import ImpulseResponse
from spbk_ts.inference.glr import ComponentTest
from spbk_ts.inference.margins import MarginalEffects
from spbk_ts.inference.prediction import Prediction
from spbk_ts.model import SPBK
from spbk_ts.panel import PanelResults, fit_many
from spbk_ts.results import SPBKResults
from spbk_ts.selection import LagSelection, select_lags
from spbk_ts.simulation import AdditiveProcess, MonteCarloStudy
from spbk_ts.smoothing.core import backend
from spbk_ts.storage import version1 as _version1

_version1.provide_pickled_classes()

__version__ = "0.3.0"

__all__ = [
    "SPBK",
    "AdditiveProcess",
    "Backtest",
    "ComponentTest",
    "ConvergenceWarning",
    "DataError",
    "ExplosiveWarning",
    "ExtrapolationWarning",
    "FailedFitWarning",
    "Forecast",
    "ForecastError",
    "FormulaError",
    "ImpulseResponse",
    "LagSelection",
    "LoadError",
    "LookaheadWarning",
    "MarginalEffects",
    "ModelSelection",
    "MonteCarloStudy",
    "NarrowIntervalWarning",
    "PanelResults",
    "Prediction",
    "SPBKError",
    "SPBKResults",
    "SPBKWarning",
    "UnknownTermError",
    "backend",
    "fit_many",
    "select_lags",
    "select_model",
    "simulation",
]
