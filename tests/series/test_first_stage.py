"""A season of simulated trials, from the field book to the report."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.cli import main

TERMS = "~ treatment + rep + (1|block)"
BOOKS = {
    site: jb.layouts.alpha(treatments=12, block_size=3, replicates=3, seed=seed)
    for seed, site in enumerate(["North", "East", "=South"])
}
CHECKS = sorted(set(BOOKS["North"]["treatment"]))[:2]
SEASON = jb.layouts.serpentine(BOOKS, cols=6, checks=CHECKS)
_rng = np.random.default_rng(0)
SEASON["y"] = 50 + 4 * _rng.normal(size=12)[pd.factorize(SEASON["treatment"])[0]] + _rng.normal(size=108)
SEASON.loc[43, "y"] *= 10
SLIPPED = SEASON.loc[43]


@pytest.fixture(scope="module")
def fits():
    return jb.fit_each(TERMS, SEASON, "y", by="site")


def test_consecutive_plots_are_neighbours_in_the_field():
    for site, own in SEASON.groupby("site"):
        assert own["treatment"].tolist() == BOOKS[site]["treatment"].tolist()
        assert (own[["row", "col"]].diff().abs().sum(axis=1).iloc[1:] == 1).all() and own["check"].sum() == 6


def test_a_design_of_rows_and_columns_keeps_them():
    book = jb.layouts.row_column(treatments=9, rows=3, cols=3, replicates=2, seed=1)
    laid = jb.layouts.serpentine(book)
    assert laid["col"].tolist()[:6] == [1, 2, 3, 3, 2, 1]
    assert len(laid.merge(book, on=["row", "col", "treatment"])) == 18
    square = jb.layouts.serpentine(jb.layouts.lattice_square(treatments=9, replicates=2, seed=1))
    assert (square.groupby("col")["field_col"].nunique() == 1).all()
    with pytest.raises(jb.JaxblockError, match="its own 3 columns"):
        jb.layouts.serpentine(book, cols=4)


def test_one_run_gives_the_heritability_of_a_fixed_genotype(fits):
    random = jb.fit("y ~ rep + (1|block) + (1|treatment)", SEASON[SEASON["site"] == "North"])
    found = fits.heritability("treatment").set_index("site")["heritability"]
    assert found["North"] == pytest.approx(random.heritability("treatment"))
    assert (
        len(jb.series.stability(fits.means("treatment", weights=True), treatment="treatment", environment="site")) == 12
    )


def test_an_outlier_has_its_place(fits):
    names = ["site", "treatment", "plot", "row", "col"]
    assert fits.outliers().loc[0, [*names, "record"]].tolist() == [*SLIPPED[names], 43]


def test_a_place_comes_from_the_sheet_of_the_trial(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        SEASON.query("site == 'East'").drop(columns=["site", "row"]).to_excel(book, sheet_name="plots", index=False)
        pd.DataFrame({"row": [1, 2], "soil": ["clay", "sand"]}).to_excel(book, sheet_name="soils", index=False)
    found = jb.fit_each(TERMS, tmp_path / "book.xlsx", "y").outliers()
    assert found["col"][0] == SLIPPED["col"] and "row" not in found


def test_each_trial_gets_its_best_model(fits):
    plain = jb.fit_each("~ treatment + rep", SEASON, "y", by="site")
    table = jb.compare({"blocks": fits, "plain": plain}).set_index(["site", "fit"])
    assert table.loc[("North", "plain"), "aic"] == pytest.approx(plain["North", "y"].aic)
    assert (table["best"] == (table["delta_aic"] == 0)).all() and table["best"].sum() == 3


def test_a_workbook_has_a_sheet_for_each_trial(fits, tmp_path):
    fits.to_excel(tmp_path / "library.xlsx", "treatment")
    SEASON.to_csv(tmp_path / "season.csv", index=False)
    flags = "--split site --means treatment --mean-weights --heritability treatment --outliers --sheet-per-trial -o"
    assert (
        main(["fit", str(tmp_path / "season.csv"), f"y {TERMS}", *flags.split(), str(tmp_path / "command.xlsx")]) == 0
    )
    expected = fits.means("treatment", weights=True).query("site == 'East'")[["estimate", "weight"]]
    for name in ("library", "command"):
        sheets = pd.read_excel(tmp_path / f"{name}.xlsx", None, engine="openpyxl")
        assert {*BOOKS, "heritability", "outliers"} <= set(sheets) and sheets["outliers"]["row"][0] == SLIPPED["row"]
        assert_allclose(sheets["East"][["estimate", "weight"]], expected, rtol=1e-6)


def test_the_report_leads_with_the_slipped_decimal_point(fits, tmp_path):
    SEASON.to_csv(tmp_path / "season.csv", index=False)
    flags = ["--split", "site", "--checks", *CHECKS, "-o", str(tmp_path / "report.html")]
    assert main(["fit", str(tmp_path / "season.csv"), f"y {TERMS}", *flags]) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    tables = [
        [re.findall("<t[dh][^>]*>(.*?)</t[dh]>", row) for row in re.findall("<tr>(.*?)</tr>", table)]
        for table in re.findall("<table.*?</table>", page)
    ]
    summary, across, by_trial, ranked = tables[:4]
    assert "East" in summary[1][0] and "decimal point" in summary[1][-1] and "The CV is" in summary[1][-1]
    assert float(next(row for row in summary if "North" in row[0])[5]) == pytest.approx(
        fits["North", "y"].sed("treatment").lsd, abs=0.01
    )
    assert across[0][:6] == ["rank", "treatment", "mean", "standard error", "% of checks", "trials"]
    assert by_trial[0] == ["treatment", "=South", "East (in doubt)", "North"]
    means = fits["=South", "y"].means("treatment").set_index("treatment")["estimate"].sort_values(ascending=False)
    expected = [[name, f"{mean:.1f}", f"{100 * mean / means[CHECKS].mean():.0f}"] for name, mean in means.items()]
    assert [row[1:4] for row in ranked[1:]] == expected
    assert page.count('class="outlier"') == 2 and not re.search("backend|Kenward|letters", page, re.IGNORECASE)


def test_the_command_lays_out_several_sites(capsys):
    line = "layout complete-blocks --treatments A B C --replicates 2 --seed 5 --csv"
    assert main([*line.split(), "--field-cols", "3", "--field-sites", "P", "Q", "--flag-checks", "A"]) == 0
    second = jb.layouts.complete_blocks(treatments=list("ABC"), replicates=2, seed=6)["treatment"]
    rows = [each.replace('"', "").split(",") for each in capsys.readouterr().out.splitlines()[7:]]
    assert [(row[0], row[-2], row[-1]) for row in rows] == [("Q", each, str(each == "A").upper()) for each in second]
