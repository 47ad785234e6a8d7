"""An ARMA process on some lags."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.smoothing.arma.roots import is_stable, shrunk_to_stable

_DIFFERENCES = (-1e-6, 1e-6, -1e-9, 1e-9)  # steps for derivatives, of which the first that stays stationary is taken
_MOST_WHITE_NOISE = 12.0  # beside so much, nothing is left of the process
_FREQUENCIES_PER_LAG = 512  # enough to factor a spectrum whose roots lie 2% from the unit circle


@dataclass(frozen=True, eq=False)
class Arma:
    """u = Σ φ · (u at `ar_lags`) + ε + Σ θ · (ε at `ma_lags`). The `coefs` are the φ and then the θ.

    If it has `white_noise`, that is added to u, and a last coefficient is log(1 + its variance over that of ε).
    """

    ar_lags: tuple[int, ...]
    ma_lags: tuple[int, ...]
    coefs: Array
    white_noise: bool = False

    @classmethod
    def on(cls, ar_lags: tuple[int, ...] = (), ma_lags: tuple[int, ...] = (), white_noise: bool = False) -> "Arma":
        """With coefficients of zero."""
        return cls(ar_lags, ma_lags, np.zeros(len(ar_lags) + len(ma_lags) + white_noise), white_noise)

    @property
    def order(self) -> int:
        """The longest lag; 0 for white noise."""
        return max((*self.ar_lags, *self.ma_lags), default=0)

    @property
    def names(self) -> list[str]:
        return [*(f"ar({lag})" for lag in self.ar_lags), *(f"ma({lag})" for lag in self.ma_lags)]

    @property
    def ar(self) -> Array:
        return self.coefs[: len(self.ar_lags)]

    @property
    def ma(self) -> Array:
        return self.coefs[len(self.ar_lags) : len(self.ar_lags) + len(self.ma_lags)]

    @property
    def is_autoregression(self) -> bool:
        return not (self.ma_lags or self.white_noise)

    def with_coefs(self, coefs: Array) -> "Arma":
        return replace(self, coefs=coefs)

    @cached_property
    def polynomials(self) -> tuple[Array, Array]:
        """The AR and the MA coefficients at every lag up to the order. White noise is folded into the second.

        If `coefs` has a column for each of several processes, so have these.
        """
        ar, ma = np.zeros((2, self.order + 1, *self.coefs.shape[1:]))
        ar[list(self.ar_lags)], ma[list(self.ma_lags)] = self.ar, self.ma
        if self.white_noise and self.coefs[-1].any():
            ar[0], ma[0], size = -1, 1, _FREQUENCIES_PER_LAG << min(self.order.bit_length(), 6)
            of_ma, of_ar = (np.abs(np.fft.rfft(one, size, axis=0)) ** 2 for one in (ma, ar))
            cepstrum = np.fft.irfft(np.log(of_ma + np.expm1(np.maximum(self.coefs[-1], 0)) * of_ar), axis=0)
            for lag in range(1, len(ma)):  # Kolmogorov's factorisation
                ma[lag] = np.arange(lag, 0, -1) / lag @ (cepstrum[lag:0:-1] * ma[:lag])
        return ar[1:], ma[1:]

    @property
    def long_run_variance(self) -> float:
        """Over that of an innovation."""
        ar, ma = self.polynomials
        return float(((1 + ma.sum()) / (1 - ar.sum())) ** 2)

    def beside(self, k: int) -> tuple["Arma", float]:
        """For a derivative: the process with one coefficient moved a little, and by how much."""
        for step in _DIFFERENCES[k >= len(self.names) :]:
            moved = self.with_coefs(self.coefs + step * (np.arange(len(self.coefs)) == k))
            if moved.is_stationary():
                break
        return moved, step

    def parts(self) -> list[tuple[Array, slice, float]]:
        """For each polynomial: its lags, their places among the coefficients, and the sign that makes it an AR's."""
        split, stop = len(self.ar_lags), len(self.ar_lags) + len(self.ma_lags)
        both = (self.ar_lags, slice(0, split), 1.0), (self.ma_lags, slice(split, stop), -1.0)
        return [(np.array(lags), places, sign) for lags, places, sign in both if lags]

    def is_stationary(self, radius: float = 1.0) -> bool:
        return not self.ar_lags or bool(is_stable(np.array(self.ar_lags), self.ar[None], radius)[0])

    def within(self, radius: float) -> "Arma":
        """The process, shrunk as far as needed to bring all inverse roots of both polynomials within the radius."""
        coefs = self.coefs.copy()
        for lags, places, sign in self.parts():
            scales = sign * radius**lags
            coefs[places] = scales * shrunk_to_stable(lags, coefs[places] / scales, np.zeros(len(lags)))
        if self.white_noise:
            coefs[-1] = np.clip(coefs[-1], 0, _MOST_WHITE_NOISE)
        return self.with_coefs(coefs)


WHITE_NOISE = Arma.on()
