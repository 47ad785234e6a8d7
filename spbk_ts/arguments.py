"""Checks of scalar arguments, with messages that name the argument."""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np

from spbk_ts._typing import Array, Seed
from spbk_ts.exceptions import SPBKError

MAX_VALUES = 200_000_000


def whole(name: str, value: Any, least: int = 1) -> int:
    """An integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SPBKError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, above: float = -math.inf, below: float = math.inf) -> float:
    """A finite number strictly between two limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        limits = [f" {word} {x:g}" for word, x in (("above", above), ("below", below)) if math.isfinite(x)]
        raise SPBKError(f"{name} must be a finite number{' and'.join(limits)}, not {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    return number(name, value, above=0, below=1)


def points(name: str, value: Any) -> Array:
    """A number or a list of numbers, as a new array. NaN is allowed."""
    try:
        values = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise SPBKError(f"{name} must hold numbers.") from None
    if values.ndim != 1 or np.isinf(values).any():
        raise SPBKError(f"{name} must be a number or a flat list of numbers, none of them infinite.")
    return values


def one_of(name: str, value: Any, options: Collection[Any]) -> None:
    """Refuse a value that is not among the options."""
    if not isinstance(value, str | Integral) or value not in options:
        raise SPBKError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def generator(rng: Seed) -> np.random.Generator:
    """The random generator that an `rng` argument stands for."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise SPBKError(f"rng must be None, a seed of 0 or more, or a Generator, not {rng!r}.") from None


def affordable(request: str, values: int, remedy: str) -> None:
    """Refuse a request for an array of absurd size before any of it is allocated."""
    if values > MAX_VALUES:
        raise SPBKError(f"{request} would hold {values:,} numbers; the limit is {MAX_VALUES:,}. {remedy}")


class _OutOfMemory(SPBKError, MemoryError):
    """Handlers of either kind catch it."""


@contextmanager
def within_memory(job: str) -> Iterator[None]:
    """Say what was being done when memory ran out."""
    try:
        yield
    except MemoryError as error:
        if isinstance(error, _OutOfMemory):
            raise
        message = f"{job} needs more memory than is free. Use fewer rows, terms, knots or paths. {error}"
        raise _OutOfMemory(message.strip()) from None


def level(value: Any) -> bool:
    """The argument `level`, which other packages use for an interval's coverage."""
    return flag("level", value, "It asks for the response's own units; the width of an interval is set by alpha.")


def flag(name: str, value: Any, advice: str = "") -> bool:
    """True or False, and nothing that would merely pass for one."""
    if not isinstance(value, bool | np.bool_) and not (isinstance(value, Integral) and value in (0, 1)):
        raise SPBKError(f"{name} must be True or False, not {value!r}. {advice}".strip())
    return bool(value)
