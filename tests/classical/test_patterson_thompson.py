import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests.classical.block_oracle import residual_projector, with_response
from tests.oracle import gls, indicators, projector
from tests.trials import cunningham_henderson

pytestmark = pytest.mark.quick
FORMULA = "y ~ 0 + treatment + (1 | block)"
DATA = cunningham_henderson()
X, Z, Y = indicators(DATA, "treatment"), indicators(DATA, "block"), DATA["y"].to_numpy(float)


@pytest.mark.parametrize(
    ("method", "sigma2", "gamma"),
    [
        ("yates", 2.52368, 1.74789),
        ("henderson3", 2.52368, 1.74789),
        ("ml", 2.35207, 1.06425),
        ("cunningham-henderson", 2.48213, 1.80278),
        ("reml", 2.51846, 1.57177),
    ],
)
def test_table_3(method, sigma2, gamma):
    block, residual = jb.fit(FORMULA, DATA, method=method).variances
    assert_allclose([residual, block / residual], [sigma2, gamma], atol=5.1e-6, rtol=0)


def test_the_printed_method_1_is_not_the_maximum():
    printed = jb.fit(FORMULA, DATA, method="ml", hold={"residual": 2.3518, "block": 2.3518 * 1.0652})
    assert printed.loglik < jb.fit(FORMULA, DATA, method="ml").loglik - 1e-8


def test_table_2_to_one_unit_in_the_last_digit():
    printed = [
        [6.3194, 2.7584, 2.8537, 2.8505],
        [42.7221, 40.2145, 40.2981, 40.2952],
        [0.8155, 1.8424, 1.7817, 1.7836],
        [-0.8530, -1.2824, -1.2611, -1.2618],
        [0.7142, 0.7143, 0.7143, 0.7143],
        [2.5123, 2.5186, 2.5185, 2.5185],
        [1.6006, 1.5708, 1.5718, 1.5718],
    ]
    fit = jb.fit(FORMULA, DATA, solver="fisher")
    cycles = jb.classical.scoring_cycles(fit)
    assert_allclose((cycles * [1, 1, 1, 10, 10, 1, 1]).round(4).T, printed, atol=1.01e-4, rtol=0)
    steps = fit.history.loc[1:4]
    assert_allclose(steps["residual"], cycles["sigma2"], rtol=1e-10)
    assert_allclose(steps["block"] / steps["residual"], cycles["gamma"], rtol=1e-10)


def test_cycles_are_refused_where_they_have_no_meaning():
    fit = jb.fit(FORMULA, DATA)
    for arguments, message in [((fit, -5.0), "not defined"), ((fit, 1, 0), "whole number"), ((DATA,), "one random")]:
        with pytest.raises(jb.JaxblockError, match=message):
            jb.classical.scoring_cycles(*arguments)


def test_method_2_equates_its_two_sums_of_squares():
    block, residual = jb.fit(FORMULA, DATA, method="cunningham-henderson").variances
    S, gamma = residual_projector(X), block / residual
    beta = np.linalg.solve(Z.T @ S @ Z + np.eye(3) / gamma, Z.T @ S @ Y)
    assert_allclose(beta @ Z.T @ S @ Y, gamma * residual * np.trace(Z.T @ S @ Z), rtol=1e-11)
    assert_allclose(Y @ S @ Y - Y @ S @ Z @ beta, (18 - 2) * residual, rtol=1e-11)


@pytest.mark.parametrize("method", ["reml", "yates"])
def test_hendersons_equations_37_and_38(method):
    fit = jb.fit(FORMULA, DATA, method=method)
    alpha, beta = fit.coef.to_numpy(), fit.blups("block")["estimate"].to_numpy()
    gamma = fit.variances["block"] / fit.variances["residual"]
    assert_allclose(X.T @ X @ alpha + X.T @ Z @ beta, X.T @ Y, rtol=1e-11)
    assert_allclose(Z.T @ X @ alpha + (Z.T @ Z + np.eye(3) / gamma) @ beta, Z.T @ Y, rtol=1e-11)


def test_reml_gives_nelders_stratum_variances_for_equal_blocks():
    data = with_response(jb.layouts.cyclic(treatments=8, block_size=3, replicates=3, seed=1), 1)
    X, Z, y = indicators(data, "treatment"), indicators(data, "block"), data["y"].to_numpy()
    n = len(y)
    strata, variances = [Z @ Z.T / 3 - 1 / n, np.eye(n) - Z @ Z.T / 3], np.ones(2)  # (49) and (50)
    for _ in range(100):
        V = variances[0] * Z @ Z.T / 3 + variances[1] * strata[1]
        residuals = y - X @ gls(V, X, y)[0]
        df = np.array([np.trace(each @ V @ projector(V, X) @ V) for each in strata]) / variances
        squares = np.array([residuals @ each @ residuals for each in strata])
        variances = squares / df
    found = jb.recover(data, "y", "treatment").strata
    assert list(found.index) == ["V1", "V2"]
    assert_allclose(found[["variance", "sum_of_squares", "df"]].T, [variances, squares, df], rtol=1e-7)
    assert jb.recover(DATA, "y", "treatment").strata is None


def test_the_example_prints_both_tables(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "patterson_thompson.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert all(figure in printed for figure in ("42.7221", "-1.2824", "1.7479", "2.3521", "1.8028", "1.5718"))
