"""Are some terms zero, constant or linear? The generalised likelihood ratio test that the paper's Section 1 proposes.

The tested curves get fixed amounts of smoothing: choosing one from their own fit would inflate the size. There are
three, which share the test's level: for lines, for gentle curves, and for all the detail that their pilots can hold.
The other terms are undersmoothed, so their bias does not leak in. The fall in the penalised sum of squares is then a
quadratic form in the tested terms' partial score. The quick test approximates the law of that form; the bootstrap draws
from it.

Volatility weights discount the noisiest rows, where an effect may well lie. So lines are tried without them too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from typing import NamedTuple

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
from spbk_ts.smoothing.spline.debiasing import debiased
from spbk_ts.smoothing.spline.penalty import penalty_for
from spbk_ts.smoothing.spline.pilot import SplinePilot, undersmooth
from spbk_ts.smoothing.spline.refine import detailed_pilot
from spbk_ts.smoothing.spline.sandwich import scores_of
from spbk_ts.smoothing.spline.target import target_of
from spbk_ts.threads import one_blas_thread

_GENTLE_EDF = 5
_SHARED_PENALTY = 0.03  # of the undersmoothed one, beside interactions, which other terms can imitate closely
_DETAILED_EDF = 0.9  # of the number of a term's curved functions
_MOST_LEVERAGE = 0.7  # in the correction of the null model's residuals
_BATCH = 100  # replications that are drawn at a time
_LINE_SHARE, _DETAILED_SHARE = 0.35, 0.15  # of the test's level
_GENTLE_SHARE = 1 - _LINE_SHARE - _DETAILED_SHARE


class _Curve(NamedTuple):
    roughness: Array
    holds_mean: bool

    @property
    def has_line(self) -> bool:
        return not self.roughness[int(self.holds_mean) :][:1].any()


class _Form(NamedTuple):
    """u'Au is the fall in the penalised sum of squares, for the partial score u. It has a `share` of the level."""

    matrix: Array
    share: float
    of_lines: bool


def _first_columns(curves: Sequence[_Curve], linear: int, null: str) -> Array:
    """Among so many linear columns and then those of the curves: the ones that a null leaves."""
    counts = [{"zero": 0, "constant": c.holds_mean + 0, "linear": c.holds_mean + c.has_line}[null] for c in curves]
    own = (np.arange(len(curve.roughness)) < count for curve, count in zip(curves, counts, strict=True))
    return np.flatnonzero(np.concatenate([np.full(linear, null == "linear"), *own]))


def _forms(information: Array, curves: Sequence[_Curve], linear: int, null: str, nobs: int) -> list[_Form]:
    """One for each amount of smoothing that tells the alternative from the null."""

    def on(columns: Array) -> Array:
        found = np.zeros_like(information)
        found[np.ix_(columns, columns)] = inverse(information[np.ix_(columns, columns)])
        return found

    def smoothed(edf: float) -> Array:
        penalties = (penalty_for(curve.roughness, nobs, edf) for curve in curves)
        return inverse(information + np.diag(np.concatenate([np.zeros(linear), *penalties])))

    kept, lines = _first_columns(curves, linear, null), _first_columns(curves, linear, "linear")
    detailed, under_null = _DETAILED_EDF * max(np.count_nonzero(curve.roughness) for curve in curves), on(kept)
    found = [_Form(smoothed(_GENTLE_EDF) - under_null, _GENTLE_SHARE, False)]
    if len(lines) > len(kept):
        found.append(_Form(on(lines) - under_null, _LINE_SHARE, True))
    else:
        found = [found[0]._replace(share=_GENTLE_SHARE + _LINE_SHARE)]
    return found + [_Form(smoothed(detailed) - under_null, _DETAILED_SHARE, False)] * bool(detailed > _GENTLE_EDF + 2)


def _tail_chances(scores: Array, form: Array, covariance: Array) -> Array:
    """u'Au is a weighted sum of chi-squares; a shifted, scaled chi-square matches its first three cumulants."""
    product = form @ covariance
    if (mean := np.trace(product)) <= 1e-9 * np.sum(np.abs(product)):
        return np.ones(len(scores))
    statistics, product = np.einsum("ij,ij->i", scores @ form, scores) / mean, product / mean
    second, third = np.sum(product * product.T), np.sum((product @ product) * product.T)
    df = second**3 / third**2
    return chdtrc(df, np.maximum((statistics - 1) * second / third + df, 0))


def quick_pvalue(evidence: Evidence, nobs: int, null: str, unweighted: Evidence | None = None) -> float:
    """The p-value from the approximate laws, which Simes' rule combines. Any `unweighted` fit adds its line."""
    curves = [_Curve(evidence.roughness, evidence.holds_mean)]
    if null == "linear" and not curves[0].has_line:
        return np.nan  # a curve that closes on itself cannot be a line
    if len(evidence.score) == len(_first_columns(curves, 0, null)):
        return 1.0
    tests = [(form, evidence) for form in _forms(evidence.information, curves, 0, null, nobs)]
    if unweighted is not None:
        others = _forms(unweighted.information, [_Curve(unweighted.roughness, unweighted.holds_mean)], 0, null, nobs)
        tests += [(form, unweighted) for form in others if form.of_lines]
    chances = np.array([_tail_chances(one.score[None], form.matrix, one.score_covariance)[0] for form, one in tests])
    shares, order = np.array([form.share for form, _ in tests]), np.argsort(chances)
    return float(np.min(chances[order] * shares.sum() / shares[order].cumsum()))


@dataclass(frozen=True, eq=False)
class _Test:
    """The partial `score` in one pilot, and what its law under the null is drawn from.

    Those are the `parts` whose signs are flipped, and a factor of what the error of any ARMA coefficients has `added`.
    """

    score: Array
    forms: list[_Form]
    parts: list[Array]
    added: Array
    rss: float

    @classmethod
    def of(
        cls,
        pilot: SplinePilot,
        given: Predictors,
        cov_type: CovarianceType,
        chosen: Sequence[int],
        linear: Array,
        null: str,
    ) -> "_Test":
        y, system, solution = pilot.working.y, pilot.system, undersmooth(pilot)
        if system.has_multipliers:
            solution = pilot.equations.solve(_SHARED_PENALTY * solution.penalty)
        curves = [_Curve(system.terms[j].basis.roughness, system.terms[j].holds_mean) for j in chosen]
        columns, kept = (
            np.concatenate([1 + linear, *(np.r_[system.X.spans[j]] for j in chosen)]),
            _first_columns(curves, len(linear), null),
        )
        precision = inverse(solution.bread[np.ix_(columns, columns)])
        information, score = precision - np.diag(solution.penalty[columns]), precision @ solution.coefs[columns]

        under_null, of_kept = np.zeros(len(score)), inverse(information[np.ix_(kept, kept)])
        under_null[kept], to_score = of_kept @ score[kept], solution.bread[:, columns] @ precision
        coefs = solution.coefs + to_score @ (under_null - solution.coefs[columns])
        resid = y - system.X.predict(coefs)
        rss = system.weigh(resid) @ resid + coefs**2 @ solution.penalty
        null_bread = (
            solution.bread - to_score @ solution.bread[columns] + to_score[:, kept] @ of_kept @ to_score[:, kept].T
        )
        resid = system.weigh(resid) / np.sqrt(1 - np.minimum(system.weigh(system.X.forms(null_bread)), _MOST_LEVERAGE))

        influence = pilot.amplified(solution.bread, solution)[columns].T @ precision
        projected = DenseRows(lambda: ((rows, piece @ influence) for rows, piece in system.X.pieces()), len(score))
        scores, added = (
            replace(scores_of(pilot, solution, given.dependence), rows=projected, corrected=resid),
            np.zeros((len(score), 0)),
        )
        if isinstance(pilot, CorrelatedPilot):
            of_process, (slopes, bread) = pilot.process_covariance(scores, cov_type), pilot.sensitivity(solution)
            usual = solution.variance * bread @ system.gram @ bread
            more = pilot.widening(usual, bread, of_process) + slopes @ of_process @ slopes.T
            added = precision @ square_root(more[np.ix_(columns, columns)])
        return cls(
            score,
            _forms(information, curves, len(linear), null, len(y)),
            cov_type.independent_parts(scores),
            added,
            rss,
        )

    @cached_property
    def _covariance(self) -> Array:
        return np.mean([part.T @ part for part in self.parts], axis=0) + self.added @ self.added.T

    def chances(self, scores: Array) -> Array:
        """For each form and each row of scores, the approximate p-value over the form's share."""
        return np.array([_tail_chances(scores, form.matrix, self._covariance) / form.share for form in self.forms])


@one_blas_thread()
def bootstrap(
    y: Array,
    given: Predictors,
    options: Options,
    family: Family,
    cov_type: CovarianceType,
    curves: Sequence[int],
    linear: Array,
    null: str,
    replications: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The statistic of some curves and `linear` columns, and its p-value from flipping the null residuals' signs.

    Those of a cluster, or under HAC of a block of rows, flip together.
    """
    pilot = detailed_pilot(target := target_of(y, given, family, options.reweight), given, options)[0]
    tests = [_Test.of(pilot, given, cov_type, curves, linear, null)]
    if pilot.system.weights is not (known := pilot.working.known_weights) and any(f.of_lines for f in tests[0].forms):
        unweighted = pilot.with_weights(known)
        unweighted = unweighted if pilot.correction is None else debiased(unweighted, target, given)
        plain = _Test.of(unweighted, given, cov_type, curves, linear, null)
        tests.append(replace(plain, forms=[form for form in plain.forms if form.of_lines]))
    observed, rarer = np.concatenate([test.chances(test.score[None])[:, 0] for test in tests]), 0
    for batch, k in zip(blocks(replications, _BATCH), cycle(range(len(tests[0].parts)))):
        signs = 2.0 * rng.integers(2, size=(batch.stop - batch.start, len(tests[0].parts[k])), dtype=np.int8) - 1
        normal = rng.standard_normal((len(signs), tests[0].added.shape[1]))
        drawn = np.vstack([test.chances(signs @ test.parts[k] + normal @ test.added.T) for test in tests])
        rarer += int(np.count_nonzero(drawn.min(axis=0) <= observed.min()))
    test, form = [(test, form) for test in tests for form in test.forms][observed.argmin()]
    fall = max(test.score @ form.matrix @ test.score, 0)
    statistic = -len(y) / 2 * np.log(max(1 - fall / max(test.rss, 1e-300), 1e-300))
    return float(statistic), float(1 + rarer) / (1 + replications)
