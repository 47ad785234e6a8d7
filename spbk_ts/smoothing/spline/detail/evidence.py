"""The marginal likelihood of a penalised curve through a profile, and of a break added to it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from spbk_ts._typing import Array
from spbk_ts.smoothing import core
from spbk_ts.smoothing.grid import floats
from spbk_ts.smoothing.spline.detail.profile import Profile

_LEVELS = np.exp(np.arange(-3.0, 45.0))  # ratios of signal to noise in the smoothest curved function
LEAST_ASIDE = 8  # rows on either side of a break
_LEAST_SHARE = 0.0008  # the last few rows of a long series are often a single wild episode
_WIDTHS = np.array([1, 2, 4, 8, 16, 32], np.int32)
_DF_PER_WINDOW = 3 * _WIDTHS / (2 * _WIDTHS**2 + 1)  # below 1, since windows overlap


def log_sum(logs: Array) -> float:
    top = logs.max()
    return float(top + math.log(np.exp(logs - top).sum())) if math.isfinite(top) else -np.inf


@dataclass(frozen=True, eq=False)
class Scan:
    """For a jump after each point and for a kink at it (the rows), at some levels of smoothing (the columns).

    `evidence` is the log marginal likelihood with that break, times the chance of its place; `sizes` estimate it.
    """

    evidence: Array
    sizes: Array
    levels: Array


class Spectrum:
    """A profile in terms of functions that are orthonormal under its precision, and whose priors are independent.

    Functions of `roughness` 0 have a flat prior. Evidence is averaged over all levels of smoothing.
    """

    def __init__(self, profile: Profile, functions: Array, roughness: Array, log_volume: float = 0.0) -> None:
        self.profile, self.functions = profile, functions
        self._weighted = functions * profile.precision[:, None]
        self.scores = profile.y @ self._weighted
        self._rest = profile.y - functions @ self.scores
        self.dropped = roughness / (roughness + _LEVELS[:, None])
        costs = self.dropped @ self.scores**2 - np.log(self.dropped[:, roughness > 0]).sum(axis=1)
        self.likelihood = -(costs + profile.precision @ self._rest**2) / 2 - log_volume
        self.evidence = log_sum(self.likelihood)

    @classmethod
    def of(cls, profile: Profile, free: Array, curved: Array, power: float) -> "Spectrum":
        """From functions with a flat prior and others of equal variance, whose roughness is raised to a power."""
        root = np.sqrt(profile.precision)[:, None]
        basis, triangle = np.linalg.qr(root * free)
        curved = root * curved
        curved -= basis @ (basis.T @ curved)
        sizes, directions = np.linalg.eigh(curved.T @ curved)
        keep = sizes > 1e-14 * sizes[-1:]
        functions = np.hstack([basis, curved @ (directions[:, keep] / np.sqrt(sizes[keep]))]) / root
        roughness = np.append(np.zeros(basis.shape[1]), (sizes[-1:] / sizes[keep]) ** power)
        own = np.abs(triangle.diagonal())
        repeated = (own <= 1e-7 * np.linalg.norm(triangle, axis=0))[2:].any()
        return cls(profile, functions, roughness, np.inf if repeated else np.log(own).sum())

    @cached_property
    def kept(self) -> Array:
        """The expected share of each function's score that the fit keeps."""
        return 1 - np.exp(self.likelihood - self.evidence) @ self.dropped

    @property
    def fitted(self) -> Array:
        return self.functions @ (self.kept * self.scores)

    def fitted_beside(self, step: Array, level: int) -> Array:
        """The fit at one level to what a given step leaves."""
        return self.functions @ ((1 - self.dropped[level]) * (self.scores - step @ self._weighted))

    def scan(self, levels: Array | None = None) -> Scan:
        """Try a jump and a kink at every point. By default at the best level of smoothing and at smoother ones."""
        x, counts, precision = self.profile.x, self.profile.counts, self.profile.precision
        levels = np.arange(min(self.likelihood.argmax() + 2, len(_LEVELS))) if levels is None else levels
        passed = counts.cumsum()
        chances = np.log((counts[1:] + counts[:-1] + 0.01) / (2 * passed[-1]))
        chances[
            np.abs(passed[:-1] - passed[-1] / 2) > passed[-1] / 2 - max(LEAST_ASIDE, _LEAST_SHARE * passed[-1])
        ] = -np.inf
        noise = math.sqrt(passed[-1] / precision.sum())  # of one row: the least size that a break is expected to have
        least_sizes = noise, noise / (x[3 * len(x) // 4] - x[len(x) // 4])
        columns = floats(np.column_stack([self._weighted, precision * self._rest, precision]))
        evidence, sizes = np.empty((2, 2, len(x) - 1, len(levels)))
        at_levels = self.dropped[levels], self.likelihood[levels]
        core.loops.scan_breaks(x[1:] - x[:-1], chances, columns, self.scores, *at_levels, least_sizes, evidence, sizes)
        return Scan(evidence, sizes, levels)


def misfit_pvalue(sums: Array, variances: Array) -> float:
    """Whether residuals, summed at some points with these variances, show a peak, waves at some scale, or a ripple."""
    standardised, (means, largest) = np.empty(len(sums)), np.empty((2, len(_WIDTHS)))
    core.loops.window_squares(floats(sums), floats(variances), _WIDTHS, standardised, means, largest)
    df = np.maximum(len(sums) * _DF_PER_WINDOW, 1)
    waves = chdtrc(df, df * means).min() * len(_WIDTHS)
    power = np.abs(np.fft.rfft(standardised, 2 * len(sums))[2:-2]).max(initial=0) ** 2 / len(sums)
    ripples, peak = 1.5 * len(sums) * math.exp(-power), math.erfc(math.sqrt(largest.max() / 2)) * 2 * len(sums)
    return float(2 * min(waves, ripples, peak))
