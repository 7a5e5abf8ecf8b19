import datetime
import io
import zipfile

import openpyxl
import pytest

import jaxblock as jb
from jaxblock.tables import workbooks

ROWS = [["gen", "y"], ["A", 4.5], ["B", 1.234], ["C", 987]]
TABLE = {"gen": ["A", "B", "C"], "y": [4.5, 1.234, 987]}
SHEET = "xl/worksheets/sheet1.xml"


def workbook(rows=ROWS, *, formats=(), merge=(), hidden=(), **others):
    book = openpyxl.Workbook()
    book.active.title = "plots"
    for name, content in {"plots": rows, **others}.items():
        sheet = book[name] if name in book else book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in content:
            sheet.append(row)
    for cell, number_format in dict(formats).items():
        book["plots"][cell].number_format = number_format
    for cells in merge:
        book["plots"].merge_cells(cells)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def edited(content, old, new, part=SHEET):
    """The workbook as another program would have written it."""
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(stream := io.BytesIO(), "w") as target:
        assert old in source.read(part)
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new) if name == part else source.read(name))
    return stream.getvalue()


def test_a_table_anywhere_on_its_sheet(read):
    assert read(workbook()) == TABLE
    assert read(workbook([["Oats"], [], *([None, *row] for row in ROWS), [], ["Sown late."]], merge=["A1:C1"])) == TABLE


def test_numbers_typed_as_text(read):
    assert read(workbook([*ROWS, ["D", " 2,5 "], ["E", "NA"]]))["y"] == [*TABLE["y"], 2.5, None]


def test_a_format_shapes_a_label_and_never_rounds_a_number(read):
    rows = [["gen", "y"], [7, 4.5678], [7, 0.45], [7, 1234.5], ["1E5", 0.1 + 0.7]]
    table = read(workbook(rows, formats={"A2": "000", "A3": '"G"00', "B2": "0.0", "B3": "0%", "B4": "#,##0"}))
    assert table == {"gen": ["007", "G07", "7", "1E5"], "y": [4.5678, 0.45, 1234.5, 0.1 + 0.7]}


def test_a_label_is_the_same_as_number_or_as_text(read):
    assert read(workbook([["gen", "y"], [7, 1], ["7", 2], [7.0, 3]]), labels="gen")["gen"] == ["7"] * 3


def test_what_the_spreadsheet_turned_into_a_date(read, refusal):
    date = datetime.datetime(2024, 5, 4)
    assert "'2024-05-04' in row 5, a date among numbers" in refusal(workbook([*ROWS, ["D", date]]))
    with pytest.warns(jb.JaxblockWarning, match="a date among other labels"):
        assert read(workbook([*ROWS, [date, 2]]))["gen"][-1] == "2024-05-04"


@pytest.mark.parametrize("cell", ["#DIV/0!", True])
def test_errors_and_truth_values_are_not_numbers(refusal, cell):
    assert "row 5" in refusal(workbook([*ROWS, ["D", cell]]), numbers="y")


def test_formulas_give_their_stored_result_or_are_refused(read, refusal):
    content = workbook([*ROWS, ["D", "=B2*2"]])
    empty = b"<v />" if b"<v />" in zipfile.ZipFile(io.BytesIO(content)).read(SHEET) else b"<v></v>"
    assert "formula in row 5" in refusal(content)
    assert "formula in row 5" in refusal(edited(content, empty, b"<v>0</v>"))
    assert read(edited(content, empty, b"<v>9</v>"))["y"][-1] == 9
    assert read(edited(content, b'<c r="B5"', b'<c t="str" r="B5"'))["y"][-1] is None
    assert read(content, columns="gen") == {"gen": list("ABCD")}


def test_merged_cells(read, refusal):
    content = workbook([["rep", "gen", "y"], ["R1", "A", 1], [None, "B", 2], ["R2", "A", 3]], merge=["A2:A3"])
    assert read(content)["rep"] == ["R1", "R1", "R2"]
    content = workbook(merge=["B2:B3"])
    assert "merged over row 3" in refusal(content, numbers="y")
    assert read(content, numbers="y", fill_down="y")["y"] == [4.5, 4.5, 987]


def test_a_wrong_declared_range_does_not_cut_the_table(read):
    assert read(edited(workbook(), b'ref="A1:B4"', b'ref="A1:A2"')) == TABLE


def test_the_sheet_is_found_when_only_one_fits(read):
    assert read(workbook([["Read me"], ["Sown in March."]], data=ROWS, empty=[])) == TABLE
    assert read(workbook([["site", "rain"], ["N", 5]], data=ROWS), numbers="y") == TABLE
    assert read(workbook(old=ROWS[:2], hidden=["old"])) == TABLE


def test_two_sheets_that_fit(read, refusal):
    content = workbook(**{"2024": ROWS[:2]})
    assert "sheet='plots'" in refusal(content)
    assert read(content, sheet="PLOTS") == read(content, sheet=1) == TABLE
    assert read(content, sheet=2024) == read(content, sheet=2) == {"gen": ["A"], "y": [4.5]}
    assert "counted from 1" in refusal(content, sheet=0)


def test_options_for_text_are_not_ignored(refusal):
    assert "do not apply" in refusal(workbook(), sep=";")


def test_damaged_workbooks(refusal):
    assert "damaged" in refusal(workbook()[:-200])
    assert "damaged" in refusal(edited(workbook(), b"</sheetData>", b""))
    assert "entities" in refusal(edited(workbook(), b"<worksheet", b"<!DOCTYPE a><worksheet"))


@pytest.mark.parametrize(("limit", "words"), [("MAX_BYTES", "unpacks to"), ("MAX_CELLS", "too many cells")])
def test_limits(refusal, monkeypatch, limit, words):
    monkeypatch.setattr(workbooks, limit, 5)
    assert words in refusal(workbook())
