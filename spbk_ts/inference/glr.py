"""Is a component zero? Is it linear? The generalised likelihood ratio test that the paper's Section 1 proposes.

The tested term always gets the same amount of smoothing: choosing it from the term's own fit would inflate the
size. The other terms keep the undersmoothed penalties of the intervals, so their bias does not leak in. The fall
in the penalised sum of squares is then a quadratic form in the term's partial score. The quick test approximates
the law of that form; the bootstrap draws from it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from spbk_ts._typing import Array
from spbk_ts.smoothing.adaptive import weighted_pilot
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.grid import blocks
from spbk_ts.smoothing.linear import standardise
from spbk_ts.smoothing.options import Options, default_options
from spbk_ts.smoothing.penalty import penalty_for
from spbk_ts.smoothing.pipeline import estimate
from spbk_ts.smoothing.spline_pilot import undersmooth
from spbk_ts.smoothing.spline_stage import SplineComponent
from spbk_ts.state import Fit
from spbk_ts.threads import one_blas_thread

NULLS = ("zero", "linear")
_FREEDOM = 5


@dataclass(frozen=True)
class ComponentTest:
    """The outcome of `SPBKResults.test_component`.

    Attributes
    ----------
    term, null : str
        What was tested.
    statistic : float
        (n/2) log(RSS under the null / RSS under the alternative).
    pvalue : float
        The share of bootstrap statistics at least as large; never below 1 / (replications + 1).
    replications : int
        The number of bootstrap samples.
    """

    term: str
    null: str
    statistic: float
    pvalue: float
    replications: int


def _reduction(information: Array, roughness: Array, nobs: int, null: str) -> Array:
    """A, such that u'Au is the fall in the penalised sum of squares from the null, for the partial score u."""
    form = inverse(information + np.diag(penalty_for(roughness, nobs, _FREEDOM)))
    if null == "linear":
        form[0, 0] -= 1 / information[0, 0]
    return form


def _quick_pvalue(component: SplineComponent, nobs: int, null: str) -> float:
    """u'Au is a weighted sum of chi-squares; a shifted, scaled chi-square matches its first three cumulants."""
    evidence = component.evidence
    form = _reduction(evidence.information, component.basis.roughness, nobs, null)
    product = form @ evidence.score_covariance
    if len(form) == 1 and null == "linear" or np.trace(product) <= 0:
        return 1.0
    statistic, product = (
        evidence.score @ form @ evidence.score / np.trace(product),
        product / np.trace(product),
    )
    second, third = np.sum(product * product.T), np.sum((product @ product) * product.T)
    freedom = second**3 / third**2
    return float(chdtrc(freedom, max((statistic - 1) * second / third + freedom, 0)))


def _spline_options(fit: Fit) -> Options:
    """Tests run on the default pilot: the paper's has too many cells to leave them any power."""
    if fit.options.method == "adaptive":
        return fit.options
    return replace(default_options(len(fit.options.terms)), cov_type=fit.options.cov_type, maxlags=fit.options.maxlags)


def quick_pvalues(fit: Fit) -> Array:
    """A row per smooth term, with its p-values for "zero" and "linear"."""
    components, given = fit.estimate.components, fit.predictors
    if fit.options.method != "adaptive" and components:
        components = estimate(fit.response, given.smooth, given.linear, _spline_options(fit))[0].components
    splines = [component for component in components if isinstance(component, SplineComponent)]
    return np.array([[_quick_pvalue(spline, given.count, null) for null in NULLS] for spline in splines])


@one_blas_thread()
def bootstrap_test(fit: Fit, j: int, null: str, replications: int, rng: np.random.Generator) -> ComponentTest:
    """Calibrate the test by flipping the signs of the null model's residuals, in blocks under HAC."""
    given, y = fit.predictors, fit.response
    y = (y - y.mean()) / y.std()
    pilot = weighted_pilot(y, given.smooth, standardise(given.linear, len(y))[0], _spline_options(fit))
    system, loose = pilot.system, undersmooth(pilot)
    span = system.X.spans[j]
    information, score, precision = loose.partial(span)
    form = _reduction(information, system.X.bases[j].roughness, len(y), null)

    under_null = np.zeros(len(score))
    under_null[0] = score[0] / information[0, 0] if null == "linear" else 0
    to_score = loose.bread[:, span] @ precision
    coefs = loose.coefs + to_score @ (under_null - loose.coefs[span])
    resid = y - system.X.predict(coefs)
    rss = system.weigh(resid) @ resid + coefs**2 @ loose.penalty
    fall = max(score @ form @ score, 0)
    others = loose.freedom.sum() - loose.freedom[span].sum()
    resid = system.weigh(resid) * np.sqrt(len(y) / max(len(y) - others, 1))

    # Beyond 20,000 rows neighbours share a sign as well, which changes nothing but the cost.
    length = max(min(2 * fit.estimate.lags, len(y) // 10), -(-len(y) // 20_000))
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
    name = fit.formula.smooth[j].name
    return ComponentTest(name, null, float(statistic), float(1 + larger) / (1 + replications), replications)
