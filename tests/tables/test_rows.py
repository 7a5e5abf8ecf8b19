"""Headers, and rows that are not plots."""

import pytest

PLOTS = "rep,gen,y\nR1,A,4.5\nR1,B,3.5\nR2,A,5.5\nR2,B,2.5\n"
YIELDS = [4.5, 3.5, 5.5, 2.5]


@pytest.mark.parametrize("footer", ["Total,,16", ",Mean,4", "Grand total,all,16", ",LSD (5%),0.8", "Mittelwert,,4"])
def test_a_summary_row_is_not_analysed_as_a_plot(read, refusal, footer):
    assert "skip_rows=[6]" in refusal(PLOTS + footer)
    assert read(PLOTS + footer, skip_rows=6)["y"] == YIELDS
    assert len(read(PLOTS + footer, keep_rows=6)["y"]) == 5


def test_subtotals_are_known_by_their_sums(read, refusal):
    content = "rep,gen,y\nR1,A,4.5\nR1,B,3.5\nR1,Total,{}\nR2,A,5.5\nR2,B,1.5\nR2,Total,{}\n"
    assert "skip_rows=[4, 7]" in refusal(content.format(8, 7))
    assert read(content.format(2.5, 6.5))["gen"] == ["A", "B", "Total"] * 2


def test_a_repeated_header(read, refusal):
    assert "skip_rows=[6]" in refusal(PLOTS + PLOTS)
    assert read(PLOTS + PLOTS, skip_rows=[6])["y"] == YIELDS * 2


def test_a_second_table_with_its_columns_in_another_order(read, refusal):
    content = PLOTS + "gen,rep,y\nA,R3,1.5\n"
    assert "skip_rows=range(6, 8)" in refusal(content)
    assert read(content, skip_rows=range(6, 10**12))["y"] == YIELDS


def test_repeated_names(read, refusal):
    content = "gen,y,y\nA,1,2\nB,3,4\n"
    assert "names={3: 'another name'}" in refusal(content, columns="y")
    assert read(content, names={3: "z"}) == {"gen": ["A", "B"], "y": [1, 3], "z": [2, 4]}


def test_names_that_differ_in_case_need_the_exact_one(read, refusal):
    content = "Yield,YIELD\n1,2\n"
    assert read(content, columns="YIELD") == {"YIELD": [2]}
    assert "could be any of" in refusal(content, columns="yield")


@pytest.mark.parametrize(
    ("content", "row"),
    [
        ("gen,y\nA,4,5\nB,3,2\n", 2),
        ("gen,y,notes\nA,4,5,\nB,3,2,\n", 2),
        ("gen,y,height\nA,4.5,80\nB,3,5,\nC,2.5,\n", 3),
        ("gen,y,height\nA,4.5,80\nB,75\nC,2.5,70\n", 3),
        ("gen,rep,y,notes\nA,1,4.5,\nB,3.5,\nC,1,2.5,\n", 3),
        ("gen y height\nA 4.5 80\nB     75\nC 2.5 70\n", 3),
        ("gen y\nA 4.5\nLine 12 3.5\nC 2.5\n", 3),
    ],
)
def test_fields_that_have_slipped(refusal, content, row):
    assert f"row {row} has" in refusal(content) and f"keep_rows=[{row}" in refusal(content)


def test_short_rows_that_lose_nothing(read):
    assert read("gen,y,notes\nA,4.5\nB,3.5,lodged\nC,2.5\n")["notes"] == [None, "lodged", None]
    assert read("gen,y\nA,4.5\nB\nC,2.5\n", keep_rows=3)["y"] == [4.5, None, 2.5]


def test_ditto_marks_do_not_swallow_rows(refusal):
    assert 'quotation mark (") in row 3' in refusal('rep,gen,y\nR1,A,4.5\n",B,3.5\n",C,5.5\nR2,A,2.5\n')


def test_rows_are_numbered_as_a_spreadsheet_shows_them(refusal):
    assert "'x' in row 6" in refusal('Title\n\ngen,y,note\nA,4.5,"two\nlines"\nB,3.5,\nC,x,\n')


def test_plots_with_nothing_recorded_are_kept(read):
    assert read("n,p,y\n-,-,-\n+,-,4\n+,+,5\n")["y"] == [None, 4, 5]
    assert read("gen,y\nGolden Rain,4\nB,5\nGolden Rain,\n")["y"] == [4, 5, None]
    assert read("gen,y\nA,\nB,\n") == {"gen": ["A", "B"], "y": [None, None]}


@pytest.mark.parametrize("first", ["A,4.5", "A,NA"])
def test_a_file_without_names(refusal, first):
    assert "no row of column names" in refusal(f"{first}\nB,3.5\nC,2.5\nD,1.5\n")


def test_names_that_are_numbers(read):
    content = "gen,2023,2024\nA,4.5,3.5\nB,2.5,1.5\n"
    assert read(content, header=1)["2024"] == read(content, numbers="2024")["2024"] == [3.5, 1.5]


def test_a_header_with_gaps_is_still_the_header(read):
    table = read("gen,,,y\nA,x,u,NA\nB,y,u,2.5\nC,z,u,1.5\n")
    assert list(table) == ["gen", "column_2", "column_3", "y"] and table["y"] == [None, 2.5, 1.5]
    assert read(",gen\na,A\nb,B\n", header=1)["gen"] == ["A", "B"]
    assert read(",rep,gen\na,R1,A\nb,R1,B\n")["gen"] == ["A", "B"]


def test_two_rows_of_words(read, refusal):
    content = "gen,y\nname,t/ha\nA,4.5\nB,3.5\nC,2.5\n"
    assert "skip_rows=[2]" in refusal(content) and "header=2" in refusal(content)
    assert read(content, skip_rows=2)["y"] == read(content, header=2)["t/ha"] == [4.5, 3.5, 2.5]


def test_data_above_the_header_is_not_dropped(refusal):
    assert "row 1 above it looks like data" in refusal("R1,C,1.5\n" + PLOTS)


@pytest.mark.parametrize(
    "content",
    ['"gen" "y"\n"1" "Golden Rain" 4.5\n"2" "B" 3.5\n', '"","gen","y"\n"1","Golden Rain",4.5\n"2","B",3.5\n'],
)
def test_the_row_names_of_r(read, content):
    assert read(content) == {"column_1": [1, 2], "gen": ["Golden Rain", "B"], "y": [4.5, 3.5]}


def test_a_single_column(read):
    assert read("gen\nGolden Rain\nBlack Tartar\nVictory\n") == {"gen": ["Golden Rain", "Black Tartar", "Victory"]}
    assert read("y\n4,5\n3,25\n1\n") == {"y": [4.5, 3.25, 1]}


def test_a_treatment_named_like_a_summary_is_data(read):
    content = "block,gen,y\n1,NW,4.5\n1,NE,3.5\n1,SE,2.5\n2,NW,5.5\n2,NE,1.5\n2,SE,6.5\n"
    assert read(content)["gen"] == ["NW", "NE", "SE"] * 2
