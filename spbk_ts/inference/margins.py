"""Average marginal effects."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Array
from spbk_ts.design.variables import Change, Variable, of_column, of_term
from spbk_ts.exceptions import SPBKError
from spbk_ts.formula.syntax import columns_in
from spbk_ts.formula.terms import columns_of
from spbk_ts.inference.contrasts import Means, Scenarios
from spbk_ts.inference.effects import Question
from spbk_ts.inputs.columns import is_numeric
from spbk_ts.smoothing.covariance import CovarianceType
from spbk_ts.state import Fit

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_STEP = 1e-6  # of a variable's standard deviation


def _slope(fit: Fit, variable: Variable) -> Means | None:
    """From two small steps to the right, so that no row at a threshold jumps. None if the level has no effect."""
    terms = [term for term in variable.terms if not (term.levels or term.is_offset)]
    if not terms or not is_numeric(variable.values):
        return None
    step = _STEP * variable.known.std()
    change = Change(np.array([2 * step, step]), added=True)
    if all(len(variable.lags_of(term)) > 1 for term in terms):  # differences and growth rates are their own variables
        probe = Change(np.quantile(variable.known, [0.25, 0.75]))
        if all(not np.ptp(variable.term_values(term, probe, variable.design.rows.array[-1:])) for term in terms):
            return None
    return Scenarios(fit, variable, terms, on_link=False).means(change).against_last().times(1 / step)


def _rows_of(fit: Fit, variable: Variable) -> Iterator[tuple[list[str], Means]]:
    if (slope := _slope(fit, variable)) is not None:
        yield [variable.name], slope
    elif any(term.is_grouping for term in variable.terms):
        return
    elif (factor := variable.factor) is not None:
        names = [f"{factor.name if len(variable.terms) == 1 else variable.name}[T.{v}]" for v in factor.levels[1:]]
        differences, _ = Question.of(fit, variable, None, None, "response").contrast(pd.Index(factor.levels[1:]))
        yield names, differences
    elif is_numeric(variable.values) or isinstance(variable.values, pd.Categorical):
        nearest = sorted((t for t in variable.terms if not t.is_offset), key=lambda term: -term.shift)
        for term in {term.code: term for term in nearest}.values():
            if columns_of([term])[0] == variable.column or len(columns_in(term.code)) == 1:
                own = of_term(term, fit.formula, fit.design, term.name)
                yield from _rows_of(fit, own) if own is not None and own.column != variable.column else ()


class MarginalEffects:
    """Average marginal effects on the scale of the response, from `SPBKResults.get_margeff`.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : ndarray
        The estimates, their standard errors, and the tests that they are zero, in the order of `summary_frame`.
    """

    def __init__(self, name: str, names: list[str], parts: list[Means], cov_type: CovarianceType) -> None:
        self._name, self._names, self._cov_type = name, names, cov_type
        self.margeff = np.concatenate([part.estimate for part in parts])
        self.margeff_se = np.concatenate([part.interval.std_err for part in parts])
        self._centre = self.margeff - np.concatenate([part.bias for part in parts])
        with np.errstate(divide="ignore", invalid="ignore"):  # data without noise
            self.tvalues = self._centre / self.margeff_se
        self.pvalues = cov_type.pvalues(self.tvalues)

    def __repr__(self) -> str:
        return str(self.summary())

    def conf_int(self, alpha: float = 0.05) -> Array:
        """A row of lower and upper limits for each. As for a curve, they are centred on the estimate less its bias."""
        quantile = self._cov_type.quantile(arguments.probability("alpha", alpha))
        return self._centre[:, None] + quantile * np.outer(self.margeff_se, [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each variable, under statsmodels' column names."""
        columns = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        values = np.column_stack([self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)])
        return pd.DataFrame(values, self._names, columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same as a table."""
        from spbk_ts.tables import Report, estimates_block  # statsmodels is slow to import

        title, frame = f"Average marginal effects on {self._name}", self.summary_frame(alpha)
        notes = ["A slope is that of a lasting change, at all lags. A level of a factor is compared with its baseline."]
        if (self._centre != self.margeff).any():
            notes.append("For a curve, z and the limits are centred on the estimate less its smoothing bias.")
        return Report([estimates_block(self._names, frame.to_numpy(), "dy/dx", self._cov_type.df, alpha, title)], notes)


def marginal_effects(fit: Fit) -> MarginalEffects:
    variables = (of_column(name, fit.formula, fit.design) for name in columns_of(fit.formula.terms))
    rows = [row for variable in variables for row in _rows_of(fit, variable)]
    if not rows:
        raise SPBKError("The model has no variable with a slope. For a trend or a season, use component(derivative=1).")
    names = [name for own, _ in rows for name in own]
    return MarginalEffects(fit.formula.response.name, names, [means for _, means in rows], fit.estimate.cov_type)
