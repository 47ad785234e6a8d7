"""Error and coverage on curves with fine detail, beside the best of several settings of mgcv.

    python benchmarks/detail.py [--cache FOLDER]

The peer takes about half an hour of processor time; with a cache it runs only once.
"""

import argparse

import numpy as np
import pandas as pd
import peers
from accuracy import cached
from common import arrays, geometric_mean, hardware, publish
from joblib import Parallel, delayed
from processes import DETAILED, seeds

from spbk_ts import SPBK

QUANTILES = np.linspace(0.005, 0.995, 600)


def draw(name, nobs, cache):
    """The samples, the points to judge each at, the truth there, and the peer's fits."""
    process = DETAILED[name][0]
    data = process.simulate_many(nobs, seeds(name, nobs, 40 if nobs <= 2_000 else 20 if nobs <= 10_000 else 10))
    samples, curve = [arrays(process.formula, frame) for frame in data], next(iter(process.truth.values()))
    points = [sample.drop(columns="y").quantile(QUANTILES, interpolation="nearest") for sample in samples]
    truth = [curve(at["x0"]) - curve(sample["x0"]).mean() for sample, at in zip(samples, points, strict=True)]
    return data, [at["x0"].to_numpy() for at in points], np.array(truth), cached(cache, peers.detailed, samples, points)


def score(name, data, points, truth, peer):
    fits = [SPBK.from_formula(DETAILED[name][0].formula, frame).fit() for frame in data]
    found, band = (
        np.array([fit.component(fit.terms[0], at, simultaneous=whole) for fit, at in zip(fits, points, strict=True)])
        for whole in (False, True)
    )
    estimate, lower, upper = found[..., 0], found[..., 3], found[..., 4]
    errors = np.mean((peer[..., 0] - truth[:, None]) ** 2, axis=(0, 2))
    best = peer[:, errors.argmin()]
    return {
        "best peer": peers.DETAIL_SETTINGS[errors.argmin()],
        "error": np.mean((estimate - truth) ** 2) / errors.min(),
        "error of k=20": errors[0] / errors.min(),
        "cover": 100 * np.mean((lower <= truth) & (truth <= upper)),
        "peer's cover": 100 * np.mean((best[..., 1] <= truth) & (truth <= best[..., 2])),
        "width": np.mean(upper - lower) / np.mean(best[..., 2] - best[..., 1]),
        "band": 100 * np.mean(((band[..., 3] <= truth) & (truth <= band[..., 4])).all(axis=1)),
        "outside": 100 * np.mean((estimate < lower) | (estimate > upper)),
        "knots": np.median([fit.knots.iloc[0] for fit in fits]),
    }


def one_row(name, nobs, cache):
    return score(name, *draw(name, nobs, cache))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", help="a folder that keeps the peer's fits between runs")
    cache = parser.parse_args().cache
    print(hardware())
    cases = [(name, nobs) for name, (_, sizes) in DETAILED.items() for nobs in sizes]
    rows = Parallel(-1)(delayed(one_row)(*case, cache) for case in cases)
    table = pd.DataFrame(rows, [f"{name}, {nobs:,}" for name, nobs in cases])
    table.loc["geometric mean"] = table[["error", "error of k=20", "width"]].apply(geometric_mean)
    for column in ("cover", "peer's cover", "band", "knots"):
        table[column] = table[column].map("{:.0f}".format, na_action="ignore")
    publish("detail", table.rename_axis("curve, n"))


if __name__ == "__main__":
    main()
