"""A smooth term's block of the pilot."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse
from spbk_ts.smoothing.blocks import GridBlock, LocalBasis, at_rows
from spbk_ts.smoothing.grid import Binned, Room, bin_rows, choose_nodes, distinct_values, merged, scattered
from spbk_ts.smoothing.multiplier import Multiplier
from spbk_ts.smoothing.spline.basis import Basis, spline_basis
from spbk_ts.smoothing.spline.breaks import Break

_LOG_BENDING = 1.0  # 1.5 would treat every doubling of x alike, and 0 every unit
_LEAST_MASS = 0.01  # of a usual row's, so that functions stay bounded where the multiplier is near 0
_LEAST_FLEXIBILITY = 0.01  # keeps the basis well conditioned beside a far outlier
_LEAST_NODES, _MAX_NODES = 128, 4_096


@dataclass(frozen=True, eq=False)
class Shape:
    """What a term's pilot can follow: its interior knots, how readily it bends at each, and where it may break.

    It is `searched` if it was found to suit the data better than the usual one.
    """

    knots: Array
    flexibility: Array | float = 1.0
    breaks: tuple[Break, ...] = ()
    searched: bool = False
    steepness: float | None = None


@dataclass(frozen=True, eq=False)
class TermBlock:
    """A predictor on its grid, with `counts` rows at the nodes, and its basis.

    With a `period` it closes on itself. Autocorrelation multiplies the noise's variance along it by `inflation`.
    A `multiplier` has a mean square of 1, and the rows where it is 0 are not counted. `distinct` is below 1 if
    it hardly differs from the multipliers of other curves in the predictor. With a fixed `df`, it has just so many
    functions, which are not penalised. The first of its breaks, so many `shifts`, are those of a trend's level.
    A `wandering` one is taken to be a line unless the data clearly say otherwise.
    """

    binned: Binned
    counts: Array
    shape: Shape
    basis: Basis
    multiplier: Array | None = None
    period: float | None = None
    inflation: float = 1.0
    holds_mean: bool = False
    distinct: float = 1.0
    df: float | None = None
    shifts: int = 0
    wandering: bool = False

    def sums(self, values: Array | None, power: int) -> Array:
        """At the nodes, the sums of some values of the rows (or of 1), each times a power of its multiplier."""
        if self.multiplier is None:
            return self.counts if values is None else self.binned.sums(values)
        factor = self.multiplier if power == 1 else self.multiplier**power
        return self.binned.sums(factor if values is None else factor * values)

    def effect(self, values: Array) -> Array:
        """What a curve with these values at the nodes adds to each row."""
        found = self.binned.interpolate(values)
        return found if self.multiplier is None else found * self.multiplier

    @property
    def with_constant(self) -> Basis:
        return self.basis if self.holds_mean else self.basis.with_constant()

    def nearest_spline(self, values: Array) -> Array:
        """The coefficients that come closest over the sample to some values at the nodes."""
        weighted = self.basis.values.T * self.counts / self.counts.sum()
        return (
            weighted @ values if self.multiplier is None else inverse(weighted @ self.basis.values) @ weighted @ values
        )

    @property
    def columns(self) -> GridBlock:
        return GridBlock(self.binned.index, self.binned.fraction, self.basis.local, self.multiplier)

    @property
    def break_sizes(self) -> Array:
        """The map from the basis's coefficients to the size of each break."""
        return self.basis.local.transform[len(self.shape.knots) + 4 :][: len(self.shape.breaks)]

    def broken_part(self, coefs: Array, count: int | None = None) -> Array:
        """What the breaks, or the first so many, add to a curve with these coefficients, at the nodes."""
        parts = list(zip(self.shape.breaks, self.break_sizes @ coefs, strict=True))[:count]
        return sum((size * one.values(self.binned.nodes) for one, size in parts), np.zeros(len(self.counts)))

    def take(self, rows: Array) -> "TermBlock":
        """The same functions at some of the rows."""
        binned = Binned(self.binned.nodes, self.binned.index[rows], self.binned.fraction[rows])
        return replace(self, binned=binned, counts=binned.sums(), multiplier=at_rows(self.multiplier, rows))

    def smoothest(self, count: int, df: float | None = None) -> "TermBlock":
        """Only the first so many functions."""
        basis = self.basis
        local = LocalBasis(basis.local.strips, basis.local.transform[:, :count])
        first = Basis(basis.values[:, :count], basis.slopes[:, :count], basis.roughness[:count], local)
        return replace(self, basis=first, df=df)


def spread_knots(distinct: Array, count: int, even: float = 0.5) -> Array:
    """About so many interior knots. They follow the quantiles of the sorted distinct values, and the tails too."""
    return choose_nodes(distinct, count + 2, even)[1:-1]


def _tail_flexibility(distinct: Array, knots: Array) -> Array | float:
    """Below 1 in tails that are heavier than a normal law's: there a curve bends as if x were its normal score.

    Or the few rows in a long tail would claim the degrees of freedom that the bulk of the data needs.
    """
    if len(knots) < 3:
        return 1.0
    places, k = np.concatenate([distinct[:1], knots, distinct[-1:]]), np.arange(1, len(knots) + 1)
    scores = ndtri((np.interp(places, distinct, np.arange(len(distinct))) + 0.75) / (len(distinct) + 0.5))
    low, high = np.maximum(k - 2, 0), np.minimum(k + 2, len(knots) + 1)
    slopes = (scores[high] - scores[low]) / (places[high] - places[low])
    weights = np.exp(-2 * scores[1:-1] ** 2)
    central = np.exp(weights @ np.log(slopes) / weights.sum())
    return np.minimum(np.maximum(slopes / central, _LEAST_FLEXIBILITY), 1)


def _block(binned: Binned, shape: Shape, basis_for: Callable[[Array], Basis], by: Multiplier | None) -> TermBlock:
    """Under a multiplier z, it is the functions times z that are nearly orthonormal."""
    if by is None:
        return TermBlock(binned, counts := binned.sums(), shape, basis_for(counts))
    z, counts = by.column / by.size, binned.sums(None if isinstance(by.rows, slice) else by.column != 0)
    basis = basis_for(binned.sums(z**2) + _LEAST_MASS * counts * len(z) / counts.sum())
    basis = basis.centred(counts) if by.centred else basis.with_constant()
    return TermBlock(binned, counts, shape, basis, z, holds_mean=not by.centred)


def _closed_term(
    x: Array, shape: Shape, nodes: Array, period: float, room: Room | None, by: Multiplier | None
) -> TermBlock:
    """Knots hard by the ends free the curvature there, which in a natural spline is zero."""
    ends = np.clip([0, nodes[0], nodes[-1], period], period / 1_000, period - period / 1_000)
    knots = merged(ends, shape.knots)
    knots = knots[np.append(True, np.diff(knots) > period / 5_000)]
    flexibility = np.interp(knots, shape.knots, shape.flexibility) if np.ndim(shape.flexibility) else 1.0
    grid = np.linspace(0, period, _LEAST_NODES + 1)
    given = merged(np.array([0, period]), nodes, knots)
    apart = np.abs(grid[:, None] - given).min(axis=1) > period / _LEAST_NODES / 3
    binned = bin_rows(np.union1d(given, grid[apart]), x, room)
    basis_for = partial(spline_basis, binned.nodes, interior=knots, flexibility=flexibility, steepness=shape.steepness)
    return replace(_block(binned, shape, partial(basis_for, closed=True), by), period=period)


def spline_term(
    x: Array,
    shape: int | Shape,
    bandwidth: float | None,
    room: Room | None = None,
    period: float | None = None,
    log_shift: float | None = None,
    multiplier: Multiplier | None = None,
) -> TermBlock:
    """A natural cubic spline in x, of the given shape or on so many knots.

    With a `log_shift` it bends less readily as x grows, as a logarithm does.
    """
    whole, x = x, x if multiplier is None else x[multiplier.rows]
    distinct = distinct_values(x)
    if isinstance(shape, int):  # the tails of a small sample have too few rows to need knots
        knots = spread_knots(distinct, shape, min(max(np.log10(len(x) / 500) / 4, 0), 0.5))
        shape = Shape(knots, _tail_flexibility(distinct, knots) if period is None else 1.0)
    if log_shift is not None:
        sizes = np.abs(shape.knots) + log_shift + 0.1 * np.median(x[scattered(len(x), 2_000)])
        shape = replace(shape, flexibility=(distinct[-1] / sizes) ** _LOG_BENDING)
    inside = (shape.knots > distinct[0]) & (shape.knots < distinct[-1])
    if not inside.all():
        flexibility = np.broadcast_to(shape.flexibility, inside.shape)[inside]
        shape = replace(shape, knots=shape.knots[inside], flexibility=flexibility)
    fine = 0 if bandwidth is None else min(12 * (distinct[-1] - distinct[0]) / bandwidth, 2_048)
    wanted = max(_LEAST_NODES, 21 * len(x) ** 0.27, 6 * len(shape.knots), fine)
    nodes = choose_nodes(distinct, int(min(wanted, _MAX_NODES)))
    if period is not None:
        return _closed_term(whole, shape, nodes, period, room, multiplier)
    nodes = merged(nodes, shape.knots, *(one.places for one in shape.breaks))

    def basis_for(counts: Array) -> Basis:
        return spline_basis(nodes, counts, shape.knots, shape.flexibility, shape.breaks, shape.steepness)

    return _block(bin_rows(nodes, whole, room), shape, basis_for, multiplier)
