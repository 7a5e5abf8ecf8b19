"""Whole files: the options, the limits, and the same table however it was saved."""

import contextlib
import csv
import io
import random
import subprocess
import sys
import warnings

import pandas as pd
import pytest

import jaxblock as jb
from jaxblock.tables import careful_reading, text_files
from jaxblock.tables.grid import MAX_BYTES
from tests.trials import SHARED, r_data, shared

pytestmark = pytest.mark.quick
CLEAN = "rep,gen,yield\n1,Bläué,4.5\n1,007,3.25\n2,Bläué,5\n2,007,-0.5\n"
TABLE = {"rep": [1, 1, 2, 2], "gen": ["Bläué", "007", "Bläué", "007"], "yield": [4.5, 3.25, 5.0, -0.5]}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "decomposed accents": CLEAN.replace("ä", "a\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "dos end mark": CLEAN + "\x1a",
    "semicolons": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and decimal commas": SEMICOLONS.replace(";", " "),
    "bars": CLEAN.replace(",", "|"),
    "ruled": CLEAN.replace("yield\n", "yield\n---,---,---\n"),
    "dashes for units": CLEAN.replace("yield\n", "yield\n-,,-\n"),
    "padded": CLEAN.replace(",", " , "),
    "padded with tabs": CLEAN.replace(",", ",\t"),
    "hard spaces": CLEAN.replace(",", "\xa0,\u200b"),
    "true minus": CLEAN.replace("-", "−"),
    "title": "Oat trial, north field\n\n" + CLEAN,
    "padded titles": "Oat trial;;\nYear;2024;\n;;\n" + SEMICOLONS,
    "title as wide as the table": "Oats,north,spring\n\n" + CLEAN,
    "comments": "# by hand\n" + CLEAN.replace("\n2", "\n# next\n2", 1),
    "footnote": CLEAN + "\nSource: field book\n",
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "empty last columns": CLEAN.replace("\n", ",,\n"),
    "empty first column": "".join("," + line for line in CLEAN.splitlines(keepends=True)),
    "separator after the data only": CLEAN.replace("\n", ",\n").replace("yield,", "yield"),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_clean_table(read, form):
    assert read(SAVED[form]) == TABLE
    assert read(SAVED[form], columns=["rep"], labels="gen", numbers="yield") == TABLE


def test_random_tables_survive_random_ways_of_saving(read):
    rng = random.Random(1)
    names = ["007", "7", "NA", "1E5", "Golden Rain", "a,b", "x;y", 'the "best"', "Ré", "-", "3-12", "=A1", "#4"]
    for _ in range(300):
        size = rng.randint(3, 25)
        table = {
            "block": [str(rng.randint(1, 4)) for _ in range(size)],
            "gen": [*rng.choices(names, k=size - 1), "G1"],
            "y": [0.25, *(None if rng.random() < 0.15 else round(rng.gauss(0, 900), 3) for _ in range(size - 1))],
        }
        order = rng.sample(list(table), 3)
        mark, gap = rng.choice(".,"), rng.choice(["", "NA", "NaN", ".", "*", "-"])
        typed = {**table, "y": [gap if y is None else str(y).replace(".", mark) for y in table["y"]]}
        spare = [""] * rng.randint(0, 2)
        rows = [[*row, *spare] for row in [order, *zip(*(typed[name] for name in order), strict=True)]]
        rows.insert(rng.randint(1, size), [])
        stream = io.StringIO()
        quoting, end = rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]), rng.choice(["\n", "\r\n", "\r"])
        writer = csv.writer(stream, delimiter=rng.choice(",;\t"), quoting=quoting, lineterminator=end)
        writer.writerows(rng.choice([[], [["Trial 4"], []], [["Site", "North"]]]) + rows)
        content = stream.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        assert read(content, labels=["block", "gen"], numbers="y") == table, content


def test_damaged_text_is_read_or_refused_and_never_crashes(read):
    rng = random.Random(2)
    for _ in range(600):
        content = bytearray(rng.choice([CLEAN, SEMICOLONS, SAVED["spaces"], SAVED["padded titles"]]).encode())
        for _ in range(rng.randint(1, 8)):
            at = rng.randrange(len(content) + 1)
            content[at : at + rng.randint(0, 6)] = rng.choices(b',;\t "\n\r.0-e#\0\xff', k=rng.randint(0, 2))
        with contextlib.suppress(jb.JaxblockError), warnings.catch_warnings():
            warnings.simplefilter("ignore", jb.JaxblockWarning)
            table = read(bytes(content), **rng.choice([{}, {"numbers": "yield"}, {"columns": "gen"}]))
            assert len({len(values) for values in table.values()}) == 1


@pytest.mark.parametrize("name", ["john.alpha", "besag.met", "kling.augmented", "barrero.maize", "yates.oats"])
def test_real_trials_agree_with_pandas(name):
    expected = shared(name)
    pd.testing.assert_frame_equal(jb.read_table(SHARED / f"{name}.tsv"), expected)


def test_a_real_trial_saved_in_a_german_locale(tmp_path):
    wheat = r_data("nlme", "Wheat2")
    wheat.to_csv(tmp_path / "wheat.csv", sep=";", decimal=",", index=False, encoding="cp1252")
    pd.testing.assert_frame_equal(
        jb.read_table(tmp_path / "wheat.csv"), wheat, check_column_type=False, check_dtype=False
    )


def test_a_fault_in_an_unused_column_stops_nothing(read, refusal):
    content = "gen,y,height,note,note\nA,4.5,#REF!,a,b\nB,3.5,80.5,c,d\n"
    assert read(content, columns=["y", "gen"]) == {"y": [4.5, 3.5], "gen": ["A", "B"]}
    assert "'note'" in refusal(content)


def test_a_column_comes_back_under_the_name_asked_for(read):
    content = 'GEN,"Grain\n yield"\nA,4\n'
    assert read(content, labels="gen", numbers="grain yield") == {"gen": ["A"], "grain yield": [4]}
    assert read(content, columns=["gen", "Gen"]) == {"gen": ["A"], "Gen": ["A"]}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"columns": []}, "columns= is empty"),
        ({"columns": ["yeild"]}, "Did you mean 'yield'"),
        ({"labels": [1]}, "labels= takes column names"),
        ({"labels": "rep", "numbers": "REP"}, "both labels= and numbers="),
        ({"fill_down": "site"}, "no column 'site'"),
        ({"missing": {"site": -9}}, "no column 'site'"),
        ({"decimal": ";"}, "decimal= must be"),
        ({"similar_labels": "merg"}, "Did you mean 'merge'"),
        ({"header": 0}, "counted from 1"),
        ({"header": 50}, "row 50 is empty"),
        ({"names": ["a"]}, "names= maps"),
        ({"names": {9: "a"}}, "only 3 columns"),
        ({"skip_rows": [0]}, "counted from 1"),
        ({"sep": "::"}, "one character"),
        ({"sheet": 1}, "has no sheets"),
        ({"encoding": "klingon"}, "no encoding 'klingon'"),
        ({"encoding": "ascii"}, "row 2 is not valid ascii"),
    ],
)
def test_bad_options(refusal, options, words):
    assert words in refusal(CLEAN, **options)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty"),
        (b"gen,yield\n", "no rows of data"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old xls"),
        (b"%PDF-1.7", "PDF"),
        (b"<html><table>", "HTML"),
        (bytes(range(256)), "neither text"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_files_that_hold_no_table(refusal, content, words):
    assert words in refusal(content)


def test_paths_that_are_no_file(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path, CLEAN * 50, pd.DataFrame()):
        with pytest.raises(jb.JaxblockError, match="path of a"):
            jb.read_table(path)


def test_a_file_beyond_the_limit_is_refused(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(jb.JaxblockError, match="limit is 100 MB"):
        jb.read_table(tmp_path / "large.csv")


@pytest.mark.parametrize("module", [careful_reading, text_files])
def test_too_many_cells_are_refused(refusal, monkeypatch, module):
    monkeypatch.setattr(module, "MAX_CELLS", 11)
    assert "too many cells" in refusal(CLEAN)


def test_reading_text_imports_neither_jax_nor_openpyxl(tmp_path):
    (tmp_path / "trial.csv").write_bytes(CLEAN.encode())
    code = "import sys, jaxblock; jaxblock.read_table(sys.argv[1]); print({'jax', 'openpyxl'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "trial.csv"], text=True).strip() == "set()"


@pytest.mark.parametrize("analyse", [lambda path: jb.fit("y ~ gen + (1 | block)", path), jb.recover])
def test_functions_that_take_a_path_say_where_the_options_go(tmp_path, analyse):
    path = tmp_path / "trial.csv"
    path.write_text("gen,block,y\nA,1,4.5\nB,1,dead\nA,2,4.1\nB,2,3.9\n")
    with pytest.raises(jb.JaxblockError, match=r"missing=\['dead'\].* jb.read_table\(.*'block'\], numbers=\['y'\], "):
        analyse(path)
    with pytest.raises(jb.JaxblockError, match=r"missing=\['dead'\](?!.*read_table\()"):
        jb.read_table(path)
    path.write_text(path.read_text().replace("dead", "-999"))
    with pytest.raises(jb.JaxblockWarning, match=r"-999.* jb.read_table\("):  # warnings are errors in these tests
        analyse(path)
