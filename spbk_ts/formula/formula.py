"""A parsed formula, and finding its terms by name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from spbk_ts.exceptions import UnknownTermError
from spbk_ts.families import GAUSSIAN, Family
from spbk_ts.formula.interactions import Factors, expand
from spbk_ts.formula.reading import Reading, Span, reading
from spbk_ts.formula.scope import Scope
from spbk_ts.formula.syntax import CLOCKS, PROVIDED, columns_in
from spbk_ts.formula.terms import Term, columns_of, joined
from spbk_ts.formula.text import split_outside_brackets
from spbk_ts.smoothing.arma.process import Arma


class GroupTerms(NamedTuple):
    """The term whose values are the groups, and whether each has a `level`.

    Each has a slope or a curve of its own in some `terms`, slopes first. Those departures have these `names`.
    """

    group: Term
    level: bool
    terms: list[Term]
    names: list[str]


@dataclass(frozen=True)
class Formula:
    """The response and the terms, with `text` as it was written; the family, and the column of `weights`.

    `terms` are all that is evaluated on the data. Each of the `interactions` names some of them as its factors.
    Other terms already hold the mean of each curve that is `spanned`, and all of an implied term that is. The terms
    in `dropped` were constant in the data. Of a response with several columns, those `given` are known ahead.
    The errors follow an ARMA process on the `ar_lags` and `ma_lags`. A column of `groups` tells their clusters apart,
    and so may one of `second_groups`. The columns `by` tell the series of a panel apart. Each of the `departures` names
    a term, and the random() whose groups depart from that term's common effect.
    """

    text: str
    response: Term
    terms: tuple[Term, ...]
    scope: Scope
    family: Family = GAUSSIAN
    weights: str | None = None
    interactions: tuple[tuple[str, ...], ...] = ()
    spanned: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    given: tuple[str, ...] = ()
    ar_lags: tuple[int, ...] = ()
    ma_lags: tuple[int, ...] = ()
    groups: str | None = None
    second_groups: str | None = None
    by: tuple[str, ...] = ()
    departures: tuple[tuple[str, str], ...] = ()

    @cached_property
    def process(self) -> Arma:
        """That of the errors, with coefficients of 0. Counts have noise of their own beside an autoregression."""
        return Arma.on(self.ar_lags, self.ma_lags, self.family.discrete and bool(self.ar_lags) and not self.ma_lags)

    @property
    def all_terms(self) -> tuple[Term, ...]:
        """The response and then the terms."""
        return self.response, *self.terms

    @property
    def products(self) -> list[Factors]:
        """The factors of each interaction."""
        named = {term.name: term for term in self.terms}
        return [tuple(named[name] for name in names) for names in self.interactions]

    @cached_property
    def effects(self) -> list[Term]:
        """Each curve, each set of coefficients and each offset that all rows have in common."""
        alone = [term for term in self.terms if term.alone and not term.is_random]
        expanded = expand(alone, self.products) if self.interactions else alone
        found = (t for t in expanded if t.has_curve or not (t.is_grouping or t.name in self.spanned))
        return [replace(term, centred=True) if term.name in self.spanned else term for term in found]

    @cached_property
    def groupings(self) -> list[GroupTerms]:
        """Each way of grouping the rows that has effects. A group with a curve of its own has a level too."""
        named, found = {term.name: term for term in self.terms}, []
        for key in dict.fromkeys(term.key for term in self.terms if term.is_grouping):
            own = [term for term in self.terms if term.is_grouping and term.key == key]
            group = max(own, key=lambda term: (term.alone, not term.is_random))
            pairs = [(named[name], named[by]) for name, by in self.departures if named[by].key == key]
            pairs.sort(key=lambda pair: pair[0].has_curve)
            level = group.alone or any(term.has_curve for term, _ in pairs)
            found.append(GroupTerms(group, level, [term for term, _ in pairs], list(map(joined, pairs))))
        return found

    @property
    def fixed_levels(self) -> Term | None:
        """The term of the series' absorbed levels."""
        return next((term for term in self.terms if term.is_grouping and not term.is_random), None)

    @property
    def additive(self) -> "Formula":
        """The formula in which each variable enters once, by itself: as a curve if it has any, or else as dummies."""
        return self._additive if self.interactions else self

    @cached_property
    def _additive(self) -> "Formula":
        ranked = sorted(self.terms, key=lambda t: (t.is_grouping, t.kind.smooth, t.kind.dummies, t.alone))
        chosen = {(term.key, term.kind.is_offset): term for term in ranked}.values()
        terms = tuple(replace(term, alone=True) for term in self.terms if term in chosen)
        return replace(self, terms=terms, interactions=(), departures=())

    @cached_property
    def smooth(self) -> list[Term]:
        return [term for term in self.effects if term.kind.smooth]

    @cached_property
    def linear(self) -> list[Term]:
        """The terms that have coefficients, categorical ones too."""
        return [term for term in self.effects if not (term.kind.smooth or term.kind.is_offset)]

    @property
    def categorical(self) -> list[Term]:
        """The terms and factors that enter as dummies."""
        return [term for term in self.terms if term.kind.dummies]

    @property
    def notes(self) -> list[str]:
        """What a reader should know about how some terms entered."""
        notes = dict.fromkeys(term.kind.note for term in self.terms if term.kind.note)
        named = {note: [term.name for term in self.terms if term.kind.note == note] for note in notes}
        named["Dropped, for being constant in this series"] = list(self.dropped)
        named["Other terms already hold the mean of"] = list(self.spanned)
        return [f"{note}: {', '.join(names)}." for note, names in named.items() if names]

    def without_curves(self, parts_of: Callable[[Term], list[Term]]) -> "Formula":
        """The formula with each main effect replaced by its `parts_of`.

        The factors of an interaction with a curve become main effects. Other interactions stay.
        """
        kept = [factors for factors in self.products if not any(factor.kind.smooth for factor in factors)]
        freed = {factor.key for factors in self.products if factors not in kept for factor in factors}
        mains = [term for term in self.terms if term.alone and term.key not in freed]
        mains += [term for term in self.additive.terms if term.key in freed]
        terms = tuple(part for term in mains for part in parts_of(term))
        factors = {factor.name: replace(factor, alone=False) for factors in kept for factor in factors}
        terms += tuple(factor for name, factor in factors.items() if name not in [term.name for term in terms])
        interactions, named = tuple(tuple(f.name for f in factors) for factors in kept), {t.name: t for t in self.terms}
        departures = tuple(pair for pair in self.departures if not named[pair[0]].cycle_length)
        others = {name for pair in departures for name in pair} - {term.name for term in terms}
        terms += tuple(replace(term.straightened(), alone=False) for term in self.terms if term.name in others)
        with_level = {own.group.name for own in self.groupings if own.level}
        terms = tuple(replace(term, alone=True) if term.name in with_level else term for term in terms)
        scope = self.scope.copy()
        return replace(self, terms=terms, scope=scope, interactions=interactions, spanned=(), departures=departures)

    @property
    def coefficient_names(self) -> list[str]:
        return [name for term in self.effects for name in term.coefficient_names]

    @property
    def param_names(self) -> list[str]:
        return ["Intercept", *self.coefficient_names, *self.process.names]

    @property
    def column_names(self) -> list[str]:
        """Of the curves and then the coefficients: the order of `Predictors.columns`."""
        return [term.name for term in self.smooth] + self.coefficient_names

    @property
    def stored_columns(self) -> list[str]:
        return list(dict.fromkeys([*self.columns, *self.optional_columns]))

    @property
    def optional_columns(self) -> list[str]:
        """Those that only a fit needs."""
        return [name for name in (self.weights, *self.clusters) if name is not None and name not in PROVIDED]

    @property
    def clusters(self) -> list[str]:
        return [name for name in (self.groups, self.second_groups) if name is not None]

    def with_weights(self, names: list[str]) -> list[str]:
        return names if self.weights is None or self.weights in names else [*names, self.weights]

    @cached_property
    def columns(self) -> list[str]:
        """The columns of the data that the response and the terms read."""
        codes = (term.written or term.code for term in self.all_terms)
        return [
            name for name in dict.fromkeys(name for code in codes for name in columns_in(code)) if name not in PROVIDED
        ]

    @cached_property
    def clocks(self) -> list[str]:
        """Those columns that the terms read which the timeline itself provides."""
        return [name for name in CLOCKS if any(name in columns_in(t.code) for t in self.all_terms)]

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
        return max(map(self.reach_of, self.all_terms))

    @property
    def own_lags(self) -> list[Term]:
        """The variables that read the past of the response."""
        own = columns_of([self.response])
        return [
            term
            for term in self.additive.terms
            if any(span.column in own and span.nearest for span in self.spans(term))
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


def group_term_names(formula: Formula) -> list[str]:
    return [name for own in formula.groupings for name in [own.group.name] * own.level + own.names]


def find_curves(name: Any, formula: Formula) -> list[int]:
    """The position of a curve among the smooth terms; or, for an interaction with dummies, those of all its curves."""
    names, groups = [term.name for term in formula.smooth], [term.group for term in formula.smooth]
    if (position := find(name, names)) is not None:
        return [position]
    if (position := find(name, groups)) is not None:
        return [j for j, group in enumerate(groups) if group == groups[position]]
    if find(name, group_term_names(formula)) is not None:
        raise UnknownTermError(
            f"{name} has an effect for each group. Give it by itself to component or test_component."
        )
    if find(name, formula.process.names) is not None:
        raise UnknownTermError(f"{name} belongs to the errors and has no curve; its coefficient is in params.")
    if find(name, [term.name for term in formula.linear]) is not None:
        raise UnknownTermError(f"{name} enters linearly and has no curve; its coefficients are in params.")
    raise UnknownTermError(f"There is no smooth term {name!r}. The model has: {', '.join(names) or 'none'}.")


def find_smooth(name: Any, formula: Formula) -> int:
    """The position of a single curve."""
    if len(found := find_curves(name, formula)) > 1:
        names = ", ".join(formula.smooth[j].name for j in found)
        raise UnknownTermError(f"{name} has a curve for each level. Choose one of: {names}.")
    return found[0]
