"""Maternal effects, genetic groups, given inverses and single step. The table of agreement has their estimates."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxblock as jb
from jaxblock.cli import main
from tests import oracle, trials
from tests.agreement.models import ADDITIVE, EVERYONE, FIELD, GENOMIC, INVERSE, MODELS, PEDIGREE

DATA = FIELD.assign(y=MODELS["maternal"].draw("inside"), z=MODELS["maternal"].draw("bound"))
MATERNAL = MODELS["maternal"].options
GROUPED = PEDIGREE.assign(
    sire=PEDIGREE["sire"].fillna("old"), dam=PEDIGREE["dam"].fillna(pd.Series(["old", "new"] * 8))
)
inverse, single_step = jb.Relationship.from_inverse, jb.Relationship.single_step


@pytest.fixture(scope="module")
def reference():
    path = trials.SHARED.parent / "reference" / "relatives.json"
    return json.loads(path.read_text()) if path.exists() else pytest.skip("the references are not beside the checkout")


def assert_matches(fit, answer, **columns):
    assert -fit.reml_criterion / 2 == pytest.approx(answer["loglik"], abs=1e-6)
    for name, (term, column) in columns.items():
        assert_allclose(fit.blups(term)[column], answer[name], atol=1e-6)


def test_the_reference_of_maternal_effects(reference):
    case = reference["maternal"]
    held = {"animal": 150, "dam": 90, "cor(animal,dam)": -40 / (150 * 90) ** 0.5, "ide(dam)": 40, "residual": 350}
    options = {"pedigree": dict.fromkeys(["animal", "dam"], case["pedigree"]), "covariance": {("animal", "dam"): "us"}}
    formula = "y ~ herd + pen + (1|animal) + (1|dam) + (1|ide(dam))"
    fit = jb.fit(formula, case["records"], ["herd", "pen"], hold=held, **options)
    assert_matches(fit, case["answer"], direct=("animal", "estimate"), pev_maternal=("dam", "pev"))
    assert_allclose(fit.covariance(("animal", "dam")), [[150, -40], [-40, 90]])
    assert fit.components.loc["cor(animal,dam)", "note"] == "held"


def test_the_reference_of_genetic_groups(reference):
    case = reference["groups"]
    related = {"animal": jb.Relationship.from_pedigree(case["pedigree"], ["g1", "g2"])}
    fit = jb.fit("y ~ sex + (1|animal)", case["records"], kinship=related, hold=case["variances"])
    assert_matches(fit, case["answer"], total=("animal", "estimate"))


def test_the_reference_of_given_inverses(reference):
    case = reference["sparse_inverse"]
    records = pd.DataFrame(case["records"]).assign(dominance=lambda table: table["animal"])
    related = {"animal": inverse(case["additive_inverse"]), "dominance": inverse(case["dominance_inverse"])}
    fit = jb.fit("y ~ sex + (1|animal) + (1|dominance)", records, kinship=related, hold=case["variances"])
    assert_matches(fit, case["answer"], additive=("animal", "estimate"), pev_dominance=("dominance", "pev"))


@pytest.mark.parametrize("name", ["single_step", "single_step_tau_omega"])
def test_the_references_of_single_step(reference, name):
    case = reference[name]
    genomic = pd.DataFrame(case["answer"]["G"], case["genotyped"], case["genotyped"])
    related = {"animal": single_step(case["pedigree"], genomic, tau=case["tau"], omega=case["omega"])}
    fit = jb.fit("y ~ 1 + (1|animal)", case["records"], kinship=related, hold=case["variances"])
    assert_matches(fit, case["answer"], u=("animal", "estimate"), pev=("animal", "pev"))


def shares_of_the_new_group():
    shares = {"old": 0.0, "new": 1.0}
    for individual, sire, dam in GROUPED.to_numpy():
        shares[individual] = (shares[sire] + shares[dam]) / 2
    return np.array([shares[each] for each in EVERYONE])


def test_genetic_groups_are_in_the_predictions_and_their_errors():
    related = {"a": jb.Relationship.from_pedigree(GROUPED, ["old", "new"])}
    fit, Z, q = jb.fit("y ~ gen + (1|a)", DATA, kinship=related), MODELS["pedigree"].Z, shares_of_the_new_group()
    W, precision = np.column_stack([oracle.indicators(DATA, "gen"), Z @ q, Z]), 1 / fit.variances["residual"]
    equations = precision * W.T @ W
    equations[7:, 7:] += np.linalg.inv(fit.variances["a"] * ADDITIVE)
    total = np.column_stack([np.zeros((15, 6)), q, np.eye(15)])
    expected = total @ np.linalg.solve(equations, precision * W.T @ DATA["y"])
    errors = (total @ np.linalg.inv(equations) @ total.T).diagonal()
    assert_allclose(fit.blups("a")[["estimate", "pev"]].T, [expected, errors], atol=1e-7)
    batch = jb.fit_batch(fit.design, DATA[["y"]].T.to_numpy(), blups="a").blups["a"]
    assert_allclose([batch.estimate[0], batch.std_error[0] ** 2], [expected, errors], atol=1e-5)


def test_negative_parents_and_leading_rows_are_groups_too():
    numbers = {label: number for number, label in enumerate(EVERYONE, 1)} | {"old": -1, "new": -2}
    leading = pd.concat([pd.DataFrame({"id": ["old", "new"]}), GROUPED])
    cases = [(GROUPED, ["old", "new"], DATA), (leading, 2, DATA)]
    cases.append((GROUPED.map(numbers.get), "negative", DATA.assign(a=DATA["a"].map(numbers))))
    fits = [
        jb.fit("y ~ gen + (1|a)", data, kinship={"a": jb.Relationship.from_pedigree(table, groups)})
        for table, groups, data in cases
    ]
    for fit in fits[1:]:
        assert_allclose(fit.blups("a")["estimate"], fits[0].blups("a")["estimate"], atol=1e-7)


def test_maternal_heritabilities_are_shares_of_the_variance_of_a_record():
    fit = jb.fit("y ~ gen + (1|a) + (1|dam)", DATA, **MATERNAL)
    matrix, table = fit.covariance(("a", "dam")).to_numpy(), fit.genetic_parameters("a")
    total = matrix.trace() + matrix[0, 1] + fit.variances["residual"]
    assert_allclose(table["estimate"], [*matrix.diagonal() / total, fit.parameters["cor(a,dam)"]])
    assert (table["std_error"] > 0).all()


def test_a_record_with_an_unknown_dam_is_kept():
    fit = jb.fit("y ~ gen + (1|a) + (1|dam)", DATA.assign(dam=DATA["dam"].mask(DATA.index < 5)), **MATERNAL)
    Z = MODELS["maternal"].Z.copy()
    Z[:5, 1::2] = 0
    V = Z @ np.kron(ADDITIVE, fit.covariance(("a", "dam"))) @ Z.T + fit.variances["residual"] * np.eye(72)
    assert fit.loglik == pytest.approx(oracle.loglik(V, oracle.indicators(DATA, "gen"), DATA["y"].to_numpy()))


@pytest.mark.slow
def test_two_traits_have_one_matrix_of_direct_and_maternal_effects():
    fit = jb.fit("cbind(y, z) ~ gen + (1|a) + (1|dam)", DATA, **MATERNAL)
    Z, matrix = np.kron(MODELS["maternal"].Z, np.eye(2)), fit.covariance(("a", "dam"))
    V = Z @ np.kron(ADDITIVE, matrix) @ Z.T + np.kron(np.eye(72), fit.covariance("residual"))
    X, y = np.kron(oracle.indicators(DATA, "gen"), np.eye(2)), DATA[["y", "z"]].to_numpy().ravel()
    assert fit.loglik == pytest.approx(oracle.loglik(V, X, y))
    assert fit.genetic_parameters("a")["quantity"].str.contains("heritability").sum() == 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["given inverse", "single step"])
def test_counts_have_the_likelihood_of_the_dense_kinship(name):
    counts, model = DATA.assign(y=np.round(np.exp(DATA["y"] / 4))), MODELS[name]
    dense = {"kinship": {"a": pd.DataFrame(model.G([1]), EVERYONE, EVERYONE)}}
    first, second = (jb.fit("y ~ gen + (1|a)", counts, family="poisson", **each) for each in (model.options, dense))
    assert first.loglik == pytest.approx(second.loglik, abs=1e-7)
    assert_allclose(first.blups("a")[["estimate", "pev"]], second.blups("a")[["estimate", "pev"]], atol=1e-5)


@pytest.mark.slow
def test_counts_with_maternal_effects_and_groups_have_laplaces_likelihood():
    counts, related = np.round(np.exp(DATA["y"] / 4)), jb.Relationship.from_pedigree(GROUPED, ["old", "new"])
    options = {"kinship": {"a": related, "dam": related}, "covariance": {("a", "dam"): "us"}, "family": "poisson"}
    fit = jb.fit("y ~ gen + (1|a) + (1|dam)", DATA.assign(y=counts), **options)
    Z, mean = MODELS["maternal"].Z, fit.fitted.to_numpy()
    V = Z @ np.kron(ADDITIVE, fit.covariance(("a", "dam"))) @ Z.T
    residuals = counts.to_numpy() - mean
    density = stats.poisson.logpmf(counts, mean).sum() - residuals @ V @ residuals / 2
    assert fit.loglik == pytest.approx(density - np.linalg.slogdet(np.eye(72) + V * mean)[1] / 2, abs=1e-6)


@pytest.mark.parametrize(
    "lines",
    [
        ["1 1 2", "2 1 -1", "2 2 2"],  # ASReml's lower triangle
        ["1 1 2", "1 2 -1", "2 2 2"],  # BLUPF90's upper one
        ["Row,Column,Ainverse", "1,1,2", "1,2,-1", "2,1,-1", "2,2,2"],
        ["  1  1  0.2E+01", "  2  1 -0.1D+01", "  2  2  2.000"],  # as Fortran writes
    ],
)
def test_the_files_of_other_programs_are_read(tmp_path, lines):
    (path := tmp_path / "A.giv").write_text("\n".join(lines) + "\n")
    (names := tmp_path / "labels.txt").write_text("x\ny\n")
    found = inverse(path, names)
    assert list(found.labels) == ["x", "y"]
    assert_allclose(found.structure.entries_between(np.arange(2), np.arange(2)), np.linalg.inv([[2, -1], [-1, 2]]))


def triplets(*rows):
    return pd.DataFrame(rows, columns=["row", "column", "value"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: inverse(triplets((1, 1, 1), (2, 1, 2), (2, 2, 1)), ["x", "y"]), "positive definite.*[xy]"),
        (lambda: inverse(triplets(("x", "x", 2), ("x", "y", 1), ("y", "x", 0.5), ("y", "y", 2))), "x.*y|y.*x"),
        (lambda: inverse(triplets((1, 1, 1), (3, 3, 1)), ["x", "y"]), "3"),
        (lambda: single_step(PEDIGREE, GENOMIC.rename(index={"a11": "zz"}, columns={"a11": "zz"})), "zz"),
        (lambda: jb.Relationship.from_pedigree(GROUPED, ["old", "new", "a00"]), "a00"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(jb.JaxblockError, match=message):
        make()


def test_a_covariance_that_the_data_cannot_estimate_is_refused():
    sheep = trials.shared("ilri.sheep").head(200)
    sheep = sheep.assign(**{name: name + sheep[name].astype(str) for name in ("lamb", "ewe", "ram")})
    options = {"pedigree": dict.fromkeys(["lamb", "ewe"], sheep[["lamb", "ram", "ewe"]])}
    with pytest.raises(jb.JaxblockError, match=r"cor\(lamb,ewe\).*records or parents"):
        jb.fit("birthwt ~ sex + (1|lamb) + (1|ewe)", sheep, covariance={("lamb", "ewe"): "us"}, **options)


@pytest.mark.parametrize(
    ("terms", "flags", "options"),
    [
        ("(1|a) + (1|dam)", "--pedigree a ped.csv --pedigree dam ped.csv --covariance a+dam=us", MATERNAL),
        ("(1|a)", "--inverse a inverse.csv --labels-of a labels.txt", MODELS["given inverse"].options),
        ("(1|a)", "--pedigree a ped.csv --genomic genomic.csv --no-tune", MODELS["single step"].options),
        (
            "(1|a)",
            "--pedigree a grouped.csv --groups old new",
            {"kinship": {"a": jb.Relationship.from_pedigree(GROUPED, ["old", "new"])}},
        ),
    ],
)
def test_the_command_gives_the_same(tmp_path, monkeypatch, capsys, terms, flags, options):
    monkeypatch.chdir(tmp_path)
    for name, table in {"data": DATA, "ped": PEDIGREE, "grouped": GROUPED, "inverse": pd.DataFrame(INVERSE)}.items():
        table.to_csv(f"{name}.csv", index=False)
    GENOMIC.to_csv("genomic.csv")
    Path("labels.txt").write_text("\n".join(EVERYONE))
    assert main(["fit", "data.csv", f"y ~ gen + {terms}", *flags.split(), "--blups", "a", "--json"]) == 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out)["results"][0]["tables"]["blups"]).set_index("a")
    expected = jb.fit(f"y ~ gen + {terms}", DATA, **options).blups("a").set_index("a")
    assert_allclose(found.loc[expected.index, list(expected)], expected, atol=1e-6)
