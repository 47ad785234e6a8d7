"""What a fit is told about how its rows depend on each other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from spbk_ts._typing import Array
from spbk_ts.smoothing.arma.process import WHITE_NOISE, Arma


@dataclass(frozen=True, eq=False)
class Dependence:
    """The errors follow a `process` on the given lags, and so many steps are missing before each row (`skips`).

    Each of the `clusters` numbers the rows from 0, in one way. With `own_lags`, the response's past is among the
    predictors, and `feedback` gives how they move with it: see `spline/debiasing.py`.
    The rows of a panel have the numbers of their `series`, and their `dates` as steps.
    """

    process: Arma = WHITE_NOISE
    skips: Array | None = None
    clusters: tuple[Array, ...] = ()
    own_lags: bool = False
    series: Array | None = None
    dates: Array | None = None
    feedback: Callable[[], Any] | None = None


INDEPENDENT = Dependence()
