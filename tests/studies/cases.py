"""Studies that several tests share, so that each is compiled once. Other processes import them too."""

import functools

import pandas as pd

import jaxblock as jb

BIB = jb.layouts.bib(treatments=7, block_size=3, seed=1)
SPLIT = jb.layouts.split_plot(whole_treatments=4, treatments=2, replicates=3, seed=1)

whole_plots = functools.partial(
    jb.study, SPLIT, {"block": 400, "residual": 1}, effects=[0, 50], treatment="whole_treatment", replicates=8000
)


def cheap(**changes):
    arguments = {
        "layouts": BIB,
        "variances": {"block": [0, 1], "residual": 1},
        "effects": 1.5,
        "estimators": "known",
        "replicates": 3000,
        "keep": True,
    }
    return jb.study(**arguments | changes)


def figure(result, statistic, target=None, **labels):
    """The one row of the summary with these labels."""
    rows = result.table(statistic, target)
    for name, value in labels.items():
        rows = rows[rows[name] == value]
    assert len(rows) == 1
    return rows.iloc[0]


def near(row, exact):
    return abs(row["estimate"] - exact) < 4 * row["mc_error"]


def assert_same_but_for_rounding(first, second):
    """XLA compiles one program for a single device and another for several, and may fuse their arithmetic apart."""
    pd.testing.assert_frame_equal(first, second, rtol=1e-12, atol=1e-13)


def assert_identical(first, second):
    assert first.summary.equals(second.summary)
    assert first.fits.equals(second.fits)
