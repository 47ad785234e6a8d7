"""Growing the pilot until the data show nothing that it cannot hold."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.curve import Curve
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.spline.debiasing import debiased
from spbk_ts.smoothing.spline.detail.evidence import LEAST_ASIDE
from spbk_ts.smoothing.spline.detail.profile import SortedRows
from spbk_ts.smoothing.spline.detail.screen import Residuals, worth_a_search
from spbk_ts.smoothing.spline.detail.search import search_shape
from spbk_ts.smoothing.spline.pilot import SplinePilot, Working
from spbk_ts.smoothing.spline.second_stage import kernel_df
from spbk_ts.smoothing.spline.system import MAX_COEFFICIENTS, MAX_KNOTS, SplineSystem, knots_for_df, spline_system
from spbk_ts.smoothing.spline.target import Target
from spbk_ts.smoothing.spline.terms import TermBlock, spline_term
from spbk_ts.smoothing.spline.trend_noise import TrendNoise
from spbk_ts.threads import threaded

_ROUNDS = 3
_LEAST_ROWS = 60
_LEAST_DATES = 10  # of a panel, for its trend to be told from noise
_LEAST_ROWS_FOR_SHIFT, _MOST_SHIFTS = 30, 8
_MOST_STEP_CHANGES = 6  # a column that changes no more often is a step, such as the dummy of a law
_CLEAR_GAIN = 8.0  # log evidence that a better shape must have before given knots are called too few


class Findings(NamedTuple):
    """Whether a term has too few knots, and the standard error that comes from not being sure of its shape."""

    short_of_knots: bool = False
    doubt: Curve | None = None


def _sorted_rows(
    system: SplineSystem, j: int, x: Array, pilot: Array, resid: Array, working: Working, knots: Array
) -> SortedRows:
    """Under a multiplier z, a row shows the curve with the error e / z, and so has z² times its weight."""
    term, weights = system.terms[j], system.weights
    if term.multiplier is not None:
        z = term.multiplier[rows := np.flatnonzero(np.abs(term.multiplier) > 1e-30)]
        x, pilot, resid = x[rows], pilot[rows], resid[rows] / z
        weights = z**2 if weights is None else z**2 * weights[rows]
        working = replace(
            working,
            unit_count_step=None if working.unit_count_step is None else working.unit_count_step[rows] / np.abs(z),
        )
    return SortedRows.of(x, pilot, resid, weights, knots, term.inflation, working)


def refined_terms(
    system: SplineSystem,
    coefs: Array,
    working: Working,
    given: Predictors,
    options: Options,
    start: Sequence[Array],
    least_gain: float = -np.inf,
) -> tuple[dict[int, TermBlock], dict[int, Findings]]:
    """New blocks for the terms whose residuals call for them, and the findings on each term that was searched.

    The clearest case goes first, and its better fit is taken out of the residuals: else its misfit could show up
    in the terms that it is correlated with. Each search begins with the knots in `start`.
    """
    if len(y := working.y) < _LEAST_ROWS:
        return {}, {}
    resid, spans, smooth = y - system.X.predict(coefs), system.X.spans, given.smooth
    first = Residuals.of(system, resid, working)

    def urgency_of(j: int) -> float:
        return 0.0 if system.terms[j].df else worth_a_search(system, j, coefs[spans[j]], first)

    urgency = list(threaded(urgency_of, range(len(smooth)), len(y)))
    changed, findings, room = dict[int, TermBlock](), dict[int, Findings](), MAX_COEFFICIENTS - system.X.size
    for j in sorted((j for j in range(len(smooth)) if urgency[j] > 0), key=lambda j: -urgency[j]):
        if changed and worth_a_search(system, j, coefs[spans[j]], Residuals.of(system, resid, working)) <= 0:
            continue
        term, chosen = system.terms[j], options.terms[j]
        if len(given.support(j)) < _LEAST_ROWS:
            continue
        own, shifts = coefs[spans[j]], term.shape.breaks[: term.shifts]
        pilot = term.binned.interpolate(term.basis.values @ own - term.broken_part(own, term.shifts))
        rows = _sorted_rows(system, j, smooth[j], pilot, resid, working, start[j])
        most = min(MAX_KNOTS, len(rows.x) // 3, len(term.shape.knots) + room - 20)
        found = search_shape(rows, start[j], most, may_break=term.period is None)
        if chosen.knots is not None or options.knot_constant is not None:
            findings[j] = Findings(found.gain > _CLEAR_GAIN or found.short_of_knots)
            continue
        # Along a cycle, the rows of different years interleave, and their own levels can pass for detail.
        short = found.short_of_knots and (term.period is None or found.gain > 0)
        findings[j] = Findings(short, Curve(rows.profile.x, found.doubt))
        if found.gain > least_gain:
            others = (one for one in found.best.shape.breaks if not any(map(one.overlaps, shifts)))
            shape = replace(found.best.shape, breaks=(*shifts, *others))
            new = spline_term(smooth[j], shape, chosen.bandwidth, None, term.period, None, given.multipliers.get(j))
            changed[j] = replace(new, inflation=term.inflation, shifts=term.shifts)
            room -= len(changed[j].basis.roughness) - len(term.basis.roughness)
            gap = pilot - np.interp(smooth[j], rows.profile.x, found.best.spectrum.fitted)
            resid = resid + (gap if term.multiplier is None else gap * term.multiplier)
    return changed, findings


def _by_date(dates: Array | None) -> Callable[[Array], Array]:
    """What makes one series of a panel's column: its mean at each date."""
    if dates is None:
        return lambda values: values
    counts = np.bincount(dates)
    return lambda values: np.bincount(dates, values)[counts > 0] / counts[counts > 0]


def _steps(given: Predictors) -> list[Array]:
    """The columns of linear terms that a shift of level could imitate."""
    few = (term for term in given.linear if term.width <= _MOST_STEP_CHANGES)
    columns = map(_by_date(given.dependence.dates), (x for term in few for x in term.columns()))
    return [x for x in columns if np.count_nonzero(~np.isclose(x[1:], x[:-1], 1e-12, 0)) <= _MOST_STEP_CHANGES]


def _trends_reconsidered(pilot: SplinePilot, given: Predictors, options: Options) -> dict[int, TermBlock]:
    """New blocks for the trends whose level shifts, or whose allowance for autocorrelated noise is off.

    They need no such allowance if the errors' process is a part of the model. A panel is judged by its mean at each
    date, so that shocks which its series share count as noise too.
    """
    (system, working), coefs, changed = pilot.unwhitened, pilot.solution.coefs, {}
    for j in given.trends:
        term, resid, dates = system.terms[j], working.standardised(working.y - pilot.fitted), given.dependence.dates
        time, curve = given.smooth[j], term.binned.interpolate(term.basis.values @ coefs[system.X.spans[j]])
        if term.multiplier is not None:
            z = term.multiplier[rows := given.multipliers[j].rows]
            time, curve, resid = time[rows], curve[rows], resid[rows] * z / np.mean(z**2)
            dates = None if dates is None else dates[rows]
        plain, variance, count = term.multiplier is None, max(resid.var(), 1e-20), len(time)
        time, curve, resid = map(_by_date(dates), (time, curve, resid))
        if len(time) < _LEAST_DATES and dates is not None:
            continue
        variance *= len(time) / count
        steps = [*(one.values(time) for one in term.shape.breaks), *(_steps(given) if plain else ())]
        noise, chosen = TrendNoise(time, curve + resid, steps), options.terms[j]
        inflation = 1.0 if given.dependence.process.order else noise.inflation(variance)
        grows = chosen.knots is None and options.knot_constant is None and not term.df
        may_shift = grows and plain and len(time) >= _LEAST_ROWS_FOR_SHIFT and term.shifts < _MOST_SHIFTS
        shift = noise.shift(variance) if may_shift and variance > 1e-16 else None
        if shift is not None and not any(map(shift.overlaps, term.shape.breaks)):
            new = spline_term(
                given.smooth[j], replace(term.shape, breaks=(shift, *term.shape.breaks)), chosen.bandwidth
            )
            changed[j] = replace(new, inflation=term.inflation, shifts=term.shifts + 1)
        elif abs(np.log(inflation / term.inflation)) > 0.15:
            changed[j] = replace(term, inflation=inflation)
    return changed


def _shared_thresholds(system: SplineSystem, given: Predictors, options: Options) -> dict[int, TermBlock]:
    """Where one curve in a predictor jumps, a regime changes: the other curves in that predictor may jump there too.

    The one without a multiplier holds the predictor's own coefficient, and so may also bend.
    """
    changed, by = {}, given.multipliers
    whole = [j for j, term in enumerate(system.terms) if not term.period and (j not in by or by[j].in_level is None)]
    jumps = [(j, one) for j in whole if by for one in system.terms[j].shape.breaks if not one.order]
    for j in (j for j in whole if jumps and options.terms[j].knots is None and not system.terms[j].df):
        term, x, support = system.terms[j], given.smooth[j], given.support(j)
        breaks = list(term.shape.breaks)
        for jump in (one for k, one in jumps if k != j and k in given.siblings(j)):
            if min(np.sum(support < jump.places[0]), np.sum(support > jump.places[-1])) >= LEAST_ASIDE:
                wanted = [jump] + [replace(jump, order=1)] * (j not in by and j not in given.trends)
                breaks += [new for new in wanted if not any(new.overlaps(old) for old in breaks)]
        if len(breaks) > len(term.shape.breaks):
            shape = replace(term.shape, breaks=tuple(breaks))
            new = spline_term(x, shape, options.terms[j].bandwidth, multiplier=by.get(j))
            changed[j] = replace(new, inflation=term.inflation, shifts=term.shifts)
    return changed


def _as_flexible_as_the_kernel(pilot: SplinePilot, given: Predictors, options: Options) -> dict[int, TermBlock]:
    """Where a user's bandwidth gives a curve more df than its pilot has, the other terms must allow for those."""
    changed, (system, _) = {}, pilot.unwhitened
    for j, (term, chosen) in enumerate(zip(system.terms, options.terms, strict=True)):
        if chosen.bandwidth is None:
            continue
        room = min(given.count / 2, MAX_COEFFICIENTS - system.X.size) / len(system.terms)
        df = round(min(kernel_df(term, chosen.bandwidth, options), room))
        if df > pilot.solution.edf[system.X.spans[j]].sum() + 1:
            if chosen.knots is None and options.knot_constant is None:
                knots, by = knots_for_df(df, len(term.shape.knots)), given.multipliers.get(j)
                term = spline_term(given.smooth[j], knots, chosen.bandwidth, None, term.period, None, by)
            changed[j] = term.smoothest(df, min(df, len(term.basis.roughness)))
    return changed


def detailed_pilot(target: Target, given: Predictors, options: Options) -> tuple[SplinePilot, list[Findings]]:
    """The pilot, and the findings on each of its terms."""
    system, findings = spline_system(given, options), dict[int, Findings]()
    start, pilot = [term.shape.knots for term in system.terms], target.pilot(system)
    rounds = 0
    while rounds < _ROUNDS and (trends := _trends_reconsidered(pilot, given, options)):
        # A smoother trend leaves larger residuals, which then need less inflating. A new shift starts that afresh.
        rounds = 0 if any(new.shifts > system.terms[j].shifts for j, new in trends.items()) else rounds + 1
        system = system.replacing(trends)
        pilot = target.pilot(system, pilot)
    for _ in range(_ROUNDS):
        by_row, working = pilot.by_row(pilot.solution.coefs)
        changed, found = refined_terms(by_row, pilot.solution.coefs, working, given, options, start)
        findings |= found
        if not changed:
            break
        system = system.replacing(changed)
        pilot = target.pilot(system, pilot)
    if shared := _shared_thresholds(system, given, options):
        pilot = target.pilot(system := system.replacing(shared), pilot)
    if flexible := _as_flexible_as_the_kernel(pilot, given, options):
        pilot = target.pilot(system.replacing(flexible), pilot)
    pilot = debiased(pilot, target, given) if options.debias else pilot
    return pilot, [findings.get(j, Findings()) for j in range(len(start))]
