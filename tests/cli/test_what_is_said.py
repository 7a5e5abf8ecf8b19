"""A result says what it is of: its model, the rows of the file, and what was left out."""

import io
import os
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxblock as jb
from tests.cli.conftest import FIT, ROOT, TERMS


def tables_of(page):
    def cells(row):
        return [re.sub("<.*?>", "", each) for each in re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row)]

    found = [[cells(row) for row in re.findall("<tr>.*?</tr>", each)] for each in re.findall("<table.*?</table>", page)]
    return [pd.DataFrame(rows, columns=head) for head, *rows in found]


@pytest.mark.parametrize("terms", ["gen + rep", "rep + (1|gen)"])
def test_a_doubted_plot_does_not_decide_the_ranking_of_all_trials(run, terms):
    path = ROOT / "examples" / "variety_trials.xlsx"
    assert run(f'fit {path} "yield ~ {terms} + (1|rep:block)" --split site --checks Ada Bor -o r.html').status == 0
    page = Path("r.html").read_text("utf-8")
    ranking = next(each for each in tables_of(page) if "trials" in each).set_index("gen")
    assert list(ranking.index[:2]) == ["L14", "L10"] and int(ranking["rank"]["L18"]) > 10
    for missing, column in (((), "mean"), (38.9, "mean without doubted plots")):
        fits = jb.fit_each(f"yield {TERMS}", jb.read_table(path, missing=missing), by="site")
        formula = "estimate ~ site + (1 | gen) + (1 | gen:site)"
        second = jb.fit(formula, fits.means("gen", weights=True), weights="weight", hold={"residual": 1}).means("gen")
        np.testing.assert_allclose(ranking[column][second["gen"]].astype(float), second["estimate"], atol=0.006)
    assert "L14 is first with or without" in page and "standard error" in ranking


def test_a_percentage_is_of_the_response_and_not_of_its_logarithm(run, trial):
    check = trial["gen"][0]
    assert run(f'fit trial.csv "log(yield) {TERMS}" --checks {check} -o r.html').status == 0
    table = next(each for each in tables_of(Path("r.html").read_text("utf-8")) if "% of checks" in each)
    logs = jb.fit(f"log(yield) {TERMS}", trial).means("gen").set_index("gen")["estimate"]
    np.testing.assert_allclose(
        table["% of checks"].astype(float), 100 * np.exp(logs[table["gen"]] - logs[check]), atol=0.5
    )


def test_every_output_states_the_options_and_what_was_left_out(run, trial):
    value = trial["yield"].sort_values().iloc[5]
    trial.assign(w=2, **{"yield": trial["yield"].mask(trial.index.isin([1, 2]), value)}).to_csv(
        "trial.csv", index=False
    )
    count = int((pd.read_csv("trial.csv")["yield"] == value).sum())
    line = f"{FIT} --weights w --hold rep:block=0.25 --missing-in yield {value} --skip-rows 9"
    found = run(line, "--json")
    summary = found.results[0]["summary"]
    assert (summary["weights"], summary["hold"]) == ("w", "rep:block=0.25")
    assert f"yield {value} in {count} rows" in summary["left_out"] and "row 9" in summary["left_out"]
    assert "ordinary value" in found.err and "--skip-rows" in found.err
    printed = run(line, "-o", "r.xlsx").out
    run(line, "-o", "r.html")
    sheet = pd.read_excel("r.xlsx", "summary", engine="openpyxl").to_csv()
    for text in (printed, sheet, Path("r.html").read_text("utf-8")):
        assert "rep:block=0.25" in text and summary["left_out"].partition(";")[0] in text
    jb.fit_each(f"yield {TERMS}", "trial.csv", weights="w").to_excel("each.xlsx", "gen")
    assert pd.read_excel("each.xlsx", "summary", engine="openpyxl")["weights"][0] == "w"


@pytest.mark.parametrize("above", ["", "Trial of 2026\n\n"])
def test_a_row_has_the_number_that_the_file_shows(run, trial, above):
    trial.loc[7, "yield"] *= 10
    Path("trial.csv").write_text(above + trial.to_csv(index=False))
    row = 9 + above.count("\n")
    assert run(f"{FIT} --outliers --json").table("outliers")[["record", "file_row"]].values.tolist() == [[7, row]]
    run(f"{FIT} -o r.html")
    assert f"row {row} of the file" in Path("r.html").read_text("utf-8")
    assert run(f"{FIT} --skip-rows {row} --json").results[0]["summary"]["cv"] < 30
    outliers = jb.fit(f"yield {TERMS}", "trial.csv").outliers()
    assert outliers.loc[7, ["file_row", "gen"]].tolist() == [row, trial["gen"][7]]
    with pytest.raises(jb.JaxblockError, match=f"row {row} of the file"):
        jb.fit(f"log({trial['yield'][7] - 1} - yield) {TERMS}", "trial.csv")


def test_barcodes_stay_text_in_a_workbook(trial):
    barcodes = trial.assign(gen=10**17 + pd.factorize(trial["gen"])[0])
    jb.fit_each(f"yield {TERMS}", barcodes, factors="gen").to_excel("r.xlsx", "gen")
    cells = [row[1].value for row in openpyxl.load_workbook(io.BytesIO(Path("r.xlsx").read_bytes()))["means"].rows]
    assert cells[1:] == sorted(map(str, set(barcodes["gen"])))


def test_a_file_that_is_busy_for_a_moment_is_tried_again(run, monkeypatch):
    replace, refusals = os.replace, []

    def every_other_time(*paths):
        refusals.append(len(refusals) % 2 == 0)
        if refusals[-1]:
            raise PermissionError(13, "Access is denied")
        replace(*paths)

    monkeypatch.setattr(os, "replace", every_other_time)
    assert run(f"{FIT} -o r.csv --overwrite").status == 0 and refusals == [True, False]
    jb.Study.load(ROOT / "tests/released/0.1.0/studies/finished").save("study")
    assert jb.Study.load("study").finished


def test_a_drive_without_inodes_tells_the_input_from_an_earlier_output(run, monkeypatch):
    stat = os.stat

    def without_inode(*arguments, **options):
        found = list(stat(*arguments, **options))
        return os.stat_result([found[0], 0, *found[2:]])

    Path("r.csv").write_text("earlier")
    monkeypatch.setattr(os, "stat", without_inode)
    assert run(f"{FIT} -o r.csv --overwrite").status == 0
    assert "is the input" in run(f"{FIT} -o ./trial.csv --overwrite").refusal()
