"""Generalised models beside the PyPI package glmm and R's glmmTMB, each in a process of its own.

python benchmarks/generalised.py [--only refits] [--shared FOLDER]

The refits are simulated. FOLDER holds real trials from the R package agridat in data/, and their models in
reference/generalised.json.
"""

import argparse
import json
import os
import tempfile
import warnings
from pathlib import Path

import common
import numpy as np
import pandas as pd

REFITS, PEER_REFITS, TRIALS = 10_000, 1000, 20
REFITTED = "cbind(sick, n - sick) ~ gen + rep + (1|block)"
GAMMA = "y ~ 1 + (1|gen) + (1|env)"


def binomial_trials(count):
    data, rng = common.alpha_trial().astype(str).assign(n=TRIALS), np.random.default_rng(0)
    gen, block = (data[name].factorize()[0] for name in ("gen", "block"))
    eta = rng.normal(0, 0.5, 24)[gen] + rng.normal(0, 0.5, (count, 18))[:, block]
    return data, rng.binomial(TRIALS, 1 / (1 + np.exp(-eta))).astype(float)


def refits():
    import jaxblock as jb

    (data, Y), run = binomial_trials(REFITS), jb.fit_batch

    def job():
        return run(jb.Design.from_formula(REFITTED, data.assign(sick=Y[0]), family="binomial"), Y)

    first, batch = common.timed(job)
    return {"first": first, "warm": common.median_time(job, 3), "variance": batch.variances[:PEER_REFITS].mean()}


def one_fit():
    import jaxblock as jb

    (data, Y), run = binomial_trials(1), jb.fit
    return {"first": common.timed(lambda: run(REFITTED, data.assign(sick=Y[0]), family="binomial"))[0]}


def refits_by_glmm():
    import glmm

    data, Y = binomial_trials(REFITS)
    columns = {name: data[name].to_numpy() for name in ("gen", "rep", "block")}

    def job():
        for y in Y[:PEER_REFITS]:
            glmm.fit(columns | {"sick": y, "well": TRIALS - y}, REFITTED.replace("n - sick", "well"), "binomial")

    return {"warm": common.median_time(job, 3) * REFITS / PEER_REFITS}


def refits_by_glmmtmb():
    data, Y = binomial_trials(REFITS)
    with tempfile.TemporaryDirectory() as folder:
        data.assign(sick=Y[0]).to_csv(f"{folder}/trial.csv", index=False)
        found = common.in_r(f"""library(glmmTMB); d <- read.csv("{folder}/trial.csv", colClasses = c(rep = "factor"))
            cat(median(replicate(5, system.time(glmmTMB({REFITTED}, d, binomial, se = FALSE))[["elapsed"]])))""")
    return {"warm": REFITS * (found or [np.nan])[0]}


def maize(shared):
    data = pd.read_table(Path(shared, "data/barrero.maize.tsv"))
    return data[data["yield"] > 0].rename(columns={"yield": "y"})[["y", "gen", "env"]]


def gamma(shared):
    import jaxblock as jb

    data, run = maize(shared), jb.fit
    first, fit = common.timed(lambda: run(GAMMA, data, family="gamma"))
    warm = common.median_time(lambda: run(GAMMA, data, family="gamma"))
    return {"first": first, "warm": warm, "loglik": fit.loglik, "peak, MB": common.peak_megabytes()}


def gamma_by_glmm(shared):
    import glmm

    data = maize(shared)
    fit = glmm.fit(data, GAMMA, "gamma", link="log")
    return {"warm": common.median_time(lambda: glmm.fit(data, GAMMA, "gamma", link="log"), 3), "loglik": fit.loglik}


def gamma_by_glmmtmb(shared):
    with tempfile.TemporaryDirectory() as folder:
        maize(shared).to_csv(f"{folder}/trial.csv", index=False)
        found = common.in_r(f"""library(glmmTMB); d <- read.csv("{folder}/trial.csv")
            seconds <- system.time(m <- glmmTMB({GAMMA}, d, Gamma("log"), se = FALSE))[["elapsed"]]
            cat(seconds, sprintf("%.4f", -m$fit$objective))""")
    return dict(zip(("warm", "loglik"), found or [np.nan] * 2, strict=True))


def cases(shared):
    return {case["name"]: case for case in json.loads(Path(shared, "reference/generalised.json").read_text())}


def first_fit(shared, name):
    import jaxblock as jb

    case, run = cases(shared)[name], jb.fit
    data = pd.read_table(Path(shared, f"data/{case['data']}.tsv"))
    data, response = data.query(case["query"]) if "query" in case else data, case["formula"].split()[0]
    if "success" in case:
        data = data.assign(**{response: data[response] == case["success"]})
    if "categories" in case:
        scores = {label: score for score, labels in enumerate(case["categories"]) for label in labels}
        data = data.assign(**{response: data[response].map(scores)})
    return {"first": common.timed(lambda: run(case["formula"], data, **case["options"]))[0], "rows": len(data)}


def in_process(function, *arguments, environment=None):
    process = common.start_process(__file__, "--worker", function.__name__, *arguments, environment=environment)
    return common.result_of(process)


def on_all_cores(peer):
    """The seconds for all refits, if a process on each core takes its share."""
    arguments = (__file__, "--worker", peer.__name__)
    processes = [common.start_process(*arguments, environment=common.ONE_THREAD) for _ in range(os.cpu_count())]
    return 1 / sum(1 / common.result_of(each)["warm"] for each in processes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("refits", "gamma", "first"))
    parser.add_argument("--shared")
    parser.add_argument("--worker", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        warnings.simplefilter("ignore")
        print(json.dumps(globals()[options.worker[0]](*options.worker[1:])))
        return
    common.describe_machine()
    if options.only in (None, "refits"):
        own = in_process(refits)
        print(f"{REFITS:,} binomial refits: first {own['first']:.1f} s, warm {own['warm']:.2f} s")
        print(f"  one of them by fit, first: {in_process(one_fit)['first']:.2f} s")
        for peer in (refits_by_glmm, refits_by_glmmtmb):
            alone = in_process(peer, environment=common.ONE_THREAD)["warm"]
            print(f"  {peer.__name__}, one fit: {1000 * alone / REFITS:.1f} ms")
            seconds = on_all_cores(peer)
            ratios = f"{seconds / own['first']:.1f} times ours at first, {seconds / own['warm']:.1f} warm"
            print(f"  {peer.__name__} on all cores: {seconds:.0f} s, {ratios}")
    if options.shared and options.only in (None, "gamma"):
        for program in (gamma, gamma_by_glmm, gamma_by_glmmtmb):
            print(f"{program.__name__}:", in_process(program, options.shared))
    if options.shared and options.only in (None, "first"):
        unit = common.unit_of_r()
        print(f"R is {unit:.2f} s")
        for name in [name for name in cases(options.shared) if "large" not in name]:
            found = in_process(first_fit, options.shared, name)
            print(f"  {name}, {found['rows']} rows: {found['first']:.2f} s, {found['first'] / unit:.2f} R", flush=True)


if __name__ == "__main__":
    main()
