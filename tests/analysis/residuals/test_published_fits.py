"""Spatial models on real trials, against SpATS, ASReml (as printed in agridat) and glmmTMB."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests.trials import SHARED, shared

AR1 = "ar1(col):ar1(row)"
ASREML = 3e-3  # it stops early


def deviance(fit):
    """log|V| + log|X'V⁻¹X| + y'Py."""
    return fit.reml_criterion - (fit.n_obs - fit.coef.count()) * np.log(2 * np.pi)


@pytest.mark.parametrize("case", range(4))
def test_surfaces_as_spats(case):
    data = shared("gilmour.serpentine")
    expected = json.loads((SHARED.parent / "reference" / "spats.json").read_text())[case]
    data = shared(expected["data"]).dropna(subset="yield")
    genotypes = "gen" if expected["genotypes"] == "fixed" else "(1|gen)"
    surface = f"spl2d(col, row, segments={tuple(expected['segments'])}, nest={expected['nest']})"
    formula = f"yield ~ {genotypes} + (1|row) + (1|col) + {surface}"
    fit = jb.fit(formula, data)
    if case == 1:  # SpATS ends at the lower of two maxima, where a run from its estimates stays
        assert deviance(fit) < expected["deviance"] - 0.3
        fit = jb.fit(formula, data, start=expected["variances"] | {"residual": expected["residual"]})
    assert deviance(fit) == pytest.approx(expected["deviance"], abs=1e-5)
    assert fit.variances["residual"] == pytest.approx(expected["residual"], rel=1e-4)
    for name, value in expected["variances"].items():
        assert fit.variances[name] == pytest.approx(value, rel=2e-3, abs=1e-4), name
        assert fit.effective_dimensions[name] == pytest.approx(expected["effective_dimensions"][name], abs=2e-3), name
    assert_allclose(fit.fitted[:10], expected["fitted_first_ten"], rtol=2e-5)
    assert_allclose(fit.predict(data.head(10)), fit.fitted[:10])
    if expected["heritability"]:
        assert fit.heritability("gen", kind="oakey") == pytest.approx(expected["heritability"], abs=2e-5)


def test_smoothing_splines_as_asreml():
    fit = jb.fit("yield ~ gen + spl(row) + spl(col)", shared("burgueno.rowcol"), residual=AR1)
    assert_allclose(fit.variances[["residual", "spl(row)", "spl(col)"]], [0.1482, 0.09077, 0.08107], rtol=ASREML)
    assert_allclose(fit.parameters[["ar1(col)", "ar1(row)"]], [0.1152, 0.009467], atol=5e-4)


@pytest.mark.slow
def test_uniformity_trials():
    endive = shared("besag.endive")
    fit = jb.fit("y ~ 1", endive.assign(y=1 * (endive["disease"] == "Y")), residual=AR1)
    assert_allclose(fit.parameters, [0.1699, 0.09842, 0.1301], rtol=5e-4)
    fit = jb.fit("yield ~ 1", shared("wiebe.wheat.uniformity"), residual=AR1)
    assert_allclose(fit.parameters, [0.578645, 0.701140, 8769.177], rtol=2e-6)


def test_the_default_finds_the_higher_of_two_maxima():
    fit = jb.fit("yield ~ (1|col) + (1|row)", shared("piepho.barley.uniformity"), residual=f"{AR1} + nugget")
    assert fit.reml_criterion == pytest.approx(6042.695, abs=1e-3)
    assert_allclose(fit.parameters[["ar1(col)", "ar1(row)"]], [0.9671, 0.9705], atol=2e-4)


def test_an_autoregressive_random_term_as_glmmtmb():
    fit = jb.fit("yield ~ 0 + gen + (1|row)", shared("besag.bayesian"), covariance={"row": "ar1"})
    assert_allclose(fit.parameters[["row", "row[ar1(row)]", "residual"]], [0.36837, 0.92770, 0.52923], rtol=5e-5)
    assert fit.reml_criterion == pytest.approx(436.0561, abs=1e-4)


def test_unstructured_residuals():
    fit = jb.fit("y ~ dir", shared("box.cork"), residual="id(tree):us(dir)")
    expected = [219.93, 223.75, 290.41, 229.06, 288.44, 350.00, 171.37, 226.27, 259.54, 226.00]
    assert_allclose(fit.covariance("residual").loc[[*"ENSW"], [*"ENSW"]].to_numpy()[np.tril_indices(4)], expected, 5e-5)


@pytest.mark.parametrize(
    ("genetic", "structure", "loglik"),
    [
        pytest.param("(1|test)", None, -314.2616, marks=pytest.mark.slow),
        pytest.param("(1|test) + (1|site:test)", None, -310.8794, marks=pytest.mark.slow),
        pytest.param("(0 + site|test)", "corh", -288.4837, marks=pytest.mark.slow),
        ("(0 + site|test)", "fa(1)", -286.8484),
        pytest.param("(0 + site|test)", "us", -286.8239, marks=pytest.mark.slow),
    ],
)
def test_a_series_with_a_model_for_each_site_as_asreml(genetic, structure, loglik):
    data = shared("vsn.lupin3")
    data["check"] = np.where(data["gen"] > 336, 0, np.minimum(data["gen"], 7))
    data["test"] = data["gen"].where(data["gen"].between(7, 336), 0)
    fit = jb.fit(
        f"yield ~ site + site:check + (0 + site||col) + (1|at(site, S3):row) + {genetic}",
        data,
        factors="check",
        residual=f"at(site, S1, S2):{AR1} + at(site, S3):id(col):ar1(row)",
        covariance=structure and {"test": structure},
    )
    assert fit.converged and -deviance(fit) / 2 == pytest.approx(loglik, abs=2e-3)
