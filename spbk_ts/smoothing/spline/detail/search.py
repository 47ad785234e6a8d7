"""The search for one term's shape."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.spline.basis import STEEPNESS, curved_splines
from spbk_ts.smoothing.spline.breaks import Break, quantiles_between
from spbk_ts.smoothing.spline.detail.evidence import Spectrum, log_sum, misfit_pvalue
from spbk_ts.smoothing.spline.detail.flexibility import fit_flexibility
from spbk_ts.smoothing.spline.detail.profile import SortedRows
from spbk_ts.smoothing.spline.terms import Shape, spread_knots

_MOST_BREAKS = 16
BREAK_PRICES = (3.0, 5.0)  # log odds against a jump and against a kink
_FLEXIBILITY_PRICE = 2.0
_LEVEL = 0.15  # a penalty this flat lets faint, quick waves through, where the usual one charges them too much
_LEAST_GAIN = 0.5
_FAINT = 5.0  # a break whose evidence falls short by less than this still casts doubt
_TEMPERATURE = 3.0  # the priors are rough guides, so differences in evidence are not taken at face value
_KNOTS_PRICE = 1.0  # of each doubling
_CROWDED = 0.65  # degrees of freedom per knot, beyond which the pilot leaves no room to undersmooth
SATURATED = 0.9  # and beyond which it is hardly smoothed at all
MISFIT = 0.002


@dataclass(frozen=True, eq=False)
class _Found:
    """A break, its function's mean in each cell, and the log evidence that its place and size cost."""

    what: Break
    column: Array
    cost: float


@dataclass(frozen=True)
class Candidate:
    shape: Shape
    found: tuple[_Found, ...]
    flexibility_cost: float
    spectrum: Spectrum

    @property
    def evidence(self) -> float:
        return self.spectrum.evidence - self.flexibility_cost - sum(one.cost for one in self.found)

    @property
    def kind(self) -> tuple[float | None, ...]:
        jumps = sum(not one.what.order for one in self.found)
        return bool(self.found), jumps, self.flexibility_cost != 0, self.shape.steepness

    @property
    def bends(self) -> float:
        """The degrees of freedom of the splines."""
        return float(self.spectrum.kept[2 + len(self.found) :].sum())

    @property
    def crowded(self) -> bool:
        return self.bends > _CROWDED * len(self.shape.knots)

    @property
    def handicap(self) -> float:
        """The log evidence that is given up for more knots, where these leave the pilot no room to undersmooth."""
        return 4 * self.crowded + 4 * max(self.bends - SATURATED * len(self.shape.knots), 0)

    @property
    def misfit(self) -> float:
        """A p-value, with some room for error in the noise's size."""
        profile = self.spectrum.profile
        return misfit_pvalue((profile.y - self.spectrum.fitted) * profile.precision, 1.15 * profile.precision)


class _OnKnots:
    """The shapes on one set of knots."""

    def __init__(self, rows: SortedRows, knots: Array, may_break: bool) -> None:
        self._may_break = may_break
        self._rows, self._knots, x = rows, knots, rows.profile.x
        origin, unit = x[len(x) // 2], x[3 * len(x) // 4] - x[len(x) // 4]
        self._line = np.column_stack([np.ones(len(x)), (x - origin) / unit])
        self._curved = curved_splines(
            (np.concatenate([rows.x[:1], knots, rows.x[-1:]]) - origin) / unit, self._line[:, 1]
        )

    def _free(self, found: Sequence[_Found]) -> Array:
        return np.column_stack([self._line, *(one.column for one in found)])

    def candidate(
        self,
        found: Sequence[_Found] = (),
        flexibility: Array | float = 1.0,
        cost: float = 0.0,
        steepness: float = STEEPNESS,
    ) -> Candidate:
        spectrum = Spectrum.of(self._rows.profile, self._free(found), self._curved * flexibility, steepness)
        shape = Shape(self._knots, flexibility, tuple(one.what for one in found), True, steepness)
        return Candidate(shape, tuple(found), cost, spectrum)

    def _with(self, other: Candidate, found: Sequence[_Found]) -> Candidate:
        return self.candidate(found, other.shape.flexibility, other.flexibility_cost)

    def flexible(self, found: Sequence[_Found]) -> Candidate:
        flexibility, cost = fit_flexibility(self._rows.profile, self._free(found), self._curved)
        return self.candidate(found, flexibility, cost + _FLEXIBILITY_PRICE)

    def _between_rows(self, spectrum: Spectrum, cells: slice, gap: int, size: float, level: int) -> Array:
        """The place of a clear jump, row by row, with the curve beside it held fixed."""
        rows, x = self._rows, spectrum.profile.x
        near = slice(rows.starts[cells.start], rows.starts[cells.stop] if cells.stop < len(x) else None)
        beside = spectrum.fitted_beside(size * (np.arange(len(x)) > gap), level)
        gains = rows.precision[near] * size * (rows.y[near] - np.interp(rows.x[near], x, beside) - size / 2)
        apart = np.flatnonzero(np.diff(rows.x[near]) > 0)
        return quantiles_between(rows.x[near][np.append(apart, -1)], -gains.cumsum()[apart])

    def _added(self, current: Candidate, what: Break, evidence: float, most: float = 0.0) -> Candidate:
        """The candidate with one more break, at the evidence that the scan found for it.

        Its own function follows the noise, since the noise has shaped the chances of its place. So its closer fit
        is charged as a cost, except for the `most` that placing it between rows can really gain.
        """
        one = _Found(what, self._rows.cell_means(what.values(self._rows.x)), 0.0)
        more = self._with(current, (*current.found, one))
        fit = more.spectrum.evidence
        if fit == -np.inf or any(what.overlaps(other.what) for other in current.found):
            return current
        cost = fit - evidence - min(most, max(fit - evidence, 0))
        return replace(more, found=(*current.found, replace(one, cost=cost)))

    def _with_a_break(self, current: Candidate, slack: float = 0.0) -> Iterator[Candidate]:
        """With the most probable jump, with the most probable kink, and with a kink at each jump."""
        if not self._may_break:
            return
        spectrum, x = current.spectrum, current.spectrum.profile.x
        scan = spectrum.scan()
        for order, (evidence, sizes) in enumerate(zip(scan.evidence, scan.sizes, strict=True)):
            if log_sum(evidence) - BREAK_PRICES[order] < spectrum.evidence - slack:
                continue
            gap, level = divmod(int(evidence.argmax()), evidence.shape[1])
            size, by_gap = sizes[gap, level], np.logaddexp.reduce(evidence, axis=1)
            by_gap[(sizes[:, level] * size <= 0) | (np.abs(np.arange(len(by_gap)) - gap) > len(x) / 10)] = -np.inf
            first, last = np.flatnonzero(by_gap > by_gap.max() - 9)[[0, -1]]
            places, most = quantiles_between(x - order * np.diff(x, prepend=x[0]) / 2, by_gap), 0.0
            if not order and last - first < 12 and len(x) < len(self._rows.distinct):
                places = self._between_rows(spectrum, slice(first, last + 2), gap, size, scan.levels[level])
                most = size**2 * spectrum.profile.precision[gap : gap + 2].max() / 8
            yield self._added(current, Break(order, places), log_sum(by_gap) - BREAK_PRICES[order], most)
        for jump in (one.what for one in current.found if not one.what.order):
            gap = int(np.clip(x.searchsorted(jump.place) - 1, 0, len(x) - 2))
            if (there := log_sum(scan.evidence[1, gap]) + np.log(len(x))) > spectrum.evidence:
                yield self._added(current, Break(1, jump.places), there)

    def _one_more(self, current: Candidate) -> Candidate:
        return max([current, *self._with_a_break(current)], key=lambda candidate: candidate.evidence)

    def broken(self, current: Candidate) -> Candidate:
        """Reconsider each break in the light of the others, and add more while they pay."""
        current = self._reconsidered(current)
        count = len(current.found)
        while len(current.found) < _MOST_BREAKS and (more := self._one_more(current)) is not current:
            current = more
            if current.crowded and len(current.found) >= 3:  # breaks are standing in for missing knots
                return current
        return self._reconsidered(current) if len(current.found) > max(count, 1) else current

    def _reconsidered(self, current: Candidate) -> Candidate:
        for old in current.found:
            again = self._one_more(self._with(current, [one for one in current.found if one is not old]))
            current = again if again.evidence > current.evidence else current
        return current

    def options(self) -> list[Candidate]:
        """The plain shape first; then those with breaks, with a penalty that varies, with both, and for ripples."""
        plain = self.candidate()
        options = [plain, self.broken(plain)]
        for found in [(), *filter(None, [options[1].found])] if len(self._knots) > 3 else []:
            options.append(flexible := self.flexible(found))
            if flexible.evidence > plain.evidence:
                options.append(self.broken(flexible))
        options += self._with_a_break(options[1], _FAINT)
        options.append(self.candidate(cost=_FLEXIBILITY_PRICE, steepness=_LEVEL))
        return list({id(option): option for option in options}.values())


class Outcome(NamedTuple):
    """The best shape, and its gain in log evidence over the usual one; whether it wants knots that it cannot have;
    and at the profile's points, the standard error that comes from not being sure of the shape."""

    best: Candidate
    gain: float
    short_of_knots: bool
    doubt: Array


def _evidence(candidate: Candidate) -> float:
    return candidate.evidence


def _doubt(best: Candidate, rungs: list[list[Candidate]]) -> Array:
    """How far the best shapes of the other kinds lie from the best of all, in so far as they are still plausible."""
    kinds = {candidate.kind: candidate for candidate in sorted(chain(*rungs), key=_evidence)}
    others = [best, *(other for other in kinds.values() if other is not best)]
    logs = np.minimum([other.evidence - best.evidence for other in others], 0) / _TEMPERATURE
    gaps = np.array([other.spectrum.fitted - best.spectrum.fitted for other in others])
    return np.sqrt(np.exp(logs - log_sum(logs)) @ gaps**2)


def search_shape(rows: SortedRows, knots: Array, most_knots: int, may_break: bool = True) -> Outcome:
    """Start from the given knots, and double them while that pays or the residuals still show something."""
    rungs = [_OnKnots(rows, knots, may_break).options()]
    best = latest = max(rungs[0], key=_evidence)
    count, most_knots, price = max(len(knots), 1), min(most_knots, len(rows.starts) - 2), 0.0
    while count < most_knots:
        count, price = min(2 * count + 1, most_knots), price + _KNOTS_PRICE
        rungs.append(_OnKnots(rows, spread_knots(rows.distinct, count), may_break).options())
        latest = max(rungs[-1], key=_evidence)
        if latest.evidence - price > best.evidence - best.handicap:
            best, price = latest, 0.0
        elif latest.misfit > MISFIT:
            break
    usual = rungs[0][0]
    if best.evidence < usual.evidence + _LEAST_GAIN and not usual.crowded:
        best = usual
    short = count < len(rows.distinct) - 2 and (latest.misfit < MISFIT**2 or (best is latest and best.crowded))
    return Outcome(best, best.evidence - usual.evidence if best is not usual else -np.inf, short, _doubt(best, rungs))
