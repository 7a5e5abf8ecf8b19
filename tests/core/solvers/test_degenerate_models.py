"""One model has one answer, also where it is degenerate. Data are simulated unless they are named."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from benchmarks.spatial_optimum import COLS, ROWS, field
from tests import oracle, trials

BLOCKS = np.repeat(np.arange(5), [12, 12, 1, 1, 1])


@functools.cache
def with_two_maxima():
    """Responses whose profile likelihood, on a fine grid, has two peaks that differ; and the height of the higher."""
    K = np.linalg.svd(np.ones((27, 1)))[0][:, 1:]
    eigenvalues, vectors = np.linalg.eigh(K.T @ (BLOCKS[:, None] == BLOCKS) @ K)
    variances = 1 + np.append(0, np.geomspace(1e-3, 1e3, 4000))[:, None] * eigenvalues.clip(0)
    rng, found = np.random.default_rng(0), []
    while len(found) < 8:
        y = rng.normal(size=27) + rng.normal(size=5)[BLOCKS]
        scale = ((y @ K @ vectors) ** 2 / variances).mean(1)
        profile = -(np.log(variances).sum(1) + 26 * (np.log(2 * np.pi * scale) + 1)) / 2
        peaks = profile[np.diff(np.sign(np.diff(profile, prepend=-np.inf, append=-np.inf))) < 0]
        found += [(y, peaks.max())] * bool(len(peaks) == 2 and np.ptp(peaks) > 0.02)
    return found


FOUNDERS = {"block": pd.DataFrame({"id": range(1, 6), "sire": 0, "dam": 0})}


@pytest.mark.parametrize(
    "options", [{"algebra": each} for each in ("bordered", "general", "sparse")] + [{"pedigree": FOUNDERS}]
)
def test_one_term_ends_at_the_higher_maximum_on_every_system(options):
    responses, highest = map(np.array, zip(*with_two_maxima(), strict=True))
    fits = [jb.fit("y ~ (1|block)", {"block": 1 + BLOCKS, "y": y}, **options) for y in responses]
    assert_allclose([fit.loglik for fit in fits], highest, atol=1e-5)
    assert_allclose(jb.fit_batch(fits[0].design, responses).loglik, highest, atol=1e-5)


def test_and_with_thousands_of_levels():
    """Each copy has a mean of its own, so the likelihood is that of one copy times their number."""
    copy = np.arange(300).repeat(27)
    for y, highest in with_two_maxima():
        fit = jb.fit(
            "y ~ copy + (1|block)",
            {"copy": copy, "block": 5 * copy + np.tile(BLOCKS, 300), "y": np.tile(y, 300)},
            "copy",
        )
        assert fit.loglik / 300 == pytest.approx(highest, abs=1e-5)


def test_a_correlation_of_one_is_a_boundary_everywhere():
    data = trials.oats()
    fit = jb.fit("yield ~ Variety + nitro + (1 + nitro|Block) + (1|Block:Variety)", data)
    batch = jb.fit_batch(fit.design, data[["yield"]].T, means="Variety")
    assert fit.status == batch.status[0] == jb.Status.BOUNDARY
    row = fit.components.loc["cor(Block)[Intercept,nitro]"]
    assert (
        row["estimate"] == pytest.approx(1, abs=1e-12) and row["note"] == "at its bound" and np.isnan(row["std_error"])
    )
    assert_allclose(batch.means["Variety"].std_error[0], fit.means("Variety")["std_error"], rtol=1e-7)


@pytest.mark.parametrize("algebra", [None, "dense", "bordered", "general", "sparse"])
def test_a_residual_variance_of_zero(algebra):
    data = {"gen": [*"ABBCBC"], "block": [*"PPQRSS"], "y": [0.5, 1.7, 2.8, 2.8, 0.3, 1.9]}
    fit = jb.fit("y ~ gen + (1|block)", data, algebra=algebra)
    want = jb.fit("y ~ gen + (1|block)", data)
    batch = jb.fit_batch(fit.design, [data["y"]], anova=True)
    assert fit.status == batch.status[0] == jb.Status.BOUNDARY
    assert_allclose(fit.variances, [want.variances["block"], 0], atol=1e-4)
    anova, pairs = fit.anova(), fit.pairs("gen")
    assert anova[["F", "den_df", "p_value"]].isna().all(axis=None) and np.isnan(batch.anova["gen"].F).all()
    assert pairs[["std_error", "df", "p_value"]].isna().all(axis=None) and pairs["estimate"].notna().all()
    assert pd.concat([anova["note"], pairs["note"]]).str.contains("the residual variance is 0").all()
    assert fit.means("gen")["std_error"].gt(0.1).all()


def test_two_traits_without_block_variance():
    rng, block = np.random.default_rng(0), np.arange(40) // 5
    data = pd.DataFrame(rng.normal(size=(40, 2)), columns=["a", "b"])
    data = (data - 0.8 * data.groupby(block).transform("mean")).assign(block=block)
    table = jb.fit("cbind(a, b) ~ (1|block)", data).components
    assert table.loc[["block[a]", "block[b]"], ["estimate", "note"]].to_numpy().tolist() == [[0, "at its bound"]] * 2
    assert table.loc["cor(block)[a,b]", ["estimate", "std_error"]].isna().all()
    assert_allclose(table.loc[["residual[a]", "residual[b]"], "estimate"], data[["a", "b"]].var(), rtol=1e-6)


@pytest.mark.parametrize("ratio", [1e6, 1e8, 1e10])
def test_a_huge_variance_that_the_design_eliminates(ratio):
    rng, (row, col) = np.random.default_rng(1), np.divmod(np.arange(36), 6)
    noise, effects = rng.normal(size=36) + rng.normal(size=6)[row], rng.normal(size=6)[col]

    def figures(ratio):
        data = {"row": row, "col": col, "gen": (row + col) % 6, "y": noise + ratio**0.5 * effects}
        fit = jb.fit("y ~ gen + (1|row) + (1|col)", data, "gen")
        return fit.anova()["F"].item(), fit.sed("gen").mean

    if ratio < 1e7:
        assert_allclose(figures(ratio), figures(1e4), rtol=1e-3)
    else:
        with pytest.warns(jb.JaxblockWarning, match="variance of col is about .* Make that term fixed"):
            figures(ratio)


DATA = oracle.unbalanced_trial(1)
CODES = {name: pd.factorize(DATA[name])[0] for name in ("gen", "a")}


def block_variances(weights, responses):
    design = jb.Design.from_codes({"gen": CODES["gen"]}, {"a": CODES["a"]}, weights=weights)
    solutions = jax.vmap(lambda y: jb.solve(design, y))(responses)
    return jnp.where(solutions.converged, solutions.params[:, 0], 0).sum()


def test_a_failed_row_spoils_no_gradient(x64):
    y, weights = DATA["y"].to_numpy(), DATA["w"].to_numpy()
    with_failures = jax.grad(block_variances)(weights, np.array([y, np.ones(48), np.where(y > 12, np.inf, y)]))
    assert_allclose(with_failures, jax.grad(block_variances)(weights, np.array([y, y, y])) / 3, rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_no_gradient_in_float32(unit):
    design, y = jb.Design.from_formula("~ gen + (1|a) + (1|b)", DATA), DATA["y"].to_numpy()
    gradient = jax.grad(lambda y: jb.solve(design, y).params[0])
    with jax.enable_x64():
        want = gradient(y)
    assert_allclose(gradient(np.float32(unit * y)) / unit, want, atol=1e-3 * np.abs(want).max())


@pytest.mark.parametrize(("seed", "highest"), [(19, -413.64575), (68, -365.48332), (128, -398.91191)])
def test_the_highest_maximum_of_a_field_with_a_nugget(seed, highest):
    """The best of 32 starts. Two are at a negative correlation, and a step without the curvature of V passes one."""
    data = pd.DataFrame({"row": np.repeat(range(ROWS), COLS), "col": np.tile(range(COLS), ROWS), "y": field(seed)})
    fit = jb.fit("y ~ (1|row) + (1|col)", data, residual="ar1(col):ar1(row) + nugget")
    assert fit.loglik == pytest.approx(highest, abs=1e-4)


def test_a_correlation_may_start_at_zero():
    data = pd.DataFrame({"row": np.repeat(range(ROWS), COLS), "col": np.tile(range(COLS), ROWS), "y": field(0)})[:60]
    usual, from_zero = (jb.fit("y ~ 1", data, residual="ar1(col):ar1(row)", start=x) for x in (None, [0, 0, 1]))
    assert_allclose(from_zero.params, usual.params, rtol=1e-6)
    held = jb.fit("y ~ 1", data, residual="ar1(col):ar1(row)", hold={"ar1(col)": 0})
    plain = jb.fit("y ~ 1", data, residual="id(col):ar1(row)")
    assert_allclose(held.components["std_error"][1:], plain.components["std_error"], rtol=1e-5)
