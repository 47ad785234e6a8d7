"""Finding a formula's fixed levels and random departures among its terms and interactions."""

from collections.abc import Sequence
from dataclasses import replace

from spbk_ts.exceptions import FormulaError
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.kinds import CATEGORICAL, FIXED_LEVELS
from spbk_ts.formula.syntax import bare_column
from spbk_ts.formula.terms import Term, joined


def together(codes: Sequence[str]) -> str:
    """The code of the combinations of some values, whatever order they are named in."""
    return codes[0] if len(codes) == 1 else f"_together({', '.join(sorted(codes))})"


def _names_the_series(factors: Sequence[Term], by: Sequence[str]) -> bool:
    dummies = all((factor.kind == CATEGORICAL or factor.kind.provisional) and not factor.shift for factor in factors)
    return dummies and {bare_column(factor.code) for factor in factors} == set(by)


def _with_fixed_levels(formula: Formula) -> Formula:
    """C(state), or C(store):C(item), is absorbed if those columns tell the series apart. So is a bare state."""
    terms = [
        replace(term, kind=FIXED_LEVELS) if term.alone and _names_the_series([term], formula.by) else term
        for term in formula.terms
    ]
    interactions = formula.interactions
    for names, factors in zip(formula.interactions, formula.products, strict=True):
        if _names_the_series(factors, formula.by):
            interactions = tuple(other for other in interactions if other != names)
            used = {name for other in interactions for name in other}
            terms = [
                replace(t, alone=False) if t.name in names else t
                for t in terms
                if t.name in used or t.name not in names
            ]
            terms.append(Term(joined(factors), together([factor.code for factor in factors]), kind=FIXED_LEVELS))
    return replace(formula, terms=tuple(terms), interactions=interactions)


def with_group_terms(formula: Formula) -> Formula:
    """The formula with each x:random(g) as a departure from a common x, which is added if it is not there."""
    interactions, departures, common = list[tuple[str, ...]](), dict[object, tuple[str, str]](), dict[object, Term]()
    for names, factors in zip(formula.interactions, formula.products, strict=True):
        if not any(factor.is_random for factor in factors):
            interactions.append(names)
            continue
        term, group, *more = sorted(factors, key=lambda factor: factor.is_random)
        if more or term.is_random:
            raise FormulaError(
                f"{joined(factors)}: random() interacts with one term, as in x:random(g) or linear(x):random(g). For "
                "groups within groups, write random(g, h)."
            )
        if (term.key, group.key) in departures:
            raise FormulaError(f"{joined(factors)} appears twice in the formula: a group's curve holds its slope.")
        departures[term.key, group.key] = term.name, group.name
        if not any(other.alone and other.key == term.key and not other.is_grouping for other in formula.terms):
            common.setdefault(term.key, term)
    terms = tuple(replace(term, alone=True) if term in common.values() else term for term in formula.terms)
    formula = replace(formula, terms=terms, interactions=tuple(interactions), departures=tuple(departures.values()))
    return _with_fixed_levels(formula) if formula.by else formula
