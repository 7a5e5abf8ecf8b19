"""The models and entry points that came with 0.2.0, whose results that release recorded. All data are simulated."""

import jax
import numpy as np
import pandas as pd

import jaxblock as jb
from tests.released.cases import TRIAL, estimates, kinship

CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def herd():
    """6 sires and 18 dams without records, and two traits of their 90 offspring."""
    rng = np.random.default_rng(6)
    dam = 7 + np.arange(90) // 5
    pedigree = pd.DataFrame({"animal": 25 + np.arange(90), "sire": 1 + (dam - 7) // 3, "dam": dam})
    parents = rng.normal(size=(25, 2))
    values = (parents[pedigree["sire"]] + parents[dam]) / 2 + rng.normal(0, 0.7, (90, 2))
    records = pedigree.assign(herd=rng.choice([*"ABC"], 90))
    records[["a", "b"]] = 1.5 * values @ [[1, 0.4], [0, 1]] + rng.normal(size=(90, 2))
    return records, pedigree


def field():
    rng = np.random.default_rng(8)
    data = pd.DataFrame(np.ndindex(10, 8), columns=["row", "col"])
    data["gen"] = [f"G{each % 16}" for each in rng.permutation(80)]
    trend = np.sin(data["row"] / 2) + np.cos(data["col"] / 1.5)
    return data.assign(y=trend + rng.normal(0, 0.7, 16)[pd.factorize(data["gen"])[0]] + rng.normal(0, 0.5, 80))


@case
def pedigrees():
    records, pedigree = herd()
    fit = jb.fit("a ~ herd + (1 | animal)", records, pedigree={"animal": pedigree})
    both = jb.fit("cbind(a, b) ~ herd + (1 | animal)", records, pedigree={"animal": pedigree})
    return {
        "one": estimates(fit) | {"components": fit.components, "blups": fit.blups("animal").iloc[::8]},
        "two": estimates(both) | {"genetic": both.genetic_parameters("animal"), "means": both.means("herd")},
        "matrix": jb.pedigree_kinship(pedigree, "animal").iloc[::20, ::20],
    }


@case
def splines():
    fit = jb.fit("y ~ spl(row) + (1 | gen)", field())
    return estimates(fit) | {"dimensions": fit.effective_dimensions, "outliers": fit.outliers(2.0)}


@case
def every_trait():
    fits = jb.fit_each("~ gen + (1 | a)", TRIAL, ["y", "x"])
    return {"components": fits.components, "means": fits.means("gen", weights=True), "anova": fits.anova()}


@case
def batch_tables():
    fit = jb.fit("y ~ gen + (1 | a)", TRIAL)
    responses = fit.simulate(3, seed=2)
    responses[1, [3, 17]] = np.nan
    batch = jb.fit_batch(fit.design, responses, means="gen", anova=True, blups="a")
    tables = {"means": batch.means["gen"][1:], "anova": batch.anova["gen"], "blups": batch.blups["a"][1:]}
    return tables | {"params": batch.params}


@case
def design_gradients():
    codes = {name: pd.factorize(TRIAL[name], sort=True)[0] for name in ("gen", "a")}
    related, y = kinship([f"a{level}" for level in range(8)]).to_numpy()[:8, :8], TRIAL["y"].to_numpy()

    def variance(weights, x, matrix):
        options = {"covariates": {"x": x}, "weights": weights, "kinship": {"a": matrix}}
        design = jb.Design.from_codes({"gen": codes["gen"]}, {"a": codes["a"]}, **options)
        params = jb.solve(design, y).params
        return params[0] + jb.gls(params, design, y).coef[1]

    with jax.enable_x64():
        gradients = jax.grad(variance, (0, 1, 2))(TRIAL["w"].to_numpy(), TRIAL["x"].to_numpy(), related)
    return [each[:4] for each in gradients]


def study(**options):
    """The study with a formula, whose folders are kept. They have format 2."""
    layout = jb.layouts.bib(treatments=7, block_size=3, seed=1)
    settings = {"formula": "~ treatment + (1 | block)", "effects": [0, 1.5], "replicates": 1100, "seed": 7}
    settings |= {"estimators": {"reml": "reml", "plain": "~ treatment"}}
    return jb.study(layout, {"block": 0.5, "residual": 1}, **(settings | options))
