import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.classical import shah_variance_ratio, shah_verdict
from jaxblock.core.moments import shah
from jaxblock.model.design import model_of
from tests.classical.block_oracle import differences, from_blocks, residual_projector, with_response
from tests.oracle import indicators

BIB = jb.layouts.bib(treatments=7, block_size=3, seed=0)
LATTICE = jb.layouts.square_lattice(treatments=16, replicates=2, seed=0)
# Regular group divisible: groups {0, 4}, {1, 5}, ... never meet.
DIVISIBLE = from_blocks([[i % 8, (i + 1) % 8, (i + 3) % 8] for i in range(8)])


def linked(blocks):
    """The dual of all pairs of blocks."""
    pairs = list(itertools.combinations(range(blocks), 2))
    return from_blocks([[t for t, pair in enumerate(pairs) if block in pair] for block in range(blocks)])


@pytest.mark.parametrize(
    ("layout", "p", "e0", "c", "ratios"),
    [
        (BIB, 6, 8, 3.5, [0.815011, 0.909204, 0.978141, 0.997746]),
        (LATTICE, 6, 9, 1, [0.580310, 0.738407, 0.910408, 0.989007]),
    ],
)
def test_the_exact_variance(layout, p, e0, c, ratios):
    assert_allclose(shah_variance_ratio([1, 2, 5, 20], p=p, e0=e0, c=c), ratios, atol=5e-7, rtol=0)
    assert shah_variance_ratio(np.inf, p=p, e0=e0, c=c) == 1
    verdict = shah_verdict(layout, replicate="rep" if "rep" in layout else None)
    assert_allclose([verdict.e0, *verdict.roots.loc[1, ["p", "c"]]], [e0, p, c])
    assert verdict.class_d1 and verdict.uniformly_better
    assert_allclose(verdict.variance_ratio(verdict.contrasts.iloc[0], [1, 2, 5, 20]), ratios, atol=5e-7, rtol=0)


def test_theorem_3_1_is_the_condition_for_the_ratio_to_stay_below_one():
    rho = np.geomspace(1, 1e5, 300)
    for p, e0 in itertools.product(range(3, 14), range(1, 14)):
        assert (shah_variance_ratio(rho, p=p, e0=e0, c=2.0).max() <= 1) == ((p - 4) * (e0 - 2) >= 8), (p, e0)


class Paper:
    """Section 2, in the paper's own terms."""

    def __init__(self, data):
        X, Z, y = indicators(data, "treatment"), indicators(data, "block"), data["y"].to_numpy()
        N = X.T @ Z
        (self.v, b), self.r, self.k = N.shape, N[0].sum(), N[:, 0].sum()
        self.T, B, r, k = X.T @ y, Z.T @ y, self.r, self.k
        phi, vectors = np.linalg.eigh(N @ N.T)
        self.phi, self.vectors, Q = phi[:-1], vectors[:, :-1], self.T - N @ B / k
        self.a0, self.a1 = np.sqrt(r - self.phi / k), np.sqrt(self.phi / k)
        self.x0, self.x1 = Q @ self.vectors / self.a0, B @ N.T @ self.vectors / np.sqrt(k * self.phi)
        self.z, self.c = self.x0 - self.a0 * self.x1 / self.a1, (r * k - self.phi) / self.phi
        self.e0, self.S0 = b * (k - 1) - self.v + 1, y @ residual_projector(X, Z) @ y
        self.intra, self.inter = self.vectors @ (self.x0 / self.a0), self.vectors @ (self.x1 / self.a1)
        alike = np.abs(differences(self.phi)) < 1e-9
        self.p, self.Z = alike.sum(1), alike @ self.z**2
        self.rho = np.maximum((self.e0 * self.Z / (self.p * self.S0) - 1) / self.c, 1)  # (3.3)
        combined = (self.rho * self.a0 * self.x0 + self.a1 * self.x1) / (self.rho * self.a0**2 + self.a1**2)  # (2.9)
        self.combined = self.vectors @ np.where(self.p > 2, combined, self.x0 / self.a0)


@pytest.mark.parametrize("sd", [0, 2])
@pytest.mark.parametrize("layout", [BIB, DIVISIBLE, from_blocks([[i, (i + 1) % 6, (i + 3) % 6] for i in range(6)])])
def test_recover_follows_the_paper(layout, sd):
    data = with_response(layout, 3, sd)
    paper, result = Paper(data), jb.recover(data, "y", "treatment", method="shah")
    assert_allclose(differences(result.combined["estimate"]), differences(paper.combined), atol=1e-10)
    assert_allclose(differences(result.inter["estimate"]), differences(paper.inter), atol=1e-10)
    for root in result.roots.itertuples():
        at = np.argmin(np.abs(paper.c - root.c))
        assert_allclose([root.c, root.p, root.rho], [paper.c[at], paper.p[at], paper.rho[at] if root.p > 2 else np.nan])
        errors = [result.contrast(paper.vectors[:, at], each)["std_error"][0] for each in ("combined", "intra")]
        expected = shah_variance_ratio(root.rho, p=root.p, e0=paper.e0, c=root.c) if root.p > 2 else 1
        assert_allclose([(errors[0] / errors[1]) ** 2, root.variance_ratio], expected)


def test_the_short_formulae_for_z_and_for_yates_rho():
    data = with_response(BIB, 0)
    paper = Paper(data)
    c, r, k, v = paper.c[0], paper.r, paper.k, paper.v
    unadjusted = paper.T @ paper.T / r - paper.T.sum() ** 2 / len(data)
    Z = c * (1 + c) * (unadjusted - (2 * paper.T - r * paper.intra) @ paper.intra)  # (4.1)
    assert_allclose(jb.recover(data, "y", "treatment", method="shah").rho, (Z * 8 / (6 * paper.S0) - 1) / c)

    data = with_response(DIVISIBLE, 0)
    paper, (r, k, v) = Paper(data), (3, 3, 8)
    R = paper.e0 * k * (paper.phi @ paper.z**2 / (r * k)) / (v * (r - 1) * paper.S0) - (v - k) / (v * (r - 1))  # (4.7)
    assert_allclose(jb.recover(data, "y", "treatment", method="yates").rho, R)
    d = (paper.intra - paper.inter).reshape(2, 4)
    Z, c = (r * k - r) / k * ((d - d.mean(0)) ** 2).sum(), (r * k - r) / r  # (5.2), with λ₁ = 0
    root = jb.recover(data, "y", "treatment", method="shah").roots.iloc[0]
    assert_allclose([root["c"], root["rho"]], [c, (paper.e0 * Z / (4 * paper.S0) - 1) / c])


def test_linked_blocks_make_shahs_estimator_yates():
    data = with_response(linked(6), 0)
    results = [jb.recover(data, "y", "treatment", method=method) for method in ("shah", "yates")]
    assert_allclose(*(each.variances for each in results))
    assert_allclose(*(each.combined["estimate"] for each in results))


@pytest.mark.parametrize(
    ("layout", "rho", "loses"),
    [(BIB, 2, False), (DIVISIBLE, 3, False), (linked(4), 15, True), (linked(5), 30, True), (linked(6), 8, False)],
)
def test_by_simulation(x64, layout, rho, loses):
    verdict, rng = shah_verdict(layout), np.random.default_rng(0)
    X, Z = indicators(layout, "treatment"), indicators(layout, "block")
    design = jb.Design.from_formula("~ 0 + treatment + (1 | block)", layout, "treatment")
    contrasts, size = verdict.contrasts.loc[1].to_numpy(), 300_000
    errors = rng.normal(size=(size, len(X)))
    responses = errors + rng.normal(0, np.sqrt((rho - 1) / Z[:, 0].sum()), (size, Z.shape[1])) @ Z.T

    def combined(y):
        return contrasts @ model_of(design).fixed.coefficients(
            shah.shah_effects(model_of(design), model_of(design).system(), y)
        )

    found = np.asarray(jax.jit(jax.vmap(combined))(responses))
    intra = responses @ (contrasts @ np.linalg.pinv(residual_projector(Z) @ X, rcond=1e-10)).T
    added = (found**2 - intra**2).mean(1) / (intra**2).mean()
    error = added.std() / np.sqrt(size)
    assert abs(1 + added.mean() - verdict.variance_ratio(contrasts[0], rho)) < 4 * error
    assert (added.mean() if loses else -added.mean()) > 4 * error
    assert np.abs(found.mean(0)).max() < 4 * found.std() / np.sqrt(size)


def test_verdicts_on_the_designs_of_section_4():
    assert [shah_verdict(linked(b)).uniformly_better for b in (4, 5, 6, 7)] == [False, False, True, True]
    pairs = [from_blocks(itertools.combinations(range(v), 2)) for v in (5, 6)]
    assert [shah_verdict(each).uniformly_better for each in pairs] == [False, True]
    for replicates, expected in ((2, False), (3, True)):
        verdict = shah_verdict(jb.layouts.square_lattice(treatments=9, replicates=replicates, seed=0), replicate="rep")
        assert verdict.class_d1 and verdict.uniformly_better == expected
        assert not verdict.improves(verdict.contrasts.iloc[-1])  # it has no inter-block information


def test_verdicts_on_the_designs_of_section_5():
    layout = from_blocks([[i % 15, (i + 1) % 15, (i + 3) % 15, (i + 7) % 15] for i in range(15)])
    verdict = shah_verdict(layout)
    assert verdict.design.parameters["type"] == "regular" and not verdict.class_d1 and not verdict.uniformly_better
    assert verdict.roots[["p", "phi", "contrasts"]].to_numpy().tolist() == [
        [10, 4, "within groups"],
        [4, 1, "between groups"],
    ]
    assert verdict.improves({0: 1, 5: -1}) and not verdict.improves({0: 1, 1: -1})
    assert "uniformly better" in repr(verdict) and "<table" in verdict._repr_html_()

    # Groups of 7 and 3, which meet once and twice within and once between.
    layout = from_blocks([*itertools.combinations(range(10), 2), (7, 8), (7, 9), (8, 9)])
    verdict = shah_verdict(layout)
    assert verdict.improves({0: 1, 6: -1}) and not verdict.improves({7: 1, 8: -1})
    assert verdict.variance_ratio({7: 1, 8: -1}, 2) == pytest.approx(1)
    assert verdict.roots.set_index("p").at[6, "contrasts"] == "within {0, 1, 2, 3 and 3 more}"


def test_refusals():
    data, apart = with_response(BIB, 0), with_response(from_blocks(["AB", "AB", "CD", "CD"]), 0)
    cycle = with_response(from_blocks(["AB", "BC", "CD", "DE", "EA"] * 2), 0)
    for call, message in [
        (lambda: jb.recover(data[1:], "y", "treatment", method="shah"), "one size"),
        (lambda: jb.recover(cycle, "y", "treatment", method="shah"), "multiplicity"),
        (lambda: jb.recover(apart, "y", "treatment", method="shah"), "disconnected"),
        (lambda: jb.recover(data, "y", "treatment", method="shah", negative=True), "negative="),
        (lambda: jb.recover(data.assign(c=np.arange(21) % 3), "y", "treatment", ("block", "c"), None, "shah"), "one f"),
        (lambda: shah_verdict(data[1:]), "one size"),
        (lambda: shah_verdict(apart), "disconnected"),
        (lambda: shah_verdict(from_blocks(["AB", "BC"])), "intra-block error"),
        (lambda: shah_verdict(BIB).improves([1] * 7), "add up to zero"),
        (lambda: shah_variance_ratio(0.5, p=6, e0=8, c=1), "at least 1"),
        (lambda: shah_variance_ratio(2, p=2, e0=8, c=1), "p above 2"),
    ]:
        with pytest.raises(jb.JaxblockError, match=message):
            call()
