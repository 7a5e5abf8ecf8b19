"""Spatial models on simulated fields, against dense matrices."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, special

import jaxblock as jb
from jaxblock.core.systems.equations import grid
from jaxblock.model.design import model_of
from tests import oracle

AR1 = "ar1(col):ar1(row)"


def ar1(positions, rho):
    return rho ** np.abs(np.subtract.outer(*[np.asarray(positions)] * 2))


def fields():
    """Simulated: three sites of different sizes with holes, in no order."""
    rng, shapes = np.random.default_rng(0), {"A": (7, 6), "B": (5, 8), "C": (4, 4)}
    data = pd.DataFrame(
        [(site, *cell) for site in shapes for cell in np.ndindex(shapes[site])], columns=["site", "row", "col"]
    )
    data["row"] += 10 * (data["site"] == "B")
    data = data.sample(frac=0.93, random_state=0)
    data["gen"], data["w"] = [f"G{each % 5}" for each in range(len(data))], rng.uniform(0.5, 2, len(data))
    V = oracle.same(data, "site") * (2 * ar1(data["row"], 0.8) * ar1(data["col"], 0.7) + 0.4 * oracle.same(data, "col"))
    data["y"] = np.linalg.cholesky(V + 0.6 * np.eye(len(data))) @ rng.normal(size=len(data))
    return data.assign(east=data["col"] + rng.uniform(0, 0.8, len(data)), north=data["row"] * 1.3)


DATA = fields()
X, Y = oracle.indicators(DATA, "gen"), DATA["y"].to_numpy()
SITE, UNITS = oracle.same(DATA, "site"), np.outer(*[DATA["w"] ** -0.5] * 2)
COLUMNS, IDENTITY = oracle.same(DATA, "site", "col"), np.eye(len(DATA))


def at(site):
    return np.outer(*[DATA["site"] == site] * 2)


RESIDUALS = {
    f"id(site):{AR1}": lambda p: SITE * p[2] * ar1(DATA["col"], p[0]) * ar1(DATA["row"], p[1]),
    f"at(site, A):{AR1} + nugget + at(site, B):id(col):ar1(row) + at(site, C)": lambda p: (
        at("A") * (p[3] * ar1(DATA["col"], p[0]) * ar1(DATA["row"], p[1]) + p[2] * IDENTITY)
        + at("B") * COLUMNS * p[5] * ar1(DATA["row"], p[4])
        + at("C") * p[6] * IDENTITY
    ),
}


@pytest.mark.parametrize(
    ("residual", "at_once"), [*zip(RESIDUALS, [2**21, 2**11], strict=True)], ids=["plain", "mixed"]
)
def test_a_grid_against_its_dense_matrix(residual, at_once, monkeypatch):
    monkeypatch.setattr(grid, "ELEMENTS_AT_ONCE", at_once)
    fit = jb.fit("y ~ gen + (1|site:col)", DATA, residual=residual, weights="w", hold={"site:col": 0.3})
    assert isinstance(model_of(fit.design).plan, grid.GridPlan)

    def covariance(own):
        return 0.3 * COLUMNS + UNITS * RESIDUALS[residual](own)

    own = fit.params[1:]
    V, changes = covariance(own), oracle.differences(covariance, own)
    assert fit.loglik == pytest.approx(oracle.loglik(V, X, Y), abs=1e-9)
    score, expected, _ = oracle.derivatives(V, changes, X, Y)
    assert_allclose(score, 0, atol=1e-5)
    assert_allclose(fit.components["std_error"][1:], np.sqrt(np.linalg.inv(expected).diagonal()), rtol=1e-6)
    adjusted, statistic, df = oracle.kenward_roger(V, changes, X, np.diff(np.eye(5), axis=0), Y)
    assert_allclose(fit.means("gen")["std_error"], np.sqrt(adjusted.diagonal()), rtol=1e-6)
    assert_allclose(fit.anova().loc["gen", ["F", "den_df"]].astype(float), [statistic, df], rtol=1e-6)
    P, R = oracle.projector(V, X), V - 0.3 * COLUMNS
    assert_allclose(fit.studentized_residuals, R @ P @ Y / np.sqrt((R @ P @ R).diagonal()), rtol=1e-6)
    inner, contrasts = P @ Y / np.sqrt(P.diagonal()), len(Y) - 5
    assert_allclose(fit.outliers(0)["t"][DATA.index], inner * np.sqrt((contrasts - 1) / (contrasts - inner**2)), 1e-6)
    assert fit.effective_dimensions["site:col"] == pytest.approx(0.3 * (P * COLUMNS).sum())


@pytest.mark.slow
def test_observed_information_draws_and_batches_with_holes_on_a_grid(x64):
    residual, params = next(iter(RESIDUALS)), np.array([0.0, 0.6, 1.5])
    design = jb.Design.from_formula("~ gen", DATA, residual=residual)
    score = jax.jit(lambda params: jb.score(params, design, Y))
    assert_allclose(
        score(params), oracle.differences(lambda p: oracle.loglik(RESIDUALS[residual](p), X, Y), params), 1e-6
    )
    assert_allclose(jb.information(params, design, Y, "observed"), -oracle.differences(score, params), atol=1e-6)
    params[0] = 0.4
    draws = np.array(jb.simulate(jax.random.key(0), design, params, 30_000))
    assert_allclose(np.cov(draws.T), RESIDUALS[residual](params), atol=0.06)
    draws[0, :3], draws[1, 5:20] = np.nan, np.nan
    batch = jb.fit_batch(design, draws[:2])
    for y, own, loglik in zip(draws, batch.params, batch.loglik, strict=False):
        kept = ~np.isnan(y)
        assert loglik == pytest.approx(oracle.loglik(RESIDUALS[residual](own)[np.ix_(kept, kept)], X[kept], y[kept]))


def matern(r, nu):
    safe = np.where(r > 0, r, 1)
    return np.where(r > 0, 2 ** (1 - nu) / special.gamma(nu) * safe**nu * special.kv(nu, safe), 1)


@pytest.mark.parametrize(
    ("structure", "correlation"),
    [
        ("exp(east, north)", lambda r: np.exp(-r)),
        ("gau(east, north)", lambda r: np.exp(-(r**2))),
        ("mat(east, north, nu=2.5)", lambda r: matern(r, 2.5)),
        ("mat(east, north)", lambda r: matern(r, 0.8)),
    ],
)
def test_correlation_by_distance(structure, correlation, x64):
    design = jb.Design.from_formula("~ gen", DATA, residual=f"id(site):{structure} + nugget")
    distances = np.hypot(*(np.subtract.outer(*[DATA[name].to_numpy()] * 2) for name in ("east", "north")))
    V = 2 * SITE * correlation(distances / 1.7) + 0.5 * IDENTITY
    params = [1.7, *[0.8] * (structure == "mat(east, north)"), 0.5, 2]
    assert jb.reml_loglik(params, design, Y) == pytest.approx(oracle.loglik(V, X, Y), abs=1e-9)


def test_a_fit_by_distance_reaches_a_maximum():
    fit = jb.fit("y ~ gen", DATA, residual="id(site):exp(east, north) + nugget")
    distances = np.hypot(*(np.subtract.outer(*[DATA[name].to_numpy()] * 2) for name in ("east", "north")))

    def loglik(p):
        return oracle.loglik(p[2] * SITE * np.exp(-distances / p[0]) + p[1] * IDENTITY, X, Y)

    assert fit.status == jb.Status.CONVERGED and fit.loglik == pytest.approx(loglik(fit.params))
    assert_allclose(oracle.differences(loglik, fit.params), 0, atol=1e-5)


def test_unstructured_residuals_with_missing_cells():
    data = DATA[(DATA["site"] == "A") & (DATA["col"] < 3)].iloc[2:]
    fit = jb.fit("y ~ 1", data, residual="id(row):us(col)")
    V = oracle.same(data, "row") * fit.covariance("residual").to_numpy()[np.ix_(data["col"], data["col"])]
    assert len(data) < 21 and fit.loglik == pytest.approx(
        oracle.loglik(V, np.ones((len(data), 1)), data["y"].to_numpy())
    )


def test_random_terms_at_one_site_and_with_a_correlation():
    fit = jb.fit("y ~ gen + (1|at(site, A):col) + (1|site:row)", DATA, covariance={"site:row": "id(site):ar1(row)"})
    columns, rows, rho, error = fit.params
    V = columns * at("A") * COLUMNS + rows * SITE * ar1(DATA["row"], rho) + error * IDENTITY
    assert columns > 0 and fit.loglik == pytest.approx(oracle.loglik(V, X, Y))
    assert_allclose(fit.residuals, error * oracle.projector(V, X) @ Y, atol=1e-8)
    assert_allclose(fit.predict(DATA), fit.fitted)
    assert len(fit.blups("at(site, A):col")) == 6


def test_the_information_where_a_variance_multiplies_a_correlation(x64):
    design = jb.Design.from_formula("~ gen + (1|site:row)", DATA, covariance={"site:row": "id(site):ar1(row)"})

    def covariance(p):
        return p[0] * SITE * ar1(DATA["row"], p[1]) + p[2] * IDENTITY

    params = np.array([1.2, 0.6, 0.9])
    _, expected, _ = oracle.derivatives(covariance(params), oracle.differences(covariance, params), X, Y)
    assert_allclose(jb.information(params, design, Y), expected, rtol=1e-6)
    hessian = oracle.differences(lambda each: np.asarray(jb.score(each, design, Y)), params)
    assert_allclose(jb.information(params, design, Y, "observed"), -hessian, rtol=1e-6)


def test_spl_is_the_cubic_smoothing_spline_within_each_level():
    x = np.sort(np.random.default_rng(0).uniform(0, 18, 14))
    x[[0, -1]] = 0, 18
    data = pd.DataFrame({"x": np.tile(x, 2), "g": np.repeat(["a", "b"], 14)})
    data["y"] = np.sin(data["x"] / 2 + (data["g"] == "a")) + np.random.default_rng(1).normal(0, 0.2, 28)
    fit = jb.fit("y ~ g:spl(x)", data)
    new = pd.DataFrame({"x": np.linspace(0, 18, 9), "g": "b"})
    penalty = fit.variances["residual"] / fit.variances["g:spl(x)"] * 2**3  # the knots are scaled to a range of 9
    curve = interpolate.make_smoothing_spline(x, data["y"][14:], lam=penalty)
    assert_allclose(fit.predict(new), curve(new["x"]), atol=1e-8)
    assert fit.predict(new.assign(x=20.0))[0] == pytest.approx(curve(18) + 2 * curve(18, 1))


def test_compare_ranks_fits_and_refuses_other_contrasts():
    data = DATA[DATA["site"] == "A"]
    surface = jb.fit("y ~ gen + spl2d(col, row)", data)
    plane, plain = jb.fit("y ~ gen + I(col) * I(row)", data), jb.fit("y ~ gen", data)
    table = jb.compare({"surface": surface, "plane": plane}, "gen")
    assert table["parameters"].tolist() == [6, 1] and table["aic"]["surface"] == pytest.approx(surface.aic)
    assert table["aic"].diff()["plane"] == pytest.approx(2 * (surface.loglik - plane.loglik) - 10)
    assert table["mean_variance"]["plane"] == pytest.approx(plane.sed("gen").mean_variance)
    for other, message in ((plain, "different fixed effects"), (jb.fit("y ~ gen", data[1:]), "the same plots")):
        with pytest.raises(jb.JaxblockError, match=message):
            jb.compare([surface, other])


def test_an_outlier_is_found_with_the_t_of_its_own_indicator():
    data = DATA.assign(y=Y + 9 * IDENTITY[17], own=IDENTITY[17])
    found, apart = jb.fit("y ~ gen", data).outliers(), jb.fit("y ~ gen + own", data)
    assert found.index.tolist() == [DATA.index[17]]
    assert found["t"].iloc[0] == pytest.approx(apart.coef["own"] / np.sqrt(apart.vcov["own"]["own"]))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1", {"residual": AR1}, r"data row \d+ .*and data row \d+ .*have the same col and row"),
        ("y ~ 1", {"residual": "by(site):ar1(east)"}, r"not on an evenly spaced grid: data row \d+"),
        ("y ~ 1", {"residual": f"at(site, A):{AR1}"}, "no model for site"),
        ("y ~ 1", {"residual": "at(site, A, B) + at(site, B, C)"}, "two models for site B"),
        ("y ~ 1", {"residual": "at(site, A, B, D)"}, "no level of site called 'D'"),
        ("y ~ spl(col, knots=12)", {}, "needs 12 distinct values"),
        ("y ~ spl2d(col, row, segments=(40, 4))", {}, "40 segments along col, which has only 8"),
        ("y ~ spl2d(col, row, segments=5)", {}, "multiple of nest"),
        ("y ~ factor(col) + spl2d(col, row)", {}, r"'f\(col\)' cannot be estimated"),
        ("y ~ (1|site:row)", {"covariance": {"site:row": "ar1(row)"}}, "needs a place of its own"),
    ],
)
def test_refusals_name_the_rows_or_terms(formula, options, message):
    with pytest.raises(jb.JaxblockError, match=message):
        jb.fit(formula, DATA, **options)
