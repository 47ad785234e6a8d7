"""Is a component zero, constant or linear? The generalised likelihood ratio test that the paper's Section 1 proposes.

The tested term gets fixed amounts of smoothing: choosing one from the term's own fit would inflate the size. There
are two, one for gentle curves and one for all the detail that its pilot can hold, and they share the test's level.
The other terms are undersmoothed, so their bias does not leak in. The fall in the
penalised sum of squares is then a quadratic form in the term's partial score. The quick test approximates the law of
that form; the bootstrap draws from it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np
from scipy.special import chdtrc

from spbk_ts._typing import Array
from spbk_ts.families import Family
from spbk_ts.smoothing.algebra import inverse, square_root
from spbk_ts.smoothing.component import Evidence
from spbk_ts.smoothing.covariance import CovarianceType
from spbk_ts.smoothing.grid import blocks
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.rows import DenseRows
from spbk_ts.smoothing.spline.correlated import CorrelatedPilot
from spbk_ts.smoothing.spline.penalty import penalty_for
from spbk_ts.smoothing.spline.pilot import undersmooth
from spbk_ts.smoothing.spline.refine import detailed_pilot
from spbk_ts.smoothing.spline.sandwich import scores_of
from spbk_ts.smoothing.spline.target import target_of
from spbk_ts.threads import one_blas_thread

_GENTLE_EDF = 5
_SHARED_PENALTY = 0.03  # of the undersmoothed one, beside interactions, which other terms can imitate closely
_DETAILED_EDF = 0.9  # of the number of a term's curved functions
_MOST_LEVERAGE = 0.7  # in the correction of the null model's residuals
_BATCH = 100  # replications that are drawn at a time
_DETAILED_SHARE = 0.15  # of the test's level


def _under_null(holds_mean: bool, null: str) -> int:
    """How many of a curve's first functions the null leaves it."""
    return {"zero": 0, "constant": holds_mean + 0, "linear": holds_mean + 1}[null]


def _reductions(information: Array, roughness: Sequence[Array], nobs: int, kept: Array) -> list[tuple[Array, float]]:
    """For each amount of smoothing, its share of the level, and A such that u'Au is the fall in the penalised sum
    of squares, for the partial score u of some curves, from a null that has their columns `kept`."""
    detailed, found = _DETAILED_EDF * max(map(np.count_nonzero, roughness)), []
    scales = (
        {_GENTLE_EDF: 1 - _DETAILED_SHARE, detailed: _DETAILED_SHARE}
        if detailed > _GENTLE_EDF + 2
        else {_GENTLE_EDF: 1.0}
    )
    for edf, share in scales.items():
        form = inverse(information + np.diag(np.concatenate([penalty_for(own, nobs, edf) for own in roughness])))
        form[np.ix_(kept, kept)] -= inverse(information[np.ix_(kept, kept)])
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
    if (kept := _under_null(evidence.holds_mean, null)) and evidence.roughness[kept - 1]:
        return np.nan  # a curve that closes on itself cannot be a line
    if len(evidence.score) == kept:
        return 1.0
    forms = _reductions(evidence.information, [evidence.roughness], nobs, np.arange(kept))
    chances = (_tail_chances(evidence.score[None], form, evidence.score_covariance)[0] / share for form, share in forms)
    return float(min(1, *chances))


@one_blas_thread()
def bootstrap(
    y: Array,
    given: Predictors,
    options: Options,
    family: Family,
    cov_type: CovarianceType,
    curves: Sequence[int],
    null: str,
    replications: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The statistic, and its p-value from flipping the signs of the null model's residuals.

    Those of a cluster, or under HAC of a block of rows, flip together. Several neighbouring curves are tested as one.
    """
    pilot = detailed_pilot(target_of(y, given, family, options.reweight), given, options)[0]
    y, system, undersmoothed = pilot.working.y, pilot.system, undersmooth(pilot)
    if system.has_multipliers:
        undersmoothed = pilot.equations.solve(_SHARED_PENALTY * undersmoothed.penalty)
    spans, terms = [system.X.spans[j] for j in curves], [system.terms[j] for j in curves]
    span = slice(spans[0].start, spans[-1].stop)
    own = zip(spans, terms, strict=True)
    kept = np.concatenate([s.start - span.start + np.arange(_under_null(t.holds_mean, null)) for s, t in own])
    information, score, precision = undersmoothed.partial(span)
    forms = _reductions(information, [term.basis.roughness for term in terms], len(y), kept)

    under_null = np.zeros(len(score))
    under_null[kept] = inverse(information[np.ix_(kept, kept)]) @ score[kept]
    to_score = undersmoothed.bread[:, span] @ precision
    coefs = undersmoothed.coefs + to_score @ (under_null - undersmoothed.coefs[span])
    resid = y - system.X.predict(coefs)
    rss = system.weigh(resid) @ resid + coefs**2 @ undersmoothed.penalty
    null_bread = undersmoothed.bread - to_score @ undersmoothed.bread[span]
    null_bread += to_score[:, kept] @ inverse(information[np.ix_(kept, kept)]) @ to_score[:, kept].T
    resid = system.weigh(resid) / np.sqrt(1 - np.minimum(system.weigh(system.X.forms(null_bread)), _MOST_LEVERAGE))

    projected = DenseRows(lambda: ((rows, piece @ to_score) for rows, piece in system.X.pieces()), len(score))
    scores = replace(scores_of(pilot, undersmoothed, given.dependence), rows=projected, corrected=resid)
    parts = cov_type.independent_parts(scores)
    covariance, added = np.mean([part.T @ part for part in parts], axis=0), np.zeros((len(score), 0))
    if isinstance(pilot, CorrelatedPilot):  # the error of the ARMA coefficients is drawn from a normal law
        of_process, (slopes, bread) = pilot.process_covariance(scores, cov_type), pilot.sensitivity(undersmoothed)
        usual = undersmoothed.variance * bread @ system.gram @ bread
        more = pilot.widening(usual, bread, of_process) + slopes @ of_process @ slopes.T
        added = precision @ square_root(more[span, span])
    covariance, rarer = covariance + added @ added.T, 0

    def chances(scores: Array) -> Array:
        return np.array([_tail_chances(scores, form, covariance) / share for form, share in forms])

    observed = chances(score[None])
    for batch, part in zip(blocks(replications, _BATCH), cycle(parts)):
        signs = 2.0 * rng.integers(2, size=(batch.stop - batch.start, len(part)), dtype=np.int8) - 1
        drawn = signs @ part + rng.standard_normal((len(signs), added.shape[1])) @ added.T
        rarer += int(np.count_nonzero(chances(drawn).min(axis=0) <= observed.min()))
    fall = max(score @ forms[observed.argmin()][0] @ score, 0)
    statistic = -len(y) / 2 * np.log(max(1 - fall / max(rss, 1e-300), 1e-300))
    return float(statistic), float(1 + rarer) / (1 + replications)
