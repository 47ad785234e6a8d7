"""fit_many on 2,000 series of 500 rows: serially, with joblib's processes, and on a local Dask cluster.

python benchmarks/many_series.py
"""

import time

import joblib
import pandas as pd
from common import hardware, publish
from distributed import Client, LocalCluster
from processes import ALL, seeds

from spbk_ts import fit_many


def main():
    print(hardware())
    process = ALL["sine"]
    data = pd.concat(
        frame.assign(unit=k) for k, frame in enumerate(process.simulate_many(500, seeds("many", 500, 2_000)))
    )
    seconds, tables = {}, []

    def run(label, n_jobs=None):
        fit_many(process.formula, data[: 40 * 503], "unit", n_jobs, progress=False)  # workers start and import
        start = time.perf_counter()
        panel = fit_many(process.formula, data, "unit", n_jobs, progress=False)
        seconds[label] = time.perf_counter() - start
        tables.append(panel.summary_frame())

    run("serial")
    run("joblib, 2 processes", 2)
    for workers in (1, 2):
        options = {
            "host": "127.0.0.1",
            "dashboard_address": None,
            "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
        }
        cluster = LocalCluster(n_workers=workers, threads_per_worker=1, **options)
        with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
            run(f"Dask, {workers} worker{'s' * (workers > 1)}")
    table = pd.DataFrame({"seconds": seconds}).assign(speedup=lambda t: seconds["serial"] / t["seconds"])
    table["same numbers"] = ["yes" if other.equals(tables[0]) else "no" for other in tables]
    publish("many_series", table.rename_axis("backend"), 1)


if __name__ == "__main__":
    main()
