"""Varying coefficients beside mgcv's by=: error, coverage, tests, real series and speed.

python benchmarks/varying.py [simulated] [tests] [real] [speed] [--cache FOLDER]
"""

import timeit
import warnings
from functools import partial

import numpy as np
import pandas as pd
import peers
from common import geometric_mean, publish, run_parts
from joblib import Parallel, delayed
from series import regime_series
from varying_processes import HELD_OUT, PROCESSES, A, B, Process, generator, value

from spbk_ts import SPBK, SPBKWarning

SAMPLES, TEST_SAMPLES = 100, 2_000


def coverage(results, process, rows):
    """Of each curve, on the middle 95% of its rows; and whether its band holds all of those."""
    found = {}
    for (name, x, z, function), term in zip(process.curves, curves_of(results, process), strict=True):
        at = np.asarray(value(x, rows))[np.broadcast_to(value(z, rows) != 0, len(rows))]
        true = function(at) - function(at).mean() * term.centred
        inner = np.flatnonzero((at >= np.quantile(at, 0.025)) & (at <= np.quantile(at, 0.975)))
        own = results.component(name, at[inner])
        found[f"cover {name}"] = ((own["lower"] <= true[inner]) & (true[inner] <= own["upper"])).mean()
    return found


def curves_of(results, process):
    named = {term.name: term for term in results._fit.formula.smooth}
    return [named[name] for name, *_ in process.curves]


def compare(name, cache):
    warnings.simplefilter("ignore", SPBKWarning)
    process = PROCESSES[name]
    data = process.simulate(SAMPLES, generator(name))
    fits = [SPBK.from_formula(process.formula, frame, family=process.family).fit() for frame in data]
    samples = [frame.loc[results.resid.index] for frame, results in zip(data, fits, strict=True)]
    knots = "list(h = c(0, 24))" if "'cc'" in process.mgcv else "NULL"
    theirs, rows = peers.gam(process.mgcv, f"{process.family}()", samples, samples, knots, cache), []
    for results, sample, peer in zip(fits, samples, theirs, strict=True):
        link, true = results.family.link, sample["total"].to_numpy()
        limits = link(results.get_prediction().conf_int().to_numpy())
        rows.append(
            coverage(results, process, sample)
            | {
                "ours": np.mean((link(results.fittedvalues.to_numpy()) - true) ** 2),
                "mgcv": np.mean((peer["total"].to_numpy() - true) ** 2),
                "mean": np.mean((limits[:, 0] <= true) & (true <= limits[:, 1])),
                "theirs": np.mean(np.abs(peer["total"].to_numpy() - true) <= peers.Z * peer["std_err"]),
            }
        )
    mean = pd.DataFrame(rows).mean()
    covers = 100 * mean.filter(like="cover")
    return {
        "n": process.nobs,
        "error": mean["ours"] / mean["mgcv"],
        "cover, least": covers.min(),
        "cover, most": covers.max(),
        "cover, mean": 100 * mean["mean"],
        "mgcv's, mean": 100 * mean["theirs"],
    }


def simulated(cache):
    rows = Parallel(2)(delayed(compare)(name, cache) for name in PROCESSES)
    table = pd.DataFrame(rows, pd.Index(PROCESSES, name="process"))
    for label, part in {"held out": table.filter(HELD_OUT, axis=0), "all": table.copy()}.items():
        table.loc[label] = part.mean().to_dict() | {"n": np.nan, "error": geometric_mean(part["error"])}
    publish("varying", table.round({name: 0 for name in table if name != "error"}).convert_dtypes())


def additive(formula, rest, **more):
    return Process(formula, "", [], rest, **more)


ARCH = "np.sqrt(0.4 + 0.4 * y1**2)"
# Each with the term whose coefficient is constant, the model that has that term, and a model that is additive.
NULLS = {
    "linear AR": (f"{B}:linear({A})", f"y ~ {B} + {{}}", additive(f"y ~ {A} + {B}", "0.6 * y1 - 0.3 * y2")),
    "linear AR, 150 rows": (
        f"{B}:linear({A})",
        f"y ~ {B} + {{}}",
        additive(f"y ~ {A} + {B} + x", "0.6 * y1 - 0.3 * y2", nobs=150),
    ),
    "persistent": (
        f"{B}:linear({A})",
        f"y ~ {B} + x + {{}}",
        additive(f"y ~ {A} + {B} + x", "1.2 * y1 - 0.3 * y2 + np.sin(y2) / 3 + np.cos(2 * x)"),
    ),
    "ARCH": (
        f"x:linear({A})",
        f"y ~ x + {B} + {{}}",
        additive(f"y ~ {A} + {B} + x + z", "0.5 * y1 - np.sin(y2) + np.abs(x)", scale=ARCH),
    ),
    "heavy tails": (
        f"trend():linear({A})",
        "y ~ trend() + x + {}",
        additive(f"y ~ trend() + {A} + x", "0.5 * y1 + np.sin(t / 100) + x**2 / 2", tails=3),
    ),
    "drifting volatility": (
        "trend():linear(x)",
        f"y ~ {A} + {{}}",
        additive(f"y ~ {A} + x + C(g) + cyclic(h, 24)", "np.tanh(y1) + x", scale="1.5 + np.sin(t / 60)"),
    ),
    "multiplier far from zero": (
        f"trend():linear({A})",
        "y ~ trend() + {}",
        additive(f"y ~ trend() + {A}", "25 + 0.5 * y1 + np.sin(t / 100)"),
    ),
    "counts": (
        "u:linear(x)",
        f"y ~ u + {A} + {{}}",
        additive(f"y ~ {A} + u + x", "0.4 * np.log1p(y1) + 0.4 * x + np.sin(5 * u) / 2", family="poisson"),
    ),
    "yes or no": (
        "u:linear(x)",
        f"y ~ u + C({A}) + {{}}",
        additive(f"y ~ C({A}) + u + x", "y1 - 0.5 + x + np.sin(5 * u)", family="binomial"),
    ),
}
ALTERNATIVES = {
    "smooth transition (false null)": (
        f"{B}:linear({A})",
        f"y ~ {B} + {{}}",
        additive(f"y ~ {A} + {B} + x", "(0.5 - 0.2 * np.tanh(2 * y2)) * y1 - 0.3 * y2"),
    ),
}


def rejections(name, count=TEST_SAMPLES):
    warnings.simplefilter("ignore", SPBKWarning)
    term, formula, process = (NULLS | ALTERNATIVES)[name]
    rows = []
    for k, frame in enumerate(process.simulate(count, generator(name))):
        varying, plain = (
            SPBK.from_formula(text, frame, family=process.family).fit()
            for text in (formula.format(term), process.formula)
        )
        pairs = plain.test_additivity()
        constant = varying.test_component(term, "constant", rng=k, replications=199).pvalue
        rows.append([constant <= 0.05, pairs["pvalue"].min() <= 0.05, (pairs["pvalue_alone"] <= 0.05).mean()])
    return 100 * np.mean(rows, axis=0)


def tests(cache, count=TEST_SAMPLES):
    rows = Parallel(2)(delayed(rejections)(name, count) for name in NULLS | ALTERNATIVES)
    columns = ["constant", "additivity, any pair", "additivity, one pair"]
    publish("varying_tests", pd.DataFrame(rows, pd.Index(NULLS | ALTERNATIVES, name="process"), columns), 1)


def held_out_errors(frame, formulas, mgcv, cache):
    """One step ahead, over the last third of the rows. The models are fitted again at ten origins."""
    origins = np.linspace(2 * len(frame) // 3, len(frame), 11).astype(int)
    turns, found = list(zip(origins[:-1], origins[1:], strict=True)), {}
    for name, formula in formulas.items():
        parts = (SPBK.from_formula(formula, frame[:a]).fit().predict(frame[:b])[a:] for a, b in turns)
        found[name] = pd.concat(parts).to_numpy()
    samples, points = [frame[:a].dropna() for a, _ in turns], [frame[a:b] for a, b in turns]
    knots = "list(h = c(0, 24))" if "'cc'" in mgcv else "NULL"
    found["mgcv, by="] = pd.concat(peers.gam(mgcv, "gaussian()", samples, points, knots, cache))["total"].to_numpy()
    return {name: np.sqrt(np.mean((frame["y"][origins[0] :] - values) ** 2)) for name, values in found.items()}


def real(cache):
    warnings.simplefilter("ignore", SPBKWarning)
    table = pd.DataFrame({name: held_out_errors(*case, cache) for name, case in regime_series().items()}).T
    table = table.div(table["linear"], axis=0).drop(columns="linear")
    publish("varying_real", table.rename_axis("series"), 3)


def speed(cache):
    """Five plain curves, and five more: plain, or with the first five's predictors or new columns as multipliers."""
    rng, rows = np.random.default_rng(0), {}
    for nobs in (2_000, 100_000):
        X, seconds = rng.standard_normal((nobs, 15)), {}
        curves = np.sin(1.5 * X[:, :10])
        for kind, first in {"plain": None, "varying": 0, "varying, new columns": 10}.items():
            z = 1 if first is None else X[:, first : first + 5]
            y = np.sum(curves[:, :5] + curves[:, 5:] * z, axis=1) + rng.standard_normal(nobs)
            terms = [f"x{j}" if j < 5 or first is None else f"x{j}:linear(x{first + j - 5})" for j in range(10)]
            fit = partial(fit_with_intervals, "y ~ " + " + ".join(terms), pd.DataFrame(X).add_prefix("x").assign(y=y))
            seconds[kind] = min(timeit.repeat(fit, number=1, repeat=9))
        rows[f"{nobs:,}"] = seconds | {
            f"{kind} / plain": seconds[kind] / seconds["plain"] for kind in list(seconds)[1:]
        }
    publish("varying_speed", pd.DataFrame(rows).T.rename_axis("rows"), 3)


def fit_with_intervals(formula, data):
    results = SPBK.from_formula(formula, data).fit()
    return [results.component(term) for term in results.terms]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (simulated, tests, real, speed)}
    run_parts(parts, __doc__)
