"""A design matrix net of the groups' effects, with the same sums as a plain one.

Random effects make the errors of a group correlated. Taking a part of the group's own fit out of each column undoes
that, as quasi-demeaning does for a random level; of a fixed level, all is taken out. Generalised least squares is then
least squares on the new columns. These are never written out: all follows from the plain matrix and its sums by group.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import transposed
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.arma.regressors import ColumnsInTime, WhitenedRegressors
from spbk_ts.smoothing.groups.effects import combined
from spbk_ts.smoothing.groups.layout import GroupLayout
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.smoothing.rows import DenseRows

_SMALL_FORM = 0.002  # as a leverage, it changes a row's variance by so little


def _times(weights: Array | None, values: Array) -> Array:
    return values if weights is None else weights * values


def _flat(by_group: Array) -> Array:
    """With one axis for the groups and their functions."""
    return by_group.reshape(-1, by_group.shape[-1])


@dataclass(frozen=True, eq=False)
class GroupSums:
    """The weighted products that do not depend on the variances of the effects.

    `base` is the `plain` design matrix with the crossed columns, whitened for any ARMA process.
    """

    layout: GroupLayout
    plain: Regressors
    base: Regressors | WhitenedRegressors
    weights: Array | None

    @cached_property
    def functions(self) -> Array:
        """Those of the main grouping, whitened as the base is."""
        if (main := self.layout.main) is None:
            return np.empty((0, self.base.nobs))
        own = self.layout.functions[main]
        return own if isinstance(self.base, Regressors) else np.array([self.base.whiten(f) for f in own])

    def by_group(self, values: Array) -> Array:
        """Z'v, by group and function."""
        given, found = self.layout.main_grouping, np.empty((self.layout.main_grouping.count, len(self.functions)))
        for k, function in enumerate(self.functions):
            found[:, k] = given.sums(function * values)
        return found

    def at_rows(self, coefs: Array) -> Array:
        """Zu."""
        return combined(self.functions, coefs, self.layout.main_grouping)

    @cached_property
    def gram(self) -> Array:
        return self.base.gram(self.weights)

    @cached_property
    def overlap(self) -> Array:
        """Z'WB, by group, function and column."""
        given = self.layout.main_grouping
        found = np.empty((given.count, len(self.functions), self.base.size))
        for k, function in enumerate(self.functions):
            found[:, k] = self.base.group_sums(_times(self.weights, function), given.codes, given.count)
        return found

    @cached_property
    def own(self) -> Array:
        """Z'WZ, by group."""
        given, functions = self.layout.main_grouping, self.functions
        found = np.empty((given.count, len(functions), len(functions)))
        for j, k in combinations_with_replacement(range(len(functions)), 2):
            found[:, j, k] = found[:, k, j] = given.sums(_times(self.weights, functions[j] * functions[k]))
        return found


class Shrinkage(NamedTuple):
    """For each group, with coefficients in units of their prior `root`: the `inverse` of their information and prior
    precision. `half` gives the coefficients whose removal whitens, in the functions' own units.
    """

    root: Array
    inverse: Array
    half: Array
    log_determinant: float

    @classmethod
    def of(cls, products: Array, root: Array, fixed: bool) -> "Shrinkage":
        """If the first coefficient is `fixed`, the other functions are taken net of its function."""
        products, first = root.T @ products @ root, int(fixed)
        net, level = np.broadcast_to(np.eye(len(root)), products.shape).copy(), products[:, :first, :first].sum(axis=2)
        net[:, :first, first:] = -products[:, :first, first:] / level[:, :, None]
        sizes, directions = np.linalg.eigh((transposed(net) @ products @ net)[:, first:, first:])
        net[:, :, first:], spread = net[:, :, first:] @ directions, np.sqrt(1 + np.maximum(sizes, 0))
        whole, half = (np.hstack([level, divisor])[:, None] for divisor in (spread**2, spread * (1 + spread)))
        return cls(
            root,
            net / whole @ transposed(net),
            root @ (net / half @ transposed(net)) @ root.T,
            float(np.log(whole).sum()),
        )

    @property
    def covariance(self) -> Array:
        """The `inverse` in the functions' own units."""
        return self.root @ self.inverse @ self.root.T


class GroupedRegressors:
    """The plain design matrix, whitened under its weights for effects whose covariances have these `roots`.

    Under fixed levels the constant stays as it is. It is orthogonal to all else then, and its coefficient is 0.
    """

    def __init__(self, sums: GroupSums, roots: Sequence[Array]) -> None:
        layout, plain, self.sums, self.roots = sums.layout, sums.plain, sums, roots
        self.nobs, self.size, self.fixed, self.spans = plain.nobs, plain.size, plain.fixed, plain.spans
        self.plain, self.weights, self._base, self._groups = plain, sums.weights, sums.base, layout.main_grouping
        self.absorbed = (self._groups.count - 1) * self._groups.fixed
        root, self.overlap = np.zeros((0, 0)) if layout.main is None else roots[layout.main], sums.overlap
        self.main = Shrinkage.of(sums.own, root, self._groups.fixed)
        # The products that are left beside the main grouping: of the plain columns, and then of the crossed ones.
        self.left = sums.gram - _flat(self.overlap).T @ _flat(self.main.covariance @ self.overlap)
        if self._groups.fixed:
            self.overlap = self.overlap * (np.arange(self._base.size) > 0)
            self.left[0], self.left[:, 0], self.left[0, 0] = 0, 0, sums.gram[0, 0]
        own, crossed = slice(self.size), slice(self.size, None)
        each = (np.kron(roots[k], np.eye(layout.groupings[k].count)) for k in layout.crossed)
        self.crossed = Shrinkage.of(self.left[None, crossed, crossed], block_diag(np.zeros((0, 0)), *each), False)
        self._gram = (
            self.left[own, own] - self.left[own, crossed] @ self.crossed.covariance[0] @ self.left[crossed, own]
        )
        self._to_base = np.vstack([np.eye(self.size), -self.crossed.half[0] @ self.left[crossed, own]])

    def weighted(self, weights: Array | None) -> "GroupedRegressors":
        sums = self.sums
        return GroupedRegressors(GroupSums(sums.layout, sums.plain, sums.base, weights), self.roots)

    # Under an ARMA process

    @property
    def _in_time(self) -> WhitenedRegressors:
        assert isinstance(self._base, WhitenedRegressors)
        return self._base

    @property
    def process(self) -> Arma:
        return self._in_time.process

    @property
    def columns(self) -> ColumnsInTime:
        return self._in_time.columns

    @property
    def log_determinant(self) -> float:
        """Of the errors' covariance; under fixed levels, of that of their contrasts."""
        return self._in_time.log_determinant + self.main.log_determinant + self.crossed.log_determinant

    def under(self, process: Arma) -> "GroupedRegressors":
        base = self._in_time.under(process)
        return GroupedRegressors(GroupSums(self.sums.layout, self.plain, base, self.weights), self.roots)

    # Columns

    def _less_main(self, values: Array, shrinkage: Array) -> Array:
        sums = self.sums.by_group(_times(self.weights, values))
        return values - self.sums.at_rows(np.einsum("gjk,gk->gj", shrinkage, sums))

    def _crossed_sums(self, values: Array) -> Array:
        return self._base.score(_times(self.weights, values))[self.size :]

    def _crossed_fit(self, coefs: Array) -> Array:
        return self._base.predict(np.append(np.zeros(self.size), coefs))

    def _less_crossed(self, values: Array) -> Array:
        if self._base.size == self.size:
            return values
        coefs = self.crossed.half[0] @ self._crossed_sums(self._less_main(values, self.main.half))
        return values - self._less_main(self._crossed_fit(coefs), self.main.half)

    def whiten(self, values: Array) -> Array:
        """What the matrix has done to its columns, done to another."""
        return self._less_crossed(self._less_main(self._base.whiten(values), self.main.half))

    def to_rows(self, values: Array) -> Array:
        """The transpose of `whiten`."""
        unweighted = values if self.weights is None else values / self.weights
        return self._base.to_rows(_times(self.weights, self._less_main(self._less_crossed(unweighted), self.main.half)))

    def standard_effects(self, resid: Array) -> tuple[Array, Array]:
        """The best predictions of the main and the crossed coefficients from residuals, in units of their roots."""
        values, crossed, main = self._base.whiten(resid), np.zeros(0), self.main
        if self._base.size > self.size:
            sums = self._crossed_sums(self._less_main(values, main.covariance))
            crossed = self.crossed.inverse[0] @ (sums @ self.crossed.root)
            values = values - self._crossed_fit(self.crossed.root @ crossed)
        sums = self.sums.by_group(_times(self.weights, values))
        return np.einsum("gjk,gk->gj", main.inverse, sums @ main.root), crossed

    def by_grouping(self, main: Array, crossed: Array) -> list[Array]:
        """Arrays by group and function, from that of the main grouping and one along the crossed columns."""
        layout, found, used = self.sums.layout, [main] * len(self.roots), 0
        for k in layout.crossed:
            shape = len(self.roots[k]), layout.groupings[k].count
            own = crossed[used : (used := used + shape[0] * shape[1])]
            found[k] = own.reshape(*shape, *own.shape[1:]).swapaxes(0, 1)
        return found

    def effects(self, resid: Array) -> list[Array]:
        """Each grouping's coefficients."""
        standard = self.by_grouping(*self.standard_effects(resid))
        return [coefs @ root.T for coefs, root in zip(standard, self.roots, strict=True)]

    def at_rows(self, effects: Sequence[Array]) -> Array:
        """What such coefficients add to the rows of the data."""
        layout = self.sums.layout
        parts = zip(layout.functions, effects, layout.groupings, strict=True)
        return np.asarray(sum(combined(functions, coefs, given) for functions, coefs, given in parts))

    @cached_property
    def absorbed_leverage(self) -> Array | float:
        """The pull of each row on its fixed level."""
        if not self._groups.fixed:
            return 0.0
        return _times(self.weights, self.sums.functions[0] ** 2) / self._groups.spread(self.sums.own[:, 0, 0])

    # Sums over the rows

    @cached_property
    def _taken(self) -> Array:
        """The coefficients of the main grouping that are taken out of each column."""
        return self.main.half @ (self.overlap if self._base.size == self.size else self.overlap @ self._to_base)

    def predict(self, coefs: Array) -> Array:
        return self._base.predict(self._to_base @ coefs) - self.sums.at_rows(self._taken @ coefs)

    def score(self, vector: Array) -> Array:
        return self._base.score(vector) @ self._to_base - self.sums.by_group(vector).ravel() @ _flat(self._taken)

    def predict_each(self, coefs: Array) -> Array:
        return np.array([self.predict(row) for row in coefs])

    def score_each(self, vectors: Array) -> Array:
        return np.array([self.score(vector) for vector in vectors])

    def gram(self, weights: Array | None = None) -> Array:
        if weights is self.weights:
            return self._gram
        sums = GroupSums(self.sums.layout, self.plain, self._base, weights)
        half = _flat(sums.overlap @ self._to_base - sums.own @ self._taken / 2).T @ _flat(self._taken)
        return np.asarray(self._to_base.T @ sums.gram @ self._to_base - half - half.T)

    def group_sums(self, weights: Array | None, groups: Array, count: int) -> Array:
        from scipy import sparse

        found, shape = self._base.group_sums(weights, groups, count) @ self._to_base, (count, self._groups.count)
        if count == self._groups.count and np.array_equal(groups, self._groups.codes):
            sums = self.sums.by_group(np.ones(self.nobs) if weights is None else weights)
            return np.asarray(found - np.einsum("gj,gjp->gp", sums, self._taken))
        for k, function in enumerate(self.sums.functions):
            found -= (
                sparse.coo_array((_times(weights, function), (groups, self._groups.codes)), shape) @ self._taken[:, k]
            )
        return found

    def forms(self, matrix: Array) -> Array:
        """b'Mb for each row b. In a large matrix, those that cannot reach `_SMALL_FORM` are only of the right size."""
        functions, groups, mapped = self.sums.functions, self._groups, self._taken @ matrix
        found, of_taken = self._base.forms(self._to_base @ matrix @ self._to_base.T), mapped @ transposed(self._taken)
        for k, function in enumerate(functions):
            found += function * combined(functions, of_taken[:, k], groups)
        # The products of a plain row with what is taken out of it add at most as much again.
        large, base = np.flatnonzero(2 * _times(self.weights, found) > _SMALL_FORM), self._base
        rows = large if isinstance(base, Regressors) and 4 * len(large) < self.nobs else slice(None)
        base = base.take(large) if isinstance(base, Regressors) and rows is large else base
        for k, function in enumerate(functions if len(large) else ()):
            found[rows] -= 2 * function[rows] * base.group_predict(mapped[:, k] @ self._to_base.T, groups.codes[rows])
        return np.maximum(found, 0, out=found)

    def pieces(self, weights: Array | None = None) -> Iterator[tuple[slice, Array]]:
        for rows, piece in self._base.pieces():
            piece = piece @ self._to_base
            for k, function in enumerate(self.sums.functions):
                piece -= function[rows, None] * self._taken[self._groups.codes[rows], k]
            yield rows, piece if weights is None else piece * weights[rows, None]

    def long_run_gram(self, weights: Array, lags: int) -> Array:
        return DenseRows(self.pieces, self.size).long_run_gram(weights, lags)
