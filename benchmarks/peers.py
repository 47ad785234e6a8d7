"""mgcv's and pyGAM's components on the accuracy benchmark's samples.

Each gives an array of sample × term × point × (estimate, lower, upper), centred on the sample.
"""

import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from common import rscript

Z = 1.959964
DETAIL_SETTINGS = ["k=20", "k=80", "ad", "ad, k=80"]


def _from_r(script, samples, points):
    stacked = (pd.concat([part.assign(sample=i) for i, part in enumerate(parts)]) for parts in (samples, points))
    found = rscript(script, *stacked).to_numpy().reshape(len(samples), -1, len(points[0]), 2)
    estimate, std_err = found[..., 0], found[..., 1]
    return np.stack([estimate, estimate - Z * std_err, estimate + Z * std_err], axis=-1)


def mgcv(samples, points):
    return _from_r("accuracy.R", samples, points)


def detailed(samples, points):
    """The first term alone, with one of DETAIL_SETTINGS in the place of each term."""
    return _from_r("detail.R", samples, points)


def fit_pygam(X, y):
    from pygam import LinearGAM

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return LinearGAM().gridsearch(X, y, progress=False)


def pygam(samples, points):
    """pyGAM does not centre its terms, and its own limits carry the unidentified constant. Centring the basis
    on the sample takes that out, which is to pyGAM's advantage."""
    found = []
    for sample, at in zip(samples, points, strict=True):
        X = sample.drop(columns="y").to_numpy()
        gam, curves = fit_pygam(X, sample["y"].to_numpy()), []
        for j in range(X.shape[1]):
            own, term = gam.terms.get_coef_indices(j), gam.terms[j]
            basis = term.build_columns(at.to_numpy()).toarray() - term.build_columns(X).toarray().mean(axis=0)
            covariance = gam.statistics_["cov"][np.ix_(own, own)]
            estimate, std_err = basis @ gam.coef_[own], np.sqrt(np.sum(basis @ covariance * basis, axis=1))
            curves.append(np.stack([estimate, estimate - Z * std_err, estimate + Z * std_err], axis=-1))
        found.append(curves)
    return np.array(found)


def gam(formula, family, samples, points, knots="NULL", cache=None):
    """mgcv's fit to each sample, at its points: the linear predictor with its standard error, and each term."""
    settings = pd.DataFrame({"formula": [formula], "family": family, "knots": f"c({knots})"})
    frames = [settings, *(pd.concat(p.assign(sample=i) for i, p in enumerate(parts)) for parts in (samples, points))]
    path = cache and Path(cache, f"gam-{zlib.crc32(''.join(f.round(8).to_csv() for f in frames).encode()):x}.csv")
    found = pd.read_csv(path) if path and path.exists() else rscript("gam.R", *frames)
    if path and not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        found.to_csv(path, index=False)
    return [part for _, part in found.groupby("sample")]
