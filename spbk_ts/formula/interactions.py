"""The curves and coefficients of interactions, and who keeps what they have in common with other terms.

An interaction holds *parts*: itself, and what remains when its curve, or any of its sets of dummies, is taken out.
So x:C(g) holds x, C(g) and the constant. Each part goes to the smallest term that holds it. Where several are equally
small, it becomes a term of its own. Nothing here depends on the order of the terms.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, permutations, product
from typing import TypeAlias

from spbk_ts.formula.kinds import PRODUCT, UNDECIDED
from spbk_ts.formula.terms import Coded, Term, joined, names_of

Factors: TypeAlias = tuple[Term, ...]
_Part: TypeAlias = frozenset[tuple[tuple[str, int], str]]


def _role(factor: Term) -> str:
    return "curve" if factor.kind.smooth else "dummies" if factor.kind.dummies else "line"


def _part(factors: Iterable[Term]) -> _Part:
    return frozenset((factor.key, _role(factor)) for factor in factors)


def _parts(factors: Factors) -> dict[_Part, Factors]:
    """From the smallest up."""
    optional = [factor for factor in factors if _role(factor) != "line"]
    kept = (chosen for size in range(len(optional) + 1) for chosen in combinations(optional, size))
    parts = (tuple(factor for factor in factors if factor in chosen or factor not in optional) for chosen in kept)
    return {_part(part): part for part in parts}


def _held_in_another_form(terms: Sequence[Factors]) -> Iterator[_Part]:
    """A curve in z holds the line in z, and so do its dummies; a line in a column of two values holds its dummy."""
    two_valued = {factor.key for factors in terms for factor in factors if len(factor.levels) == 2}
    for factors in terms:
        for part, held in _parts(factors).items():
            for curve in (factor for factor in held if factor.kind.smooth and not factor.kind.is_periodic):
                if (curve.key, "line") not in part:
                    yield part - _part([curve]) | {(curve.key, "line")}
        if len(factors) == 1 and factors[0].kind.dummies:
            yield frozenset({(factors[0].key, "line")})
        if len(factors) == 1 and _role(factors[0]) == "line" and factors[0].key in two_valued:
            yield frozenset({(factors[0].key, "dummies")})


def _share_out(written: Sequence[Factors]) -> tuple[list[Factors], dict[_Part, Factors]]:
    """The terms that the written ones imply, and the term that keeps each part."""
    holders, elsewhere = dict[_Part, list[Factors]](), {frozenset(), *_held_in_another_form(written)}
    implied, keepers = list[Factors](), dict[_Part, Factors]()

    def enter(factors: Factors) -> None:
        keepers[_part(factors)] = factors
        for part in _parts(factors):
            holders.setdefault(part, []).append(factors)

    for factors in written:
        enter(factors)
    for part in sorted(holders, key=lambda part: (-len(part), sorted(part))):
        if part not in keepers and part not in elsewhere:
            larger = {big for small, big in permutations(map(_part, holders[part]), 2) if small < big}
            smallest = [factors for factors in holders[part] if _part(factors) not in larger]
            if len(smallest) == 1:
                keepers[part] = smallest[0]
            else:
                implied.append(min((_parts(factors)[part] for factors in smallest), key=joined))
                enter(implied[-1])
    return implied[::-1], keepers


def _curves(factors: Factors, kept: set[_Part]) -> Iterator[Term]:
    """A curve for each combination of levels whose part the term keeps. It is centred unless it keeps its mean too."""
    curve = next(factor for factor in factors if factor.kind.smooth)
    choices = [[(level,) for level in factor.levels] or [()] for factor in factors]
    cells = []
    for cell in (cell[::-1] for cell in product(*choices[::-1])):
        part = _part(f for f, level in zip(factors, cell, strict=True) if not level or level != f.levels[:1])
        if part in kept:
            cells.append((cell, part - _part([curve]) not in kept))
    differ = [all(cell[k] != factor.levels[:1] for cell, _ in cells) for k, factor in enumerate(factors)]
    for cell, centred in cells:
        coded = tuple(map(Coded, factors, cell, differ))
        yield replace(curve, name=names_of(coded)[0], factors=coded, centred=centred)


def _coefficients(factors: Factors, kept: set[_Part]) -> Iterator[Term]:
    """patsy's columns: a part is folded into one with a further set of dummies, which then has all its levels."""
    pieces = [dict.fromkeys(held, True) for part, held in _parts(factors).items() if part in kept]
    while folds := [
        (small, big)
        for small, big in combinations(pieces, 2)
        if len(big) == len(small) + 1 and small.items() <= big.items()
    ]:
        small, big = folds[0]
        big.update(dict.fromkeys(big.keys() - small.keys(), False))
        pieces.remove(small)
    for piece in pieces:
        coded = tuple(Coded(factor, factor.levels[differ:], differ) for factor, differ in piece.items())
        yield replace(coded[0].factor, name=joined(piece), kind=PRODUCT, levels=(), factors=coded)


def _is_decided(factor: Term) -> bool:
    return factor.kind != UNDECIDED and bool(factor.levels) == factor.kind.dummies


def expand(alone: Sequence[Term], interactions: Sequence[Factors]) -> list[Term]:
    """The main effects, then those that are implied, then each curve and set of coefficients of the interactions.

    Until the data have decided its factors' kinds and levels, an interaction stands for itself. The implied effects
    are those that are not `alone`.
    """
    if not all(_is_decided(factor) for factors in interactions for factor in factors):
        first = (max(factors, key=lambda factor: factor.kind.smooth) for factors in interactions)
        return [*alone, *(replace(f, name=joined(fs)) for f, fs in zip(first, interactions, strict=True))]
    implied, keepers = _share_out([*((term,) for term in alone if not term.kind.is_offset), *interactions])
    effects = list(alone)
    for factors in (*implied, *interactions):
        kept = {part for part in _parts(factors) if keepers.get(part) is factors}
        make = _curves if any(factor.kind.smooth for factor in factors) else _coefficients
        made = factors if len(factors) == 1 else make(factors, kept)
        effects += (replace(term, alone=factors not in implied) for term in made)
    return effects
