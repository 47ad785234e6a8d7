"""Tests of linear restrictions on the coefficients, by statsmodels' own methods."""

import re
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from spbk_ts.exceptions import SPBKError
from spbk_ts.state import Fit


def df_resid(fit: Fit) -> float:
    return max(fit.design.nobs - fit.estimate.df_model - 1, 1)


def _respelled(restrictions: Any, names: list[str]) -> Any:
    """Text with the names of the coefficients as `params` has them, whatever its spaces."""
    if isinstance(restrictions, list) and all(isinstance(one, str) for one in restrictions):
        return [_respelled(one, names) for one in restrictions]
    if not isinstance(restrictions, str):
        return restrictions
    by_letters = {"".join(name.split()): name for name in sorted(names, key=len, reverse=True)}
    pattern = "|".join(r"\s*".join(map(re.escape, letters)) for letters in by_letters)
    return re.sub(pattern, lambda found: by_letters["".join(found.group().split())], restrictions)


def _run(fit: Fit, method: str, restrictions: Any, **options: Any) -> Any:
    from statsmodels.base.model import LikelihoodModelResults

    names, found = fit.formula.param_names, fit.estimate
    model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names), exog_names=names)
    results = LikelihoodModelResults(model, found.params, found.params_covariance)
    results.use_t, results.df_resid = (
        found.cov_type.df < np.inf,
        found.cov_type.df if found.cov_type.df < np.inf else df_resid(fit),
    )
    try:
        return partial(getattr(results, method), **options)(_respelled(restrictions, names))
    except MemoryError:
        raise
    except Exception as error:  # patsy, formulaic and NumPy each have their own
        reason = getattr(error, "message", None) or str(error).splitlines()[0]
        shown = ", ".join(names[:12]) + ", ..." * (len(names) > 12)
        curves = " A curve has no coefficient: use test_component." * bool(fit.formula.smooth)
        raise SPBKError(f"The restrictions cannot be read: {reason}. The coefficients are: {shown}.{curves}") from None


def t_test(fit: Fit, restrictions: Any, cov_p: Any, use_t: bool | None) -> Any:
    return _run(fit, "t_test", restrictions, cov_p=cov_p, use_t=use_t)


def wald_test(
    fit: Fit, restrictions: Any, cov_p: Any, invcov: Any, use_f: bool | None, df_constraints: int | None, scalar: bool
) -> Any:
    """Under HAC the default is an F test, which allows for the error of the covariance."""
    from statsmodels.stats.contrast import ContrastResults

    cov_type = fit.estimate.cov_type
    options = {"cov_p": cov_p, "invcov": invcov, "df_constraints": df_constraints, "scalar": scalar}
    plain = _run(fit, "wald_test", restrictions, use_f=False, **options)
    if not (cov_type.df < np.inf or fit.options.cov_type == "HAC" if use_f is None else use_f):
        return plain
    count = int(plain.df_denom)  # where statsmodels keeps those of a chi-square
    factor, df = cov_type.as_f(count, fit.design.nobs, df_resid(fit))
    return ContrastResults(F=factor * plain.statistic, df_denom=df, df_num=count)
