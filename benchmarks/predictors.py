"""Extra zeros, dispersion and curves, on real trials. The refits by glmmTMB are scaled up from one fit.

python benchmarks/predictors.py FOLDER

FOLDER holds trials from the R package agridat in data/, and their models in reference/predictors.json.
"""

import functools
import json
import os
import sys
from pathlib import Path

import common
import numpy as np
import pandas as pd

import jaxblock as jb

FOLDER, REFITS = Path(sys.argv[-1]), 2000
CASES = {case["name"]: case for case in json.loads((FOLDER / "reference/predictors.json").read_text())}
REFITTED = CASES["hughes.grapes binomial"]
FAMILIES = {"negative_binomial": "nbinom2", "beta": "beta_family"}


def path_of(case):
    return FOLDER / f"data/{case['data']}.tsv"


def one_fit(case):
    data = pd.read_table(path_of(case))
    return lambda: round(jb.fit(case["formula"], data, **case["options"]).loglik, 3)


def refits():
    fit = jb.fit(REFITTED["formula"], pd.read_table(path_of(REFITTED)), **REFITTED["options"])
    Y = fit.simulate(REFITS)
    return lambda: f"{jb.fit_batch(fit.design, Y).converged.sum()} converged"


def by_glmmtmb(case):
    options = case["options"]
    family = FAMILIES.get(options["family"], options["family"])
    family = f"truncated_{family}" if "hurdle" in options and family == "nbinom2" else family
    zero, dispersion = options.get("zero", options.get("hurdle", "~ 0")), options.get("dispersion", "~ 1")
    factors = "".join(f"d${name} <- factor(d${name}); " for name in options.get("factors", ()))
    found = common.in_r(f"""library(glmmTMB); d <- read.delim("{path_of(case)}"); {factors}
        job <- function() glmmTMB({case["formula"]}, d, {family}, {zero}, {dispersion})
        cat(median(replicate(3, system.time(job())[["elapsed"]])))""")
    return (found or [np.nan])[0]


if __name__ == "__main__":
    jobs = {name: functools.partial(one_fit, case) for name, case in CASES.items()}
    common.table_of_jobs(__file__, jobs | {f"{REFITS:,} refits with extra zeros": refits})
    seconds = {name: by_glmmtmb(case) for name, case in CASES.items() if "family" in case["options"]}
    print(*(f"glmmTMB, {name}: {each:.2f} s" for name, each in seconds.items()), sep="\n")
    print(f"glmmTMB, the refits, shared among the cores: {seconds[REFITTED['name']] * REFITS / os.cpu_count():.0f} s")
