"""Hard single fits: from an empty cache, in a second process, and warm.

python benchmarks/single_fits.py FOLDER

FOLDER holds barrero.maize.tsv and george.wheat.tsv, from the R package agridat. The other data are simulated.
"""

import functools
import sys

import common
import large_trials
import numpy as np
import pandas as pd
import spatial

import jaxblock as jb


def cell_means(name):
    """With the weights that the variance of a plot implies."""
    plots = pd.read_table(f"{sys.argv[-1]}/{name}.tsv").dropna(subset="yield")
    if name == "george.wheat":
        plots = plots.assign(env=plots["year"].astype(str) + plots["loc"], **{"yield": plots["yield"] / 1000})
    cells = plots.groupby(["gen", "env"])["yield"].agg(y="mean", plots="size").reset_index()
    return cells.assign(weight=cells["plots"] / {"george.wheat": 0.25, "barrero.maize": 0.7}[name])


def factor_analytic(name, rank):
    cells = cell_means(name)
    options = {"weights": "weight", "hold": {"residual": 1}, "covariance": {"gen": f"fa({rank})"}}
    return lambda: round(jb.fit("y ~ env + (0 + env|gen)", cells, **options).reml_criterion, 2)


def large_trial(name):
    data = large_trials.table(name, sys.argv[-1])
    return lambda: round(jb.fit(large_trials.FORMULAS[name], data).reml_criterion, 2)


def many_entries(table):
    rng, count = np.random.default_rng(0), 2000
    data = pd.DataFrame({"gen": np.concatenate([rng.permutation(count) for _ in range(2)])})
    data = data.assign(rep=data.index // count, block=data.index // 10)
    data["y"] = common.simulated(data, {"gen": 4, "block": 1}, 1)[0]
    return lambda: len(table(jb.fit("y ~ gen + rep + (1|block)", data, ["gen", "rep"])))


def poisson_field():
    data = spatial.field(50, 26, 0, holes=0)
    data["count"] = np.random.default_rng(1).poisson(np.exp(1 + 0.3 * data["y"]))
    options = {"family": "poisson", "covariance": {"col:row": spatial.AR1}}
    return lambda: round(jb.fit("count ~ 1 + (1|col:row)", data, **options).loglik, 2)


JOBS = {
    "barrero.maize, fa(2)": lambda: factor_analytic("barrero.maize", 2),
    **{f"george.wheat, fa({rank})": functools.partial(factor_analytic, "george.wheat", rank) for rank in (1, 2, 3)},
    "barrero.maize, five terms": lambda: large_trial("barrero.maize"),
    "InstEval": lambda: large_trial("InstEval"),
    "2,000 entries, means": lambda: many_entries(lambda fit: fit.means("gen")),
    "2,000 entries, anova": lambda: many_entries(lambda fit: fit.anova()),
    "2,000 entries, letters": lambda: many_entries(lambda fit: fit.means("gen", letters=True)),
    "Poisson field of 1,300 plots": poisson_field,
}

if __name__ == "__main__":
    common.table_of_jobs(__file__, JOBS)
