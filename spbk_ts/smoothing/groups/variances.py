"""The covariances of the random effects, by Fisher scoring of the restricted likelihood.

A grouping's level and slopes have any covariance with each other. The bends of each of its curves share one variance,
which falls with their roughness as the penalty of a common curve has it.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse, square_root, transposed
from spbk_ts.smoothing.groups.effects import GroupBasis
from spbk_ts.smoothing.groups.regressors import GroupedRegressors

_STEP_RANGE = 0.05, 30.0  # the factors by which one step may change a variance, which so stays positive
_RIDGE = 1e-6  # of the information: a variance that has become 0 has none


class Errors(NamedTuple):
    """Of one grouping's coefficients, in units of their root and of the noise: how they follow the errors of the plain
    columns' coefficients, and then standard normal ones of the crossed columns; and the covariance of the rest.
    """

    loadings: Array
    own: Array

    def covariance(self, bread: Array) -> Array:
        """For each group, with the `bread` as the covariance of the plain columns' coefficients."""
        plain, crossed = self.loadings[..., : len(bread)], self.loadings[..., len(bread) :]
        return self.own + plain @ bread @ transposed(plain) + crossed @ transposed(crossed)


def errors_of(X: GroupedRegressors) -> list[Errors]:
    main, crossed, size = X.main, X.crossed, X.size
    of_crossed = -crossed.inverse[0] @ crossed.root.T @ X.left[size:, :size]
    of_crossed = np.hstack([of_crossed, square_root(crossed.inverse[0]) if len(of_crossed) else np.zeros((0, 0))])
    of_main = -main.inverse @ (main.root.T @ X.overlap)
    if len(of_crossed):
        of_main = of_main @ np.vstack([np.eye(size, of_crossed.shape[1]), crossed.root @ of_crossed])
    return [
        Errors(loadings, main.inverse if k == X.sums.layout.main else np.zeros((len(loadings), *X.roots[k].shape)))
        for k, loadings in enumerate(X.by_grouping(of_main, of_crossed))
    ]


def _directions(basis: GroupBasis) -> Array:
    """The matrices along which the covariance can change."""
    roughness = basis.roughness
    unit, straight = np.eye(len(roughness)), np.flatnonzero(roughness == 0)[basis.fixed :]
    pairs = (np.outer(unit[j], unit[k]) for j, k in combinations_with_replacement(straight, 2))
    bends = (np.diag(unit[span].sum(axis=0) * (roughness > 0)) for span in basis.curve_spans)
    return np.array([*(np.maximum(pair, pair.T) for pair in pairs), *bends]).reshape(-1, *unit.shape)


def _step(basis: GroupBasis, coefs: Array, covariance: Array) -> tuple[Array, float]:
    """The factor that the root is to be multiplied by, and twice what that promises to add to the likelihood."""
    if not len(directions := _directions(basis)):
        return np.eye(len(basis.roughness)), 0.0
    unit = np.eye(len(basis.roughness))
    explained, gap = unit - covariance, coefs.T @ coefs - np.sum(unit - covariance, axis=0)
    flat = explained.reshape(len(explained), -1)
    products = (flat.T @ flat).reshape(2 * unit.shape)
    information = np.einsum("ljk,ijkm->lim", directions, products)
    information = np.einsum("lim,nmi->ln", information, directions) + _RIDGE * np.eye(len(directions))
    change = np.tensordot(inverse(information) @ np.tensordot(directions, gap), directions, 1)
    sizes, axes = np.linalg.eigh(unit + change)
    sizes = np.clip(sizes, *_STEP_RANGE)
    return axes * np.sqrt(sizes) @ axes.T, abs(float(np.vdot(axes * (sizes - 1) @ axes.T, gap))) / 2


def improved_roots(X: GroupedRegressors, resid: Array, bread: Array, variance: float) -> tuple[list[Array], float]:
    """One step, from the residuals of the plain columns; and the squared length of that step in standard errors."""
    standard = X.by_grouping(*X.standard_effects(resid))
    steps = [
        _step(basis, coefs / np.sqrt(variance), errors.covariance(bread))
        for basis, coefs, errors in zip(X.sums.layout.bases, standard, errors_of(X), strict=True)
    ]
    return [root @ factor for root, (factor, _) in zip(X.roots, steps, strict=True)], sum(size for _, size in steps)


def has_variances(X: GroupedRegressors) -> bool:
    return any(len(basis.roughness) > basis.fixed for basis in X.sums.layout.bases)


def edf_by_function(basis: GroupBasis, errors: Errors, bread: Array) -> Array:
    """Summed over the groups. One of the fixed levels is the constant's."""
    found = np.sum(1 - errors.covariance(bread).diagonal(0, 1, 2), axis=0)
    found[: basis.fixed] = len(errors.own) - 1
    return np.asarray(found)


def group_edf(X: GroupedRegressors, bread: Array) -> float:
    if not has_variances(X):
        return X.absorbed
    return sum(edf_by_function(*pair, bread).sum() for pair in zip(X.sums.layout.bases, errors_of(X), strict=True))
