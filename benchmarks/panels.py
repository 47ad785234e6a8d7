"""Panels: accuracy beside mgcv, coverage, the bias of own lags, forecasts, and speed.

python benchmarks/panels.py [accuracy coverage bias tests forecasts speed] [--cache FOLDER]
"""

import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, publish, rscript, run_parts, seconds_in_turns
from joblib import Parallel, delayed
from panel_processes import FIXED, PROCESSES, SLOPE, PanelProcess, bend

from spbk_ts import SPBK, fit_many

PEER_SAMPLES, SAMPLES = 20, 300
LAG = "linear(lag(y, 1))"


def fitted(process, data, **options):
    with warnings.catch_warnings(action="ignore"):
        return SPBK.from_formula(f"y ~ {process.terms}", data, by="g", time="t", family=process.family).fit(**options)


def used(process, data):
    return data[data["t"] > 0] if process.lag else data


def each_seed(function, count, *arguments):
    return pd.DataFrame(Parallel(-1)(delayed(function)(seed, *arguments) for seed in range(count)))


def by_bam(process, samples):
    settings = pd.DataFrame({"formula": [f"y ~ {process.peer_terms}"], "family": process.family})
    return rscript("panels.R", settings, pd.concat(data.assign(sample=k) for k, data in enumerate(samples)))


def accuracy(cache):
    """Root mean squared errors over bam's: of the common curve, and of the mean at every row."""
    rows = {}
    for name, process in PROCESSES.items():
        samples = [process.sample(seed) for seed in range(PEER_SAMPLES)]
        path = Path(cache, f"panel {name}.pkl") if cache else None
        peer = pd.read_pickle(path) if path and path.exists() else by_bam(process, [used(process, s) for s in samples])
        if path:
            peer.to_pickle(path)
        errors = []
        for data, (_, theirs) in zip(samples, peer.groupby("sample"), strict=True):
            results, data = fitted(process, data), used(process, data)
            pairs = (results.components["x"], results.fittedvalues), (theirs["curve"], theirs["fitted"])
            truth, mean = process.curve(data["x"].to_numpy()), data["mean"].to_numpy()
            errors.append([[np.var(curve - truth), np.mean((means - mean) ** 2)] for curve, means in pairs])
        ours, theirs = np.sqrt(np.mean(errors, axis=0))
        rows[name] = {"series": str(process.series), "rows": str(process.rows)} | dict(
            zip(["curve", "mean"], ours / theirs, strict=True)
        )
    publish("panel_accuracy", pd.DataFrame(rows).T.astype({"curve": float, "mean": float}).rename_axis("process"))


def _covered(seed, process):
    results, rows = fitted(process, data := process.sample(seed)), used(process, data)
    found, at = {}, np.quantile(rows["x"], np.linspace(0.05, 0.95, 19))
    frame, truth = results.component("x", at), process.curve(at) - process.curve(rows["x"]).mean()
    found["curve"] = ((frame["lower"] < truth) & (truth < frame["upper"])).mean()
    low, high = results.conf_int().loc["linear(z)"]
    found["slope"] = low < SLOPE < high
    limits, mean = results.get_prediction().conf_int().to_numpy(), rows["mean"].to_numpy()
    found["mean"] = np.mean((limits[:, 0] < mean) & (mean < limits[:, 1]))
    if LAG in results.params:
        low, high = results.conf_int().loc[LAG]
        found["own lag"] = low < process.lag(1) < high
    elif process.lag:
        frame = results.component("lag(y, 1)", at := np.quantile(rows["y1"], np.linspace(0.05, 0.95, 19)))
        truth = process.lag(at) - process.lag(rows["y1"]).mean()
        found["own lag"] = ((frame["lower"] < truth) & (truth < frame["upper"])).mean()
    return found


def coverage(cache):
    """Of the 95% intervals: of the curve, the slope of z, each row's mean with its groups' effects, and the lag."""
    rows = {name: 100 * each_seed(_covered, SAMPLES, process).mean() for name, process in PROCESSES.items()}
    publish("panel_coverage", pd.DataFrame(rows).T.rename_axis("process"), 1)


def _lag(seed, process):
    data = process.sample(seed)
    plain, results = fitted(process, data, debias=False), fitted(process, data)
    low, high = results.conf_int().loc[LAG]
    return {"plain": plain.params[LAG], "corrected": results.params[LAG], "covered": low < process.lag(1) < high}


def bias(cache):
    """Of an own lag in 150 series, with nothing else in the model but the levels and a line in z."""
    rows = {}
    for length, coefficient in [(12, 0.0), (12, 0.3), (12, 0.6), (12, 0.8), (12, 0.9), (8, 0.6), (30, 0.6), (30, 0.95)]:
        terms, lag = f"{LAG} + linear(z) + C(g)", lambda y, coefficient=coefficient: coefficient * y
        found = each_seed(_lag, SAMPLES, PanelProcess(150, length, terms, "", lambda x: 0 * x, lag, levels=0.3))
        errors = found[["plain", "corrected"]] - coefficient
        rows[length, f"{coefficient:g}"] = {
            "bias without": errors["plain"].mean(),
            "bias with": errors["corrected"].mean(),
            "spread without": errors["plain"].std(),
            "spread with": errors["corrected"].std(),
            "coverage": found["covered"].mean(),
        }
    publish("panel_bias", pd.DataFrame(rows).T.rename_axis(["rows", "coefficient"]), 3)


def _rejects(seed, process, options, test):
    data = process.sample(seed)
    idle = np.random.default_rng([seed, 1]).standard_normal((2, len(data)))
    data["w"] = pd.Series(idle[0]).groupby(data["g"]).transform(lambda v: v.ewm(alpha=0.4).mean())
    data["w"] += 0.5 * idle[1][data["t"]] * bool(process.shocks)
    return {"rejected": test(fitted(process, data, **options)) < 0.05}


def tests(cache):
    """Rejections of true nulls at 5%. w is idle and persistent, and has a common part where the series share shocks."""

    def of(term):
        return lambda results: results.test_component(term, rng=0, replications=199).pvalue

    def of_line(results):
        return results.pvalues["linear(w)"]

    def ljung_box(results):
        return results.test_serial_correlation()["LB P-value"].iloc[-1]

    plain, two_way = PanelProcess(50, 20, f"{FIXED} + w", "", memory=0.5), {"cov_kwds": {"groups": ["g", "t"]}}
    shocks, lagged = PanelProcess(40, 60, f"{FIXED} + linear(w)", "", shocks=0.6, memory=0.3), PROCESSES["own lag"]
    cases = {
        "a curve, clustered by series": (plain, {}, of("w")),
        "a curve, in 20 series": (replace(plain, series=20), {}, of("w")),
        "a line beside shared shocks, clustered by series": (shocks, {}, of_line),
        "the same, clustered both ways": (shocks, two_way, of_line),
        "the same, Driscoll-Kraay": (shocks, {"cov_type": "HAC"}, of_line),
        "a curve beside shared shocks, clustered both ways": (replace(shocks, terms=f"{FIXED} + w"), two_way, of("w")),
        "the same curve, Driscoll-Kraay": (replace(shocks, terms=f"{FIXED} + w"), {"cov_type": "HAC"}, of("w")),
        "an own lag, in 12 rows": (
            replace(lagged, terms=f"lag(y, 1) + {FIXED}", lag=lambda y: 0 * y),
            {},
            of("lag(y, 1)"),
        ),
        "that the series' curves differ": (
            replace(plain, terms=f"{FIXED} + x:random(g)", memory=0),
            {},
            of("x:random(g)"),
        ),
        "Ljung-Box, in 12 rows": (lagged, {}, ljung_box),
    }
    rows = {name: 100 * each_seed(_rejects, 2 * SAMPLES, *case).mean() for name, case in cases.items()}
    publish("panel_tests", pd.DataFrame(rows).T.rename_axis("test"), 1)


def _forecast(seed, process):
    data = process.sample(seed, ahead=6)
    past, future = data[data["t"] <= process.rows], data[data["t"] > process.rows]
    with warnings.catch_warnings(action="ignore"):
        limits = fitted(process, past).get_forecast(6, future[["g", "t", "x", "z"]], rng=seed).conf_int(0.1)
    actual = future.set_index(["g", "t"])["y"]
    inside = actual.between(limits["lower"], limits["upper"]).groupby(level="t").mean()
    return {"1 step": inside.iloc[0], "6 steps": inside.iloc[-1]}


def forecasts(cache):
    """Coverage of the 90% intervals."""
    chosen = {name: p for name, p in PROCESSES.items() if "C(t)" not in p.terms and p.family == "gaussian"}
    rows = {name: 100 * each_seed(_forecast, 40 if p.series > 100 else 150, p).mean() for name, p in chosen.items()}
    publish("panel_forecasts", pd.DataFrame(rows).T.rename_axis("process"), 1)


def large(series, rows=100):
    return (
        PanelProcess(series, rows - 1, "", "", bend, lambda y: np.tanh(y), noise_levels=0.3)
        .sample(0)
        .drop(columns=["y1", "mean", "slope"])
    )


def _seconds(*functions, rounds=5):
    return np.median(seconds_in_turns(*functions, rounds=rounds), axis=0)


def _peak_megabytes(terms):
    """Of a process that makes the data and fits them."""
    code = (
        "import resource, panels;"
        f"panels.SPBK.from_formula('y ~ {terms}', panels.large(10_000), by='g', time='t').fit();"
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)"
    )
    return float(subprocess.run([sys.executable, "-c", code], cwd=HERE, check=True, capture_output=True).stdout)


def speed(cache):
    """Ratios of times in one run, from the frame to the result."""
    terms, data, tenth, rows = "lag(y, 1) + x + z", large(10_000), large(1_000), {}

    def fit(levels, frame, terms=terms):
        return lambda: SPBK.from_formula(f"y ~ {terms} + {levels}", frame, by="g", time="t").fit()

    for levels, peer_levels in (("C(g)", "g"), ("random(g)", "s(g, bs='re')")):
        lone = data[["y", "x", "z"]]
        single, panel, smaller = _seconds(
            lambda lone=lone: SPBK.from_formula(f"y ~ {terms}", lone).fit(), fit(levels, data), fit(levels, tenth)
        )
        lagged = tenth.assign(y1=tenth.groupby("g")["y"].shift()).dropna()
        peer = by_bam(PanelProcess(0, 0, "", f"s(y1) + s(x) + s(z) + {peer_levels}"), [lagged])["seconds"].iloc[0]
        results, exog = fit(levels, data)(), pd.DataFrame({"x": np.zeros(12), "z": 0.0})
        separate = fit_many(f"y ~ {terms}", data[data["g"] < 100], "g", time="t", progress=False)
        with warnings.catch_warnings(action="ignore"):
            together, each, few = _seconds(
                lambda results=results, exog=exog: results.get_forecast(12, exog).summary_frame(),
                lambda separate=separate, exog=exog: separate.forecast(12, exog, progress=False),
                lambda results=results, exog=exog: (
                    results.apply(data[data["g"] < 100]).get_forecast(12, exog, paths=5_000).summary_frame()
                ),
                rounds=3,
            )
        static = _seconds(lambda lone=lone: SPBK.from_formula("y ~ x + z", lone).fit(), fit(levels, data, "x + z"))
        rows[levels] = {
            "time of 10,000 series of 100 rows, over one series of a million": panel / single,
            "the same without the lag": static[1] / static[0],
            "time of 10,000 series, over 1,000": panel / smaller,
            "peak memory in GB, with the data": _peak_megabytes(f"{terms} + {levels}") / 1024,
            "times as fast as bam, at 1,000 series": peer / smaller,
            "forecasts: times as fast for each series as fit_many's": each / 100 / (together / 10_000),
            "the same, with as many paths": each / few,
        }
    publish("panel_speed", pd.DataFrame(rows).rename_axis("measure"))


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (accuracy, coverage, bias, tests, forecasts, speed)}, __doc__)
