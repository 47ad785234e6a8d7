"""The response's family: how its mean follows the sum of the terms, and how its variance follows the mean.

The links, variance functions, deviances and likelihoods are statsmodels'. It is slow to import, and least squares
never needs it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError, SPBKError


class _Distribution(NamedTuple):
    """statsmodels' class, the links that suit it with the usual one first, and the range of its mean."""

    cls: str
    links: tuple[str, ...]
    means: tuple[float, float]
    discrete: bool


class _Link(NamedTuple):
    """statsmodels' class, the range in which its arithmetic holds, and what exp() of an effect is a ratio of."""

    cls: str
    domain: tuple[float, float]
    ratio: str | None = None


LARGEST_COUNT = 1e15  # floating-point numbers skip whole numbers from 9e15 on
_LEAST_TELLING_ROWS = 10  # whole products with fractional weights: by chance, once in a thousand samples at most
_OF_POSITIVE = ("log", "identity", "sqrt", "inverse")
_DISTRIBUTIONS = {
    "gaussian": _Distribution("Gaussian", ("identity", "log"), (-np.inf, np.inf), False),
    "poisson": _Distribution("Poisson", _OF_POSITIVE[:3], (1e-70, 1e70), True),
    "negative_binomial": _Distribution("NegativeBinomial", _OF_POSITIVE[:3], (1e-70, 1e70), True),
    "binomial": _Distribution("Binomial", ("logit", "probit", "cloglog", "loglog", "cauchy"), (1e-13, 1 - 1e-13), True),
    "gamma": _Distribution("Gamma", _OF_POSITIVE, (1e-70, 1e70), False),
}
_LINKS = {
    "identity": _Link("Identity", (-np.inf, np.inf)),
    "log": _Link("Log", (-160.0, 160.0), "Ratio"),
    "sqrt": _Link("Sqrt", (1e-35, 1e35)),
    "inverse": _Link("InversePower", (1e-70, 1e70)),
    "logit": _Link("Logit", (-29.0, 29.0), "Odds ratio"),
    "probit": _Link("Probit", (-7.3, 7.3)),
    "cloglog": _Link("CLogLog", (-29.0, 3.35)),
    "loglog": _Link("LogLog", (-3.35, 29.0)),
    "cauchy": _Link("Cauchy", (-1e12, 1e12)),
}


@lru_cache(maxsize=32)
def _statsmodels(family: "Family") -> Any:
    from statsmodels.genmod import families

    link = getattr(families.links, _LINKS[family.link].cls)()
    settings = {"alpha": family.alpha or 1.0} if family.name == "negative_binomial" else {}
    return getattr(families, _DISTRIBUTIONS[family.name].cls)(link, check_link=False, **settings)


@dataclass(frozen=True)
class Family:
    """A distribution and a link. The negative binomial has the variance μ + `alpha` μ²; None leaves it to the fit."""

    name: str = "gaussian"
    link: str = "identity"
    alpha: float | None = None

    @property
    def statsmodels(self) -> Any:
        return _statsmodels(self)

    @property
    def label(self) -> str:
        return self.name.replace("_", " ").replace("poisson", "Poisson").replace("gaussian", "Gaussian")

    @property
    def least_squares(self) -> bool:
        return self == GAUSSIAN

    @property
    def discrete(self) -> bool:
        return _DISTRIBUTIONS[self.name].discrete

    @property
    def bounded(self) -> bool:
        return _DISTRIBUTIONS[self.name].means[1] <= 1

    @property
    def estimates_alpha(self) -> bool:
        return self.name == "negative_binomial" and self.alpha is None

    @property
    def extra_parameters(self) -> int:
        """How many parameters besides those of the mean count in AIC and BIC."""
        return int(self.estimates_alpha)

    @property
    def additive_noise(self) -> bool:
        """Whether the response is its mean plus noise of any law, and not a draw from a law that the mean fixes."""
        return self.name == "gaussian"

    @property
    def feedback(self) -> Literal["linear", "exponential", "power", "bounded"]:
        """How the mean follows a linear term in the response's own past."""
        if self.bounded:
            return "bounded"
        return "linear" if self.link == "identity" else "exponential" if self.link == "log" else "power"

    @property
    def biased_by_levels(self) -> bool:
        """Whether a level for each short series biases all other terms, and not only lags of the response."""
        return self.link not in ("identity", "log")

    @property
    def takes_exposure(self) -> bool:
        """Whether an offset of log 0 gives a mean of 0."""
        return self.link in ("log", "cloglog")

    @property
    def boundary_text(self) -> str:
        """What the response is in rows that a term separates from the others."""
        return "always 0, or always 1," if self.bounded else "always 0"

    def on_link(self, name: str) -> str:
        """What the link makes of a response with this name, for a label."""
        return name if self.link == "identity" else f"{self.link} {name}"

    def at_boundary(self, y: Array) -> Array | bool:
        """The responses that the mean can approach but never reach."""
        return (y == 0) | (self.bounded & (y == 1)) if self.discrete else False

    def predicts_exactly(self, y: Array, mean: Array) -> bool:
        """Whether every yes-or-no response is the one that its mean makes likelier."""
        return self.bounded and bool((np.rint(mean) == y).all())

    def large_step(self, usual: float) -> float:
        """On the link's scale, a change of 1 in a logarithm or a logit; under a power, half of a `usual` value."""
        return 1.0 if self.link == "log" or self.bounded else abs(usual) / 2

    def scale(self, y: Array, mean: Array, weights: Array | None, edf: float) -> float:
        """As in statsmodels: 1 for counts and shares, and else Pearson's estimate."""
        return 1.0 if self.discrete else self.pearson_chi2(y, mean, weights) / max(len(y) - edf, 1)

    def impossible(self, y: Array, weights: Array | None) -> Iterator[tuple[Array, str, str]]:
        """Each rule on the response: the rows that break it, the rule in words, and what to do."""
        if self.name == "gamma":
            advice = "With zeros, use a family of counts, or least squares on np.sqrt() of the series."
            yield y <= 0, "The gamma family needs a response above 0", advice
        if not self.discrete:
            return
        fractions = ~is_whole(y)
        if weights is not None and fractions.any():
            fractions = np.abs(y * weights - np.rint(y * weights)) > 1e-6 * (1 + y * weights)
        if self.bounded:
            advice = "Write a condition such as I(y > 0); or for shares, give the numbers of trials as weights."
            yield fractions | (y < 0) | (y > 1), "The binomial family needs a response of 0 or 1", advice
        yield y < 0, "Counts cannot be negative", ""
        yield (
            y > LARGEST_COUNT,
            f"Counts are exact only up to {LARGEST_COUNT:g}",
            "Use family='gamma', or larger units.",
        )
        advice = (
            "For a rate, model the count with offset(np.log(exposure)); for other positive values, use family='gamma'."
        )
        yield fractions, f"The {self.label} family needs whole numbers", advice

    def check_mean(self, name: str, y: Array) -> None:
        if self.additive_noise and self.link == "log" and y.mean() <= 0:
            raise DataError(f"A log link needs a positive mean, but {name} averages {y.mean():.4g}.")

    @property
    def ratio(self) -> str | None:
        """What the exponential of an effect is called, if it means anything."""
        return "Rate ratio" if self.link == "log" and self.discrete else _LINKS[self.link].ratio

    def with_alpha(self, alpha: float | None) -> "Family":
        return self if alpha is None else replace(self, alpha=alpha)

    def mean(self, predictor: Array) -> Array:
        """The inverse of the link, kept to means that the distribution can have."""
        if self.least_squares:
            return predictor
        found = self.statsmodels.link.inverse(np.clip(predictor, *_LINKS[self.link].domain))
        return np.clip(found, *_DISTRIBUTIONS[self.name].means)

    def exceeds_range(self, predictor: Array) -> bool:
        """Whether `mean` would cap any of these values where the true mean goes on growing."""
        return self.link == "log" and bool(np.any(predictor > _LINKS["log"].domain[1]))

    def predictor(self, mean: Array) -> Array:
        if self.link == "log":  # statsmodels' own takes anything below 2e-16 for that
            return np.log(mean)
        return mean if self.least_squares else self.statsmodels.link(mean)

    def slope(self, mean: Array) -> Array | float:
        """dμ/dη at these means."""
        if self.link in ("identity", "log"):
            return mean if self.link == "log" else 1.0
        return 1 / self.statsmodels.link.deriv(mean)

    def variance(self, mean: Array) -> Array:
        if self.name == "negative_binomial":  # statsmodels' own takes a mean below 2e-16 for that
            return mean + (self.alpha or 1.0) * mean**2
        return np.ones(len(mean)) if self.name == "gaussian" else self.statsmodels.variance(mean)

    def start(self, y: Array) -> Array:
        """Means near the data, and well inside the range that the link allows."""
        middle = (y + y.mean()) / 2
        return np.maximum(middle, np.abs(y).mean() / 10) if self.name == "gaussian" else middle

    def deviance(self, y: Array, mean: Array, weights: Array | None) -> float:
        weights = np.ones(1) if weights is None else weights
        if self.name == "gaussian":
            return float(np.sum(weights * (y - mean) ** 2))
        return float(self.statsmodels.deviance(y, mean, weights))

    def pearson_chi2(self, y: Array, mean: Array, weights: Array | None) -> float:
        return float(np.sum((1 if weights is None else weights) * (y - mean) ** 2 / self.variance(mean)))

    def loglike(self, y: Array, mean: Array, weights: Array | None, scale: float) -> float:
        """As statsmodels' GLM has it. The Gaussian's is at its most likely variance, as that of OLS and WLS is."""
        if self.name != "gaussian":
            return float(self.statsmodels.loglike(y, mean, 1.0 if weights is None else weights, scale=scale))
        variance = max(self.deviance(y, mean, weights) / len(y), 1e-300)
        return (
            float((0 if weights is None else np.log(weights).sum()) - len(y) * (np.log(2 * np.pi * variance) + 1)) / 2
        )


GAUSSIAN = Family()


def is_whole(values: Array) -> Array:
    return np.abs(values - np.rint(values)) <= 1e-9 + 1e-12 * np.abs(values)


def is_averaged(y: Array, weights: Array | None) -> bool:
    """Whether counts were divided by their weights: rates with their exposures, or shares with their trials."""
    if weights is None or not is_whole(y).all():
        return weights is not None
    # Rates over a quarter or a half of a year are whole numbers too. But then so are their counts.
    return bool(np.count_nonzero((y > 0) & ~is_whole(weights)) >= _LEAST_TELLING_ROWS and is_whole(y * weights).all())


def read_family(given: Any) -> Family:
    """The family that a `family` argument stands for."""
    if given is None or isinstance(given, Family):
        return given or GAUSSIAN
    choices = f"{', '.join(map(repr, _DISTRIBUTIONS))}, or statsmodels' object for one of these"
    if isinstance(given, str):
        name = given.strip().lower().replace(" ", "_").replace("negativebinomial", "negative_binomial")
        if name not in _DISTRIBUTIONS:
            raise SPBKError(f"family must be one of {choices}; not {given!r}.")
        return Family(name, _DISTRIBUTIONS[name].links[0])
    from statsmodels.genmod import families

    if isinstance(given, type) and issubclass(given, families.Family):
        raise SPBKError(
            f"family needs an object, not its class: write {given.__name__}(), or a name such as 'poisson'."
        )
    name = next((name for name, d in _DISTRIBUTIONS.items() if type(given) is getattr(families, d.cls)), "")
    if not name:
        raise SPBKError(f"family must be one of {choices}; not {type(given).__name__}.")
    classes = {_LINKS[link].cls.lower(): link for link in _DISTRIBUTIONS[name].links}
    spelled = type(given.link).__name__
    link = classes.get(spelled.lower().replace("_", ""))
    if link is None or not type(given.link).__module__.startswith("statsmodels"):
        allowed = ", ".join(_LINKS[link].cls for link in classes.values())
        raise SPBKError(f"The link {spelled} cannot be used with {type(given).__name__}. Its links are {allowed}.")
    alpha = float(given.alpha) if name == "negative_binomial" else None
    if alpha is not None and not 0 < alpha < np.inf:
        raise SPBKError(f"The negative binomial's alpha must be above 0, not {alpha:g}.")
    return Family(name, link, alpha)
