"""A formula means what it does in R. `formulas.R` recorded R 4.2's columns, for a table with missing responses."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxblock as jb
from jaxblock.model.formulas.coding import as_columns
from jaxblock.model.specification import specify

RECORDED = dict(line.split("\t") for line in (Path(__file__).parent / "formulas.tsv").read_text().splitlines())


def table():
    i = np.arange(1, 13)
    data = pd.DataFrame({"x": i * 7 % 11 / 2 + 0.25, "z": i * 5 % 7 - 2, "w": i / 4, "p": i / 13, "g": [*"abc"] * 4})
    y = np.where(np.isin(i, (2, 3, 11)), np.nan, np.sin(i))
    return data.assign(f=pd.Categorical(["lo", "hi"] * 6, ["lo", "mid", "hi"]), y=y)


@pytest.mark.parametrize("term", RECORDED)
def test_a_term_has_the_columns_that_r_gives_it(term):
    data = table()
    coding = specify(f"y ~ {term}", data).coding
    expected = np.array(RECORDED[term].split(), float).reshape(-1, 9).T
    np.testing.assert_allclose(as_columns(coding.effects[1])[data["y"].notna()], expected, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(coding.rows(data.dropna())[0].toarray()[:, 1:], expected, rtol=1e-8, atol=1e-9)
    assert data.equals(table())


@pytest.mark.parametrize(
    "term", ["sqrt(x, z)", "mean(x, z)", "sd(x, z)", "poly(x, z, degree = 2)", "lag(x)", "I(x == !z)"]
)
def test_arguments_that_have_no_such_meaning_are_refused(term):
    with pytest.raises(jb.JaxblockError, match=r"cannot be (evaluated|read)"):
        specify(f"y ~ {term}", table())


def test_names_stay_as_they_were_written_and_a_response_may_be_logical():
    found = specify(
        "x > 2 & z < 3 ~ I((x > 3) & (z > 0)) + I(g %in% c('a')) + {x + 1} + (0 + I(x > 1 | z > 0) | g)", table()
    )
    assert found.coding.column_names()[1:] == ["I((x > 3) & (z > 0))", "I(g %in% c('a'))", "x + 1"]
    np.testing.assert_array_equal(found.y, table().eval("x > 2 and z < 3"))


def test_a_row_that_is_left_out_stops_no_function():
    data = table().assign(x=lambda table: table["x"].where(table["y"].notna(), 0))
    assert np.isfinite(specify("y ~ poly(log(x), 2)", data).coding.effects[1].values).all()
