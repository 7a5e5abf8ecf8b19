"""Studies with a formula: kept replicates against single fits of the same responses."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle

FIELD = pd.DataFrame(np.ndindex(6, 5), columns=["row", "col"])
FIELD["treatment"] = [f"T{each}" for each in np.random.default_rng(0).permutation(30) % 5]
SMALL = {"replicates": 6, "keep": True}


def drawn(formula, book, params, **options):
    with jax.enable_x64():
        return np.asarray(jb.simulate(jax.random.key(0), jb.Design.from_formula(formula, book, **options), params, 6))


def test_a_spatial_truth_analysed_without_its_correlation(tmp_path):
    truth = {
        "formula": "~ treatment",
        "residual": "id(col):ar1(row)",
        "estimators": {"columns": "~ treatment + (1|col)"},
    }
    result = jb.study(FIELD, {"ar1(row)": 0.6, "residual": 2}, effects=1.5, **truth, **SMALL, folder=tmp_path)
    Y = (
        drawn("~ treatment", FIELD, [0.6, 2], residual=truth["residual"])
        + 1.5 * (FIELD["treatment"] == "T4").to_numpy()
    )
    for y, (_, row) in zip(Y, result.fits.iterrows(), strict=True):
        fit = jb.fit("y ~ treatment + (1|col)", FIELD.assign(y=y))
        assert_allclose(
            row[["F", "df", "p_value"]].astype(float),
            fit.anova().loc["treatment", ["F", "den_df", "p_value"]].astype(float),
            1e-6,
        )
        means = fit.means("treatment")["estimate"]
        assert_allclose(row.filter(like="effect[").astype(float), means - means.mean(), atol=1e-7)
    assert {"ar1(row)_value", "residual_variance"} <= set(result.summary) and result.table("accuracy")["n"][0] == 6
    pd.testing.assert_frame_equal(jb.Study.load(tmp_path).summary, result.summary)
    with pytest.raises(jb.JaxblockError, match="differs in models"):
        other = truth | {"estimators": {"columns": "~ treatment + (1|row)"}}
        jb.study(FIELD, {"ar1(row)": 0.6, "residual": 2}, effects=1.5, **other, **SMALL, folder=tmp_path)


@pytest.mark.slow
def test_a_split_plot_with_a_covariate_and_missing_plots():
    book = jb.layouts.split_plot(whole_treatments=2, treatments=2, replicates=6, seed=1).assign(x=np.sin(range(24)))
    formula, columns = "~ rep + x + whole_treatment * treatment + (1|block)", ["whole_treatment", "treatment"]
    responses = {f"y{plot}": lambda trial, plot=plot: trial.y[plot] for plot in range(24)}
    result = jb.study(
        book,
        {"block": 1, "residual": 1},
        formula=formula,
        treatment=columns,
        mean="x",
        missing=0.05,
        statistics=responses,
        baseline="reml",
        **SMALL,
    )
    Y = result.fits[list(responses)].to_numpy()
    assert np.isnan(Y).any() and np.nanmax(np.abs(Y - drawn(formula, book, [1, 1]) - book["x"].to_numpy())) < 1e-12
    for y, effects in zip(Y, result.fits.filter(like="effect[").to_numpy(), strict=True):
        means = jb.fit(f"y {formula}", book.assign(y=y)).means(columns)["estimate"]
        assert_allclose(effects, means - means.mean(), atol=1e-6)


def test_random_treatments_with_a_kinship_have_the_theoretical_errors():
    labels = sorted(set(FIELD["treatment"]))
    K, Z = 0.5 ** np.abs(np.subtract.outer(range(5), range(5))), oracle.indicators(FIELD, "treatment")
    options = {"formula": "~ (1|treatment)", "kinship": {"treatment": pd.DataFrame(K, labels, labels)}}
    result = jb.study(FIELD, {"treatment": 1, "residual": 3}, estimators="known", replicates=20_000, **options)
    errors = K - K @ Z.T @ oracle.projector(Z @ K @ Z.T + 3 * np.eye(30), np.ones((30, 1))) @ Z @ K
    rmse, coverage = result.table("rmse").iloc[0], result.table("coverage").iloc[0]
    assert abs(rmse["estimate"] - np.sqrt(2 * (errors.trace() - errors.sum() / 5) / 4)) < 4 * rmse["mc_error"]
    assert abs(coverage["estimate"] - 0.95) < 4 * coverage["mc_error"] and result.table("f_power")["n"][0] == 0
    with pytest.raises(jb.JaxblockError, match="effects are drawn"):
        jb.study(FIELD, {"treatment": 1, "residual": 3}, effects=1, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": {"none": "~ (1|row)"}}, "every treatment an effect"),
        ({"estimators": {"blup": "~ (1|treatment)"}}, "must have random treatments too"),
        ({"estimators": "intra-block"}, "Or name a model"),
        ({"residual": "ar1(col):ar1(row)"}, r"needs a variance for ar1\(col\)"),
        ({"formula": None, "residual": "ar1(row)"}, "belongs to a model"),
    ],
)
def test_what_cannot_be_studied(options, message):
    with pytest.raises(jb.JaxblockError, match=message):
        jb.study(FIELD, {"residual": 1}, **{"formula": "~ treatment"} | options)
