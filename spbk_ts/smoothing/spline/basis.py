"""The natural cubic spline basis of one predictor, ordered from smooth to rough."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from spbk_ts._typing import Array
from spbk_ts.smoothing import core
from spbk_ts.smoothing.algebra import singular_directions
from spbk_ts.smoothing.blocks import LocalBasis, Strip
from spbk_ts.smoothing.core import twin
from spbk_ts.smoothing.grid import floats
from spbk_ts.smoothing.spline.breaks import Break

STEEPNESS = 1.25  # 1 is the second-derivative penalty, and 1.5 is close to the third


def _with_first(column: Array | float, others: Array) -> Array:
    found = np.empty((*others.shape[:-1], others.shape[-1] + 1))
    found[..., 0], found[..., 1:] = column, others
    return found


@dataclass(frozen=True, eq=False)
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
        local = LocalBasis(self.local.strips, _with_first(self._constant(), self.local.transform))
        return Basis(_with_first(1, self.values), _with_first(0, self.slopes), _with_first(0, self.roughness), local)


def _curved_splines(t: Array) -> Array:
    """The B-spline coefficients, on the knots t, of natural cubic splines whose second derivatives are orthonormal."""
    coefs = np.empty((len(t) - 4, len(t) - 8))
    if not core.loops.natural_splines(t, coefs):
        twin.natural_splines(t, coefs)  # which copes with knots that coincide
    return coefs


def curved_splines(knots: Array, x: Array) -> Array:
    """At x, a natural cubic spline for each interior knot, which bends near it.

    Their second derivatives are orthonormal.
    """
    t = np.concatenate([knots[:1].repeat(3), knots, knots[-1:].repeat(3)], dtype=float)
    local = np.zeros((len(x), len(t) - 4))
    core.loops.bsplines(t, floats(x), local, None)
    return local @ _curved_splines(t)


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
    local, local_slopes = np.zeros((2, len(x), size))
    core.loops.bsplines(t, x, local, local_slopes)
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
        coefs = np.concatenate([coefs, curves[:, keep]], axis=1)
        roughness = np.append(roughness, (sizes[0] / sizes[keep]) ** (2 * (steepness or STEEPNESS)))
    slopes = local_slopes @ (coefs[:size] / unit)
    for one, row in zip(breaks, coefs[size:], strict=False):
        slopes += np.outer(one.slopes(nodes), row)
    return Basis(local @ coefs, slopes, roughness, LocalBasis(strips, coefs))
