"""Telling a trend from autocorrelated noise, and both from a shift of level.

Means over blocks of rows are taken as a spline, plus some known steps, plus an AR(1). All levels of smoothing and all
correlations are weighed by the restricted likelihood.
"""

from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.spline.basis import STEEPNESS, curved_splines
from spbk_ts.smoothing.spline.breaks import Break, quantiles_between
from spbk_ts.smoothing.spline.detail.evidence import LEAST_ASIDE, log_sum

_BLOCKS = 200
_CORRELATIONS = np.array([0.0, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.87, 0.92, 0.96])
_LEVELS = np.exp(np.arange(-4.0, 30.0))
_LEAST_INFLATION = 1.5  # less is within the error of this estimate
_SHIFT_PRICE = 1.5  # log odds against a shift; two or three in a hundred series without one then show one
_PLAUSIBLE = 9.0  # log evidence, within which of the best a place of the shift counts
_BLOCKS_AROUND = 20  # of a clear shift, whose rows are looked at again to place it more finely


class _Scan(NamedTuple):
    """For a shift before each block but the first: its log evidence against none, and its sign."""

    evidence: Array
    signs: Array


def _whitened(columns: Array) -> Array:
    """For each of the correlations."""
    rho = _CORRELATIONS[:, None, None]
    return np.concatenate([np.sqrt(1 - rho**2) * columns[:1], columns[1:] - rho * columns[:-1]], axis=1)


def _step_products(whitened: Array) -> Array:
    """The products of some whitened columns with each whitened step, which is 1 and then 1 − ρ."""
    later = whitened[:, :0:-1].cumsum(axis=1)[:, ::-1]
    rho = _CORRELATIONS[:, None, None]
    return (1 - rho) * later + rho * whitened[:, 1:]


class TrendNoise:
    """The model of a `series` at some times, with the columns of any known `steps`."""

    def __init__(self, time: Array, series: Array, steps: list[Array]) -> None:
        self._rows, self._size = (time, series, steps), -(-len(series) // _BLOCKS)
        self._skipped = len(series) % self._size
        x, y, *known = (v[self._skipped :].reshape(-1, self._size).mean(axis=1) for v in (time, series, *steps))
        x = (x - x[0]) / (x[-1] - x[0])
        line = np.linalg.qr(np.column_stack([np.ones(len(x)), x]))[0]
        curved = curved_splines(np.quantile(x, np.linspace(0, 1, min(40, len(x) // 3))), x)
        functions, sizes, _ = np.linalg.svd(curved - line @ (line.T @ curved), full_matrices=False)
        free, spreads, _ = np.linalg.svd(
            np.column_stack([line, *(v / np.linalg.norm(v) for v in known if v.any())]), full_matrices=False
        )
        self._free, triangle = np.linalg.qr(_whitened(free[:, spreads > 1e-6]))
        rest = _whitened(np.column_stack([functions * (sizes / sizes[0]) ** STEEPNESS, y]))
        rest -= self._free @ (self._free.transpose(0, 2, 1) @ rest)
        squares, directions = np.linalg.eigh(rest[..., :-1].transpose(0, 2, 1) @ rest[..., :-1])
        squares = np.maximum(squares, 1e-15 * squares[:, -1:])
        self._functions, self._y = rest[..., :-1] @ (directions / np.sqrt(squares)[:, None]), rest[..., -1:]
        # From here on, arrays are by correlation and then by level.
        ratios = _LEVELS[:, None] * squares[:, None]
        self._kept, self._scores = ratios / (1 + ratios), self._functions.transpose(0, 2, 1) @ self._y
        self._df, total = len(y) - self._free.shape[2], np.sum(self._y**2, axis=1)
        self._squares = np.maximum(total - (self._kept @ self._scores**2)[..., 0], 1e-12 * total + 1e-300)
        volume = np.log(np.abs(triangle.diagonal(0, 1, 2)).prod(axis=1) / np.sqrt(1 - _CORRELATIONS**2))
        self._logs = -(self._df * np.log(self._squares) + np.log1p(ratios).sum(axis=2)) / 2 - volume[:, None]

    def inflation(self, variance: float) -> float:
        """The long-run variance of the noise around the trend, over the residuals' `variance`."""
        long_run = np.log(self._size * self._squares / self._df / (1 - _CORRELATIONS[:, None]) ** 2)
        inflation = float(np.exp(np.average(long_run, weights=np.exp(self._logs - self._logs.max()))) / variance)
        return inflation if inflation > _LEAST_INFLATION else 1.0

    def _scan(self, variance: float) -> _Scan:
        """A shift's prior variance is its squared size, but at least that of a residual."""
        # A shift leaves less for the trend to do, so much rougher levels than the best without one need no trying.
        levels = slice(0, int(np.argmax(self._logs.max(axis=0) > self._logs.max() - 2) + 4), 2)
        kept, squares, logs = self._kept[:, levels], self._squares[:, levels, None], self._logs[:, levels, None]
        loadings, count = _step_products(self._functions).transpose(0, 2, 1), self._y.shape[1]
        own = 1 + (1 - _CORRELATIONS[:, None]) ** 2 * np.arange(count - 2, -1, -1)
        information = (own - np.sum(_step_products(self._free) ** 2, axis=2))[:, None] - kept @ loadings**2
        score = _step_products(self._y).transpose(0, 2, 1) - kept @ (loadings * self._scores)
        information = np.where(information > 1e-6 * own[:, None], information, np.inf)
        explained = np.minimum(score**2 / information / squares, 1 - 1e-12)
        prior = self._df * np.maximum(explained / (1 - explained), variance * information / squares)
        gains = -(self._df * np.log1p(-explained * (1 - 1 / (1 + prior))) + np.log1p(prior)) / 2
        joint = (logs + gains).reshape(-1, count - 1) - log_sum(logs)
        top = joint.max()
        with np.errstate(divide="ignore"):
            evidence = top + np.log(np.exp(joint - top).sum(axis=0) / (count - 1)) if top > -np.inf else joint[0]
        before = self._size * np.arange(1, count)
        evidence[np.minimum(before, self._size * count - before) < LEAST_ASIDE] = -np.inf
        return _Scan(evidence, np.sign(score.reshape(-1, count - 1)[joint.max(axis=1).argmax()]))

    def _place(self, scan: _Scan, variance: float) -> Break:
        """From the evidence near its peak. A shift that lies within a few blocks is placed again among their rows."""
        (time, series, steps), size, peak = self._rows, self._size, int(scan.evidence.argmax())
        near = (scan.signs == scan.signs[peak]) & (np.abs(np.arange(len(scan.signs)) - peak) <= len(scan.signs) / 10)
        evidence = np.where(near, scan.evidence, -np.inf)
        first, last = np.flatnonzero(evidence > evidence.max() - _PLAUSIBLE)[[0, -1]]
        starts = self._skipped + size * np.arange(1, len(evidence) + 1)  # the first row after each place
        if size > 1 and last - first < _BLOCKS_AROUND:
            rows = slice(max(starts[first] - _BLOCKS_AROUND * size, 0), starts[last] + _BLOCKS_AROUND * size)
            closer = TrendNoise(time[rows], series[rows], [step[rows] for step in steps])
            inner = closer._scan(variance)
            places = rows.start + closer._skipped + closer._size * np.arange(1, len(inner.evidence) + 1)
            inner.evidence[(places < starts[first] - size) | (places > starts[last] + size)] = -np.inf
            if np.isfinite(inner.evidence).any():
                return closer._place(inner, variance)
        edges = np.append(starts, starts[-1] + size) - (size + 1) / 2
        return Break(0, quantiles_between(np.interp(edges, np.arange(len(time)), time), evidence))

    def shift(self, variance: float) -> Break | None:
        """The most probable shift of level, if there clearly is one."""
        scan = self._scan(variance)
        return self._place(scan, variance) if log_sum(scan.evidence) > _SHIFT_PRICE else None
