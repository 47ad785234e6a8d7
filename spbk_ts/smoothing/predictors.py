"""The right-hand side of a model, as numbers."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any, TypeAlias

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.blocks import Block, ColumnBlock, GridBlock, LocalBasis, ShiftedBlock, Strip, at_rows
from spbk_ts.smoothing.curve import Curve
from spbk_ts.smoothing.dependence import INDEPENDENT, Dependence
from spbk_ts.smoothing.grid import floats
from spbk_ts.smoothing.groups.grouping import Grouping
from spbk_ts.smoothing.multiplier import Multiplier


@dataclass(frozen=True, eq=False)
class Numbers:
    """A term with one coefficient."""

    values: Array

    width = 1

    def columns(self) -> Iterator[Array]:
        yield self.values

    def moments(self) -> tuple[Array, Array]:
        return np.array([self.values.mean()]), np.array([self.values.std()])

    def effect(self, coefs: Array, means: Array) -> Array:
        return coefs[0] * (self.values - means[0])

    def drawn_effect(self, coefs: Array, means: Array, which: Array) -> Array:
        """The effect under the rows `which` of several sets of coefficients."""
        return coefs[which, 0] * (self.values - means[0])

    def of_curves(self, curves: Sequence[Curve]) -> Array:
        return curves[0](self.values)

    def take(self, rows: Array) -> "Numbers":
        return Numbers(self.values[rows])


@dataclass(frozen=True, eq=False)
class Dummies:
    """A term with `width` dummies, held as one code for each row, and each times any `values`. The code 0 has none."""

    codes: Array
    width: int
    values: Array | None = None

    def _times(self, column: Array) -> Array:
        return column if self.values is None else column * self.values

    def columns(self) -> Iterator[Array]:
        return (self._times((self.codes == code).astype(float)) for code in range(1, self.width + 1))

    def moments(self) -> tuple[Array, Array]:
        means, squares = (
            np.bincount(self.codes, values, self.width + 1)[1:] / len(self.codes)
            for values in (self.values, None if self.values is None else self.values**2)
        )
        return means, np.sqrt(np.maximum(squares - means**2, 0))

    def effect(self, coefs: Array, means: Array) -> Array:
        return self._times(np.append(0, coefs)[self.codes]) - coefs @ means

    def drawn_effect(self, coefs: Array, means: Array, which: Array) -> Array:
        return self._times(coefs[which, self.codes - 1] * (self.codes > 0)) - (coefs @ means)[which]

    def of_curves(self, curves: Sequence[Curve]) -> Array:
        off, on = np.array([curve(np.array([0.0, 1.0])) for curve in curves]).T
        return (off.sum() + np.append(0, on - off))[self.codes]

    def take(self, rows: Array) -> "Dummies":
        return Dummies(self.codes[rows], self.width, at_rows(self.values, rows))

    def block(self, means: Array, scales: Array) -> Block:
        levels = self.width + 1
        transform = np.zeros((levels + 3, self.width))
        transform[:levels] = (np.eye(levels)[:, 1:] - means * (self.values is None)) / scales
        indicator = Strip(np.arange(levels, dtype=np.int32), np.tile(np.eye(1, 8), (levels, 1)))
        if self.values is None:
            return GridBlock(self.codes, None, LocalBasis([indicator], transform))
        inner = GridBlock(self.codes, None, LocalBasis([indicator], transform), floats(self.values))
        return ShiftedBlock(inner, means / scales)


Linear: TypeAlias = Numbers | Dummies


def with_spans(terms: Iterable[Linear], start: int = 0) -> Iterator[tuple[Linear, slice]]:
    """Each term with the positions of its coefficients."""
    for term in terms:
        yield term, slice(start, start := start + term.width)


def linear_blocks(terms: Sequence[Linear], means: Array, scales: Array, constant: bool) -> list[Block]:
    """The terms' standardised columns, after a constant if one is wanted. Neighbouring numbers share a block."""
    parts: list[Any] = [(None, 0.0, 1.0)] if constant else []
    for term, span in with_spans(terms):
        if isinstance(term, Dummies):
            parts.append(term.block(means[span], scales[span]))
        else:
            parts.append((floats(term.values), means[span.start], 1 / scales[span.start]))
    runs = groupby(parts, lambda part: isinstance(part, tuple))
    return [block for numbers, run in runs for block in ([ColumnBlock(list(run))] if numbers else run)]


@dataclass(frozen=True, eq=False)
class Predictors:
    """A column for each smooth term, and the terms that have coefficients, at `count` rows.

    By their place among the smooth terms: the `periods` of those that close on themselves, and the `trends`.
    The `offset` enters with a coefficient of 1. The rows' `weights` come along, where the user gave any.
    A `logarithmic` curve is expected to bend as log(x + shift) does. Curves of interactions have `multipliers`;
    then `variables` holds each of the factors once, by itself. A sample to be fitted has its `dependence`.
    The `groupings` have effects of their own. In a panel, `series` numbers that of each row.
    The `wandering` curves are in lags of a response that may have a unit root.
    """

    smooth: list[Array]
    linear: list[Linear]
    count: int
    periods: dict[int, float] = field(default_factory=dict)
    trends: tuple[int, ...] = ()
    offset: Array | None = None
    weights: Array | None = None
    logarithmic: dict[int, float] = field(default_factory=dict)
    multipliers: dict[int, Multiplier] = field(default_factory=dict)
    variables: "Predictors | None" = None
    dependence: Dependence = INDEPENDENT
    groupings: tuple[Grouping, ...] = ()
    series: Array | None = None
    wandering: tuple[int, ...] = ()

    @property
    def fixed_levels(self) -> Grouping | None:
        return next((grouping for grouping in self.groupings if grouping.fixed), None)

    @property
    def additive(self) -> "Predictors":
        return self.variables or self

    def support(self, j: int) -> Array:
        """The values of a smooth term's predictor, at the rows that say anything about its curve."""
        return self.smooth[j][self.multipliers[j].rows] if j in self.multipliers else self.smooth[j]

    def siblings(self, j: int) -> list[int]:
        """The curves in the same predictor as curve j, with that one."""
        x = self.smooth[j]
        return [k for k, other in enumerate(self.smooth) if x[0] == other[0] and np.array_equal(x, other)]

    @cached_property
    def distinct_shares(self) -> dict[int, float]:
        """For the curves in a predictor with a varying coefficient, how much of each multiplier the others leave."""
        found = dict[int, float]()
        for j, by in self.multipliers.items():
            if by.values is not None and j not in found and len(curves := self.siblings(j)) > 1:
                own = (self.multipliers.get(k) for k in curves)
                columns = np.array([np.ones(self.count) if m is None else m.column / m.size for m in own])
                products = columns @ columns.T / self.count + 1e-13 * np.eye(len(curves))
                found |= dict(zip(curves, 1 / np.linalg.inv(products).diagonal(), strict=True))
        return found

    def effect(self, j: int, curve: Curve) -> Array:
        """What a curve, as that of term j, adds to the regression function."""
        return self.multipliers[j].effect(curve, self.smooth[j]) if j in self.multipliers else curve(self.smooth[j])

    def columns(self) -> Iterator[Array]:
        """A column for each smooth term and then each coefficient. Dummies are written out one at a time."""
        yield from self.smooth
        for term in self.linear:
            yield from term.columns()

    @cached_property
    def linear_moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of each coefficient's column."""
        means, scales = np.hstack([np.empty((2, 0)), *(term.moments() for term in self.linear)])
        return means, scales

    def fixed_blocks(self, constant: bool = True) -> list[Block]:
        return linear_blocks(self.linear, *self.linear_moments, constant)

    def linear_effect(self, coefs: Array, means: Array) -> Array:
        """The linear terms' part of the regression function, with each column less its mean."""
        total = np.zeros(self.count)
        for term, span in with_spans(self.linear):
            total += term.effect(coefs[span], means[span])
        return total

    def first_columns(self) -> list[Array]:
        """A column for each term: its only one, or the first of its dummies."""
        return [*self.smooth, *(next(term.columns()) for term in self.linear)]

    def with_offset(self, values: Array) -> Array:
        return values if self.offset is None else values + self.offset

    def less_offset(self, values: Array) -> Array:
        return values if self.offset is None else values - self.offset

    def take(self, rows: Array) -> "Predictors":
        return replace(
            self,
            smooth=[x[rows] for x in self.smooth],
            linear=[term.take(rows) for term in self.linear],
            count=len(rows),
            offset=at_rows(self.offset, rows),
            weights=at_rows(self.weights, rows),
            multipliers={j: multiplier.take(rows) for j, multiplier in self.multipliers.items()},
            variables=self.variables and self.variables.take(rows),
            dependence=INDEPENDENT,
            groupings=tuple(grouping.take(rows) for grouping in self.groupings),
            series=at_rows(self.series, rows),
        )
