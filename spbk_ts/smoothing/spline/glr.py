"""Is a component zero? Is it linear? The generalised likelihood ratio test that the paper's Section 1 proposes.

The tested term always gets the same amount of smoothing: choosing it from the term's own fit would inflate the
size. The other terms keep the undersmoothed penalties of the intervals, so their bias does not leak in. The fall
in the penalised sum of squares is then a quadratic form in the term's partial score. The quick test approximates
the law of that form; the bootstrap draws from it.
"""

import numpy as np
from scipy.special import chdtrc

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.component import Evidence
from spbk_ts.smoothing.grid import blocks
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.spline.penalty import penalty_for
from spbk_ts.smoothing.spline.pilot import undersmooth
from spbk_ts.smoothing.spline.row_weights import weighted_pilot
from spbk_ts.smoothing.spline.system import spline_system
from spbk_ts.threads import one_blas_thread

_EDF = 5


def _reduction(information: Array, roughness: Array, nobs: int, null: str) -> Array:
    """A, such that u'Au is the fall in the penalised sum of squares from the null, for the partial score u."""
    form = inverse(information + np.diag(penalty_for(roughness, nobs, _EDF)))
    if null == "linear":
        form[0, 0] -= 1 / information[0, 0]
    return form


def quick_pvalue(evidence: Evidence, nobs: int, null: str) -> float:
    """u'Au is a weighted sum of chi-squares; a shifted, scaled chi-square matches its first three cumulants."""
    form = _reduction(evidence.information, evidence.roughness, nobs, null)
    product = form @ evidence.score_covariance
    if len(form) == 1 and null == "linear" or np.trace(product) <= 0:
        return 1.0
    statistic, product = (
        evidence.score @ form @ evidence.score / np.trace(product),
        product / np.trace(product),
    )
    second, third = np.sum(product * product.T), np.sum((product @ product) * product.T)
    edf = second**3 / third**2
    return float(chdtrc(edf, max((statistic - 1) * second / third + edf, 0)))


@one_blas_thread()
def bootstrap(
    y: Array,
    given: Predictors,
    options: Options,
    hac_lags: int,
    j: int,
    null: str,
    replications: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The statistic, and its p-value from flipping the signs of the null model's residuals, in blocks under HAC."""
    y = (y - y.mean()) / y.std()
    pilot = weighted_pilot(spline_system(given, options), y)
    system, undersmoothed = pilot.system, undersmooth(pilot)
    span = system.X.spans[j]
    information, score, precision = undersmoothed.partial(span)
    form = _reduction(information, system.terms[j].basis.roughness, len(y), null)

    under_null = np.zeros(len(score))
    under_null[0] = score[0] / information[0, 0] if null == "linear" else 0
    to_score = undersmoothed.bread[:, span] @ precision
    coefs = undersmoothed.coefs + to_score @ (under_null - undersmoothed.coefs[span])
    resid = y - system.X.predict(coefs)
    rss = system.weigh(resid) @ resid + coefs**2 @ undersmoothed.penalty
    fall = max(score @ form @ score, 0)
    others = undersmoothed.edf.sum() - undersmoothed.edf[span].sum()
    resid = system.weigh(resid) * np.sqrt(len(y) / max(len(y) - others, 1))

    # Beyond 20,000 rows neighbours share a sign as well, which changes nothing but the cost.
    length = max(min(2 * hac_lags, len(y) // 10), -(-len(y) // 20_000))
    shares = np.zeros((-(-len(y) // length), len(score)))
    for rows, piece in system.X.pieces():
        block = np.arange(rows.start, rows.stop) // length
        starts = np.flatnonzero(np.diff(block, prepend=-1))
        shares[block[starts]] += np.add.reduceat(piece @ to_score * resid[rows, None], starts)
    larger = 0
    for batch in blocks(replications, 200):
        scores = (2.0 * rng.integers(2, size=(batch.stop - batch.start, len(shares)), dtype=np.int8) - 1) @ shares
        larger += int(np.sum(np.einsum("ij,ij->i", scores @ form, scores) >= fall))
    statistic = -len(y) / 2 * np.log(max(1 - fall / max(rss, 1e-300), 1e-300))
    return float(statistic), float(1 + larger) / (1 + replications)
