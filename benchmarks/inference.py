"""Size and power of the component tests, lag selection, and the coverage of the other intervals.

python benchmarks/inference.py
"""

import numpy as np
import pandas as pd
from common import hardware, publish
from joblib import Parallel, delayed
from processes import ALL, autoregressive, line, seeds, skewed, student

from spbk_ts import SPBK, select_lags
from spbk_ts.inference.glr import quick_pvalues
from spbk_ts.simulation import AdditiveProcess

NOBS = 500
SERIAL = AdditiveProcess(
    {"x": np.sin, "z": line(0.5), "w": None},
    noise=autoregressive(0.6),
    exog=dict.fromkeys("xzw", autoregressive(0.7)),
)


def with_idle_lag(process, lag):
    return AdditiveProcess({**process.components, lag: None}, process.volatility, process.noise)


# A process, the term and null tested, whether that null is true, and the covariance type.
TESTS = {
    "sine, lag 1": (ALL["sine"], 0, "zero", True, "HC"),
    "sine, lag 1 ": (ALL["sine"], 0, "linear", True, "HC"),
    "linear, lag 1": (ALL["linear"], 0, "linear", True, "HC"),
    "persistent, lag 2": (ALL["persistent"], 1, "linear", True, "HC"),
    "persistent, idle lag 3": (with_idle_lag(ALL["persistent"], 3), 2, "zero", True, "HC"),
    "root 0.97, lag 1": (AdditiveProcess({1: line(0.97)}), 0, "linear", True, "HC"),
    "volatile, idle lag 3": (with_idle_lag(ALL["volatile"], 3), 2, "zero", True, "HC"),
    "arch, lag 1": (ALL["arch"], 0, "linear", True, "HC"),
    "arch noise, lag 1": (
        AdditiveProcess({1: None, 2: np.tanh}, ALL["arch"].volatility),
        0,
        "zero",
        True,
        "HC",
    ),
    "heavy tails, lag 2": (ALL["heavy tails"], 1, "linear", True, "HC"),
    "skewed, idle lag 3": (with_idle_lag(ALL["skewed"], 3), 2, "zero", True, "HC"),
    "serial errors, HAC": (SERIAL, 2, "zero", True, "HAC"),
    "sine, lag 2": (ALL["sine"], 1, "linear", False, "HC"),
    "sine, lag 3": (ALL["sine"], 2, "linear", False, "HC"),
    "cycle, lag 1": (ALL["cycle"], 0, "linear", False, "HC"),
}
SELECTION = {
    "sine": (ALL["sine"], [2, 3]),
    **{name: (ALL[name], [1, 2]) for name in ("linear", "persistent", "volatile", "sharp", "heavy tails", "arch")},
    "white noise": (AdditiveProcess({1: None}, noise=student), []),
    "skewed AR(1)": (AdditiveProcess({1: line(0.5)}, noise=skewed), [1]),
}


def rejections(name, samples=2000):
    process, j, null, true, cov_type = TESTS[name]
    pvalues, draws = [], seeds(name, NOBS, samples)
    for data, seed in zip(process.simulate_many(NOBS, draws), draws, strict=True):
        results = SPBK.from_formula(process.formula, data).fit(cov_type=cov_type)
        bootstrap = results.test_component(results.terms[j], null, seed.spawn(1)[0], replications=399)
        pvalues.append([quick_pvalues(results._fit, [null])[j, 0], bootstrap.pvalue])
    quick, bootstrap = 100 * np.mean(np.less_equal(pvalues, 0.05), axis=0)
    return {"null": null, "null is": "true" if true else "false", "quick": quick, "bootstrap": bootstrap}


def selections(name, samples=300):
    process, lags = SELECTION[name]
    found = [select_lags(data, 10).lags for data in process.simulate_many(NOBS, seeds(name, NOBS, samples))]
    more = np.mean([set(chosen) > set(lags) for chosen in found])
    exact = np.mean([chosen == lags for chosen in found])
    return {
        "exactly right": 100 * exact,
        "too many": 100 * more,
        "one missed": 100 * max(1 - exact - more, 0),
    }


def other_intervals(name, samples=200):
    """Coverage of slopes, of the regression function and of new observations, on fresh rows."""
    process, cov_type = (SERIAL, name.split()[-1]) if name.startswith("serial") else (ALL[name], "HC")
    hits, drawn = [], process.simulate_many(NOBS, seeds(name, NOBS, 2 * samples))
    for data, new in zip(drawn[:samples], drawn[samples:], strict=True):
        results = SPBK.from_formula(process.formula, data).fit(cov_type=cov_type)
        pairs = list(zip(process.truth.values(), results.apply(new)._state.predictors.smooth, strict=True))
        levels, slopes = [], []
        for term, (m, _), x in zip(results.terms, pairs, results._fit.predictors.smooth, strict=True):
            at, step = np.quantile(x, np.linspace(0.05, 0.95, 19)), 1e-6
            for found, order, truth in (
                (levels, 0, m(at) - m(x).mean()),
                (slopes, 1, (m(at + step) - m(at)) / step),
            ):
                frame = results.component(term, at, derivative=order)
                found.append(np.mean((frame["lower"] <= truth) & (truth <= frame["upper"])))
        frame = results.get_prediction(new).summary_frame()[-NOBS:]
        mean = pd.Series(sum(m(x) for m, x in pairs), frame.index)[frame["mean_se"].notna()]
        inside = mean.between(frame["mean_ci_lower"][mean.index], frame["mean_ci_upper"][mean.index]).mean()
        observed = new["y"][-NOBS:].between(frame["obs_ci_lower"], frame["obs_ci_upper"]).mean()
        hits.append([np.mean(levels), np.mean(slopes), inside, observed])
    names = ["components", "slopes", "regression function", "new observation"]
    return dict(zip(names, 100 * np.mean(hits, axis=0), strict=True))


def main():
    print(hardware())
    covered = ["sine", "linear", "cycle", "persistent", "volatile", "sharp", "skewed", "arch", "logistic"]
    for name, function, cases in [
        ("tests", rejections, list(TESTS)),
        ("selection", selections, list(SELECTION)),
        ("other_intervals", other_intervals, [*covered, "serial errors, HC", "serial errors, HAC"]),
    ]:
        rows = Parallel(-1)(delayed(function)(case) for case in cases)
        publish(name, pd.DataFrame(rows, pd.Index([case.strip() for case in cases], name="process")), 1)


if __name__ == "__main__":
    main()
