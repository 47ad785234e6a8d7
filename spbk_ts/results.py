"""The results of a fit."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from spbk_ts import arguments, state
from spbk_ts._typing import Seed
from spbk_ts.applying import applied
from spbk_ts.design import prepare
from spbk_ts.design.arrays import with_exog
from spbk_ts.design.builder import Design
from spbk_ts.design.new_data import NewData
from spbk_ts.design.new_panel import NewPanel, new_rows
from spbk_ts.design.sample_statistics import with_scales_of_new_series
from spbk_ts.design.table import Table
from spbk_ts.design.variables import Variable, find_variable
from spbk_ts.exceptions import DataError, SPBKError, warn
from spbk_ts.forecasting.forecast import PATHS, USUAL_PATHS, Forecast, make_forecast
from spbk_ts.forecasting.impulse import Experiment, ImpulseResponse, impulse_responses
from spbk_ts.forecasting.many import panel_forecast, usual_paths
from spbk_ts.forecasting.panel_impulse import panel_responses
from spbk_ts.formula.formula import find, find_curves, find_smooth, group_term_names
from spbk_ts.formula.scope import caller_namespace
from spbk_ts.inference import glr, oracle, residuals, wald
from spbk_ts.inference.additivity import additivity_frame
from spbk_ts.inference.cautions import warn_about
from spbk_ts.inference.effects import Question
from spbk_ts.inference.groups import find_group_term
from spbk_ts.inference.intervals import component_frame
from spbk_ts.inference.margins import MarginalEffects, marginal_effects
from spbk_ts.inference.oracle import Truth
from spbk_ts.inference.prediction import Prediction, levels_at, predicted_level, rows_of, volatility_at
from spbk_ts.inference.time_scales import read_at
from spbk_ts.report import component_plots, effect_plots, residual_plots, volatility_plot
from spbk_ts.storage import files, pickles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary
    from statsmodels.stats.contrast import ContrastResults


class SPBKResults:
    """A fitted additive autoregression. Made by `SPBK.fit` and `SPBKResults.load`."""

    def __init__(self, fitted: state.State, model: Any = None) -> None:
        self._state, self._fit, self._model = fitted, fitted.fit, model

    def __repr__(self) -> str:
        return f"<SPBKResults: {self.formula}, method={self.method!r}, nobs={self.nobs}>"

    # What was fitted

    @property
    def formula(self) -> str:
        """The formula as it was written."""
        return self._fit.formula.text

    @property
    def model(self) -> Any:
        """The `SPBK` model of this formula and these data, ready to fit again or to backtest."""
        if self._model is None:
            from spbk_ts.model import SPBK  # a model makes results, so its module imports this one

            self._model = SPBK._of(self._fit.formula, self._state.design.complete(self._fit.formula))
        return self._model

    @property
    def method(self) -> str:
        """``"adaptive"`` or ``"paper"``."""
        return self._fit.options.method

    @property
    def family(self) -> Any:
        """statsmodels' object for the family, with its `link`, and for the negative binomial its `alpha`."""
        return copy.deepcopy(self._fit.family.statsmodels)

    @property
    def terms(self) -> pd.Index:
        """The names of the smooth terms. Those of the linear ones index `params`."""
        return pd.Index([term.name for term in self._fit.formula.smooth], name="term")

    @property
    def bandwidths(self) -> pd.Series:
        """Each term's bandwidth in its own units; the median over the sample where it varies."""
        return pd.Series([c.bandwidth for c in self._fit.estimate.components], self.terms, float, "bandwidth")

    @property
    def knots(self) -> pd.Series:
        """The number of interior knots in each term's pilot, which is the paper's N."""
        return pd.Series([c.knots for c in self._fit.estimate.components], self.terms, int, "knots")

    @property
    def components(self) -> pd.DataFrame:
        """What each smooth term adds at the rows used, which is its curve times any multiplier."""
        found, given = self._fit.estimate, self._state.predictors
        return pd.DataFrame(
            {name: found.effect(j, given) for j, name in enumerate(self.terms)}, self._index, self.terms
        )

    @cached_property
    def _index(self) -> pd.Index:
        return self._state.design.index

    @property
    def fittedvalues(self) -> pd.Series:
        """The regression function at the rows used, in time order."""
        return pd.Series(self._state.fitted, self._index, name=self._fit.formula.response.name, copy=True)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`. With ``ar()`` or ``ma()``, these errors are still autocorrelated."""
        return pd.Series(self._state.resid, self._index, name="resid")

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._state.design.nobs

    @property
    def df_model(self) -> float:
        """The effective degrees of freedom, with any ARMA coefficients but without the intercept."""
        return self._fit.estimate.df_model

    @property
    def df_resid(self) -> float:
        """The rows of the fit less `df_model` and the intercept."""
        return self._fit.design.nobs - self.df_model - 1

    @property
    def rsquared(self) -> float:
        """The share of the response's variance that the fit explains."""
        return self._state.rsquared

    @property
    def rsquared_within(self) -> float:
        """The share that the fit explains of the response's variance within each series of a panel."""
        return self._state.rsquared_within

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the degrees of freedom as in OLS."""
        return 1 - (1 - self.rsquared) * (self._fit.design.nobs - 1) / max(self.df_resid, 1)

    @property
    def llf(self) -> float:
        """The family's log-likelihood; for least squares, the Gaussian one at a constant variance.

        With ``ar()`` or ``ma()`` it is that of each row given the rows before it.
        """
        return self._state.llf

    @property
    def deviance(self) -> float:
        """The family's deviance; for least squares, the weighted sum of squared residuals."""
        return self._state.deviance

    @property
    def pearson_chi2(self) -> float:
        """The weighted sum of squared residuals, each over the family's variance at its mean."""
        return self._state.pearson_chi2

    @property
    def scale(self) -> float:
        """`pearson_chi2` over `df_resid`; but 1 for counts and yes-or-no series, as in statsmodels."""
        return self._state.scale

    @property
    def aic(self) -> float:
        """−2 llf + 2 (df_model + 1), as for OLS and GLM. An estimated alpha counts as one more."""
        return self._state.criterion(2)

    @property
    def bic(self) -> float:
        """−2 llf + log(nobs) (df_model + 1), as for OLS."""
        return self._state.criterion(np.log(self.nobs))

    # The intercept and the linear terms

    @property
    def _param_names(self) -> list[str]:
        return self._fit.formula.param_names

    @property
    def params(self) -> pd.Series:
        """The intercept, the coefficients of the linear terms and dummies, and those of ``ar()`` and ``ma()``."""
        return pd.Series(self._fit.estimate.params, self._param_names)

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`, by the estimator that `cov_type` chose."""
        return pd.Series(self._fit.estimate.bse, self._param_names)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return pd.Series(self._fit.estimate.zvalues, self._param_names)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `params`, from the normal law; for nonrobust least squares and panels, the t law."""
        return pd.Series(self._fit.estimate.cov_type.pvalues(self._fit.estimate.zvalues), self._param_names)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        return pd.DataFrame(self._fit.estimate.params_covariance, self._param_names, self._param_names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits for `params`, in columns 0 and 1 as in statsmodels."""
        reach = self._fit.estimate.cov_type.quantile(arguments.probability("alpha", alpha)) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> ContrastResults:
        """Test each of some linear restrictions on `params`, as statsmodels does.

        They are an array, a pair of arrays, or text such as ``"linear(x) + linear(lag(x, 1)) = 0"``.
        """
        return wald.t_test(self._fit, r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test such restrictions jointly. By default this is an F test under HAC and for nonrobust least squares."""
        return wald.wald_test(self._fit, r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """`wald_test` with ``use_f=True``."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    # The effects of variables

    def _variable(self, name: Any, design: Design | None = None) -> Variable:
        self._fit.check_functions()
        return find_variable(name, self._fit.formula, design or self._fit.design, caller_namespace())

    def effect(
        self,
        variable: str,
        at: Any = None,
        reference: Any = None,
        *,
        lags: Any = None,
        scale: Literal["link", "response", "ratio"] = "link",
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """How much the model's mean changes if a variable is `at` rather than `reference`.

        The variable changes in every term and at every lag that reads it. All else keeps its values in the data, the
        response's own lags too, and the result is the average over the fitted rows.

        Parameters
        ----------
        variable : str
            A column; or an expression that terms hold, such as ``"diff(np.log(price))"``.
        at : value or list of values, optional
            The default is 100 points across its range, or all its values if they are few.
        reference : value, optional
            The default is its median, or a factor's baseline.
        lags : int or list of int, optional
            Change it only at these lags.
        scale : {"link", "response", "ratio"}
            A difference on the scale of the link or in the response's units, or the ratio of the two average means.
            For least squares on ``np.log(y)``, the ratio is that of y.
        alpha, simultaneous
            As for `component`.

        Returns
        -------
        DataFrame
            Indexed by `at`, with `estimate`, `std_err`, `lower` and `upper`.

        Warns
        -----
        ExtrapolationWarning
            If a value lies outside the data. A curve has no interval there.
        """
        question = Question.of(self._fit, self._variable(variable), reference, lags, scale)
        return question.frame(question.points(at), arguments.probability("alpha", alpha), simultaneous)

    def plot_effect(
        self,
        variable: str,
        at: Any = None,
        reference: Any = None,
        *,
        lags: Any = None,
        scale: Literal["link", "response", "ratio"] = "link",
        alpha: float = 0.05,
        simultaneous: bool = False,
        fig: Figure | None = None,
        ax: Any = None,
    ) -> Figure:
        """Draw `effect`. With several lags, a second panel has that of each lag at a low and at a high value.

        `fig` is an empty figure to draw in. `ax` is two Axes, or one for the total alone.
        """
        question = Question.of(self._fit, self._variable(variable), reference, lags, scale)
        return effect_plots.plot_effect(question, at, arguments.probability("alpha", alpha), simultaneous, fig, ax)

    def get_margeff(self) -> MarginalEffects:
        """Each variable's slope on the scale of the response, summed over its lags and averaged over the rows.

        A factor has the `effect` of each level instead. A variable that enters only by its changes has their slope.
        """
        self._fit.check_functions()
        return marginal_effects(self._fit)

    # The components

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit, the components, the coefficients (with limits at level `alpha`), residual tests and notes."""
        from spbk_ts.report.summary import summarise  # statsmodels is slow to import

        return summarise(self._state, arguments.probability("alpha", alpha))

    def component(
        self,
        term: str,
        at: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        derivative: Literal[0, 1] = 0,
    ) -> pd.DataFrame:
        """One smooth component with its interval (2.13).

        Parameters
        ----------
        term : str
            The term's name, as in `terms`. Spaces do not matter. Of ``x:linear(z)`` this is the coefficient β(x).
        at : array_like, optional
            Values of the predictor. The default is 100 points across its fitted range. For a trend or a season they
            may be dates, or years where these cannot be its own values.
        alpha : float
            The limits cover with probability 1 − alpha.
        simultaneous : bool
            Give a band that covers the whole curve at once, instead of pointwise limits.
        derivative : {0, 1}
            1 gives the slope: the marginal effect.

        Returns
        -------
        DataFrame
            Indexed by `at`, with `estimate`, `bias`, `std_err`, `lower`, `upper` and `pilot`. The limits are
            centred on ``estimate - bias``. Outside the fitted range only the estimate is given.

            Fixed levels, ``random(g)`` and ``x:random(g)`` have a row for each group, or for each group and `at`. There
            `estimate` is the group's departure. `total` adds the common intercept, slope or curve, and has limits too.
        """
        alpha = arguments.probability("alpha", alpha)
        if (of_groups := find_group_term(term, self._fit)) is not None:
            if simultaneous or derivative:
                raise SPBKError(f"{of_groups.name} has pointwise intervals only, and no derivative.")
            return of_groups.frame(at, alpha)
        j = find_smooth(term, self._fit.formula)
        component = self._fit.estimate.components[j]
        nodes = component.curve.nodes
        arguments.one_of("derivative", derivative, (0, 1))
        if at is None:
            labels = pd.Index(at := np.linspace(nodes[0], nodes[-1], 100))
        else:
            at, labels = read_at(self._fit, j, at)
        alpha, labels = self._fit.estimate.cov_type.normal_alpha(alpha), labels.rename(self._fit.formula.smooth[j].name)
        return component_frame(component, at, alpha, simultaneous, derivative, labels)

    def plot_components(
        self,
        terms: str | list[str] | None = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        derivative: Literal[0, 1] = 0,
        partial_residuals: bool = False,
        pilot: bool = False,
        truth: Truth | None = None,
        oracle: bool = False,
        ratio: bool = False,
        sharey: bool | None = None,
        fig: Figure | None = None,
        ax: Any = None,
    ) -> Figure:
        """Draw a panel for each smooth component, with its interval and a rug of the data.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms to draw. All by default. The levels of an interaction share a panel. Groups' levels,
            slopes and curves are drawn around the common one.
        alpha, simultaneous, derivative
            As for `component`. The band is drawn around the pointwise interval.
        partial_residuals, pilot : bool
            Add the component plus the residuals, and the first-stage spline.
        truth : mapping, optional
            True functions by term, which are centred on the sample and overlaid.
        oracle : bool
            Add the oracle smoother (2.9). This needs the truth for every term.
        ratio : bool
            Under a log or logit link, show the exponential of each effect: a ratio of rates, or of odds.
        sharey : bool, optional
            Whether the panels share a vertical scale. By default derivatives do not, and components do, except one
            whose clear effect that would flatten.
        fig, ax : optional
            An empty figure to draw in, or one Axes for each term.
        """
        arguments.one_of("derivative", derivative, (0, 1))
        names = (
            [*self.terms, *group_term_names(self._fit.formula)]
            if terms is None
            else terms
            if pd.api.types.is_list_like(terms)
            else [terms]
        )
        layers = component_plots.Layers(
            arguments.probability("alpha", alpha),
            simultaneous,
            derivative,
            partial_residuals,
            pilot,
            truth,
            oracle,
            arguments.flag("ratio", ratio),
        )
        found = [(name, find_group_term(name, self._fit)) for name in names]
        chosen = [j for name, own in found if own is None for j in find_curves(name, self._fit.formula)]
        of_groups = [own for _, own in found if own is not None and not (terms is None and derivative)]
        return component_plots.plot_components(self._fit, chosen, of_groups, layers, sharey, fig, ax)

    def efficiency(self, truth: Truth | None = None) -> pd.DataFrame:
        """How near each component comes to an oracle that knows all the others.

        Without `truth`, `efficiency` is estimated: the standard error that the smoother would have if the other
        components were known, over the one that it has. With `truth`, a mapping of every smooth term to its true
        function, it is (6.1), beside the average squared errors `ase_pilot`, `ase_estimate` and `ase_oracle`.
        """
        return oracle.efficiency_frame(self._fit, truth)

    def test_component(
        self,
        term: str | Sequence[str],
        null: Literal["zero", "constant", "linear"] = "zero",
        rng: Seed = None,
        *,
        replications: int = 999,
    ) -> glr.ComponentTest:
        """Test that one or more components are zero, constant or linear.

        This is a generalised likelihood ratio test, calibrated by `replications` draws of a wild bootstrap. The
        result has a `statistic` and a `pvalue`. A centred curve is constant only if it is zero.

        A list of terms is tested jointly, and so are ``"lag(x, [1, 2, 3])"`` and the curves of ``"x:C(g)"``. Linear
        terms and dummies may be among them. If there are no others, it is an F test.

        Fixed levels, ``random(g)`` or ``x:random(g)``, by itself, is tested for whether the groups differ at all.
        """
        arguments.one_of("null", null, glr.NULLS)
        if (of_groups := find_group_term(term, self._fit)) is not None:
            return glr.group_test(of_groups, null, _replications(replications), arguments.generator(rng))
        terms = glr.find_terms(term, self._fit.formula, caller_namespace())
        return glr.joint_test(self._fit, terms, null, _replications(replications), arguments.generator(rng))

    def test_causality(self, variable: str, rng: Seed = None, *, replications: int = 999) -> glr.ComponentTest:
        """Test that a variable's past does not help to predict the response (Granger, 1969).

        This is `test_component` of all terms that read any lag of it. Its present value, if the model has that, stays.
        So do groups' departures, such as ``lag(x, 1):random(g)``: give those to `test_component`.
        """
        return glr.causality_test(
            self._fit, self._variable(variable), _replications(replications), arguments.generator(rng)
        )

    def test_additivity(self, *, progress: bool = True) -> pd.DataFrame:
        """Test each pair of terms for an interaction that the model lacks.

        These are score tests, robust to changing volatility, and under HAC to autocorrelation. With `progress`, a
        bar shows once they have taken two seconds.

        Returns
        -------
        DataFrame
            A row for each pair: the chi-square `statistic` and its `df`; the `pvalue`, adjusted for the number of
            pairs by Holm's method; the `pvalue_alone`; and as `suggestion`, the term that would take up most of it.
            A pair that already interacts is tested for what remains, and has no suggestion.
        """
        return additivity_frame(self._fit, progress)

    # The residuals

    def quantile_residuals(self, rng: Seed = 0) -> pd.Series:
        """Randomised quantile residuals (Dunn and Smyth, 1996), which are standard normal if the model is right.

        Under a family, the tests and plots of the residuals use these, with the default seed. For least squares they
        are the residuals over their `volatility`. With ``ar()`` or ``ma()`` they are the standardised innovations.
        """
        found = residuals.standardised(self._state, arguments.generator(rng))
        return pd.Series(found, self._index, name="quantile_resid")

    def test_serial_correlation(self, lags: int | None = None, model_df: int | None = None) -> pd.DataFrame:
        """The Ljung–Box test up to each lag. `model_df` is by default the number of own lags and ARMA terms."""
        return residuals.serial_correlation(self._state, lags, model_df)

    def test_heteroskedasticity(self, lags: int | None = None) -> pd.DataFrame:
        """The ARCH-LM test of each order up to `lags`."""
        return residuals.heteroskedasticity(self._state, lags)

    def test_normality(self) -> pd.Series:
        """The Jarque–Bera test, with the residuals' skewness and kurtosis."""
        return residuals.normality(self._state)

    def plot_diagnostics(
        self, lags: int = 10, fig: Figure | None = None, figsize: tuple[float, float] | None = None
    ) -> Figure:
        """Draw the residuals over their volatility: in time, as a histogram, as quantiles, and their correlogram."""
        return residual_plots.plot_diagnostics(self._state, arguments.whole("lags", lags), fig, figsize)

    def volatility(self, data: Any = None) -> pd.Series:
        """The residual's standard deviation, at the same rows as `predict`.

        It is σ(X) times a factor that follows the size of earlier residuals, if the fit found that volatility persists.
        """
        return volatility_at(self._state, rows_of(self._state, data))

    def plot_volatility(self, fig: Figure | None = None, ax: Axes | None = None) -> Figure:
        """Draw `volatility` through time, and against the six things that move it most, with 95% intervals.

        If volatility persists, the first is the last shock, with all that it does. On `ax`, through time only.
        """
        return volatility_plot.plot_volatility(self._state, fig, ax)

    # Predictions and forecasts

    def predict(self, data: Any = None, level: bool = False) -> pd.Series:
        """The regression function: the one-step prediction of each row from its own predictors.

        Gives one value for each row of `data`, in its order, with the lags taken from `data`, and NaN where a
        predictor is missing. Without `data`, gives `fittedvalues`. If the response is a transform such as
        ``np.log(y)``, `level` gives the mean of y itself.
        """
        if arguments.level(level):
            return predicted_level(self._state, data)
        if data is None:
            return self.fittedvalues
        rows = rows_of(self._state, data)
        return rows.label(self._fit.mean(rows.predictors), self._fit.formula.response.name)

    def get_prediction(self, data: Any = None, level: bool = False) -> Prediction:
        """Like `predict`, with intervals for the regression function and for a new observation."""
        rows = rows_of(self._state, data)
        volatility = volatility_at(self._state, rows).to_numpy()
        levels = levels_at(self._state, rows, volatility) if arguments.level(level) else None
        return Prediction(self._fit, rows, volatility, levels)

    def forecast(self, steps: Any = 1, exog: Any = None, *, level: bool = False) -> pd.Series:
        """The mean of `get_forecast` with a fixed seed, so the same numbers at every call."""
        return self.get_forecast(steps, exog, rng=0, level=level).predicted_mean

    def get_forecast(
        self, steps: Any = 1, exog: Any = None, paths: int = USUAL_PATHS, rng: Seed = None, *, level: bool = False
    ) -> Forecast:
        """Simulate the future from the end of the data; in a panel, from the end of each series.

        Parameters
        ----------
        steps : int, date or sequence of dates
            How many steps, or the last date, or the dates to label them with where the index follows no calendar.
        exog : DataFrame, Series, mapping or array, optional
            Future values of the outside variables, matched by name, and by date if they have dates. Values that
            the data already hold are not needed. For a panel it is a long frame, or one that all series share; a
            variable that never changes within a series goes on by itself.
        paths : int
            The number of simulated paths. In a panel of more than 20 series the default is lower, down to 250 from 400
            series on.
        rng : int or Generator, optional
            The source of randomness.
        level : bool
            If the response is a transform such as ``diff(np.log(y))``, forecast y itself.

        Warns
        -----
        ExplosiveWarning, ExtrapolationWarning
            If the paths grow without bound, or a term lies far outside the range that was fitted.
        """
        paths = usual_paths(self._state.design.table) if paths is USUAL_PATHS else arguments.whole("paths", paths)
        make = panel_forecast if self._fit.formula.by else make_forecast
        forecast, cautions = make(self._state, steps, exog, paths, arguments.level(level), arguments.generator(rng))
        for category, message in cautions.items():
            warn(message, category)
        return forecast

    def impulse_response(
        self,
        steps: int,
        shock: Any = None,
        *,
        variable: str | None = None,
        cumulative: bool = False,
        sustained: bool = False,
        history: Any = None,
        exog: Any = None,
        paths: int = PATHS,
        level: bool = False,
        rng: Seed = 0,
    ) -> ImpulseResponse:
        """Generalised impulse responses: how a shock moves the mean of the future.

        Parameters
        ----------
        steps : int
            The last horizon. The shock itself is horizon 0.
        shock : float or list of float, optional
            What is added to the innovation, in the response's units. The default is plus and minus one standard
            deviation of the residuals. Under a family it is whole where the response is, and stops at the ends of the
            response's range: for a yes-or-no series, 1 makes that step a yes.
        variable : str, optional
            Add the shock to this outside variable instead; by default, one standard deviation of it. Unless `exog`
            gives them, the paths of the outside variables are stretches of their own past.
        cumulative : bool
            Add the responses up over the horizons.
        sustained : bool
            Add the shock at every horizon, and not only at the first.
        history : label or list of labels, optional
            The shock comes one step after this date of the data. The default is the last. In a panel it is a series, or
            a series and a date; the default is the average over the series' ends.
        exog : optional
            The outside variables at horizons 0 to `steps`. By default they keep their last values. This sets the
            scene and shocks nothing: see `variable`.
        paths, level, rng
            As for `get_forecast`.
        """
        paths, level = arguments.whole("paths", paths), arguments.level(level)
        own = variable is None or find(variable, [self._fit.formula.response.name]) is not None
        shocked = None if own else self._variable(variable, self._state.design)
        experiment = Experiment(shock, shocked, arguments.flag("sustained", sustained), history, exog)
        cumulative, generator = arguments.flag("cumulative", cumulative), arguments.generator(rng)
        respond = panel_responses if self._fit.formula.by else impulse_responses
        return respond(self._state, steps, experiment, paths, level, cumulative, generator)

    # Other data

    def append(self, data: Any, refit: bool = False, *, exog: Any = None) -> SPBKResults:
        """New results for the present data followed by `data`, with the same estimates unless `refit` is set.

        As in statsmodels, `data` can be the response alone, with the outside variables in `exog`. In a panel, a
        series that the fit never saw gets its level, and any other effects of its own, from its rows.
        """
        new, refit = self._new_data(data, refit, exog)
        if refit:
            return self._refitted(new.appended())
        formula = with_scales_of_new_series(self._fit.formula, table := new.appended())
        return SPBKResults(applied(self._fit, formula, prepare.for_table(formula, table)))

    def apply(self, data: Any, refit: bool = False, *, exog: Any = None) -> SPBKResults:
        """Like `append`, with `data` in place of the present data."""
        new, refit = self._new_data(data, refit, exog)
        if refit:
            return self._refitted(new.alone())
        return SPBKResults(applied(self._fit, *new.applied(self._fit.noise.has_memory)))

    def _new_data(self, data: Any, refit: Any, exog: Any) -> tuple[NewData | NewPanel, bool]:
        if exog is None and (np.ndim(refit) or isinstance(refit, Mapping)):  # statsmodels has exog second
            exog, refit = refit, False
        self._fit.check_functions()
        formula, stored = self._fit.formula, self._state.design
        if exog is not None and formula.by:
            raise DataError("Give a panel's new rows as one long frame, with the outside variables among its columns.")
        data = data if exog is None else with_exog(data, exog, formula, stored.table.timeline.by_date.column)
        return new_rows(data, formula, stored, with_response=True), bool(refit)

    def _refitted(self, table: Table) -> SPBKResults:
        formula, design = prepare.prepare(self._fit.formula, table)
        results = SPBKResults(state.refit(formula, self._fit.options, design))
        warn_about(results._fit)
        return results

    # Saving

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results, with the columns that they use, to a file. A failure leaves an older file whole."""
        files.save(self._state, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], namespace: Mapping[str, Any] | None = None) -> SPBKResults:
        """Read results that `save` wrote.

        Loading runs no code from the file. But a formula is code, which predicting and forecasting evaluate: do
        those only with files that you trust. Your own functions are not saved. They are looked up by name in
        `namespace`, and then among the caller's variables, and must give the values that were fitted.
        """
        loaded = files.load(path)
        prepare.rebind(loaded.fit.formula, {**caller_namespace(), **(namespace or {})})
        return cls(loaded)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (files.dumps(self._state), pickles.pack(self._fit.formula.scope))

    def __deepcopy__(self, memo: Any = None) -> SPBKResults:
        return SPBKResults(self._state, self._model)  # the state never changes, and this keeps the caller's functions

    __copy__ = __deepcopy__


def _replications(count: Any) -> int:
    arguments.affordable("The bootstrap", 100 * arguments.whole("replications", count), "Ask for fewer.")
    return int(count)


def _unpickle(content: bytes, objects: Mapping[str, bytes] | None = None) -> SPBKResults:
    """Pickles refer to this function by name, so it must stay where it is."""
    loaded = files.loads(content, "The pickle")
    pickles.unpack(loaded.fit.formula.scope, objects or {})
    return SPBKResults(loaded)
