"""Spatial models, warm: beside a Cholesky factorisation of the plots' order, and beside SpATS. Fields are simulated.

python benchmarks/spatial.py [--data folder]

The folder holds gilmour.serpentine.tsv and vsn.lupin3.tsv, from the R package agridat.
"""

import argparse
import functools
import json
import subprocess

import common
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxblock as jb

AR1 = "ar1(col):ar1(row)"
SURFACE = "(1|row) + (1|col) + spl2d(col, row, segments=(16, 20), nest=2)"


def field(rows, cols, nugget, holes=20):
    rng = np.random.default_rng(0)
    y = lfilter([1], [1, -0.7], lfilter([1], [1, -0.5], rng.normal(size=(rows, cols)), axis=0), axis=1).ravel()
    y += nugget * rng.normal(size=len(y))
    y[rng.choice(len(y), holes, replace=False)] = np.nan
    return pd.DataFrame({"row": np.repeat(range(rows), cols), "col": np.tile(range(cols), rows), "y": y})


def first_and_warm(job, repeats=5):
    first = common.timed(job)[0]
    return first, common.median_time(job, repeats)


def uniformity(rows, cols, nugget):
    data = field(rows, cols, nugget)
    return first_and_warm(
        lambda: jb.fit("y ~ 1", data, residual=AR1 + " + nugget" * nugget), 3 if len(data) < 10**5 else 1
    )


def beside_spats(folder):
    path = f"{folder}/gilmour.serpentine.tsv"
    data = pd.read_table(path)

    def means(formula, ddf=None, **options):
        return "FALSE", lambda: jb.fit(formula, data, **options).means("gen", ddf=ddf)

    jobs = {
        "AR1 x AR1 with means": means("yield ~ gen", residual=AR1),
        "the same without Kenward-Roger": means("yield ~ gen", "asymptotic", residual=AR1),
        "spl2d, fixed genotypes, means": means(f"yield ~ gen + {SURFACE}"),
        "that without Kenward-Roger": means(f"yield ~ gen + {SURFACE}", "asymptotic"),
        "spl2d, random genotypes, BLUPs": ("TRUE", lambda: jb.fit(f"yield ~ (1|gen) + {SURFACE}", data).blups("gen")),
    }
    for name, (random, job) in jobs.items():
        first, warm = first_and_warm(job, 9)
        try:
            (peer,) = common.in_r(f"""library(SpATS); d <- read.delim("{path}", stringsAsFactors = TRUE)
                d$R <- factor(d$row); d$C <- factor(d$col)
                job <- function() predict(SpATS("yield", spatial = ~ PSANOVA(col, row, nseg = c(16, 20), nest.div = 2),
                    genotype = "gen", genotype.as.random = {random}, random = ~ R + C, data = d,
                    control = list(monitoring = 0)), which = "gen")
                invisible(job()); cat(median(replicate(5, system.time(job())[["elapsed"]])))""") or [np.nan]
        except subprocess.CalledProcessError:
            peer = np.nan
        print(f"{name}: {warm:.3f} s (first {first:.1f}); SpATS {peer:.3f} s; {peer / warm:.1f} times as fast")


def lupin(folder):
    """Three sites, each with a residual model of its own."""
    data = pd.read_table(f"{folder}/vsn.lupin3.tsv")
    data["check"] = np.where(data["gen"] > 336, 0, np.minimum(data["gen"], 7))
    data["test"] = data["gen"].where(data["gen"].between(7, 336), 0)
    options = {"factors": "check", "residual": f"at(site, S1, S2):{AR1} + at(site, S3):id(col):ar1(row)"}
    models = [("(1|test)", None), ("(1|test) + (1|site:test)", None)]
    for genetic, structure in models + [("(0 + site|test)", each) for each in ("corh", "fa(1)", "us")]:
        formula = f"yield ~ site + site:check + (0 + site||col) + (1|at(site, S3):row) + {genetic}"
        covariance = structure and {"test": structure}
        first, warm = first_and_warm(functools.partial(jb.fit, formula, data, covariance=covariance, **options), 1)
        print(f"vsn.lupin3, {structure or genetic}: {warm:.2f} s (first {first:.1f})", flush=True)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--data")
    parser.add_argument("--one", nargs=3, type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        print(json.dumps([*uniformity(*arguments.one), common.peak_megabytes()]))
        return
    common.describe_machine()
    matrix = np.eye(3000) + 1e-3
    cholesky = common.median_time(lambda: np.linalg.cholesky(matrix))
    print(f"Cholesky factorisation of order 3,000: {cholesky:.3f} s")
    for shape in ((60, 50), (100, 100), (400, 250)):
        for nugget in (0, 1):
            first, warm, peak = common.result_of(common.start_process(__file__, "--one", *shape, nugget))
            name = f"{shape[0] * shape[1]:,} plots{', nugget' * nugget}"
            print(f"{name}: {warm:.3f} s, or {warm / cholesky:.2f} of that; first {first:.1f} s; {peak:.0f} MB")
    if arguments.data:
        beside_spats(arguments.data)
        lupin(arguments.data)


if __name__ == "__main__":
    main()
