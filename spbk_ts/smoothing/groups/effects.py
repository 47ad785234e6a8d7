"""The estimated effects of one grouping, with their errors."""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np
from scipy.special import ndtri

from spbk_ts._typing import Array
from spbk_ts.smoothing.grid import bin_rows
from spbk_ts.smoothing.groups.grouping import Grouping


@dataclass(frozen=True, eq=False)
class CurveFunctions:
    """A few smooth functions, by their `values` at some nodes, from the smoothest on. They are flat beyond those."""

    nodes: Array
    values: Array
    roughness: Array

    def __call__(self, x: Array) -> list[Array]:
        binned = bin_rows(self.nodes, x)
        return [binned.interpolate(values) for values in self.values.T]


@dataclass(frozen=True, eq=False)
class GroupBasis:
    """What a group's coefficients multiply: 1 for any `level`, each line's standardised values, and the `curves`."""

    level: bool
    fixed: bool
    line_centres: Array
    line_scales: Array
    curves: tuple[CurveFunctions, ...]

    @property
    def curve_spans(self) -> list[slice]:
        sizes = (len(curve.roughness) for curve in self.curves)
        return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=self.level + len(self.line_scales)))]

    @property
    def roughness(self) -> Array:
        """Of each function. It is 0 for a level and for all lines, the first function of a curve among them."""
        return np.concatenate([np.zeros(self.level + len(self.line_scales)), *(c.roughness for c in self.curves)])

    def __call__(self, given: Grouping) -> Array:
        """A row for each function."""
        lines = zip(given.lines, self.line_centres, self.line_scales, strict=True)
        curves = (column for curve, x in zip(self.curves, given.curves, strict=True) for column in curve(x))
        return np.array([*[np.ones(len(given.codes))] * self.level, *((x - c) / s for x, c, s in lines), *curves])


def even_normals(rng: np.random.Generator, count: int, columns: int) -> Array:
    """In each column, so many quantiles of the normal law in random order, with a variance of exactly 1."""
    quantiles = ndtri((np.arange(count) + 0.5) / count)
    return rng.permuted(np.tile(quantiles[:, None] / (quantiles.std() or 1), columns), axis=0)


def combined(functions: Array, coefs: Array, groups: Grouping) -> Array:
    """At each row, the sum of the functions times its group's coefficients."""
    found = None
    for function, own in zip(functions, coefs.T, strict=True):
        part = groups.spread(own)
        part *= function
        found = part if found is None else np.add(found, part, out=found)
    return np.zeros(len(groups.codes)) if found is None else found


@dataclass(frozen=True, eq=False)
class GroupEffects:
    """Arrays by group and function of the `basis`: the `coefs`, and their `bias` from the smoothing of the curves.

    Their error is the `loadings` times the errors that all share, plus `own_root` times standard normal ones of each
    group. The shared errors are those in the estimate's covariance, followed by standard normal ones. A new group's
    random coefficients have the covariance `prior_root` times its transpose. `edf` has a sum for each function.
    """

    basis: GroupBasis
    coefs: Array
    bias: Array
    loadings: Array
    own_root: Array
    prior_root: Array
    edf: Array

    def at(self, given: Grouping, coefs: Array | None = None) -> Array:
        """What the groups add at some rows, by their coefficients or by others. One that was never seen adds 0."""
        coefs = self.coefs if coefs is None else coefs
        if (new := given.codes < 0).any():
            given, coefs = (
                replace(given, codes=np.where(new, len(coefs), given.codes)),
                np.vstack([coefs, 0 * coefs[:1]]),
            )
        return combined(self.basis(given), coefs, given)

    def errors(self, functions: Array, codes: Array) -> tuple[Array, Array]:
        """Of the sum at some rows: the loadings on the shared errors, and the variance of the group's own."""
        seen, known = codes >= 0, np.maximum(codes, 0)
        shared = sum((function * seen)[:, None] * self.loadings[known, k] for k, function in enumerate(functions))
        roots = np.where(seen[:, None, None], self.own_root[known], self.prior_root)
        return np.asarray(shared), np.sum(np.einsum("jt,tjk->tk", functions, roots) ** 2, axis=1)
