"""Studies that several tests share, so that each is compiled once. Other processes import them too."""

import functools

import jaxblock as jb

BIB = jb.layouts.bib(treatments=7, block_size=3, seed=1)
SPLIT = jb.layouts.split_plot(whole_treatments=4, treatments=2, replicates=3, seed=1)

whole_plots = functools.partial(
    jb.study, SPLIT, {"block": 400, "residual": 1}, effects=[0, 50], treatment="whole_treatment", replicates=20_000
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


def assert_identical(first, second):
    assert first.summary.equals(second.summary)
    assert first.fits.equals(second.fits)
