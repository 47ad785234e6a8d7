"""Time and peak memory of both methods beside mgcv's bam and gam, mgcv-rust and pyGAM, on the same data.

    python benchmarks/speed.py [--quick]

Every measurement runs in a process of its own. Memory is read from /proc, so this needs Linux.
"""

import argparse
import multiprocessing
import os
import re
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from common import HERE, arrays, hardware, publish
from peers import fit_pygam
from scipy.signal import lfilter

from spbk_ts import SPBK, NarrowIntervalWarning, backend

SIZES = [(1_000, 3), (2_000, 30), (100_000, 10), (1_000_000, 10)]
CASES = [
    (300, 3, "t noise"),
    (2_000, 6, "varying noise"),
    (100_000, 10, "varying noise"),
    (100_000, 10, "root 0.999"),
    (100_000, 10, "HAC"),
    (100_000, 5, "29 dummies"),
    (1_000_000, 10, "varying noise"),
    *((nobs, terms, kind) for nobs, terms in SIZES for kind in ("independent", "persistent")),
]
TURNS = 3  # that the default and bam take, so that a slow spell of the machine befalls both
SLOW_PEER_LIMIT = 2_000  # rows; beyond this gam and pyGAM take minutes and many gigabytes
RUST_LIMIT = 100_000  # rows; at a million mgcv-rust holds a design matrix of several gigabytes


def make(nobs, terms, kind):
    """A formula and its data. docs/measurements/speed.rst describes the kinds."""
    rng = np.random.default_rng(nobs + terms)
    if kind == "persistent":
        y = lfilter([1], [1, -0.9], rng.standard_normal(nobs + terms))
        return f"y ~ lag(y, range(1, {terms + 1}))", pd.DataFrame({"y": y})
    if kind == "independent":
        X = rng.standard_normal((terms, nobs))
        y = sum(np.sin((1 + j % 3) * x / 1.5) for j, x in enumerate(X) if j % 4 != 3) + rng.standard_normal(nobs)
        names = [f"x{j}" for j in range(terms)]
        return f"y ~ {' + '.join(names)}", pd.DataFrame(dict(zip(names, X, strict=True)) | {"y": y})
    length = nobs + terms - 1
    x, g = lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], rng.standard_normal(length)), np.arange(length) % 30
    shocks = np.sin(1.5 * x) + rng.standard_t(5, length) * (np.exp(0.4 * x) if kind == "varying noise" else 1)
    dummies = kind == "29 dummies"
    y = lfilter([1], [1, -0.999] if kind == "root 0.999" else [1, -0.6, -0.2], shocks + dummies * np.cos(g))
    return f"y ~ lag(y, range(1, {terms})) + x" + " + C(g)" * dummies, pd.DataFrame({"y": y, "x": x, "g": g})


def ours(formula, data, method, kind=""):
    """From the formula to the interval of every component."""
    warnings.simplefilter("ignore", NarrowIntervalWarning)
    results = SPBK.from_formula(formula, data).fit(method, cov_type="HAC" if kind == "HAC" else "HC")
    for term in results.terms:
        results.component(term)
    return results


def megabytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(call, repeats):
    """The least time, and the peak of memory above what the process held before."""
    Path("/proc/self/clear_refs").write_text("5")
    before, seconds = megabytes("VmRSS"), []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return min(seconds), megabytes("VmHWM") - before


def fit_rust(X, y, groups):
    """mgcv-rust in its fastest setting, with dummies as linear terms."""
    from mgcv_rust import Gam

    warnings.filterwarnings("ignore", "X columns .* near-collinear")
    frame = pd.DataFrame(X).add_prefix("x")
    dummies = pd.get_dummies(groups, "g", drop_first=True, dtype=float)
    kinds = dict.fromkeys(dummies, "linear")
    frame = frame.join(dummies)
    return lambda: Gam(list(frame), k_default=20, method="fREML", discrete=True, predictor_basis_map=kinds).fit(
        frame, y
    )


def contestant(name, nobs, terms, kind):
    formula, data = make(nobs, terms, kind)
    small = nobs * terms < 20_000
    repeats = (3 if small else 1) if name in ("gam", "pyGAM", "mgcv-rust") else 30 if small else 3 if nobs < 1e6 else 1
    if nobs >= 100_000 and (name == "paper" or os.environ.get("SPBK_TS_BACKEND") == "numpy"):
        repeats = 1
    if name in ("adaptive", "paper"):
        return measure(lambda: ours(formula, data, name, kind), repeats)
    columns = arrays(formula, data).to_numpy().T
    groups = data["g"].to_numpy()[-nobs:] if "C(g)" in formula else np.zeros(nobs)
    if name == "pyGAM":
        return measure(lambda: fit_pygam(columns[:-1].T, columns[-1]), repeats)
    if name == "mgcv-rust":
        return measure(fit_rust(columns[:-1].T, columns[-1], groups), repeats)
    with tempfile.NamedTemporaryFile() as file:
        np.vstack([columns, groups]).tofile(file.name)
        command = ["Rscript", HERE / "speed.R", name, file.name, *map(str, (nobs, terms, repeats))]
        return tuple(map(float, subprocess.run(command, capture_output=True, check=True).stdout.split()))


def afterwards(nobs, terms):
    """The fit, and what a user does next."""
    import matplotlib

    matplotlib.use("agg")
    small = ours(*make(200, 2, "independent"), "adaptive")
    small.summary(), small.plot_components().canvas.draw()  # imports are not what is measured
    formula, data = make(nobs, terms, "persistent" if terms == 100 else "independent")
    seconds, memory = measure(lambda: ours(formula, data, "adaptive"), 3)
    results = ours(formula, data, "adaptive")
    calls = {
        "summary": results.summary,
        "plot_components": lambda: results.plot_components().canvas.draw(),
        "predict": lambda: results.predict(data),
        "get_prediction": lambda: results.get_prediction().summary_frame(),
    }
    row = {"fit": seconds, **{name: measure(call, 1)[0] for name, call in calls.items()}}
    return {name: f"{value:.3g}" for name, value in row.items()} | {
        "fit, MB": f"{memory:.0f}",
        "data, MB": f"{nobs * terms * 8 / 2**20:.0f}",
    }


def alone(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def without_compiler(*arguments):
    with mock.patch.dict(os.environ, SPBK_TS_BACKEND="numpy"):
        return alone(*arguments)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only the default and bam; write nothing")
    quick = parser.parse_args().quick
    print(hardware(), backend())
    times, memories = {}, {}
    for case in CASES:
        nobs, terms, kind = case
        turns = np.array([[alone(contestant, name, *case) for name in ("adaptive", "bam")] for _ in range(TURNS)])
        found = dict(zip(["default", "bam"], np.median(turns, axis=0), strict=True))
        if not quick:
            found["default in NumPy"] = without_compiler(contestant, "adaptive", *case)
            slow = nobs <= SLOW_PEER_LIMIT and (terms < 30 or kind == "independent")
            names = ["paper"] + ["mgcv-rust"] * (nobs <= RUST_LIMIT) + ["gam", "pyGAM"] * slow
            found |= {name: alone(contestant, name, *case) for name in names}
        label, ratio = f"{nobs:,} × {terms}, {kind}", np.median(turns[:, 1, 0] / turns[:, 0, 0])
        times[label] = {"bam / default": f"{ratio:.1f}"} | {name: f"{pair[0]:.3g}" for name, pair in found.items()}
        memories[label] = {name: f"{pair[1]:.0f}" for name, pair in found.items()}
        print(label, times[label], flush=True)
    if not quick:
        publish("speed", pd.DataFrame(times).T.rename_axis("rows × terms"))
        publish("memory", pd.DataFrame(memories).T.rename_axis("rows × terms"))
        rows = {f"{n:,} × {d}": alone(afterwards, n, d) for n, d in [*SIZES, (10_000_000, 10), (5_000, 100)]}
        publish("scale", pd.DataFrame(rows).T.rename_axis("rows × terms"))


if __name__ == "__main__":
    main()
