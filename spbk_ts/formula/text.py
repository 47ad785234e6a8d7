"""Splitting a formula's text into its response and terms, as patsy spells them."""

import ast
import math
import re
from contextlib import suppress
from functools import lru_cache

from patsy import EvalFactor, ModelDesc, PatsyError

from spbk_ts.exceptions import FormulaError
from spbk_ts.formula.syntax import parse

MAX_TERMS = 500
QUOTING = 'Write a name with spaces or symbols as Q("name").'
ALLOWED = (
    "The model is an intercept plus a sum of terms: smooth ones such as lag(y, 1), linear(x), C(g) and x:linear(z)."
)
_MOST_EXPANDED = 10 * MAX_TERMS  # before repeats and subtracted terms are taken out
_REMEMBERED = 1_024  # texts, since patsy takes as long to read one as a small fit takes for a curve
_GROUP = 40  # patsy recurses once for each plus sign, so a long sum is given to it in brackets of this many terms


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """The pieces between those separators that are outside all brackets and quotes."""
    pieces, depth, quoted = [""], 0, ""
    for mark in text:
        if quoted or mark in "\"'":
            quoted = "" if mark == quoted else quoted or mark
        else:
            depth += (mark in "([{") - (mark in ")]}")
        if not quoted and depth == 0 and mark == separator:
            pieces.append("")
        else:
            pieces[-1] += mark
    return pieces


def _has_number(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return any(map(_has_number, ast.iter_child_nodes(node)))
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float)


def _is_arithmetic(piece: str) -> bool:
    """Whether text such as 100 * x computes with a number, which patsy would refuse or take for something else."""
    try:
        tree = parse(piece.strip())
    except (SyntaxError, RecursionError):
        return False
    return not isinstance(tree, ast.Constant) and _has_number(tree)


def _expanded_count(text: str) -> int:
    """At most how many terms patsy makes of a right side. It has no limit of its own, and a * b * ... doubles."""
    text = text.strip()
    for separator in "+*/:":
        if len(parts := split_outside_brackets(text, separator)) > 1 and (separator != "*" or "" not in parts):
            counts = [_expanded_count(part) for part in parts]
            if separator == "*":
                return math.prod(count + 1 for count in counts) - 1
            return math.prod(counts) if separator == ":" else sum(counts)
    return _expanded_count(text[1:-1]) if text.startswith("(") and text.endswith(")") else 1


def _describe(text: str, left: str, summands: list[str]) -> ModelDesc:
    pieces = summands
    if len(pieces) > _GROUP and all(len(split_outside_brackets(piece, "-")) == 1 for piece in pieces):
        pieces = [f"({'+'.join(pieces[k : k + _GROUP])})" for k in range(0, len(pieces), _GROUP)]
    try:
        return ModelDesc.from_formula(f"{left}~{'+'.join(pieces)}")
    except (PatsyError, SyntaxError, AssertionError, RecursionError) as error:
        reason = getattr(error, "message", None) or "it is not valid syntax, or is nested too deeply"
        sums = [piece.strip() for piece in summands if _is_arithmetic(piece)]
        advice = f"Put arithmetic inside I(), as in I({sums[0]})." if sums else QUOTING
        raise FormulaError(f"The formula {text!r} cannot be read: {reason}. {advice}") from None


def split_formula(text: str) -> tuple[str, list[list[str]]]:
    """The response, and the factors of each term."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as 'y ~ lag(y, 1) + x', not {type(text).__name__}.")
    response, terms = _split(text)
    return response, [list(factors) for factors in terms]


@lru_cache(maxsize=_REMEMBERED)
def spelling(code: str) -> str:
    """A factor's code as patsy writes it."""
    return str(EvalFactor(code).code)


@lru_cache(maxsize=_REMEMBERED)
def _split(text: str) -> tuple[str, tuple[tuple[str, ...], ...]]:
    *before, right = split_outside_brackets(" ".join(text.splitlines()), "~")
    left, summands = "~".join(before), split_outside_brackets(right, "+")
    if len(summands) > MAX_TERMS + 1:
        raise FormulaError(f"The formula has {len(summands):,} terms; the limit is {MAX_TERMS}.")
    with suppress(RecursionError):  # patsy will say so
        if (count := _expanded_count(right)) > _MOST_EXPANDED:
            raise FormulaError(f"The formula multiplies out to about {count:,} terms; the limit is {MAX_TERMS}.")
    computed = _is_arithmetic(left)
    description = _describe(text, f"I({left})" if computed else left, summands)
    responses, terms = (
        [[f.code for f in t.factors] for t in side] for side in (description.lhs_termlist, description.rhs_termlist)
    )
    if len(responses) != 1 or len(responses[0]) != 1:
        raise FormulaError("The formula needs exactly one response left of ~. Put arithmetic inside I(...).")
    if [] not in terms:
        raise FormulaError(f"The intercept cannot be removed, since the components are centred. {ALLOWED}")
    seen = set[str]()
    for piece in (re.sub(r"""("[^"]*"|'[^']*')|\s""", r"\1", summand) for summand in summands):
        if re.search(r"\*\*\d+$", piece):
            raise FormulaError(f"In a formula, {piece} is no power: write I({piece}). A smooth term needs none.")
        if piece in seen - {"", "1"}:  # patsy drops repeats without a word
            raise FormulaError(f"The term {piece} appears twice in the formula. Keep one.")
        seen.add(piece)
    return spelling(left.strip()) if computed else responses[0][0], tuple(map(tuple, filter(None, terms)))
