import os

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxblock as jb
from jaxblock.tables.writing import write_tables

FORMULAS = ["=1+1", "+N", "-N", "@A1", "'=2"]
LABELS = [*FORMULAS, "007", "NA", "1E5", 'a, "b"', "扬麦", "x;=1"]
MEANS = pd.DataFrame({"gen": ["A", "B"], "mean": [4.5, -3.25]})


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".XLSX"])
def test_what_is_written_reads_back_exactly(tmp_path, suffix):
    values = np.random.default_rng(0).normal(size=len(LABELS)) * 10.0 ** np.arange(-15, 18, 3)
    values[3] = np.nan
    table = pd.DataFrame({"=gen": LABELS, "mean": values, "n": range(len(LABELS))})
    write_tables({"means": table}, tmp_path / f"out{suffix}")
    pd.testing.assert_frame_equal(jb.read_table(tmp_path / f"out{suffix}"), table, check_exact=True)


def test_no_label_becomes_a_formula(tmp_path):
    labels = [*FORMULAS, " =1", "\t=1"]
    table = pd.DataFrame({"=gen": labels, "mean": -1.5})
    write_tables({"means": table}, tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx")["means"]["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [(label, "s") for label in ["=gen", *labels]]
    write_tables({"means": table}, tmp_path / "out.csv")
    written = pd.read_csv(tmp_path / "out.csv").to_dict("list")
    assert written == {"'=gen": ["'" + label for label in labels], "mean": [-1.5] * len(labels)}


def test_an_index_is_written_unless_it_numbers_the_rows(tmp_path):
    for table in (MEANS.set_index("gen"), MEANS.set_axis([7, 3])):
        write_tables({"means": table}, tmp_path / "out.csv")
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out.csv"), MEANS)


def test_values_that_a_sheet_has_no_number_for(tmp_path):
    write_tables({"t": pd.DataFrame({"df": [np.inf], "ok": [True], "p": [pd.NA], "n": [3]})}, tmp_path / "out.xlsx")
    assert list(openpyxl.load_workbook(tmp_path / "out.xlsx")["t"].values)[1] == ("inf", "TRUE", None, 3)


def test_sheet_names_are_made_legal_and_distinct(tmp_path):
    write_tables(dict.fromkeys(["t/ha", "T:HA", "x" * 40, "x" * 41, ""], MEANS), tmp_path / "out.xlsx")
    expected = ["t_ha", "T_HA_2", "x" * 31, "x" * 29 + "_2", "table"]
    assert openpyxl.load_workbook(tmp_path / "out.xlsx").sheetnames == expected


@pytest.mark.parametrize(
    ("tables", "name", "words"),
    [
        ({"a": MEANS}, "out.txt", "Cannot tell the format"),
        ({}, "out.xlsx", "no table"),
        ({"a": MEANS, "b": MEANS}, "out.csv", "holds one table"),
        ({"a": MEANS}, "absent/out.csv", "folder exists"),
        ({"a": pd.DataFrame({"gen": ["a\x01"]})}, "out.xlsx", "control character"),
    ],
)
def test_refusals_leave_no_file(tmp_path, tables, name, words):
    with pytest.raises(jb.JaxblockError, match=words):
        write_tables(tables, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "out.csv"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(jb.JaxblockError, match="No space left"):
        write_tables({"means": MEANS}, path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX links and permissions")
def test_replacing_a_file_keeps_its_links_and_permissions(tmp_path):
    path, link = tmp_path / "out.csv", tmp_path / "link.csv"
    path.touch(0o600)
    link.symlink_to(path)
    write_tables({"means": MEANS}, link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    pd.testing.assert_frame_equal(pd.read_csv(path), MEANS)
