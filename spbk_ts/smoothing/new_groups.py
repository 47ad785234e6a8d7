"""The effects of groups that came after the fit, from their own rows and with all other estimates as they are."""

from dataclasses import replace
from typing import Any

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.families import Family
from spbk_ts.smoothing.algebra import square_roots
from spbk_ts.smoothing.groups.effects import GroupEffects, combined
from spbk_ts.smoothing.groups.regressors import Shrinkage
from spbk_ts.smoothing.pipeline import Estimate
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.spline.scoring import eased_at_edges

_ROUNDS, _SETTLED = 100, 1e-10  # the second is the squared last step in standard errors
_BY_GROUP = ("coefs", "bias", "loadings", "own_root")


def with_room(effects: GroupEffects, count: int) -> GroupEffects:
    """For so many groups, of which the added ones have effects of 0."""
    arrays: dict[str, Any] = {}
    for name in _BY_GROUP:
        old = getattr(effects, name)
        arrays[name] = np.concatenate([old, np.zeros((count - len(old), *old.shape[1:]))])
    return replace(effects, **arrays)


def estimated(found: Estimate, k: int, y: Array, given: Predictors, family: Family, variances: Array) -> GroupEffects:
    """Those of grouping k, estimated anew for the groups of these rows.

    A row's variance is its entry in `variances` times the family's.
    """
    effects, own = found.groups[k], given.groupings[k]
    chosen, codes = np.unique(own.codes, return_inverse=True)
    groups, functions = replace(own, codes=codes, count=len(chosen)), effects.basis(own)
    rest, y = found.predict(given) - effects.at(own), eased_at_edges(y, given.weights, family, groups)
    root, total = effects.prior_root + np.diag(np.arange(len(functions)) < own.fixed), rest
    for round_ in range(_ROUNDS):
        means = family.mean(total)
        weights = family.slope(means) ** 2 / family.variance(means) / variances
        working = total - rest + (y - means) / family.slope(means)
        products = np.array([[groups.sums(weights * f * g) for f in functions] for g in functions]).T
        covariance = Shrinkage.of(products, root, own.fixed).covariance
        coefs = np.einsum("gjk,kg->gj", covariance, [groups.sums(weights * f * working) for f in functions])
        move, reach = (
            rest + combined(functions, coefs, groups) - total,
            np.inf if family.least_squares else family.large_step(found.mean),
        )
        total = total + np.clip(move, -reach, reach)
        if round_ and weights @ move**2 < _SETTLED:
            break
    X = found.regressors(given)
    overlap = np.stack([X.group_sums(weights * f, codes, len(chosen)) for f in functions], axis=1)
    new = with_room(effects, len(effects.coefs))
    new.coefs[chosen], new.own_root[chosen] = coefs, square_roots(covariance)
    new.loadings[chosen, :, : X.size] = -covariance @ overlap
    return new
