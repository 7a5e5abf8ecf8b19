"""Factor-analytic models, the means of a random genotype, and cross-validation, against dense matrices."""

import functools

import matplotlib
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.core.systems import choice
from tests import oracle, trials

matplotlib.use("Agg")
LINES, SITES = [f"G{each:02}" for each in range(24)], [f"E{each}" for each in range(6)]
_rng = np.random.default_rng(0)
_markers = _rng.normal(size=(24, 10))
KINSHIP = pd.DataFrame(_markers @ _markers.T / 10 + 0.1 * np.eye(24), LINES, LINES)
_cells = np.repeat(np.sort(_rng.choice(144, 120, replace=False)), 2)
_effects = np.linalg.cholesky(KINSHIP) @ _rng.normal(size=(24, 8))
_effects = _effects[:, :2] @ [[1, 1.5, 1, 2, 1, 1.2], [1, 1, 0, -1, -1, 0.3]] + 0.7 * _effects[:, 2:]
DATA = pd.DataFrame({"gen": np.take(LINES, _cells // 6), "env": np.take(SITES, _cells % 6), "rep": ["a", "b"] * 120})
DATA["y"] = 10 + _cells % 6 + _effects.ravel()[_cells] + _rng.normal(size=12)[_cells % 6 * 2 + DATA.index % 2]
DATA["y"] += 0.7 * _rng.normal(size=240)
DATA["zone"] = np.where(_cells % 6 < 2, "north", "south")
X, Z, Y = oracle.indicators(DATA, "env"), np.eye(144)[_cells], DATA["y"].to_numpy()
FACTORS = {"formula": "y ~ env + (1|env:rep) + (0 + env|gen)", "factors": "zone", "covariance": {"gen": "fa(2)"}}


@functools.cache
def fitted(name):
    """The fit, the covariance of its 24 × 6 genetic effects, and V."""
    related = {"kinship": {"gen": KINSHIP}}
    with pytest.MonkeyPatch.context() as patch:
        if name in ("low-rank", "factored"):  # as for a large series
            patch.setattr(choice, "QUICK_ENOUGH", 0)
            patch.setattr(choice, "WORTH_ANALYSING", 0)
            patch.setattr(choice, "_bordered", lambda *_: [(np.inf, None)])
            fit = jb.fit(data=DATA, **FACTORS, **(related if name == "factored" else {}))
            assert type(fit._analysis.system).__name__ == {"low-rank": "LowRank", "factored": "KinshipFactors"}[name]
        else:
            kinship = {"kinship": dict.fromkeys(["gen", "gen:env"], KINSHIP)} if name == "related" else {}
            fit = jb.fit("y ~ env + (1|env:rep) + (1|gen) + (1|gen:env)", DATA, "zone", **kinship)
    variances = fit.variances
    within = (
        fit.covariance("gen") if "gen:env" not in variances else variances["gen"] + variances["gen:env"] * np.eye(6)
    )
    G = np.kron(KINSHIP if name in ("related", "factored") else np.eye(24), within)
    rest = variances["env:rep"] * oracle.same(DATA, "env", "rep") + variances["residual"] * np.eye(240)
    return fit, G, Z @ G @ Z.T + rest


def totals(V, with_plots, prior, L):
    """Predictions of Lβ + t and their error covariance, given cov(t, y) and var(t)."""
    (estimates, covariance), P = oracle.gls(V, X, Y), oracle.projector(V, X)
    left = L - with_plots @ np.linalg.solve(V, X)
    errors = prior - with_plots @ np.linalg.solve(V, with_plots.T) + left @ covariance @ left.T
    return L @ estimates + with_plots @ P @ Y, errors


@pytest.mark.parametrize("name", ["low-rank", "factored", "related"])
def test_the_likelihood_and_predictions(name):
    fit, G, V = fitted(name)
    assert fit.converged and fit.loglik == pytest.approx(oracle.loglik(V, X, Y), abs=1e-8)
    if name == "related":
        G = np.kron(KINSHIP, fit.variances["gen:env"] * np.eye(6))
    estimates, errors = totals(V, G @ Z.T, G, np.zeros((144, 6)))
    found = fit.blups("gen:env" if name == "related" else "gen")
    assert_allclose(found[["estimate", "pev"]].T, [estimates, errors.diagonal()], atol=1e-8)


def test_the_low_rank_system_gives_the_analysis_of_another():
    (fit, *_), other = fitted("low-rank"), jb.fit(data=DATA, **FACTORS)
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-7)
    assert_allclose(fit.means("env").iloc[:, 1:], other.means("env").iloc[:, 1:], rtol=1e-4)
    assert_allclose(fit.studentized_residuals, other.studentized_residuals, atol=1e-4)
    assert_allclose(fit.blups("env:rep")["pev"], other.blups("env:rep")["pev"], rtol=1e-4)


@pytest.mark.parametrize("by", [None, "zone", "env"])
@pytest.mark.parametrize("name", ["low-rank", "unrelated", "related"])
def test_the_means_of_a_random_genotype(name, by):
    fit, G, V = fitted(name)
    shares = {None: np.ones((1, 6)) / 6, "zone": scipy.linalg.block_diag([1 / 2] * 2, [1 / 4] * 4), "env": np.eye(6)}[
        by
    ]
    if name != "low-rank" and by != "env":  # the interactions are a sample, and are left out
        G = np.kron(KINSHIP if name == "related" else np.eye(24), np.full((6, 6), fit.variances["gen"]))
    M = np.concatenate([np.kron(np.eye(24), row) for row in shares])
    estimates, errors = totals(V, M @ G @ Z.T, M @ G @ M.T, np.repeat(shares, 24, 0))
    found = fit.means("gen", by)
    assert found["gen"].tolist() == LINES * len(shares)
    assert_allclose(found[["estimate", "std_error"]].T, [estimates, errors.diagonal() ** 0.5], atol=1e-7)


@pytest.mark.parametrize("name", ["low-rank", "related"])
def test_the_heritability_in_each_environment(name):
    fit, G, V = fitted(name)
    errors, expected = totals(V, G @ Z.T, G, np.zeros((144, 6)))[1], []
    for site in range(6):
        grown = np.unique(_cells[_cells % 6 == site])
        centring = np.eye(len(grown)) - 1 / len(grown)
        error, prior = ((centring * each[np.ix_(grown, grown)]).sum() for each in (errors, G))
        expected.append(1 - error / prior)
    assert fit.heritability("gen", by="env").to_dict() == pytest.approx(dict(zip(SITES, expected, strict=True)))


@pytest.mark.parametrize("name", ["low-rank", "factored"])
def test_the_summaries_of_the_factors(name):
    fit, _, V = fitted(name)
    found, within = fit.factor_analysis("gen"), fit.covariance("gen").to_numpy()
    loadings = found.loadings.to_numpy()
    assert_allclose(loadings @ loadings.T + np.diag(found.specific), within, atol=1e-10)
    squares = loadings.T @ loadings
    assert abs(squares[0, 1]) < 1e-10 < squares[1, 1] < squares[0, 0] and (loadings.mean(0) > 0).all()
    assert_allclose(found.explained, 1 - found.specific / within.diagonal())
    with_effects = np.kron(KINSHIP if name == "factored" else np.eye(24), loadings.T)
    scores = (with_effects @ Z.T @ oracle.projector(V, X) @ Y).reshape(24, 2)
    rmsd = np.abs(scores[:, 1]) * np.sqrt((loadings[:, 1] ** 2).mean())
    assert_allclose(found.scores, np.column_stack([scores, loadings[:, 0].mean() * scores[:, 0], rmsd]), atol=1e-8)
    drawn = jb.plots.genetic_correlations(found)
    order = [label.get_text() for label in drawn.get_xticklabels()]
    assert_allclose(drawn.images[0].get_array(), found.correlations.loc[order, order])
    assert_allclose(jb.plots.performance(found).collections[0].get_offsets(), found.scores.iloc[:, [3, 2]])


@pytest.mark.parametrize("environment", [None, "env"])
def test_each_fold_is_predicted_by_a_fit_without_it(environment):
    options = {"formula": "y ~ env + (1|gen)", "kinship": {"gen": KINSHIP}}
    fit = jb.fit(data=DATA, **options)
    found = jb.cross_validate(fit, "gen", folds=3, environment=environment)
    names, table = ["gen", "env"] if environment else ["gen"], found.predictions
    left_out, folds = table[table["fold"] == 2], DATA.merge(table, "left", names)["fold"]
    effects = jb.fit(data=DATA[folds != 2], **options).blups("gen").set_index("gen")["estimate"]
    assert_allclose(left_out["predicted"], effects[left_out["gen"]], atol=1e-6)
    assert_allclose(table["observed"], fit.marginal_residuals.groupby([DATA[each] for each in names]).mean())
    assert found.folds["correlation"][1] == pytest.approx(left_out["observed"].corr(left_out["predicted"]))
    assert found.predictive_ability > 0.3


@pytest.mark.slow
def test_a_factor_analytic_model_is_validated_in_one_batch():
    found = jb.cross_validate(fitted("low-rank")[0], "gen", folds=4, environment="env")
    assert found.folds["converged"].all() and found.predictive_ability > 0.6


def test_what_has_no_meaning_is_refused():
    fit = fitted("unrelated")[0]
    for job, message in [
        (lambda: jb.cross_validate(fit, "gen"), "Nothing relates"),
        (lambda: jb.cross_validate(fit, "gen", 1, environment="env"), "folds is 1"),
        (lambda: fit.factor_analysis("gen"), "factor-analytic"),
        (lambda: fit.means("gen", letters=True), "predictions"),
        (lambda: fit.means("gen", by="year"), "column of the model"),
    ]:
        with pytest.raises(jb.JaxblockError, match=message):
            job()


@pytest.mark.parametrize(
    ("rank", "criterion"),
    [(1, 7490.994), *(pytest.param(*each, marks=pytest.mark.slow) for each in [(2, 7013.378), (3, 6607.949)])],
)
def test_the_103_environments_of_george_wheat(rank, criterion):
    plots = trials.shared("george.wheat").dropna(subset="yield")
    plots = plots.assign(env=plots["year"].astype(str) + plots["loc"], y=plots["yield"] / 1000)
    cells = plots.groupby(["gen", "env"])["y"].agg(y="mean", weight=lambda each: 4 * len(each)).reset_index()
    options = {"weights": "weight", "hold": {"residual": 1}, "covariance": {"gen": f"fa({rank})"}}
    fit = jb.fit("y ~ env + (0 + env|gen)", cells, **options)
    assert fit.converged and fit.reml_criterion < criterion + 1e-3
    assert fit.reml_criterion == pytest.approx(criterion_by_genotype(cells, fit.covariance("gen")), abs=1e-5)


def criterion_by_genotype(cells, genetic):
    """From a dense covariance matrix for each genotype."""
    columns = np.c_[pd.get_dummies(cells["env"]), cells["y"]].astype(float)
    log_det, products = 0, 0
    for _, own in cells.groupby("gen"):
        V = genetic.loc[own["env"], own["env"]].to_numpy() + np.diag(1 / own["weight"])
        log_det += np.linalg.slogdet(V)[1]
        products += columns[own.index].T @ np.linalg.solve(V, columns[own.index])
    pivots = np.linalg.cholesky(products).diagonal() ** 2
    return log_det + np.log(pivots[:-1]).sum() + pivots[-1] + (len(cells) - len(genetic)) * np.log(2 * np.pi)
