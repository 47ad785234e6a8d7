"""What users saved or pickled with a release opens, and gives the figures that it gave then."""

import gzip
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from saved import figures

from spbk_ts import ModelSelection, PanelResults, SPBKResults

SAVED = Path(__file__).parent / "saved"
EXPECTED = {
    f"{path.parent.name}/{name}": values
    for path in sorted(SAVED.glob("version*/figures.json"))
    for name, values in json.loads(path.read_text()).items()
}
squash = figures.squash  # loaded results find it here, by name

pytestmark = pytest.mark.filterwarnings("ignore::spbk_ts.NarrowIntervalWarning")


def assert_same_figures(found, expected):
    assert list(found) == list(expected)
    for name, values in expected.items():
        if any(isinstance(value, str) for value in values):
            assert found[name] == values, name
        elif name == "simulated":
            assert_allclose(found[name], values, rtol=0.03, err_msg=name)
        else:
            atol = 1e-8 if ":random(" in name else 1e-10  # the limits of groups' curves vary by 1e-9 between versions
            assert_allclose(np.array(found[name], float), np.array(values, float), 1e-7, atol, err_msg=name)


@pytest.mark.parametrize("name", [name for name in EXPECTED if name.endswith(".spbk")])
def test_a_saved_fit_gives_its_figures_also_when_saved_again(name, tmp_path):
    stem = Path(name).stem
    kind = {"automatic": ModelSelection, "panel": PanelResults}.get(figures.kind_of_file(stem), SPBKResults)
    opened = kind.load(SAVED / name)
    opened.save(tmp_path / "again")
    for found in (opened, kind.load(tmp_path / "again")):
        assert_same_figures(figures.of_file(stem, found), EXPECTED[name])
    assert kind is not SPBKResults or "Intercept" in str(opened.summary())


@pytest.mark.parametrize("name", [name for name in EXPECTED if name.endswith(".pickle.gz")])
def test_a_pickle_gives_its_figures_also_when_pickled_again(name, monkeypatch):
    monkeypatch.syspath_prepend(SAVED)  # where the user's function was imported from
    opened = pickle.loads(gzip.decompress((SAVED / name).read_bytes()))
    for found in (opened, pickle.loads(pickle.dumps(opened))):
        assert_same_figures(figures.of_pickle(Path(name).name.split(".")[0], found), EXPECTED[name])


def entries(node, path=()):
    """Each value in a saved state, under its last two keys."""
    if isinstance(node, dict) and "npy" not in node:
        for key, value in node.items():
            yield (*path[-1:], key), value
            yield from entries(value, (*path, key))
    elif isinstance(node, list):
        for value in node:
            yield from entries(value, path)


@pytest.mark.parametrize("version", [2, 3])
def test_the_samples_fill_every_field(version):
    states = (json.loads(zipfile.ZipFile(path).read("state.json")) for path in SAVED.glob(f"version{version}/*.spbk"))
    found = [entry for state in states for entry in entries(state)]
    unused = {key[-1] for key, _ in found} - {key[-1] for key, value in found if value}
    assert found and not unused
    assert {value for key, value in found if key == ("law", "type")} == {"additive", "gamma", "counts", "shares"}
