import pandas as pd
import pytest

import jaxblock as jb
from jaxblock.tables.matrices import read_matrix

EXPECTED = pd.DataFrame([[1, 0.125], [0.125, 1.25]], ["007", "7"], ["007", "7"])


@pytest.mark.parametrize(
    "content",
    [
        ",007,7\n007,1,0.125\n7,0.125,1.250\n",
        "Kinship\n\nid;007;7\n007;1,000;0,125\n7;0,125;1,250\n",
        '"007" "7"\n"007" 1 0.125\n"7" 1.25e-1 1.25\n',
        "007\t7\n007\t1\t0.125\n7\t0.125\t1.25\n",
    ],
)
def test_a_matrix_as_programs_write_it(tmp_path, content):
    (tmp_path / "K").write_text(content)
    pd.testing.assert_frame_equal(read_matrix(tmp_path / "K"), EXPECTED)


def test_a_matrix_in_a_workbook(tmp_path):
    EXPECTED.to_excel(tmp_path / "K.xlsx")
    pd.testing.assert_frame_equal(read_matrix(tmp_path / "K.xlsx"), EXPECTED)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("", "no matrix"),
        (",a,b\na,1,\nb,,1\n", "row 2 has 1 values"),
        (",a,b\na,NA,NA\nb,0.5,1\n", "row 2 has 'NA'"),
        (";a;b\na;1.250;0,5\nb;0,5;1\n", "row 2 has '1.250'"),
        ("1,0,0\n0,1,0\n0,0,1,0\n", "row 3 has 3 values"),
        ("a,b,c,value\n" + "a,b,c,1\n" * 5, "5 rows follow"),
    ],
)
def test_what_is_no_matrix(tmp_path, content, said):
    (tmp_path / "K").write_text(content)
    with pytest.raises(jb.JaxblockError, match=said):
        read_matrix(tmp_path / "K")
