import os
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import jaxblock as jb
from jaxblock.cli.generators import GENERATORS
from tests.cli.conftest import BOOK, FIT, TERMS, TRIAL

LABELS = ["=1+1", "+x", "-N", "@home", "'=quoted", "007", "7", "NA", "1E5", "σ, ρ", 'the "best"']


def files():
    return sorted(os.listdir())


@pytest.mark.parametrize("name", ["book.csv", "book.tsv", "book.xlsx"])
def test_a_layout_reads_back_to_its_labels(run, name):
    pd.DataFrame({"entry": ["''=quoted" if each == "'=quoted" else each for each in LABELS]}).to_csv("in.csv")
    assert run(f"layout complete-blocks --treatments-from in.csv entry --replicates 2 --seed 5 -o {name}").status == 0
    expected = jb.layouts.complete_blocks(treatments=LABELS, replicates=2, seed=5)
    assert jb.read_table(name).to_dict("list") == expected.to_dict("list")


def test_labels_in_results_stay_text(run, trial):
    labels = dict(zip(["Ada", "Bor", "Cid", "Dag"], LABELS, strict=False))
    trial.replace(labels).rename(columns={"yield": "=y"}).to_csv("trial.csv", index=False)
    line = f'fit trial.csv "{TERMS}" --response =y --means gen'
    printed = run(f"{line} --csv -o out.xlsx").out
    cells = [cell for sheet in openpyxl.load_workbook("out.xlsx") for row in sheet for cell in row]
    assert {"=y", *labels.values()} <= {cell.value for cell in cells if cell.data_type == "s"}
    assert not any(cell.data_type == "f" for cell in cells)
    run(f"{line} -o out.csv")
    assert Path("out.csv").read_bytes().decode("utf-8-sig") == printed
    assert set(pd.read_csv("out.csv")["gen"]) == {f"'{each}" for each in labels.values()}


def test_several_tables_get_a_text_file_each(run):
    done = run(f'fit trial.csv "{TERMS}" --response yield height --means gen --anova -o out.csv')
    assert files() == ["out_anova.csv", "out_means.csv", "trial.csv"]
    assert done.out.endswith("Written: out_anova.csv, out_means.csv\n")
    assert list(pd.read_csv("out_means.csv")["trait"]) == ["yield"] * 4 + ["height"] * 4
    assert "--table" in run(f"{FIT} --means gen --anova --csv").refusal(2)


def test_a_factor_may_be_called_trait(run, trial):
    trial.rename(columns={"gen": "trait"}).to_csv("trial.csv", index=False)
    printed = run(FIT.replace("gen", "trait") + " --means trait --csv").out.splitlines()
    assert printed[0].startswith('"trait_","term","trait",') and printed[1].startswith('"yield","trait","Ada",')


def test_json_file_is_what_is_printed(run):
    assert run(f"{BOOK} --json -o out.json").out == Path("out.json").read_text()


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize(("name", "flags"), [("out.csv", ""), ("out_means.csv", "--anova")])
def test_no_link_leads_to_overwriting_the_input(run, link, name, flags):
    link("trial.csv", name)
    assert "never overwritten" in run(f"{FIT} --means gen {flags} -o out.csv --overwrite").refusal()
    assert Path("trial.csv").read_text() == TRIAL and files() == [name, "trial.csv"]


@pytest.mark.parametrize(
    "line",
    [
        f"{FIT} -o absent/../trial.csv",
        'fit other.csv "y ~ (1|gen)" --kinship gen trial.csv -o ./trial.csv',
        "layout complete-blocks --treatments-from trial.csv height --replicates 2 -o trial.csv",
    ],
)
def test_no_input_is_overwritten(run, line):
    assert "never overwritten" in run(f"{line} --overwrite").refusal()
    assert Path("trial.csv").read_text() == TRIAL


def test_printing_into_the_input_is_refused(run, monkeypatch):
    with open("trial.csv", "a") as stream, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", stream)
        assert "redirected" in run(FIT).refusal()
    assert Path("trial.csv").read_text() == TRIAL


def test_an_earlier_output_is_replaced_only_on_request(run):
    Path("out.csv").write_text("precious")
    assert "--overwrite" in run(f"{BOOK} -o out.csv").refusal()
    assert Path("out.csv").read_text() == "precious"
    assert run(f"{BOOK} -o out.csv --overwrite").status == 0 and len(pd.read_csv("out.csv")) == 6


def test_a_file_that_appears_meanwhile_is_kept(run, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: Path("out.csv").write_text("precious"))
    assert "give --overwrite" in run(f"{BOOK} -o out.csv").refusal()
    assert Path("out.csv").read_text() == "precious" and files() == ["out.csv", "trial.csv"]


@pytest.mark.parametrize(("fault", "status"), [(OSError(28, "No space left"), 1), (KeyboardInterrupt(), 130)])
@pytest.mark.parametrize("name", ["out.xlsx", "out.json"])
def test_a_write_that_is_cut_short_leaves_the_earlier_file(run, monkeypatch, fault, status, name):
    def fail(_):
        raise fault

    Path(name).write_text("precious")
    monkeypatch.setattr(os, "fsync", fail)
    run(f"{BOOK} -o {name} --overwrite").refusal(status)
    assert Path(name).read_text() == "precious" and files() == [name, "trial.csv"]


def test_unwritable_outputs(run, monkeypatch):
    os.mkdir("folder.csv")
    assert "folder or a device" in run(f"{BOOK} -o folder.csv --overwrite").refusal()
    assert "no folder" in run(f"{BOOK} -o absent/out.csv").refusal()
    assert "Cannot write" in run(f"{BOOK} -o {'x' * 300}.csv").refusal()
    assert ".xlsx" in run(f"{BOOK} -o out.xls").refusal(2)
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write anywhere
    assert "read-only" in run(f"{BOOK} -o out.csv").refusal()


LAYOUTS = {
    "alpha": {"treatments": 24, "block_size": 4, "replicates": 3},
    "complete_blocks": {"treatments": ["Ada", "Bor", "Cid"], "replicates": 4},
    "square_lattice": {"treatments": 25, "replicates": 3},
    "lattice_square": {"treatments": 16, "classifications": [(0, 1), (2, 3)]},
    "rectangular_lattice": {"treatments": 20, "replicates": 3},
    "bib": {"treatments": 13, "block_size": 4},
    "linked_blocks": {"treatments": 10, "block_size": 4},
    "cyclic": {"treatments": 13, "initial_blocks": [[0, 1, 4], [0, 2, 7]]},
    "group_divisible": {"treatments": 12, "groups": 6, "block_size": 4, "concurrences": (2, 1)},
    "augmented": {"treatments": 40, "checks": ["Ada", "Bor"], "blocks": 5},
    "row_column": {"treatments": 12, "rows": 3, "cols": 4, "replicates": 3},
    "partially_replicated": {"treatments": 20, "repeated": 4, "rows": 6, "cols": 4},
    "split_plot": {"whole_treatments": ["dry", "wet"], "treatments": 4, "replicates": 3},
    "strip_plot": {"whole_treatments": ["dry", "wet"], "treatments": 4, "replicates": 3},
    "split_split_plot": {"whole_treatments": ["dry", "wet"], "split_treatments": 3, "treatments": 4, "replicates": 3},
    "factorial": {"factors": {"gen": 3, "nitro": ["0", "60", "120"]}, "replicates": 4},
}


@pytest.mark.parametrize("name", sorted(set(jb.layouts.__all__) - {"evaluate", "Evaluation", "optimise", "serpentine"}))
def test_the_example_of_each_generator(run, name):
    done = run(f"layout {name.replace('_', '-')} {GENERATORS[name].example} --seed 1 --json")
    assert done.table("layout").to_dict("list") == getattr(jb.layouts, name)(**LAYOUTS[name], seed=1).to_dict("list")


@pytest.mark.parametrize(("typed", "meant"), [("2", 2), ("0 0 1", [0, 0, 1]), ("0,0,1", [0, 0, 1])])
def test_classifications(run, typed, meant):
    done = run(f"layout square_lattice --treatments 9 --replicates 3 --classifications {typed} --seed 1 --json")
    expected = jb.layouts.square_lattice(treatments=9, replicates=3, classifications=meant, seed=1)
    assert done.table("layout").to_dict("list") == expected.to_dict("list")


def test_a_drawn_seed_is_reported(run):
    first = run("layout bib --treatments 7 --block-size 3 --csv")
    assert run(f"layout bib --treatments 7 --block-size 3 --csv --seed {first.err.split()[3]}") == (0, first.out, "")
