"""Stepwise BIC on an additive regression spline, after Huang and Yang (2004).

Terms are added while that helps and for a little longer, then deleted one by one; the best model on the way wins.
Each term may enter as a line, a gentle curve or the full spline, so that a linear lag need not pay for a
curve's coefficients. Entering at all costs 2 log(candidates) more, which allows for the breadth of the search.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.spline.equations import NormalEquations
from spbk_ts.smoothing.spline.pilot import Working
from spbk_ts.smoothing.spline.system import SplineSystem
from spbk_ts.smoothing.spline.target import Target

_PATIENCE = 3
_SEARCHES, _SCORING_ROUNDS = 4, 5
_LONGEST_STEP = 3.0  # in standard deviations of the response, on the scale of the link


@dataclass(frozen=True, eq=False)
class Candidate:
    """A term's columns, of which a model takes the first so many: one of `sizes`."""

    columns: Array
    sizes: tuple[int, ...]


@dataclass(frozen=True)
class Step:
    """A model on the way: how many columns each term in it has, and the term that just came or went."""

    action: str
    term: int | None
    sizes: dict[int, int]
    bic: float


class _Search:
    def __init__(self, equations: NormalEquations, candidates: Sequence[Candidate]) -> None:
        self.gram, self.candidates, self.nobs = equations.gram, candidates, equations.nobs
        self.score = equations.gradient + equations.gram @ equations.anchor
        self.total = equations.rss + equations.anchor @ (self.score + equations.gradient)
        if np.any(correction := equations.correction):  # the largest model keeps its sum of squares
            self.total += correction @ inverse(self.gram) @ (2 * self.score + correction)
            self.score = self.score + correction
        self.entry = 2 * np.log(len(candidates))

    def _columns(self, sizes: dict[int, int]) -> Array:
        return np.concatenate([[0], *(self.candidates[j].columns[:size] for j, size in sizes.items())])

    def _price(self, rss: float, sizes: dict[int, int]) -> float:
        count = 1 + sum(sizes.values())
        if count > max(self.nobs / 3, 1):
            return np.inf
        fit = self.nobs * np.log(max(rss / self.total, 1e-14))
        return float(fit + count * np.log(self.nobs) + self.entry * len(sizes))

    def coefs(self, sizes: dict[int, int]) -> Array:
        used, coefs = self._columns(sizes), np.zeros(len(self.score))
        coefs[used] = inverse(self.gram[np.ix_(used, used)]) @ self.score[used]
        return coefs

    def bic(self, sizes: dict[int, int]) -> float:
        return self._price(self.total - self.score @ self.coefs(sizes), sizes)

    def additions(self, sizes: dict[int, int], terms: Sequence[int]) -> Iterator[Step]:
        """The model plus each of the terms at each of its sizes."""
        used = self._columns(sizes)
        bread = inverse(self.gram[np.ix_(used, used)])
        coefs = bread @ self.score[used]
        rss = self.total - coefs @ self.score[used]
        for j in terms:
            new = self.candidates[j].columns
            cross = self.gram[np.ix_(new, used)]
            information = self.gram[np.ix_(new, new)] - cross @ bread @ cross.T + 1e-11 * self.nobs * np.eye(len(new))
            score = self.score[new] - cross @ coefs
            for size in self.candidates[j].sizes:
                gain = score[:size] @ inverse(information[:size, :size]) @ score[:size]
                yield Step("add", j, sizes | {j: size}, self._price(rss - gain, sizes | {j: size}))

    def resized(self, step: Step) -> Step:
        """The step's model with each term in turn at its best size."""
        for j in sorted(step.sizes):
            best = min(self.additions(_without(step.sizes, j), [j]), key=lambda other: other.bic)
            step = Step(step.action, step.term, best.sizes, best.bic)
        return step


def _without(sizes: dict[int, int], term: int) -> dict[int, int]:
    return {j: size for j, size in sizes.items() if j != term}


def _path(finder: _Search, fixed: int) -> list[Step]:
    candidates = finder.candidates
    always = {j: candidates[j].sizes[0] for j in range(fixed)}
    steps = [finder.resized(Step("start", None, always, finder.bic(always)))]
    while len(steps) - np.argmin([step.bic for step in steps]) <= _PATIENCE:
        unused = [j for j in range(len(candidates)) if j not in steps[-1].sizes]
        best = min(finder.additions(steps[-1].sizes, unused), key=lambda step: step.bic, default=None)
        if best is None or best.bic == np.inf:
            break
        steps.append(finder.resized(best))
    while len(sizes := steps[-1].sizes) > fixed + 1:
        deletions = (Step("drop", j, _without(sizes, j), finder.bic(_without(sizes, j))) for j in sizes if j >= fixed)
        steps.append(finder.resized(min(deletions, key=lambda step: step.bic)))
    return steps


def search_path(equations: NormalEquations, candidates: Sequence[Candidate], fixed: int) -> list[Step]:
    """Every model on the way, for one least-squares problem."""
    return _path(_Search(equations, candidates), fixed)


def search(
    target: Target, system: SplineSystem, candidates: Sequence[Candidate], fixed: int
) -> tuple[list[Step], Array, Working]:
    """Every model on the way, in order; the coefficients of the best, and the least-squares problem around that.

    All have the first `fixed` terms. Under a family, the search is repeated around its best model until that stays.
    """

    def around(coefs: Array) -> tuple[_Search, Working]:
        working = target.working_at(system.X.predict(coefs), int(np.count_nonzero(coefs)))
        return _Search(system.weighted(working.known_weights).equations(working.y), candidates), working

    (finder, working), best, coefs = around(np.zeros(system.X.size)), None, np.zeros(system.X.size)
    for _ in range(_SEARCHES):
        steps = _path(finder, fixed)
        before, best = best, min(steps, key=lambda step: step.bic).sizes
        if best == before or working.variance is None:
            break
        for _ in range(_SCORING_ROUNDS):
            step = finder.coefs(best) - coefs
            coefs = coefs + step / max(np.quantile(np.abs(system.X.predict(step)), 0.99) / _LONGEST_STEP, 1)
            finder, working = around(coefs)
    return steps, finder.coefs(best or {}), working
