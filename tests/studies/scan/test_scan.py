import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxblock as jb
from jaxblock.cli.checking.kinds import KINDS
from tests import oracle
from tests.cli.conftest import run, trial  # noqa: F401
from tests.studies.scan.cases import KINSHIP, LINES, MARKERS, POSITIONS, fitted, scanned

FIGURES = ["estimate", "std_error"]
PLOTS = pd.concat([LINES.assign(block=np.arange(60) // size + size) for size in (10, 20)], ignore_index=True)
PLOTS["y"] += np.random.default_rng(1).normal(size=120) + np.sin(PLOTS["block"])


def last_coefficient(V, X, y):
    covariance = np.linalg.inv(X.T @ np.linalg.solve(V, X))
    return (covariance @ X.T @ np.linalg.solve(V, y))[-1], np.sqrt(covariance[-1, -1])


def refitted(kinship, X, y):
    """By dense REML over the share of the variance that is genetic."""

    def V(share):
        shape = share * kinship + (1 - share) * np.eye(len(y))
        return shape * (y @ oracle.projector(shape, X) @ y) / (len(y) - X.shape[1])

    def deviance(share):
        return -oracle.loglik(V(share), X, y)

    found = optimize.minimize_scalar(deviance, bounds=(0, 1 - 1e-7), options={"xatol": 1e-9})
    return last_coefficient(V(min(found.x, 0, key=deviance)), X, y)


def columns_with(marker):
    return np.c_[np.ones(60), LINES["x"], MARKERS[marker]]


def test_reml_is_maximised_for_each_marker():
    table = scanned().table
    expected = [refitted(KINSHIP.to_numpy(), columns_with(each), LINES["y"].to_numpy()) for each in MARKERS]
    assert_allclose(table[FIGURES], expected, rtol=2e-5, atol=1e-6)
    assert_allclose(table["p_value"], stats.f.sf((table["estimate"] / table["std_error"]) ** 2, 1, 57))
    assert_allclose(table["q_value"], stats.false_discovery_control(table["p_value"]))
    assert_allclose(table["frequency"], MARKERS.mean() / 2)
    assert scanned().inflation == pytest.approx(stats.chi2.isf(table["p_value"].median(), 1) / 0.454936, 1e-5)
    assert set(table["method"]) == {"exact"} and "maximised again" in repr(scanned())
    single = jb.scan(fitted(), MARKERS, precision="float32").table
    assert_allclose(single[FIGURES], table[FIGURES], atol=1e-3)


def test_a_marker_that_explains_nearly_everything_moves_the_ratio_far():
    data = LINES.assign(y=100 * MARKERS["m7"].to_numpy() + np.random.default_rng(0).normal(size=60))
    found = jb.scan(jb.fit("y ~ x + (1|gen)", data, kinship={"gen": KINSHIP}), MARKERS).table
    expected = refitted(KINSHIP.to_numpy(), columns_with("m7"), data["y"].to_numpy())
    assert_allclose(found.loc["m7", FIGURES].astype(float), expected, rtol=1e-5)


def test_markers_whose_best_ratio_is_at_an_end_of_its_range():
    """With few lines, one marker often leaves them no variance."""
    kind = KINDS["blocks"]()
    fit, lines = jb.fit(kind.formula, kind.data), kind.data["block"].unique().tolist()
    markers = np.random.default_rng(0).binomial(2, 0.5, (len(lines), 10_000))
    assert jb.scan(fit, markers, "block", lines=lines).table["std_error"].gt(0).all()


def test_lines_are_matched_by_label_and_an_array_takes_labels():
    order = np.random.default_rng(0).permutation(60)
    more = pd.concat([MARKERS.iloc[order], MARKERS.iloc[:3].rename(index="other {}".format)])
    assert_allclose(jb.scan(fitted(), more).table[FIGURES], scanned().table[FIGURES])
    found = jb.scan(fitted(), more.to_numpy(), lines=more.index)
    assert_allclose(found.table[FIGURES], scanned().table[FIGURES])


def test_markers_without_a_test_say_why_and_a_missing_call_has_the_mean():
    holed = MARKERS["m1"].mask(np.arange(60) < 5)
    markers = MARKERS[[]].assign(
        holed=holed,
        filled=holed.fillna(holed.mean()),
        alike=2,
        rare=1 * (np.arange(60) == 0),
        none=np.nan,
        aliased=LINES["x"].to_numpy() + 1,
    )
    table = jb.scan(fitted(), markers).table
    assert_allclose(*table[FIGURES].to_numpy()[:2])
    assert table[[*FIGURES, "p_value", "q_value"]].iloc[2:].isna().all(axis=None)
    assert [each.split()[-1] for each in table["note"].iloc[2:]] == ["alike", "rare", "call", "effects"]
    assert jb.scan(fitted(), markers, min_frequency=0).table.loc["rare", "p_value"] > 0


def test_on_plots_the_variances_are_held_and_the_strongest_are_refitted():
    fit = jb.fit("y ~ x + (1|gen) + (1|block)", PLOTS, kinship={"gen": KINSHIP})
    table = jb.scan(fit, MARKERS, refits=2).table
    related = KINSHIP.loc[PLOTS["gen"], PLOTS["gen"]].to_numpy()
    V = np.tensordot(fit.variances, [related, oracle.same(PLOTS, "block"), np.eye(120)], 1)
    dosages = MARKERS.loc[PLOTS["gen"]].reset_index(drop=True)
    held = np.array([last_coefficient(V, np.c_[np.ones(120), PLOTS["x"], dosages[m]], PLOTS["y"]) for m in dosages])
    is_held = table["method"] == "held"
    assert set(np.flatnonzero(~is_held)) == set(np.argsort(-np.abs(held[:, 0] / held[:, 1]))[:2])
    assert_allclose(table.loc[is_held, FIGURES], held[is_held], rtol=1e-7)
    marker = table["p_value"].idxmin()
    full = jb.fit("y ~ x + m + (1|gen) + (1|block)", PLOTS.assign(m=dosages[marker]), kinship={"gen": KINSHIP})
    test = full.anova().loc["m"]
    expected = [full.coef["m"], abs(full.coef["m"]) / test["F"] ** 0.5, test["den_df"], test["p_value"]]
    assert_allclose(table.loc[marker, [*FIGURES, "df", "p_value"]].astype(float), expected, 1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"markers": MARKERS.iloc[2:]}, "lack 2 of the 60 levels of gen: L0, L1"),
        ({"markers": MARKERS.replace({"m5": {2: 7}})}, "has 7 for 'm5'"),
        ({"markers": MARKERS.to_numpy()}, "need labels"),
        ({"markers": MARKERS[[]]}, "no markers"),
        ({"term": "genn"}, "genn.*gen"),
        ({"leave_out": "chromosome"}, "chromosome of every marker"),
        ({"positions": POSITIONS.iloc[1:]}, "lacks the markers m0"),
        ({"positions": POSITIONS.assign(chromosome=1), "leave_out": "chromosome"}, "one chromosome"),
        ({"min_frequency": 0.7}, "min_frequency"),
        ({"fit": LINES}, "result of jb.fit"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(jb.JaxblockError, match=message):
        jb.scan(**{"fit": fitted(), "markers": MARKERS} | changes)


def test_pictures_keep_the_strongest_of_many_markers():
    rng = np.random.default_rng(0)
    p_values = np.r_[1e-12, rng.uniform(size=199_999)]
    table = pd.DataFrame({"chromosome": np.arange(200_000) // 20_000, "position": np.arange(200_000) % 20_000})
    for draw in (jb.plots.manhattan, jb.plots.quantiles):
        ax = draw(jb.Scan(table.assign(p_value=p_values), None))
        heights = np.concatenate([each.get_ydata() for each in ax.lines if each.get_marker() == "o"])
        assert heights.max() == pytest.approx(12) and len(heights) < 60_000
    assert [each.get_text() for each in jb.plots.manhattan(scanned()).get_xticklabels()] == ["1", "2", "X"]
    plt.close("all")


def test_the_command(run, trial, tmp_path):  # noqa: F811
    LINES.to_csv("lines.csv", index=False)
    MARKERS.rename_axis("gen").to_csv("markers.csv")
    POSITIONS.rename_axis("marker").to_csv("map.csv")
    words = 'scan lines.csv "y ~ x + (1|gen)" markers.csv --term gen --positions map.csv --threshold 0.05'
    found = run(f"{words} --json --manhattan m.png --quantiles q.svg")
    assert_allclose(found.table("scan")[FIGURES], scanned().table[FIGURES], rtol=1e-6)
    assert found.results[0]["summary"]["threshold"] == pytest.approx(scanned().threshold())
    assert (tmp_path / "m.png").stat().st_size > 5000 and "<svg" in (tmp_path / "q.svg").read_text()
    assert "Inflation" in run(words).out
    MARKERS.replace({"m5": {2: -9}}).rename_axis("gen").to_csv("markers.csv")
    assert "--missing-calls -9" in run(words).err.splitlines()[-1] and run(f"{words} --missing-calls -9").status == 0
    MARKERS.iloc[1:].rename_axis("gen").to_csv("markers.csv")
    assert "L0" in run(words).refusal()
