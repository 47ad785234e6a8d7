"""Saving, loading and pickling."""

import copy
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, fit
from numpy.testing import assert_allclose

from spbk_ts import SPBK, FormulaError, LoadError, SPBKResults
from spbk_ts.storage import files

SAVED = Path(__file__).parent / "saved"
RICH = "diff(y) ~ lag(diff(y),1) + np.tanh(center(x) * k) + linear(lag(y,1)) + g"
REPORT = """
def report(results, data):
    future = {"x": [0.1, 0.2], "g": ["a", "b"]}
    return [
        str(results.summary()),
        results.predict(data).to_csv(),
        results.get_prediction().summary_frame().to_csv(),
        results.get_forecast(2, future, rng=0, level=True).summary_frame().to_csv(),
        results.test_component(results.terms[0], rng=0).pvalue,
        results.plot_components().axes[0].lines[0].get_ydata().tolist(),
    ]
"""


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["state.json"] = change(members["state.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.slow
def test_a_fresh_process_gives_identical_output(data, method, tmp_path):
    data = data.assign(g=["a", "b"] * 120).drop(data.index[9]).tz_localize("Europe/Paris")
    results = fit(RICH, data[:200], method, {"k": 0.5}, knots={"lag(diff(y),1)": [-1, 0, 1]}).append(data[200:])
    results.save(tmp_path / "fit.spbk")
    (tmp_path / "both.pickle").write_bytes(pickle.dumps((results, data)))
    script = REPORT + (
        "import json, pickle, matplotlib, spbk_ts; matplotlib.use('agg')\n"
        "from spbk_ts.threads import one_blas_thread\n"
        "pickled, data = pickle.load(open('both.pickle', 'rb'))\n"
        "loaded = spbk_ts.SPBKResults.load('fit.spbk')\n"
        "with one_blas_thread(): print(json.dumps([report(pickled, data), report(loaded, data)]))"
    )
    output = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True).stdout
    exec(REPORT, scope := {})
    assert json.loads(output) == [scope["report"](results, data)] * 2


def test_version_1_files_open_whole(method):
    results, expected = (
        SPBKResults.load(SAVED / f"v1-{method}.spbk"),
        json.loads((SAVED / "v1.json").read_text())[method],
    )
    assert_allclose(results.params, expected["params"])
    assert_allclose(results.resid, expected["resid"])
    assert_allclose(results.volatility(), expected["volatility"])
    assert_allclose(results.component("x", [-1, 0, 1]), expected["component"])
    forecast = results.forecast(1, {"x": [0.5], "g": ["b"]})
    assert forecast.index[0] == pd.Timestamp("2005-01-01") and forecast.item() == pytest.approx(expected["forecast"])
    assert "Intercept" in str(results.summary())
    assert results.append({"y": [1.0], "x": [0.0], "g": ["a"]}, refit=method == "adaptive").nobs == results.nobs + 1


def test_the_callers_function_is_restored_by_name(data, tmp_path):
    results = fit("y ~ lag(bend(y),1)", data, namespace={"bend": lambda v: np.tanh(v)})
    expected = results.forecast(3)
    results.save(tmp_path / "fit")
    for restored in (SPBKResults.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert str(restored.summary()) == str(results.summary()) and restored.plot_components().axes
        with pytest.raises(FormulaError, match="'bend'.*namespace"):
            restored.forecast(3)
    assert SPBKResults.load(tmp_path / "fit", {"bend": np.tanh}).forecast(3).equals(expected)
    assert copy.deepcopy(results).forecast(3).equals(expected)
    bend = np.tanh  # noqa: F841  (the formula reads it)
    assert restored.forecast(3).equals(expected)


def test_loading_evaluates_nothing(data, tmp_path):
    calls = []
    fit("y ~ watch(x)", data, namespace={"watch": lambda v: v**3}).save(tmp_path / "fit")
    loaded = SPBKResults.load(tmp_path / "fit", {"watch": lambda v: calls.append(1) or v**3})
    loaded.summary(), loaded.plot_components(), loaded.get_prediction().summary_frame()
    assert not calls
    loaded.predict(data)
    assert calls


def test_a_model_can_be_pickled(data):
    model = SPBK.from_formula("y ~ lag(np.abs(y),1)", data)
    assert pickle.loads(pickle.dumps(model)).fit().resid.equals(model.fit().resid)


def test_a_failed_save_leaves_the_old_file_whole(results, tmp_path, monkeypatch):
    path = tmp_path / "fit"
    results.save(path)
    before = path.read_bytes()

    def fill_the_disk(state, file, content):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(files, "dump", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        results.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="folder"):
        results.save(tmp_path / "nowhere" / "fit")


def test_damage_is_reported_or_harmless(data, tmp_path):
    path, results = tmp_path / "fit", fit(FORMULA, data[:60])
    results.save(path)
    whole = path.read_bytes()
    for content in (b"", whole[: len(whole) // 2], whole[:-1], b"date,y\n", pickle.dumps(data)):
        path.write_bytes(content)
        with pytest.raises(LoadError, match="damaged"):
            SPBKResults.load(path)
    refused = 0
    for position in range(0, len(whole), len(whole) // 60):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            assert SPBKResults.load(path).resid.equals(results.resid)
        except LoadError:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"version": 3', '"version": 4'), "version 4.*Upgrade"),
        (lambda text: text.replace('"format": "spbk_ts"', '"format": "other"'), "not a saved"),
        (lambda text: text.replace('"spline"', '"unlisted"'), "damaged"),
    ],
)
def test_newer_and_foreign_files_are_refused(data, tmp_path, change, message):
    fit(FORMULA, data).save(tmp_path / "fit")
    rewrite(tmp_path / "fit", change)
    with pytest.raises(LoadError, match=message):
        SPBKResults.load(tmp_path / "fit")


def keys_of(node):
    if isinstance(node, dict):
        return set(node).union(*map(keys_of, node.values()))
    return set().union(*map(keys_of, node)) if isinstance(node, list) else set()


def test_the_manual_describes_every_key_of_the_format():
    manual = (Path(__file__).parents[1] / "docs" / "format.rst").read_text(encoding="utf-8")
    written = set()
    for path in SAVED.glob(f"version{files.VERSION}/*.spbk"):
        with zipfile.ZipFile(path) as archive:
            written |= keys_of(json.loads(archive.read("state.json")))
    assert len(written) > 70 and not [key for key in written if f"``{key}``" not in manual]
