"""Telling a trend from autocorrelated noise, which a penalty chosen for independent rows would follow."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.spline.basis import STEEPNESS, curved_splines

_BLOCKS = 200
_CORRELATIONS = (0.0, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.87, 0.92, 0.96)
_LEVELS = np.exp(np.arange(-4.0, 30.0))
_LEAST_INFLATION = 1.5  # less is within the error of this estimate


def noise_inflation(time: Array, series: Array, variance: float) -> float:
    """The long-run variance of the noise around a smooth trend in the series, over the residuals' `variance`.

    Means over blocks of rows are taken as a spline plus an AR(1). Both are weighed by the restricted likelihood.
    """
    size = -(-len(series) // _BLOCKS)
    x, y = (values[len(values) % size :].reshape(-1, size).mean(axis=1) for values in (time, series))
    x = (x - x[0]) / (x[-1] - x[0])
    knots = np.quantile(x, np.linspace(0, 1, min(40, len(x) // 3)))
    columns, logs, long_run = np.column_stack([np.ones(len(x)), x, curved_splines(knots)(x), y]), [], []
    free = np.linalg.qr(columns[:, :2])[0]
    _, sizes, directions = np.linalg.svd(columns[:, 2:-1] - free @ (free.T @ columns[:, 2:-1]), full_matrices=False)
    columns[:, 2:-1] = columns[:, 2:-1] @ directions.T * (sizes / sizes[0]) ** (STEEPNESS - 1) / sizes[0]
    for rho in _CORRELATIONS:
        white = np.vstack([np.sqrt(1 - rho**2) * columns[:1], columns[1:] - rho * columns[:-1]])
        free, triangle = np.linalg.qr(white[:, :2])
        rest = white[:, 2:] - free @ (free.T @ white[:, 2:])
        functions, sizes, _ = np.linalg.svd(rest[:, :-1], full_matrices=False)
        ratios = np.outer(_LEVELS, sizes**2)
        squares = np.maximum(rest[:, -1] @ rest[:, -1] - ratios / (1 + ratios) @ (rest[:, -1] @ functions) ** 2, 1e-300)
        volume = np.log(np.abs(triangle.diagonal()).prod() / np.sqrt(1 - rho**2))
        logs.append(-((len(y) - 2) * np.log(squares) + np.log1p(ratios).sum(axis=1)) / 2 - volume)
        long_run.append(np.log(size * squares / (len(y) - 2) / (1 - rho) ** 2))
    inflation = float(np.exp(np.average(long_run, weights=np.exp(logs - np.max(logs)))) / variance)
    return inflation if inflation > _LEAST_INFLATION else 1.0
