import matplotlib
import pytest
from helpers import make_trial

matplotlib.use("agg")


@pytest.fixture
def trial():
    return make_trial()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
