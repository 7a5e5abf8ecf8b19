import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxblock as jb
from tests.plots.cases import AWKWARD, FORMULA, trial


@pytest.fixture(autouse=True)
def leaves_matplotlib_alone(monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.setattr(plt, "show", lambda *_: pytest.fail("show was called"))
    before = dict(matplotlib.rcParams)
    yield
    plt.close("all")
    assert dict(matplotlib.rcParams) == before


@pytest.fixture(scope="session")
def small():
    """Six awkward names, with a missing plot and a hole."""
    data = trial(names=AWKWARD, block_sd=4).drop(index=9)
    return data.assign(y=np.where(data.index == 3, np.nan, data["y"]))


@pytest.fixture(scope="session")
def fit(small):
    return jb.fit(FORMULA, small)


@pytest.fixture(scope="session")
def large():
    data = trial(300, 10, 3)
    data.loc[12, "y"] += 12
    return jb.recover(data.set_axis([f"$p{each}$" for each in data.index]), replicate="rep")


@pytest.fixture(scope="session")
def at_zero():
    data = trial()
    # Errors that cancel within each block leave the blocks less variable than plots.
    errors = np.random.default_rng(0).normal(size=(8, 3))
    y = 3 * data["gen"].str[1:].astype(int) + (errors - errors.mean(1, keepdims=True)).ravel()
    return jb.recover(data.assign(y=y), replicate="rep")
