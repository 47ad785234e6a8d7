"""Does any pair of terms interact?"""

import math
from itertools import combinations

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.formula.terms import Term
from spbk_ts.smoothing.methods import options_for_tests
from spbk_ts.smoothing.spline.additivity import PairTest, pair_tests
from spbk_ts.state import Fit

MAX_PAIRS = 10_000


def holm(pvalues: Array) -> Array:
    """Holm's adjustment. A pair that had nothing to test does not count."""
    order, adjusted = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))], pvalues.copy()
    adjusted[order] = np.minimum(np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted


def _suggestion(first: Term, second: Term, test: PairTest) -> str:
    """The interaction as a formula would have it. Time and cycles make better predictors than multipliers."""
    if first.index_rank == second.index_rank:
        swap = test.directions[1] < test.directions[0] and first.has_curve
    else:
        swap = second.index_rank > first.index_rank
    index, other = (second, first) if swap else (first, second)
    return f"{index.name}:{other.as_multiplier}"


def additivity_frame(fit: Fit, progress: bool) -> pd.DataFrame:
    variables = [*fit.formula.additive.smooth, *fit.formula.additive.linear]
    if len(variables) < 2:
        raise SPBKError("The model has fewer than two variables, so there is no pair to test.")
    if (count := math.comb(len(variables), 2)) > MAX_PAIRS:
        raise SPBKError(f"These terms make {count:,} pairs; the limit is {MAX_PAIRS:,}. Test a model with fewer terms.")
    pairs, options = list(combinations(variables, 2)), options_for_tests(fit.options)
    tests = pair_tests(fit.response, fit.predictors, options, fit.formula.family, fit.estimate.cov_type, progress)
    alone = np.array([test.pvalue for test in tests])
    present = [{factor.key for factor in factors} for factors in fit.formula.products]
    suggestions = [
        "" if not test.df or {first.key, second.key} in present else _suggestion(first, second, test)
        for (first, second), test in zip(pairs, tests, strict=True)
    ]
    columns = {
        "statistic": [test.statistic for test in tests],
        "df": [test.df for test in tests],
        "pvalue": holm(alone),
        "pvalue_alone": alone,
        "suggestion": suggestions,
    }
    index = pd.MultiIndex.from_tuples([(a.name, b.name) for a, b in pairs], names=["first", "second"])
    return pd.DataFrame(columns, index)
