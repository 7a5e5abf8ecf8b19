import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle

DATA = oracle.unbalanced_trial(6, variances=(3.0, 0.5, 0.0))
LABELS = [f"a{i}" for i in range(10)]  # the last two have no plots
MARKERS = pd.DataFrame(np.random.default_rng(0).integers(0, 3, (10, 6)), LABELS)
K = jb.genomic_kinship(MARKERS)  # of rank 6


@pytest.mark.parametrize(("others", "algebra"), [("", "canonical"), ("b", "dense"), ("b", "bordered")])
def test_a_singular_kinship_predicts_levels_without_plots(others, algebra):
    shuffled = K.iloc[np.random.default_rng(1).permutation(10), ::-1]
    formula = "y ~ gen + x + (1|a)" + "".join(f" + (1|{term})" for term in others)
    fit = jb.fit(formula, DATA, kinship={"a": shuffled}, algebra=algebra if algebra == "bordered" else None)
    Z, X, y = np.pad(oracle.indicators(DATA, "a"), ((0, 0), (0, 2))), oracle.fixed_columns(DATA), DATA["y"].to_numpy()
    components = [Z @ K.to_numpy() @ Z.T, *(oracle.same(DATA, term) for term in others), np.eye(48)]
    loglik, variances = oracle.best_components(components, X, y)
    assert fit.design.algebra == algebra and fit.loglik == pytest.approx(loglik, abs=1e-8)
    assert_allclose(fit.variances, variances, rtol=1e-5, atol=1e-7)
    G, P = fit.variances["a"] * K.to_numpy(), oracle.projector(np.tensordot(fit.variances, components, 1), X)
    blups = fit.blups("a").set_index("a").loc[LABELS]
    assert_allclose(blups["estimate"], G @ Z.T @ P @ y, atol=1e-9)
    assert_allclose(fit.pev("a").loc[LABELS, LABELS], G - G @ Z.T @ P @ Z @ G, atol=1e-9)
    new = pd.DataFrame({"gen": ["G0"], "x": [0.0], "a": ["a9"]})
    assert fit.predict(new, "a").item() == pytest.approx(fit.coef["Intercept"] + blups.loc["a9", "estimate"])


def test_one_record_an_animal_with_all_variance_genetic():
    """No pure error is left, and the maximum can lie at a residual variance of zero."""
    rng = np.random.default_rng(3)
    kinship = jb.genomic_kinship(pd.DataFrame(rng.integers(0, 3, (30, 60))))
    roots, vectors = np.linalg.eigh(kinship)
    data = pd.DataFrame({"animal": range(30), "y": vectors @ (roots**2 * rng.normal(size=30))})
    fit = jb.fit("y ~ 1 + (1|animal)", data, kinship={"animal": kinship})
    assert fit.status == jb.Status.BOUNDARY and fit.variances["residual"] == 0
    assert fit.loglik == pytest.approx(
        oracle.best_components([kinship, np.eye(30)], np.ones((30, 1)), data["y"])[0], abs=1e-6
    )


@pytest.mark.parametrize(
    ("kinship", "message"),
    [
        ({"a": K.to_numpy()}, "no labels"),
        ({"a": K.drop(index="a3", columns="a3")}, "lacks 1 of the trial's levels: a3"),
        ({"a": K + np.triu(np.ones((10, 10)))}, "not symmetric"),
        ({"a": K - 0.1 * np.eye(10)}, "not a covariance matrix"),
        ({"a": K.mask(np.eye(10, dtype=bool))}, "nan between a0 and a0"),
        ({"a": K.reset_index(drop=True)}, "same labels"),
        ({"a": K.rename(index={"a1": "a0"})}, "a0 twice"),
        ({"gen": K}, "no random term"),
        (K, "which term"),
    ],
)
def test_a_bad_kinship(kinship, message):
    with pytest.raises(jb.JaxblockError, match=message):
        jb.Design.from_formula("~ gen + (1|a)", DATA, kinship=kinship)


def test_genomic_kinship_by_hand():
    markers = pd.DataFrame([[0, 2, 1], [2, np.nan, 1], [1, 0, 1]], ["p", "q", "r"])
    assert_allclose(jb.genomic_kinship(markers), np.array([[2, -1, -1], [-1, 1, 0], [-1, 0, 1]]) / 1.5)
    with pytest.raises(jb.JaxblockError, match="Add 1"):
        jb.genomic_kinship(markers - 1)


def test_pedigree_kinship_equals_gene_dropping():
    """Full sibs 3 and 4 are mated, and their offspring 5 is selfed. Rows are out of order, and 1 has none."""
    pedigree = {"id": [6, 5, 3, 4, 2], "sire": [5, 3, 1, 1, 0], "dam": [5, 4, 2, 2, None]}
    found, rng = jb.pedigree_kinship(pedigree), np.random.default_rng(0)
    assert_allclose(np.diag(found.loc[["5", "6"], ["5", "6"]]), [1.25, 1.625])
    genes = {1: np.tile([[0], [1]], 200_000), 2: np.tile([[2], [3]], 200_000)}
    for child, parents in {3: (1, 2), 4: (1, 2), 5: (3, 4), 6: (5, 5)}.items():
        genes[child] = np.stack([np.where(rng.random(200_000) < 0.5, *genes[parent]) for parent in parents])
    for i in genes:
        assert_allclose(
            found.loc[str(i), list("123456")], [2 * (genes[i][:, None] == genes[j]).mean() for j in genes], atol=0.006
        )
    with pytest.raises(jb.JaxblockError, match="its own ancestor"):
        jb.pedigree_kinship({"id": [1, 2], "sire": [2, 1], "dam": [0, 0]})
    with pytest.raises(jb.JaxblockError, match="one row"):
        jb.pedigree_kinship({"id": [1, 1], "sire": [0, 2], "dam": [0, 0]})
