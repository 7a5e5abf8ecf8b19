"""The figures of a study, against closed forms and against the dense oracle."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxblock as jb
from tests.studies import oracle
from tests.studies.cases import BIB, cheap, figure, near, whole_plots

REPLICATES = 6000
RHO = np.array([1, 2, 5, 20])
TRUE = np.array([0, 0, 0, 1, 1, 2.5, -1]) + 100
NAMES = [f"T{number}" for number in range(1, 8)]
EFFECTS = [f"effect[{name}]" for name in NAMES]


def plots(count):
    """Statistics that hand back the response."""
    return {f"y{plot}": (lambda trial, plot=plot: trial.y[plot]) for plot in range(count)}


def responses(fits):
    return fits.filter(regex=r"^y\d+$").to_numpy(float)


every_plot = functools.partial(
    jb.study,
    {"bib": BIB},
    effects={"mixed": TRUE},
    estimators=["reml", "ml", "yates", "cunningham-henderson", "shah", "intra-block"],
    baseline="intra-block",
    contrasts={"top": {"T6": 1, "T7": -1}},
    statistics=plots(21) | {"error": lambda trial: trial.effects[5] - trial.true_effects[5]},
    keep=True,
)


@pytest.fixture(scope="module")
def complete():
    return every_plot({"block": 4 / 3, "residual": 4}, replicates=REPLICATES)


@pytest.fixture(scope="module")
def fits(complete):
    return complete.fits


@pytest.fixture(scope="module")
def gappy():
    return jb.study(
        BIB,
        {"block": 4 / 3, "residual": 4},
        effects={"mixed": TRUE},
        missing=[1e-15, 0.3, 0.999],
        estimators=["reml", "intra-block"],
        baseline="reml",
        statistics=plots(21) | {"spread": lambda trial: trial.covariance[0, 0]},
        replicates=150,
        keep=True,
    )


def test_shahs_exact_variance_curve():
    """Equation (3.11) for p = 6, e₀ = 8, c = 3.5, relative to the intra-block variance."""
    variances = {"block": 4 * (RHO - 1) / 3, "residual": 4}
    rows = jb.study(BIB, variances, estimators="shah", baseline="intra-block", replicates=20_000).table("efficiency")
    exact = 1 / np.array([0.815011, 0.909204, 0.978141, 0.997746])
    assert (np.abs(rows["estimate"] - exact) < 3.5 * rows["mc_error"]).all()
    assert rows["mc_error"].max() < 0.004


def test_kenward_roger_is_exact_for_whole_plots():
    """Four treatments on three whole plots each, of two plots: F on 3 and 6 degrees of freedom."""
    result, variance = whole_plots(replicates=20_000), (400 + 1 / 2) / 3
    assert near(figure(result, "f_size", effect=0), 0.05)
    assert near(figure(result, "t_size", effect=0), 0.05)
    assert figure(result, "f_size", effect=0)["mc_error"] == pytest.approx(np.sqrt(0.05 * 0.95 / 20_000), rel=0.05)
    power = scipy.stats.ncf.sf(scipy.stats.f.isf(0.05, 3, 6), 3, 6, 50**2 * 0.75 / variance)
    assert near(figure(result, "f_power", effect=50), power)
    power = scipy.stats.ncf.sf(scipy.stats.f.isf(0.05, 1, 6), 1, 6, 50**2 / (2 * variance))
    assert near(figure(result, "t_power", effect=50), power)
    assert figure(result, "f_power", effect=0)["estimate"] == figure(result, "f_size", effect=0)["estimate"]
    assert figure(result, "best_picked", effect=0)["n"] == 0


def test_intra_block_closed_forms(complete):
    labels = {"estimator": "intra-block", "block_variance": 4 / 3}
    variance = 2 * 3 * 4 / 7  # 2kσ²/(λv)
    assert near(figure(complete, "rmse", **labels), np.sqrt(variance))
    assert near(figure(complete, "coverage", "top", **labels), 0.95)
    assert near(figure(complete, "variance_rmse", "residual", **labels), 4 * np.sqrt(2 / 8))
    power = scipy.stats.ncf.sf(scipy.stats.f.isf(0.05, 1, 8), 1, 8, 3.5**2 / variance)
    assert near(figure(complete, "t_power", "top", **labels), power)


def test_known_variances_reach_the_variance_of_the_layout():
    result = cheap(replicates=20_000)
    for block in (0, 1):
        exact = jb.layouts.evaluate(BIB).mean_variance(block=block)
        assert near(figure(result, "rmse", block_variance=block), np.sqrt(exact))
        assert near(figure(result, "f_size", block_variance=block), 0.05)
        assert near(figure(result, "coverage", block_variance=block), 0.95)


def test_pairs_of_many_treatments():
    book = jb.layouts.square_lattice(treatments=81, replicates=2, seed=1)
    result = jb.study(book, {"block": 1, "residual": 1}, estimators="known", replicates=500)
    assert near(figure(result, "rmse"), np.sqrt(jb.layouts.evaluate(book).mean_variance(block=1)))
    assert near(figure(result, "coverage"), 0.95)


def test_every_estimator_sees_what_simulate_draws(fits):
    with jax.enable_x64():
        design = jb.Design.from_formula("~ treatment + (1 | block)", BIB)
        drawn = jb.simulate(jax.random.key(0), design, [4 / 3, 4], 3, mean=TRUE[BIB["treatment"].cat.codes], first=700)
    for _, own in fits.groupby("estimator"):
        np.testing.assert_allclose(responses(own)[700:703], drawn, rtol=1e-12)


def check_fit(fit, trial, terms, tolerance=1e-7):
    effects, test, _ = trial.analysis(fit[terms].to_numpy(float))
    np.testing.assert_allclose(
        fit[[f"effect[{name}]" for name in effects.index]].astype(float), effects, atol=tolerance
    )
    if not np.isnan(fit["F"]):
        np.testing.assert_allclose(fit[["F", "df", "p_value"]].astype(float), test, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("estimator", ["reml", "ml", "yates", "cunningham-henderson", "shah"])
def test_replicates_match_the_oracle(fits, estimator):
    own = fits[fits["estimator"] == estimator].head(12)
    assert 0 < (own["block"] == 0).sum() < 12
    for (_, fit), y in zip(own.iterrows(), responses(own), strict=True):
        trial, params = oracle.Trial(BIB, y, random=["block"]), fit[["block", "residual"]].to_numpy(float)
        check_fit(fit, trial, ["block", "residual"])
        if estimator in ("reml", "ml"):
            assert trial.deviance(params, estimator == "reml") < trial.least_deviance(estimator == "reml") + 1e-7
        elif estimator == "yates":
            within, across = oracle.Trial(BIB, y, ["block"]), oracle.Trial(BIB, y)
            error, both = (np.linalg.lstsq(each.X, y)[1][0] for each in (within, across))
            np.testing.assert_allclose(params, [max((both - error - 6 * error / 8) / 14, 0), error / 8], atol=1e-9)


def test_each_pair_has_its_kenward_roger_t_test():
    result = every_plot({"block": 4 / 3, "residual": 4}, replicates=40)
    own, (i, j) = result.fits.query("estimator == 'reml'"), np.triu_indices(7, 1)
    rejected = [
        oracle.Trial(BIB, y, random=["block"]).analysis(params)[2][TRUE[i] != TRUE[j]]
        for y, params in zip(responses(own), own[["block", "residual"]].to_numpy(), strict=True)
    ]
    assert 0 < figure(result, "t_power", estimator="reml")["estimate"] == pytest.approx(np.mean(rejected))


def test_summary_is_that_of_the_kept_replicates(complete, fits):
    own = fits.query("estimator == 'reml'")
    errors, intra = (fits[fits["estimator"] == name][EFFECTS].to_numpy() - TRUE for name in ("reml", "intra-block"))
    i, j = np.triu_indices(7, 1)
    squares, others = (((each[:, j] - each[:, i]) ** 2).mean(1) for each in (errors, intra))
    ratio, rmse = others.mean() / squares.mean(), np.sqrt(squares.mean())
    expected = {
        ("bias", "pairs"): ((errors[:, j] - errors[:, i]) * np.where(TRUE[j] < TRUE[i], -1, 1)).mean(1),
        ("bias", "top"): errors[:, 5] - errors[:, 6],
        ("rmse", "pairs"): rmse + (squares - rmse**2) / (2 * rmse),
        ("efficiency", "pairs"): ratio + (others - ratio * squares) / squares.mean(),
        ("f_power", ""): own["p_value"] < 0.05,
        ("best_picked", ""): own[EFFECTS].to_numpy().argmax(1) == 5,
        ("variance_bias", "block"): own["block"] - 4 / 3,
        ("at_zero", "block"): own["block"] == 0,
        ("error", ""): errors[:, 5] + TRUE.mean(),
    }
    for (statistic, target), values in expected.items():
        row = figure(complete, statistic, target, estimator="reml", block_variance=4 / 3)
        wanted = [np.mean(values), scipy.stats.sem(np.asarray(values, float)), REPLICATES]
        np.testing.assert_allclose(row[["estimate", "mc_error", "n"]].astype(float), wanted, rtol=1e-8)


@pytest.mark.slow
def test_matrices_agree_with_diagonals(gappy, fits):
    columns = ["block", "residual", "F", "df", "p_value", *EFFECTS]
    for estimator in ("reml", "intra-block"):
        general = gappy.fits.query("missing == 1e-15 and estimator == @estimator")[columns]
        np.testing.assert_allclose(general, fits[fits["estimator"] == estimator][columns][:150], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("estimator", ["reml", "intra-block"])
def test_missing_plots_match_the_oracle_and_failures_are_counted(gappy, estimator):
    rows = gappy.fits.query("missing == 0.3")
    own, ys = rows[rows["estimator"] == estimator], responses(rows.query("estimator == 'reml'"))
    seen = ~np.isnan(ys).all(1)  # REML hands back no response where it failed
    assert np.isnan(ys[seen]).mean() == pytest.approx(0.3, abs=0.03)
    roles, terms = ({"random": ["block"]}, ["block"]) if estimator == "reml" else ({"fixed": ["block"]}, [])
    powers, differ = (
        [],
        {(a, b): TRUE[NAMES.index(a)] != TRUE[NAMES.index(b)] for a, b in itertools.combinations(NAMES, 2)},
    )
    for (_, fit), y in zip(own[seen].iterrows(), ys[seen], strict=True):
        trial = oracle.Trial(BIB, y, **roles)
        assert fit["outcome"] == ("disconnected" if not trial.connected else "ok" if trial.df else "not estimable")
        if fit["outcome"] == "ok" and (estimator != "reml" or oracle.Trial(BIB, y, ["block"]).df):
            check_fit(fit, trial, [*terms, "residual"], 1e-6)
            assert fit[EFFECTS].notna().sum() == len(trial.names)
        if fit["outcome"] == "ok" and estimator != "reml":
            rejected = trial.analysis([fit["residual"]])[2]
            powers.append(rejected[[differ[pair] for pair in rejected.index]].mean())
    labels, answered = {"estimator": estimator, "missing": 0.3}, own["outcome"] == "ok"
    assert own[~answered][[*EFFECTS, "residual", "F"]].isna().all(axis=None)
    assert figure(gappy, "failed", **labels)["estimate"] == pytest.approx(1 - answered.mean())
    assert figure(gappy, "rmse", **labels)["n"] == answered.sum()
    assert figure(gappy, "spread", **labels)["n"] == own["effect[T1]"].notna().sum() < answered.sum()
    assert near(figure(gappy, "treatment_lost", **labels), 1 - (1 - 0.3**3) ** 7)
    if estimator == "intra-block":
        assert figure(gappy, "t_power", **labels)["estimate"] == pytest.approx(np.mean(powers))
        assert figure(gappy, "failed", "disconnected", **labels)["estimate"] > 0
        assert figure(gappy, "failed", "not estimable", **labels)["estimate"] > 0


def test_when_every_replicate_fails(gappy):
    rows = gappy.summary.query("missing == 0.999")
    counted = rows["statistic"].isin(["failed", "treatment_lost"])
    assert (rows[~counted]["n"] == 0).all() and rows[~counted][["estimate", "mc_error"]].isna().all(axis=None)
    assert (rows[counted]["n"] == 150).all()
    assert figure(gappy, "failed", estimator="reml", missing=0.999)["estimate"] == 1
    assert "failed" in repr(gappy)


@pytest.mark.slow
def test_rows_and_columns_in_float32_with_huge_units_and_skewed_effects():
    book, unit = jb.layouts.lattice_square(treatments=9, replicates=4, seed=1), 1e8
    result = jb.study(
        book,
        {"row": unit**2, "col": unit**2 / 2, "residual": unit**2},
        distribution={"residual": lambda key, shape: jax.random.exponential(key, shape) - 1},
        statistics=plots(36) | {"cube": lambda trial: jnp.mean((trial.y / unit) ** 3)},
        precision="float32",
        replicates=2000,
        keep=True,
    )
    assert figure(result, "failed")["estimate"] == 0
    assert near(figure(result, "cube"), 2)
    assert 0 < figure(result, "variance_rmse", "row")["mc_error"] < 0.1 * unit**2
    fits, terms = result.fits.head(10), ["row", "col", "residual"]
    assert fits["F"].dtype == np.float32
    fits[terms] /= unit**2
    fits[fits.filter(like="effect[").columns] /= unit
    for (_, fit), y in zip(fits.iterrows(), responses(fits) / unit, strict=True):
        trial = oracle.Trial(book, y, ["rep"], ["row", "col"])
        assert trial.deviance(fit[terms].to_numpy(float)) < trial.least_deviance() + 1e-5
        check_fit(fit, trial, terms, 1e-3)


def test_the_gain_from_a_fraction_is_that_of_the_kept_estimates():
    book, true = jb.layouts.complete_blocks(treatments=8, replicates=3, seed=1), np.linspace(0, 2, 8)
    result = jb.study(book, {"block": 1, "residual": 1}, effects={"a": true}, fraction=0.25, replicates=200, keep=True)
    chosen = np.argsort(-result.fits.filter(like="effect[").to_numpy(), 1)[:, :2]
    assert result.table("gain")["estimate"].item() == pytest.approx(true[chosen].mean() - 1)
