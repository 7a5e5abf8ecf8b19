"""Power beside the noncentral F, which is exact for balanced designs, and beside loops of single fits."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxblock as jb
from tests.cli.conftest import run, trial  # noqa: F401

BLOCKS = pd.DataFrame({"block": np.repeat([1, 2], 5), "gen": list("ABCDE") * 2, "dose": [-2.0, -1, 0, 1, 2] * 2})
BLOCKS["expected"] = 1.5 * (BLOCKS["gen"] == "A")
FORMULA = "~ gen + (1|block)"
TRUTH = {"variances": {"block": 4, "residual": 1}, "mean": "expected"}


def exact(noncentrality, num_df, den_df):
    return stats.ncf.sf(stats.f.isf(0.05, num_df, den_df), num_df, den_df, noncentrality)


def in_blocks(blocks, multiple=1):
    return exact(blocks * 1.8 * multiple**2, 4, 4 * (blocks - 1))


def assert_agrees(table, expected, size=0.05):
    assert (np.abs(table["power"] - expected) < 3.5 * table["mc_error"] + 1e-3).all()
    assert (np.abs(table["false_positive"] - size) < 0.018).all()


@functools.cache
def searched():
    return jb.power(FORMULA, BLOCKS, **TRUTH, along="block", target=0.77)


def test_the_blocks_that_are_needed():
    found = searched()
    assert in_blocks(np.array([7, 8])).round(3).tolist() == [0.734, 0.809]
    assert_agrees(found.table, in_blocks(found.table["size"]))
    assert (
        found.size == 8
        and {7, 8} <= set(found.table["size"])
        and (found.table["plots"] == 5 * found.table["size"]).all()
    )
    assert found.sentence.startswith("With 8 blocks (40 observations), the Kenward-Roger F test at the 5% level")


def test_the_picture_has_the_curve_and_the_target():
    import matplotlib.figure

    ax = jb.plots.power(found := searched(), ax=matplotlib.figure.Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), found.table[["size", "power"]])
    assert list(ax.lines[2].get_ydata()) == [0.77, 0.77] and ax.collections


def test_subjects_are_added_to_both_groups():
    book = {"subject": [1, 1, 2, 2], "group": list("aabb"), "time": list("0101"), "expected": [0, 0, 0, 1]}
    truth = {"variances": {"subject": 1, "residual": 1}, "mean": "expected"}
    found = jb.power("~ group * time + (1|subject)", book, **truth, test="group:time", along="subject", sizes=[30, 66])
    assert_agrees(found.table, exact(found.table["size"] / 8, 1, found.table["size"] - 2))


def test_a_slope_a_contrast_and_a_function():
    def book(size):
        return pd.concat([BLOCKS.head(5).assign(block=each) for each in range(size)])

    slope = jb.power(
        "~ I(dose) + (1|block)", book, variances=TRUTH["variances"], coefficients={"I(dose)": 0.4}, sizes=6
    )
    assert_agrees(slope.table, 0.843)
    contrast = jb.power(FORMULA, book, **TRUTH, test={"A less B": ("gen", {"A": 1, "B": -1})}, sizes=6)
    assert_agrees(contrast.table, exact(1.5**2 * 3, 1, 20))


def test_the_smallest_effect():
    book = pd.concat([BLOCKS.head(5).assign(block=each) for each in range(8)])
    found = jb.power(FORMULA, book, **TRUTH, target=0.9)
    assert found.size is None and in_blocks(8, found.multiple) == pytest.approx(0.9, abs=0.025)


def test_a_target_that_the_sites_do_not_allow():
    book = pd.MultiIndex.from_product([list("PQR"), [1, 2], list("AB")], names=["site", "block", "gen"]).to_frame(
        index=False
    )
    variances = {"site": 25, "site:gen": 1, "residual": 1}
    found = jb.power(
        "~ gen + (1|site) + (1|site:gen)",
        book,
        variances=variances,
        coefficients={"gen[T.B]": 2},
        along="block",
        target=0.8,
    )
    assert found.size is None and found.approached == pytest.approx(exact(6, 1, 2), abs=0.05)
    assert "No size reaches 80%" in found.sentence


def test_a_binomial_pilot_with_lost_plots_is_as_a_loop_of_its_own_draws():
    rng = np.random.default_rng(0)
    book = pd.concat([BLOCKS.head(5).assign(block=each) for each in range(8)], ignore_index=True).assign(n=12)

    def drawn(size, slope, intercept=-1, variance=0.5):
        blocks = rng.normal(0, variance**0.5, (size, 8))[:, book["block"]]
        return rng.binomial(12, special.expit(intercept + slope * book["dose"].to_numpy() + blocks)).astype(float)

    pilot = jb.fit("cbind(y, n - y) ~ I(dose) + (1|block)", book.assign(y=drawn(1, 0.3)[0]), family="binomial")
    found = jb.power(pilot, coefficients={"I(dose)": 0.15}, missing=0.2)
    Y = drawn(4000, 0.15, pilot.coef["Intercept"], pilot.variances["block"])  # as many as `power` fits, for one program
    Y[rng.random(Y.shape) < 0.2] = np.nan
    rejected = np.mean(np.asarray(jb.fit_batch(pilot.design, Y, anova=True).anova["I(dose)"].p_value) < 0.05)
    assert found.table["power"].item() == pytest.approx(rejected, abs=0.05) and not found.notes
    assert "observed power" in repr(jb.power(pilot, missing=0.2))


def test_a_likelihood_ratio_is_too_liberal_and_its_bootstrap_is_not():
    settings = {**TRUTH, "along": "block", "sizes": 3, "replicates": 4000}
    ratio, bootstrap = (jb.power(FORMULA, BLOCKS, **settings, statistic=each) for each in ("lrt", "bootstrap"))
    assert ratio.table["false_positive"].item() > 0.1 and "too flattering" in repr(ratio)
    assert_agrees(bootstrap.table.assign(mc_error=lambda d: 1.5 * d["mc_error"]), in_blocks(3))


def test_scores():
    variances = {"block": 0.5, "gap[2]": 1.0}
    found = jb.power(
        "~ I(dose) + (1|block)",
        BLOCKS,
        variances=variances,
        coefficients={"I(dose)": 0.4},
        family="ordinal(3)",
        along="block",
        sizes=[8, 16],
        replicates=300,
    )
    low, high = found.table["power"]
    assert 0.2 < low < 0.6 < high < 0.85 and (found.table["false_positive"] < 0.1).all()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"test": "gne"}, "Did you mean 'gen'"),
        ({"along": "dose", "target": 0.8, "model": "~ I(dose) + (1|block)"}, "cannot grow"),
        ({"along": "plot", "target": 0.8}, "plot"),
        ({"target": 0.04}, "above alpha"),
        ({"family": "binomial", "mean": 60, "variances": {"block": 1}}, "Give the logit"),
        ({"variances": {"block": 1}}, "residual"),
        ({"sizes": [4]}, "along"),
        ({"mean": None}, "what is to be detected"),
    ],
)
def test_refusals_come_before_any_simulation(options, said, monkeypatch):
    monkeypatch.setattr("jaxblock.studies.power.power.Calculation", None)
    with pytest.raises(jb.JaxblockError, match=said):
        jb.power(**{"model": FORMULA, "data": BLOCKS} | TRUTH | options)


def test_the_command_gives_a_table_a_page_and_a_picture(run, monkeypatch):  # noqa: F811
    monkeypatch.setenv("MPLBACKEND", "agg")
    BLOCKS.to_csv("book.csv", index=False)
    line = f'power book.csv "{FORMULA}" --variances block=4 residual=1 --mean expected --along block --target 0.77'
    done = run(f"{line} --json -o power.html")
    pd.testing.assert_frame_equal(done.table("power"), searched().table, check_dtype=False)
    page = Path("power.html").read_text("utf-8")
    assert done.results[0]["summary"]["size"] == 8 and all(
        each in page for each in (searched().sentence, "<svg", "book.csv")
    )
    assert "With 8 blocks" in run(f"{line} -o power.png").out and Path("power.png").read_bytes().startswith(b"\x89PNG")
    assert "--target" in run(line.replace("0.77", "0.01")).refusal()
    pilot = run(
        'power trial.csv "yield ~ gen + (1|rep)" --contrast gen Ada=1 Bor=-1 --along rep --sizes 4 --lost 0.1 --csv'
    )
    assert pilot.status == 0 and "gen Ada=1 Bor=-1" in pilot.out
