"""fit_many on 2,000 series of 500 rows: serially, with joblib's processes, and on a local Dask cluster.

python benchmarks/many_series.py
"""

from collections import deque

import joblib
import numpy as np
import pandas as pd
from common import hardware, publish, seconds_in_turns
from distributed import Client, LocalCluster
from processes import ALL, seeds

from spbk_ts import fit_many

ROUNDS = 3


def main():
    print(hardware())
    process = ALL["sine"]
    data = pd.concat(
        frame.assign(unit=k) for k, frame in enumerate(process.simulate_many(500, seeds("many", 500, 2_000)))
    )
    rows = {}

    def compare(label, n_jobs=None, **backend):
        """Taking turns with the plain loop. The first round starts the workers, and is left out."""
        tables = deque(maxlen=2)

        def run(n_jobs, **backend):
            with joblib.parallel_config(**backend):
                tables.append(fit_many(process.formula, data, "unit", n_jobs, progress=False))

        seconds = seconds_in_turns(lambda: run(1), lambda: run(n_jobs, **backend), rounds=ROUNDS + 1)[1:]
        same = tables[-1].summary_frame().equals(tables[0].summary_frame())
        rows[label] = {
            "time over a loop's": np.median(seconds[:, 1] / seconds[:, 0]),
            "same numbers": "yes" if same else "no",
        }

    compare("joblib, 2 processes", 2)
    for workers in (1, 2):
        options = {
            "host": "127.0.0.1",
            "dashboard_address": None,
            "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
        }
        cluster = LocalCluster(n_workers=workers, threads_per_worker=1, **options)
        with cluster, Client(cluster):
            compare(f"Dask, {workers} worker{'s' * (workers > 1)}", backend="dask")
    table = pd.DataFrame.from_dict(rows, "index")
    publish("many_series", table.rename_axis("backend"), 2)


if __name__ == "__main__":
    main()
