"""Numbers and labels in one column."""

import pytest

import jaxblock as jb


def column(*cells, sep="\t"):
    return "".join(f"{plot}{sep}{cell}\n" for plot, cell in [("plot", "x"), *enumerate(cells, start=1)])


@pytest.mark.parametrize("marker", ["", "NA", "na", "N/A", "NaN", ".", "*", "-", "–", " NA "])
def test_missing_numbers(read, marker):
    assert read(column(marker, 4.5, 3))["x"] == [None, 4.5, 3]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234", "2,5"], [1.234, 2.5]),
        (["1,234", "0,123"], [1.234, 0.123]),
        (["1,234", "2,345.5", "987"], [1234, 2345.5, 987]),
        (["1.234", "2.345,5"], [1234, 2345.5]),
        (["1.234", "2.345"], [1.234, 2.345]),
        (["1 234,5", "2\u202f345,5"], [1234.5, 2345.5]),
        (["1'234.5", "12,34,567.5"], [1234.5, 1234567.5]),
        (["1,5E-03", "+2", ",5"], [0.0015, 2, 0.5]),
        (["１２．５", "0.1234567890123456789"], [12.5, 0.1234567890123456789]),
    ],
)
def test_numbers_of_different_countries(read, cells, values):
    assert read(column(*cells))["x"] == values


@pytest.mark.parametrize(
    ("content", "with_point", "with_comma"),
    [
        (column("1,234", "2,345"), [1234, 2345], [1.234, 2.345]),
        (column("1.234", "2.345", sep=";"), [1.234, 2.345], [1234, 2345]),
        (column("1.234", "987"), [1.234, 987], [1234, 987]),
        (column("1.234", "987", sep=","), [1.234, 987], [1234, 987]),
        (column("1,234", "2.345"), [1234, 2.345], [1.234, 2345]),
        ("x;h\n1,234;1,5\n987;2,5\n", [1234, 987], [1.234, 987]),
        ('x,h\n1.234,"1,5"\n2.345,"2,5"\n', [1.234, 2.345], [1234, 2345]),
    ],
)
def test_a_mark_that_may_be_thousands_is_not_guessed(read, refusal, content, with_point, with_comma):
    message = refusal(content)
    assert "column 'x'" in message and "row 2" in message and "decimal=','" in message
    assert read(content, columns="x", decimal=".")["x"] == with_point
    assert read(content, columns="x", decimal=",")["x"] == with_comma


def test_another_column_can_prove_the_decimal_comma(read):
    assert read("x;h\n1,234;1,5\n2,345;2,5\n", columns="x")["x"] == [1.234, 2.345]


def test_mixed_decimal_marks(refusal):
    assert "are mixed" in refusal(column("4.5", "3,5"))
    assert "'1,234' in row 3" in refusal(column("4.5", "1,234"))
    assert "not a number with decimal=','" in refusal(column("4.5", "3.5"), decimal=",")


@pytest.mark.parametrize("word", ["dead", "4.5*", "<0.1", "4..5", "1O.5", "10²", "1_000", "4 5", "#DIV/0!", "45%"])
def test_a_stray_word_among_numbers(read, refusal, word):
    content = column(4.5, word, 3.5)
    assert f"column 'x' has {word!r} in row 3" in refusal(content)
    assert f"missing=[{word!r}]" in refusal(content, numbers="x")
    assert read(content, missing=word)["x"] == [4.5, None, 3.5]


def test_a_frequent_word_among_scores_does_not_make_them_labels(refusal):
    assert "'dead'" in refusal(column(*[1] * 2, *[2] * 5, *[3] * 3, 4, *["dead"] * 6))


def test_infinity_is_no_measurement(refusal):
    assert "infinite" in refusal(column(4.5, "inf"), numbers="x")


@pytest.mark.parametrize(
    "labels",
    [
        ["007", "7", "12"],
        ["1E5", "2E3", "15"],
        ["NA", "Victory", "-", "nan", "."],
        ["12345678901234567890", "12345678901234567891"],
        [*"123456789", "Check"] * 2,
        ["0", "50", "100", "control"] * 3,
        ["31", "126", "57", "209", "Ross", "G89", "MF183"],
        ["TRUE", "FALSE"],
        ["2024-03-14", "3-12", "MAR1"],
    ],
)
def test_labels_stay_as_typed(read, labels):
    assert read(column(*labels))["x"] == labels
    assert read(column(*labels), labels="x")["x"] == labels


def test_the_kind_of_a_column_can_be_stated(read):
    assert read(column("007", "12"), numbers="x")["x"] == [7, 12]
    assert read(column("1.50", "", "2"), labels="x")["x"] == ["1.50", None, "2"]


def test_families_that_would_be_one_number(read, refusal):
    families = ["1.1", "1.10", "1.2"] * 2
    assert "one number but two labels" in refusal(column(*families))
    assert read(column(*families), labels="x")["x"] == families


@pytest.mark.parametrize(("usual", "odd"), [("Victory", "victory"), ("Golden Rain", "Golden  Rain"), ("7", "7.0")])
def test_labels_that_nearly_agree(read, refusal, usual, odd):
    content = column(odd, usual, usual)
    assert f"{odd!r} in row 2 but {usual!r} in row 3" in refusal(content, labels="x")
    assert read(content, labels="x", similar_labels="merge")["x"] == [usual] * 3
    assert read(content, labels="x", similar_labels="keep")["x"] == [odd, usual, usual]


def test_sparse_remarks_may_differ_in_case(read):
    assert read(column("Lodged", "lodged", "", "", ""))["x"] == ["Lodged", "lodged", None, None, None]


def test_r_tells_its_missing_value_from_a_label(read):
    assert read('"gen","y"\n"NA",1\nNA,2\n"B",3\n', labels="gen")["gen"] == ["NA", None, "B"]


def test_markers_of_the_user(read):
    content = 'gen,x,z\n-9,-9.0,-9\nB,"9,999",-2\nC,4.5,1\n'
    assert read(content, missing={"x": [-9, 9999]}, labels="gen")["x"] == [None, None, 4.5]
    assert read(content, missing=-9, columns=["gen", "z"]) == {"gen": [None, "B", "C"], "z": [None, -2, 1]}
    assert read(column("1,000", "1"), missing={"x": 1}, decimal=".")["x"] == [1000, None]


@pytest.mark.parametrize(
    ("cells", "options", "remedy"),
    [
        ([4.5, -9, 3.5, 2], {"numbers": "x"}, "missing={'x': -9}"),
        ([4.5, 999, 3.5, 2], {}, "missing={'x': 999}"),
        ([1, 2, "NA"], {"labels": "x"}, "missing={'x': 'NA'}"),
        (["4.5 kg", "3.5 kg"], {}, "looks like measurements"),
        (["<0.1", "<0.1", "0.5"], {}, "looks like measurements"),
        (["R1", "", "R2", ""], {}, "fill_down=['x']"),
    ],
)
def test_doubtful_columns_are_read_with_a_warning(read, cells, options, remedy):
    with pytest.warns(jb.JaxblockWarning) as caught:
        read(column(*cells), **options)
    assert remedy in str(caught[0].message)


@pytest.mark.parametrize("values", [[-9, -4, 3, 12], [999, 870, 1200, 640]])
def test_a_nine_among_its_like_is_a_number(read, values):
    assert read(column(*values))["x"] == values


def test_fill_down_leaves_a_marked_gap(read):
    content = column("R1", "", "?", "", "R2", "")
    assert read(content, fill_down="x", missing="?")["x"] == ["R1", "R1", None, None, "R2", "R2"]


@pytest.mark.parametrize(
    ("label", "encoding"),
    [("Мироновская", "cp1251"), ("扬麦", "gbk"), ("コシヒカリ", "cp932"), ("Małopolska", "cp1250")],
)
def test_other_code_pages_must_be_named(read, refusal, label, encoding):
    content = column(label, "B").encode(encoding)
    assert "row 2" in refusal(content) and "encoding=" in refusal(content)
    assert read(content, encoding=encoding)["x"] == [label, "B"]
    assert read(content, columns="plot") == {"plot": [1, 2]}


@pytest.mark.parametrize(
    "odd",
    ["O’Hara-2", "O'Hara–2", "O'Ha\u200bra-2", "<b>O'Hara-2</b>&nbsp;", "**O'Hara-2**", "\x1b[32mO'Hara-2\x1b[0m"],
)
def test_typography_does_not_split_a_label_in_silence(read, refusal, odd):
    content = f"gen,y\n{odd},1\nO'Hara-2,2\nO'Hara-2,3\nO'Hara-2**,4\n"
    assert "similar_labels='merge'" in refusal(content, labels="gen")
    assert read(content, labels="gen", similar_labels="merge")["gen"] == ["O'Hara-2"] * 3 + ["O'Hara-2**"]


def test_a_hard_space_is_a_space(read):
    assert read("gen,y\nGolden\xa0Rain,1\nGolden Rain,2\nGolden Rain,3\n")["gen"] == ["Golden Rain"] * 3


@pytest.mark.parametrize("form", ["({})", "{}-"])
def test_accountants_negatives_do_not_turn_a_covariate_into_labels(read, refusal, form):
    cells = ["4", form.format(1), "7", form.format(2), form.format(3), "5"]
    content = "gen,score\n" + "".join(f"A,{cell}\n" for cell in cells)
    assert f"{cells[1]!r} in row 3" in refusal(content)
    assert read(content, labels="score")["score"] == cells


def test_a_remark_under_a_label_draws_a_warning(read):
    with pytest.warns(jb.JaxblockWarning, match="row 2, which is kept apart from 'Ada'"):
        read('gen,y\n"Ada\nlodged",1\nAda,2\nBor,3\n')
