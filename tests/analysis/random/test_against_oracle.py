"""Pedigrees, traits and kinships on simulated data, against dense matrices."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.core.systems import choice
from jaxblock.core.systems.equations import kinship_factors as factored
from jaxblock.model.design import model_of
from jaxblock.model.specification import specify
from tests import oracle


def population(count=70, seed=0):
    """Simulated and inbred, with selfing and unknown parents; and its relationships by the tabular method."""
    rng, parents, A = np.random.default_rng(seed), np.full((count, 2), -1), np.eye(count)
    for i in range(6, count):
        parents[i] = np.where(rng.random(2) < 0.1, -1, rng.integers(max(i - 25, 0), i, 2))
        parents[i, 1] = parents[i, 0] if i % 13 == 0 else parents[i, 1]
        known = parents[i][parents[i] >= 0]
        A[i, :i] = A[:i, i] = A[known, :i].sum(0) / 2
        A[i, i] = 1 + (A[known[0], known[1]] / 2 if len(known) == 2 else 0)
    labels = np.array([*(f"A{i}" for i in range(count)), "0"])
    table = pd.DataFrame({"id": labels[:-1], "sire": labels[parents[:, 0]], "dam": labels[parents[:, 1]]})
    return table.iloc[2:].sample(frac=1, random_state=0), pd.DataFrame(A, labels[:-1], labels[:-1])


PEDIGREE, A = population()
A = A.loc[sorted({*PEDIGREE.to_numpy().ravel()} - {"0"})].pipe(lambda rows: rows[rows.index])
RELATED = {"pedigree": {"animal": PEDIGREE}}


def records(count=130):
    rng = np.random.default_rng(1)
    animals = rng.integers(8, len(A), count)
    data = pd.DataFrame({"animal": A.index[animals], "dam": A.index[rng.integers(0, 20, count)]})
    data = data.assign(herd=rng.choice(list("xyz"), count), w=rng.uniform(0.5, 2, count), row=np.arange(count))
    genetic = np.linalg.cholesky(A) @ rng.normal(size=(len(A), 3)) @ [[1, 0.6, 0.5], [0, 0.8, 0.3], [0, 0, 0.8]]
    values = genetic[animals] + rng.normal(size=(count, 3)) @ [[1, 0.4, 0.3], [0, 1, 0.2], [0, 0, 1]]
    values[rng.random(values.shape) < [0, 0.2, 0.15]] = np.nan
    return data.assign(a=values[:, 0], b=1e4 * values[:, 1], c=values[:, 2])


DATA = records()
X, Y = oracle.indicators(DATA, "herd"), DATA["a"].to_numpy()


def incidence(labels):
    return 1.0 * (np.asarray(labels)[:, None] == A.index.to_numpy())


def related(column):
    return incidence(DATA[column]) @ A.to_numpy() @ incidence(DATA[column]).T


def assert_predictions(table, G, Z, V, X, y):
    P = oracle.projector(V, X)
    errors = (G - G @ Z.T @ P @ Z @ G).diagonal()
    assert_allclose(table["estimate"], G @ Z.T @ P @ y, rtol=1e-6, atol=1e-8)
    assert_allclose(table["pev"], errors, rtol=1e-6)
    assert_allclose(table["reliability"], 1 - errors / G.diagonal(), atol=1e-7)


def test_the_relationship_matrix_is_the_tabular_one():
    assert A.to_numpy().diagonal().max() > 1.4
    assert_allclose(jb.pedigree_kinship(PEDIGREE).loc[A.index, A.index], A, atol=1e-13)


@pytest.mark.slow
def test_direct_maternal_and_permanent_effects(x64):
    pedigree, formula = {"animal": PEDIGREE, "dam": PEDIGREE}, "a ~ herd + (1|animal) + (1|dam) + (1|ide(animal))"
    design = jb.Design.from_formula(formula, DATA, pedigree=pedigree, weights="w")
    changes = np.array([related("animal"), related("dam"), oracle.same(DATA, "animal"), np.diag(1 / DATA["w"])])
    assert design.algebra == "sparse"
    for params in np.array([[0.7, 0.2, 0.3, 1.1], [0, 0.2, 0, 1.1], [0.7, -0.01, 0.3, 1.1]]):
        V = np.tensordot(params, changes, 1)
        score, expected, _ = oracle.derivatives(V, changes, X, Y)
        assert jb.reml_loglik(params, design, Y) == pytest.approx(oracle.loglik(V, X, Y), abs=1e-9)
        assert_allclose(jb.score(params, design, Y), score, rtol=1e-8)
        assert_allclose(jb.information(params, design, Y), expected, rtol=1e-8)
    assert np.isnan(jb.reml_loglik([0.7, -0.5, 0.3, 1.1], design, Y))
    params = np.array([0.7, 0.2, 0.3, 1.1])
    draws = jb.simulate(jax.random.key(0), design, params, 20_000)
    assert np.abs(np.cov(draws.T) - np.tensordot(params, changes, 1)).max() < 0.15


@pytest.mark.parametrize("options", [{}, {"algebra": "canonical"}], ids=["sparse", "canonical"])
def test_the_whole_analysis_is_that_of_the_dense_kinship(options):
    fit = jb.fit("a ~ herd + (1|animal)", DATA, **RELATED, **options)
    dense = jb.fit("a ~ herd + (1|animal)", DATA, kinship={"animal": A})
    genetic, error = fit.params
    assert_allclose(fit.params, dense.params, rtol=1e-6)
    V = genetic * related("animal") + error * np.eye(len(Y))
    for each in (fit, dense):
        table = each.blups("animal").set_index("animal").loc[A.index]
        assert_predictions(table, genetic * A.to_numpy(), incidence(DATA["animal"]), V, X, Y)
    pd.testing.assert_frame_equal(fit.means("herd"), dense.means("herd"), rtol=1e-6)
    assert fit.heritability("animal") == pytest.approx(dense.heritability("animal"))
    assert_allclose(fit.effective_dimensions, dense.effective_dimensions, rtol=1e-6)
    new = {"animal": A.index[:3], "herd": ["x"] * 3}
    assert_allclose(fit.predict(new), dense.predict(new), rtol=1e-6)


def test_two_traits_with_holes_on_an_inbred_pedigree():
    fit = jb.fit("cbind(a, b) ~ herd + (1|animal)", DATA, **RELATED)
    units = np.array([1, 1e4])
    y = (DATA[["a", "b"]] / units).to_numpy().ravel()
    kept = ~np.isnan(y)
    G, R = (fit.covariance(name).to_numpy() / np.outer(units, units) for name in ("animal", "residual"))

    def covariance(p):
        genetic, residual = p[[0, 1, 1, 2]].reshape(2, 2), p[[3, 4, 4, 5]].reshape(2, 2)
        return (np.kron(related("animal"), genetic) + np.kron(np.eye(len(DATA)), residual))[np.ix_(kept, kept)]

    p = np.concatenate([G[np.tril_indices(2)], R[np.tril_indices(2)]])
    V, changes, long, y = covariance(p), oracle.differences(covariance, p), np.kron(X, np.eye(2))[kept], y[kept]
    score, _, average = oracle.derivatives(V, changes, long, y)
    assert fit.status == jb.Status.CONVERGED and fit.design.algebra == "sparse"
    assert_allclose(score, 0, atol=1e-5)
    table = fit.blups("animal").set_index(["animal", "trait"]).loc[A.index]
    scale = np.tile(units, len(A))
    table = table.assign(estimate=table["estimate"] / scale, pev=table["pev"] / scale**2)
    assert_predictions(table, np.kron(A, G), np.kron(incidence(DATA["animal"]), np.eye(2))[kept], V, long, y)

    def figures(p):
        return np.array([p[0] / (p[0] + p[3]), p[2] / (p[2] + p[5]), p[1] / np.sqrt(p[0] * p[2])])

    found, slopes = fit.genetic_parameters("animal"), oracle.differences(figures, p)
    assert_allclose(found["estimate"], figures(p))
    assert_allclose(found["std_error"], np.sqrt((slopes.T @ np.linalg.inv(average) @ slopes).diagonal()), rtol=1e-5)
    contrasts = np.kron(np.diff(np.eye(3), axis=0), [0, 1])
    adjusted, statistic, df = oracle.kenward_roger(V, changes, long, contrasts, y)
    assert_allclose(fit.anova().loc[("b", "herd"), ["F", "den_df"]].astype(float), [statistic, df], rtol=1e-5)
    means = fit.means("herd").query("trait == 'b'")
    assert_allclose(means["estimate"] / 1e4, oracle.gls(V, long, y)[0][1::2], rtol=1e-6)
    assert_allclose(means["std_error"] / 1e4, np.sqrt(adjusted.diagonal()[1::2]), rtol=1e-5)
    assert_allclose(fit.predict(DATA)[kept], fit.fitted[kept])


def test_diagonal_covariances_give_the_separate_fits():
    both = jb.fit("cbind(a, b) ~ herd + (1|animal)", DATA, covariance={"animal": "diag"}, residual="diag")
    for trait in "ab":
        alone = jb.fit(f"{trait} ~ herd + (1|animal)", DATA)
        assert_allclose(
            [both.covariance(name).loc[trait, trait] for name in alone.variances.index], alone.variances, 1e-6
        )
        assert_allclose(both.anova(kind="sequential").loc[trait], alone.anova(), rtol=1e-5)


def test_a_factor_analytic_residual_of_three_traits_is_the_unstructured_one():
    free, factor = (jb.fit("cbind(a, b, c) ~ herd", DATA, residual=kind) for kind in ("us", "fa(1)"))
    assert_allclose(factor.covariance("residual"), free.covariance("residual"), rtol=1e-5)


def test_a_singular_genetic_covariance_converges_and_says_so():
    rng = np.random.default_rng(3)
    noise = pd.Series(rng.normal(size=len(DATA)))
    # Its errors cancel within each animal, so all of its variation between animals is the first trait's.
    data = DATA.assign(b=DATA["a"] + noise - noise.groupby(DATA["animal"]).transform("mean"))
    fit = jb.fit("cbind(a, b) ~ herd + (1|animal)", data, **RELATED)
    assert fit.status == jb.Status.BOUNDARY and "covariance of animal is singular" in repr(fit)
    assert fit.parameters["cor(animal)[a,b]"] == pytest.approx(1)


def test_traits_that_no_record_has_together():
    data = DATA.assign(a=DATA["a"].where(DATA["row"] % 2 == 0), c=DATA["c"].where(DATA["row"] % 2 == 1))
    with pytest.warns(jb.JaxblockWarning, match="No record has both a and c"):
        fit = jb.fit("cbind(a, c) ~ herd", data)
    assert np.isnan(fit.covariance("residual").loc["a", "c"]) and np.isnan(fit.parameters["cor(residual)[a,c]"])
    assert fit.variances["residual[a]"] == pytest.approx(jb.fit("a ~ herd", data).variances["residual"])


@pytest.mark.parametrize(
    "options", [RELATED, {"kinship": {"animal": A}}, {"algebra": "general"}], ids=["pedigree", "kinship", "plain"]
)
def test_each_parent_adds_its_effect(options):
    fit = jb.fit("a ~ herd + (1|overlay(animal, dam))", DATA, **options)
    Z, K = incidence(DATA["animal"]) + incidence(DATA["dam"]), np.eye(len(A)) if "algebra" in options else A.to_numpy()
    best, _ = oracle.best_components([Z @ K @ Z.T, np.eye(len(Y))], X, Y)
    assert fit.loglik == pytest.approx(best, abs=1e-7)
    V, used = fit.params[0] * Z @ K @ Z.T + fit.params[1] * np.eye(len(Y)), Z.any(0) | ("algebra" not in options)
    table = fit.blups("overlay(animal, dam)").set_index("level").loc[A.index[used]]
    assert_predictions(table, fit.params[0] * K[np.ix_(used, used)], Z[:, used], V, X, Y)
    assert_allclose(fit.predict(DATA), fit.fitted)


@pytest.mark.parametrize("kind", ["fa(1)", "diag"])
@pytest.mark.slow
def test_kinship_by_environment_through_its_factors(kind, monkeypatch, x64):
    options = {"kinship": {"animal": A}, "covariance": {"animal": kind}, "residual": "by(herd)"}
    plain = jb.Design.from_formula("~ herd + (0 + herd|animal) + (1|dam)", DATA, **options)
    monkeypatch.setattr(choice, "WORTH_ANALYSING", 0)
    monkeypatch.setattr(choice, "_bordered", lambda *_: [(np.inf, None)])
    design = jb.Design.from_formula("~ herd + (0 + herd|animal) + (1|dam)", DATA, **options)
    assert isinstance(model_of(design).plan, factored.FactoredPlan) and plain.algebra == "bordered"
    params = np.linspace(0.3, 1.2, len(design.parameter_names))
    for function in (jb.reml_loglik, jb.score, jb.information, lambda *each: jb.gls(*each).blups["0+herd|animal"]):
        assert_allclose(function(params, design, Y), function(params, plain, Y), rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_the_observed_information_of_a_fit_through_its_factors(monkeypatch):
    """The tangent to V has another factorisation than V, and Satterthwaite's degrees of freedom need both."""
    options = {"kinship": {"animal": A}, "covariance": {"animal": "fa(1)"}}
    plain = jb.fit("a ~ herd + (0 + herd|animal)", DATA, algebra="bordered", **options)
    monkeypatch.setattr(choice, "WORTH_ANALYSING", 0)
    monkeypatch.setattr(choice, "QUICK_ENOUGH", 0)
    monkeypatch.setattr(choice, "_bordered", lambda *_: [(np.inf, None)])
    fit = jb.fit("a ~ herd + (0 + herd|animal)", DATA, **options)
    assert isinstance(model_of(fit.design).plan, factored.FactoredPlan)
    ours, theirs = (each.means("herd", ddf="satterthwaite")[["std_error", "df"]] for each in (fit, plain))
    assert_allclose(ours, theirs, rtol=1e-5)


def test_a_large_series_with_a_kinship_is_planned_through_its_factors():
    """Each environment meets every line, and the product would have 12,000 columns."""
    lines, sites = np.divmod(np.arange(500 * 24), 24)
    data, kinship = pd.DataFrame({"gen": lines, "env": sites}), pd.DataFrame(np.eye(500) + 0.1)
    read = specify("~ env + (0 + env|gen)", data, factors="env", kinship={"gen": kinship}, covariance={"gen": "fa(1)"})
    assert isinstance(choice.planned(read.model, None).plan, factored.FactoredPlan)


def test_one_kinship_costs_one_eigendecomposition(monkeypatch):
    import scipy.linalg

    orders = []
    for module in (np.linalg, scipy.linalg):
        original = module.eigh
        monkeypatch.setattr(module, "eigh", lambda a, *r, eigh=original, **k: orders.append(len(a)) or eigh(a, *r, **k))
    jb.fit("a ~ herd + (1|animal)", DATA, kinship={"animal": A}).blups("animal")
    assert sum(order > 10 for order in orders) == 1


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("a", "b", 0), ("b", "c", 0), ("c", "a", 0), ("d", "a", 0)], "a is its own ancestor: a, b, c, a"),
        ([("a", 0, 0), ("b", "a", 0), ("b", 0, 0)], "lists b with different parents, in rows 2, 3"),
        ([("a", 0, 0), ("b", "A", 0)], "differ only in letter case"),
        ([("a", 0, 0)], "pedigree of 'animal' lacks"),
    ],
)
def test_a_faulty_pedigree_is_named(rows, message):
    with pytest.raises(jb.JaxblockError, match=message):
        jb.fit("a ~ (1|animal)", DATA, pedigree={"animal": pd.DataFrame(rows)})


@pytest.mark.parametrize(
    "text",
    [
        "3 1 2\n1 0 0\n2 0 0\n4 3 1\n",
        "id,sire,dam,born\n1,,,2001\n2,NA,.,2001\n3,1.0,2.0,2002\n4,3.0,1.0,2003\n3,2,1,2002\n",
        "A herd book\n\nTier;Vater;Mutter\n4;3;1\n3;1;2\n1;Unknown;unknown\n",
    ],
)
def test_a_pedigree_file_as_users_save_it(text, tmp_path):
    from jaxblock.model.relatives.pedigree import read_pedigree

    (tmp_path / "pedigree").write_text(text)
    read = read_pedigree(tmp_path / "pedigree")
    inbreeding = dict(zip([float(label) for label in read.labels], read.structure.inbreeding, strict=True))
    assert inbreeding == {1: 0, 2: 0, 3: 0, 4: 0.25}


def test_a_factor_past_the_limit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setenv("JAXBLOCK_MEMORY_GB", "0.0001")
    with pytest.raises(
        jb.JaxblockError, match=r"sparse factor of \d+ effects, with [\d,]+ entries.*prune the pedigree"
    ):
        jb.fit("a ~ (1|animal)", DATA, **RELATED)


def test_a_pedigree_that_leaves_no_animal_in_the_dense_block():
    dam = 21 + np.arange(400) // 5
    pedigree = pd.DataFrame({"animal": 101 + np.arange(400), "sire": 1 + (dam - 21) // 4, "dam": dam})
    rng = np.random.default_rng(0)
    data = pedigree.assign(y=rng.normal(0, 0.5, 101)[dam] + rng.normal(size=400))
    sparse = jb.fit("y ~ (1|animal)", data, pedigree={"animal": pedigree})
    dense = jb.fit("y ~ (1|animal)", data, kinship={"animal": jb.pedigree_kinship(pedigree, "animal")})
    assert sparse.loglik == pytest.approx(dense.loglik, abs=1e-8)
    assert_allclose(sparse.blups("animal")[["estimate", "pev"]], dense.blups("animal")[["estimate", "pev"]], atol=1e-6)
