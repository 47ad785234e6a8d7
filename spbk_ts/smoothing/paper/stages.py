"""The published choices for the two stages."""

from collections.abc import Iterator

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import SPBKError
from spbk_ts.families import Family
from spbk_ts.smoothing.component import Convergence, Levels
from spbk_ts.smoothing.covariance import Scores
from spbk_ts.smoothing.covariance_choice import choose_covariance
from spbk_ts.smoothing.curve import Curve
from spbk_ts.smoothing.kernels import KERNELS
from spbk_ts.smoothing.options import Options
from spbk_ts.smoothing.paper.cell_solver import CellSolver
from spbk_ts.smoothing.paper.cells import Cells, cell_of, paper_knots
from spbk_ts.smoothing.paper.component import KernelComponent
from spbk_ts.smoothing.paper.second_stage import KernelSmoother, bridge, fit_smoother
from spbk_ts.smoothing.predictors import Predictors
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.smoothing.rows import DenseRows

MAX_KNOTS = 65_000


class PaperStages:
    """The pilot (2.4) and (2.7), done on construction, and the second stage for each term on request."""

    weighted = False
    convergence = Convergence()
    errors = None
    debiasing = None

    def __init__(self, y: Array, given: Predictors, options: Options, family: Family) -> None:
        if not family.least_squares or given.weights is not None:
            raise SPBKError("The paper defines only unweighted least squares. Use the default method.")
        if given.dependence.process.order:
            raise SPBKError("The paper defines no ar() or ma() terms. Use the default method.")
        if any(term.df is not None for term in options.terms):
            raise SPBKError("The paper defines no df: its knots and bandwidth set a curve's. Use the default method.")
        if given.groupings or given.dependence.series is not None:
            raise SPBKError("The paper defines no panel and no random(). Use the default method, or fit_many.")
        if given.multipliers:
            raise SPBKError("The paper defines no curve in an interaction. Use the default method.")
        if given.periods:
            raise SPBKError(
                "The paper defines no curve that closes on itself. Use the default method, or dummies: C(season(...))."
            )
        smooth, linear = given.smooth, Regressors(len(y), given.fixed_blocks(constant=False))
        self._smooth, self._options, self._edges, index = smooth, options, [], []
        for x, term in zip(smooth, options.terms, strict=True):
            low, high = term.support or (x.min(), x.max())
            knots = paper_knots(len(y), len(smooth), options.knot_constant or 0.5) if term.knots is None else term.knots
            if not isinstance(knots, int):
                edges = np.r_[low, knots[(knots > low) & (knots < high)], high]
            elif knots <= min(MAX_KNOTS, len(y)):
                edges = np.linspace(low, high, knots + 2)
            else:
                raise SPBKError(f"Too many knots: the limit for these data is {min(MAX_KNOTS, len(y)):,} a term.")
            self._edges.append(edges)
            index.append(cell_of(x, edges, isinstance(knots, int)).astype(np.min_scalar_type(len(edges))))
        self._cells = cells = Cells(linear, index, [len(edges) - 1 for edges in self._edges])
        self._solver = CellSolver(cells)
        self._mean = float(given.less_offset(y).mean())
        centred = given.less_offset(y) - self._mean
        self._coefs = self._solver.solve(cells.score(centred))
        for span in cells.spans:  # (2.7); an empty cell stays at the mean
            counts = cells.diagonal[span]
            self._coefs[span] = (self._coefs[span] - counts @ self._coefs[span] / len(y)) * (counts > 0)
        self._resid = centred - cells.predict(self._coefs)
        self.linear_coefs = self._coefs[: linear.size]
        used = int(np.count_nonzero(cells.diagonal)) - len(cells.sizes) + 1
        corrected = self._resid * np.sqrt(len(y) / max(len(y) - used, 1))  # in the manner of HC1
        variance = float(np.mean(corrected**2))
        self._scores = Scores(linear, self._resid, corrected, corrected**2, None, variance, used, given.dependence)
        self.cov_type = choose_covariance(self._scores, options, max(len(y) - used, 1))

    def component(self, j: int) -> tuple[KernelComponent, Array]:
        """The second stage of term j, and its values on the sample."""
        levels, edges = self._coefs[self._cells.spans[j]], self._edges[j]
        pseudo = self._resid + levels[self._cells.index[j]]  # (2.8)
        smoother, values, fitted = fit_smoother(self._smooth[j], pseudo, self._options.terms[j], self._options)
        # A sparse sample needs further nodes, so that the curve follows (2.12) between its points too.
        extra = np.setdiff1d(np.linspace(edges[0], edges[-1], 128 if smoother.exact else 2), smoother.points)
        nodes = np.r_[smoother.points, extra]
        order = np.argsort(nodes)
        curve = Curve(nodes[order], bridge(nodes[order], np.r_[values, smoother(extra)][order]))
        efficiency = self._efficiency(j, smoother)
        component = KernelComponent(
            curve, smoother.bandwidth, len(edges) - 2, smoother.edf(), efficiency, smoother, edges, levels
        )
        return component, fitted

    def _efficiency(self, j: int, smoother: KernelSmoother) -> float:
        """The smoother's standard error if the other components were known, over the one that it has.

        The pilot takes out of the pseudo-responses what lies in the other terms' cells. So the part of the
        kernel weights that varies between this term's cells meets the variance of the joint fit, not its own.
        """
        solver, counts = self._solver, smoother.counts
        span = solver.coarse.spans[j]
        shares = np.linspace(0.05, 0.95, 12)
        at = smoother.points[np.searchsorted(np.cumsum(counts), shares * counts.sum())]
        offsets = (smoother.points - at[:, None]) / smoother.bandwidth
        weights = KERNELS[smoother.kernel].weights(offsets, counts, smoother.degree)
        oracle = weights**2 @ counts
        merged = solver.merged_column[self._cells.spans[j]][cell_of(smoother.points, self._edges[j])] - span.start
        in_cells = np.array([np.bincount(merged, w, span.stop - span.start) for w in (*(weights * counts), counts)])
        rows = solver.coarse.diagonal[span]
        centred = (in_cells[:-1] - in_cells[-1] / counts.sum()) * (rows > 0)
        contrasts = np.zeros((len(solver.coarse.diagonal), len(at)))
        contrasts[span] = centred.T
        added = solver.variances(contrasts) - centred**2 @ (1 / np.maximum(rows, 1))
        return float(np.sqrt(oracle.sum() / (oracle.sum() + max(added.sum(), 0))))

    def levels(self, rest: Array) -> Levels:
        """The mean of Y, which has no bias."""
        return Levels(self._mean)

    def undersmoothed_covariance(self) -> None:
        """Its own pilot is undersmoothed already."""

    def covariance(self) -> Array:
        """The covariance of the mean of Y and the standardised linear coefficients."""
        cells, nobs = self._cells, len(self._resid)
        solved = np.zeros((len(cells.diagonal), cells.linear.size))
        for j, unit in enumerate(np.eye(cells.linear.size, len(cells.diagonal))):
            solved[:, j] = self._solver.solve(unit)

        def influences() -> Iterator[tuple[slice, Array]]:
            for rows, piece in cells.linear.pieces():
                influence = piece @ solved[: cells.linear.size]
                for span, index in zip(cells.spans, cells.index, strict=True):
                    influence += solved[span][index[rows]] if cells.linear.size else 0
                yield rows, np.column_stack([np.full(len(influence), 1 / nobs), influence])

        scores = self._scores.of(DenseRows(influences, 1 + cells.linear.size))
        return self.cov_type.semidefinite(self.cov_type.of_scores(scores))
