"""The error of the fit: other curves and coefficients that the data could as well have given."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.formula.feedback import growth_of, own_lag_columns
from spbk_ts.formula.inverse import driven_columns
from spbk_ts.formula.terms import columns_of
from spbk_ts.noise.roots import is_stable
from spbk_ts.smoothing.algebra import square_root
from spbk_ts.smoothing.grid import bin_rows, scattered
from spbk_ts.smoothing.predictors import Predictors, range_of, with_spans, within
from spbk_ts.smoothing.trend import Damping
from spbk_ts.state import Fit
from spbk_ts.threads import one_blas_thread

DRAWS = 250
_MOST = 0.8  # of the response's standard deviation. In a tiny sample the normal law allows absurd errors
_MOST_LOG = 2.0  # in a logarithm or a logit. Where events are rare the error is large, but only downwards
_FADE = 0.25  # of the range: so far beyond the data, only the straight part of a curve's error is left


@dataclass(frozen=True)
class _Curves:
    """A row of `values` at the nodes for each draw, continued with its slope."""

    nodes: Array
    values: Array
    slopes: Array

    def __call__(self, x: Array, which: Array) -> Array:
        binned, flat = bin_rows(self.nodes, x), self.values.ravel()
        first, beyond = which * len(self.nodes) + binned.index, x - np.clip(x, self.nodes[0], self.nodes[-1])
        steps = flat.take(first + 1, mode="clip") - flat[first]  # the last node has no fraction
        return flat[first] + binned.fraction * steps + self.slopes[which] * beyond


@dataclass(frozen=True)
class ParameterDraws:
    """Each draw's departure from the estimates, and its coefficients for the residuals' autoregression.

    A linear term with `limits` departs no further beyond them, and the whole by at most `most`.
    """

    fit: Fit
    constant: Array
    linear: Array
    limits: list[tuple[float, float] | None]
    curves: list[_Curves]
    ar_coefs: Array
    most: float

    def __len__(self) -> int:
        return len(self.constant)

    def __call__(self, given: Predictors, which: Array) -> Array:
        """The departure of the regression function under the draws `which`, at one row or at a row for each."""
        total, means = self.constant[which], self.fit.estimate.linear_means
        for (term, span), limits in zip(with_spans(given.linear), self.limits, strict=True):
            total += within(term, limits).drawn_effect(self.linear[:, span], means[span], which)
        for j, (curves, x) in enumerate(zip(self.curves, given.smooth, strict=True)):
            by, curve = given.multipliers.get(j), self.fit.estimate.components[j].curve
            total += curves(x, which) if by is None else by.times(partial(curves, which=which), curve, x)
        return np.clip(total, -self.most, self.most)


def _paired(rng: np.random.Generator, count: int, size: int) -> Array:
    """Normal draws of unit variance, each followed by its negative, so that their mean is exact."""
    half = rng.standard_normal((count // 2, size))
    half /= np.sqrt(np.mean(half**2, axis=0)) if len(half) >= 20 else 1
    return np.stack([half, -half], axis=1).reshape(count, size)


def _stable_share(lags: Array, centre: Array, departures: Array, radius: float) -> Array:
    """For each pair of draws, how much of its departure leaves the autoregression's roots within the radius."""
    share = np.ones(len(departures))
    for less in (0.75, 0.55, 0.4, 0.25, 0.1, 0.0):
        stable = is_stable(lags, centre + share[:, None] * departures, radius).reshape(-1, 2).all(axis=1)
        if stable.all():
            break
        share[~stable.repeat(2)] = less
    return share


def _root_corrections(lags: Array, centre: Array, departures: Array, radius: float) -> Array:
    """What to add to the departures so that no root lies beyond the radius, with little change to all else.

    Shrinking lag k by λ**k shrinks the roots by λ. The other draw of the pair gets the opposite correction.
    """
    drawn, shrink = centre + departures, np.ones((len(departures), 1))
    if (wrong := ~is_stable(lags, drawn, radius)).any():
        low, high = np.zeros((wrong.sum(), 1)), np.ones((wrong.sum(), 1))
        for _ in range(8):
            middle = (low + high) / 2
            stable = is_stable(lags, drawn[wrong] * (1 - middle**3) ** lags, radius)[:, None]
            low, high = np.where(stable, low, middle), np.where(stable, middle, high)
        shrink[wrong] = 1 - high**3
    own = (drawn * (shrink**lags - 1)).reshape(-1, 2, len(lags))
    return (own - own[:, ::-1]).reshape(departures.shape)


def _inflations(fit: Fit) -> Array:
    """How much autocorrelated residuals widen the error of the constant, of each curve and of each linear term.

    All persistent terms get the same factor, so that the errors of collinear ones still cancel. There is none where
    the covariance allows for it already, or where lags of the response have taken up the slow movements.
    """
    serial, formula, given = fit.noise.memory, fit.formula, fit.predictors
    if not serial.order or fit.estimate.cov_type.allows_autocorrelation or formula.own_lags or given.trends:
        return np.ones(1 + len(given.smooth) + len(given.linear))
    variance = fit.noise.law.residuals(fit.response, fit.fitted, given.weights).var()
    long_run = (1 - serial.variance / max(variance, serial.variance / 0.999)) / (1 - serial.coefs.sum()) ** 2
    factor = np.sqrt(np.clip(long_run, 1, given.count / (fit.estimate.edf + 1)))
    slow = [
        not term.cycle_length and np.mean(np.diff(x) ** 2) * factor**2 < 4 * x.var()
        for term, x in zip((*formula.smooth, *formula.linear), given.first_columns(), strict=True)
    ]
    return np.where([True, *slow], factor, 1)


def _trend(nodes: Array, values: Array, damping: Damping, rng: np.random.Generator) -> _Curves:
    """Each draw goes on by the trend's own rule, and takes a course of its own besides."""
    ahead = nodes[-1] + np.ptp(nodes) * np.geomspace(0.002, 20, 40)
    own = _paired(rng, len(values), 1)
    later = values[:, -1:] + damping.added(nodes, values, ahead) + own * damping.error(nodes, ahead)
    return _Curves(np.append(nodes, ahead), np.hstack([values, later]), np.zeros(len(values)))


def _straight_parts(nodes: Array, values: Array, x: Array) -> tuple[Array, Array]:
    """The slope of each row of values over the sample, and the values at two more nodes, on that line."""
    x = x[scattered(len(x), 500)]
    binned = bin_rows(nodes, x)
    at = values[:, binned.index] + binned.fraction * np.diff(values, append=0)[:, binned.index]
    slopes = at @ (x - x.mean()) / max(len(x) * x.var(), 1e-300)
    ends = nodes[[0, -1]] + _FADE * np.ptp(nodes) * np.array([-1, 1])
    return slopes, at.mean(axis=1)[:, None] + np.outer(slopes, ends - x.mean())


@one_blas_thread()
def draw_parameters(fit: Fit, count: int, rng: np.random.Generator, centred: bool = True) -> ParameterDraws:
    """An even number of draws from the sampling law, around the estimates if `centred` and else free of their bias.

    None of them makes a stable model explode. The response's own lags keep their roots within those of the
    estimates or 1, and any other term that feeds back departs by a bounded amount.
    """
    estimate, formula, given = fit.estimate, fit.formula, fit.predictors
    joint, used = _paired(rng, count, len(estimate.covariance)) @ fit.covariance_root.T, 1 + len(estimate.linear_coefs)
    wider = _inflations(fit)
    constant, linear, tables = joint[:, 0] * wider[0], joint[:, 1:used] / estimate.linear_scales, []
    linear *= np.repeat(wider[1 + len(given.smooth) :], [term.width for term in given.linear])
    for j, (component, factor) in enumerate(zip(estimate.components, wider[1:], strict=False)):
        shared, own = component.error_basis()
        values = (
            joint[:, used : used + shared.shape[1]] @ shared.T + _paired(rng, count, own.factor.shape[1]) @ own.factor.T
        )
        used, values = used + shared.shape[1], values * factor
        tables.append((own, values, *_straight_parts(own.nodes, values, given.support(j))))

    lags, columns = own_lag_columns(formula)
    share = np.ones(count)
    if len(lags):
        slopes = np.column_stack([*(table[2] for table in tables), linear])[:, columns]
        radius = (root := growth_of(formula, estimate.far_slopes)) + 1e-4 * (root > 1)
        centre, tilts = estimate.far_slopes[columns], np.zeros((count, len(estimate.far_slopes)))
        tilts[:, columns] = _root_corrections(lags, centre, slopes, radius)
        share = _stable_share(lags, centre, slopes + tilts[:, columns], radius + 1e-6)
        linear += tilts[:, len(tables) :]
        for j, (own, values, slope, ends) in enumerate(tables):
            middle = given.smooth[j].mean()
            values += np.outer(tilts[:, j], own.nodes - middle)
            ends += np.outer(tilts[:, j], own.nodes[[0, -1]] + _FADE * np.ptp(own.nodes) * np.array([-1, 1]) - middle)
            slope += tilts[:, j]
    driven = set(driven_columns(formula))
    free = {formula.column_names[k] for k in columns} | {
        term.name
        for term in formula.effects
        if not driven & {*columns_of([coded.factor for coded in term.factors] or [term])}
        and not (term.has_curve and term.lines)  # a varying coefficient is held
    }
    curves = []
    for smooth, component, (own, values, slopes, ends) in zip(formula.smooth, estimate.components, tables, strict=True):
        nodes, values = own.nodes, share[:, None] * values - (0 if centred else own.bias)
        if component.curve.damping is not None:
            curves.append(_trend(nodes, values, component.curve.damping, rng))
            continue
        if smooth.name in free:
            nodes = np.r_[nodes[0] - _FADE * np.ptp(nodes), nodes, nodes[-1] + _FADE * np.ptp(nodes)]
            values = np.column_stack([share * ends[:, 0], values, share * ends[:, 1]])
        curves.append(_Curves(nodes, np.ascontiguousarray(values), share * slopes * (smooth.name in free)))
    limits = [
        None if written.name in free else range_of(term)
        for written, term in zip(formula.linear, given.linear, strict=True)
    ]
    constant -= 0 if centred else estimate.mean_bias
    return ParameterDraws(
        fit, constant, share[:, None] * linear, limits, curves, _serial_draws(fit, count, rng), _most(fit)
    )


def _most(fit: Fit) -> float:
    """The largest departure, on the scale of the link."""
    family, y = fit.family, fit.response
    if family.link == "log" or family.bounded:
        return _MOST_LOG
    slope = np.abs(family.slope(y.mean(keepdims=True)))
    return float(_MOST * y.std() / np.mean(slope)) if fit.formula.own_lags or not family.least_squares else np.inf


def _serial_draws(fit: Fit, count: int, rng: np.random.Generator) -> Array:
    serial = fit.noise.memory
    if not serial.order:
        return np.zeros((count, 0))
    departures = _paired(rng, count, len(serial.lags)) @ square_root(serial.covariance).T
    return serial.coefs + _stable_share(serial.lags, serial.coefs, departures, 1.0)[:, None] * departures
