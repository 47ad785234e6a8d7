"""The arguments of `fit`, checked and matched to the terms."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.builder import Design
from spbk_ts.exceptions import SPBKError
from spbk_ts.formula.formula import Formula, find_curves
from spbk_ts.smoothing.kernels import KERNELS
from spbk_ts.smoothing.methods import METHODS
from spbk_ts.smoothing.options import Options, TermOptions
from spbk_ts.timeline.steps import Steps


def _knots(value: Any) -> int | Array:
    if not isinstance(value, list | tuple | range) and np.ndim(value) == 0:
        return arguments.whole("knots", value)
    if not 0 < len(value) <= 65_000:
        raise SPBKError("knots must be a count, or from 1 to 65,000 positions.")
    return np.unique([arguments.number("A knot's position", position) for position in value])


def _support(value: Any) -> tuple[float, float]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise SPBKError(f"support must be a pair (low, high), or a mapping of terms to pairs, not {value!r}.")
    low = arguments.number("The lower end of support", value[0])
    return low, arguments.number("The upper end of support", value[1], above=low)


def _by_term(value: Any, formula: Formula, check: Callable[[Any], Any]) -> list[Any]:
    """One value, or a mapping or Series by term, as a checked value for each smooth term."""
    if not hasattr(value, "items"):
        return [None if value is None else check(value)] * len(formula.smooth)
    found = [(find_curves(name, formula), check(entry)) for name, entry in value.items() if entry is not None]
    given = {j: entry for curves, entry in sorted(found, key=lambda pair: -len(pair[0])) for j in curves}
    return [given.get(j) for j in range(len(formula.smooth))]


def make_options(
    formula: Formula,
    method: str = "adaptive",
    *,
    knots: Any = None,
    knot_constant: float | None = None,
    kernel: str = "quartic",
    degree: int | None = None,
    bandwidth: Any = None,
    support: Any = None,
    cov_type: str = "HC",
    cov_kwds: Mapping[str, Any] | None = None,
    reweight: bool = True,
    **unknown: Any,
) -> Options:
    """Check the arguments of `SPBK.fit`."""
    if unknown:
        raise TypeError(f"{next(iter(unknown))!r} is no argument of this function, nor of SPBK.fit.")
    arguments.one_of("method", method, METHODS)
    arguments.one_of("kernel", kernel, KERNELS)
    arguments.one_of("cov_type", cov_type, ("HC", "HAC"))
    degree = METHODS[method].degree if degree is None else degree
    arguments.one_of("degree", degree, (0, 1))
    if knot_constant is not None:
        knot_constant = arguments.number("knot_constant", knot_constant, above=0, below=1e6)
    if cov_kwds and (cov_type != "HAC" or not isinstance(cov_kwds, Mapping) or set(cov_kwds) != {"maxlags"}):
        raise SPBKError("cov_kwds takes only {'maxlags': k}, together with cov_type='HAC'.")
    maxlags = arguments.whole("maxlags", cov_kwds["maxlags"], least=0) if cov_kwds else None
    terms = map(
        TermOptions,
        _by_term(knots, formula, _knots),
        _by_term(bandwidth, formula, lambda value: arguments.number("bandwidth", value, above=0)),
        _by_term(support, formula, _support),
    )
    return Options(
        method, kernel, int(degree), knot_constant, cov_type, maxlags, list(terms), arguments.flag("reweight", reweight)
    )


def carry_over(options: Options, old: Formula, new: Formula) -> Options:
    """The same options for a formula whose smooth terms may differ, as they can on other data."""
    pairs = list(zip(old.smooth, options.terms, strict=True))
    by_name = {term.group: chosen for term, chosen in pairs} | {term.name: chosen for term, chosen in pairs}
    return replace(options, terms=[by_name.get(t.name) or by_name.get(t.group, TermOptions()) for t in new.smooth])


def within_support(design: Design, formula: Formula, options: Options) -> Design:
    """The design without the rows that lie outside a term's support; the same object if there are none."""
    inside = np.ones(design.nobs, dtype=bool)
    for term, chosen in zip(formula.smooth, options.terms, strict=True):
        if chosen.support is not None:
            x = design.column(term)
            inside &= (x >= chosen.support[0]) & (x <= chosen.support[1])
    if inside.all():
        return design
    if not inside.any():
        raise SPBKError("No row lies within the support. It is given in the data's own units.")
    return replace(design, rows=Steps.of(design.rows.array[inside]))
