"""The fitted state: all that inference, forecasts, reports and saved files are made from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.builder import Design, assemble
from spbk_ts.design.checks import Sample, check_sample
from spbk_ts.design.settings import carry_over, within_support
from spbk_ts.design.unknown import check_functions
from spbk_ts.exceptions import DataError
from spbk_ts.formula.terms import Formula, growth_factor
from spbk_ts.smoothing.algebra import square_root
from spbk_ts.smoothing.linear import moments
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.pipeline import Estimate, estimate
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.threads import one_blas_thread
from spbk_ts.volatility.noise import Noise, Track, fit_noise


@dataclass
class Fit:
    """An estimate with the sample that it came from. `outside` counts the rows dropped by `support`."""

    formula: Formula
    options: Options
    estimate: Estimate
    design: Design
    fitted: Array
    outside: int
    known_noise: Noise | None = None

    @cached_property
    def predictors(self) -> Predictors:
        return self.design.predictors(self.formula)

    @property
    def response(self) -> Array:
        return self.design.response(self.formula)

    @property
    def resid(self) -> Array:
        return self.response - self.fitted

    @property
    def noise(self) -> Noise:
        """Fitted when it is first needed."""
        if self.known_noise is None:
            self.known_noise = fit_noise(self.predictors, self.design.rows.array, self.resid, self.estimate.edf + 1)
        return self.known_noise

    @cached_property
    def covariance_root(self) -> Array:
        return square_root(self.estimate.covariance)

    def check_functions(self) -> None:
        check_functions(self.formula, self.design)

    @one_blas_thread()
    def mean(self, predictors: Predictors, exact: bool = True) -> Array:
        return self.estimate.predict(predictors, exact)

    @one_blas_thread()
    def sigma(self, predictors: Predictors) -> Array:
        """σ(X), before any factor that persists."""
        return self.noise(predictors)


@dataclass(frozen=True)
class History:
    """What a fit's noise remembers of some data: the residuals, and the predictors at their rows."""

    fit: Fit
    track: Track
    predictors: Predictors

    @classmethod
    def of(cls, fit: Fit, design: Design) -> "History":
        """From every complete row that the fit can predict, also any that `design` leaves out."""
        formula, noise = fit.formula, fit.noise
        if not noise.has_memory:
            nothing = Predictors([], [], 0)
            return cls(fit, noise.track(np.zeros(0, int), np.zeros(0), nothing), nothing)
        if design is fit.design and not fit.outside:
            return cls(fit, noise.track(design.rows.array, fit.resid, fit.predictors), fit.predictors)
        design = assemble([formula.response, *formula.terms], design.table, design.values).of_known_levels(formula)
        given = design.predictors(formula)
        return cls(fit, noise.track(design.rows.array, design.response(formula) - fit.mean(given), given), given)


@dataclass(frozen=True)
class State:
    """A fit and the data that it is applied to: its own sample, unless other rows were appended or applied."""

    fit: Fit
    design: Design
    fitted: Array

    @cached_property
    def predictors(self) -> Predictors:
        return self.fit.predictors if self.design is self.fit.design else self.design.predictors(self.fit.formula)

    @property
    def response(self) -> Array:
        return self.design.response(self.fit.formula)

    @property
    def resid(self) -> Array:
        return self.response - self.fitted

    @cached_property
    def history(self) -> History:
        return History.of(self.fit, self.design)

    @cached_property
    def volatility(self) -> Array:
        """The residual's standard deviation at each row, given its predictors and the rows before it."""
        factor = self.history.track.at(self.design.rows.array).factor
        return self.fit.noise.total(self.fit.sigma(self.predictors) * factor)

    @property
    def rsquared(self) -> float:
        total = self.response.var()
        return float(1 - np.mean(self.resid**2) / total) if total > 0 else np.nan

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood at a constant variance."""
        return float(-len(self.fitted) / 2 * (np.log(2 * np.pi * max(np.mean(self.resid**2), 1e-300)) + 1))

    def criterion(self, price: float) -> float:
        """−2 llf plus a price for each degree of freedom: 2 gives AIC, and log n gives BIC."""
        return float(-2 * self.llf + price * (self.fit.estimate.edf + 1))


def _slopes_net_of_time(sample: Sample, found: Estimate) -> Array:
    """Beside a trend or a season, the regression is that of what these and the linear terms leave."""
    given, slopes = sample.predictors, np.zeros(len(found.components))
    timed = [*given.periods, *given.trends]
    if plain := [j for j in range(len(slopes)) if j not in timed]:
        rest = sample.design.response(sample.formula) - given.linear_effect(found.linear_coefs, found.linear_means)
        rest -= sum(found.components[j].curve(given.smooth[j]) for j in timed)
        slopes[plain] = moments(Predictors([given.smooth[j] for j in plain], [], given.count), rest).slopes()
    return slopes


def _far_slopes(sample: Sample, found: Estimate) -> Array:
    """The slopes that continue the components beyond the data: those of the linear regression on all predictors.

    Holding a component constant there forecasts badly, and following its own end slope makes paths explode. But
    the regression's slopes can also explode in company with the model's own linear coefficients. If they would,
    the regression is run with those coefficients held.
    """
    given = sample.predictors
    if given.periods or given.trends or sample.formula.clocks:
        return _slopes_net_of_time(sample, found)
    slopes = sample.moments.slopes()
    if len(found.linear_coefs):
        mixed = growth_factor(sample.formula, found.continued(slopes).far_slopes)
        if mixed > max(1, growth_factor(sample.formula, slopes)):
            return sample.moments.slopes(found.linear_coefs)
    return slopes


@arguments.within_memory("The fit")
def fit_sample(sample: Sample, options: Options) -> State:
    """Drop the rows outside the support, then run the two stages."""
    complete = sample.design.nobs
    design = within_support(sample.design, sample.formula, options)
    if design is not sample.design:
        inner = check_sample(sample.formula, design)
        sample, options = inner, carry_over(options, sample.formula, inner.formula)
    formula, design = sample.formula, sample.design
    found, fitted = estimate(design.response(formula), sample.predictors, options)
    found = found.continued(_far_slopes(sample, found), sample.predictors.trends)
    fit = Fit(formula, options, found, design, fitted, complete - design.nobs)
    fit.predictors = sample.predictors
    return State(fit, design, fitted)


def refit(formula: Formula, options: Options, design: Design) -> State:
    """Fit a formula and options that were chosen on other data."""
    sample = check_sample(formula, design)
    return fit_sample(sample, carry_over(options, formula, sample.formula))


def applied(fit: Fit, design: Design) -> State:
    """The fit, unchanged, on other data."""
    design = within_support(design, fit.formula, fit.options)
    if not design.nobs:
        raise DataError(f"The data have no complete row; the model needs at least {fit.formula.reach + 1} in a row.")
    return State(fit, design, fit.mean(design.predictors(fit.formula)))
