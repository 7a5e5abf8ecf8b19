"""Any common table gives the same fit, and a large clean file is read as a small one is."""

import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xlwt
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle

DATA = oracle.unbalanced_trial(0)[["gen", "a", "x", "y"]].round(6)


def write_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("plots")
    for row, cells in enumerate([DATA.columns, *DATA.to_numpy()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(path)


WRITERS = {
    "parquet": DATA.to_parquet,
    "csv.gz": lambda path: DATA.to_csv(path, index=False),
    "csv.bz2": lambda path: DATA.to_csv(path, index=False),
    "csv.xz": lambda path: DATA.to_csv(path, index=False),
    "ods": lambda path: DATA.to_excel(path, index=False),
    "xls": write_xls,
}


@pytest.mark.parametrize("kind", [*WRITERS, "lazy", "arrow", "batch"])
def test_any_common_table_gives_the_same_fit(kind, tmp_path):
    table = {"lazy": pl.from_pandas(DATA).lazy(), "arrow": pa.table(DATA), "batch": pa.record_batch(DATA)}.get(kind)
    if table is None:
        table = tmp_path / f"trial.{kind}"
        WRITERS[kind](table)
    fit, expected = (jb.fit("y ~ gen + x + (1|a)", each) for each in (table, DATA))
    assert_allclose(fit.coef, expected.coef, rtol=1e-12)
    assert fit.blups("a")["a"].tolist() == expected.blups("a")["a"].tolist()


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_that_is_cut_short_is_refused(kind, tmp_path):
    path = tmp_path / f"trial.{kind}"
    WRITERS[kind](path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(jb.JaxblockError, match="damaged"):
        jb.read_table(path)


def test_parquet_obeys_or_refuses_each_option_and_names_its_reader(tmp_path, monkeypatch):
    path = tmp_path / "trial.parquet"
    pd.DataFrame({"Entry": [7, 8, 9], "y": [1.5, -9, 2]}).to_parquet(path)
    table = jb.read_table(path, labels="entry", missing={"y": -9})
    assert table["entry"].tolist() == ["7", "8", "9"] and table["y"].isna().tolist() == [False, True, False]
    with pytest.raises(jb.JaxblockError, match="header= does not apply"):
        jb.read_table(path, header=2)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(jb.JaxblockError, match="needs pyarrow"):
        jb.read_table(path)


def large_table(count=6000):
    rng, rows = np.random.default_rng(0), np.arange(count)
    table = pd.DataFrame(
        {"plot": rows + 1, "gen": [f"Línea {i % 70}" for i in rows], "code": [f"{i:05}" for i in rows]}
    )
    table["y"], table["x"] = np.where(rows % 50, rng.normal(5, 2, count).round(2), np.nan), rng.normal(size=count)
    return table.assign(date="2024-05-01")


def outcome(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = jb.read_table(path, **options)
        except jb.JaxblockError as error:
            return str(error)
    return table.to_csv(), table.dtypes.tolist(), [str(each.message) for each in caught]


@pytest.mark.parametrize(
    "saved", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "lineterminator": "\r\n"}, {"quoting": 1, "na_rep": "NA"}]
)
def test_a_large_clean_file_is_not_read_cell_by_cell(saved, tmp_path, monkeypatch):
    large_table().to_csv(tmp_path / "trial.csv", index=False, **saved)
    monkeypatch.setattr("jaxblock.tables.sources.read_grids", None)
    pd.testing.assert_frame_equal(jb.read_table(tmp_path / "trial.csv"), large_table(), check_exact=True)


# Each takes the place of one line in the middle, which the sample of the first and last rows does not hold.
@pytest.mark.parametrize(
    "line",
    [
        *(
            f"501,Línea 60,00500,{y},0.5,2024-05-01"
            for y in ("dead", "-99", "5.10", "007", "1E5", "inf", '"1,5"', " 4")
        ),
        *(f"501,{gen},00500,4.5,0.5,2024-05-01" for gen in ("línea 60", "Línea 60 ", "NA", "#N/A", "12", "'=A", "")),
        *("Total,,,4.5,,", "plot,gen,code,y,x,date", ",,,,,", "", "# a remark", "501,Línea 60,00500,4.5,0.5"),
        *("501,Línea 60,00500,4,5,0.5,2024-05-01", '501,"Línea\n60",00500,4.5,0.5,2024-05-01', '501,A"B,1,2,3,4'),
    ],
)
def test_a_flaw_in_a_large_file_is_treated_as_in_a_small_one(line, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxblock.tables.clean_text.LARGE", 20_000)
    lines = large_table(1000).to_csv(index=False).splitlines()
    path = tmp_path / "trial.csv"
    path.write_text("\n".join([*lines[:501], line, *lines[502:]]), encoding="utf-8")
    requests = [{}, {"columns": ["x"], "labels": ["gen"], "numbers": ["y"]}]
    found = [outcome(path, **options) for options in requests]
    monkeypatch.setattr("jaxblock.tables.clean_text.LARGE", 10**9)
    assert found == [outcome(path, **options) for options in requests]


def test_no_private_name_of_another_library_is_used():
    source = "".join(path.read_text(encoding="utf-8") for path in Path(jb.__file__).parent.rglob("*.py"))
    assert not re.findall(
        r"\b(?:jax|jnp|np|pd|scipy|formulaic|sheet|book)\._[a-z]\w*|pd\.factorize\(\w+\.array", source
    )
