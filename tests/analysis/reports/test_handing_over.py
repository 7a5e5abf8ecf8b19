"""A season's work from the workbook to the report, in Python and by the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxblock as jb
from tests.cli.conftest import TERMS, run, trial  # noqa: F401
from tests.cli.test_page import MARKUP, Parsed

LEFT_OUT = "site South, gen Bor, rep R1 (1 row)"
SEASON = f'fit season.xlsx "yield {TERMS}" --stack site --leave-out site=South gen=Bor rep=R1 --split site'


@pytest.fixture
def season(trial):  # noqa: F811
    with pd.ExcelWriter("season.xlsx") as book:
        pd.DataFrame({"notes": ["sown late"]}).to_excel(book, sheet_name="About", index=False)
        trial.to_excel(book, sheet_name="North", index=False)
        south = trial.assign(**{"yield": trial["yield"] + np.sin(np.arange(12) ** 2)}).rename(columns=str.upper)
        south.iloc[:, ::-1].to_excel(book, sheet_name="South", index=False, startrow=2)
    with pytest.warns(jb.JaxblockWarning, match="'About'"):
        return jb.read_table("season.xlsx", stack="site", leave_out={"site": "South", "gen": "Bor", "rep": "R1"})


def test_sheets_are_stacked_by_the_names_of_their_columns(season, trial):  # noqa: F811
    south = trial.assign(site="South", **{"yield": trial["yield"] + np.sin(np.arange(12) ** 2)})
    expected = pd.concat(
        [trial.assign(site="North"), south.query("not (gen == 'Bor' and rep == 'R1')")], ignore_index=True
    )
    pd.testing.assert_frame_equal(season[list(expected)], expected, check_dtype=False)
    assert season.attrs == {"file": "season.xlsx", "left_out": LEFT_OUT}


def test_a_plot_that_is_not_there_is_refused(trial):  # noqa: F811
    with pytest.raises(jb.JaxblockError, match="Zed"):
        jb.read_table("trial.csv", leave_out={"gen": "Zed"})


def test_the_workbook_is_the_commands(season, run):  # noqa: F811
    fits = jb.fit_each(f"yield {TERMS}", season, by="site")
    fits.to_excel("library.xlsx", "gen", checks="Ada")
    flags = "--anova --means gen --select gen --checks Ada --pairs gen --controls Ada"
    assert run(f"{SEASON} {flags} -o command.xlsx").status == 0
    library, command = (pd.read_excel(f"{name}.xlsx", None, engine="openpyxl") for name in ("library", "command"))
    for name in ("components", "coefficients", "anova", "select", "pairs"):
        pd.testing.assert_frame_equal(library[name], command[name], obj=name)
    np.testing.assert_allclose(library["select"]["p_top"], fits.select("gen", checks="Ada")["p_top"])
    for sheets in (library, command):
        stated = sheets["summary"][["formula", "file", "left_out", "version"]].drop_duplicates().to_numpy().tolist()
        assert stated == [[f"yield {TERMS}", "season.xlsx", LEFT_OUT, jb.__version__]]


def test_every_output_of_one_fit_states_its_source(season):
    fit = jb.fit(f"yield {TERMS}", season.query("site == 'South'").replace("Ada", MARKUP), weights="height")
    fit.to_html("fit.html", "gen", lower_is_better=True)
    fit.to_excel("fit.xlsx", "gen")
    fit.save("fit.jbfit")
    page, sheets = Parsed(Path("fit.html").read_text("utf-8")), pd.read_excel("fit.xlsx", None, engine="openpyxl")
    for text in (repr(fit), repr(jb.load("fit.jbfit")), " ".join(page.texts), sheets["summary"].to_csv()):
        assert all(each in text for each in ("season.xlsx", LEFT_OUT, jb.__version__, "height", "(1|rep:block)"))
    order = fit.means("gen").sort_values("estimate")["gen"].tolist()
    assert "script" not in page.tags and [each for each in page.texts if each in order][: len(order)] == order
    assert len(sheets["pairs"]) == len(order) * (len(order) - 1) / 2
    with pytest.raises(jb.JaxblockError, match=r"End the name .* with \.html"):
        fit.to_html("season.xlsx", "gen", overwrite=True)


def test_each_site_takes_its_best_model(season, run):  # noqa: F811
    models = {each: jb.fit_each(each, season, by="site") for each in (f"yield {TERMS}", "yield ~ gen + rep")}
    best = jb.choose(models)
    least = pd.DataFrame({name: fits.summary["aic"] for name, fits in models.items()}).idxmin(axis=1).tolist()
    assert best.summary["model"].tolist() == least and len(set(least)) == 2
    assert all(best[key] is models[name][key] for key, name in zip(best, least, strict=True))
    done = run(f'{SEASON} --or-formula "yield ~ gen + rep" --means gen --mean-weights --json')
    assert [each["summary"]["model"] for each in done.results] == least
    np.testing.assert_allclose(
        done.table("means", 1)["weight"], best.means("gen", weights=True).query("site == 'South'")["weight"]
    )
    with pytest.raises(jb.JaxblockError, match="cannot be compared"):
        jb.choose([best, jb.fit_each("yield ~ gen", season, by="site")])


def test_the_commands_follow_up_is_the_librarys(run, trial):  # noqa: F811
    trial.assign(dose=[0, 10, 40] * 4).to_csv("trial.csv", index=False)
    trial.head(2).assign(dose=5).to_csv("new.csv", index=False)
    flags = "--slopes rep --of dose --predict new.csv --interval prediction --fixed-only --save fit.jbfit --json"
    done = run(f'fit trial.csv "yield ~ rep * dose + (1|gen)" {flags}')
    fit = jb.load("fit.jbfit")
    np.testing.assert_allclose(done.table("slopes")["estimate"], fit.slopes("rep", of="dose")["estimate"])
    np.testing.assert_allclose(
        done.table("predict")["lower"], fit.predict("new.csv", False, interval="prediction")["lower"]
    )
    flags = "--factors dose --simple-effects rep --trends dose --sed dose --means rep --at dose=0,40, --json"
    done = run(f'fit trial.csv "yield ~ rep * dose + (1|gen)" {flags}')
    fit, at = jb.fit("yield ~ rep * dose + (1|gen)", "trial.csv", factors="dose"), {"dose": [0, 40]}
    np.testing.assert_allclose(done.table("simple_effects")["F"], fit.anova(by="rep", at=at)["F"])
    np.testing.assert_allclose(done.table("trends")["t"], fit.contrast("dose", "poly", at=at)["t"])
    np.testing.assert_allclose(done.table("means")["estimate"], fit.means("rep", at=at)["estimate"])
    np.testing.assert_allclose(done.table("sed")["mean"], fit.sed("dose", at=at).mean)
