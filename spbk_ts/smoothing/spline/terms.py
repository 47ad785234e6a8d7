"""A smooth term's block of the pilot."""

from dataclasses import dataclass, replace

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.blocks import GridBlock, LocalBasis, at_rows
from spbk_ts.smoothing.grid import Binned, Room, bin_rows, choose_nodes, distinct_values
from spbk_ts.smoothing.spline.basis import Basis, spline_basis

_MAX_NODES = 2_048


@dataclass(frozen=True)
class TermBlock:
    """A predictor on its grid, with `counts` rows at the nodes, and its basis on the interior `knots`."""

    binned: Binned
    counts: Array
    knots: Array
    basis: Basis
    multiplier: Array | None = None

    @property
    def columns(self) -> GridBlock:
        return GridBlock(self.binned.index, self.binned.fraction, self.basis.local, self.multiplier)

    def take(self, rows: Array) -> "TermBlock":
        """The same functions at some of the rows."""
        binned = Binned(self.binned.nodes, self.binned.index[rows], self.binned.fraction[rows])
        return replace(self, binned=binned, counts=binned.sums(), multiplier=at_rows(self.multiplier, rows))

    def smoothest(self, count: int) -> "TermBlock":
        """Only the first so many functions."""
        basis = self.basis
        local = LocalBasis(basis.local.strips, basis.local.transform[:, :count])
        return replace(
            self, basis=Basis(basis.values[:, :count], basis.slopes[:, :count], basis.roughness[:count], local)
        )


def plain_term(x: Array, knots: int | Array, bandwidth: float | None, room: Room | None = None) -> TermBlock:
    """A natural cubic spline in x, on the given knots or on so many at quantiles of its distinct values."""
    distinct = distinct_values(x)
    if isinstance(knots, int):
        count = min(knots + 1, len(distinct) - 1)
        knots = distinct[(np.arange(1, count) * (len(distinct) - 1) + count // 2) // count]
    knots = knots[(knots > distinct[0]) & (knots < distinct[-1])]
    fine = 0 if bandwidth is None else 12 * (distinct[-1] - distinct[0]) / bandwidth
    nodes = choose_nodes(distinct, int(min(max(128, 21 * len(x) ** 0.27, 6 * len(knots), fine), _MAX_NODES)))
    binned = bin_rows(np.union1d(nodes, knots), x, room)
    counts = binned.sums()
    return TermBlock(binned, counts, knots, spline_basis(binned.nodes, counts, knots))
