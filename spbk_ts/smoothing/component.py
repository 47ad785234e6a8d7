"""What the rest of the package may ask of a smooth term's estimate, whichever method made it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from spbk_ts._typing import Array
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.blocks import Block
from spbk_ts.smoothing.curve import Curve, Interval
from spbk_ts.smoothing.groups.effects import GroupEffects


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the data say of one term net of all others, whatever its own smoothing: the input of the tests.

    If the term `holds_mean`, its first function is the constant.
    """

    information: Array
    score: Array
    score_covariance: Array
    roughness: Array
    holds_mean: bool = False


@dataclass(frozen=True)
class Convergence:
    """How the search for a likelihood's maximum ended, with the negative binomial's `alpha` if that was estimated.

    So many rows were `separated` from the others, by the `culprits` among the curves and then the coefficients.
    """

    alpha: float | None = None
    converged: bool = True
    separated: int = 0
    culprits: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """The ARMA process of the errors, with the `covariance` of its coefficients.

    `cross` has their covariances with all that the estimate's own covariance holds, a row for each of those. The AR
    part lies so many standard errors `from_unit_root`.
    """

    process: Arma
    covariance: Array
    cross: Array
    from_unit_root: float


@dataclass(frozen=True, eq=False)
class Debiasing:
    """What the correction for fixed levels `added` to the linear coefficients.

    It is `complete` unless the corrected equations have no solution, or the feedback could not be worked out.
    """

    added: Array
    complete: bool


class Levels(NamedTuple):
    """The constant, and how far it lies from that of the intervals' centre; any `groups`, and their `values` by row."""

    mean: float
    bias: float = 0.0
    groups: tuple[GroupEffects, ...] = ()
    values: Array | float = 0.0


class Component(Protocol):
    """One fitted curve."""

    @property
    def curve(self) -> Curve:
        """The estimate on a grid, with its rule beyond the data."""

    @property
    def bandwidth(self) -> float: ...

    @property
    def knots(self) -> int: ...

    @property
    def edf(self) -> float: ...

    @property
    def efficiency(self) -> float:
        """The standard error if the other components were known, over the actual one."""

    @property
    def evidence(self) -> Evidence | None:
        """None if the method's pilot cannot serve the tests."""

    @property
    def jumps(self) -> Array:
        """What jumps add to the curve at its nodes."""

    @property
    def too_narrow(self) -> bool:
        """Whether the interval leaves out so much of the error that it misleads."""

    @property
    def is_its_curve(self) -> bool:
        """Whether `estimate` gives just what `curve` does."""

    def joint_blocks(self, x: Array, multiplier: Array | None) -> list[Block]:
        """At x, the functions whose coefficients are in the estimate's joint covariance."""

    def with_curve(self, curve: Curve) -> "Component":
        """The component with a curve that goes on in another way beyond the data."""

    def estimate(self, x: Array) -> Array: ...

    def pilot(self, x: Array, derivative: int = 0) -> Array: ...

    def interval(self, derivative: int = 0) -> Interval: ...

    def error_parts(self) -> tuple[Curve, Curve | None]:
        """The bias, and any standard error that the joint covariance does not hold."""

    def error_basis(self) -> tuple[Array, Interval]:
        """The same at some nodes: the functions in the joint covariance, and an interval with the other errors."""

    def notes(self, name: str, show: Callable[[float], str]) -> list[str]:
        """What a reader should know about the curve called `name`. `show` spells a value of its predictor."""
