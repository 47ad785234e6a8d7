"""The model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import pandas as pd

from spbk_ts import arguments
from spbk_ts._typing import Seed
from spbk_ts.design.arrays import array_formula, combine_in_time
from spbk_ts.design.builder import Design
from spbk_ts.design.checks import SPARE_ROWS, Sample, check_sample
from spbk_ts.design.dependence import for_fitting, with_groups
from spbk_ts.design.prepare import read_sample
from spbk_ts.design.response import with_weights
from spbk_ts.design.settings import USUAL_COVARIANCE, groups_in, make_options
from spbk_ts.design.variables import find_variable
from spbk_ts.exceptions import DataError, FormulaError, LookaheadWarning, warn
from spbk_ts.families import Family, read_family
from spbk_ts.forecasting.backtest import Backtest
from spbk_ts.forecasting.backtest.forecasters import Plan
from spbk_ts.forecasting.backtest.runner import Schedule, backtest_model, origins_from
from spbk_ts.forecasting.impulse import ImpulseResponse
from spbk_ts.forecasting.projections import local_projections
from spbk_ts.forecasting.shocks import read_shocks
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.inverse import driven_columns, with_given
from spbk_ts.formula.parser import parse_formula
from spbk_ts.formula.scope import caller_namespace
from spbk_ts.inference.cautions import warn_about
from spbk_ts.inputs.columns import same
from spbk_ts.inputs.frames import as_frame, column_key
from spbk_ts.results import SPBKResults
from spbk_ts.smoothing.kernels import KernelName
from spbk_ts.state import fit_sample
from spbk_ts.storage.pickles import model_fields, model_from
from spbk_ts.timeline.long_frames import read_by, time_column_of, with_key_columns
from spbk_ts.timeline.source import time_name, with_time


class SPBK:
    """The nonlinear additive autoregression Y = c + Σ m(X) + σ(X) ε of Wang and Yang (2007).

    Parameters
    ----------
    endog : array_like
        The series to model.
    exog : array_like, optional
        Outside variables, one a column. Each enters at lag 0.
    lags : int or list of int, optional
        The response's own lags: an order, or a list.
    time : label or array_like, optional
        The column of `endog` or `exog` that holds the dates, or the dates themselves.
    family, weights : optional
        As for `from_formula`.

    See Also
    --------
    SPBK.from_formula : The same model from a formula, which allows much more.

    Examples
    --------
    >>> from spbk_ts import SPBK
    >>> from spbk_ts.simulation import example_6_1
    >>> data = example_6_1().simulate(500, rng=0)
    >>> results = SPBK(data["y"], lags=[2, 3]).fit()
    >>> list(results.terms)
    ['lag(y, 2)', 'lag(y, 3)']
    """

    _given: tuple[pd.DataFrame, str | None] | None = None  # a baseline, or clusters, may need more of its columns
    _spare_rows = SPARE_ROWS
    _index: pd.Index  # of the caller's data, before a column of dates took its place

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        lags: int | Sequence[int] | None = None,
        *,
        time: Any = None,
        family: Any = None,
        weights: Any = None,
    ) -> None:
        frame, column = combine_in_time(endog, exog, time)
        named = [label for label in frame.columns[1:] if isinstance(weights, str) and label == weights]
        formula, (frame, weights) = array_formula(frame.drop(columns=named), lags), with_weights(frame, weights)
        self._index = frame.index
        self._read(formula, frame, column, {}, read_family(family), weights)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        by: Any = None,
        time: Any = None,
        family: Any = None,
        weights: Any = None,
        namespace: Mapping[str, Any] | None = None,
    ) -> SPBK:
        """Make the model from a formula such as ``"y ~ lag(y, [1, 2]) + x + linear(z) + C(month)"``.

        Parameters
        ----------
        formula : str
            Each term is a smooth component, unless it is inside ``linear()`` or is categorical. ``ar()`` and
            ``ma()`` give the lags of the errors' ARMA process.
        data : DataFrame or Series
            Of pandas, polars or Arrow. An unnamed Series is called y.
        by : label or list of labels, optional
            The columns or index levels that tell the series of a panel apart. One model is fitted to them all, with
            lags taken within each. ``C()`` of that column gives each a fixed level, and ``random()`` a shrunken one.
        time : label, optional
            The column that holds the dates. Without it, the index does.
        family : str or statsmodels family, optional
            "gaussian" (the default), "poisson", "negative_binomial" (whose alpha is estimated), "binomial" or "gamma"
            (with a log link). statsmodels' objects bring their own link and alpha.
        weights : label or array_like, optional
            Precision weights, as in WLS and in GLM's `var_weights`. A row of weight 0 serves only as a lag.
        namespace : mapping, optional
            Functions and constants that the formula uses, besides the caller's own variables.

        Examples
        --------
        >>> from spbk_ts import SPBK
        >>> from spbk_ts.simulation import example_6_1
        >>> data = example_6_1().simulate(500, rng=0)
        >>> SPBK.from_formula("y ~ linear(lag(y, 1)) + lag(y, [2, 3])", data).fit().params.index.tolist()
        ['Intercept', 'linear(lag(y, 1))']
        """
        model = cls.__new__(cls)
        frame, weights = with_weights(as_frame(data), weights)
        names = {**caller_namespace(), **(namespace or {})}
        model._index, keys = frame.index, () if by is None else tuple(map(column_key, read_by(by)))
        frame = with_key_columns(frame, keys)
        time = time_column_of(frame, keys) if keys and time is None else time
        model._read(formula, *with_time(frame, time), names, read_family(family), weights, keys)
        return model

    def _read(
        self,
        formula: str,
        frame: pd.DataFrame,
        time: str | None,
        namespace: Mapping[str, Any],
        family: Family,
        weights: str | None,
        by: tuple[str, ...] = (),
    ) -> None:
        self._given = frame.copy(deep=False), time
        parsed = parse_formula(formula, frame, namespace, time_name(frame, time), by)
        parsed = replace(parsed, family=family, weights=weights)
        self._sample, message = read_sample(parsed, frame, time)
        self._formula, self._design = self._sample.formula, self._sample.design
        if message:
            warn(message, LookaheadWarning)

    @classmethod
    def _of(cls, formula: Formula, design: Design) -> SPBK:
        model = cls.__new__(cls)
        model._formula, model._design = formula, design
        return model

    @cached_property
    def _sample(self) -> Sample:
        return check_sample(self._formula, self._design, spare_rows=self._spare_rows)

    @property
    def formula(self) -> str:
        """The formula as it was written, or as the arguments imply it."""
        return self._formula.text

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._formula.response.name

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return self._formula.param_names

    def __repr__(self) -> str:
        return f"<SPBK: {self.formula}, nobs={self._design.nobs}>"

    def __getstate__(self) -> dict[str, Any]:
        return model_fields(self._formula, self._design) | {"spare_rows": self._spare_rows}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self._formula, self._design = model_from(fields)
        self._spare_rows = fields.get("spare_rows", SPARE_ROWS)

    def __deepcopy__(self, memo: Any = None) -> SPBK:
        model = SPBK.__new__(SPBK)
        vars(model).update(vars(self))  # nothing in it ever changes, and this keeps the caller's functions
        return model

    __copy__ = __deepcopy__

    def fit(
        self,
        method: Literal["adaptive", "paper"] = "adaptive",
        *,
        knots: Any = None,
        knot_constant: float | None = None,
        kernel: KernelName = "quartic",
        degree: Literal[0, 1] | None = None,
        bandwidth: Any = None,
        support: Any = None,
        cov_type: Literal["HC", "HAC", "nonrobust", "cluster"] = USUAL_COVARIANCE,
        cov_kwds: Mapping[str, Any] | None = None,
        reweight: bool = True,
        df: Any = None,
        debias: bool = True,
    ) -> SPBKResults:
        """Fit a spline pilot of all components, then a kernel smoother of each.

        `knots`, `bandwidth`, `support` and `df` take one value for all terms, or a mapping by term.

        Parameters
        ----------
        method : {"adaptive", "paper"}
            "paper" is the estimator as published. The default is more accurate, and its intervals cover.
        knots : int or sequence of float, optional
            The number of interior knots of the pilot, or their positions. Without it, the default method adds
            knots, jumps and kinks as the data call for them.
        knot_constant : float, optional
            The paper's c in N = c n^(2/5) log n, by default 0.5. Under the default method the usual number of
            knots is multiplied by c / 0.5, and kept.
        kernel : {"quartic", "epanechnikov", "triweight", "triangular"}
            The kernel of the second stage.
        degree : {0, 1}, optional
            Nadaraya–Watson, the paper's choice, or local linear, the default's.
        bandwidth : float, optional
            A fixed half-width for the kernel.
        support : pair of float, optional
            Rows with a predictor outside it are dropped. It is also the range of the paper's cells.
        cov_type : {"HC", "HAC", "nonrobust", "cluster"}
            Standard errors that are robust to heteroscedasticity; to autocorrelation as well; to neither; or to any
            correlation within clusters. In a panel the default is "cluster", by series, and "HAC" is Driscoll and
            Kraay's estimator.
        cov_kwds : mapping, optional
            ``{"maxlags": k}`` sets the truncation lag of HAC. By default the residuals choose it. ``{"groups": g}``
            gives the clusters: a column's name, or a value for each row; or a list of two, to cluster both ways.
        reweight : bool
            False never weights the rows by their estimated volatility. The paper's method never does, and under a
            family the weights follow from the mean.
        df : float, optional
            Fixes a curve's degrees of freedom, for the other terms' estimates too. 1 gives a line.
        debias : bool
            In a panel with fixed levels, correct the bias that short series cause in the response's own lags, and
            under a family such as the binomial in all terms.

        Warns
        -----
        NarrowIntervalWarning
            If the paper's interval (2.13) is much too narrow for these data.
        ConvergenceWarning
            If a term separates the zeros from the other responses, the fit does not converge, or the errors seem to
            have a unit root.
        """
        options = make_options(
            self._sample.formula,
            method,
            knots=knots,
            knot_constant=knot_constant,
            kernel=kernel,
            degree=degree,
            bandwidth=bandwidth,
            support=support,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            reweight=reweight,
            df=df,
            debias=debias,
        )
        state = fit_sample(self._clustered(groups_in({"cov_kwds": cov_kwds})), options)
        warn_about(state.fit)
        return SPBKResults(state, self)

    def _clustered(self, groups: Any) -> Sample:
        """The sample, with these clusters if there are any."""
        if groups is None:
            return self._sample
        frame = self._design.table.frame() if self._given is None else self._given[0].set_axis(self._index)
        formula, design = with_groups(self._sample.formula, self._sample.design, frame, groups)
        return replace(
            self._sample,
            formula=formula,
            design=design,
            predictors=for_fitting(formula, design, self._sample.predictors),
        )

    def local_projections(
        self, variable: str, steps: int, shock: Any = 1.0, *, cumulative: bool = False, **fit_options: Any
    ) -> ImpulseResponse:
        """Impulse responses by Jordà's (2005) method: this formula, with the response led by each step.

        The response at a step is the average change that adding the shock to the variable makes. The other lags of
        the variable are controls. Terms of the calendar and offsets are led too, and ``ar()`` and ``ma()`` left out.

        Parameters
        ----------
        variable : str
            What is shocked, as for `SPBKResults.effect`. It may be the response, if the formula has its lags.
        steps : int
            The last horizon. The shock itself is horizon 0.
        shock : float or list of float
            In the variable's units.
        cumulative : bool
            Project the sum of the responses up to each step.
        **fit_options
            Arguments of `fit`. Here the defaults are ``cov_type="HAC"``, since the leads overlap (a panel's clusters
            allow for that already), and ``reweight=False``, since the average is over all rows alike.
        """
        fit_options.setdefault("cov_type", "cluster" if self._formula.by else "HAC")
        fit_options.setdefault("reweight", False)
        options = make_options(self._sample.formula, **fit_options)
        sample = self._clustered(groups_in(fit_options))
        shocked = find_variable(variable, sample.formula, sample.design, caller_namespace())
        steps, cumulative = arguments.whole("steps", steps, least=0), arguments.flag("cumulative", cumulative)
        return local_projections(sample, shocked, options, steps, read_shocks(shock), cumulative)

    def _baseline(self, formula: str, level: bool) -> Sample:
        """Another formula on the data that this model was given; after loading, on the columns that it kept."""
        own, table = self._formula, self._design.table
        frame, time = self._given or (table.frame(), table.timeline.column)
        other = SPBK.__new__(SPBK)
        names = {
            name: own.scope.lookup(name) for name in (*own.scope.constants, *own.scope.libraries, *own.scope.objects)
        }
        other._read(formula, frame, time, {**caller_namespace(), **names}, own.family, own.weights, own.by)
        responses = [
            driven_columns(with_given(f)) if level else f.response.written or f.response.code
            for f in (own, other._formula)
        ]
        if responses[0] != responses[1]:
            raise FormulaError(f"The baseline must forecast {own.response.name} too; or, with level=True, its column.")
        theirs = other._design.table
        shared = (
            same(column, theirs.columns[name]) for name, column in table.columns.items() if name in theirs.columns
        )
        if len(theirs) != len(table) or not all(shared):
            raise DataError("The data have changed since the model was made from them. Make it again.")
        return other._sample

    def backtest(
        self,
        start: Any,
        steps: int = 1,
        *,
        refit: bool | int = True,
        window: int | None = None,
        level: bool = False,
        baseline: str | None = None,
        alpha: float = 0.05,
        paths: int = 1_000,
        n_jobs: int | None = None,
        progress: bool = True,
        rng: Seed = 0,
        **fit_options: Any,
    ) -> Backtest:
        """Forecast the later part of the data from rolling origins, beside a baseline and a naive forecast.

        Each fit sees only earlier rows. Outside variables take their actual future values.

        Parameters
        ----------
        start : label, int or float
            The first date to forecast. A number that is not in the index is a row's position, or a share of the
            rows such as 0.75. A panel's series are all forecast from the same dates, which are counted for rows.
        steps : int
            Forecast 1 to `steps` steps ahead from each origin.
        refit : bool or int
            Fit again at every origin, never after the first, or at every so many origins.
        window : int, optional
            Fit on this many of the latest rows, instead of on all earlier ones.
        level : bool
            If the response is a transform such as ``np.log(y)``, judge forecasts of y itself.
        baseline : str, optional
            A formula to compare with. The default is a linear regression on the same terms, with dummies or
            harmonics for a season. Either has the model's family and weights.
        alpha, paths, rng
            The intervals' level, and the simulation behind them.
        n_jobs : int, optional
            The number of joblib workers. The numbers do not depend on it.
        progress : bool
            Show a progress bar.
        **fit_options
            Arguments of `fit`.
        """
        level = arguments.level(level)
        other = None if baseline is None else self._baseline(baseline, level)
        options = make_options(self._sample.formula, **fit_options)
        plan = Plan.of(self._clustered(groups_in(fit_options)), steps, window, alpha, paths, level)
        return backtest_model(
            plan, options, other, Schedule.of(origins_from(plan, start), refit, n_jobs, progress, rng)
        )
