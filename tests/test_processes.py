"""Forks, interrupts, stale builds and strange files."""

import io
import os
import subprocess
import sys
import threading
import tracemalloc
import zipfile
from types import SimpleNamespace

import pytest
from helpers import FORMULA, assert_same_fit, fit

from spbk_ts import LoadError, SPBKResults, SPBKWarning
from spbk_ts.smoothing import core
from spbk_ts.smoothing.core.sources import checksum

needs_posix = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and named pipes")


SETTING = """
import os, signal, threading, numpy, threadpoolctl
from spbk_ts import SPBK, threads
from spbk_ts.smoothing import pipeline

def blas_threads():
    return {library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"}

model = SPBK(numpy.sin(numpy.arange(99.0) ** 2), lags=1)
threadpoolctl.threadpool_limits(2, "blas")
before = blas_threads()
"""
INTERRUPT = """
def interrupt(*arguments):
    assert blas_threads() == {1}
    raise KeyboardInterrupt

pipeline.Estimate = interrupt
try:
    model.fit()
except KeyboardInterrupt:
    print(blas_threads() == before)
"""
FORK = """
inside, done = threading.Event(), threading.Event()

def stay_in_a_fit():
    with threads.one_blas_thread(), threads._cores.lock:
        inside.set()
        done.wait()

other = threading.Thread(target=stay_in_a_fit)
other.start()
inside.wait()
if not (child := os.fork()):
    signal.alarm(60)  # ends a hang
    os._exit(model.fit().nobs != 98 or blas_threads() != before)
done.set()
other.join()
print(os.waitpid(child, 0)[1] == 0 and blas_threads() == before)
"""


@pytest.mark.parametrize("event", [INTERRUPT, pytest.param(FORK, marks=needs_posix)], ids=["interrupt", "fork"])
@pytest.mark.slow
def test_the_thread_settings_return_and_nothing_hangs(event):
    """In a process of its own, since these tests all run on one BLAS thread."""
    assert subprocess.check_output([sys.executable, "-c", SETTING + event], text=True).strip() == "True"


@pytest.mark.parametrize("leftover", [SimpleNamespace(), SimpleNamespace(sources_checksum=1)])
def test_loops_that_were_compiled_from_other_sources_are_not_used(monkeypatch, leftover):
    monkeypatch.setattr(core, "importlib", SimpleNamespace(import_module=lambda name: leftover))
    with pytest.warns(SPBKWarning, match="install the package again"):
        assert core._choose("avx2") == (core.twin, "numpy")


def test_the_checksum_follows_the_sources_but_not_their_line_endings(tmp_path):
    assert checksum(tmp_path) is None
    (tmp_path / "module.c").write_bytes(b"int a;\n")
    found = []
    for text in (b"int b;\n", b"int b;\r\n", b"int c;\n"):
        (tmp_path / "loops.h").write_bytes(text)
        found.append(checksum(tmp_path))
    assert found[0] == found[1] != found[2]


@pytest.mark.parametrize("zipped", [False, True])
def test_a_large_file_of_another_kind_is_refused_without_being_read(tmp_path, zipped):
    path, size = tmp_path / "other", 20_000_000
    if zipped:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("table.csv", bytes(size))
    else:
        path.write_bytes(bytes(size))
    tracemalloc.start()
    try:
        with pytest.raises(LoadError, match="other"):
            SPBKResults.load(path)
        assert tracemalloc.get_traced_memory()[1] < size / 10
    finally:
        tracemalloc.stop()


@needs_posix
def test_a_pipe_is_written_to_and_a_link_is_followed(data, tmp_path):
    results, pipe, received = fit(FORMULA, data), tmp_path / "pipe", io.BytesIO()
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.write(pipe.read_bytes()), daemon=True)
    reader.start()
    results.save(pipe)
    reader.join(60)
    assert pipe.is_fifo()
    (tmp_path / "copy").write_bytes(received.getvalue())
    assert_same_fit(SPBKResults.load(tmp_path / "copy"), results)

    (tmp_path / "link").symlink_to(tmp_path / "copy")
    fit("y ~ x", data).save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink() and SPBKResults.load(tmp_path / "copy").nobs == 240
    with pytest.raises(IsADirectoryError):
        results.save(tmp_path)
