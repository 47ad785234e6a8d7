"""What a user does besides fitting, over the time of the fit; and the import, over that of pandas and scipy.linalg.

python benchmarks/everyday.py
"""

import os
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import pandas as pd
from common import hardware, publish, seconds_in_turns
from speed import make, ours

from spbk_ts import fit_many

REPEATS = 20  # origins of the backtest, and series of fit_many


def median_ratio(reference, other, rounds):
    """The first round is left out: it fills the caches."""
    seconds = seconds_in_turns(reference, other, rounds=rounds + 1)[1:]
    return np.median(seconds[:, 1] / seconds[:, 0])


def after_a_fit(call, size, rounds):
    """Each round has a new fit, since results keep what they have worked out."""
    sample, fitted = make(*size), []
    return median_ratio(lambda: fitted.append(ours(*sample, "adaptive")), lambda: call(fitted.pop()), rounds)


def importing():
    """With compiled bytecode, as an installed package has."""
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}

        def run(names):
            return lambda: subprocess.run([sys.executable, "-c", f"import {names}"], env=settings, check=True)

        return median_ratio(run("pandas, scipy.linalg"), run("spbk_ts"), 15)


def main():
    print(hardware())
    warnings.simplefilter("ignore")
    small, exog = (300, 3, "t noise"), {"x": np.zeros(12)}
    formula, data = make(*small)
    long = pd.concat(data.assign(unit=k) for k in range(REPEATS))

    def additivity(results):
        results.test_additivity(progress=False)

    rows = {
        "summary(), 300 × 3": after_a_fit(lambda results: results.summary(), small, 100),
        "a first forecast of 12 steps": after_a_fit(lambda results: results.get_forecast(12, exog), small, 100),
        "a backtest, for each origin": after_a_fit(lambda r: r.model.backtest(-REPEATS, 3, progress=False), small, 10)
        / REPEATS,
        "fit_many, for each series": after_a_fit(lambda _: fit_many(formula, long, "unit", progress=False), small, 10)
        / REPEATS,
        "test_additivity(), 2,000 × 40": after_a_fit(additivity, (2_000, 40, "independent"), 3),
        "import spbk_ts, over pandas and scipy.linalg": importing(),
    }
    publish("everyday", pd.Series(rows, name="time over the fit's").rename_axis("task").to_frame(), 1)


if __name__ == "__main__":
    main()
