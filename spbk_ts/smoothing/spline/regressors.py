"""The pilot's design matrix B, held as one grid position per row and term instead of n × p numbers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.grid import Binned, blocks
from spbk_ts.smoothing.spline.basis import Basis
from spbk_ts.threads import Result, threaded

_DENSE = 2_000_000  # entries of B that are in memory at one time


@dataclass(frozen=True)
class Regressors:
    """The columns of B: a constant, the standardised `linear` terms (one per row), then each term's basis."""

    linear: Array
    binned: list[Binned]
    bases: list[Basis]

    @property
    def nobs(self) -> int:
        return self.linear.shape[1]

    @property
    def fixed(self) -> slice:
        """The columns of the constant and the linear terms."""
        return slice(0, 1 + len(self.linear))

    @cached_property
    def spans(self) -> list[slice]:
        """The columns of each smooth term."""
        edges = np.cumsum([self.fixed.stop] + [len(basis.roughness) for basis in self.bases]).tolist()
        return [slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]

    @property
    def size(self) -> int:
        return (self.fixed, *self.spans)[-1].stop

    @cached_property
    def _whole(self) -> Array | None:
        return self._build(slice(0, self.nobs)) if self.nobs * self.size <= _DENSE else None

    def _build(self, rows: slice) -> Array:
        matrix = np.empty((rows.stop - rows.start, self.size))
        matrix[:, 0] = 1
        matrix[:, 1 : self.fixed.stop] = self.linear[:, rows].T
        for span, binned, basis in zip(self.spans, self.binned, self.bases, strict=True):
            matrix[:, span] = binned.interpolate(basis.values, rows)
        return matrix

    def over_pieces(self, function: Callable[[slice, Array], Result]) -> Iterator[Result]:
        """A function of some rows and of B at those rows, for all rows in turn."""
        if self._whole is not None:
            return iter([function(slice(0, self.nobs), self._whole)])
        pieces = blocks(self.nobs, max(1, _DENSE // (2 * self.size)))
        return threaded(lambda rows: function(rows, self._build(rows)), pieces, self.nobs)

    def pieces(self) -> Iterator[tuple[slice, Array]]:
        """B itself, a few rows at a time."""
        return self.over_pieces(lambda rows, piece: (rows, piece))

    def subset(self, rows: Array) -> "Regressors":
        binned = [Binned(term.nodes, term.index[rows], term.fraction[rows]) for term in self.binned]
        return Regressors(self.linear[:, rows], binned, self.bases)

    def moments(self, weights: Array | None, order: int) -> list[Array]:
        """`Binned.moments` of every term."""
        return list(threaded(lambda term: term.moments(weights, order), self.binned, self.nobs))

    def node_sums(self, vector: Array) -> list[Array]:
        """The vector's sums at the nodes of every term."""
        return [Binned.spread(moments) for moments in self.moments(vector, 1)]

    def score(self, vector: Array) -> Array:
        """B'v, exactly."""
        if self._whole is not None:
            return vector @ self._whole
        smooth = [sums @ basis.values for sums, basis in zip(self.node_sums(vector), self.bases, strict=True)]
        return np.concatenate([[vector.sum()], self.linear @ vector, *smooth])

    def predict(self, coefs: Array) -> Array:
        """Bβ, exactly."""
        if self._whole is not None:
            return self._whole @ coefs
        curves = [basis.values @ coefs[span] for span, basis in zip(self.spans, self.bases, strict=True)]
        return self.add_curves(curves, coefs[0] + coefs[1 : self.fixed.stop] @ self.linear)

    def add_curves(self, curves: list[Array], total: Array) -> Array:
        """Add functions given at each term's nodes to a vector over the rows, in place."""

        def add(rows: slice) -> None:
            for binned, curve in zip(self.binned, curves, strict=True):
                total[rows] += binned.interpolate(curve, rows)

        list(threaded(add, blocks(self.nobs), self.nobs))
        return total
