import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxblock as jb
from jaxblock.studies import plan
from tests.studies.cases import BIB, cheap, figure

SQUARE = jb.layouts.lattice_square(treatments=9, replicates=2, seed=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"layouts": {}}, "layouts is empty"),
        ({"layouts": {"mine": BIB.rename(columns={"treatment": "gen"})}}, "Layout 'mine'.*treatment="),
        ({"layouts": BIB.assign(block=BIB["block"].where(BIB["plot"] > 2))}, "2 plots that lack a label"),
        ({"layouts": BIB.assign(block=BIB["plot"])}, "'known' cannot analyse.*cannot be told apart"),
        ({"layouts": BIB[1:], "estimators": "shah"}, "'shah' cannot analyse.*one size"),
        ({"layouts": [BIB, SQUARE]}, "Layout 2 needs a variance for row, col"),
        ({"variances": [1, 1]}, "by name"),
        ({"variances": {"blocks": 1, "residual": 1}}, "Did you mean 'block'"),
        ({"variances": {"block": -1, "residual": 1}}, "block variance holds -1"),
        ({"variances": {"block": np.nan, "residual": 1}}, "finite"),
        ({"variances": {"block": 1, "residual": [1, 0]}}, "residual variance is 0"),
        ({"variances": {"block": [1, 1.0], "residual": 1}}, "more than once"),
        ({"variances": {"layout": "other", "block": 1, "residual": 1}}, "no layout 'other'"),
        ({"effects": "large"}, "finite number"),
        ({"effects": {}}, "effects is empty"),
        ({"effects": {"T1": 2}}, "a number for each treatment"),
        ({"effects": {"two": [1, 2]}}, "has 2 values.*7 treatments"),
        ({"effects": {"one": {"T9": 2}}}, "no treatment of layout"),
        ({"effects": pd.Series({"T1": 2})}, "a name"),
        ({"missing": 5}, "below 1"),
        ({"estimators": ["REML"]}, "Did you mean 'reml'"),
        ({"estimators": []}, "empty"),
        ({"baseline": "none"}, "no estimator"),
        ({"replicates": 0}, "whole number"),
        ({"replicates": 2**32}, "at most"),
        ({"replicates": 4 * 10**9, "effects": range(1000)}, "Leave out keep=True"),
        ({"replicate": 1000}, "is replicates="),
        ({"seed": None}, "whole number"),
        ({"alpha": 5}, "alpha holds 5"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"contrasts": {"one": {"T1": 1}}}, "add up to 0"),
        ({"contrasts": {"pairs": {"T1": 1, "T2": -1}}}, "already use"),
        ({"statistics": {"bias": lambda trial: 0}}, "already use"),
        ({"statistics": [len]}, "dict from names"),
        ({"statistics": {"mine": 3}}, "must be a function"),
        ({"statistics": {"mine": lambda trial: trial.effects}}, "'mine' must return one number"),
        ({"statistics": {"mine": lambda trial: 1 if trial.F > 1 else 0}}, "jnp.where"),
        ({"statistics": {"mine": lambda trial: np.median(trial.y)}}, "jax.numpy"),
        ({"distribution": "cauchy"}, "no distribution"),
        ({"distribution": {"row": "t(5)"}}, "no term 'row'"),
        ({"distribution": lambda key, shape: jnp.zeros(3)}, "shape"),
        ({"precision": "float16"}, "no precision"),
        ({"device": 3}, "device is 3"),
        ({"folder": 3}, "Give a path"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, changes, message):
    with pytest.raises(jb.JaxblockError, match=message):
        cheap(**{"folder": tmp_path / "study"} | changes)
    assert not list(tmp_path.iterdir())


def test_each_layout_is_crossed_with_the_variances_that_it_has():
    books = [plan.block_layout(name, book, {"replicate": "auto"}) for name, book in (("bib", BIB), ("square", SQUARE))]
    shared = {"block": [1, 2], "row": 3, "col": [4, 5], "residual": 6}
    cells = plan.read_cells(books, [shared, {"layout": "bib", "block": 0, "residual": 9}], [0, 0.1])
    assert [(cell.layout.name, *cell.variances.values()) for cell in cells if cell.missing] == [
        *[("bib", 1, 6), ("bib", 2, 6), ("bib", 0, 9)],
        *[("square", 3, 4, 6), ("square", 3, 5, 6)],
    ]
    assert len(cells) == 10


def test_columns_may_have_any_names():
    own = {"variety": BIB["treatment"].tolist(), "bench": BIB["block"].tolist()}
    assert cheap(layouts=own, treatment="variety", block="bench").summary.equals(cheap().summary)


def test_seeds_differ_and_scenarios_do_not_affect_one_another():
    alone = cheap(variances={"block": 1, "residual": 1})
    assert figure(alone, "rmse")["estimate"] == figure(cheap(), "rmse", block_variance=1)["estimate"]
    seeds = [figure(cheap(seed=seed), "rmse", block_variance=1)["estimate"] for seed in (0, 1, 2**32)]
    assert len(set(seeds)) == 3


def test_asking_a_result_for_what_it_lacks():
    with pytest.raises(jb.JaxblockError, match="Did you mean 'f_power'"):
        cheap().table("fpower")
    with pytest.raises(jb.JaxblockError, match="no target 'block'"):
        cheap().table("rmse", "block")


def test_progress_counts_replicates(capsys):
    cheap(progress=True)
    assert "6.00k/6.00k" in capsys.readouterr().err
