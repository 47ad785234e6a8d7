"""What the benchmarks share: samples as arrays, calls to R, and tables."""

import argparse
import os
import platform
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import scipy

from spbk_ts import SPBK

HERE = Path(__file__).parent
RESULTS = HERE.parent / "docs" / "results"


def arrays(formula, data, **model):
    """The model's smooth predictors as columns x0, x1, ..., and its response as y: what a peer is given."""
    sample = SPBK.from_formula(formula, data, **model)._sample
    columns = {f"x{j}": x for j, x in enumerate(sample.predictors.smooth)}
    return pd.DataFrame(columns | {"y": sample.design.response(sample.formula)})


def rscript(script, *frames):
    """Run an R script whose arguments are CSV files of the frames and then a file to write; read that."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.csv") for k in range(len(frames) + 1)]
        for frame, path in zip(frames, paths, strict=False):
            frame.to_csv(path, index=False)
        subprocess.run(["Rscript", HERE / script, *paths], check=True)
        return pd.read_csv(paths[-1])


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def seconds_in_turns(*functions, rounds=5):
    """A row for each round, with the seconds of each function."""
    found = np.empty((rounds, len(functions)))
    for place in np.ndindex(found.shape):
        start = time.perf_counter()
        functions[place[1]]()
        found[place] = time.perf_counter() - start
    return found


def publish(name, table, digits=2):
    """Print a table, and write it where the manual reads it."""
    print(f"\n{name}\n{table.to_string(float_format=f'{{:.{digits}f}}'.format)}", flush=True)
    RESULTS.mkdir(exist_ok=True)
    table.to_csv(RESULTS / f"{name}.csv", float_format=f"%.{digits}f")


def hardware():
    return (
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}, pandas {pd.__version__}"
    )


def run_parts(parts, description):
    """Run the parts that the command line names, or else all. Each is given the folder of cached results, or None."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--cache", help="a folder in which to keep the peers' results between runs")
    chosen = parser.parse_args()
    print(hardware())
    for part in chosen.parts:
        parts[part](chosen.cache)
