"""Finding the maximum."""

import numpy as np
import optax
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.core.systems.equations.plans import elimination
from tests import oracle, trials

DATA = oracle.unbalanced_trial(18, variances=(1.0, 0.6, 0.0))
X, Y = oracle.fixed_columns(DATA), DATA["y"].to_numpy()
FORMULA = "y ~ gen + x + (1|a) + (1|b) + (1|c)"
COMPONENTS = [*(oracle.same(DATA, term) for term in "abc"), np.eye(48)]


@pytest.mark.parametrize("solver", ["fisher", "gauss-newton"])
def test_table_2_of_patterson_and_thompson(solver):
    history = jb.fit("y ~ treatment + (1|block)", trials.cunningham_henderson(), solver=solver).history
    assert_allclose(history["residual"][1:5], [2.5123, 2.5186, 2.5185, 2.5185], atol=5e-5)
    assert_allclose((history["block"] / history["residual"])[:5], [1, 1.6006, 1.5708, 1.5718, 1.5718], atol=5e-5)


@pytest.fixture(scope="module")
def optimum():
    return oracle.best_components(COMPONENTS, X, Y)


@pytest.mark.parametrize(
    "solver",
    [
        "auto",
        "fisher",
        "gauss-newton",
        "average-information",
        "newton",
        "lbfgs",
        pytest.param(optax.adam(0.02), id="adam"),
        pytest.param(optax.lbfgs(), id="line search"),
    ],
)
def test_every_solver_finds_a_maximum_on_the_boundary(x64, solver, optimum):
    solution = jb.solve(jb.Design.from_formula(FORMULA, DATA), Y, solver)
    assert solution.status == jb.Status.BOUNDARY and solution.converged and solution.params[2] == 0
    assert_allclose(solution.params, optimum[1], rtol=2e-5)
    assert_allclose(solution.loglik, optimum[0], atol=1e-9)


def test_step_halving_never_goes_down():
    history = jb.fit(FORMULA, DATA, solver="gauss-newton", start=[50, 0, 1e-3, 1e-3]).history
    assert len(history) > 4 and (np.diff(history["loglik"]) > -1e-9).all()


def test_a_variance_at_zero_gives_least_squares_and_no_alarm():
    fit = jb.fit("Yield ~ 1 + (1|Batch)", data := trials.r_data("lme4", "Dyestuff2"))
    assert fit.status == jb.Status.BOUNDARY and fit.converged
    assert_allclose([*fit.variances, *fit.coef], [0, data["Yield"].var(), data["Yield"].mean()], rtol=1e-10)


def one_way(between, within=1.0, groups=6, size=4):
    """Balanced data with exactly these mean squares."""
    noise = np.random.default_rng(0).normal(size=(groups, size))
    means = noise.mean(1, keepdims=True)
    inside, across = noise - means, means - means.mean()
    y = inside * np.sqrt(within * groups * (size - 1) / (inside**2).sum()) + across * np.sqrt(
        between * (groups - 1) / size / (across**2).sum()
    )
    return pd.DataFrame({"g": np.repeat(np.arange(groups), size), "y": y.ravel()})


@pytest.mark.parametrize("algebra", ["canonical", "bordered"])
@pytest.mark.parametrize("ratio", [1e-6, 1e-3, 1, 1e4, 1e8])
def test_no_false_zero_and_no_limit_on_the_ratio(ratio, algebra):
    fit = jb.fit("y ~ 1 + (1|g)", one_way(1 + 4 * ratio), algebra=algebra)
    assert fit.status == jb.Status.CONVERGED
    assert_allclose(fit.variances, [ratio, 1], rtol=1e-5)


@pytest.mark.parametrize("algebra", ["dense", "bordered", "eliminated", "general"])
def test_a_ratio_of_1e8_beside_other_terms(algebra, monkeypatch):
    if algebra == "eliminated":
        monkeypatch.setattr(elimination, "INVERSE", 1e6)  # so that even this small dense block is worth shrinking
        algebra = "bordered"
    data = DATA.assign(y=Y + 1e4 * oracle.indicators(DATA, "a") @ np.random.default_rng(0).normal(size=8))
    others = "(1|b) + (1|a:site)"
    fit, limit = (
        jb.fit(f"y ~ gen + x + (1|a) + {others}", data, algebra=algebra),
        jb.fit(f"y ~ gen + x + a + {others}", data),
    )
    assert fit.converged and fit.variances["a"] > 1e7
    assert_allclose(fit.variances[1:], limit.variances, rtol=1e-3)


def two_peaks(seed):
    """Simulated, with very unequal blocks."""
    block = np.repeat(np.arange(4), [9, 9, 1, 1])
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "block": block,
            "y": rng.normal(size=20) + rng.normal(size=4)[block] * 0.2 + 2.5 * (block > 1) * rng.normal(size=20),
        }
    )


@pytest.mark.parametrize("solver", ["auto", "fisher"])
def test_the_higher_of_two_maxima(x64, solver):
    tables, grid = [two_peaks(seed) for seed in range(150)], np.append(0, np.geomspace(1e-3, 1e3, 400))
    contrasts = scipy.linalg.null_space(np.ones((1, 20)))
    roots, vectors = np.linalg.eigh(contrasts.T @ oracle.same(tables[0], "block") @ contrasts)
    responses, spread = np.array([table["y"] for table in tables]), 1 + np.outer(roots, grid)
    squares = (responses @ contrasts @ vectors) ** 2 @ (1 / spread)
    profiles = -(np.log(spread).sum(0) + 19 * (np.log(2 * np.pi * squares / 19) + 1)) / 2
    rises = np.diff(profiles, prepend=-np.inf) > 0
    assert ((rises[:, :-1] & ~rises[:, 1:]).sum(1) == 2).sum() >= 8
    batch = jb.fit_batch(jb.Design.from_formula("~ 1 + (1|block)", tables[0]), responses, solver)
    assert (batch.loglik > profiles.max(1) - 1e-9)[batch.converged].all()
    assert batch.converged.mean() >= (1 if solver == "auto" else 0.9)


def test_random_trials_reach_the_dense_optimum():
    for seed in range(24):
        rng = np.random.default_rng(seed)
        data, terms = oracle.unbalanced_trial(seed, 30, rng.choice([0, 0.05, 1, 30], 3)), "abc"[: 1 + seed % 3]
        fit = jb.fit("y ~ gen + x" + "".join(f" + (1|{term})" for term in terms), data)
        components = [*(oracle.same(data, term) for term in terms), np.eye(30)]
        assert fit.loglik > oracle.best_components(components, oracle.fixed_columns(data), data["y"])[0] - 1e-8


def test_order_and_labels_do_not_matter():
    fit = jb.fit(FORMULA, DATA)
    shuffled = DATA.sample(frac=1, random_state=0).replace({"G0": "zero", "a1": "z", "b4": "A"})
    other = jb.fit("y ~ (1|c) + x + (1|b) + gen + (1|a)", shuffled)
    assert_allclose(other.variances[fit.variances.index], fit.variances, rtol=1e-9)
    assert_allclose(other.fitted.sort_index(), fit.fitted, rtol=1e-9)


@pytest.mark.parametrize(("scale", "shift"), [(1e8, 0), (1e-8, 0), (1, 1e9), (1e100, 0), (1e-100, 0)])
def test_the_answer_scales_with_the_response(scale, shift):
    fit, other = jb.fit(FORMULA, DATA), jb.fit(FORMULA, DATA.assign(y=Y * scale + shift, x=DATA["x"] * 1e6 + 3e9))
    assert_allclose(other.variances / scale**2, fit.variances, rtol=1e-6 if shift else 1e-9)
    assert_allclose(other.pairs("gen")[["t", "df"]], fit.pairs("gen")[["t", "df"]], rtol=0, atol=1e-5)
    assert_allclose(other.components["std_error"] / scale**2, fit.components["std_error"], rtol=1e-5)


@pytest.mark.parametrize("algebra", ["canonical", "bordered"])
def test_a_response_with_no_residual_variation(algebra):
    data = one_way(1.0)
    for y, message in [(0.0, "constant"), (1e9 / 7, "constant"), (np.sqrt(data["g"]), "fits 'y' exactly")]:
        with pytest.raises(jb.JaxblockError, match=message):
            jb.fit("y ~ 1 + (1|g)", data.assign(y=y), algebra=algebra)


def test_maximum_likelihood():
    for algebra in ("dense", "bordered"):
        fit = jb.fit(FORMULA, DATA, method="ml", weights="w", algebra=algebra)
        components = [*COMPONENTS[:3], np.diag(1 / DATA["w"])]

        def loglik(params, components=components):
            return oracle.loglik(np.tensordot(params, components, 1), X, Y, restricted=False)

        slopes = oracle.differences(loglik, fit.variances)
        assert fit.loglik == pytest.approx(loglik(fit.variances), abs=1e-9) and np.isnan(fit.reml_criterion)
        assert_allclose(np.where(fit.variances == 0, np.maximum(slopes, 0), slopes), 0, atol=1e-6)


def test_a_negative_variance_equals_the_analysis_of_variance():
    fit = jb.fit("y ~ 1 + (1|g)", one_way(0.2), negative=True)
    assert fit.status == jb.Status.CONVERGED
    assert_allclose(fit.variances, [(0.2 - 1) / 4, 1], rtol=1e-9)
    assert fit.vcov.iloc[0, 0] == pytest.approx(0.2 / 24)


def test_a_negative_variance_stops_where_the_covariance_is_singular():
    data = one_way(0.01).assign(g=lambda table: table["g"].replace(1, 0))
    fit = jb.fit("y ~ 1 + (1|g)", data, negative=True)
    assert fit.status == jb.Status.BOUNDARY and "positive definite" in str(fit)
    assert 0 < fit.variances["g"] / fit.variances["residual"] + 1 / 8 < 1e-6


def test_negative_variances_of_several_terms():
    fit = jb.fit(FORMULA, DATA, negative=True)
    V = np.tensordot(fit.variances, COMPONENTS, 1)
    assert fit.converged and fit.variances["c"] < 0 and np.linalg.eigvalsh(V)[0] > 0

    def loss(params):
        V = np.tensordot(params, COMPONENTS, 1)
        return -oracle.loglik(V, X, Y) if np.linalg.eigvalsh(V)[0] > 0 else np.inf

    assert fit.loglik > -scipy.optimize.minimize(loss, jb.fit(FORMULA, DATA).variances, method="Nelder-Mead").fun - 1e-6


def test_running_out_of_steps_is_said():
    with pytest.warns(jb.JaxblockWarning, match="did not converge"):
        fit = jb.fit(FORMULA, DATA, max_iterations=1)
    assert fit.status == jb.Status.MAX_ITERATIONS and not fit.converged and "NOT CONVERGED" in str(fit)


def test_a_variance_reaches_zero_along_a_flat_ridge():
    tables = [oracle.ragged_trial(seed)[0] for seed in (290, 2078)]
    designs = [jb.Design.from_formula("~ C(gen) + (1|a) + (1|b) + (1|c)", table) for table in tables]
    batch = jb.fit_batch(designs, [table["y"] for table in tables])
    assert (batch.status == jb.Status.BOUNDARY).all() and (batch.variances[:, 2] == 0).all()
    assert batch.iterations.max() < 20
