"""The fitted state: all that inference, forecasts, reports and saved files are made from."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.builder import Design
from spbk_ts.design.checks import Sample, check_sample
from spbk_ts.design.dependence import for_fitting
from spbk_ts.design.prepare import way_to_level
from spbk_ts.design.settings import carry_over, check_df, within_support
from spbk_ts.design.user_functions import check_functions
from spbk_ts.exceptions import DataError
from spbk_ts.extrapolation.rules import continued
from spbk_ts.families import Family
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.inverse import Undo, with_given
from spbk_ts.noise.law_fitting import fit_law, nominal_law
from spbk_ts.noise.laws import Law
from spbk_ts.noise.memory import Shocks
from spbk_ts.noise.noise import Noise, fit_noise
from spbk_ts.noise.volatility import Factors
from spbk_ts.smoothing.algebra import square_root
from spbk_ts.smoothing.arma.whitening import Whitening, skips_of
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.pipeline import Estimate, estimate
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.threads import one_blas_thread

_DRAW_OF_GROUPS = 0x5B3C, 0x71  # a seed that no user's simulation is likely to share


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate with the sample that it came from. `outside` counts the rows dropped by `support`."""

    formula: Formula
    options: Options
    estimate: Estimate
    design: Design
    predictors: Predictors
    fitted: Array
    outside: int
    known_noise: Noise | None = None

    @classmethod
    def restored(cls, formula: Formula, design: Design, noise: Noise | None, **parts: Any) -> "Fit":
        """From the parts that are saved."""
        given = for_fitting(formula, design, design.predictors(formula))
        return cls(formula=formula, design=design, predictors=given, known_noise=noise, **parts)

    @property
    def response(self) -> Array:
        return self.design.response(self.formula)

    @property
    def resid(self) -> Array:
        return self.response - self.fitted

    @property
    def family(self) -> Family:
        """With its alpha, if that was estimated."""
        return self.formula.family.with_alpha(self.estimate.convergence.alpha)

    @property
    def sample_parts(self) -> tuple[Family, Array, Array, Array | None, float]:
        """What a law is fitted to."""
        return self.family, self.response, self.fitted, self.predictors.weights, self.estimate.edf + 1

    @cached_property
    def noise(self) -> Noise:
        """Fitted when it is first needed."""
        return self.known_noise or self._fit_noise(self.predictors)

    @cached_property
    def level_steps(self) -> list[Undo]:
        return way_to_level(self.formula, self.design.table)

    def with_given(self, known: Collection[str] | None = None) -> "Fit":
        """The fit, told which columns of its response are known ahead: by default all but the first."""
        formula = with_given(self.formula, known)
        return self if formula is self.formula else replace(self, formula=formula, known_noise=self.noise)

    def with_constant_variance(self) -> "Fit":
        return replace(self, known_noise=self._fit_noise(None))

    def _fit_noise(self, given: Predictors | None) -> Noise:
        law = fit_law(*self.sample_parts)
        resid = law.residuals(
            self.response, self.with_drawn_groups(self.fitted, self.predictors), self.predictors.weights
        )
        edf, design = self.estimate.edf - self.estimate.group_edf + 1, self.design
        return fit_noise(law, design.positions, resid, edf, given, self.estimate.errors, design.series_numbers)

    def with_drawn_groups(self, means: Array, given: Predictors) -> Array:
        """Fitted means, with a fixed draw from the law of the groups' effects in the place of their estimates.

        Estimated levels take up a part of each error, which leaves residuals too small, and correlated negatively
        within a group. Residuals from these means have the law of the errors themselves.
        """
        if not self.estimate.groups:
            return means
        errors = self.estimate.group_errors(given, np.random.default_rng(_DRAW_OF_GROUPS))
        return self.family.mean(self.family.predictor(means) + errors)

    @cached_property
    def covariance_root(self) -> Array:
        return square_root(self.estimate.joint_covariance())

    @cached_property
    def undersmoothed_root(self) -> Array:
        return square_root(self.estimate.joint_covariance(undersmoothed=True))

    def check_functions(self) -> None:
        check_functions(self.formula, self.design)

    @one_blas_thread()
    def total(self, predictors: Predictors, exact: bool = True) -> Array:
        """The sum of all terms, on the scale of the link."""
        if predictors.offset is not None:
            self._require_in_range(predictors.offset)
        return self.estimate.predict(predictors, exact)

    def _require_in_range(self, total: Array) -> None:
        if self.family.exceeds_range(total):
            raise DataError(
                f"Some of these rows have a mean or an exposure of about exp({np.nanmax(total):.0f}), too large to "
                "compute with. Check their values, or use larger units."
            )

    def mean(self, predictors: Predictors) -> Array:
        """The mean of the response, which is 0 without exposure."""
        self._require_in_range(total := self.total(predictors))
        if not (unexposed := total == -np.inf).any():
            return self.family.mean(total)
        if not self.family.takes_exposure:
            raise DataError("The offset is infinite in some of these rows, as the logarithm of 0 is. Correct them.")
        return np.where(unexposed, 0.0, self.family.mean(total))

    @one_blas_thread()
    def sigma(self, predictors: Predictors) -> Array:
        """σ(X), before any factor that persists."""
        return self.noise.volatility(predictors)


@dataclass(frozen=True, eq=False)
class History:
    """A fit's residuals at some `steps` (a design's `positions`), their sources, and the volatility they imply."""

    steps: Array
    response: Array
    predictors: Predictors
    resid: Array
    factors: Factors

    @classmethod
    def of(cls, fit: Fit, design: Design) -> "History":
        """From every complete row that the fit can predict. It is empty if the noise has no memory."""
        formula, noise = fit.formula, fit.noise
        steps, y, given, resid = np.zeros(0, int), np.zeros(0), Predictors([], [], 0), np.zeros(0)
        if noise.has_memory:
            if design is fit.design and not fit.outside:
                given, means = fit.predictors, fit.fitted
            else:
                design = design.complete(formula).predictable(formula)
                means = fit.mean(given := design.predictors(formula))
            steps, y = design.positions, design.response(formula)
            resid = noise.law.residuals(y, means, given.weights)
        shocks = noise.memory.shocks(steps, resid).values if noise.volatility.persistence else resid
        return cls(steps, y, given, resid, noise.volatility.factors(steps, resid, shocks, given))


@dataclass(frozen=True, eq=False)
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
    def shock_size(self) -> Array:
        """σ(X) at each row, times the factor that persists."""
        return self.fit.sigma(self.predictors) * self.history.factors.at(self.design.positions).factor

    @cached_property
    def volatility(self) -> Array:
        """The residual's standard deviation at each row, given its predictors and the size of earlier residuals."""
        return self.fit.noise.deviation(self.fitted, self.shock_size, self.predictors.weights, self.predictors.series)

    @cached_property
    def _carried(self) -> Shocks:
        """What the formula's ARMA process predicts of each residual, in the place of the values."""
        history = self.history
        found, rows = (
            self.fit.noise.memory.shocks(history.steps, history.resid),
            history.steps.searchsorted(self.design.positions),
        )
        return Shocks((history.resid - found.values * found.deviations)[rows], np.asarray(found.deviations)[rows])

    def innovations(self, resid: Array) -> Array:
        """Residuals of the law, less what the formula's ARMA process predicts of them."""
        if self.fit.estimate.errors is None:
            return resid
        noise, (expected, deviations) = self.fit.noise, self._carried
        return (resid - expected) / deviations / (1 if noise.law.additive else noise.volatility.level)

    @cached_property
    def weights(self) -> Array | None:
        """Rows that were added without a weight have the usual one."""
        given = self.predictors.weights
        return given if given is None or not np.isnan(given).any() else np.asarray(self.fit.noise.law.weights(given))

    def quantile_residuals(self, rng: np.random.Generator) -> Array:
        """Under the family's own law. The stream is a new one, since the caller's seed may have made the data too."""
        own = np.random.default_rng(rng.integers(2**63, size=4))
        return self.innovations(self._own_law.randomised(self.response, self.fitted, self.weights, own)) + self.taken_up

    @cached_property
    def taken_up(self) -> Array | float:
        """A draw of what the effects of groups took up of each innovation: see `Fit.with_drawn_groups`."""
        if not self.fit.estimate.groups:
            return 0.0
        noise, means = self.fit.noise, (self.fit.with_drawn_groups(self.fitted, self.predictors), self.fitted)
        gap = np.subtract(*(self._own_law.residuals(self.response, own, self.weights) for own in means))
        if self.fit.estimate.errors is None:
            return np.asarray(gap)
        return noise.memory.shocks(self.design.positions, gap).values / (
            1 if noise.law.additive else noise.volatility.level
        )

    @cached_property
    def _own_law(self) -> Law:
        """Under an ARMA process it is the law of the noise, whose excess variance that process accounts for."""
        return nominal_law(*self.fit.sample_parts) if self.fit.estimate.errors is None else self.fit.noise.law

    @cached_property
    def alike_resid(self) -> Array:
        """Residuals that are alike in law within a series, whatever their rows' weights, means and past."""
        if self.fit.family.additive_noise and self.weights is None:
            return self.innovations(self.resid) + self.taken_up
        return self.quantile_residuals(np.random.default_rng(0))

    @cached_property
    def diagnostic_resid(self) -> Array:
        """Those that tests look at. In a panel they are over a fixed draw of each series' noise level."""
        if not self.fit.formula.by or (levels := self.fit.noise.volatility.by_series) is None:
            return self.alike_resid
        return self.alike_resid / levels.drawn(np.random.default_rng([*_DRAW_OF_GROUPS, 1])).at(self.predictors.series)

    @property
    def rsquared(self) -> float:
        y, weights = self.response, self.weights
        total = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights)
        return float(1 - np.average(self.resid**2, weights=weights) / total) if total > 0 else np.nan

    @property
    def rsquared_within(self) -> float:
        """Of the response and the residuals less their means in each series."""
        series, weights = self.design.series_numbers, self.weights
        if series is None:
            series = np.zeros(self.design.nobs, int)
        totals = np.maximum(np.bincount(series, weights), 1e-300)
        centred = (
            v - (np.bincount(series, v * (1 if weights is None else weights)) / totals)[series]
            for v in (self.response, self.resid)
        )
        total, left = (np.average(values**2, weights=weights) for values in centred)
        return float(1 - left / total) if total > 0 else np.nan

    @property
    def deviance(self) -> float:
        return self.fit.family.deviance(self.response, self.fitted, self.weights)

    @property
    def pearson_chi2(self) -> float:
        return self.fit.family.pearson_chi2(self.response, self.fitted, self.weights)

    @property
    def scale(self) -> float:
        """From the fit's own sample."""
        return Family.scale(*self.fit.sample_parts)

    @property
    def llf(self) -> float:
        """With ARMA errors it is exact for normal ones; under a family, that of each row given the rows before it."""
        family, y, weights = self.fit.family, self.response, self.weights
        if (errors := self.fit.estimate.errors) is None:
            return family.loglike(y, self.fitted, weights, self.scale)
        if not family.additive_noise:
            noise, (expected, deviations) = self.fit.noise, self._carried
            return float(
                np.log(
                    noise.law.likelihood(y, self.fitted, weights, expected, noise.volatility.level * deviations)
                ).sum()
            )
        whitening, root = (
            Whitening.of(errors.process, skips_of(self.design.positions)),
            1 if weights is None else np.sqrt(weights),
        )
        white = whitening(root * self.resid) / root
        return family.loglike(white, 0 * white, weights, self.scale) - whitening.log_determinant / 2

    def criterion(self, price: float) -> float:
        """−2 llf plus a price for each degree of freedom: 2 gives AIC, and log n gives BIC."""
        return float(
            -2 * self.llf + price * (self.fit.estimate.df_model + 1 + self.fit.formula.family.extra_parameters)
        )


def culprits(formula: Formula, found: Estimate) -> str:
    names = [formula.column_names[k] for k in found.convergence.culprits]
    return ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)


def _refuse_separation(formula: Formula, found: Estimate, y: Array, fitted: Array) -> None:
    if found.convergence.separated and formula.family.predicts_exactly(y, fitted):
        raise DataError(
            f"Perfect separation: {formula.response.name} is predicted exactly by {culprits(formula, found)}, so "
            "there are no probabilities to estimate. Drop that term, or use more data."
        )


@arguments.within_memory("The fit")
def fit_sample(sample: Sample, options: Options) -> State:
    """Drop the rows outside the support, then run the two stages."""
    complete = sample.design.nobs
    design = within_support(sample.design, sample.formula, options)
    if design is not sample.design:
        inner = check_sample(sample.formula, design)
        sample, options = inner, carry_over(options, sample.formula, inner.formula)
    formula, design = sample.formula, sample.design
    check_df(sample, options)
    found, total = estimate(design.response(formula), sample.predictors, options, formula.family)
    fitted = formula.family.mean(total)
    _refuse_separation(formula, found, design.response(formula), fitted)
    fit = Fit(
        formula, options, continued(sample, found, total), design, sample.predictors, fitted, complete - design.nobs
    )
    return State(fit, design, fitted)


def refit(formula: Formula, options: Options, design: Design) -> State:
    """Fit a formula and options that were chosen on other data."""
    sample = check_sample(formula, design)
    return fit_sample(sample, carry_over(options, formula, sample.formula))
