"""Settings for the tests and the docstring examples."""

import matplotlib
import pytest
from matplotlib import pyplot

from spbk_ts.threads import one_blas_thread

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _tidy():
    with one_blas_thread():
        yield
    pyplot.close("all")
