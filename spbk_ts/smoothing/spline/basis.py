"""The natural cubic spline basis of one predictor, ordered from smooth to rough."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import null_space

from spbk_ts._typing import Array
from spbk_ts.smoothing.algebra import inverse_root, singular_directions
from spbk_ts.smoothing.blocks import LocalBasis, Strip
from spbk_ts.smoothing.spline.breaks import Break

STEEPNESS = 1.25  # 1 is the second-derivative penalty, and 1.5 is close to the third


@dataclass(frozen=True)
class Basis:
    """Centred, orthonormal functions on a grid.

    Unless they close, the first is the line; one follows for each break.

    `values` and `slopes` have a row per node. `roughness` is (∫f''²)^1.25 of each function, relative to that
    of the smoothest curved one. The cross terms vanish (the Demmler–Reinsch form), so penalties are diagonal.
    `local` has the same functions as combinations of B-splines and, last, of the breaks' own functions.
    """

    values: Array
    slopes: Array
    roughness: Array
    local: LocalBasis

    def scaled(self, factor: float) -> "Basis":
        local = LocalBasis(self.local.strips, factor * self.local.transform)
        return Basis(factor * self.values, factor * self.slopes, self.roughness, local)

    def _constant(self) -> Array:
        """Its local coefficients: the B-splines, which fill the first strip, add up to 1."""
        return (np.arange(len(self.local.transform)) < self.local.strips[0].first.max() + 4).astype(float)

    def centred(self, counts: Array) -> "Basis":
        """The functions less their means under other counts."""
        means = counts @ self.values / counts.sum()
        local = LocalBasis(self.local.strips, self.local.transform - np.outer(self._constant(), means))
        return Basis(self.values - means, self.slopes, self.roughness, local)

    def with_constant(self) -> "Basis":
        """With the constant as a first function."""
        local = LocalBasis(self.local.strips, np.column_stack([self._constant(), self.local.transform]))
        values, slopes = np.insert(self.values, 0, 1, axis=1), np.insert(self.slopes, 0, 0, axis=1)
        return Basis(values, slopes, np.append(0, self.roughness), local)


def _sum_outwards(steps: Array) -> Array:
    """Cumulative sums that start from the middle row, so that a far outlier cannot swamp the centre."""
    middle = len(steps) // 2
    below = -steps[:middle][::-1].cumsum(axis=0)[::-1]
    return np.concatenate([below, np.zeros((1, steps.shape[1])), steps[middle:].cumsum(axis=0)])


def _curved_splines(t: Array) -> Array:
    """The B-spline coefficients, on the knots t, of natural cubic splines whose second derivatives are orthonormal."""
    gaps, count = np.diff(t[3:-3]), len(t) - 8
    overlap = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, 1)
    curvature = np.zeros((count + 2, count))
    curvature[1:-1] = inverse_root(overlap).T
    slopes = _sum_outwards(curvature * (t[4:-2] - t[2:-4])[:, None] / 2)
    return _sum_outwards(slopes * (t[4:-1] - t[1:-4])[:, None] / 3)


def curved_splines(knots: Array) -> BSpline:
    """A natural cubic spline for each interior knot, which bends near it. Their second derivatives are orthonormal."""
    t = np.concatenate([knots[:1].repeat(3), knots, knots[-1:].repeat(3)])
    return BSpline.construct_fast(t, _curved_splines(t), 3)


def spline_basis(
    nodes: Array,
    counts: Array,
    interior: Array,
    flexibility: Array | float = 1.0,
    breaks: Sequence[Break] = (),
    steepness: float | None = None,
    closed: bool = False,
) -> Basis:
    """The basis with the given interior knots, which are nodes, for a sample with `counts` rows at the nodes.

    Roughness is measured by f'' over the `flexibility` at each knot. Breaks cost nothing. If the basis is `closed`,
    it has no line, and each function has the same value and slope at the last node as at the first.
    """
    origin = nodes[len(nodes) // 2]
    unit = nodes[3 * len(nodes) // 4] - nodes[len(nodes) // 4]
    x, interior, share = (nodes - origin) / unit, (interior - origin) / unit, counts / counts.sum()
    t = np.concatenate([x[:1].repeat(4), interior, x[-1:].repeat(4)])
    size = len(t) - 4
    local = BSpline.construct_fast(t, np.eye(size), 3)(x)
    strips = [Strip.of(local, interior.searchsorted(x, "right"))]
    if breaks:
        own = np.column_stack([*(one.values(nodes) for one in breaks), np.zeros((len(x), -len(breaks) % 4))])
        strips += [Strip(strip.first + size, strip.table) for strip in LocalBasis.of(own).strips]
        local = np.hstack([local, own])

    def net(new: Array, earlier: Array) -> Array:
        """Coefficients of the new functions less their mean and their projection on the earlier ones."""
        loadings = ((local @ earlier).T * share) @ local
        for _ in range(2):  # one pass leaves rounding error behind when there is a far outlier
            new[:size] -= means @ new
            new -= earlier @ (loadings @ new)
        return new

    means, coefs = share @ local, np.zeros((local.shape[1], 1 + len(breaks)))
    coefs[:size, 0], coefs[size:, 1:] = (t[1:-3] + t[2:-2] + t[3:-1]) / 3, np.eye(len(coefs) - size, len(breaks))
    line, coefs = coefs[:, 0].copy(), coefs[:, int(closed) :]
    for k in range(coefs.shape[1]):
        coefs[:, k] = net(coefs[:, k], coefs[:, :k])
        coefs[:, k] /= np.sqrt(share @ (local @ coefs[:, k]) ** 2)
    roughness = np.zeros(coefs.shape[1])
    if len(interior):
        curves = np.zeros((len(coefs), len(interior)))
        curves[:size] = _curved_splines(t) * flexibility
        if closed:
            turn = (curves[-1] - curves[-2]) / (t[-1] - t[-5]) - (curves[1] - curves[0]) / (t[4] - t[0])
            curves = curves @ null_space(turn[None])
            curves -= np.outer(line, (curves[-1] - curves[0]) / (line[-1] - line[0]))
        sizes, rotation = singular_directions(np.sqrt(share)[:, None] * (local @ net(curves, coefs)))
        curves = curves @ (rotation.T / np.maximum(sizes, 1e-10 * sizes[0]))
        # Knots with too few values between them give functions that are small differences of large B-splines.
        keep = (sizes > 1e-9 * sizes[0]) & (share @ local**2 @ curves**2 < 1e8)
        coefs = np.hstack([coefs, curves[:, keep]])
        roughness = np.append(roughness, (sizes[0] / sizes[keep]) ** (2 * (steepness or STEEPNESS)))
    slopes = BSpline.construct_fast(t, coefs[:size] / unit, 3)(x, nu=1)
    for one, row in zip(breaks, coefs[size:], strict=False):
        slopes += np.outer(one.slopes(nodes), row)
    return Basis(local @ coefs, slopes, roughness, LocalBasis(strips, coefs))
