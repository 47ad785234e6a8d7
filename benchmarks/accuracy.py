"""Error, coverage and width of both methods beside mgcv and pyGAM, on the same samples.

    python benchmarks/accuracy.py [--cache FOLDER]

The peers take about half an hour of processor time; with a cache they run only once.
"""

import argparse
import warnings
import zlib
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import peers
from common import arrays, geometric_mean, hardware, publish
from joblib import Parallel, delayed
from processes import ALL, HELD_OUT, STANDARD, VARIED, seeds

from spbk_ts import SPBK, NarrowIntervalWarning

SAMPLES = {500: 200, 200: 100, 2000: 100}
PYGAM_SAMPLES = 40
QUANTILES = np.linspace(0.05, 0.95, 19)
# Each part of the default that could be left out, and how to leave it out.
ABLATIONS = {
    "no shrinkage to zero": ("spbk_ts.smoothing.spline.penalty._ODDS_OF_ZERO", 1e-300),
    "no volatility weights": ("spbk_ts.smoothing.spline.row_weights.size_varies", lambda *_: False),
    "second-derivative penalty": ("spbk_ts.smoothing.spline.basis.STEEPNESS", 1.0),
    "kernel smooth alone": ("spbk_ts.smoothing.spline.second_stage.PILOT_SHARE", 0.0),
    "pilot alone": ("spbk_ts.smoothing.spline.second_stage.PILOT_SHARE", 1.0),
}


def ours(process, data, points, method, bands=False):
    """Sample × term × point × (estimate, lower, upper), with the band's limits as well if asked."""
    found = []
    for frame, at in zip(data, points, strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NarrowIntervalWarning)
            results = SPBK.from_formula(process.formula, frame).fit(method)
        curves = []
        for term, x in zip(results.terms, at.to_numpy().T, strict=True):
            parts = [results.component(term, x).to_numpy()[:, [0, 3, 4]]]
            parts += [results.component(term, x, simultaneous=True).to_numpy()[:, 3:5]] if bands else []
            curves.append(np.hstack(parts))
        found.append(curves)
    return np.array(found)


def cached(folder, peer, samples, points):
    """The peer's fits, kept under a checksum of the samples."""
    if folder is None:
        return peer(samples, points)
    path = Path(folder, f"{peer.__name__}-{zlib.crc32(np.array(samples).round(8).tobytes()):x}.npy")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, peer(samples, points))
    return np.load(path)


def one_cell(name, nobs, cache):
    process = ALL[name]
    data = process.simulate_many(nobs, seeds(name, nobs, SAMPLES[nobs]))
    samples = [arrays(process.formula, frame) for frame in data]
    points = [sample.drop(columns="y").quantile(QUANTILES) for sample in samples]
    fits = {
        "mgcv": cached(cache, peers.mgcv, samples, points),
        "pyGAM": cached(cache, peers.pygam, samples[:PYGAM_SAMPLES], points[:PYGAM_SAMPLES]),
    }
    truth = np.array(
        [
            [
                m(at[x].to_numpy()) - m(sample[x].to_numpy()).mean()
                for x, m in zip(at, process.truth.values(), strict=True)
            ]
            for sample, at in zip(samples, points, strict=True)
        ]
    )
    fits = {
        "default": ours(process, data, points, "adaptive", True),
        "paper": ours(process, data, points, "paper"),
    } | fits
    for label, (target, value) in ABLATIONS.items() if nobs == 500 and name in HELD_OUT else ():
        with mock.patch(target, value):
            fits[label] = ours(process, data, points, "adaptive")
    row = {}
    for label, found in fits.items():
        true, peer = truth[: len(found)], fits["mgcv"][: len(found)]
        covered = ((found[..., 1] <= true) & (true <= found[..., 2])).mean(axis=(0, 2))
        row["error", label] = np.mean((found[..., 0] - true) ** 2) / np.mean((peer[..., 0] - true) ** 2)
        row["least", label], row["most", label] = 100 * covered.min(), 100 * covered.max()
        row["width", label] = np.mean(found[..., 2] - found[..., 1]) / np.mean(peer[..., 2] - peer[..., 1])
    row["band", "default"] = (
        100 * ((fits["default"][..., 3] <= truth) & (truth <= fits["default"][..., 4])).all(axis=2).mean()
    )
    return row


def formatted(rows):
    """One row of the published table: for several processes, geometric means and the extremes of coverage."""
    cells = {}
    for label in ("default", "paper", "pyGAM"):
        cells[f"error: {label}"] = f"{geometric_mean(rows['error', label]):.2f}"
    for label in ("default", "paper", "mgcv", "pyGAM"):
        cells[f"cover: {label}"] = f"{rows['least', label].min():.0f}–{rows['most', label].max():.0f}"
    for label in ("default", "paper", "pyGAM"):
        cells[f"width: {label}"] = f"{geometric_mean(rows['width', label]):.2f}"
    return cells | {"band: default": f"{rows['band', 'default'].min():.0f}"}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", help="a folder that keeps the peers' fits between runs")
    parser.add_argument("--nobs", type=int, nargs="+", default=list(SAMPLES), choices=list(SAMPLES))
    options = parser.parse_args()
    print(hardware())
    for nobs in options.nobs:
        rows = Parallel(-1)(delayed(one_cell)(name, nobs, options.cache) for name in ALL)
        table = pd.DataFrame(rows, list(ALL))
        groups = {name: [name] for name in ALL}
        groups |= {"all standard": STANDARD, "all varied": VARIED, "all held out": HELD_OUT, "all": ALL}
        shown = {name: formatted(table.loc[list(members)]) for name, members in groups.items()}
        publish(f"accuracy_{nobs}", pd.DataFrame(shown).T.rename_axis("process"))
        print("Least coverage of a component:", table["least", "default"].round(1).nsmallest(4).to_dict())
        if nobs == 500:
            errors = {
                label: table.loc[list(HELD_OUT), [("error", label)]].iloc[:, 0] for label in ("default", *ABLATIONS)
            }
            parts = pd.DataFrame(errors).T
            publish("ablations", parts.assign(all=parts.apply(geometric_mean, axis=1)).rename_axis("variant"))


if __name__ == "__main__":
    main()
