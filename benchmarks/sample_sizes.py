"""Searches for a sample size, and tests by the bootstrap, beside lme4 and pbkrtest. All data are simulated.

python benchmarks/sample_sizes.py

R is timed on 40 simulated trials of each kind, on one core, and scaled to the same number on all cores.
"""

import itertools
import os
import tempfile

import common
import numpy as np
import pandas as pd

import jaxblock as jb

SEARCH, DRAWS, IN_R = 4000, 2000, 40
SPLIT_PLOT = "~ gen * nitro + (1|block) + (1|block:gen)"
BINOMIAL = "~ gen + (1|block)"


def split_plot(blocks):
    book = pd.DataFrame(itertools.product(range(blocks), "ABC", "wxyz"), columns=["block", "gen", "nitro"])
    return book.assign(block="B" + book["block"].astype(str), expected=0.8 * (book["gen"] == "C"))


def binomial(blocks):
    book = pd.DataFrame(itertools.product(range(blocks), "ABCDE"), columns=["block", "gen"])
    book = book.assign(block="B" + book["block"].astype(str), n=30, expected=-1 + 0.5 * (book["gen"] == "E"))
    return book.assign(sick=np.random.default_rng(0).binomial(30, 0.3 + np.repeat(np.resize([0, 0.15], blocks), 5)))


def search(formula, book, variances, **options):
    settings = {"mean": "expected", "test": "gen", "along": "block", "target": 0.8, "replicates": SEARCH}

    def job():
        found = jb.power(formula, book, variances=variances, **settings, **options)
        return f"{found.size} blocks, of {len(found.table)} sizes"

    return job


def bootstrap(formula, data, **options):
    return lambda: round(
        jb.fit(formula, data, **options).anova(test="bootstrap", replicates=DRAWS)["p_value"]["gen"], 4
    )


JOBS = {
    "search, split plot": lambda: search(SPLIT_PLOT, split_plot(4), {"block": 1, "block:gen": 0.3, "residual": 1}),
    "search, binomial": lambda: search(BINOMIAL, binomial(4), {"block": 0.3}, family="binomial", weights="n"),
    "bootstrap, Gaussian": lambda: bootstrap("y ~ gen + (1|block)", common.alpha_trial()),
    "bootstrap, binomial": lambda: bootstrap(f"cbind(sick, n - sick) {BINOMIAL}", binomial(8), family="binomial"),
}
PEERS = {
    "lmer and KRmodcomp, one size without false positives": (
        lambda: split_plot(12).assign(y=lambda book: common.simulated(book, {"block": 1, "block:gen": 0.3}, 1)[0]),
        f"""m <- lmer(y {SPLIT_PLOT}, d); Y <- simulate(m, {IN_R}); L <- diag(12)[2:3, ]
        job <- function() for (y in Y) {{ d$y <- y; KRmodcomp(lmer(y {SPLIT_PLOT}, d), L) }}""",
        SEARCH,
    ),
    "refit of glmer, the same": (
        lambda: binomial(10),
        f"""m <- glmer(cbind(sick, n - sick) {BINOMIAL}, d, binomial); Y <- simulate(m, {IN_R})
        job <- function() for (y in Y) vcov(refit(m, y))""",
        SEARCH,
    ),
    "PBmodcomp, Gaussian": (
        common.alpha_trial,
        f"""m <- lmer(y ~ gen + (1|block), d, REML = FALSE); m0 <- update(m, ~ . - gen)
        job <- function() PBmodcomp(m, m0, nsim = {IN_R}, cl = 1)""",
        DRAWS,
    ),
    "PBmodcomp, binomial": (
        lambda: binomial(8),
        f"""m <- glmer(cbind(sick, n - sick) {BINOMIAL}, d, binomial); m0 <- update(m, ~ . - gen)
        job <- function() PBmodcomp(m, m0, nsim = {IN_R}, cl = 1)""",
        DRAWS,
    ),
}

if __name__ == "__main__":
    common.table_of_jobs(__file__, JOBS)
    for name, (table, code, count) in PEERS.items():
        with tempfile.TemporaryDirectory() as folder:
            table().to_csv(f"{folder}/trial.csv", index=False)
            found = common.in_r(f"""library(lme4); library(pbkrtest); d <- read.csv("{folder}/trial.csv")
                {code}; cat(system.time(job())[["elapsed"]])""")
        print(f"{name}: {(found or [np.nan])[0] * count / IN_R / os.cpu_count():.0f} s")
