"""Each recipe of docs/architecture.md, followed: one class and one line give a new part the whole analysis."""

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import jaxblock as jb
from jaxblock.core.covariance.relationships.protocol import SparseInverse
from jaxblock.core.covariance.relationships.sparse import SparseRelationship
from jaxblock.core.covariance.structure import BaseStructure, Parameter
from jaxblock.core.families import names
from jaxblock.core.families.family import BaseFamily, is_count
from jaxblock.core.linalg.arrays import STATIC, namespace, pytree
from jaxblock.core.linalg.effects import cross, times, totals
from jaxblock.core.solvers import methods
from jaxblock.core.solvers.bounds import bounded_minimum
from jaxblock.core.solvers.solver import Proposal, Solver
from jaxblock.core.systems import choice
from jaxblock.core.systems.equations.system import IndependentResiduals
from jaxblock.core.systems.plot_plans import PlotPlan
from jaxblock.model import term_structures
from jaxblock.model.relatives.labelled import Relatives
from tests import oracle


@pytest.fixture
def trial():
    """Simulated: twelve genotypes in two plots at each of three sites."""
    rng = np.random.default_rng(3)
    gen, site, _ = np.indices((12, 3, 2)).reshape(3, -1)
    effects = rng.normal(size=(12, 3)).cumsum(1)[gen, site]
    y = site + effects + rng.normal(size=72)
    counts = rng.geometric(1 / (1 + np.exp(1 + rng.normal(size=12)[gen]))) - 1
    return pd.DataFrame({"gen": gen, "site": np.array([*"ABC"])[site], "y": y, "count": counts})


@pytree
class Serial(BaseStructure):
    """One variance, and a correlation that decays from column to column."""

    labels: tuple[str, ...] = field(metadata=STATIC)

    @property
    def parameters(self):
        return {"variance": Parameter(kind="variance"), "rho": Parameter(0.3, -0.99, 0.99)}

    def matrix(self, values):
        order = np.arange(len(self.labels))
        powers = namespace(values).stack([values[1] ** lag for lag in order.tolist()])
        return values[0] * powers[np.abs(order[:, None] - order)]


def test_a_structure(trial, monkeypatch):
    monkeypatch.setitem(term_structures.AMONG_COLUMNS, "serial", Serial)
    fit = jb.fit("y ~ site + (0 + site | gen)", trial, covariance={"gen": "serial"})

    X = oracle.indicators(trial, "site")
    lags = np.abs(X.argmax(1)[:, None] - X.argmax(1))

    def covariance(params):
        return params[0] * oracle.same(trial, "gen") * params[1] ** lags + params[2] * np.eye(72)

    best = scipy.optimize.minimize(
        lambda params: -oracle.loglik(covariance(params), X, trial["y"].to_numpy()),
        [1, 0.3, 1],
        bounds=[(0.01, 9), (-0.9, 0.99), (0.01, 9)],
        tol=1e-13,
    )
    np.testing.assert_allclose(fit.params, best.x, rtol=1e-4)
    means, vcov = oracle.gls(covariance(fit.params), X, trial["y"].to_numpy())
    table = fit.means("site", ddf="asymptotic")
    np.testing.assert_allclose(table[["estimate", "std_error"]].T, [means, np.sqrt(vcov.diagonal())], rtol=1e-8)


@pytree
class Diagonal(SparseRelationship):
    """Unrelated individuals with known, unequal variances."""

    variances: np.ndarray

    @property
    def diagonal(self):
        return self.variances

    @property
    def inverse(self):
        each = np.arange(self.size)
        return SparseInverse(each, each, 1 / self.variances, namespace(self).log(self.variances).sum())

    def times(self, vectors):
        return self.variances[:, None] * vectors

    def root_times(self, vectors):
        return self.variances[:, None] ** 0.5 * vectors


def test_a_relationship(trial):
    variances = np.linspace(0.5, 2, 13)  # the last individual has no plot
    relatives = Relatives(Diagonal(variances), pd.Index(range(13)), "diagonal")
    fit = jb.fit("y ~ site + (1 | gen)", trial, kinship={"gen": relatives})
    dense = jb.fit("y ~ site + (1 | gen)", trial, kinship={"gen": pd.DataFrame(np.diag(variances))})
    assert fit.design.algebra == "sparse" != dense.design.algebra
    np.testing.assert_allclose(fit.params, dense.params, rtol=1e-6)
    columns = ["estimate", "pev"]
    np.testing.assert_allclose(fit.blups("gen")[columns], dense.blups("gen")[columns], atol=1e-6)


class Geometric(BaseFamily):
    name, links, support = "geometric", ("log",), "a whole number from 0"

    def log_density(self, y, trials, eta, values):
        return y * eta - (y + 1) * jnp.logaddexp(0, eta)

    def is_possible(self, y, trials):
        return is_count(y)

    def starting_predictor(self, y, trials):
        return self.link.predictor(y + 0.5)

    def moments(self, trials, eta, values):
        mean = self.link.mean(eta)
        return mean, mean * (1 + mean)

    def draw(self, key, trials, eta, values):
        return jax.random.geometric(key, jax.nn.sigmoid(-eta)).astype(eta.dtype) - 1


def test_a_family(trial, monkeypatch):
    monkeypatch.setitem(names.FAMILIES, "geometric", Geometric)
    fit = jb.fit("count ~ 1 + (1 | gen)", trial, family="geometric", quadrature=25)

    effects = np.linspace(-8, 8, 801)

    def loglik(params):
        """By the trapezoid rule over each genotype's effect."""
        chances = 1 / (1 + np.exp(params[1] + np.sqrt(params[0]) * effects))
        of_plots = scipy.stats.geom.logpmf(trial[["count"]].to_numpy() + 1, chances)
        integrands = np.exp(oracle.indicators(trial, "gen").T @ of_plots) * scipy.stats.norm.pdf(effects)
        return np.log(np.trapezoid(integrands, effects)).sum()

    best = scipy.optimize.minimize(lambda params: -loglik(params), [1, 1], bounds=[(0.01, 9), (-3, 3)], tol=1e-13)
    np.testing.assert_allclose([*fit.params, fit.loglik], [*best.x, -best.fun], rtol=1e-4)
    assert fit.simulate(200).mean() == pytest.approx(np.exp(best.x[1] + best.x[0] / 2), rel=0.15)


class Blended(Solver):
    def propose(self, local, box, memory):
        target = bounded_minimum(local.gradient, (local.expected + local.average) / 2, box)
        return Proposal(target, local.gradient @ (box.point - target), newton=False)


def test_a_solver(trial, monkeypatch):
    monkeypatch.setitem(methods.NAMED, "blended", Blended)
    formula = "y ~ site + (1 | gen) + (1 | gen:site)"
    fit = jb.fit(formula, trial, solver="blended")
    np.testing.assert_allclose(fit.params, jb.fit(formula, trial).params, rtol=1e-6)
    batch = jb.fit_batch(fit.design, [trial["y"]], "blended")
    np.testing.assert_allclose(batch.params[0], fit.params, rtol=1e-6)


@pytree
class WholeEquations(IndependentResiduals):
    """Eliminates nothing, so every effect is in the dense block."""

    @property
    def evaluation_size(self):
        return len(self.dense_columns) ** 2

    def _eliminate(self, values, fixed, invert):
        precisions = self._precisions(values.residual)
        return jnp.log(values.residual).sum(), (), cross(self.all_effects, self.all_effects, precisions)

    def project(self, values, factor, vector):
        precisions = self._precisions(values.residual)
        solution = self._solve_dense(values.terms, factor, totals(self.all_effects, precisions * vector))
        return precisions * (vector - times(self.all_effects, solution))


@pytree
class WholePlan(PlotPlan):
    in_dense: tuple[bool, ...] = field(metadata=STATIC)

    def name(self, model):
        return "whole"

    def build(self, model, constants):
        return WholeEquations(constants.least_squares, model.covariance, constants.log_gram, np.array(True), self)


def test_a_system(trial, monkeypatch):
    def at_no_cost(model, grouping):
        effects = model.fixed.effects + model.covariance.effects
        return [(0.0, lambda: WholePlan((True,) * len(effects)))]

    formula, unbalanced = "y ~ site + (1 | gen) + (1 | gen:site)", trial.drop(index=[0, 1, 9, 40])
    usual = jb.fit(formula, unbalanced)
    monkeypatch.setattr(choice, "_bordered", at_no_cost)
    fit = jb.fit(formula, unbalanced, algebra="bordered")
    assert fit.design.algebra == "whole" != usual.design.algebra
    np.testing.assert_allclose([*fit.params, fit.loglik], [*usual.params, usual.loglik], rtol=1e-6)
    pd.testing.assert_frame_equal(fit.means("site"), usual.means("site"), rtol=1e-6)
    pd.testing.assert_frame_equal(fit.blups("gen"), usual.blups("gen"), rtol=1e-6)
