"""Warm throughput, from NumPy in to NumPy out, beside lme-python and lme4 in the same run. All data are simulated.

python benchmarks/throughput.py [--device gpu] [--precision float32] [--scale 0.1] [--only alpha]
"""

import argparse
import json
import os
import tempfile

import common
import numpy as np
import pandas as pd

TARGETS = {"alpha": 400, "lattice square": 250, "row-column": 15, "own designs": 30}
COUNTS = {"alpha": 1_000_000, "lattice square": 500_000, "row-column": 50_000, "own designs": 50_000}
PEER_FITS = 1500


def workload(name, count):
    """The fixed part, the random terms, the table and the responses; for "own designs", each fit's blocks too."""
    import jaxblock as jb

    if name in ("alpha", "own designs"):
        data, variances = common.alpha_trial().drop(columns="y"), {"block": 0.7}
    else:
        book = jb.layouts.lattice_square(treatments=16, replicates=5, seed=0)
        data, variances = book.assign(gen="G" + book["treatment"].astype(str)), {"row": 0.7, "col": 0.4}
        data = data[["gen", "rep", "row", "col"]]
        data = data.drop(index=[3, 22, 41, 58, 77]) if name == "row-column" else data
    if name != "own designs":
        return list(variances), data, common.simulated(data, variances, count), None
    # Within each replicate, plots fall into six blocks at random, so that blocks are unequal and no two designs alike.
    rng = np.random.default_rng(0)
    blocks = 6 * pd.factorize(data["rep"])[0] + rng.integers(0, 6, (count, len(data)))
    effects = np.take_along_axis(rng.normal(0, 0.7**0.5, (count, 18)), blocks, 1)
    return ["block"], data, effects + rng.standard_normal(blocks.shape), blocks


def formula(terms):
    return "y ~ gen + rep" + "".join(f" + (1|{term})" for term in terms)


def ours(name, count, device, precision):
    import jaxblock as jb

    terms, data, responses, blocks = workload(name, count)
    fixed = {column: pd.factorize(data[column])[0] for column in ("gen", "rep")}

    def run():
        if blocks is None:
            design = jb.Design.from_formula(formula(terms)[1:], data)
        else:
            design = jb.Design.from_codes(fixed, {"block": blocks})
        return design, jb.fit_batch(design, responses, device=device, precision=precision)

    before = common.peak_megabytes()
    first, (design, batch) = common.timed(run)
    extra = common.peak_megabytes() - before
    warm = common.median_time(run)
    result = {"us": 1e6 * warm / count, "compile": first - warm, "extra": extra, "algebra": design.algebra}
    result |= {"failed": int((~batch.converged).sum()), "variances": batch.variances[:PEER_FITS].tolist()}
    if name == "alpha":
        matrix = np.linalg.svd(np.ones((1, 72)))[2][:46].T.copy()  # as many columns as there are error contrasts
        parts = np.array_split(responses, max(count // 2048, 1))
        result["floor"] = 1e6 * common.median_time(lambda: [(part @ matrix)[0, 0] for part in parts]) / count
    return result


def peer(name, count):
    import lme_python
    import polars as pl

    terms, data, responses, blocks = workload(name, count)
    table = pl.DataFrame({column: data[column].tolist() for column in data}).with_columns(y=responses[0])
    if blocks is None:
        prepared = lme_python.prepare_lmer(formula(terms), table)
        jobs = [lambda y=y: prepared.fit(y=y) for y in responses[:PEER_FITS]]
    else:
        tables = [
            table.with_columns(y=y, block=row.astype(str))
            for y, row in zip(responses[:PEER_FITS], blocks, strict=False)
        ]
        jobs = [lambda table=table: lme_python.lmer(formula(terms), table) for table in tables]
    found = [{row[0]: row[3] for row in job().var_corr} for job in jobs]
    seconds = common.median_time(lambda: [job().sigma2 for job in jobs], 3)
    return {
        "us": 1e6 * seconds / len(jobs),
        "variances": [[fit[term] for term in (*terms, "Residual")] for fit in found],
    }


def lme4(name):
    terms, data, responses, blocks = workload(name, 200)
    call = "refit(fit, Y[, i])" if blocks is None else "lmer(model, transform(d, y = Y[, i], block = B[, i]))"
    with tempfile.TemporaryDirectory() as folder:
        data.assign(y=responses[0]).to_csv(f"{folder}/d.csv", index=False)
        np.savetxt(f"{folder}/Y", responses.T)
        np.savetxt(f"{folder}/B", np.zeros((1, 1)) if blocks is None else blocks.T)
        seconds = common.in_r(f"""suppressMessages(library(lme4)); setwd("{folder}"); model <- {formula(terms)}
            d <- read.csv("d.csv"); Y <- as.matrix(read.table("Y")); B <- as.matrix(read.table("B"))
            fit <- lmer(model, d)
            cat(system.time(for (i in 1:200) suppressMessages({call}))[["elapsed"]])""")
    return np.nan if seconds is None else 1e6 * seconds[0] / 200


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device")
    parser.add_argument("--precision", default="float64")
    parser.add_argument("--scale", type=float, default=1.0, help="of the numbers of fits")
    parser.add_argument("--only", choices=TARGETS)
    parser.add_argument("--worker", choices=["ours", "peer"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    counts = {name: max(int(count * options.scale), PEER_FITS) for name, count in COUNTS.items()}
    if options.worker:
        name = options.only
        print(
            json.dumps(
                peer(name, counts[name])
                if options.worker == "peer"
                else ours(name, counts[name], options.device, options.precision)
            )
        )
        return
    common.describe_machine(options.device)
    rows = {}
    for name in [options.only] if options.only else TARGETS:
        arguments = [__file__, "--only", name, "--scale", options.scale, "--precision", options.precision]
        arguments += ["--device", options.device] if options.device else []
        own = common.result_of(common.start_process(*arguments, "--worker", "ours"))
        peers = {}
        for cores in {1, os.cpu_count()}:
            started = [
                common.start_process(*arguments, "--worker", "peer", environment=common.ONE_THREAD)
                for _ in range(cores)
            ]
            peers[cores] = [common.result_of(process) for process in started]
        one, together = peers[1][0], 1 / sum(1 / each["us"] for each in peers[os.cpu_count()])
        gaps = np.abs(np.subtract(own["variances"], one["variances"])).max(1) / np.sum(own["variances"], 1)
        if np.median(gaps) > 1e-3:
            raise SystemExit(f"{name}: the answers differ from the peer's, by {np.median(gaps):.2g} in the median")
        rows[name] = {
            "fits": counts[name],
            "algebra": own["algebra"],
            "jaxblock, µs a fit": own["us"],
            "floor, µs": own.get("floor", np.nan),
            "lme-python on one thread, µs": one["us"],
            "ratio": one["us"] / own["us"],
            "target": TARGETS[name],
            "ratio to lme-python on all cores": together / own["us"],
            "ratio to lme4": lme4(name) / own["us"],
            "compilation, s": own["compile"],
            "memory beyond the input, MB": own["extra"],
            "not converged": own["failed"],
            "median gap to the peer's variances": np.median(gaps),
            f"gaps above 1e-3, of {PEER_FITS}": int((gaps > 1e-3).sum()),
        }
    print(pd.DataFrame(rows).map(lambda cell: f"{cell:.4g}" if isinstance(cell, float) else cell).to_string())


if __name__ == "__main__":
    main()
