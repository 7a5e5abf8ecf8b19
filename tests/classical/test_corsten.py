import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests.classical import block_oracle
from tests.classical.block_oracle import difference_variances, residual_projector, with_response
from tests.oracle import gls, indicators
from tests.trials import shared

LAYOUTS = {
    "simple, 2 + 1": lambda: jb.layouts.square_lattice(treatments=16, classifications=[0, 0, 1], seed=1),
    "complete set, one repeated": lambda: jb.layouts.square_lattice(
        treatments=9, classifications=[0, 1, 2, 3, 1], seed=2
    ),
    "order 6": lambda: jb.layouts.square_lattice(treatments=36, classifications=[0, 1, 2, 2], seed=3),
    "square, rows apart from columns": lambda: jb.layouts.lattice_square(
        treatments=16, classifications=[(0, 1), (2, 3), (0, 3)], seed=4
    ),
    "square, used both ways": lambda: jb.layouts.lattice_square(
        treatments=9, classifications=[(0, 1), (2, 3), (1, 2), (0, 3)], seed=5
    ),
}


class Case:
    def __init__(self, name):
        if name == "cochran.lattice":
            self.data = shared(name).rename(columns={"trt": "treatment"})
        else:
            self.data = with_response(LAYOUTS[name](), 0).sample(frac=1, random_state=0)
            self.data["treatment"] = self.data["treatment"].astype(str).str[1:].astype(int)
        self.block = ("block",) if "block" in self.data else ("row", "col")
        self.lattice, self.y = jb.classical.lattice(self.data, block=self.block), self.data["y"].to_numpy()
        self.T, self.S = indicators(self.data, "treatment"), indicators(self.data, "rep")
        self.Zs = [indicators(self.data, "rep", name) for name in self.block]


@pytest.fixture(scope="module", params=[*LAYOUTS, "cochran.lattice"])
def case(request):
    return Case(request.param)


@pytest.mark.parametrize("random", [False, True])
def test_effects_factors_and_canonical_values_equal_dense_gls(case, random):
    count, n = case.T.shape[1], len(case.y)
    variances = [*[1.3, 0.4][: len(case.Zs)], 0.7] if random else None
    V = np.eye(n) + (sum(each / 0.7 * Z @ Z.T for each, Z in zip(variances, case.Zs, strict=False)) if random else 0)
    estimates, covariance = gls(V, np.column_stack([case.T, case.S, *([] if random else case.Zs)]), case.y)
    effects, covariance = estimates[:count] - estimates[:count].mean(), covariance[:count, :count]
    assert_allclose(case.lattice.effects(case.y, variances), effects, atol=1e-9)
    assert_allclose(2 * case.lattice.variance_factors(variances), difference_variances(covariance), atol=1e-11)

    spaces, classes = case.lattice.spaces(variances), case.lattice.classifications
    assert spaces["dimension"].sum() == count - 1
    for name in classes:
        contrast = (classes[name] == 1).to_numpy() * 1.0 - (classes[name] == 2).to_numpy()
        information = contrast @ contrast / (contrast @ covariance @ contrast) / case.lattice.replicates
        assert_allclose(1 - spaces.at[name, "canonical_value"], information)


def test_the_split_of_the_treatment_sum_of_squares(case):
    def explained(columns):
        return case.y @ (residual_projector(*case.Zs) - residual_projector(columns, *case.Zs)) @ case.y

    squares, classes = case.lattice.treatment_squares(case.y), case.lattice.classifications
    assert len(squares) == len(case.lattice.spaces())
    assert_allclose(squares.sum(), explained(case.T))
    assert_allclose(squares[: classes.shape[1]], [explained(case.T @ indicators(classes, name)) for name in classes])


def test_mean_squares_start_an_iteration_that_ends_at_reml(case):
    start = case.lattice.mean_square_estimates(case.y)
    assert_allclose(start, block_oracle.yates(np.column_stack([case.T, case.S]), case.Zs, case.y))
    fit, general = case.lattice.fit(case.y), jb.recover(case.data, "y", "treatment", case.block, "rep")
    assert_allclose(fit.history.iloc[0, :-1], np.maximum(start, 0))
    assert (np.diff(fit.history["loglik"]) > -1e-10).all()
    assert_allclose(fit.variances, general.variances, rtol=1e-5)
    means = general.combined["estimate"]
    assert_allclose(case.lattice.effects(case.y, general.variances), means - means.mean(), atol=1e-9)
    factors = case.lattice.variance_factors(general.variances)
    assert_allclose(general.sed().matrix ** 2, 2 * general.variances["residual"] * factors)


def test_formulae_5_6_and_14_as_printed():
    case = Case("complete set, one repeated")
    repeats = case.lattice.spaces()["in_blocks"].to_numpy()
    assert sorted(repeats) == [1, 1, 1, 2]
    for variances, w in ((None, 1), ((1, 2), 1 - 2 / (2 + 3))):
        terms = 1 / (5 - w * repeats)
        assert_allclose(case.lattice.spaces(variances)["variance_factor"], (terms.sum() - terms) / 3)
    adjusted = residual_projector(case.T, case.S) - residual_projector(case.T, *case.Zs)
    assert_allclose([np.trace(adjusted @ case.Zs[0] @ case.Zs[0].T), np.trace(adjusted)], [3 * 2 * 4, 2 * 5])

    spaces = Case("simple, 2 + 1").lattice.spaces().sort_values("in_blocks")
    assert_allclose(spaces["variance_factor"], (1 + np.array([2 / 1 + 1 / 2, 2 / 1, 1 / 2]) / 4) / 3)


def test_section_9s_expectation_fails_where_a_classification_serves_both_ways():
    case = Case("square, used both ways")
    adjusted = residual_projector(case.T, case.Zs[0]) - residual_projector(case.T, *case.Zs)
    assert_allclose(np.trace(adjusted @ case.Zs[1] @ case.Zs[1].T), 17)  # and p(p − 1)(s − 1) = 18


def test_the_estimators_map_over_responses(x64):
    case = Case("square, used both ways")
    responses, lattice = np.random.default_rng(0).normal(size=(3, 36)), case.lattice

    def analysis(y):
        variances = lattice.mean_square_estimates(y)
        return variances, lattice.effects(y, abs(variances)), lattice.treatment_squares(y)

    for found, expected in zip(jax.jit(jax.vmap(analysis))(responses), analysis(responses[1]), strict=True):
        assert_allclose(found[1], expected)


def test_refusals():
    case = Case("simple, 2 + 1")
    confounded = jb.layouts.lattice_square(treatments=9, classifications=[(0, 1), (2, 3)], seed=0)
    first = confounded[confounded["rep"] == confounded["rep"].iloc[0]]
    twice = type(first)({name: [*first[name], *first[name]] for name in first}).assign(rep=np.repeat([1, 2], 9))
    for call, message in [
        (lambda: jb.classical.lattice(case.data[1:]), "A lattice has"),
        (lambda: jb.classical.lattice(twice, block="row"), "A lattice has"),
        (lambda: jb.classical.lattice(twice, block=("row", "col")), "disconnected"),
        (lambda: jb.classical.lattice(confounded, block=("row", "col")).fit(np.arange(18.0)), "degrees of freedom"),
        (lambda: case.lattice.effects(case.y[1:]), "shape"),
        (lambda: case.lattice.effects(case.y * np.nan), "missing plots"),
        (lambda: case.lattice.effects(case.y, (1, 1, 1)), "Give the variances"),
        (lambda: case.lattice.spaces((-1, 1)), "positive variance"),
        (lambda: case.lattice.fit(np.ones(48)), "constant"),
    ]:
        with pytest.raises(jb.JaxblockError, match=message):
            call()
