"""Every option is obeyed or refused, on every backend."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.core.systems.equations.plans import elimination
from jaxblock.model.design import model_of
from tests import oracle

DATA = oracle.unbalanced_trial(4)
# Simulated, with the variation among the levels of b taken out, so that its variance is below zero.
EFFECTS = np.column_stack([oracle.indicators(DATA, name) for name in ("b", "a", "gen")] + [DATA["x"]])
DATA["y"] -= 0.7 * EFFECTS[:, :6] @ np.linalg.lstsq(EFFECTS, DATA["y"])[0][:6]
FORMULA = "y ~ gen + x + (1|a) + (1|b)"


@pytest.mark.parametrize(
    "options",
    [
        {"negative": True},
        {"method": "ml", "weights": "w", "hold": {"a": 0.5}},
        {"solver": "fisher", "start": [2, 1, 3], "max_iterations": 2},
        {"method": "minque", "weights": "w"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_backends_give_one_answer(options):
    expected = jb.fit(FORMULA, DATA, algebra="dense", **options)
    assert not np.allclose(expected.params, jb.fit(FORMULA, DATA).params, rtol=1e-3)
    for algebra in ("bordered", "general"):
        fit = jb.fit(FORMULA, DATA, algebra=algebra, **options)
        assert fit.design.algebra == algebra and fit.status == expected.status
        assert_allclose(fit.params, expected.params, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("grouped", [False, True])
def test_the_equations_know_when_a_covariance_is_not_positive_definite(grouped, x64, monkeypatch):
    monkeypatch.setattr(elimination, "INVERSE", 1e6 if grouped else 0)
    design = jb.Design.from_formula(FORMULA, DATA, algebra="bordered")
    assert bool(model_of(design).plan.buckets) == grouped
    points = np.column_stack([np.random.default_rng(0).uniform(-0.3, 0.2, (200, 2)), np.ones(200)])
    found = jax.vmap(lambda params: jb.reml_loglik(params, design, DATA["y"].to_numpy()))(points)
    contrasts = np.linalg.svd(oracle.fixed_columns(DATA))[0][:, 7:]
    components = [
        contrasts.T @ each @ contrasts for each in (oracle.same(DATA, "a"), oracle.same(DATA, "b"), np.eye(48))
    ]
    definite = np.linalg.eigvalsh(np.tensordot(points, components, 1))[:, 0] > 0
    assert 20 < definite.sum() < 180 and (np.isfinite(found) == definite).all()


def test_a_negative_variance_beside_a_structure():
    fit = jb.fit(FORMULA, DATA, residual="by(site)", negative=True)
    a, b, first, second = fit.params
    V = a * oracle.same(DATA, "a") + b * oracle.same(DATA, "b") + np.diag(np.where(DATA["site"] == "S1", first, second))
    assert b < 0 and fit.loglik == pytest.approx(oracle.loglik(V, oracle.fixed_columns(DATA), DATA["y"].to_numpy()))
    assert fit.loglik > jb.fit(FORMULA, DATA, residual="by(site)").loglik
    with pytest.raises(jb.JaxblockError, match="no meaning beside a negative"):
        jb.fit("y ~ gen + (x|a)", DATA, negative=True)


@pytest.mark.parametrize(("terms", "residual"), [("(w|a)", "by(site)"), ("(1|a)", "ar1(col):ar1(row)")])
def test_structured_designs_stack(terms, residual, x64):
    tables = [DATA, DATA.head(40)]
    designs = [jb.Design.from_formula(f"~ gen + {terms}", each, residual=residual) for each in tables]
    params, y = np.linspace(0.3, 0.8, len(designs[0].parameter_names)), DATA["y"].to_numpy()
    found = jax.vmap(lambda design: jb.reml_loglik(params, design, y))(jb.stack(designs))
    assert_allclose(found, [jb.reml_loglik(params, each, y[: len(model_of(each).present)]) for each in designs])


@pytest.mark.parametrize("algebra", ["dense", "bordered", "general"])
def test_a_batch_of_codes_obeys_the_backend(algebra):
    rng = np.random.default_rng(0)
    codes, responses = rng.integers(0, 5, (2, 3, 30)), rng.normal(size=(3, 30))
    design = jb.Design.from_codes({"gen": codes[0]}, {"block": codes[1]}, algebra=algebra)
    singles = [
        jb.fit("y ~ factor(g) + (1|b)", {"g": g, "b": b, "y": y}) for g, b, y in zip(*codes, responses, strict=True)
    ]
    assert design.algebra == algebra
    assert_allclose(jb.fit_batch(design, responses).loglik, [each.loglik for each in singles])
