"""Least squares on the cells, (2.4), also where cells are empty or the system is singular."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from spbk_ts._typing import Array
from spbk_ts.exceptions import ConvergenceWarning, warn
from spbk_ts.smoothing.paper.cells import Cells

EXACT_ROWS = 5_000
_DIRECT = 2_600  # columns that are factorised whole in a sample of up to EXACT_ROWS rows
_COARSE = 640
_RIDGE = 1e-6


class CellSolver:
    """Solves B'Bλ = g. Of many solutions it gives the one whose components have the least sum of squares.

    A small system is factorised with a slight ridge, whose effect repeated refinement removes. A large one is
    solved by conjugate gradients, preconditioned by the cell counts plus the same factorisation for merged
    cells, which takes care of the smooth directions in which correlated predictors trade off.
    """

    def __init__(self, cells: Cells) -> None:
        self.cells, columns = cells, len(cells.diagonal)
        self.direct = columns <= (_DIRECT if cells.linear.nobs <= EXACT_ROWS else _COARSE) or not cells.sizes
        self.merged_column: Array
        self.coarse, self.merged_column = (
            (cells, np.arange(columns)) if self.direct else cells.merged(max(8, _COARSE // len(cells.sizes)))
        )
        self._scale = 1 / np.sqrt(np.maximum(self.coarse.diagonal, 1))
        self._gram = self._scale * self.coarse.gram() * self._scale[:, None]
        ridged = self._gram.copy()
        cell_columns = np.arange(cells.linear.size, len(ridged))
        ridged[cell_columns, cell_columns] += _RIDGE
        self._factor = cho_factor(ridged.T, lower=True, overwrite_a=True, check_finite=False) if columns else None

    def _ridge_solve(self, scaled: Array) -> Array:
        return scaled if self._factor is None else cho_solve(self._factor, scaled, check_finite=False)

    def solve(self, score: Array) -> Array:
        if not self.direct:
            return self._iterate(score)
        target, coefs = self._scale * score, np.zeros(len(score))
        for _ in range(8):
            step = self._ridge_solve(target - self._gram @ coefs)
            coefs += step
            if step @ step <= 1e-19 * (coefs @ coefs):
                break
        return self._scale * coefs

    def _iterate(self, score: Array) -> Array:
        from scipy.sparse.linalg import LinearOperator, cg

        root = np.sqrt(np.maximum(self.cells.diagonal, 1))

        def precondition(vector: Array) -> Array:
            merged = np.bincount(self.merged_column, root * vector, len(self._scale))
            within = vector - root * (self._scale**2 * merged)[self.merged_column]
            return within + root * (self._scale * self._ridge_solve(self._scale * merged))[self.merged_column]

        shape = (len(score), len(score))
        system = LinearOperator(shape, lambda vector: self.cells.multiply(vector / root) / root, dtype=float)
        # The pilot's noise is of order n^(-1/2), so a larger sample needs a closer solution.
        tolerance = 1e-10 if self.cells.linear.nobs <= EXACT_ROWS else 1e-3 / self.cells.linear.nobs**0.5
        guide = LinearOperator(shape, precondition, dtype=float)
        coefs, unfinished = cg(system, score / root, rtol=tolerance, maxiter=2_000, M=guide)
        if unfinished:
            warn("The pilot's least squares did not converge. Use fewer knots.", ConvergenceWarning)
        return coefs / root

    def variances(self, contrasts: Array) -> Array:
        """a'(B'B)⁺a for each column a of `contrasts`, which has a row per merged column."""
        scaled = self._scale[:, None] * contrasts
        solved = self._ridge_solve(scaled)
        cells = solved[self.cells.linear.size :]
        return np.sum(solved * scaled, axis=0) - _RIDGE * np.sum(cells**2, axis=0)
