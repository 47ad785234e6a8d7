"""The arguments of `fit`, checked and matched to the terms."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.builder import Design
from spbk_ts.design.checks import Sample
from spbk_ts.exceptions import SPBKError
from spbk_ts.formula.formula import Formula, find_curves
from spbk_ts.smoothing.grid import distinct_values
from spbk_ts.smoothing.kernels import KERNELS
from spbk_ts.smoothing.methods import METHODS
from spbk_ts.smoothing.options import Options, TermOptions
from spbk_ts.smoothing.spline.system import MAX_KNOTS
from spbk_ts.timeline.steps import Steps

_LEAST_DF_RESID = 10


class _Usual(str):
    """A default that reads as its text, but can be told from the same text when a caller gives that."""


USUAL_COVARIANCE: Any = _Usual("HC")  # which in a panel is "cluster"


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


def _df(value: Any) -> float:
    if (df := arguments.number("df", value, above=0)) < 1 or df > MAX_KNOTS:
        raise SPBKError(f"df must be from 1, which gives a line, to {MAX_KNOTS}; not {df:g}.")
    return df


def _check_cov_kwds(cov_type: str, cov_kwds: Any, panel: bool) -> None:
    key = {"HAC": "maxlags", "cluster": "groups"}.get(cov_type)
    if cov_kwds is not None and (not isinstance(cov_kwds, Mapping) or set(cov_kwds) - {key}):
        raise SPBKError(
            "cov_kwds takes only {'maxlags': k}, together with cov_type='HAC', or {'groups': column}, together with "
            "cov_type='cluster'."
        )
    if cov_type == "cluster" and (cov_kwds or {}).get("groups") is None and not panel:
        raise SPBKError("cov_type='cluster' needs the clusters, as in cov_kwds={'groups': 'region'}.")


def groups_in(fit_options: Mapping[str, Any]) -> Any:
    """The clusters among the arguments of `fit`, once these were checked; or None."""
    return (fit_options.get("cov_kwds") or {}).get("groups")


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
    cov_type: str | None = USUAL_COVARIANCE,
    cov_kwds: Mapping[str, Any] | None = None,
    reweight: bool = True,
    df: Any = None,
    debias: bool = True,
    **unknown: Any,
) -> Options:
    """Check the arguments of `SPBK.fit`."""
    if unknown:
        raise TypeError(f"{next(iter(unknown))!r} is no argument of this function, nor of SPBK.fit.")
    arguments.one_of("method", method, METHODS)
    arguments.one_of("kernel", kernel, KERNELS)
    if cov_type is USUAL_COVARIANCE or cov_type is None:
        cov_type = "cluster" if formula.by else "HC"
    arguments.one_of("cov_type", cov_type, ("HC", "HAC", "nonrobust", "cluster"))
    degree = METHODS[method].degree if degree is None else degree
    arguments.one_of("degree", degree, (0, 1))
    if knot_constant is not None:
        knot_constant = arguments.number("knot_constant", knot_constant, above=0, below=1e6)
    _check_cov_kwds(cov_type, cov_kwds, bool(formula.by))
    maxlags = (cov_kwds or {}).get("maxlags")
    maxlags = None if maxlags is None else arguments.whole("maxlags", maxlags, least=0)
    terms = list(
        map(
            TermOptions,
            _by_term(knots, formula, _knots),
            _by_term(bandwidth, formula, lambda value: arguments.number("bandwidth", value, above=0)),
            _by_term(support, formula, _support),
            _by_term(df, formula, _df),
        )
    )
    for term, chosen in zip(formula.smooth, terms, strict=True):
        if chosen.df is not None and chosen.bandwidth is not None:
            raise SPBKError(f"df and bandwidth each set how flexible {term.name} is. Give only one of them.")
    return Options(
        method,
        kernel,
        int(degree),
        knot_constant,
        cov_type,
        maxlags,
        terms,
        arguments.flag("reweight", reweight),
        arguments.flag("debias", debias),
    )


def check_df(sample: Sample, options: Options) -> None:
    """Refuse degrees of freedom that the rows, a predictor's values or its knots cannot give."""
    given, total = sample.predictors, sum(chosen.df or 0 for chosen in options.terms)
    for j, (term, chosen) in enumerate(zip(sample.formula.smooth, options.terms, strict=True)):
        if chosen.df is None:
            continue
        if chosen.df >= (values := len(distinct_values(given.support(j)))):
            raise SPBKError(
                f"{term.name} has {values} distinct values, so its df can be at most {values - 1}, not {chosen.df:g}."
            )
        if (
            chosen.knots is not None
            and chosen.df > (knots := chosen.knots if isinstance(chosen.knots, int) else len(chosen.knots)) + 1
        ):
            raise SPBKError(
                f"{knots} knots give {term.name} at most {knots + 1} df, not {chosen.df:g}. Leave the knots to the fit."
            )
    if total and total + len(sample.formula.coefficient_names) > given.count - _LEAST_DF_RESID:
        raise SPBKError(f"df adds up to {total:g}, which leaves too few of the {given.count} rows for the errors.")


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
