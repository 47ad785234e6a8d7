"""A parsed formula."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError, UnknownTermError
from spbk_ts.families import GAUSSIAN, Family
from spbk_ts.formula.interactions import Coded, Factors, expand, joined, names_of
from spbk_ts.formula.kinds import UNDECIDED, Kind
from spbk_ts.formula.reading import Reading, Span, reading
from spbk_ts.formula.scope import Scope
from spbk_ts.formula.syntax import CLOCKS, STEP, bare_column, columns_in
from spbk_ts.formula.text import split_outside_brackets
from spbk_ts.inputs.columns import Column, categories, is_numeric, refuse_numbers_as_text


@dataclass(frozen=True)
class Term:
    """The values of `code`, lagged by `shift`.

    The first of `levels` has no dummy: it is `baseline` if the formula names one. Those of a binomial response
    stand for 0 and 1. If figures of the sample were written into the code, `written` is the code before that.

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

    @property
    def key(self) -> tuple[str, int]:
        """What tells its values from those of other terms."""
        return self.code, self.shift

    @property
    def keys(self) -> list[tuple[str, int]]:
        """Those of all its factors."""
        return [coded.factor.key for coded in self.factors] or [self.key]

    @property
    def lines(self) -> list["Term"]:
        """The factors whose values multiply the others."""
        return [coded.factor for coded in self.factors if not (coded.levels or coded.factor.kind.smooth)]

    @property
    def predictor(self) -> "Term":
        """The factor that an interaction's curve is in; or else the term itself."""
        return next((coded.factor for coded in self.factors if coded.factor.kind.smooth), self)

    @property
    def group(self) -> str:
        """The name without levels, which the curves of one interaction share."""
        return joined(coded.factor for coded in self.factors) or self.name

    @property
    def coefficient_names(self) -> list[str]:
        if self.kind.product:
            return names_of(self.factors)
        if self.kind.dummies:
            return [f"{self.name}[T.{level}]" for level in self.levels[1:]]
        return [] if self.kind.smooth or self.kind.known else [self.name]

    @property
    def counts_steps(self) -> bool:
        """Whether the term is trend() itself, as a curve or as a line."""
        return bare_column(self.code) == STEP


@dataclass(frozen=True)
class Formula:
    """The response and the terms, with `text` as it was written; the family, and the column of `weights`.

    `terms` are all that is evaluated on the data. Each of the `interactions` names some of them as its factors.
    """

    text: str
    response: Term
    terms: tuple[Term, ...]
    scope: Scope
    family: Family = GAUSSIAN
    weights: str | None = None
    interactions: tuple[tuple[str, ...], ...] = ()

    @property
    def products(self) -> list[Factors]:
        """The factors of each interaction."""
        named = {term.name: term for term in self.terms}
        return [tuple(named[name] for name in names) for names in self.interactions]

    @cached_property
    def effects(self) -> list[Term]:
        """Each curve, each set of coefficients and each offset."""
        alone = [term for term in self.terms if term.alone]
        return expand(alone, self.products) if self.interactions else alone

    @property
    def additive(self) -> "Formula":
        """The formula in which each variable enters once, by itself: as a curve if it has any, or else as dummies."""
        return self._additive if self.interactions else self

    @cached_property
    def _additive(self) -> "Formula":
        ranked = sorted(self.terms, key=lambda term: (term.kind.smooth, term.kind.dummies, term.alone))
        chosen = {(term.key, term.kind.known): term for term in ranked}.values()
        return replace(self, terms=tuple(replace(t, alone=True) for t in self.terms if t in chosen), interactions=())

    @property
    def smooth(self) -> list[Term]:
        return [term for term in self.effects if term.kind.smooth]

    @property
    def linear(self) -> list[Term]:
        """The terms that have coefficients, categorical ones too."""
        return [term for term in self.effects if not (term.kind.smooth or term.kind.known)]

    @property
    def coefficient_names(self) -> list[str]:
        return [name for term in self.effects for name in term.coefficient_names]

    @property
    def column_names(self) -> list[str]:
        """Of the curves and then the coefficients: the order of `Predictors.columns`."""
        return [term.name for term in self.smooth] + self.coefficient_names

    @property
    def stored_columns(self) -> list[str]:
        return self.with_weights(self.columns)

    def with_weights(self, names: list[str]) -> list[str]:
        return names if self.weights is None or self.weights in names else [*names, self.weights]

    @property
    def columns(self) -> list[str]:
        """The columns of the data that the response and the terms read."""
        codes = (term.written or term.code for term in (self.response, *self.terms))
        return [
            name for name in dict.fromkeys(name for code in codes for name in columns_in(code)) if name not in CLOCKS
        ]

    @property
    def clocks(self) -> list[str]:
        """Those columns that the terms read which the timeline itself provides."""
        return [name for name in CLOCKS if any(name in columns_in(t.code) for t in (self.response, *self.terms))]

    def reading(self, term: Term) -> Reading:
        """What the term's code reads, before the term's own lag."""
        return reading(term.code, self.scope)

    def spans(self, term: Term) -> list[Span]:
        """The columns that the term reads, with the lags at which it does."""
        return [span.later(term.shift, term.shift) for span in self.reading(term).spans]

    def reach_of(self, term: Term) -> int:
        return self.reading(term).reach + term.shift

    @property
    def reach(self) -> int:
        """How many rows at the start of the data are lost to lags."""
        return max(map(self.reach_of, (self.response, *self.terms)))

    @property
    def own_lags(self) -> list[Term]:
        """The variables that read the past of the response."""
        own = columns_of([self.response])
        return [
            term
            for term in self.additive.terms
            if any(span.column in own and span.nearest for span in self.spans(term))
        ]


def own_lag_columns(formula: Formula) -> tuple[Array, Array]:
    """The lags at which the response itself is a term, and their places among the curves and then the coefficients.

    There are none under a link, or if the response's past interacts, since these then make no autoregression.
    """
    past = {term.key for term in formula.own_lags} if formula.interactions else set()
    plain = formula.family.link == "identity" and not any(f.key in past for fs in formula.products for f in fs)
    places = {name: k for k, name in enumerate(formula.column_names) if plain}
    own = [(t.shift, places[t.name]) for t in formula.effects if t.code == formula.response.code and t.name in places]
    lags, columns = np.array(own, dtype=int).reshape(-1, 2).T
    return lags, columns


def growth_factor(formula: Formula, slopes: Array) -> float:
    """The largest root of the response's own lags, given a slope for each smooth term and then each coefficient.

    Gives 0 where the root is certain to be below 1.
    """
    lags, columns = own_lag_columns(formula)
    if np.abs(slopes[columns]).sum() < 1 or lags.max() > 400:
        return 0.0
    return float(np.abs(np.roots(np.append(1, -np.bincount(lags, slopes[columns])[1:]))).max())


def columns_of(terms: Iterable[Term]) -> list[str]:
    """The columns of the data that the terms read, in order of appearance."""
    return [
        name for name in dict.fromkeys(name for term in terms for name in columns_in(term.code)) if name not in CLOCKS
    ]


def _squeezed(name: str) -> str:
    return ":".join(sorted(split_outside_brackets("".join(name.split()).replace("'", '"'), ":")))


def find(name: Any, names: Sequence[str]) -> int | None:
    """The position of a name, whatever its spaces and order of factors. A quoted column answers to its plain name."""
    if name in names:
        return names.index(name)
    squeezed = [_squeezed(candidate) for candidate in names]
    spellings = _squeezed(str(name)), _squeezed(f'Q("{name}")')
    return next((squeezed.index(spelling) for spelling in spellings if spelling in squeezed), None)


def find_curves(name: Any, formula: Formula) -> list[int]:
    """The position of a curve among the smooth terms; or, for an interaction with dummies, those of all its curves."""
    names, groups = [term.name for term in formula.smooth], [term.group for term in formula.smooth]
    if (position := find(name, names)) is not None:
        return [position]
    if (position := find(name, groups)) is not None:
        return [j for j, group in enumerate(groups) if group == groups[position]]
    if find(name, [term.name for term in formula.linear]) is not None:
        raise UnknownTermError(f"{name} enters linearly and has no curve; its coefficients are in params.")
    raise UnknownTermError(f"There is no smooth term {name!r}. The model has: {', '.join(names) or 'none'}.")


def find_smooth(name: Any, formula: Formula) -> int:
    """The position of a single curve."""
    if len(found := find_curves(name, formula)) > 1:
        names = ", ".join(formula.smooth[j].name for j in found)
        raise UnknownTermError(f"{name} has a curve for each level. Choose one of: {names}.")
    return found[0]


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
        raise DataError(f"{term.name} must be numeric, but holds {text[0]!r}. Convert it to numbers.")
    return np.array([*present, np.nan], dtype=float)[codes]
