"""Coverage of forecast intervals, errors on real series, and the cost of simulating paths.

python benchmarks/forecasts.py
"""

import timeit

import numpy as np
import pandas as pd
from common import arrays, geometric_mean, hardware, publish, rscript
from joblib import Parallel, delayed
from processes import ALL, STANDARD, seeds
from series import real_series

from spbk_ts import SPBK

HORIZONS = (1, 5, 12)


def coverage(name, nobs, samples=150):
    """90% intervals from a fit to `nobs` rows, at 20 later origins that lie 12 steps apart."""
    process, hits, wildness = ALL[name], [], []
    for data in process.simulate_many(nobs + 240, seeds(name, nobs + 240, samples)):
        results = SPBK.from_formula(process.formula, data[:-240]).fit()
        for origin in range(len(data) - 240, len(data), 12):
            forecast = results.apply(data[:origin]).get_forecast(12, data[origin:], paths=1000, rng=origin)
            limits = forecast.conf_int(0.1)
            hits.append(data["y"][limits.index].between(limits["lower"], limits["upper"]).to_numpy())
            wildness.append(abs(data["y"][origin - 1]))
    hits = 100 * np.array(hits)
    rows = {name: {f"{h} step{'s' * (h > 1)}": hits[:, h - 1].mean() for h in HORIZONS}}
    if name == "volatile":  # its σ rises with the size of the last value
        calm, wild = np.quantile(wildness, [0.25, 0.75])
        rows["volatile, calmest quarter"] = {"1 step": hits[np.less(wildness, calm), 0].mean()}
        rows["volatile, wildest quarter"] = {"1 step": hits[np.greater(wildness, wild), 0].mean()}
    return rows


def on_real_series(values, lags):
    """Fit once to the first three quarters, and forecast the last from every origin."""
    formula, data, start = f"y ~ lag(y, {lags})", pd.DataFrame({"y": values}), 3 * len(values) // 4
    model = SPBK.from_formula(formula, data)
    errors = model.backtest(start, 12, refit=False, alpha=0.1, progress=False).summary()
    rows, held = arrays(formula, data), len(values) - start
    peer = rscript("forecasts.R", rows[:-held], rows[-held:])["mean"].to_numpy() - values[start:]
    paths = model.fit().get_forecast(200, rng=0).paths.to_numpy()
    return {
        "1 step / mgcv": errors.loc[1, "rmse"] / np.sqrt(np.mean(peer**2)),
        **{f"{h} / linear": errors.loc[h, "rmse_ratio"] for h in HORIZONS},
        "90% covers": errors.loc[1, "coverage"],
        "farthest path": np.abs(paths - values.mean()).max() / np.ptp(values),
    }


def main():
    print(hardware())
    series = real_series()
    table = pd.DataFrame(Parallel(-1)(delayed(on_real_series)(*case) for case in series.values()), list(series))
    table.loc["geometric mean"] = table.iloc[:, :4].apply(geometric_mean)
    publish("real_series", table.rename_axis("series"))

    cases = [*STANDARD, "heavy tails", "skewed", "outside", "seasonal", "arch", "threshold"]
    rows = {
        name: row
        for found in Parallel(-1)(delayed(coverage)(name, 500) for name in cases)
        for name, row in found.items()
    }
    publish("forecast_coverage", pd.DataFrame(rows).T.rename_axis("process"), 1)

    model, times = SPBK(ALL["sine"].simulate(500, rng=0)["y"], lags=3), []
    for _ in range(5):
        results = model.fit()
        times.append(timeit.timeit(lambda: results.get_forecast(24, paths=10_000), number=1))  # noqa: B023
    print(f"\n10,000 paths of 24 steps, with the volatility's fit: {min(times):.3f} s")


if __name__ == "__main__":
    main()
