"""The errors and warnings that this package raises."""

import os
import sys
import traceback
import warnings
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class SPBKError(ValueError):
    """A request that cannot be met. Every error of this package is one of these."""


class FormulaError(SPBKError):
    """The formula cannot be read, or asks for something that the model does not allow."""


class DataError(SPBKError):
    """The data cannot be used as they are."""


class UnknownTermError(SPBKError, KeyError):
    """A term was looked up that the model does not have."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would wrap the sentence in quotes


class ForecastError(SPBKError):
    """The model cannot be run forward with what was given."""

    _starts: Any = None  # where only some starts of a simulation fail, their numbers


class LoadError(SPBKError):
    """A file is not a saved result that this version can open."""


class SPBKWarning(UserWarning):
    """Every warning of this package is one of these."""


class NarrowIntervalWarning(SPBKWarning):
    """The published interval (2.13) is much too narrow for these data."""


class ExplosiveWarning(SPBKWarning):
    """Paths simulated from the fitted model grow without bound."""


class ExtrapolationWarning(SPBKWarning):
    """A forecast rests on values of a term that lie far outside the fitted range."""


class ConvergenceWarning(SPBKWarning):
    """An iterative solver stopped before it reached its tolerance."""


class FailedFitWarning(SPBKWarning):
    """Some series of a panel, or some origins of a backtest, could not be fitted or forecast."""


class LookaheadWarning(SPBKWarning):
    """A term fills gaps from later rows, which a forecaster would not have had."""


def in_package(frame: FrameType) -> bool:
    """Whether a frame of the call stack runs this package's code."""
    return frame.f_code.co_filename.startswith(_PACKAGE)


def warn(message: str, category: type[SPBKWarning]) -> None:
    """Warn at the line that called into this package."""
    frames = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
    outermost = max(depth for depth, frame in enumerate(frames) if in_package(frame))
    warnings.warn(message, category, stacklevel=outermost + 2)
