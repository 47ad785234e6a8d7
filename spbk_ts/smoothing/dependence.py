"""What a fit is told about how its rows depend on each other."""

from dataclasses import dataclass

from spbk_ts._typing import Array
from spbk_ts.smoothing.arma.process import WHITE_NOISE, Arma


@dataclass(frozen=True)
class Dependence:
    """The errors follow a `process` on the given lags, and so many steps are missing before each row (`skips`).

    `groups` numbers the rows' clusters from 0. With `own_lags`, the response's past is among the predictors.
    """

    process: Arma = WHITE_NOISE
    skips: Array | None = None
    groups: Array | None = None
    own_lags: bool = False


INDEPENDENT = Dependence()
