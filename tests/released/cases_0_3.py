"""The models and entry points that came with 0.3.0, whose results that release recorded. All data are simulated."""

import numpy as np
import pandas as pd

import jaxblock as jb
from tests.released.cases_0_2 import herd


def nursery():
    rng = np.random.default_rng(8)
    block, treatment = np.indices((6, 4)).reshape(2, -1)
    chances = 1 / (1 + np.exp(1 - treatment / 2 - rng.normal(0, 0.7, 6)[block]))
    table = pd.DataFrame({"block": block, "treatment": np.array([*"ABCD"])[treatment]})
    return table.assign(n=30, sick=rng.binomial(30, chances))


def binomial():
    fit = jb.fit("cbind(sick, n - sick) ~ treatment + (1 | block)", nursery(), family="binomial")
    means = fit.means("treatment", scale="response")
    return {"params": fit.params, "loglik": fit.loglik, "means": means, "anova": fit.anova()}


def series():
    rng = np.random.default_rng(9)
    site, gen, _ = np.indices((4, 20, 2)).reshape(3, -1)
    genetic = np.outer(rng.normal(size=20), [1.5, 1.2, 1.0, 0.8]) + rng.normal(0, 0.7, (20, 4))
    y = site + genetic[gen, site] + rng.normal(0, 0.5, 160)
    table = pd.DataFrame({"site": np.array([*"ABCD"])[site], "gen": gen, "y": y})
    fit = jb.fit("y ~ site + (0 + site | gen)", table, covariance={"gen": "fa(1)"})
    cells = table.groupby(["gen", "site"], as_index=False)["y"].mean()
    return {
        "loadings": fit.factor_analysis("gen").loadings,
        "means": fit.means("gen").head(3),
        "stability": jb.series.stability(cells, "y", "gen", "site").head(3),
    }


def genetic_groups():
    records, pedigree = herd()
    parents = pd.DataFrame({"animal": range(1, 25), "sire": [-1, -2] * 12, "dam": [-1, -2] * 12})
    related = jb.Relationship.from_pedigree(pd.concat([parents, pedigree]), groups="negative")
    fit = jb.fit("a ~ herd + (1 | animal)", records, pedigree={"animal": related})
    return {"params": fit.params, "blups": fit.blups("animal").head(3)}


CASES = {each.__name__: each for each in (binomial, series, genetic_groups)}


def study(**options):
    """The binomial study, whose folders are kept. They have format 2."""
    settings = {"formula": "~ treatment + (1 | block)", "family": "binomial", "weights": "n"}
    settings |= {"effects": [0.6], "replicates": 1100, "seed": 7}
    return jb.study(nursery(), {"block": 0.5}, **(settings | options))
