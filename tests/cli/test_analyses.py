import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxblock as jb
from tests.cli.conftest import FIT, RECOVER, TERMS, TRIAL


def assert_same(found, expected):
    for name in expected:
        if expected[name].dtype.kind == "f":
            np.testing.assert_allclose(found[name].astype(float), expected[name], rtol=1e-12)
        else:
            assert list(found[name]) == list(expected[name])


def test_tables_are_those_of_the_library(run, trial):
    done = run(f"{FIT} --anova --means gen rep --letters --pairs gen --adjust holm --level 0.9 --json")
    fit = jb.fit(f"yield {TERMS}", trial)
    assert (done.status, done.err) == (0, "")
    assert done.results[0]["summary"]["reml_criterion"] == pytest.approx(fit.reml_criterion, rel=1e-12)
    assert list(done.table("means"))[:4] == ["term", "gen", "rep", "estimate"]
    assert_same(done.table("means").query("term == 'gen'"), fit.means("gen", level=0.9, letters="holm"))
    assert_same(done.table("means").query("term == 'rep'"), fit.means("rep", level=0.9, letters="holm"))
    assert_same(done.table("pairs"), fit.pairs("gen", level=0.9, adjust="holm"))
    assert_same(done.table("anova"), fit.anova())
    assert_same(done.table("components"), fit.components[["estimate", "std_error"]])


def test_report_of_complete_blocks_shows_the_raw_means(run, trial):
    report = run('fit trial.csv "yield ~ gen + (1|rep)" --means gen').out
    for gen, mean in trial.groupby("gen")["yield"].mean().items():
        assert re.search(rf"\n  {gen} +{mean:.4f} ", report)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--factors rep --weights height --negative", {"factors": ["rep"], "weights": "height", "negative": True}),
        ("--method yates --residual by(rep)", {"method": "yates", "residual": "by(rep)"}),
        ("--hold residual=1 rep:block=0.5", {"hold": {"residual": 1.0, "rep:block": 0.5}}),
        ("--start gen=2 --max-iterations 0", {"start": {"gen": 2.0}, "max_iterations": 0}),
        ("--covariance gen=fa(1)", {"covariance": {"gen": "fa(1)"}}),
    ],
)
def test_flags_reach_fit(run, trial, monkeypatch, flags, options):
    fits, calls = jb.fit_each(f"yield {TERMS}", trial), []
    monkeypatch.setattr("jaxblock.cli.analyses.fitted_quietly", lambda *given: calls.append(given[-1]) or fits)
    assert run(f"{FIT} {flags}").status == 0
    assert calls == [options]


def test_kinship_is_matched_by_label(run, trial):
    labels = ["Dag", "Cid", "Bor", "Ada"]
    matrix = pd.DataFrame(np.eye(4), labels, labels)
    matrix.loc["Ada", "Cid"] = matrix.loc["Cid", "Ada"] = 0.5
    matrix.to_csv("K.csv", sep=";", decimal=",")
    done = run('fit trial.csv "yield ~ rep + (1|gen)" --kinship gen K.csv --blups gen --heritability gen --json')
    fit = jb.fit("yield ~ rep + (1|gen)", trial, kinship={"gen": matrix})
    assert_same(done.table("blups"), fit.blups("gen"))
    assert done.table("heritability")["estimate"][0] == pytest.approx(fit.heritability("gen"), rel=1e-12)


def test_control_may_be_a_combination(run):
    table = run(f"{FIT} --pairs gen:rep --control Bor:R2 --adjust none --json").table("pairs")
    assert set(table["second"]) == {"Bor:R2"} and len(set(table["first"]) - {"Bor:R2"}) == 11


def test_recover_gives_the_tables_of_the_library(run, trial):
    done = run(f"{RECOVER} --response yield --level 0.9 --json")
    expected = jb.recover(trial, "yield", "gen", "block", "rep", level=0.9)
    for name, table in expected.tables().items():
        assert_same(done.table(name), table)
    done = run(f"{RECOVER} --response yield --level 0.9 --table pairs lost_contrasts --json")
    assert_same(done.table("pairs"), expected.pairs())
    assert list(done.results[0]["tables"]) == ["pairs", "lost_contrasts"]
    assert "needs --method shah" in run(f"{RECOVER} --response yield --table roots").refusal()


@pytest.mark.parametrize("command", [f'fit trial.csv "{TERMS}"', RECOVER])
def test_bad_traits_do_not_spoil_the_others(run, trial, command):
    trial.assign(flat=3.0, empty=np.nan, worded=["dead", *range(11)]).to_csv("trial.csv", index=False)
    done = run(f"{command} --response flat yield empty worded height --json -o all.xlsx")
    assert done.status == 3
    assert [line.split(": ")[2] for line in done.err.splitlines()] == ["flat", "empty", "worded"]
    assert "constant" in done.results[0]["error"] and "--missing dead" in done.results[3]["error"]
    assert [done.results[1], done.results[4]] == run(f"{command} --response yield height --json").results
    summary = pd.read_excel("all.xlsx", "summary", engine="openpyxl")
    assert summary["error"].notna().tolist() == [True, False, True, True, False]
    assert "constant" in run(f"{command} --response flat -o none.xlsx").refusal()
    assert not Path("none.xlsx").exists()


def test_a_fault_common_to_all_traits_is_told_once(run):
    assert "'gone.csv': No such file" in run(f'fit gone.csv "{TERMS}" --response a b').refusal()


def test_no_convergence_is_a_warning_and_a_status(run):
    done = run(f"{FIT} --start rep:block=0.001 residual=50 --max-iterations 1")
    assert done.status == 3 and "NOT CONVERGED" in done.out
    assert re.fullmatch(r"jaxblock: warning: The fit did not converge .* in --start, .*\n", done.err)


def test_json_tells_infinite_from_missing(run):
    done = run(f"{FIT} --means gen --ddf asymptotic --json")
    assert set(done.table("means")["df"]) == {"Infinity"}
    assert done.results[0]["tables"]["components"][-1]["levels"] is None


@pytest.mark.parametrize("command", [f'fit trial.csv "{TERMS}"', RECOVER])
@pytest.mark.parametrize("name", ["open('ran','w')", "{open('ran','w')}", "I(2*height)", "a ~ b", '5" "x', "np.pi"])
def test_names_and_cells_are_never_evaluated(run, trial, command, name):
    expected = run(f"{command} --response yield --json").results[0]["summary"]["loglik"]
    assert "There is no column" in run(f"{command} --response", name).refusal()
    trial.rename(columns={"yield": name}).replace("Ada", name + "#").to_csv("trial.csv", index=False)
    assert run(f"{command} --json --response", name).results[0]["summary"]["loglik"] == pytest.approx(expected)
    assert not Path("ran").exists()


def test_a_backtick_cannot_end_the_name(run, trial):
    name = "yield` + open('ran','w') + `height"
    trial.assign(**{name: trial["yield"]}).to_csv("trial.csv", index=False)
    assert "--names" in run(f'fit trial.csv "{TERMS}" --response', name).refusal()
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("content", "remedy"),
    [
        (TRIAL + "R3,B2,Cid,no data,80\n", "--missing 'no data'"),
        (TRIAL + "R3,B2,Cid,-x,80\n", "--missing=-x"),
        (TRIAL + "R3,B2,Cid,-999,80\n", "--missing-in yield -999"),
        (TRIAL + "Total,,,59.5,\n", "--skip-rows 14"),
        (TRIAL + "gen,rep,block,height,yield\nAda,R1,B1,90,4\n", "--skip-rows 14-15"),
        (TRIAL.replace("Ada", "ADA", 1), "--similar-labels merge"),
        (TRIAL.replace("height", "yield"), "--names '5=another name'"),
        (re.sub(r"\.(\d)", r".\g<1>00", TRIAL).replace(",", ";"), "--decimal ."),
        (re.sub(r"R\d(?!,B1,Ada)", "", TRIAL), "--fill-down rep"),
    ],
)
def test_the_flag_in_a_message_settles_it(run, content, remedy):
    expected = run(f"{FIT} --json").results[0]["summary"]["loglik"]
    Path("trial.csv").write_text(content)
    told = run(FIT).err
    assert (
        remedy in told and "read_table" not in told and all(line.startswith("jaxblock: ") for line in told.splitlines())
    )
    done = run(f"{FIT} --json", *shlex.split(remedy))
    assert done.err == "" and done.results[0]["summary"]["loglik"] == pytest.approx(expected, rel=1e-9)


def test_a_cell_that_looks_like_an_option_is_quoted_as_it_is(run):
    Path("trial.csv").write_text(TRIAL.replace("5.1", "see header=3 above"))
    assert "has 'see header=3 above' in row 2" in run(FIT).refusal()


def test_sheet_and_encoding(run, trial):
    expected = run(f"{FIT} --json").results
    expected[0]["summary"]["file"] = "book.xlsx"
    with pd.ExcelWriter("book.xlsx") as book:
        trial.head(8).to_excel(book, sheet_name="old trial", index=False)
        trial.to_excel(book, sheet_name="2024", index=False)
    line = FIT.replace("trial.csv", "book.xlsx")
    assert "--sheet 'old trial'" in run(line).refusal()
    assert run(f"{line} --sheet 2024 --json").results == run(f"{line} --sheet 2 --json").results == expected
    trial.replace("Ada", "Ада").to_csv("trial.csv", sep="\t", encoding="cp1251")
    assert "--encoding" in run(FIT).refusal()
    assert "Ада" in run(f"{FIT} --encoding cp1251 --sep tab --means gen").out


def test_cache(run, monkeypatch):
    monkeypatch.setenv("TF_CPP_MIN_LOG_LEVEL", "1")
    assert "Cannot keep a cache" in run(f"{FIT} --cache trial.csv").refusal()
    folders = []
    monkeypatch.setattr(jb, "enable_cache", folders.append)
    assert run(f"{FIT} --cache programs").status == 0 and folders == ["programs"]


def test_a_spatial_model(run):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.ndindex(8, 6), columns=["row", "col"]).assign(gen=rng.permutation(list("ABCD") * 12))
    data["y"] = np.sin(data["row"]) + data["col"] / 2 + rng.normal(size=48)
    data.to_csv("field.csv", index=False)
    done = run('fit field.csv "y ~ gen + spl(row)" --residual "ar1(col):ar1(row)" --means gen --json')
    fit = jb.fit("y ~ gen + spl(row)", "field.csv", residual="ar1(col):ar1(row)")
    assert_same(done.table("means"), fit.means("gen"))
