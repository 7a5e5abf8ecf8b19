"""Pedigrees, genomic kinship and several traits, each in a process of its own. Data are simulated, but for --data.

python benchmarks/genetics.py [--only pedigree] [--data folder]   # the folder holds Masuda's BLUPF90 tutorial data
"""

import argparse
import json
import subprocess
import tempfile

import common
import numpy as np
import pandas as pd
from scipy import io, sparse

import jaxblock as jb


def herd_book(count, generations=10, sires=0.01):
    """Each generation comes from a few sires and any dams of the one before. All animals have a record in 100 herds."""
    rng, size = np.random.default_rng(0), count // generations
    parents, values = np.zeros((count, 2), int), rng.normal(size=count)
    for first in range(size, count, size):
        males = rng.choice(size // 2, int(sires * size), replace=False)
        own = slice(first, first + size)
        parents[own] = (
            1 + first - size + np.column_stack([rng.choice(males, size), rng.integers(size // 2, size, size)])
        )
        values[own] = values[parents[own] - 1].mean(1) + 0.5**0.5 * values[own]
    table = pd.DataFrame({"animal": 1 + np.arange(count), "sire": parents[:, 0], "dam": parents[:, 1]})
    herds = rng.integers(0, 100, count)
    return table.assign(herd=herds, y=rng.normal(size=100)[herds] + values + rng.normal(0, 1.5, count))


def cholmod_seconds(table):
    """One numeric factorisation of the same equations, after the ordering; and the entries of its factor."""
    count, parents = len(table), table[["sire", "dam"]].to_numpy() - 1
    rows, sides = np.nonzero(parents >= 0)
    T = sparse.eye_array(count) - sparse.csr_array(
        (np.full(len(rows), 0.5), (rows, parents[rows, sides])), (count, count)
    )
    W = sparse.hstack([sparse.csr_array((np.ones(count), (np.arange(count), table["herd"]))), sparse.eye_array(count)])
    with tempfile.TemporaryDirectory() as folder:
        io.mmwrite(f"{folder}/C.mtx", W.T @ W + sparse.block_diag([sparse.csr_array((100, 100)), 4 * T.T @ T]))
        return (
            common.in_r(f"""library(Matrix); C <- forceSymmetric(as(readMM("{folder}/C.mtx"), "CsparseMatrix"))
            each <- sapply(c(TRUE, FALSE), function(super) {{ L <- Cholesky(C, super = super)
                c(median(replicate(5, system.time(update(L, C))[["elapsed"]])), sum(L@colcount)) }})
            cat(each[, which.min(each[1, ])])""")
            or [np.nan] * 2
        )


def pedigree(count):
    table, run = herd_book(count), jb.fit

    def job():
        return run("y ~ herd + (1|animal)", table, "herd", pedigree={"animal": table})

    first, fit = common.timed(job)
    found = {"first fit, s": first, "peak, MB": common.peak_megabytes(), "warm, s": common.timed(job)[0]}
    found |= {"blups, s": common.timed(lambda: fit.blups("animal"))[0], "iterations": fit.iterations}
    seconds, entries = cholmod_seconds(table)
    return found | {"CHOLMOD, s": seconds, "its entries": entries, "first fit in factorisations": first / seconds}


def maternal():
    table, run = herd_book(100_000), jb.fit
    rng, dams = np.random.default_rng(1), table["dam"].to_numpy()
    values = rng.normal(size=len(table) + 1)
    for own in np.split(np.arange(1, len(values)), 10)[1:]:
        values[own] = values[table[["sire", "dam"]].to_numpy()[own - 1]].mean(1) + 0.5**0.5 * values[own]
    table["y"] += 0.7 * (dams > 0) * values[dams]
    options = {"pedigree": {"animal": table, "dam": table}, "covariance": {("animal", "dam"): "us"}}
    first, fit = common.timed(lambda: run("y ~ herd + (1|animal) + (1|dam)", table, "herd", **options))
    return {"first fit, s": first, "peak, MB": common.peak_megabytes(), "parameters": fit.parameters.round(2).to_dict()}


def single_step():
    """The last 2,000 animals have markers, which were handed down through the pedigree."""
    table, rng, run = herd_book(50_000), np.random.default_rng(1), jb.fit
    parents, alleles = table[["sire", "dam"]].to_numpy() - 1, rng.integers(0, 2, (2, 50_000, 600), np.int8)
    for own in np.split(np.arange(50_000), 10)[1:]:
        for side in range(2):
            alleles[side, own] = np.where(rng.integers(0, 2, (len(own), 600), bool), *alleles[:, parents[own, side]])
    genomic = jb.genomic_kinship(pd.DataFrame(alleles[:, -2000:].sum(0), table["animal"][-2000:]))

    def job():
        related = jb.Relationship.single_step(table, genomic)
        return run("y ~ herd + (1|animal)", table, "herd", kinship={"animal": related})

    first, fit = common.timed(job)
    return {"first fit, s": first, "peak, MB": common.peak_megabytes(), "converged": fit.converged}


def markers(count):
    counts = np.random.default_rng(0).binomial(2, 0.3, (count, 3000))
    return jb.genomic_kinship(pd.DataFrame(counts, index=[f"L{each}" for each in range(count)]))


def genomic():
    kinship, rng = markers(2000), np.random.default_rng(1)
    matrix = kinship.to_numpy()
    data = pd.DataFrame({"gen": kinship.index, "y": matrix @ rng.normal(0, 0.7, 2000) + rng.normal(size=2000)})

    def job():
        return jb.fit("y ~ (1|gen)", data, kinship={"gen": kinship}).blups("gen")

    job()
    times = np.array([[common.timed(each)[0] for each in (job, lambda: np.linalg.eigh(matrix))] for _ in range(7)])
    with tempfile.TemporaryDirectory() as folder:
        np.concatenate([data["y"], matrix.ravel()]).tofile(f"{folder}/data")
        try:
            (gaston,) = common.in_r(f"""suppressMessages(library(gaston)); v <- readBin("{folder}/data", 0, 2001 * 2000)
                K <- matrix(v[-(1:2000)], 2000)
                cat(system.time(lmm.diago(v[1:2000], eigenK = eigen(K, TRUE), verbose = FALSE))[["elapsed"]])""") or [
                np.nan
            ]
        except subprocess.CalledProcessError:
            gaston = np.nan
    own, eigh = np.median(times, 0)
    return {
        "fit and blups, s": own,
        "eigh, s": eigh,
        "ratio": np.median(times[:, 0] / times[:, 1]),
        "gaston, s": gaston,
    }


def environments():
    kinship, rng = markers(884), np.random.default_rng(1)
    root = np.linalg.cholesky(kinship + 1e-8 * np.eye(884))
    effects = root @ (rng.normal(size=(884, 1)) * rng.uniform(0.4, 1.2, 24) + rng.normal(0, 0.5, (884, 24)))
    lines, sites = np.divmod(rng.choice(884 * 24, 12_354, replace=False), 24)
    data = pd.DataFrame(
        {"gen": kinship.index[lines], "env": sites, "y": effects[lines, sites] + rng.normal(size=12_354)}
    )
    options = {"kinship": {"gen": kinship}, "covariance": {"gen": "fa(1)"}}
    first, fit = common.timed(lambda: jb.fit("y ~ env + (0 + env|gen)", data, "env", **options))
    found = {"first fit, s": first, "iterations": fit.iterations, "converged": fit.converged}
    return found | {"blups, s": common.timed(lambda: fit.blups("gen"))[0], "peak, MB": common.peak_megabytes()}


def traits(folder):
    data = pd.read_csv(f"{folder}/simdata_rep.txt", sep=r"\s+", header=None).iloc[:, [0, 5, 6, 7, 8, 9, 10, 11]]
    data = data.set_axis(["animal", "farm", "sex", "year", *"abcd"], axis=1).replace(dict.fromkeys("abcd", 0), np.nan)
    formula = "cbind(a, b, c, d) ~ farm + sex + year + (1|animal) + (1|ide(animal))"
    options = {"factors": ["farm", "sex", "year"], "pedigree": {"animal": f"{folder}/simped.txt"}}
    first, fit = common.timed(lambda: jb.fit(formula, data, **options))
    found = {
        "first fit, s": first,
        "iterations": fit.iterations,
        "status": str(fit.status),
        "peak, MB": common.peak_megabytes(),
    }
    return found | {
        name: fit.covariance(name).to_numpy()[np.tril_indices(4)].round(3).tolist()
        for name in ("animal", "ide(animal)", "residual")
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only")
    parser.add_argument("--data")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jobs = {f"pedigree of {count:,}": lambda count=count: pedigree(count) for count in (10_000, 100_000)}
    jobs |= {"maternal": maternal, "single step": single_step}
    jobs |= {"genomic": genomic, "environments": environments} | (
        {"traits": lambda: traits(options.data)} if options.data else {}
    )
    if options.worker:
        print(json.dumps(jobs[options.worker]()))
        return
    common.describe_machine()
    for name in (name for name in jobs if name.startswith(options.only or "")):
        found = common.result_of(common.start_process(__file__, "--worker", name, "--data", options.data or ""))
        print(
            name,
            *(f"  {key}: {f'{value:.3g}' if isinstance(value, float) else value}" for key, value in found.items()),
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
