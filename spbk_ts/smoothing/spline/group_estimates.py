"""The groups' effects beside the final curves, and their errors."""

from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import square_roots
from spbk_ts.smoothing.component import Levels
from spbk_ts.smoothing.dependence import Dependence
from spbk_ts.smoothing.groups.effects import GroupEffects
from spbk_ts.smoothing.groups.noise_levels import noise_levels
from spbk_ts.smoothing.groups.regressors import GroupedRegressors
from spbk_ts.smoothing.groups.variances import edf_by_function, errors_of
from spbk_ts.smoothing.spline.pilot import MUTED_WEIGHT, SplinePilot
from spbk_ts.smoothing.spline.target import Target

_ROUNDS, _SETTLED = 50, 1e-7  # for the effects under a family; the second is their last move
_CLEAR_Z = 3.0  # of an autocorrelation that the model lacks


class GroupEstimates:
    """For a pilot with the whitened matrix X, and its residuals on that."""

    def __init__(self, pilot: SplinePilot, X: GroupedRegressors, resid: Array, dependence: Dependence) -> None:
        self._pilot, self._X, self._resid, self._dependence = pilot, X, resid, dependence
        self._layout, self._errors = X.sums.layout, errors_of(X)

    @cached_property
    def _shares(self) -> Array | None:
        """Of each fixed level in the constant, which is their mean over the rows."""
        if not (levels := self._layout.main_grouping).fixed:
            return None
        sums = levels.sums(self._pilot.unwhitened[1].known_weights if self._pilot.scoring is None else None)
        return np.asarray(sums / sums.sum())

    def with_constant(self, influence: Array) -> Array:
        """The influence of the scores on the coefficients, with the constant's as that of the mean of fixed levels."""
        if self._shares is not None and (main := self._layout.main) is not None:
            influence = influence.copy()
            influence[0] += self._shares @ self._errors[main].loadings[:, 0, : len(influence)] @ influence
        return influence

    def _less_constant(self, effects: list[Array]) -> Array | float:
        """Take the mean of any fixed levels out of them, in place, and return it."""
        if self._shares is None or (main := self._layout.main) is None:
            return 0.0
        effects[main][:, 0] -= (mean := self._shares @ effects[main][:, 0])
        return mean

    def _long_run_factor(self, resid: Array) -> Array | float:
        """For each group, what autocorrelation that the model lacks adds to the variance of its level."""
        groups, pilot = self._layout.main_grouping, self._pilot
        if self._dependence.process.order or self._dependence.own_lags or pilot.scoring is not None:
            return 1.0
        products = (resid[1:] * resid[:-1])[groups.codes[1:] == groups.codes[:-1]]
        if len(products) < len(resid) / 2 or not resid.any():
            return 1.0
        rho = products.mean() / np.mean(resid**2)
        rho += groups.fixed * (1 + rho) * groups.count / len(products)  # what taking the means out took of it
        clear = rho * len(products) * np.mean(resid**2) > _CLEAR_Z * np.sqrt(products @ products)
        return np.minimum((1 + rho) / max(1 - rho, 1e-3), 4 * groups.sums()) if clear else 1.0

    def _variances(self) -> Array:
        """Of the noise in each main group, over what the pilot's weights take it to be."""
        pilot, groups, series = self._pilot, self._layout.main_grouping, self._dependence.series
        if pilot.scoring is not None:
            muted = np.zeros(len(groups.codes)) if pilot.scoring.muted is None else pilot.scoring.muted
            return np.where(groups.sums(muted) > 0, MUTED_WEIGHT, 1.0)
        resid = pilot.working.standardised(self._resid)
        levels = noise_levels(resid / np.sqrt(np.maximum(1 - self._X.absorbed_leverage, 0.5)), series)
        if levels is None or series is None:
            return np.ones(groups.count) * self._long_run_factor(resid)
        known, variances = pilot.working.known_weights, levels.at(series) ** 2
        weighted = pilot.system.weigh(variances * np.exp(2 * levels.errors**2)[series]) / (
            1 if known is None else known
        )
        return (
            groups.sums(weighted) / groups.sums() / weighted.mean() * self._long_run_factor(resid / np.sqrt(variances))
        )

    def _own_roots(self, k: int) -> Array:
        """The error of a group's coefficients comes in part from its noise, and in part from their shrinkage."""
        own, fixed = self._errors[k].own, self._layout.bases[k].fixed
        if k == self._layout.main:
            of_shrinkage = own[:, :, fixed:] @ own[:, fixed:]
            own = of_shrinkage + self._variances()[:, None, None] * (own - of_shrinkage)
        return np.asarray(self._X.roots[k] @ square_roots(own))

    def _most_likely(self, rest: Array, target: Target, coefs: Array) -> tuple[float, list[Array], Array]:
        """The constant, the effects, and their sum at the rows, beside these values of the other terms."""
        X, pilot = self._X, self._pilot
        ones, constant = X.whiten(np.ones(X.nobs)) if self._shares is None else None, 0.0
        total = np.zeros(X.nobs)
        if pilot.scoring is not None:
            total = coefs[0] + X.at_rows(X.effects(pilot.unwhitened[1].y - X.plain.predict(coefs)))
        for _ in range(_ROUNDS):
            resid = target.residuals(rest + total, pilot)
            if ones is not None:
                constant = float(pilot.system.weigh(ones) @ X.whiten(total + resid) / (pilot.system.weigh(ones) @ ones))
            effects = X.effects(total + resid - constant)
            before, total = total, constant + X.at_rows(effects)
            if pilot.scoring is None or np.abs(total - before).max() < _SETTLED:
                break
        return constant, effects, total

    def levels(self, rest: Array, target: Target, coefs: Array, centre: Array) -> Levels:
        """Beside the final values of all other terms. `coefs` are the pilot's, and `centre` those of the intervals."""
        X, pilot, unit = self._X, self._pilot, target.unit
        constant, effects, total = self._most_likely(rest / unit, target, coefs)
        centres = X.effects(pilot.unwhitened[1].y - X.plain.predict(centre)) if pilot.system.terms else None
        constant += float(self._less_constant(effects))
        bias = 0.0 if centres is None else constant - centre[0] - float(self._less_constant(centres))
        sigma, found = unit * np.sqrt(pilot.solution.variance), []
        loadings = [root @ errors.loadings for root, errors in zip(X.roots, self._errors, strict=True)]
        self._less_constant([one[..., : X.size] for one in loadings])
        for k, basis in enumerate(self._layout.bases):
            loadings[k][..., X.size :] *= sigma
            own_bias = 0 * effects[k] if centres is None else unit * (effects[k] - centres[k])
            prior_root = sigma * X.roots[k] * (np.arange(len(X.roots[k])) >= basis.fixed)
            edf = edf_by_function(basis, self._errors[k], pilot.solution.bread)
            found.append(
                GroupEffects(
                    basis, unit * effects[k], own_bias, loadings[k], sigma * self._own_roots(k), prior_root, edf
                )
            )
        return Levels(target.centre + unit * constant, unit * bias, tuple(found), unit * (total - constant))
