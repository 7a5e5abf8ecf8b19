"""The models and entry points that came with 0.4.0, whose results that release recorded. All data are simulated."""

import numpy as np
import pandas as pd

import jaxblock as jb


def variety_trial():
    rng = np.random.default_rng(10)
    block, gen = np.indices((4, 6)).reshape(2, -1)
    table = pd.DataFrame({"block": block, "gen": np.array([*"ABCDEF"])[gen], "x": rng.normal(size=24)})
    return table.assign(y=gen / 2 + table["x"] + rng.normal(0, 1.5, 4)[block] + rng.normal(size=24))


def decisions():
    fit = jb.fit("y ~ gen + x + (1 | block)", variety_trial())
    return {
        "select": fit.select("gen", checks=["A"], fraction=0.4),
        "pairs": fit.pairs("gen", control="A", side="greater", adjust="fdr"),
        "slopes": fit.slopes("gen", of="x"),
        "intervals": fit.predict(variety_trial().head(3), interval="prediction"),
    }


def power():
    fit = jb.fit("y ~ gen + x + (1 | block)", variety_trial())
    return jb.power(fit, test="gen", replicates=200, seed=1).table


def scan():
    rng = np.random.default_rng(11)
    markers = pd.DataFrame(rng.binomial(2, 0.3, (40, 50))).add_prefix("L", axis=0).add_prefix("m")
    y = markers @ rng.normal(0, 0.3, 50) + rng.normal(size=40)
    fit = jb.fit("y ~ (1 | gen)", {"gen": markers.index, "y": y}, kinship={"gen": jb.genomic_kinship(markers)})
    return jb.scan(fit, markers).table.head(5)


def extra_zeros():
    rng = np.random.default_rng(12)
    block, gen = np.indices((12, 6)).reshape(2, -1)
    counts = rng.poisson(np.exp(1.5 + gen % 2 / 2 + rng.normal(0, 0.5, 12)[block])) * (rng.random(72) > 0.25)
    table = pd.DataFrame({"block": block, "gen": np.array([*"AB"])[gen % 2], "y": counts})
    fit = jb.fit("y ~ gen + (1 | block)", table, family="poisson", zero="~ 1")
    return {"coef": fit.coef, "variances": fit.variances, "loglik": fit.loglik}


CASES = {each.__name__: each for each in (decisions, power, scan, extra_zeros)}


def study(**options):
    """With a held variance, which is new in its definition. Its folders have format 2."""
    settings = {"formula": "~ gen + (1 | block)", "treatment": "gen", "hold": {"block": 0.5}}
    settings |= {"replicates": 1100, "seed": 7}
    return jb.study(variety_trial(), {"block": 0.5, "residual": 1}, **(settings | options))
