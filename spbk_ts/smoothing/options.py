"""The choices that a fit is made with."""

from dataclasses import dataclass

from spbk_ts._typing import Array


@dataclass(frozen=True, eq=False)
class TermOptions:
    """Overrides for one smooth term, in the data's units. `knots` is a count or their positions."""

    knots: int | Array | None = None
    bandwidth: float | None = None
    support: tuple[float, float] | None = None
    df: float | None = None


@dataclass(frozen=True)
class Options:
    """A method with its overrides. `maxlags` matters under HAC, where None lets the residuals choose."""

    method: str
    kernel: str
    degree: int
    knot_constant: float | None
    cov_type: str
    maxlags: int | None
    terms: list[TermOptions]
    reweight: bool = True
    debias: bool = True


def default_options(terms: int, knots: int | None = None) -> Options:
    """The default method, for so many smooth terms."""
    return Options("adaptive", "quartic", 1, None, "HC", None, [TermOptions(knots)] * terms)
