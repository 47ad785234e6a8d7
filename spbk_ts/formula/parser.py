"""Reading a formula's terms."""

import ast
import builtins
import keyword
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain, product
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts.exceptions import FormulaError
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.group_terms import together, with_group_terms
from spbk_ts.formula.kinds import CATEGORICAL, CYCLIC, LINEAR, OFFSET, RANDOM_LEVELS
from spbk_ts.formula.names import Names
from spbk_ts.formula.scope import DEFAULTS
from spbk_ts.formula.syntax import arguments_of, called, columns_in, order_of, parse
from spbk_ts.formula.terms import Term, columns_of, joined
from spbk_ts.formula.text import MAX_TERMS, QUOTING, spelling, split_formula
from spbk_ts.inputs.columns import plain
from spbk_ts.inputs.frames import missing_column
from spbk_ts.smoothing.arma.roots import LONGEST_LAG


def quote(name: Any) -> str:
    """A column's name as a formula must spell it."""
    name = str(name)
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f'Q("{name}")' if name.isprintable() and not set(name) & set('"\\') else f"Q({name!r})"


class _Reader:
    """Turns the text of one factor into terms."""

    def __init__(self, names: Names) -> None:
        self.names, self.count = names, 0

    def spelled_out(self, name: str) -> list[tuple[str, ast.expr]]:
        """The name and syntax tree of one term, or of one for each lag of a list."""
        try:
            tree = parse(name)
        except SyntaxError:
            raise FormulaError(f"The term {name} is not a valid expression. {QUOTING}") from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and called(node) in ("lag", "diff"):
                given = [*node.args[1:], *(word.value for word in node.keywords)]
                if not node.args or len(given) > 1 or any(word.arg != "k" for word in node.keywords):
                    raise FormulaError(f"{name}: write {called(node)}(x) or {called(node)}(x, k).")
                orders = self._orders(name, given[0], least=int(called(node) == "diff")) if given else [1]
                if given and not isinstance(given[0], ast.Constant):
                    raw = name.encode()  # the parser counts bytes
                    head, tail = raw[: given[0].col_offset].decode(), raw[given[0].end_col_offset :].decode()
                    return [one for k in orders for one in self.spelled_out(spelling(f"{head}{k}{tail}"))]
                node.args, node.keywords = [node.args[0], ast.Constant(orders[0])], []
        self.count += 1
        if self.count > MAX_TERMS + 1:  # the response is one more
            raise FormulaError(f"With {name} the formula has too many terms; the limit is {MAX_TERMS}.")
        return [(name, tree)]

    def terms(self, name: str) -> list[Term]:
        return [self._unwrap(*one) for one in self.spelled_out(name)]

    def error_lags(self, right: list[list[str]], function: str) -> tuple[int, ...]:
        """The lags of all ar() or all ma() terms, which are taken out of the list."""
        lags = list[int]()
        for texts in [texts for texts in right if len(texts) == 1 and texts[0].startswith(f"{function}(")]:
            node = parse(name := texts[0])
            if isinstance(node, ast.Call) and called(node) == function and self.names.is_ours(function):
                if len(node.args) != 1 or node.keywords or self.names.reads_a_column(node.args[0]):
                    raise FormulaError(
                        f"{name}: write {function}(1), or {function}([1, 12]) for several lags of the errors."
                    )
                lags += self._orders(name, node.args[0], least=1)
                right.remove(texts)
        if len(set(lags)) < len(lags):
            raise FormulaError(
                f"The term {function}({max(lags, key=lags.count)}) appears twice in the formula. Keep one."
            )
        if (longest := max(lags, default=0)) > LONGEST_LAG:
            raise FormulaError(
                f"{function}({longest}): the errors' lags go up to {LONGEST_LAG}. For a longer cycle, use season()."
            )
        return tuple(sorted(lags))

    def _orders(self, name: str, node: ast.expr, least: int) -> list[int]:
        value = self.names.value(name, node)
        several = isinstance(value, list | tuple | range | pd.Index) or np.ndim(value) == 1
        orders = value if several else [value]
        if not 0 < len(orders) <= MAX_TERMS:
            raise FormulaError(f"{name} asks for {len(orders):,} lags; the limit is 1 to {MAX_TERMS} terms.")
        for k in orders:
            if isinstance(k, bool) or not isinstance(k, Integral) or int(k) < least:
                raise FormulaError(f"{name}: a lag must be a whole number of at least {least}, not {k!r}.")
        return [int(k) for k in orders]

    def _unwrap(self, name: str, node: ast.expr) -> Term:
        """Peel lag(), linear() and C() off the outside, so that all lags of one expression share its values."""
        term = Term(name, "")
        if isinstance(node, ast.Call) and called(node) == "offset" and self.names.is_ours("offset"):
            inner = self._unwrap(name, node.args[0]) if len(node.args) == len(arguments_of(node)) == 1 else None
            if inner is None or not inner.kind.provisional:
                raise FormulaError(f"{name}: offset() takes one numeric variable, as in offset(np.log(population)).")
            return replace(inner, kind=OFFSET)
        if isinstance(node, ast.Call) and called(node) == "random" and self.names.is_ours("random"):
            return self._random(name, node)
        while isinstance(node, ast.Call) and (function := called(node)) in ("lag", "linear", "C", "I"):
            extra = arguments_of(node)[1:]
            if function == "lag":
                term = replace(term, shift=term.shift + order_of(node))
            elif function == "C" and node.args and len(extra) == 1 and called(extra[0]) == "Treatment":
                baseline = list(ast.iter_child_nodes(extra[0]))[1:]
                values = (child.value if isinstance(child, ast.keyword) else child for child in baseline)
                levels = tuple(plain(self.names.value(name, v)) for v in values if isinstance(v, ast.expr))
                term = replace(term, kind=CATEGORICAL, baseline=levels[0] if levels else None)
            elif extra or not node.args:
                also = ", and optionally Treatment(baseline)" if function == "C" else ""
                raise FormulaError(f"{name}: {function}() takes one variable{also}.")
            elif function != "I":
                term = replace(term, kind=LINEAR if function == "linear" else CATEGORICAL)
            node = node.args[0]
        if isinstance(node, ast.Call) and called(node) == "cyclic" and self.names.is_ours("cyclic"):
            return self._cyclic(term, node)
        node = self.names.resolve(name, node)
        if term.kind.provisional and called(node) == "_season":
            term = replace(term, kind=CYCLIC)
        elif term.kind.provisional and called(node) == "_holiday":
            term = replace(term, kind=LINEAR)
        while isinstance(node, ast.Call) and called(node) == "lag":  # it was spelled x.shift(k)
            term, node = replace(term, shift=term.shift + order_of(node)), node.args[0]
        term = replace(term, code=ast.unparse(node))
        if not columns_in(term.code):
            raise FormulaError(f"The term {name} uses no column of the data. {missing_column(name, self.names.labels)}")
        return term

    def _random(self, name: str, node: ast.Call) -> Term:
        parts = [self._unwrap(name, part) for part in node.args]
        if not parts or node.keywords or any(part.shift or part.is_grouping or part.is_offset for part in parts):
            raise FormulaError(f"{name}: write random(g) with the column of groups, or random(g, h) for their pairs.")
        return Term(name, together([part.code for part in parts]), kind=RANDOM_LEVELS)

    def _cyclic(self, term: Term, node: ast.Call) -> Term:
        given = arguments_of(node)
        period = self.names.value(term.name, given[1]) if len(given) == 2 else None
        if isinstance(period, bool) or not isinstance(period, Real) or not 0 < float(period) < np.inf:
            raise FormulaError(f"{term.name}: write cyclic(x, period), with a period above 0 in the units of x.")
        inner = self._unwrap(term.name, given[0])
        closed = replace(term, kind=CYCLIC, period=float(period)) if term.kind.provisional else term
        return replace(closed, code=f"({inner.code}) % {float(period)!r}", shift=term.shift + inner.shift)


def _terms_and_interactions(
    reader: _Reader, right: list[list[str]]
) -> tuple[tuple[Term, ...], tuple[tuple[str, ...], ...]]:
    """Each factor once, and the names of those in each interaction. Lists of lags multiply out, and a:a is a."""
    read = {text: reader.terms(text) for text in dict.fromkeys(chain.from_iterable(right))}
    if (count := sum(math.prod(len(read[text]) for text in texts) for texts in right)) > MAX_TERMS:
        raise FormulaError(f"The formula has {count:,} terms; the limit is {MAX_TERMS}.")
    alone, factors, interactions = dict[Any, Term](), dict[str, Term](), dict[Any, tuple[str, ...]]()
    for texts in sorted(right, key=lambda texts: len(texts) > 1):
        for written in product(*(read[text] for text in texts)):
            first, *others = distinct = tuple({(term.key, term.kind): term for term in written}.values())
            if others and any(term.kind.is_offset for term in distinct):
                raise FormulaError(f"{joined(distinct)}: an offset has no coefficient that could vary.")
            if others:
                factors |= {term.name: replace(term, alone=False) for term in distinct}
                key = frozenset((term.key, term.kind) for term in distinct)
                interactions.setdefault(key, tuple(term.name for term in distinct))
            elif alone.setdefault((first.key, first.kind.is_offset), first) is not first and len(texts) == 1:
                raise FormulaError(f"The term {first.name} appears twice in the formula. Keep one.")
    names = {term.name for term in alone.values()}
    return (*alone.values(), *(t for t in factors.values() if t.name not in names)), tuple(interactions.values())


def refuse_lookahead(formula: Formula, term: Term) -> None:
    """Refuse a term that reads later rows, or the response of its own row."""
    if formula.reading(term).leads:
        raise FormulaError(
            f"{term.name} depends on later rows, as a lead or a centred window does, so predictions would use the "
            "future. If its values are known in advance, compute it as a column beforehand."
        )
    own, present = columns_of([formula.response]), {span.column for span in formula.spans(term) if not span.nearest}
    if term is not formula.response and set(own) <= present:
        lagged = f"lag({quote(own[0])}, 1)"
        raise FormulaError(f"The term {term.name} holds the response itself, at lag 0. Use {lagged} or a longer lag.")


def parse_formula(
    text: str, frame: pd.DataFrame, namespace: Mapping[str, Any], time: str | None = None, by: tuple[str, ...] = ()
) -> Formula:
    """Read a formula, resolving its names among the frame's columns and then in the namespace."""
    left, right = split_formula(text)
    reader = _Reader(Names(frame, {**vars(builtins), **DEFAULTS, **namespace}, time))
    responses = reader.terms(left)
    if len(responses) > 1 or not responses[0].kind.provisional or (responses[0].shift and "lag(" in left):
        raise FormulaError(f"The response must be one numeric series without lag(), not {left}.")
    response = responses[0]
    if response.shift:
        response = replace(response, code=f"lag({response.code}, {response.shift})", shift=0)
    if not columns_of([response]):
        raise FormulaError(f"The response {left} is the data's time, and no column to model.")
    ar, ma = reader.error_lags(right, "ar"), reader.error_lags(right, "ma")
    terms, interactions = _terms_and_interactions(reader, right)
    formula = Formula(text, response, terms, reader.names.scope, interactions=interactions, ar_lags=ar, ma_lags=ma)
    formula = with_group_terms(replace(formula, by=by))
    for term in (response, *terms):
        if not formula.reading(term).opaque:  # the others may prove to hold statistics of the sample, such as y.mean()
            refuse_lookahead(formula, term)
    return formula


def _reader_of(columns: Iterable[str], namespace: Mapping[str, Any]) -> _Reader:
    return _Reader(Names(pd.DataFrame(columns=list(columns)), {**vars(builtins), **DEFAULTS, **namespace}, None))


def term_names(text: str, namespace: Mapping[str, Any]) -> list[str]:
    """The names of the terms that a part of a formula stands for, such as ``lag(x, [1, 2]) + z``."""
    reader = _reader_of((), namespace)
    lists = (
        [[name for name, _ in reader.spelled_out(one)] for one in texts] for texts in split_formula(f"y ~ {text}")[1]
    )
    return [":".join(factors) for names in lists for factors in product(*names)]


def parse_term(text: str, columns: Iterable[str], namespace: Mapping[str, Any]) -> list[Term]:
    """An expression in some columns as a term, or as one for each lag of a list."""
    return _reader_of(columns, namespace).terms(text)
