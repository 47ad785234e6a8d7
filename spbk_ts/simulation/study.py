"""Monte Carlo studies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spbk_ts import arguments, parallel
from spbk_ts._typing import Seed
from spbk_ts.design.settings import make_options
from spbk_ts.exceptions import SPBKError, UnknownTermError
from spbk_ts.formula.formula import find
from spbk_ts.inference.intervals import component_frame
from spbk_ts.inference.oracle import efficiency_frame, true_components
from spbk_ts.model import SPBK
from spbk_ts.plotting import figures
from spbk_ts.simulation.process import AdditiveProcess
from spbk_ts.state import fit_sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BATCH = 10  # replications that are simulated together; fixed, so that n_jobs cannot change a digit
_QUANTILES = np.linspace(0.05, 0.95, 19)
_MEASURES = ["ase_pilot", "ase_estimate", "ase_oracle", "efficiency", "coverage", "width"]


@dataclass(frozen=True, repr=False)
class MonteCarloStudy:
    """The outcome of `monte_carlo`.

    Attributes
    ----------
    table : DataFrame
        A row for each sample size, replication and term: the average squared errors of the pilot, the estimate
        and the oracle, the efficiency (6.1), and the intervals' coverage and width at quantiles 5% to 95%.
    """

    table: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Means by sample size and term, each followed by its Monte Carlo standard error (`_se`).

        `efficiency` is the median, since (6.1) is a ratio with a long tail. Its standard error comes from the
        order statistics around the median.
        """
        groups = self.table.groupby(level=["nobs", "term"], sort=False)
        centres, errors = groups.mean(), groups.sem()
        centres["efficiency"] = groups["efficiency"].median()
        errors["efficiency"] = groups["efficiency"].agg(_median_error)
        both = centres.join(errors.add_suffix("_se"))
        return both[[name + suffix for name in _MEASURES for suffix in ("", "_se")]]

    def plot_efficiency(
        self, terms: str | list[str] | None = None, fig: Figure | None = None, ax: Any = None
    ) -> Figure:
        """The density of the efficiency for each sample size, a panel per term, as in the paper's Figure 2."""
        from scipy.stats import gaussian_kde

        known = list(self.table.index.unique("term"))
        chosen = []
        for name in known if terms is None else [terms] if isinstance(terms, str) else terms:
            if (position := find(name, known)) is None:
                raise UnknownTermError(f"There is no term {name!r}. The study has: {', '.join(known)}.")
            chosen.append(known[position])
        axes = figures.panels(len(chosen), fig, ax)
        for panel, name in zip(axes, chosen, strict=True):
            values = self.table["efficiency"].xs(name, level="term").dropna()
            at = np.linspace(0, float(np.clip(1.15 * values.quantile(0.99), 1.25, 3)), 300)
            for k, (nobs, sample) in enumerate(values.groupby(level="nobs")):
                style: dict[str, Any] = {
                    "color": figures.COLOURS[k % 6],
                    "ls": figures.DASHES[k % 4],
                    "label": f"n = {nobs}",
                }
                if sample.std() > 1e-9:
                    panel.plot(at, gaussian_kde(sample)(at), lw=1.5, **style)
                else:
                    panel.axvline(sample.mean(), **style)
            panel.axvline(1, color=figures.GREY, lw=0.7)
            panel.set(xlim=(0, at[-1]), ylim=(0, None))
            figures.finish(panel, "Efficiency", "Density", name)
        figures.legend(axes[0])
        return figures.figure_of(axes[0])

    def __repr__(self) -> str:
        return f"MonteCarloStudy\n{self.summary()[_MEASURES].to_string(float_format='{:.4g}'.format)}"


def _median_error(values: pd.Series) -> float:
    reach = min(1 / np.sqrt(len(values)), 0.5)
    return float(values.quantile(0.5 + reach) - values.quantile(0.5 - reach)) / 4 if len(values) > 1 else np.nan


def _replicate(
    process: AdditiveProcess, nobs: int, seeds: list[Any], alpha: float, fit_options: Any
) -> list[pd.DataFrame]:
    frames = []
    for data in process.simulate_many(nobs, seeds):
        sample = SPBK.from_formula(process.formula, data)._sample
        fit = fit_sample(sample, make_options(sample.formula, **{"support": process.support, **fit_options})).fit
        scores = []
        for j, truth in sorted(true_components(fit, process.truth, complete=True).items()):
            at = np.quantile(fit.predictors.smooth[j], _QUANTILES)
            lower, upper = component_frame(fit.estimate.components[j], at, alpha).to_numpy()[:, 3:5].T
            scores.append([np.mean((lower <= truth(at)) & (truth(at) <= upper)), np.mean(upper - lower)])
        coverage, width = np.array(scores).T
        frames.append(efficiency_frame(fit, process.truth).assign(coverage=coverage, width=width))
    return frames


def monte_carlo(
    process: AdditiveProcess,
    nobs: int | Sequence[int],
    replications: int = 100,
    *,
    alpha: float = 0.05,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    **fit_options: Any,
) -> MonteCarloStudy:
    """Draw samples from a process, fit each, and compare with the truth and with the oracle smoother.

    Parameters
    ----------
    process : AdditiveProcess
        What to draw from. Its support is used unless `support` is given; ``support=None`` keeps all rows.
    nobs : int or list of int
        The sample sizes.
    replications : int
        The number of samples of each size.
    alpha : float
        The level of the intervals whose coverage is measured.
    rng : int or Generator, optional
        The source of randomness. The same seed gives the same samples to any method.
    n_jobs : int, optional
        The number of joblib workers. The numbers do not depend on it.
    progress : bool
        Show a progress bar.
    **fit_options
        Arguments of `SPBK.fit`.

    Examples
    --------
    >>> from spbk_ts.simulation import example_6_1, monte_carlo
    >>> study = monte_carlo(example_6_1(), [100, 200], 5, rng=0, progress=False, method="paper")
    >>> study.summary().shape
    (6, 12)
    """
    sizes = list(dict.fromkeys(arguments.whole("nobs", size) for size in np.ravel(nobs).tolist()))
    if not isinstance(process, AdditiveProcess) or not sizes:
        raise SPBKError("monte_carlo needs an AdditiveProcess, such as example_6_1(), and a sample size.")
    arguments.affordable(
        "The study", 100 * arguments.whole("replications", replications), "Ask for fewer replications."
    )
    alpha, tasks = arguments.probability("alpha", alpha), []
    for size, seed in zip(sizes, parallel.spawn(rng, len(sizes)), strict=True):
        seeds = seed.spawn(replications)
        for start in range(0, replications, _BATCH):
            tasks.append(partial(_replicate, process, size, seeds[start : start + _BATCH], alpha, fit_options))
    frames = []
    for batch in parallel.run(tasks, n_jobs, progress, "Monte Carlo"):
        if isinstance(batch, Exception):  # leaving samples out would bias the study
            raise batch
        frames += batch
    keys = [(size, replication) for size in sizes for replication in range(replications)]
    return MonteCarloStudy(pd.concat(frames, keys=keys, names=["nobs", "replication"])[_MEASURES])
