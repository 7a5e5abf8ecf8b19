"""Means of three traits in each of 107 maize trials, beside a loop of lmer and emmeans. Compilation is counted.

python benchmarks/every_trait.py folder    # it holds barrero.maize.tsv, from the R package agridat
"""

import os
import sys

import common
import pandas as pd

import jaxblock as jb

TRAITS = ["yield", "plantheight", "earheight"]

if __name__ == "__main__":
    common.describe_machine()
    path, fit_each = f"{sys.argv[1]}/barrero.maize.tsv", jb.fit_each  # imports are not timed, on either side
    data = pd.read_table(path)
    seconds, means = common.timed(lambda: fit_each("~ gen + (1|rep)", data, TRAITS, by="env").means("gen"))
    print(f"fit_each with means: {seconds:.1f} s for {means.groupby(['env', 'trait']).ngroups} fits", flush=True)
    print(f"that is {seconds / common.unit_of_r():.1f} times a whole R process for one trial's means", flush=True)
    os.environ |= common.ONE_THREAD  # R shares out the trials itself, and threads of BLAS would only hinder that
    peer = common.in_r(f"""suppressMessages({{library(lme4); library(emmeans); library(pbkrtest); library(parallel)}})
        d <- read.delim("{path}")
        one <- function(trial, trait) tryCatch(suppressMessages({{
            trial$y <- trial[[trait]]; trial <- trial[!is.na(trial$y), ]
            sum(summary(emmeans(lmer(y ~ gen + (1|rep), trial), "gen", data = trial))$emmean) }}),
            error = function(e) 0)
        traits <- c({", ".join(map(repr, TRAITS))})
        loop <- function(cores) mclapply(split(d, d$env), function(trial) sapply(traits, one, trial = trial),
            mc.cores = cores)
        together <- system.time(total <- loop(detectCores()))[["elapsed"]]
        cat(together, sprintf("%.4f", sum(unlist(total))))""")
    if peer is not None:
        print(f"R on all cores: {peer[0]:.1f} s, or {peer[0] / seconds:.1f} times as long")
        print(f"the totals of all means differ by {abs(peer[1] / means['estimate'].sum() - 1):.1g} of themselves")
