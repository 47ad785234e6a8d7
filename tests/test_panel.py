"""fit_many, alone and on a Dask cluster."""

import multiprocessing
import os
import sys
import time
import types
from functools import partial

import dask
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import FORMULA, PROCESS, assert_same_fit, fit, notes
from numpy.testing import assert_allclose

from spbk_ts import (
    SPBK,
    DataError,
    FailedFitWarning,
    LoadError,
    SPBKError,
    SPBKResults,
    fit_many,
    parallel,
    select_model,
)
from spbk_ts.panel import PanelResults
from spbk_ts.simulation import monte_carlo

DATES = pd.period_range("2000-01", periods=104, freq="M", name="date")


def long_frame(names="abc"):
    samples = PROCESS.simulate_many(100, range(len(names)))
    return pd.concat(frame.set_axis(DATES[:102]).assign(unit=name) for name, frame in zip(names, samples, strict=True))


@pytest.mark.parametrize(
    "layout",
    [
        lambda d: d,
        lambda d: d.sample(frac=1, random_state=0),
        lambda d: d.set_index("unit", append=True).swaplevel(),
        lambda d: d.reset_index(),
        lambda d: d.sort_index(kind="stable").reset_index(drop=True),
        lambda d: d.astype({"unit": pd.CategoricalDtype(list("zabc"))}),
    ],
)
def test_each_group_gets_its_own_fit(layout):
    data = long_frame().iloc[7:]
    panel = fit_many(FORMULA, layout(data), "unit", progress=False, kernel="triweight")
    assert sorted(panel) == list("abc") and not panel.errors
    for name, results in panel.items():
        assert_same_fit(results, fit(FORMULA, data[data["unit"] == name], kernel="triweight"))
        assert panel.summary_frame().loc[name, "rsquared"] == results.rsquared


def test_a_bad_series_loses_none_of_the_others(capsys):
    data = long_frame("abcde").astype({"x": object})
    data.loc[data["unit"] == "b", "y"] = 1.0
    data.iloc[250, 1] = "n/a"
    with pytest.warns(FailedFitWarning, match="3 of 5 series"):
        panel = fit_many(FORMULA, data[:-95], "unit")
    assert "fit" in capsys.readouterr().err and list(panel) == ["a", "d"] and "b" not in panel
    assert all(word in str(panel.errors[key]) for key, word in (("b", "constant"), ("c", "n/a"), ("e", "Too few")))
    with pytest.raises(KeyError, match="constant"):
        panel["b"]


def test_mistakes_that_all_series_share_are_raised_at_once():
    for formula, options, message in [
        ("y ~ z", {}, "no column 'z'"),
        (FORMULA, {"by": "id"}, "no column 'id'"),
        (FORMULA, {"kernel": "x"}, "kernel"),
        (FORMULA, {"n_jobs": 0}, "n_jobs"),
    ]:
        with pytest.raises(SPBKError, match=message):
            fit_many(formula, long_frame(), **{"by": "unit"} | options)
    with pytest.raises(DataError, match="no 'unit'"):
        fit_many(FORMULA, long_frame(["a", None]), "unit")


def test_forecasts_for_all():
    panel = fit_many(FORMULA, long_frame().assign(region=1), ["region", "unit"], progress=False)
    exog = pd.concat(
        pd.DataFrame({"x": [k, -k], "unit": name, "region": 1}, DATES[102:]) for k, name in enumerate("abc")
    )
    table = panel.forecast(2, exog, progress=False)
    assert table.index.names == ["region", "unit", "date"] and panel.summary_frame().index.names == [
        "region",
        "unit",
    ]
    assert_allclose(table.loc[(1, "c"), "mean"], panel[1, "c"].forecast(2, [2, -2]))
    with pytest.warns(FailedFitWarning, match="1 of 3 series"):
        assert panel.forecast(2, exog[:4], progress=False).equals(table[:4])


def test_a_task_holds_only_its_own_series(monkeypatch):
    seen, run = [], parallel.run
    monkeypatch.setattr(parallel, "run", lambda tasks, *rest: seen.extend(tasks) or run(tasks, *rest))
    fit_many(FORMULA, long_frame().assign(unused=1.0), "unit", progress=False)
    assert [(set(task.args[-1]["unit"]), "unused" in task.args[-1]) for task in seen] == [
        ({name}, False) for name in "abc"
    ]


ON_THIS_MACHINE = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


def quick_way_to_start_workers():
    """Workers are killed often here. Where it can be done, they start from a process that has imported the package."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return "spawn"
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["distributed", "spbk_ts", "pytest"])
    forkserver.ensure_running()
    return "forkserver"


@pytest.fixture(scope="module")
def cluster():
    """By default, Dask drops a worker for good if it is down again 15 seconds after it was lost."""
    settings = {
        "distributed.scheduler.allowed-failures": 1,
        "distributed.deploy.lost-worker-timeout": "1h",
        "distributed.worker.multiprocessing-method": quick_way_to_start_workers(),
    }
    with (
        dask.config.set(settings),
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **ON_THIS_MACHINE) as local,
        Client(local) as client,
    ):
        yield client


@pytest.mark.slow
def test_dask_gives_the_serial_numbers(cluster):
    data = long_frame("abcdef")
    model = SPBK.from_formula(FORMULA, data[:102])

    def everything():
        panel = fit_many(FORMULA, data, "unit", progress=False)
        return [
            panel.summary_frame(),
            panel.forecast(2, pd.DataFrame({"x": [0.0, 1.0]}), progress=False),
            model.backtest(-6, 2, progress=False).forecasts,
            monte_carlo(PROCESS, 60, 12, rng=0, progress=False).table,
        ]

    serial = everything()
    with joblib.parallel_config(backend="dask"):
        assert os.getpid() not in parallel.run([os.getpid] * 4, None, False, "")
        assert all(found.equals(expected) for found, expected in zip(everything(), serial, strict=True))


@pytest.mark.slow
def test_select_model_gives_the_serial_numbers_on_dask(cluster):
    rng = np.random.default_rng(0)
    series = rng.poisson(3, 70), 9 + rng.standard_normal(70), np.exp(rng.standard_normal(70))
    data = pd.concat(pd.DataFrame({"y": y, "unit": k, "t": range(70)}) for k, y in enumerate(series))
    serial = select_model(data, by="unit", time="t", progress=False)
    with joblib.parallel_config(backend="dask"):
        found = select_model(data, by="unit", time="t", progress=False)
    assert found.table.equals(serial.table) and found.forecast(2).equals(serial.forecast(2))


@pytest.mark.slow
def test_dask_survives_a_worker_that_is_ended_midway(cluster, tmp_path):
    data, marker, parent = long_frame(range(40)), str(tmp_path / "ended"), os.getpid()
    fatal = data["x"].iloc[20 * 102]

    def fragile(x):
        """The identity, which ends the first worker process that meets series 20."""
        if os.getpid() != parent and x.iloc[0] == fatal and not os.path.exists(marker):
            open(marker, "w").close()
            time.sleep(0.1)
            os._exit(1)
        return np.asarray(x)

    serial = fit_many("y ~ lag(y,1) + fragile(x)", data, "unit", progress=False)
    with joblib.parallel_config(backend="dask"):
        spread = fit_many("y ~ lag(y,1) + fragile(x)", data, "unit", progress=False)
    assert os.path.exists(marker) and not spread.errors
    assert spread.summary_frame().equals(serial.summary_frame())


def killer(data, series):
    """A function for a formula that ends any worker that meets one series."""
    parent, fatal = os.getpid(), data["x"].iloc[series * 102]

    def fragile(x):
        if os.getpid() != parent and x.iloc[0] == fatal:
            time.sleep(0.3)  # Dask gives up on a worker that dies while it is still starting
            os._exit(1)
        return x

    return fragile


@pytest.mark.parametrize("backend", ["multiprocessing", "dask"])
@pytest.mark.slow
def test_a_series_that_keeps_killing_its_worker_costs_only_itself(backend, request):
    data = long_frame(range(5))
    if backend == "dask":
        request.getfixturevalue("cluster")
    with joblib.parallel_config(backend=backend), pytest.warns(FailedFitWarning, match="worker died"):
        panel = fit_many("y ~ lag(y,1) + f(x)", data, "unit", 2, namespace={"f": killer(data, 1)}, progress=False)
    assert list(panel) == [0, 2, 3, 4] and list(panel.errors) == [1]
    assert panel[3].forecast(2, [0.0, 1]).equals(fit_many("y ~ lag(y,1) + x", data, "unit")[3].forecast(2, [0.0, 1]))


@pytest.mark.slow
def test_in_a_batch_of_the_cluster_each_failure_costs_only_its_own_task(cluster):
    class Unreadable(Exception):
        def __init__(self, first, second):
            super().__init__(first)

    def task(k):
        if k == 13:
            time.sleep(0.3)  # Dask gives up on a worker that dies while it is still starting
            os._exit(1)
        if k == 12:
            raise Unreadable(1, 2)
        return (part for part in "no pickle") if k == 11 else 1 / (k - 10)

    with joblib.parallel_config(backend="dask"):
        found = parallel.run([partial(task, k) for k in range(60)], None, False, "")
    for outcome, text in zip(found[10:14], ["by zero", "cannot be sent", "cannot be read", "worker died"], strict=True):
        assert text in str(outcome)
    assert found[:10] + found[14:] == [1 / (k - 10) for k in range(60) if not 10 <= k < 14]


@pytest.mark.parametrize("backend", ["loky", "dask"])
@pytest.mark.slow
def test_workers_that_cannot_import_the_function_say_so(backend, request, monkeypatch):
    module = types.ModuleType("only_here")
    exec("def same(x):\n    return x", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    if backend == "dask":
        request.getfixturevalue("cluster")
    with joblib.parallel_config(backend=backend), pytest.warns(FailedFitWarning, match="3 of 3 .* cannot import"):
        fit_many("y ~ f(x)", long_frame(), "unit", 2, namespace={"f": module.same}, progress=False)


def test_a_cluster_without_workers_is_reported(monkeypatch):
    monkeypatch.setattr(parallel, "_PATIENCE", 0.5)
    with (
        LocalCluster(n_workers=0, **ON_THIS_MACHINE) as empty,
        Client(empty),
        joblib.parallel_config(backend="dask"),
        pytest.warns(FailedFitWarning, match="no worker"),
    ):
        fit_many(FORMULA, long_frame(), "unit", progress=False)


def test_threads_give_the_serial_numbers():
    with joblib.parallel_config(backend="threading"):
        spread = fit_many(FORMULA, long_frame("abcdef"), "unit", 3, progress=False)
    assert spread.summary_frame().equals(fit_many(FORMULA, long_frame("abcdef"), "unit").summary_frame())


@pytest.mark.slow
def test_fit_many_inside_a_task_of_the_cluster_finishes(cluster):
    data = long_frame()

    def task():
        with joblib.parallel_config(backend="dask"):
            return len(fit_many(FORMULA, data, "unit", progress=False))

    futures = [cluster.submit(task, pure=False) for _ in range(2)]  # as many as the cluster has threads
    assert [future.result(timeout=120) for future in futures] == [3, 3]


def test_future_values_by_column_serve_every_series():
    panel = fit_many(FORMULA, long_frame(), "unit", progress=False)
    found = panel.forecast(2, {"x": [0.5, -0.5]}, progress=False)
    for name, results in panel.items():
        assert_allclose(found.loc[name, "mean"], results.forecast(2, {"x": [0.5, -0.5]}))
    with pytest.raises(DataError, match="must be groups.*or columns; not 'q'"):
        panel.forecast(2, {"q": [0.5, -0.5]}, progress=False)


@pytest.mark.parametrize("term", ["x", "linear(x)", "lag(y, 2):linear(x)"])
def test_a_term_that_is_constant_in_one_series_is_dropped_there(term):
    data = long_frame()
    data.loc[data["unit"] == "b", "x"] = 0.0
    panel = fit_many(f"y ~ lag(y, 1) + {term}", data, "unit", progress=False)
    assert not panel.errors and "constant" in notes(panel["b"]) and "constant" not in notes(panel["a"])
    if ":" not in term:
        assert_same_fit(panel["b"], fit("y ~ lag(y, 1)", data[data["unit"] == "b"]))
    assert len(panel.forecast(2, {"x": [0.5, -0.5]}, progress=False)) == 6
    later = pd.DataFrame({"y": [0.1, 0.2], "x": [0.0, 1.0]}, DATES[102:])
    assert panel["b"].append(later, refit=True).nobs == panel["b"].nobs + 2


@pytest.mark.parametrize(
    "keys", [list("abc"), [3, 1, 2], [0.5, 1.5, 2.5], list(pd.date_range("2020", periods=3)), [True, "b", 7]]
)
@pytest.mark.parametrize("by", ["unit", ["unit", "kind"]])
def test_many_series_are_saved_and_loaded_with_their_errors(tmp_path, keys, by):
    data = long_frame()[:-98].assign(unit=lambda d: d["unit"].map(dict(zip("abc", keys, strict=True))), kind=1)
    with pytest.warns(FailedFitWarning):
        panel = fit_many(FORMULA, data, by, progress=False)
    panel.save(tmp_path / "panel")
    loaded = PanelResults.load(tmp_path / "panel")
    assert list(loaded) == list(panel) and repr(loaded.errors) == repr(panel.errors)
    pd.testing.assert_frame_equal(loaded.summary_frame(), panel.summary_frame())
    forecasts = [found.forecast(2, {"x": [0, 1]}, progress=False) for found in (loaded, panel)]
    pd.testing.assert_frame_equal(*forecasts)


def test_a_file_of_the_other_kind_names_its_loader(tmp_path):
    def squash(x):
        return np.tanh(x)

    panel = fit_many("y ~ squash(x)", long_frame(), "unit", progress=False)
    panel.save(tmp_path / "many")
    panel["a"].save(tmp_path / "one")
    with pytest.raises(LoadError, match="PanelResults.load"):
        SPBKResults.load(tmp_path / "many")
    with pytest.raises(LoadError, match="SPBKResults.load"):
        PanelResults.load(tmp_path / "one")
    assert_allclose(PanelResults.load(tmp_path / "many")["c"].predict({"x": [1.0]}), panel["c"].predict({"x": [1.0]}))
