"""Do the groups differ in their level, in a slope or in a curve? A score test that the variance of those is zero."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.families import Family
from spbk_ts.smoothing.groups.grouping import Grouping
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.spline.pilot import undersmooth
from spbk_ts.smoothing.spline.refine import detailed_pilot
from spbk_ts.smoothing.spline.sandwich import MOST_LEVERAGE
from spbk_ts.smoothing.spline.target import target_of
from spbk_ts.threads import one_blas_thread


@one_blas_thread()
def group_bootstrap(
    y: Array,
    null: Predictors,
    options: Options,
    family: Family,
    groups: Grouping,
    functions: Array,
    replications: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The squared products of the `null` model's residuals with some functions, summed in each of the groups.

    Returns their sum over its mean under the null, and the p-value from flipping the signs of single residuals.
    """
    pilot = detailed_pilot(target_of(y, null, family, options.reweight), null, options)[0]
    system, X, bread = pilot.system, pilot.system.X, (solution := undersmooth(pilot)).bread

    def net(resid: Array) -> Array:
        return resid - X.predict(bread @ X.score(system.weigh(resid)))

    def size(resid: Array) -> float:
        scores = X.to_rows(system.weigh(net(resid)))
        return float(sum(np.sum(groups.sums(function * scores) ** 2) for function in functions))

    resid = pilot.working.y - X.predict(solution.coefs)
    corrected = resid / np.sqrt(1 - np.minimum(system.weigh(X.forms(bread)) + X.absorbed_leverage, MOST_LEVERAGE))
    signs = (2 * rng.integers(2, size=len(y), dtype=np.int8) - 1 for _ in range(replications))
    observed, drawn = size(resid), np.array([size(corrected * own) for own in signs])
    return observed / max(float(drawn.mean()), 1e-300), float(1 + np.count_nonzero(drawn >= observed)) / (
        1 + replications
    )
