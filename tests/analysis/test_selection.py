"""Selection, beside Henderson's equations written out in full."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jaxblock as jb
from tests.trials import r_data, shared

CHECKS = ["G01", "G02"]


@functools.cache
def fitted(formula="yield ~ rep + (1|gen) + (1|rep:block)"):
    return jb.fit(formula, shared("john.alpha"))


def equations(fit, fixed_checks=()):
    """The means of the entries, and the covariance of their errors."""
    data = shared("john.alpha")
    gen, rep, block = (
        pd.get_dummies(each, dtype=float) for each in (data["gen"], data["rep"], data["rep"] + data["block"])
    )
    W = np.hstack([rep, gen, block])
    ratios = fit.variances["residual"] / fit.variances
    penalty = np.r_[
        np.zeros(3), np.where(gen.columns.isin(fixed_checks), 0, ratios["gen"]), np.full(18, ratios["rep:block"])
    ]
    inverse = linalg.inv(W.T @ W + np.diag(penalty))
    L = np.hstack([np.full((24, 3), 1 / 3), np.eye(24), np.zeros((24, 18))])
    return L @ inverse @ W.T @ data["yield"], fit.variances["residual"] * L @ inverse @ L.T


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("fixed_checks", [[], CHECKS])
def test_every_column(fixed_checks, sign):
    fit = fitted("yield ~ rep + checks(gen, G01, G02) + (1|gen) + (1|rep:block)") if fixed_checks else fitted()
    table = fit.select("gen", checks=None if fixed_checks else CHECKS, fraction=0.2, lower_is_better=sign < 0)
    assert table["rank"].tolist() == list(range(1, 25))
    found = table.sort_values("gen")
    means, covariance = equations(fit, fixed_checks)
    versus = np.eye(24) - (np.arange(24) < 2) / 2
    errors = np.sqrt(np.diag(versus @ covariance @ versus.T))
    expected = {"estimate": means, "std_error": np.sqrt(np.diag(covariance)), "versus_checks": versus @ means}
    expected |= {"versus_checks_error": errors, "p_better": stats.norm.cdf(sign * versus @ means / errors)}
    for column, values in expected.items():
        np.testing.assert_allclose(found[column], values, rtol=1e-6, err_msg=column)
    best = 2 + np.argsort(-sign * means[2:])[:4]
    assert set(np.flatnonzero(found["selected"])) == set(best)
    assert table.attrs["gain"] == pytest.approx(means[best].mean() - means[2:].mean())
    draws = sign * np.random.default_rng(1).multivariate_normal(means, covariance, 40_000)[:, 2:]
    np.testing.assert_allclose(found["p_top"][2:], (stats.rankdata(-draws, axis=1) <= 4).mean(0), atol=0.02)
    assert found["p_top"][:2].isna().all() and found["p_top"].sum() == pytest.approx(4)


def test_pairs_contrasts_and_errors_of_a_random_term():
    means, covariance = equations(fit := fitted())
    first, second = np.triu_indices(24, 1)
    errors = np.sqrt(covariance[first, first] + covariance[second, second] - 2 * covariance[first, second])
    pairs = fit.pairs("gen", adjust="none")
    np.testing.assert_allclose(pairs[["estimate", "std_error"]].T, [means[first] - means[second], errors], rtol=1e-6)
    assert fit.sed("gen").mean == pytest.approx(errors.mean())
    assert fit.contrast("gen", {"G01": 1, "G02": -1})["std_error"][0] == pytest.approx(errors[0])


def test_a_gain_from_fixed_entries_is_said_to_be_too_large():
    table = fitted("yield ~ gen + rep + (1|rep:block)").select("gen")
    assert repr(table).count("not shrunk") == 1 and table.attrs["gain"] > fitted().select("gen").attrs["gain"]


def test_selection_in_a_family_does_not_depend_on_the_scale():
    formula = "cbind(incidence, size - incidence) ~ period + (1|herd)"
    fit = jb.fit(formula, r_data("lme4", "cbpp"), factors="period", family="binomial")
    link, response = (fit.select("herd", checks=1, lower_is_better=True, scale=each) for each in ("link", "response"))
    same = ["herd", "rank", "p_better", "p_top", "selected"]
    pd.testing.assert_frame_equal(link[same], response[same])
    np.testing.assert_allclose(response["estimate"], stats.logistic.cdf(link["estimate"]))
    assert link["herd"].tolist() == fit.blups("herd").sort_values("estimate")["herd"].tolist()


@pytest.mark.parametrize(
    ("options", "said"),
    [({"checks": "G99"}, "G99"), ({"fraction": 10}, "0.1 for 10%"), ({"candidates": "G01"}, "list")],
)
def test_refusals(options, said):
    with pytest.raises(jb.JaxblockError, match=said):
        fitted().select("gen", **options)
