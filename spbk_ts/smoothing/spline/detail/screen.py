"""A quick look at whether a term deserves the search."""

import math
from typing import NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.spline.detail.evidence import Spectrum, log_sum, misfit_pvalue
from spbk_ts.smoothing.spline.detail.profile import CLIP, Profile
from spbk_ts.smoothing.spline.detail.search import BREAK_PRICES, MISFIT, SATURATED
from spbk_ts.smoothing.spline.pilot import Working
from spbk_ts.smoothing.spline.system import SplineSystem

_BREAK_HINT = 1.5  # a break is followed up if its log evidence falls short of its price by less than this


class Residuals(NamedTuple):
    """The weighted residuals with the wild ones clipped, their full weighted squares, and the mean of those."""

    clipped: Array
    squares: Array
    variance: float

    @classmethod
    def of(cls, system: SplineSystem, resid: Array, working: Working) -> "Residuals":
        """A single count is never wild, however rare."""
        weighted = system.weigh(resid).copy()
        squares = weighted * resid
        variance = working.variance or max(squares.mean(), 1e-20)
        wild = np.flatnonzero(squares > CLIP**2 * variance)
        unit_count_step = 0 if working.unit_count_step is None else np.abs(working.unit_count_step[wild] / resid[wild])
        weighted[wild] *= np.minimum(CLIP * np.sqrt(variance / squares[wild]) + unit_count_step, 1)
        return cls(weighted, squares, variance)


def _spectrum(system: SplineSystem, j: int, coefs: Array, resid: Residuals) -> tuple[Spectrum, Array]:
    """The term's pseudo-responses at its nodes, and the residuals there."""
    term, (clipped, squares, variance) = system.terms[j], resid
    weights = np.maximum(system.node_weights[j], 1e-9)
    prior = 20 * len(clipped) / term.counts.sum()  # so many rows of the usual variance
    excess = (term.sums(squares, 2) / variance + prior) / (term.sums(None, 2) + prior)
    local = term.sums(clipped, 1) / weights
    even = system.weights is None and term.multiplier is None and excess.max() < 2
    variance *= term.inflation
    precision = weights / variance / (1 if even else np.maximum(excess, 1))
    profile = Profile(term.binned.nodes, term.basis.values @ coefs + local, precision, term.counts)
    functions, roughness = (basis := term.with_constant).values, basis.roughness
    if even:  # the basis is orthonormal already
        return Spectrum(profile, functions * np.sqrt(variance / len(clipped)), roughness), local
    free = roughness == 0
    return Spectrum.of(profile, functions[:, free], functions[:, ~free] / np.sqrt(roughness[~free]), 1.0), local


def worth_a_search(system: SplineSystem, j: int, coefs: Array, resid: Residuals) -> float:
    """Positive if the residuals along term j show a misfit or a break, or if its knots are all used up.

    `coefs` are the term's own. The larger the number, the clearer the case.
    """
    (spectrum, local), shape = _spectrum(system, j, coefs, resid), system.terms[j].shape
    scan, precision = spectrum.scan(np.arange(spectrum.likelihood.argmax(), -1, -2)[:8]), spectrum.profile.precision
    breaks = log_sum(scan.evidence - np.array(BREAK_PRICES)[:, None, None]) + math.log(2) - spectrum.evidence
    breaks = breaks if system.terms[j].period is None else -np.inf
    misfit = math.log(MISFIT / max(misfit_pvalue(local * precision, precision), 1e-300))
    if shape.searched:  # once more only if the joint fit has brought something clear to light
        return max(breaks - 2, misfit - 6)
    saturation = spectrum.kept[2:].sum() - SATURATED * len(shape.knots)
    return max(breaks + _BREAK_HINT, misfit + 1.5, saturation if len(shape.knots) < len(local) - 2 else 0)
