"""The error of the fit: draws of its curves and coefficients from their sampling law, restricted to stable models."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.forecasting.limits import MAX_LOG_SHIFT, MAX_MEAN_SHIFT_SD, Limit, Limits
from spbk_ts.formula.feedback import other_feedback, own_lag_columns
from spbk_ts.smoothing import core
from spbk_ts.smoothing.algebra import square_root
from spbk_ts.smoothing.arma.roots import growth_factor, is_stable
from spbk_ts.smoothing.grid import bin_rows, floats, integers, scattered
from spbk_ts.smoothing.groups.effects import GroupEffects
from spbk_ts.smoothing.groups.grouping import Grouping
from spbk_ts.smoothing.predictors import Predictors, with_spans
from spbk_ts.smoothing.trend import Damping
from spbk_ts.state import Fit
from spbk_ts.threads import one_blas_thread

DRAWS = 250
_LEAST_TO_RESCALE = 20  # pairs of draws; fewer would lose their normal shape if their variance were made exact
_SMALLER_SHARES = (0.75, 0.55, 0.4, 0.25, 0.1, 0.0)  # of an explosive draw's deviation, tried in turn
_ROWS_FOR_SLOPE = 500


@dataclass(frozen=True, eq=False)
class _Curves:
    """A row of `values` at the nodes for each draw, continued with its slope."""

    nodes: Array
    values: Array
    slopes: Array

    def __call__(self, x: Array, which: Array) -> Array:
        found, x = np.zeros(len(which)), x if len(x) == len(which) else x.repeat(len(which))
        core.loops.add_drawn_curves(*map(floats, (self.nodes, self.values, self.slopes, x)), integers(which), found)
        return found


@dataclass(frozen=True, eq=False)
class _Groups:
    """The `deviations` of some effects, by draw, group and function. A group that the fit never saw draws its own
    from their law, with a stream that the `seed` and its code fix.
    """

    effects: GroupEffects
    deviations: Array
    seed: int

    def _new(self, code: int) -> Array:
        count, _, size = self.deviations.shape
        return _antithetic(np.random.default_rng([self.seed, -code]), count, size) @ self.effects.prior_root.T

    def __call__(self, given: Grouping, which: Array) -> tuple[Array, Array]:
        """At the rows of known groups, and at those of new ones."""
        functions, known = self.effects.basis(given), np.maximum(given.codes, 0)
        found = np.asarray(sum(f * self.deviations[which, known, k] for k, f in enumerate(functions)))
        if not (new := given.codes < 0).any():
            return found, np.zeros(1)
        codes, places = np.unique(np.minimum(given.codes, -1), return_inverse=True)
        drawn = np.array([self._new(code) for code in codes.tolist()])
        return found * ~new, new * sum(f * drawn[places, which, k] for k, f in enumerate(functions))


@dataclass(frozen=True, eq=False)
class ParameterDraws:
    """Each draw's deviation from the estimates, and its coefficients for the process of the residuals.

    A draw moves the sum of all terms by at most `largest_shift`. A share `explosive` had to be made stable.
    The linear terms with `ranges` deviate no further beyond those.
    """

    fit: Fit
    constant: Array
    linear: Array
    ranges: dict[int, tuple[float, float]]
    curves: list[_Curves]
    process_coefs: Array
    largest_shift: float
    explosive: float
    groups: list[_Groups]

    def __len__(self) -> int:
        return len(self.constant)

    def __call__(self, given: Predictors, which: Array, limits: Limits | None = None) -> Array:
        """The deviation of the regression function under the draws `which`, at one row or at a row for each."""
        total, means = self.constant[which], self.fit.estimate.linear_means
        for k, (term, span) in enumerate(with_spans(given.linear)):
            if k in self.ranges and term.values is not None:
                term = replace(term, values=np.clip(term.values, *self.ranges[k]))
            total += term.drawn_effect(self.linear[:, span], means[span], which)
        for j, (curves, x) in enumerate(zip(self.curves, given.smooth, strict=True)):
            by, curve = given.multipliers.get(j), self.fit.estimate.components[j].curve
            total += curves(x, which) if by is None else by.times(partial(curves, which=which), curve, x)
        of_groups = [groups(own, which) for groups, own in zip(self.groups, given.groupings, strict=True)]
        total = sum((known for known, _ in of_groups), total)
        total = (limits or Limits()).clip(Limit.MEAN_SHIFT, total, -self.largest_shift, self.largest_shift)
        return sum((new for _, new in of_groups), total)


def _antithetic(rng: np.random.Generator, count: int, size: int) -> Array:
    """Normal draws of unit variance, each followed by its negative, so that their mean is exact."""
    half = rng.standard_normal((count // 2, size))
    half /= np.sqrt(np.mean(half**2, axis=0)) if len(half) >= _LEAST_TO_RESCALE else 1
    return np.stack([half, -half], axis=1).reshape(count, size)


def stabilised(lags: Array, estimates: Array, deviations: Array) -> tuple[Array, float]:
    """Deviations of an autoregression's coefficients, scaled down until it is no more explosive than the estimates.

    Both draws of an antithetic pair are scaled alike, so their mean stays exact. Also returns the share of the draws
    that were explosive.
    """
    radius, shares, explosive = growth_factor(lags, estimates), np.ones((len(deviations), 1)), 0.0
    for share in _SMALLER_SHARES:
        stable = is_stable(lags, estimates + shares * deviations, radius)
        if stable.all():
            break
        shares[~stable.reshape(-1, 2).all(axis=1).repeat(2)], explosive = share, explosive or 1 - float(stable.mean())
    return shares * deviations, explosive


def _long_run_factors(fit: Fit) -> Array:
    """How much autocorrelated residuals widen the error of the constant, of each curve and of each linear term.

    All persistent terms get the same factor, so that the errors of collinear ones still cancel. There is none where
    the covariance allows for it already, or where lags of the response have taken up the slow movements.
    """
    memory, formula, given = fit.noise.memory, fit.formula, fit.predictors
    allowed_for = fit.estimate.cov_type.allows_autocorrelation or fit.estimate.errors is not None
    if not memory.order or allowed_for or formula.own_lags or given.trends:
        return np.ones(1 + len(given.smooth) + len(given.linear))
    variance = fit.noise.law.residuals(fit.response, fit.fitted, given.weights).var()
    long_run = (1 - memory.variance / max(variance, memory.variance / 0.999)) / (1 - memory.process.ar.sum()) ** 2
    factor = np.sqrt(np.clip(long_run, 1, given.count / (fit.estimate.edf + 1)))
    persistent = [
        not term.cycle_length and np.mean(np.diff(x) ** 2) * factor**2 < 4 * x.var()
        for term, x in zip((*formula.smooth, *formula.linear), given.first_columns(), strict=True)
    ]
    return np.where([True, *persistent], factor, 1)


def _trend(nodes: Array, values: Array, damping: Damping, rng: np.random.Generator) -> _Curves:
    """Each draw goes on by the trend's own rule, plus a draw of that rule's error."""
    ahead = nodes[-1] + np.ptp(nodes) * np.geomspace(0.002, 20, 40)
    own = _antithetic(rng, len(values), 1)
    later = (
        values[:, -1:]
        + replace(damping, jumped=(0.0, 0.0)).added(nodes, values, ahead)
        + own * damping.error(nodes, ahead)
    )
    return _Curves(np.append(nodes, ahead), np.hstack([values, later]), np.zeros(len(values)))


def _average_slopes(nodes: Array, values: Array, x: Array) -> Array:
    """The least-squares slope over the sample of each row of values."""
    x = x[scattered(len(x), _ROWS_FOR_SLOPE)]
    return values @ bin_rows(nodes, x).sums(x - x.mean()) / max(len(x) * x.var(), 1e-300)


def _groups(fit: Fit, common: Array, rng: np.random.Generator, centred: bool) -> list[_Groups]:
    """Each group's effects make up for a part of the `common` terms' deviations, and have an error of their own."""
    found, groups = [], fit.estimate.groups
    shared = np.hstack([common, _antithetic(rng, len(common), groups[0].loadings.shape[2] - common.shape[1])])
    for effects in groups:
        own = _antithetic(rng, len(common), effects.coefs.size).reshape(-1, *effects.coefs.shape)
        deviations = np.tensordot(shared, effects.loadings, (1, 2)) + np.einsum("gjk,dgk->dgj", effects.own_root, own)
        found.append(_Groups(effects, deviations - (0 if centred else effects.bias), int(rng.integers(2**63))))
    return found


def _largest_shift(fit: Fit) -> float:
    """On the scale of the link. A model without feedback or a link needs no limit."""
    family, y = fit.family, fit.response
    if family.feedback in ("exponential", "bounded"):
        return MAX_LOG_SHIFT
    if family.least_squares and not fit.formula.own_lags:
        return np.inf
    return float(MAX_MEAN_SHIFT_SD * y.std() / np.mean(np.abs(family.slope(y.mean(keepdims=True)))))


@one_blas_thread()
def draw_parameters(fit: Fit, count: int, rng: np.random.Generator, centred: bool = True) -> ParameterDraws:
    """An even number of draws, around the estimates if `centred`, as for forecasts, and else as the intervals lie.

    Beyond the data a draw follows the rule of its estimate. Where that is a line, its slope is off by the draw's
    average slope over the sample. But a term whose feedback has no roots to check keeps the estimate's slope there.
    """
    estimate, given, memory = fit.estimate, fit.predictors, fit.noise.memory
    root = fit.undersmoothed_root if centred else fit.covariance_root
    joint = _antithetic(rng, count, len(root)) @ root.T
    used, factors = 1 + len(estimate.linear_coefs), _long_run_factors(fit)
    constant, linear = joint[:, 0] * factors[0], joint[:, 1:used] / estimate.linear_scales
    linear *= np.repeat(factors[1 + len(given.smooth) :], [term.width for term in given.linear])
    unchecked = other_feedback(fit.formula)
    errors, tables, spans, slopes = [], [], [], np.zeros((count, len(given.smooth)))
    for j, component in enumerate(estimate.components):
        shared, own = component.error_basis()
        spans.append(slice(used, used := used + shared.shape[1]))
        values = joint[:, spans[j]] @ shared.T
        tables.append(factors[1 + j] * (values + _antithetic(rng, count, own.factor.shape[1]) @ own.factor.T))
        errors.append(own)
        if component.curve.slope and fit.formula.smooth[j].name not in unchecked:
            slopes[:, j] = _average_slopes(own.nodes, tables[j], given.support(j))

    (lags, columns), drawn = own_lag_columns(fit.formula), np.hstack([slopes, linear])
    stable = drawn.copy()
    stable[:, columns], explosive = stabilised(lags, estimate.far_slopes[columns], drawn[:, columns])
    curves, final = [], [constant[:, None].copy(), stable[:, len(spans) :] * estimate.linear_scales]
    for j, (component, own, values) in enumerate(zip(estimate.components, errors, tables, strict=True)):
        final.append(factors[1 + j] * joint[:, spans[j]])
        if (tilts := stable[:, j] - drawn[:, j]).any():
            values += np.outer(tilts, line := own.nodes - given.smooth[j].mean())
            if estimate.groups:
                final[-1] += np.outer(tilts, np.linalg.lstsq(component.error_basis()[0], line, rcond=None)[0])
        values -= 0 if centred else own.bias
        damping = component.curve.damping
        curves.append(
            _Curves(own.nodes, values, stable[:, j]) if damping is None else _trend(own.nodes, values, damping, rng)
        )

    process, of_process, explosive_ar = memory.process, joint[:, len(estimate.covariance) :], 0.0
    if memory.order and estimate.errors is None:
        of_process = _antithetic(rng, count, len(process.coefs)) @ square_root(memory.covariance).T
    if ar := len(process.ar_lags):
        of_process[:, :ar], explosive_ar = stabilised(np.array(process.ar_lags), process.ar, of_process[:, :ar])
    constant -= 0 if centred else estimate.mean_bias
    ranges = {
        k: (own.values.min(), own.values.max())
        for k, (term, own) in enumerate(zip(fit.formula.linear, given.linear, strict=True))
        if term.name in unchecked and own.values is not None
    }
    return ParameterDraws(
        fit,
        constant,
        stable[:, len(curves) :],
        ranges,
        curves,
        process.coefs + of_process,
        _largest_shift(fit),
        max(explosive, explosive_ar),
        _groups(fit, np.hstack(final), rng, centred) if estimate.groups else [],
    )
