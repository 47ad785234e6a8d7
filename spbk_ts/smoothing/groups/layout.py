"""The columns that the groups add to a sample's design matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError
from spbk_ts.smoothing.blocks import Block, GridBlock, LocalBasis, Strip
from spbk_ts.smoothing.dependence import Dependence
from spbk_ts.smoothing.grid import floats, integers
from spbk_ts.smoothing.groups.effects import CurveFunctions, GroupBasis
from spbk_ts.smoothing.groups.grouping import Grouping, is_nested
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.smoothing.spline.terms import spline_term

CURVE_FUNCTIONS = 8  # of a group's departure from a curve. Finer detail than these hold is left to the common curve
MAX_CROSSED = 2_500  # coefficients of the groupings that are solved for as dense columns


def _curve_functions(x: Array, period: float | None) -> CurveFunctions:
    term = spline_term(x, 2 * CURVE_FUNCTIONS, None, None, period).smoothest(CURVE_FUNCTIONS)
    return CurveFunctions(term.binned.nodes, term.basis.values, term.basis.roughness)


def basis_for(given: Grouping) -> GroupBasis:
    """Beside a level the lines are centred. Without one they pass through the origin, as the formula says."""
    centres = np.array([x.mean() * given.level for x in given.lines])
    scales = np.array([np.sqrt(np.mean((x - centre) ** 2)) for x, centre in zip(given.lines, centres, strict=True)])
    curves = tuple(map(_curve_functions, given.curves, given.periods))
    return GroupBasis(given.level, given.fixed, centres, scales, curves)


def _indicators(given: Grouping, multiplier: Array) -> Block:
    strip = Strip(np.arange(given.count, dtype=np.int32), np.tile(np.eye(1, 8), (given.count, 1)))
    return GridBlock(integers(given.codes), None, LocalBasis([strip], np.eye(given.count + 3, given.count)), multiplier)


@dataclass(frozen=True)
class GroupLayout:
    """The `groupings` with their `bases`. One, the `main`, is eliminated group by group, at a cost that grows in
    proportion to their number. The others are *crossed* with it, and join the design matrix as columns.
    """

    groupings: Sequence[Grouping]
    bases: Sequence[GroupBasis]
    main: int | None

    @classmethod
    def of(cls, groupings: Sequence[Grouping], dependence: Dependence) -> "GroupLayout":
        """Whitening an ARMA process mixes the rows of a series, so then the main groups must hold whole series."""
        bases, series = [basis_for(given) for given in groupings], dependence.series
        sizes = [given.count * len(basis.roughness) for given, basis in zip(groupings, bases, strict=True)]
        able = [
            k
            for k, given in enumerate(groupings)
            if not dependence.process.order or series is not None and is_nested(series, given.codes)
        ]
        main = max(able, key=lambda k: (groupings[k].fixed, sizes[k]), default=None)
        if (crossed := sum(size for k, size in enumerate(sizes) if k != main)) > MAX_CROSSED:
            raise DataError(
                f"Only one grouping can have any number of groups; with ar() or ma(), only one of whole series. The "
                f"others have {crossed:,} coefficients, and the limit is {MAX_CROSSED:,}. Use coarser groups."
            )
        return cls(groupings, bases, main)

    @cached_property
    def functions(self) -> list[Array]:
        return [basis(given) for given, basis in zip(self.groupings, self.bases, strict=True)]

    @cached_property
    def main_grouping(self) -> Grouping:
        """If there is none, one that has nothing to estimate."""
        if self.main is not None:
            return self.groupings[self.main]
        return Grouping(np.zeros(len(self.groupings[0].codes), np.int32), 1, level=False, fixed=False)

    @cached_property
    def crossed(self) -> list[int]:
        return [k for k in range(len(self.groupings)) if k != self.main]

    def only_levels_of(self, series: Array) -> bool:
        """Whether all there is to estimate is a level for each of these series."""
        own = self.main_grouping
        return (
            not (self.crossed or own.lines or own.curves)
            and is_nested(series, own.codes)
            and is_nested(own.codes, series)
        )

    def beside(self, X: Regressors) -> Regressors:
        """A design matrix, followed by a column for each function and group of the crossed groupings."""
        blocks = [_indicators(self.groupings[k], floats(f)) for k in self.crossed for f in self.functions[k]]
        return Regressors(X.nobs, X.fixed_blocks, [*X.blocks[len(X.fixed_blocks) :], *blocks]) if blocks else X

    def first_roots(self) -> list[Array]:
        """For each grouping, a root of its coefficients' covariance over the noise's variance, to start from."""
        return [np.diag(np.maximum(basis.roughness, 1) ** -0.5) for basis in self.bases]
