"""The two stages, for either set of choices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.families import GAUSSIAN, Family
from spbk_ts.smoothing.arma.process import WHITE_NOISE, Arma
from spbk_ts.smoothing.component import Component, Convergence, Debiasing, ErrorEstimate
from spbk_ts.smoothing.covariance import CovarianceType
from spbk_ts.smoothing.curve import Beyond, add_curves
from spbk_ts.smoothing.groups.effects import GroupEffects, even_normals
from spbk_ts.smoothing.methods import METHODS
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.predictors import Predictors, linear_blocks
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.threads import one_blas_thread, threaded


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fitted model (1.1), with linear terms.

    `covariance` is that of `mean`, then of the linear coefficients times `linear_scales`, then, under the
    default method, of each component's `centre`. `cov_type` is its estimator. Intervals for the
    whole sum are centred as if the constant were `mean` less `mean_bias`. All is on the scale of the link.

    Forecasts draw from the `undersmoothed_covariance`, if there is one. It is wider, and on short real series the
    other gives forecast intervals that cover too little. `groups` has the effects of each grouping.
    """

    mean: float
    linear_coefs: Array
    linear_means: Array
    linear_scales: Array
    components: list[Component]
    covariance: Array
    cov_type: CovarianceType
    weighted: bool
    mean_bias: float = 0.0
    convergence: Convergence = Convergence()
    errors: ErrorEstimate | None = None
    undersmoothed_covariance: Array | None = None
    groups: tuple[GroupEffects, ...] = ()
    debiasing: Debiasing | None = None

    @property
    def process(self) -> Arma:
        return self.errors.process if self.errors else WHITE_NOISE

    @property
    def params(self) -> Array:
        """The intercept, the linear coefficients, and those of the errors' process."""
        intercept = self.mean - self.linear_means @ self.linear_coefs
        return np.r_[intercept, self.linear_coefs, self.process.ar, self.process.ma]

    def joint_covariance(self, undersmoothed: bool = False) -> Array:
        """Either covariance, with further rows and columns for the coefficients of the errors' process."""
        wider = self.undersmoothed_covariance
        own = wider if undersmoothed and wider is not None else self.covariance
        if (errors := self.errors) is None:
            return own
        return np.block([[own, errors.cross], [errors.cross.T, errors.covariance]])

    @property
    def params_covariance(self) -> Array:
        linear, of_errors = 1 + len(self.linear_coefs), len(self.process.names)
        change = np.diag(np.r_[1, 1 / self.linear_scales, np.ones(of_errors)])
        change[0, 1:linear] = -self.linear_means / self.linear_scales
        places = np.r_[:linear, len(self.covariance) + np.arange(of_errors)]
        return change @ self.joint_covariance()[np.ix_(places, places)] @ change.T

    @property
    def bse(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.params_covariance), 0))

    @property
    def zvalues(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):  # data without noise
            return self.params / self.bse

    @property
    def edf(self) -> float:
        """Degrees of freedom of the regression function, not counting the intercept."""
        return len(self.linear_coefs) + float(sum(component.edf for component in self.components)) + self.group_edf

    @property
    def group_edf(self) -> float:
        return float(sum(effects.edf.sum() for effects in self.groups))

    @property
    def df_model(self) -> float:
        """`edf`, and one for each coefficient of the errors' process."""
        return self.edf + len(self.process.coefs)

    @property
    def far_slopes(self) -> Array:
        """The slope of every column beyond the range of the data, where the model is linear."""
        return np.append([component.curve.slope for component in self.components], self.linear_coefs)

    def continued(self, rules: Sequence[Beyond]) -> "Estimate":
        """The estimate with each component continued beyond the data by its rule."""
        pairs = zip(self.components, rules, strict=True)
        return replace(self, components=[c.with_curve(replace(c.curve, **rule._asdict())) for c, rule in pairs])

    def predict(self, given: Predictors, exact: bool = True) -> Array:
        """The sum of all terms at the given rows. Without `exact`, the paper's sums are interpolated."""
        total = given.with_offset(self.mean + given.linear_effect(self.linear_coefs, self.linear_means))
        total += self.group_total(given)
        plain = [
            j for j, c in enumerate(self.components) if j not in given.multipliers and (c.is_its_curve or not exact)
        ]
        add_curves(total, [self.components[j].curve for j in plain], [given.smooth[j] for j in plain])
        return sum((self.effect(j, given) for j in range(len(self.components)) if j not in plain), total)

    def group_total(self, given: Predictors) -> Array | float:
        """What the effects of any groups add at the given rows."""
        return sum((effects.at(own) for effects, own in zip(self.groups, given.groupings, strict=True)), 0.0)

    def group_errors(self, given: Predictors, rng: np.random.Generator) -> Array | float:
        """One draw of what those effects are off by, beside the common terms as they are."""
        size, found = len(self.covariance), np.zeros(given.count)
        crossed = rng.standard_normal(self.groups[0].loadings.shape[2] - size) if self.groups else np.zeros(0)
        for effects, own in zip(self.groups, given.groupings, strict=True):
            normal = even_normals(rng, *effects.coefs.shape)
            found += effects.at(
                own, np.einsum("gjk,gk->gj", effects.own_root, normal) + effects.loadings[..., size:] @ crossed
            )
        return found

    def regressors(self, given: Predictors) -> Regressors:
        """At the given rows, the functions whose coefficients are in the `covariance`."""
        held = {j: by.held(self.components[j].curve) for j, by in given.multipliers.items()}
        blocks = linear_blocks(given.linear, self.linear_means, self.linear_scales, constant=True)
        own = threaded(
            lambda j: self.components[j].joint_blocks(given.smooth[j], held.get(j)),
            range(len(self.components)),
            given.count,
        )
        return Regressors(given.count, [*blocks, *chain.from_iterable(own)])

    def effect(self, j: int, given: Predictors) -> Array:
        """What smooth term j adds at the given rows."""
        component = self.components[j]
        return given.effect(j, component.curve) if component.is_its_curve else component.estimate(given.smooth[j])


@one_blas_thread()
def estimate(y: Array, given: Predictors, options: Options, family: Family = GAUSSIAN) -> tuple[Estimate, Array]:
    """Fit the pilot, then smooth each term's pseudo-responses. Also returns the sum of all terms at the rows."""
    stages = METHODS[options.method].stages(y, given, options, family)
    means, scales = given.linear_moments
    coefs = stages.linear_coefs / scales
    fitted, components = given.linear_effect(coefs, means), list[Component]()
    for component, values in threaded(stages.component, range(len(given.smooth)), len(y)):
        components.append(component)
        fitted += values
    mean, bias, groups, of_groups = stages.levels(fitted)
    fitted += mean + of_groups
    about = stages.covariance(), stages.cov_type, stages.weighted, bias, stages.convergence, stages.errors
    found = Estimate(
        mean, coefs, means, scales, components, *about, stages.undersmoothed_covariance(), groups, stages.debiasing
    )
    return found, given.with_offset(fitted)


def method_notes(
    found: Estimate, options: Options, names: Sequence[str], show: Callable[[int, float], str], panel: bool
) -> list[str]:
    """What a reader should know about how the smooth terms of these names were estimated.

    `show` spells a value of the predictor of a term, which is given by its place.
    """
    notes = list(METHODS[options.method].hac_notes) if found.cov_type.allows_autocorrelation else []
    if found.weighted:
        notes.append(
            f"The noise's size varies with the {'series or the ' * panel}predictors, so rows are weighted by it."
        )
    return notes + [note for j, c in enumerate(found.components) for note in c.notes(names[j], partial(show, j))]
