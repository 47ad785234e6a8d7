import pytest
from helpers import FORMULA, fit, monthly

from spbk_ts.simulation import example_6_1


@pytest.fixture(params=["adaptive", "paper"])
def method(request):
    return request.param


@pytest.fixture
def data():
    return monthly()


@pytest.fixture
def results(data, method):
    return fit(FORMULA, data, method)


@pytest.fixture
def sine():
    return example_6_1().simulate(500, rng=0)
