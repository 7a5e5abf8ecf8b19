"""Spatial residuals, unequal variances, held parameters, correlated effects and users' own structures."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle, trials

DATA = oracle.unbalanced_trial(7)


def assert_maximum(fit, covariance, X, y):
    """The oracle has the same likelihood at the estimates, and no slope there but against a bound."""
    params = fit.parameters.to_numpy()
    assert fit.converged and fit.loglik == pytest.approx(oracle.loglik(covariance(params), X, y), abs=1e-8)
    slopes = oracle.differences(lambda each: oracle.loglik(covariance(each), X, y), params, 1e-6)
    assert_allclose(np.where(params == 0, np.maximum(slopes, 0), slopes), 0, atol=1e-5)


def assert_inference(fit, covariance, X, y):
    """Coefficients, Kenward-Roger tests with V linearised, and studentized residuals."""
    params = fit.parameters.to_numpy()
    V, changes = covariance(params), oracle.differences(covariance, params, 1e-6)[params != 0]
    _, F, df = oracle.kenward_roger(V, changes, X, np.eye(X.shape[1])[1:6], y)
    assert_allclose(fit.coef, oracle.gls(V, X, y)[0], rtol=1e-8)
    assert_allclose(fit.anova()[["F", "den_df"]].loc["gen"], [F, df], rtol=1e-6)
    R, P = covariance(np.where(fit.components["levels"].isna(), params, 0)), oracle.projector(V, X)
    assert_allclose(fit.studentized_residuals, R @ P @ y / np.sqrt(np.diag(R @ P @ R)), atol=1e-8)


def lag(data, name):
    return np.abs(np.subtract.outer(*[data[name].to_numpy()] * 2))


def test_a_variance_for_each_site():
    fit = jb.fit("y ~ gen + x + (1|a) + (1|a:site)", DATA, residual="by(site)", weights="w")
    components = [oracle.same(DATA, "a"), oracle.same(DATA, "a", "site")]
    components += [np.diag((DATA["site"] == site) / DATA["w"]) for site in ("S1", "S2")]
    assert list(fit.variances.index) == ["a", "a:site", "residual[S1]", "residual[S2]"]
    for check in (assert_maximum, assert_inference):
        check(fit, lambda params: np.tensordot(params, components, 1), oracle.fixed_columns(DATA), DATA["y"].to_numpy())


def test_a_spatial_model_within_each_site_with_holes_and_shuffled_rows():
    data = oracle.unbalanced_trial(8, plots=70).query("col != 7").sample(frac=0.93, random_state=0)
    fit = jb.fit(
        "y ~ gen + x + (1|a) + (1|site:row)", data.assign(row=2.5 * data["row"]), residual="by(site):ar1(col):ar1(row)"
    )
    sites = [np.outer(data["site"] == site, data["site"] == site) for site in ("S1", "S2")]

    def covariance(p):
        spatial = sum(
            site * p[6 + s] * p[2 + s] ** lag(data, "col") * p[4 + s] ** lag(data, "row")
            for s, site in enumerate(sites)
        )
        return p[0] * oracle.same(data, "a") + p[1] * oracle.same(data, "site", "row") + spatial

    assert list(fit.parameters.index[2::2]) == ["ar1(col)[S1]", "ar1(row)[S1]", "residual[S1]"]
    for check in (assert_maximum, assert_inference):
        check(fit, covariance, oracle.fixed_columns(data), data["y"].to_numpy())


def test_independent_columns():
    design = jb.Design.from_formula("~ gen + x", DATA, residual="id(col):ar1(row) + nugget")
    V = 2 * (-0.6) ** lag(DATA, "row") * oracle.same(DATA, "col") + 0.5 * np.eye(48)
    assert design.parameter_names == ("ar1(row)", "nugget", "residual")
    assert_allclose(
        jb.reml_loglik([-0.6, 0.5, 2], design, DATA["y"]),
        oracle.loglik(V, oracle.fixed_columns(DATA), DATA["y"]),
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    ("name", "formula", "residual", "want", "loglik"),
    [
        ("stroup.nin", "", "ar1(col):ar1(row)", [0.65552, 0.43747, 48.713], -514.8892),
        ("kempton.slatehall", "", "ar1(col):ar1(row)", [0.68377, 0.45861, 38757], -792.7928),
        ("kempton.slatehall", "", "ar1(col):ar1(row) + nugget", [0.8438, 0.6827, 4862, 45804], -789.2930),
        (
            "damesa.maize",
            "+ (1|site) + (1|gen:site) + (1|site:rep) + (1|site:rep:block)",
            "by(site)",
            [10.289, 0.11548, 0.39266, 0.14035, 1.4616, 0.37254, 1.1031, 0.10029],
            -331.6400,
        ),
    ],
)
def test_published_structured_fits(name, formula, residual, want, loglik):
    fit = jb.fit(f"yield ~ gen {formula}", trials.shared(name), residual=residual)
    assert_allclose(fit.parameters, want, rtol=1.5e-4)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)


@pytest.mark.slow
def test_107_residual_variances_as_asreml():
    formula = "yield ~ env + (1|gen) + (1|env:rep) + (1|gen:year) + (1|gen:loc) + (1|gen:env)"
    variances = jb.fit(formula, trials.shared("barrero.maize"), residual="by(env)").variances
    assert_allclose(variances[:5], [0.505, 0.111, 0.05157, 0.02283, 0.2068], rtol=1e-3)
    assert_allclose(variances[5:].agg(["count", "min", "median", "max"]), [107, 0.1286, 0.5571, 2.9867], rtol=1e-3)


def test_correlated_slopes_as_lme4():
    fit = jb.fit("Reaction ~ Days + (Days | Subject)", trials.r_data("lme4", "sleepstudy"))
    assert list(fit.parameters.index) == [
        "Subject[Intercept]",
        "Subject[Days]",
        "cor(Subject)[Intercept,Days]",
        "residual",
    ]
    assert_allclose(fit.parameters, [612.08974827, 35.07166234, 0.0655513429, 654.94104068], rtol=1e-5)
    assert_allclose([fit.reml_criterion, fit.aic, fit.bic], [1743.62827, 1755.62827, 1774.78601], atol=1e-5)
    assert_allclose(fit.blups("Subject")["estimate"][:4], [2.2585655, 9.19897190, -40.3985769, -8.61970318], rtol=1e-5)
    assert_allclose(fit.anova().loc["Days", ["F", "den_df"]], [45.853, 17], rtol=1e-5)
    assert fit.components["std_error"].gt(0).all()


def series_of_trials():
    """Simulated: 40 genotypes in 4 environments, with one common factor and a tenth of the plots lost."""
    rng = np.random.default_rng(0)
    effects = np.outer(rng.normal(size=40), [1.0, 1.4, 0.6, -0.8]) + rng.normal(0, 0.6, (40, 4))
    gen, env = np.repeat(np.indices((40, 4)).reshape(2, -1), 2, 1)
    data = pd.DataFrame(
        {"gen": gen, "env": [f"E{each}" for each in env], "y": effects[gen, env] + rng.normal(0, 0.7, 320)}
    )
    return data.sample(frac=0.9, random_state=0)


@pytest.mark.parametrize("structure", ["us", "fa(1)"])
def test_genotype_by_environment_covariance(structure):
    data = series_of_trials()
    fit = jb.fit("y ~ env + (0 + env | gen)", data, covariance={"gen": structure})
    environments = oracle.indicators(data, "env")

    def covariance(p):
        if structure == "fa(1)":
            G = np.diag(p[:4]) + np.outer(p[4:8], p[4:8])
        else:
            G = np.zeros((4, 4))
            G[np.tril_indices(4, -1)] = p[4:10]
            G = (G + G.T + np.eye(4)) * np.sqrt(np.outer(p[:4], p[:4]))
        return oracle.same(data, "gen") * (environments @ G @ environments.T) + p[-1] * np.eye(len(data))

    assert_maximum(fit, covariance, environments, data["y"].to_numpy())


def test_a_users_structure_over_levels_and_over_plots():
    positions = np.arange(10.0)
    distances = np.abs(positions - positions[:, None])
    parameters = {"variance": jb.Parameter(kind="variance"), "range": jb.Parameter(2.0, lower=0.05, upper=50)}
    over_levels = jb.Structure(lambda p: p["variance"] * jnp.exp(-distances / p["range"]), parameters, labels=range(10))
    x = DATA["x"].to_numpy()
    over_plots = jb.Structure(
        lambda p: jnp.diag(p["at0"] * jnp.exp(p["slope"] * x)),
        {"at0": jb.Parameter(kind="variance"), "slope": jb.Parameter(0.0)},
    )
    data = DATA.assign(y=DATA["y"] + 3 * np.sin(DATA["col"]))
    fit = jb.fit("y ~ gen + x + (1|col)", data, covariance={"col": over_levels}, residual=over_plots)
    assert list(fit.parameters.index) == ["col[variance]", "col[range]", "residual[at0]", "residual[slope]"]
    assert_maximum(
        fit,
        lambda p: p[0] * np.exp(-lag(data, "col") / p[1]) + np.diag(p[2] * np.exp(p[3] * x)),
        oracle.fixed_columns(data),
        data["y"].to_numpy(),
    )


def test_the_second_stage_of_a_two_stage_analysis():
    """With the residual held, a term may have one row in each level."""
    data = DATA.assign(cell=range(48))
    fit = jb.fit("y ~ gen + x + (1|cell)", data, weights="w", hold={"residual": 1})
    X, y = oracle.fixed_columns(data), data["y"].to_numpy()
    slope = oracle.derivatives(fit.variances["cell"] * np.eye(48) + np.diag(1 / data["w"]), [np.eye(48)], X, y)[0]
    assert fit.variances["residual"] == 1 and fit.variances["cell"] > 0 and abs(slope) < 1e-8
    assert fit.components.loc["residual", "note"] == "held" and np.isnan(fit.components.loc["residual", "std_error"])
    assert jb.fit("y ~ gen + x + (1|cell)", data, hold={"residual": 1}).converged
    known = jb.fit("y ~ gen + x + (1|a)", data, hold={"a": 0.5, "residual": 2})
    assert_allclose(known.coef, oracle.gls(0.5 * oracle.same(data, "a") + 2 * np.eye(48), X, y)[0])
    assert np.isinf(known.anova()["den_df"]).all() and known.means("gen")["lower"].notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"residual": "ar2(row)"}, "not supported"),
        ({"residual": "by(site) + nugget"}, "a nugget need a correlation"),
        ({"residual": "ar1(row)"}, "have the same row"),
        ({"residual": "ar1(x)"}, "evenly spaced"),
        ({"residual": "ar1(b)"}, "have the same b"),
        ({"residual": "ar1(column)"}, "no column 'column'"),
        ({"residual": "by(site)", "algebra": "dense"}, "cannot express"),
        ({"covariance": {"a": "us"}}, "several effects"),
        ({"covariance": {"a": jb.Structure(lambda p: p["v"] * jnp.eye(3), {"v": jb.Parameter()})}}, "shape"),
        (
            {"covariance": {"a": jb.Structure(lambda p: -p["v"] * jnp.eye(8), {"v": jb.Parameter()})}},
            "not a covariance",
        ),
        (
            {
                "covariance": {
                    "a": jb.Structure(lambda p: p["u"] * p["v"] * jnp.eye(8), dict.fromkeys("uv", jb.Parameter()))
                }
            },
            r"'a\[v\]' cannot be told apart",
        ),
    ],
)
def test_bad_structures(options, message):
    with pytest.raises(jb.JaxblockError, match=message):
        jb.fit("y ~ gen + (1|a)", DATA, **options)
