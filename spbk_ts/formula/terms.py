"""One term of a formula, and what other code may ask of it."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError
from spbk_ts.formula.kinds import CATEGORICAL, LINEAR, UNDECIDED, Kind
from spbk_ts.formula.syntax import PROVIDED, STEP, TIME, bare_column, columns_in
from spbk_ts.inputs.columns import Column, NumbersAsText, categories, is_numeric, refuse_numbers_as_text
from spbk_ts.smoothing.predictors import Dummies


@dataclass(frozen=True)
class Term:
    """The values of `code`, lagged by `shift`.

    The first of `levels` has no dummy: it is `baseline` if the formula names one. Those of a binomial response
    stand for 0 and 1. If statistics of the sample were written into the code, `written` is the code before that.
    A season of the calendar has the `season` in which its places are measured, such as "month" or "hour".

    A term that is not `alone` is only a factor of interactions. What those expand into are terms too, with `factors`.
    Such a curve has the code of its predictor, and holds its own mean unless it is `centred`.
    """

    name: str
    code: str
    shift: int = 0
    kind: Kind = UNDECIDED
    levels: tuple[Any, ...] = ()
    baseline: Any = None
    written: str | None = None
    period: float | None = None
    alone: bool = True
    factors: tuple[Coded, ...] = ()
    centred: bool = True
    season: str | None = None

    @property
    def key(self) -> tuple[str, int]:
        """What tells its values from those of other terms."""
        return self.code, self.shift

    @property
    def keys(self) -> list[tuple[str, int]]:
        """Those of all its factors."""
        return [coded.factor.key for coded in self.factors] or [self.key]

    @property
    def parts(self) -> list[Term]:
        """Its factors; or the term itself, if it is no interaction."""
        return [coded.factor for coded in self.factors] or [self]

    @property
    def lines(self) -> list[Term]:
        """The factors whose values multiply the others."""
        return [coded.factor for coded in self.factors if not (coded.levels or coded.factor.kind.smooth)]

    @property
    def predictor(self) -> Term:
        """The factor that an interaction's curve is in; or else the term itself."""
        return next((coded.factor for coded in self.factors if coded.factor.kind.smooth), self)

    @property
    def group(self) -> str:
        """The name without levels, which the curves of one interaction share."""
        return joined(coded.factor for coded in self.factors) or self.name

    @property
    def coefficient_names(self) -> list[str]:
        if self.kind.is_product:
            return names_of(self.factors)
        if self.kind.dummies:
            return [f"{self.name}[T.{level}]" for level in self.levels[1:]]
        return [] if self.kind.smooth or self.kind.is_offset else [self.name]

    @property
    def column_names(self) -> list[str]:
        """Of its curve or its coefficients."""
        return [self.name] if self.kind.smooth else self.coefficient_names

    @property
    def is_offset(self) -> bool:
        """Then it has nothing to estimate, and so may be constant."""
        return self.kind.is_offset

    def is_infinite(self, values: Array) -> Array:
        """Which values it cannot have. An offset may be the logarithm of an exposure of 0."""
        return values == np.inf if self.kind.is_offset else np.isinf(values)

    @property
    def has_level_per_date(self) -> bool:
        """As C(year) has in a panel of years."""
        return self.kind.dummies and bare_column(self.code) == TIME

    @property
    def is_grouping(self) -> bool:
        """Whether its values are groups with fixed or random effects."""
        return self.kind.is_grouping

    @property
    def is_random(self) -> bool:
        return self.kind.is_grouping and not self.kind.dummies

    @property
    def counts_steps(self) -> bool:
        """Whether the term is trend() itself, as a curve or as a line."""
        return bare_column(self.code) == STEP

    @property
    def has_curve(self) -> bool:
        return self.kind.smooth

    @property
    def cycle_length(self) -> float | None:
        """The period of a periodic curve; None for any other term."""
        return self.period if self.kind.is_periodic else None

    @property
    def follows_time(self) -> bool:
        """Whether the term is a seasonal curve or a smooth trend, whose future needs no regression to continue it."""
        return self.kind.is_periodic or self.kind.is_trend

    @property
    def models_trend(self) -> bool:
        """Whether the term lets the level of the series change with time."""
        return self.kind.is_trend and not self.lines if self.kind.smooth else self.counts_steps

    @property
    def as_multiplier(self) -> str:
        """How a formula spells the term where it multiplies another's curve."""
        return f"{'C' if self.kind.is_periodic else 'linear'}({self.name})" if self.kind.smooth else self.name

    @property
    def index_rank(self) -> int:
        """Of two terms that interact, the one of higher rank is better kept as the curve."""
        return 2 if self.kind.is_periodic else 1 if self.kind.is_trend else 0 if self.kind.smooth else -1

    def straightened(self) -> Term:
        """A line in the place of a curve."""
        return replace(self, kind=LINEAR) if self.kind.smooth else self

    def as_dummies(self) -> Term:
        return replace(self, kind=CATEGORICAL)

    def encode(self, column: Column) -> Array | Dummies:
        """The term's values, none of them missing, as the fit takes them."""
        if self.is_random:
            return _groups(self, column)
        return _dummies(self, column) if self.kind.dummies else as_numbers(self, column)

    @cached_property
    def code_of(self) -> dict[Any, int]:
        """The place of each level."""
        return {level: code for code, level in enumerate(self.levels)}

    def can_encode(self, column: Column) -> Array | bool:
        """Which of some values the fit has an estimate for: all, except categories that it never saw."""
        if not self.kind.dummies:
            return True
        codes, present = categories(column)
        return np.array([value in self.code_of for value in present], dtype=bool)[codes]


class Coded(NamedTuple):
    """A factor of an interaction. Of dummies, the `levels` that it uses, and whether they `differ` from a baseline."""

    factor: Term
    levels: tuple[Any, ...] = ()
    differ: bool = False

    @property
    def names(self) -> list[str]:
        return [f"{self.factor.name}[{'T.' * self.differ}{level}]" for level in self.levels] or [self.factor.name]


def names_of(factors: Sequence[Coded]) -> list[str]:
    """A name for each combination of levels. As in patsy, the first factor varies fastest."""
    return [":".join(reversed(names)) for names in product(*(coded.names for coded in reversed(factors)))]


def joined(factors: Iterable[Term]) -> str:
    return ":".join(factor.name for factor in factors)


def columns_of(terms: Iterable[Term]) -> list[str]:
    """The columns of the data that the terms read, in order of appearance."""
    return [
        name for name in dict.fromkeys(name for term in terms for name in columns_in(term.code)) if name not in PROVIDED
    ]


def as_numbers(term: Term, column: Column) -> Array:
    """A numeric term's values. Truth values, and categories that are numbers, count as numbers."""
    if is_numeric(column):
        return column
    codes, present = categories(column)
    if term.levels and not term.kind.dummies:
        if others := [value for value in present if value not in term.levels]:
            raise DataError(f"{term.name} holds {others[0]!r}, but its two values are {term.levels}.")
        present = list(map(term.levels.index, present))
    if text := [value for value in present if isinstance(value, str)]:
        refuse_numbers_as_text(bare_column(term.code) or term.name, column)
        message = f"{term.name} must be numeric, but holds {text[0]!r}. Convert it to numbers."
        raise NumbersAsText(message, bare_column(term.code) or "")
    return np.array([*present, np.nan], dtype=float)[codes]


def _dummies(term: Term, column: Column) -> Dummies:
    codes, present = categories(column)
    for value in present:
        if value not in term.code_of and term.is_grouping:
            raise DataError(
                f"{term.name} has no level for the series {value!r}, of which the fit had no row. Append its rows "
                "first; or fit with random() in the place of C(), which gives a new series the common level."
            )
        if value not in term.code_of:
            known = ", ".join(map(repr, term.levels[:12])) + ", ..." * (len(term.levels) > 12)
            raise DataError(f"{term.name} has the value {value!r}, which the fit never saw. It knows {known}.")
    return Dummies(np.array([term.code_of[value] for value in present], dtype=np.int32)[codes], len(term.levels) - 1)


def _groups(term: Term, column: Column) -> Array:
    """A group that the fit never saw gets a negative code that depends on its name alone, and so is always the same."""
    codes, present = categories(column)
    own = (term.code_of[v] if v in term.code_of else -1 - zlib.crc32(str(v).encode()) // 2 for v in present)
    return np.fromiter(own, np.int32, len(present))[codes]
