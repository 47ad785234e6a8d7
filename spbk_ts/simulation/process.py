"""Additive processes with known components."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Array, Seed
from spbk_ts.exceptions import SPBKError

Key = int | str
Sampler = Callable[[np.random.Generator, int], Array]


def standard_normal(rng: np.random.Generator, size: int) -> Array:
    """The default law of the noise."""
    return rng.standard_normal(size)


def _draw(name: str, sampler: Sampler, generators: list[np.random.Generator], length: int) -> Array:
    """A column of draws from each generator."""
    draws = [np.asarray(sampler(rng, length), dtype=float) for rng in generators]
    if any(values.shape != (length,) for values in draws):
        raise SPBKError(f"The function that draws {name} must return `size` values when called as f(rng, size).")
    return np.column_stack(draws)


def _source(key: Key) -> tuple[str, int]:
    """The variable and the lag that a component's key stands for."""
    if not isinstance(key, str):
        return "y", arguments.whole("A component's lag", key)
    found = re.fullmatch(r"lag\((\w+),(\d+)\)|(\w+)", key.replace(" ", ""))
    source = None if found is None else (found[1] or found[3], int(found[2] or 0))
    if source is None or source == ("y", 0):
        raise SPBKError(f"Key a component by a lag of y (1, 2, ...), by 'x' or by 'lag(x, 1)', not {key!r}.")
    return source


def _term(key: Key) -> str:
    variable, lag = _source(key)
    return f"lag({variable}, {lag})" if lag else variable


@dataclass(frozen=True, eq=False)
class AdditiveProcess:
    """A process Y = c + Σ m(X) + σ(X) ε, model (1.1), from which samples can be drawn.

    Parameters
    ----------
    components : mapping
        Vectorised functions, keyed by a lag of y (``2`` or ``"lag(y, 2)"``) or by an outside variable
        (``"x"``, ``"lag(x, 1)"``). ``None`` stands for a term that is fitted but has no effect.
    volatility : float or callable
        σ: a number, or a function of a dict that holds the predictors under the keys of `components`.
    noise : callable
        ``noise(rng, size)`` draws ε. Standard normal by default.
    exog : mapping
        For each outside variable, ``draw(rng, size)`` gives its whole path.
    intercept : float
        The constant c.
    burn : int
        Number of initial values to discard.
    support : pair of float, optional
        The range on which `monte_carlo` estimates the components. The default is the sample range.

    Examples
    --------
    >>> import numpy as np
    >>> from spbk_ts.simulation import AdditiveProcess
    >>> process = AdditiveProcess({1: np.tanh, 2: None}, volatility=lambda X: 0.5 + 0.2 * abs(X[1]))
    >>> process.formula
    'y ~ lag(y, 1) + lag(y, 2)'
    >>> process.simulate(100, rng=0).shape
    (102, 1)
    """

    components: Mapping[Key, Callable[[Array], Array] | None]
    volatility: float | Callable[[dict[Key, Array]], Array] = 1.0
    noise: Sampler = standard_normal
    exog: Mapping[str, Sampler] = field(default_factory=dict)
    intercept: float = 0.0
    burn: int = 500
    support: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        arguments.whole("burn", self.burn, least=0)
        if not callable(self.volatility):
            arguments.number("volatility", self.volatility, above=0)
        if not self.components or len(self.truth) < len(self.components):
            raise SPBKError("A process needs at least one component, and each term only once.")
        for key, function in self.components.items():
            variable, _ = _source(key)
            if variable != "y" and variable not in self.exog:
                raise SPBKError(f"Component {key!r} needs exog={{{variable!r}: draw}} to say how to draw it.")
            if function is not None and not callable(function):
                raise SPBKError(f"Component {key!r} must be a function or None, not {function!r}.")

    @property
    def truth(self) -> dict[str, Callable[[Array], Array]]:
        """The components by term name, as ``results.efficiency`` and ``plot_components`` take them."""
        return {_term(key): np.zeros_like if m is None else m for key, m in self.components.items()}

    @property
    def formula(self) -> str:
        """The formula that fits every component."""
        return "y ~ " + " + ".join(self.truth)

    def simulate(self, nobs: int, rng: Seed = None) -> pd.DataFrame:
        """Draw one sample that leaves `nobs` rows once the lags are taken."""
        return self.simulate_many(nobs, [rng])[0]

    def simulate_many(self, nobs: int, rngs: Sequence[Seed]) -> list[pd.DataFrame]:
        """Draw one sample for each seed or generator, in a single pass through time."""
        sources = {key: _source(key) for key in self.components}
        order = max(lag for _, lag in sources.values())
        kept = arguments.whole("nobs", nobs) + order
        length = kept + self.burn + order
        arguments.affordable("The samples", length * len(rngs), "Draw fewer or shorter ones.")
        generators = [arguments.generator(rng) for rng in rngs]
        noise = _draw("noise", self.noise, generators, length)
        series = {"y": np.zeros(noise.shape)}
        for name, draw in self.exog.items():
            series[name] = _draw(name, draw, generators, length)
        active = [(key, m) for key, m in self.components.items() if m is not None]
        with np.errstate(over="ignore", invalid="ignore"):
            for t in range(order, length):
                X = {key: series[name][t - lag] for key, (name, lag) in sources.items()}
                sigma = self.volatility(X) if callable(self.volatility) else self.volatility
                series["y"][t] = sum((m(X[key]) for key, m in active), self.intercept + sigma * noise[t])
        if not np.isfinite(series["y"]).all():
            raise SPBKError("The process exploded or gave NaN. Check its components and its volatility.")
        return [pd.DataFrame({k: v[-kept:, i] for k, v in series.items()}) for i in range(len(rngs))]
