"""Counts, yes-or-no and positive series beside mgcv: error, coverage, tests, hold-out log scores and speed.

python benchmarks/families.py [simulated] [tests] [real] [speed] [--cache FOLDER]
"""

import argparse
import time
import warnings
import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd
import peers
from common import arrays, geometric_mean, hardware, publish, rscript
from joblib import Parallel, delayed
from scipy import stats
from scipy.signal import lfilter
from scipy.special import expit
from series import count_series

from spbk_ts import SPBK, SPBKWarning, select_lags

SAMPLES = 100
R_FAMILIES = {"poisson": "poisson()", "negative_binomial": "nb()", "binomial": "binomial()", "gamma": "Gamma('log')"}


class Process(NamedTuple):
    """The linear predictor is the constant plus functions of lags (by number) and of outside variables (by name)."""

    family: str
    nobs: int
    constant: float
    parts: dict
    alpha: float = 0.0

    @property
    def formula(self):
        lag = "C(lag(y, {}))" if self.family == "binomial" else "lag(y, {})"
        return "y ~ " + " + ".join(key if isinstance(key, str) else lag.format(key) for key in self.parts)

    def mean(self, total):
        return expit(total) if self.family == "binomial" else np.exp(total)

    def draw(self, mean, rng):
        if self.family == "binomial":
            return rng.random(mean.shape) < mean
        mean = mean * rng.gamma(1 / self.alpha, self.alpha, mean.shape) if self.alpha else mean
        return mean if self.family == "gamma" else rng.poisson(mean)

    def simulate(self, count, rng):
        """Frames with the outside variables x (persistent), z (uniform) and w, and with each term's input."""
        shape = self.nobs + 100, count
        x = lfilter([0.6], [1, -0.8], rng.standard_normal(shape), axis=0)
        columns, y = {"x": x, "z": rng.random(shape), "w": rng.standard_normal(shape)}, np.ones(shape)
        for t in range(3, len(y)):
            inputs = {key: columns[key][t] if isinstance(key, str) else y[t - key] for key in self.parts}
            y[t] = self.draw(self.mean(self.constant + sum(m(inputs[key]) for key, m in self.parts.items())), rng)
        frames = (pd.DataFrame({name: v[:, i] for name, v in (columns | {"y": y}).items()}) for i in range(count))
        return [frame[100:].reset_index(drop=True) for frame in frames]


def idle(x):
    return 0 * x


def wave(z):
    return np.sin(2 * np.pi * z)


PROCESSES = {
    "log-linear counts": Process(
        "poisson", 500, 0.7, {1: lambda y: 0.45 * np.log1p(y), 2: lambda y: 0.2 * np.log1p(y)}
    ),
    "counts with weather": Process(
        "poisson", 500, 1.0, {1: lambda y: 0.4 * np.log1p(y), "x": lambda x: 0.5 * np.sin(1.5 * x), "w": idle}
    ),
    "Ricker": Process("poisson", 300, 1.6, {1: lambda y: np.log1p(y) - 0.08 * y, 2: lambda y: -0.01 * y}),
    "rare counts": Process("poisson", 1000, -1.5, {"x": lambda x: 0.9 * np.tanh(x), "z": lambda z: 0.8 * wave(z)}),
    "large counts": Process(
        "poisson", 500, 5.0, {1: lambda y: 0.3 * np.cos(y / 60), "x": lambda x: 0.1 * x**2, "z": lambda z: 0.2 * z}
    ),
    "counts with a peak": Process(
        "poisson", 1000, 0.3, {1: lambda y: 0.3 * np.log1p(y), "z": lambda z: 1.5 * np.exp(-(((z - 0.4) / 0.05) ** 2))}
    ),
    "overdispersed": Process(
        "negative_binomial", 500, 1.0, {1: lambda y: 0.5 * np.log1p(y), "z": lambda z: 0.6 * wave(z)}, 0.3
    ),
    "mostly zero": Process(
        "negative_binomial", 1000, -0.6, {1: lambda y: np.tanh(y / 3), "x": lambda x: 0.5 * x, "w": idle}, 1.5
    ),
    "overdispersed, fitted as Poisson": Process(
        "poisson", 500, 1.0, {1: lambda y: 0.5 * np.log1p(y), "z": lambda z: 0.6 * wave(z)}, 0.3
    ),
    "wet days": Process("binomial", 1000, -0.8, {1: lambda y: 1.5 * y, "z": wave, "x": lambda x: 0.7 * x}),
    "short binary": Process(
        "binomial", 300, 0.0, {1: lambda y: -0.8 * y, "x": lambda x: 1.5 * np.sin(1.5 * x), "w": idle}
    ),
    "rare events": Process("binomial", 2000, -3.5, {1: lambda y: 1.5 * y, "x": lambda x: 0.5 * x**2, "z": lambda z: z}),
    "clear events": Process(
        "binomial", 1000, -0.5, {1: lambda y: y, "x": lambda x: 3 * np.tanh(1.5 * x), "z": lambda z: 8 * (z - 0.5) ** 2}
    ),
    "durations": Process(
        "gamma", 500, 0.0, {1: lambda y: 0.4 * np.log(y + 0.2), "x": lambda x: 0.4 * np.cos(2 * x)}, 0.4
    ),
}


def generator(name):
    return np.random.default_rng(zlib.crc32(name.encode()))


def inputs(process, frame):
    """Each term's input as x0, x1, ..., and y."""
    columns = [frame[key] if isinstance(key, str) else frame["y"].shift(key) for key in process.parts]
    return pd.DataFrame({f"x{j}": x for j, x in enumerate(columns)} | {"y": frame["y"]}).dropna()


def compare(name, cache):
    process = PROCESSES[name]
    data = process.simulate(SAMPLES, generator(name))
    samples, functions = [inputs(process, frame) for frame in data], list(process.parts.values())
    curved = [j for j, key in enumerate(process.parts) if isinstance(key, str) or process.family != "binomial"]
    sizes = [min(20, *(sample[f"x{j}"].nunique() for sample in samples)) for j in range(len(functions))]
    terms = [f"s(x{j}, bs='cr', k={k})" if j in curved else f"x{j}" for j, k in enumerate(sizes)]
    theirs = peers.gam("y ~ " + " + ".join(terms), R_FAMILIES[process.family], samples, samples, cache=cache)
    rows = []
    for frame, sample, peer in zip(data, samples, theirs, strict=True):
        results = SPBK.from_formula(process.formula, frame, family=process.family).fit()
        parts = [m(sample[f"x{j}"].to_numpy()) for j, m in enumerate(functions)]
        total, found = process.constant + sum(parts), results.get_prediction()
        limits, row = found.conf_int(), {"ours": 0, "mgcv": 0}
        for term, j, other in zip(results.terms, curved, peer.to_numpy().T[-len(curved) :], strict=True):
            x = sample[f"x{j}"]
            inner, true = x.between(*x.quantile([0.025, 0.975])).to_numpy(), parts[j] - parts[j].mean()
            own = results.component(term, x)
            row["ours"] += np.mean((own["estimate"] - true)[inner] ** 2)
            row["mgcv"] += np.mean((other - true)[inner] ** 2)
            row[f"cover {j}"] = ((own["lower"] <= true) & (true <= own["upper"]))[inner].mean()
        mean, ours = process.mean(total), found.predicted_mean.to_numpy()
        rows.append(
            row
            | {
                "ours, link": np.mean((results.family.link(ours) - total) ** 2),
                "mgcv, link": np.mean((peer["total"] - total) ** 2),
                "ours, mean": np.mean((ours - mean) ** 2),
                "mgcv, mean": np.mean((process.mean(peer["total"]) - mean) ** 2),
                "mean": ((limits["lower"] <= mean) & (mean <= limits["upper"])).mean(),
                "theirs": (np.abs(peer["total"] - total) <= peers.Z * peer["std_err"]).mean(),
            }
        )
    found = pd.DataFrame(rows).mean()
    return {
        "error: components": found["ours"] / found["mgcv"],
        "error: link": found["ours, link"] / found["mgcv, link"],
        "error: mean": found["ours, mean"] / found["mgcv, mean"],
        "cover: least": 100 * found.filter(like="cover").min(),
        "cover: most": 100 * found.filter(like="cover").max(),
        "cover: mean": 100 * found["mean"],
        "cover: mgcv's mean": 100 * found["theirs"],
    }


def simulated(cache):
    table = pd.DataFrame(Parallel(-1)(delayed(compare)(name, cache) for name in PROCESSES), list(PROCESSES))
    table.loc["all"] = [*map(geometric_mean, table.to_numpy().T[:3]), *table.mean()[3:]]
    shown = table.apply(lambda column: column.map(("{:.2f}" if "error" in column.name else "{:.0f}").format))
    publish("families", shown.rename_axis("process"))


def one_test(name):
    process = PROCESSES[name]
    process, rows = process._replace(parts=process.parts | {"w": idle}), []
    lags = [key for key in process.parts if isinstance(key, int)]
    for frame in process.simulate(4 * SAMPLES, generator(f"tests {name}")):
        results = SPBK.from_formula(process.formula, frame[:-1], family=process.family).fit()
        limits = results.get_forecast(1, frame[-1:], paths=400, rng=0).conf_int(0.1).iloc[0]
        row = {
            null: results.test_component("w", null, 0, replications=199).pvalue <= 0.05 for null in ("zero", "linear")
        }
        row["forecast covers"] = limits["lower"] <= frame["y"].iloc[-1] <= limits["upper"]
        if len(rows) < SAMPLES:
            outside = [key for key in process.parts if isinstance(key, str)]
            row["right lags"] = select_lags(frame, 6, include=outside, family=process.family).lags == lags
        rows.append(row)
    return 100 * pd.DataFrame(rows).astype(float).mean()


def tests(cache):
    names = ["counts with weather", "overdispersed", "overdispersed, fitted as Poisson", "wet days", "short binary"]
    rows = Parallel(-1)(delayed(one_test)(name) for name in [*names, "durations"])
    publish("family_tests", pd.DataFrame(rows, [*names, "durations"]).rename_axis("process"), 1)


def log_score(family, y, mean, spread):
    """`spread` is the negative binomial's alpha, or the gamma's dispersion."""
    if family == "gamma":
        return -stats.gamma.logpdf(y, 1 / spread, scale=mean * spread).mean()
    if family == "negative_binomial":
        return -stats.nbinom.logpmf(y, 1 / spread, 1 / (1 + spread * mean)).mean()
    return -(stats.bernoulli if family == "binomial" else stats.poisson).logpmf(y, mean).mean()


def one_real(name, family, formula, frame, cache):
    """Every fifth stretch of 14 rows is held out, in five turns. Then the last quarter is."""
    whole = SPBK.from_formula(formula, frame, family=family)._sample
    table, rows = arrays(formula, frame, family=family), whole.design.rows.array
    dummies = {f"g{k}": [f"level {code}" for code in term.codes] for k, term in enumerate(whole.predictors.linear)}
    periods, table = whole.predictors.periods, table.assign(**dummies)
    terms = [
        f"s(x{j}, bs='{'cc' if j in periods else 'cr'}', k={min(20, len(np.unique(x)) - 4)})"
        for j, x in enumerate(whole.predictors.smooth)
    ]
    knots = "list(" + ", ".join(f"x{j}=c(0, {period})" for j, period in periods.items()) + ")"
    folds = [rows // 14 % 5 == k for k in range(5)] + [rows >= 0.75 * len(frame)]
    parts = [table[~held] for held in folds], [table[held] for held in folds]
    theirs = peers.gam("y ~ " + " + ".join([*terms, *dummies]), R_FAMILIES[family], *parts, knots, cache)
    scores = []
    for held, peer in zip(folds, theirs, strict=True):
        weights, y = 1.0 - np.isin(np.arange(len(frame)), rows[held]), table["y"].to_numpy()[held]
        results = SPBK.from_formula(formula, frame, family=family, weights=weights).fit()
        ours = results.predict(frame).to_numpy()[rows[held]], getattr(results.family, "alpha", results.scale)
        other = results.family.link.inverse(peer["total"].to_numpy()), 1 / peer["theta"].iloc[0]
        scores.append([log_score(family, y, *ours), log_score(family, y, *other)])
    within, ahead = np.mean(scores[:5], axis=0), scores[5]
    return dict(zip(["within", "within, mgcv", "ahead", "ahead, mgcv"], [*within, *ahead], strict=True))


def real(cache):
    cases = count_series()
    rows = Parallel(-1)(delayed(one_real)(name, *case, cache) for name, case in cases.items())
    publish("family_scores", pd.DataFrame(rows, list(cases)).rename_axis("series"), 3)


def speed(cache):
    rng, rows = np.random.default_rng(0), {}
    X = rng.standard_normal((10, 100_000))
    total = 1 + sum(0.3 * np.sin((1 + j % 3) * x / 1.5) for j, x in enumerate(X) if j % 4 != 3)
    frame = pd.DataFrame({f"x{j}": x for j, x in enumerate(X)} | {"y": rng.poisson(np.exp(total))})
    parts = {1: lambda y: 0.4 * np.log1p(y), 2: lambda y: 0.2 * np.log1p(y), "x": lambda x: 0.3 * np.sin(1.5 * x)}
    persistent = Process("poisson", 100_009, 1.0, parts).simulate(1, rng)[0]
    cases = {"independent": (" + ".join(frame.columns[:-1]), frame), "lags": ("lag(y, range(1, 10)) + x", persistent)}
    for name, (terms, data) in cases.items():
        seconds = []
        for _ in range(4):
            start = time.perf_counter()
            results = SPBK.from_formula(f"y ~ {terms}", data, family="poisson").fit()
            for term in results.terms:
                results.component(term)
            seconds.append(time.perf_counter() - start)
        bam = rscript("family_speed.R", arrays(f"y ~ {terms}", data))["seconds"][0]
        rows[f"100,000 × 10, {name}"] = {"bam / default": bam / min(seconds), "default": min(seconds), "bam": bam}
    publish("family_speed", pd.DataFrame(rows).T.rename_axis("rows × terms"))


def main():
    jobs = {job.__name__: job for job in (simulated, tests, real, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", default=list(jobs))
    parser.add_argument("--cache", help="a folder that keeps mgcv's fits between runs")
    options = parser.parse_args()
    warnings.simplefilter("ignore", SPBKWarning)
    print(hardware())
    for name in options.jobs:
        jobs[name](options.cache)


if __name__ == "__main__":
    main()
