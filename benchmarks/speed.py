"""Time and peak memory of both methods beside mgcv's bam and gam and pyGAM, on the same data.

    python benchmarks/speed.py [--quick]

Every measurement runs in a process of its own. Memory is read from /proc, so this needs Linux.
"""

import argparse
import multiprocessing
import re
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, arrays, hardware, publish
from peers import fit_pygam
from scipy.signal import lfilter

from spbk_ts import SPBK, NarrowIntervalWarning

SIZES = [(1_000, 3), (2_000, 30), (100_000, 10), (1_000_000, 10)]
KINDS = ("independent", "persistent")
SLOW_PEER_LIMIT = 2_000  # rows; beyond this gam and pyGAM take minutes and many gigabytes


def make(nobs, terms, kind):
    """Curves of independent normal predictors, or the lags of an autoregression with root 0.9."""
    rng = np.random.default_rng(nobs + terms)
    if kind == "persistent":
        y = lfilter([1], [1, -0.9], rng.standard_normal(nobs + terms))
        return f"y ~ lag(y, range(1, {terms + 1}))", pd.DataFrame({"y": y})
    X = rng.standard_normal((terms, nobs))
    y = sum(np.sin((1 + j % 3) * x / 1.5) for j, x in enumerate(X) if j % 4 != 3) + rng.standard_normal(nobs)
    names = [f"x{j}" for j in range(terms)]
    return f"y ~ {' + '.join(names)}", pd.DataFrame(dict(zip(names, X, strict=True)) | {"y": y})


def ours(formula, data, method):
    """From the formula to the interval of every component."""
    warnings.simplefilter("ignore", NarrowIntervalWarning)
    results = SPBK.from_formula(formula, data).fit(method)
    for term in results.terms:
        results.component(term)
    return results


def cross_tabulations(cells):
    for first, second in combinations(cells, 2):
        np.bincount(first * 128 + second, minlength=128**2)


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


def contestant(name, nobs, terms, kind):
    formula, data = make(nobs, terms, kind)
    repeats = (
        (3 if terms == 3 else 1) if name in ("gam", "pyGAM") else 30 if terms == 3 else 5 if nobs <= 100_000 else 3
    )
    if name in ("adaptive", "paper"):
        return measure(lambda: ours(formula, data, name), repeats)
    columns = arrays(formula, data).to_numpy().T
    if name == "floor":
        cells = [((x - x.min()) / np.ptp(x) * 127).astype(np.intp) for x in columns[:-1]]
        return measure(lambda: cross_tabulations(cells), repeats)
    if name == "pyGAM":
        return measure(lambda: fit_pygam(columns[:-1].T, columns[-1]), repeats)
    with tempfile.NamedTemporaryFile() as file:
        columns.tofile(file.name)
        command = ["Rscript", HERE / "speed.R", name, file.name, *map(str, (nobs, terms, repeats))]
        return tuple(map(float, subprocess.run(command, capture_output=True, check=True).stdout.split()))


def afterwards(nobs, terms):
    """The fit, and what a user does next."""
    import matplotlib

    matplotlib.use("agg")
    small = ours(*make(200, 2, "independent"), "adaptive")
    small.summary(), small.plot_components().canvas.draw()  # imports are not what is measured
    formula, data = make(nobs, terms, "persistent" if terms == 100 else "independent")
    seconds, memory = measure(lambda: ours(formula, data, "adaptive"), 2)
    results = ours(formula, data, "adaptive")
    calls = {
        "summary": results.summary,
        "plot_components": lambda: results.plot_components().canvas.draw(),
        "predict": lambda: results.predict(data),
    }
    row = {"fit": seconds, **{name: measure(call, 1)[0] for name, call in calls.items()}}
    return {name: f"{value:.3g}" for name, value in row.items()} | {
        "fit, MB": f"{memory:.0f}",
        "design, MB": f"{nobs * terms * 8 / 2**20:.0f}",
    }


def alone(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="leave out gam, pyGAM and ten million rows; write nothing")
    quick = parser.parse_args().quick
    print(hardware())
    times, memories = {}, {}
    for nobs, terms in SIZES:
        for kind in KINDS:
            slow = not quick and nobs <= SLOW_PEER_LIMIT and (terms == 3 or kind == "independent")
            names = ["adaptive", "paper", "bam", "floor"] + ["gam", "pyGAM"] * slow
            found = {name.replace("adaptive", "default"): alone(contestant, name, nobs, terms, kind) for name in names}
            label = f"{nobs:,} × {terms}, {kind}"
            ratios = {f"bam / {name}": f"{found['bam'][0] / found[name][0]:.1f}" for name in ("default", "paper")}
            times[label] = ratios | {
                name: f"{pair[0]:.3g}" if pair[0] > 1e-4 else "<0.0001" for name, pair in found.items()
            }
            memories[label] = {name: f"{pair[1]:.0f}" for name, pair in found.items() if name != "floor"}
            print(label, times[label], flush=True)
    if not quick:
        publish("speed", pd.DataFrame(times).T.rename_axis("rows × terms"))
        publish("memory", pd.DataFrame(memories).T.rename_axis("rows × terms"))
        rows = {f"{n:,} × {d}": alone(afterwards, n, d) for n, d in [*SIZES, (10_000_000, 10), (5_000, 100)]}
        publish("scale", pd.DataFrame(rows).T.rename_axis("rows × terms"))


if __name__ == "__main__":
    main()
