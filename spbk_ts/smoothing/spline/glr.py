"""Is a component zero? Is it linear? The generalised likelihood ratio test that the paper's Section 1 proposes.

The tested term gets fixed amounts of smoothing: choosing one from the term's own fit would inflate the size. There
are two, one for gentle curves and one for all the detail that its pilot can hold, and they share the test's level.
The other terms keep the undersmoothed penalties of the intervals, so their bias does not leak in. The fall in the
penalised sum of squares is then a quadratic form in the term's partial score. The quick test approximates the law of
that form; the bootstrap draws from it.
"""

import numpy as np
from scipy.special import chdtrc

from spbk_ts._typing import Array
from spbk_ts.families import Family
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.component import Evidence
from spbk_ts.smoothing.grid import blocks
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.spline.penalty import penalty_for
from spbk_ts.smoothing.spline.pilot import undersmooth
from spbk_ts.smoothing.spline.refine import detailed_pilot
from spbk_ts.smoothing.spline.target import target_of
from spbk_ts.threads import one_blas_thread

_GENTLE_EDF = 5
_DETAILED_SHARE = 0.15  # of the test's level


def _reductions(information: Array, roughness: Array, nobs: int, null: str) -> list[tuple[Array, float]]:
    """For each amount of smoothing, its share of the level, and A such that u'Au is the fall in the penalised sum
    of squares from the null, for the partial score u."""
    detailed, found = 0.9 * np.count_nonzero(roughness), []
    scales = {_GENTLE_EDF: 1 - _DETAILED_SHARE, detailed: _DETAILED_SHARE} if detailed > 7 else {_GENTLE_EDF: 1.0}
    for edf, share in scales.items():
        form = inverse(information + np.diag(penalty_for(roughness, nobs, edf)))
        if null == "linear":
            form[0, 0] -= 1 / information[0, 0]
        found.append((form, share))
    return found


def _tail_chances(scores: Array, form: Array, covariance: Array) -> Array:
    """u'Au is a weighted sum of chi-squares; a shifted, scaled chi-square matches its first three cumulants."""
    product = form @ covariance
    if (mean := np.trace(product)) <= 1e-9 * np.sum(np.abs(product)):
        return np.ones(len(scores))
    statistics, product = np.einsum("ij,ij->i", scores @ form, scores) / mean, product / mean
    second, third = np.sum(product * product.T), np.sum((product @ product) * product.T)
    df = second**3 / third**2
    return chdtrc(df, np.maximum((statistics - 1) * second / third + df, 0))


def quick_pvalue(evidence: Evidence, nobs: int, null: str) -> float:
    """The p-value from the approximate law, with Bonferroni's allowance for the two amounts of smoothing."""
    if null == "linear" and evidence.roughness[0]:  # a curve that closes on itself cannot be a line
        return np.nan
    if len(evidence.score) == 1 and null == "linear":
        return 1.0
    forms = _reductions(evidence.information, evidence.roughness, nobs, null)
    chances = (_tail_chances(evidence.score[None], form, evidence.score_covariance)[0] / share for form, share in forms)
    return float(min(1, *chances))


@one_blas_thread()
def bootstrap(
    y: Array,
    given: Predictors,
    options: Options,
    family: Family,
    hac_lags: int,
    j: int,
    null: str,
    replications: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The statistic, and its p-value from flipping the signs of the null model's residuals, in blocks under HAC."""
    pilot = detailed_pilot(target_of(y, given, family, options.reweight), given, options)[0]
    y, system, undersmoothed = pilot.working.y, pilot.system, undersmooth(pilot)
    span = system.X.spans[j]
    information, score, precision = undersmoothed.partial(span)
    forms = _reductions(information, system.terms[j].basis.roughness, len(y), null)

    under_null = np.zeros(len(score))
    under_null[0] = score[0] / information[0, 0] if null == "linear" else 0
    to_score = undersmoothed.bread[:, span] @ precision
    coefs = undersmoothed.coefs + to_score @ (under_null - undersmoothed.coefs[span])
    resid = y - system.X.predict(coefs)
    rss = system.weigh(resid) @ resid + coefs**2 @ undersmoothed.penalty
    others = undersmoothed.edf.sum() - undersmoothed.edf[span].sum()
    resid = system.weigh(resid) * np.sqrt(len(y) / max(len(y) - others, 1))

    # Beyond 20,000 rows neighbours share a sign as well, which changes nothing but the cost.
    length = max(min(2 * hac_lags, len(y) // 10), -(-len(y) // 20_000))
    shares = np.zeros((-(-len(y) // length), len(score)))
    for rows, piece in system.X.pieces():
        block = np.arange(rows.start, rows.stop) // length
        starts = np.flatnonzero(np.diff(block, prepend=-1))
        shares[block[starts]] += np.add.reduceat(piece @ to_score * resid[rows, None], starts)
    covariance, rarer = shares.T @ shares, 0

    def chances(scores: Array) -> Array:
        return np.array([_tail_chances(scores, form, covariance) / share for form, share in forms])

    observed = chances(score[None])
    for batch in blocks(replications, 200):
        signs = 2.0 * rng.integers(2, size=(batch.stop - batch.start, len(shares)), dtype=np.int8) - 1
        rarer += int(np.count_nonzero(chances(signs @ shares).min(axis=0) <= observed.min()))
    fall = max(score @ forms[observed.argmin()][0] @ score, 0)
    statistic = -len(y) / 2 * np.log(max(1 - fall / max(rss, 1e-300), 1e-300))
    return float(statistic), float(1 + rarer) / (1 + replications)
