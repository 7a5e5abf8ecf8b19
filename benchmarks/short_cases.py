"""The cases of against_checkout.py. Each prepares its data, and returns the function that is timed.

They use only what version 0.3.0 has, so that it can be the other checkout.
"""

import generalised
import genetics
import large_trials
import numpy as np
import pandas as pd
import spatial
import throughput
from common import alpha_trial, simulated

import jaxblock as jb

BLOCKS = "y ~ gen + rep + (1|block)"


def fit(formula, data, means=None, **options):
    def job():
        found = jb.fit(formula, data, **options)
        return means and found.means(means)

    return job


def table(levels, environments, share, seed=0):
    """Some cells of a two-way table, with two factors."""
    rng = np.random.default_rng(seed)
    gen, env = np.nonzero(rng.random((levels, environments)) < share)
    effects = rng.normal(size=(levels, 2)) @ rng.normal([[1], [0]], 0.5, (2, environments))
    y = effects[gen, env] + rng.normal(0, 0.7, len(gen))
    return pd.DataFrame({"gen": np.char.add("L", gen.astype(str)), "env": env.astype(str), "x": env, "y": y})


def factors(levels, environments, share):
    options = {"covariance": {"gen": "fa(1)"}, "hold": {"residual": 0.2}}
    return fit("y ~ env + (0 + env|gen)", table(levels, environments, share), **options)


def kinship_and_factors():
    options = {"kinship": {"gen": genetics.markers(200)}, "covariance": {"gen": "fa(1)"}}
    return fit("y ~ env + (0 + env|gen)", table(200, 8, 0.6), **options)


def pedigree():
    animals = genetics.herd_book(5000)
    return fit("y ~ herd + (1|animal)", animals, factors="herd", pedigree={"animal": animals})


def small_field(**options):
    data = spatial.field(22, 15, 0.5, holes=0).assign(gen=lambda data: (data.index % 110).astype(str))
    return fit(options.pop("formula", "y ~ gen"), data, "gen", **options)


def sites():
    data = pd.concat([spatial.field(10, 6, 0.3, holes=2).assign(site=f"S{each}") for each in range(30)])
    return fit("y ~ site", data.reset_index(drop=True), residual=f"id(site):{spatial.AR1}")


def binomial(count):
    data, Y = generalised.binomial_trials(count)
    data = data.assign(sick=Y[0])
    if count == 1:
        return fit(generalised.REFITTED, data, "gen", family="binomial")
    return lambda: jb.fit_batch(jb.Design.from_formula(generalised.REFITTED, data, family="binomial"), Y)


def counts():
    data = table(300, 20, 0.5)
    data["y"] = np.random.default_rng(0).negative_binomial(5, 5 / (5 + np.exp(1 + data["y"] / 3)))
    return fit("y ~ (1|gen) + (1|env)", data, family="negative_binomial")


def batch(name, count):
    terms, data, responses, blocks = throughput.workload(name, count)
    tables = {"means": "gen", "anova": "gen"} if "means" in name else {}
    if blocks is None:
        return lambda: jb.fit_batch(jb.Design.from_formula(throughput.formula(terms)[1:], data), responses, **tables)
    fixed = {column: pd.factorize(data[column])[0] for column in ("gen", "rep")}
    return lambda: jb.fit_batch(jb.Design.from_codes(fixed, {"block": blocks}), responses)


def traits():
    data = alpha_trial()
    names = [f"trait{each}" for each in range(30)]
    data = data.join(pd.DataFrame(simulated(data, {"block": 1}, 30).T, columns=names))
    return lambda: jb.fit_each(BLOCKS[1:], data, names)


def fields():
    data = pd.concat([spatial.field(22, 15, 0.5, holes=0).assign(site=f"S{each}") for each in range(20)])
    data = data.assign(
        y=data["y"] + np.random.default_rng(0).normal(0, 0.3, len(data)), gen=(data.index % 110).astype(str)
    )
    return lambda: jb.fit_each("y ~ gen", data.reset_index(drop=True), by="site", residual=spatial.AR1)


def study(replicates, **options):
    layout = jb.layouts.alpha(treatments=24, block_size=4, replicates=3, seed=1)
    return lambda: jb.study(layout, {"block": 0.5, "residual": 1}, effects=2.0, replicates=replicates, **options)


def binomial_study():
    layout = jb.layouts.complete_blocks(treatments=5, replicates=6, seed=1).assign(n=30)
    model = {"formula": "~ treatment + (1|block)", "family": "binomial", "weights": "n", "mean": -1}
    return lambda: jb.study(layout, {"block": 0.3}, effects=0.5, replicates=2000, **model)


CASES = {
    "fit, canonical": lambda: fit(BLOCKS, alpha_trial(), "gen"),
    "fit, dense": lambda: fit("y ~ rep + (1|gen) + (1|block)", alpha_trial(), "rep"),
    "fit, slopes": lambda: fit("y ~ x + (x|gen)", table(18, 10, 1)),
    "fit, bordered": lambda: fit("y ~ (1|gen) + (1|env)", table(1500, 300, 0.03)),
    "fit, sparse series": lambda: fit(large_trials.SERIES, large_trials.series(300)),
    "fit, pedigree": pedigree,
    "fit, kinship": lambda: fit("y ~ (1|gen)", table(800, 1, 1), kinship={"gen": genetics.markers(800)}),
    "fit, few environments": lambda: factors(40, 6, 0.9),
    "fit, low rank": lambda: factors(300, 60, 0.15),
    "fit, kinship and factors": kinship_and_factors,
    "fit, small field": lambda: small_field(residual=spatial.AR1),
    "fit, spline": lambda: small_field(formula=f"y ~ gen + {spatial.SURFACE}"),
    "fit, grid": lambda: fit("y ~ 1", spatial.field(60, 50, 0), residual=spatial.AR1),
    "fit, many sites": sites,
    "fit, binomial": lambda: binomial(1),
    "fit, negative binomial": counts,
    "fit_each": traits,
    "fit_each, fields": fields,
    "batch, complete": lambda: batch("alpha", 300_000),
    "batch, short": lambda: batch("alpha", 5000),
    "batch, two terms": lambda: batch("row-column", 10_000),
    "batch, holes": lambda: batch("alpha, holes", 20_000),
    "batch, holes and means": lambda: batch("alpha, holes, means", 5000),
    "batch, own designs": lambda: batch("own designs", 10_000),
    "batch, binomial": lambda: binomial(2000),
    "study": lambda: study(20_000),
    "study, holes": lambda: study(2000, missing=0.05),
    "study, binomial": binomial_study,
}
