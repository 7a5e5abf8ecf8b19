"""Batches, warm and with compilation, beside lme-python and lme4 in the same run. All data are simulated.

python benchmarks/throughput.py [--device gpu] [--precision float32] [--scale 0.1] [--only alpha] [--fits 10000]
"""

import argparse
import os
import tempfile

import common
import numpy as np
import pandas as pd

COUNTS = {"alpha": 1_000_000, "lattice square": 500_000, "row-column": 50_000, "row-column, NaN": 50_000}
COUNTS |= {"own designs": 50_000, "alpha, holes": 200_000, "alpha, holes, means": 20_000}
# For these the peer fits afresh. For the others it refits a prepared model.
FRESH = ("own designs", "alpha, holes", "alpha, holes, means")
LOST = [3, 22, 41, 58, 77]  # of the row-column design: left out of its table, or NaN in every response
PEER_FITS, ROUNDS = 500, 3


def workload(name, count):
    """The fixed part, the random terms, the table and the responses; for "own designs", each fit's blocks too."""
    import jaxblock as jb

    if name.startswith("alpha") or name == "own designs":
        data, variances = common.alpha_trial().drop(columns="y"), {"block": 0.7}
    else:
        book = jb.layouts.lattice_square(treatments=16, replicates=5, seed=0)
        data, variances = book.assign(gen="G" + book["treatment"].astype(str)), {"row": 0.7, "col": 0.4}
        data = data[["gen", "rep", "row", "col"]]
        data = data.drop(index=LOST) if name == "row-column" else data
    if name != "own designs":
        responses = common.simulated(data, variances, count)
        if "holes" in name:
            responses[np.random.default_rng(1).random(responses.shape) < 0.05] = np.nan
        if "NaN" in name:
            responses[:, LOST] = np.nan
        return list(variances), data, responses, None
    # Within each replicate, plots fall into six blocks at random, so that blocks are unequal and no two designs alike.
    rng = np.random.default_rng(0)
    blocks = 6 * pd.factorize(data["rep"])[0] + rng.integers(0, 6, (count, len(data)))
    effects = np.take_along_axis(rng.normal(0, 0.7**0.5, (count, 18)), blocks, 1)
    return ["block"], data, effects + rng.standard_normal(blocks.shape), blocks


def formula(terms):
    return "y ~ gen + rep" + "".join(f" + (1|{term})" for term in terms)


def ours(name, count, device, precision):
    from jaxblock import Design, fit_batch

    terms, data, responses, blocks = workload(name, count)
    fixed = {column: pd.factorize(data[column])[0] for column in ("gen", "rep")}

    tables = {"means": "gen", "anova": "gen"} if "means" in name else {}

    def run():
        if blocks is None:
            design = Design.from_formula(formula(terms)[1:], data)
        else:
            design = Design.from_codes(fixed, {"block": blocks})
        return design, fit_batch(design, responses, device=device, precision=precision, **tables)

    before = common.peak_megabytes()
    first, (design, batch) = common.timed(run)
    extra = common.peak_megabytes() - before
    facts = {"first": first, "extra": extra, "algebra": design.algebra, "failed": int((~batch.converged).sum())}
    matrix = np.linalg.svd(np.ones((1, 72)))[2][:46].T.copy()  # as many columns as the alpha design has contrasts
    if name == "alpha":
        parts = np.array_split(responses, max(count // 2048, 1))
        facts["floor"] = 1e6 * common.median_time(lambda: [(part @ matrix)[0, 0] for part in parts]) / count
    facts["variances"] = batch.variances[:PEER_FITS].tolist()
    common.serve(facts, lambda: 1e6 * common.timed(run)[0] / count)


def peer(name, count):
    import lme_python
    import polars as pl

    terms, data, responses, blocks = workload(name, count)
    table = pl.DataFrame({column: data[column].tolist() for column in data}).with_columns(y=responses[0])
    if name not in FRESH:
        kept = ~np.isnan(responses[0])
        prepared = lme_python.prepare_lmer(formula(terms), table.filter(kept))
        jobs = [lambda y=y: prepared.fit(y=y) for y in np.ascontiguousarray(responses[:PEER_FITS, kept])]
    elif blocks is None:
        tables = [table.with_columns(y=y).filter(~np.isnan(y)) for y in responses[:PEER_FITS]]
        jobs = [lambda table=table: lme_python.lmer(formula(terms), table) for table in tables]
    else:
        tables = [
            table.with_columns(y=y, block=row.astype(str))
            for y, row in zip(responses[:PEER_FITS], blocks, strict=False)
        ]
        jobs = [lambda table=table: lme_python.lmer(formula(terms), table) for table in tables]
    found = [{row[0]: row[3] for row in job().var_corr} for job in jobs]
    facts = {"variances": [[fit[term] for term in (*terms, "Residual")] for fit in found]}
    common.serve(facts, lambda: 1e6 * common.timed(lambda: [job().sigma2 for job in jobs])[0] / len(jobs))


def lme4(name):
    terms, data, responses, blocks = workload(name, 200)
    call = "refit(fit, Y[, i])" if blocks is None else "lmer(model, transform(d, y = Y[, i], block = B[, i]))"
    call = "lmer(model, transform(d, y = Y[, i]))" if "holes" in name else call
    with tempfile.TemporaryDirectory() as folder:
        data.assign(y=responses[0]).to_csv(f"{folder}/d.csv", index=False)
        pd.DataFrame(responses.T).to_csv(f"{folder}/Y", sep=" ", na_rep="NA", header=False, index=False)
        np.savetxt(f"{folder}/B", np.zeros((1, 1)) if blocks is None else blocks.T)
        seconds = common.in_r(f"""suppressMessages(library(lme4)); setwd("{folder}"); model <- {formula(terms)}
            d <- read.csv("d.csv"); Y <- as.matrix(read.table("Y")); B <- as.matrix(read.table("B"))
            fit <- lmer(model, d)
            cat(system.time(for (i in 1:200) suppressMessages({call}))[["elapsed"]])""")
    return np.nan if seconds is None else 1e6 * seconds[0] / 200


def compare(name, count, arguments, with_lme4):
    """Ours and the peer take turns, so that a machine whose speed drifts favours neither."""
    own = common.Worker(*arguments, "--worker", "ours")
    peers = [
        common.Worker(*arguments, "--worker", "peer", environment=common.ONE_THREAD) for _ in range(os.cpu_count())
    ]
    variances = np.array(own.facts["variances"])
    gaps = np.abs(variances - peers[0].facts["variances"]).max(1) / variances.sum(1)
    if np.median(gaps) > 1e-3:
        raise SystemExit(f"{name}: the answers differ from the peer's, by {np.median(gaps):.2g} in the median")
    rounds = []
    for _ in range(ROUNDS):
        alone = [own.ask().answer(), peers[0].ask().answer()]
        rounds.append([*alone, 1 / sum(1 / each.answer() for each in [each.ask() for each in peers])])
    for each in (own, *peers):
        each.process.communicate()
    mine, single, together = np.transpose(rounds)
    return {
        "fits": count,
        "algebra": own.facts["algebra"],
        "jaxblock, µs a fit": np.median(mine),
        "floor, µs": own.facts.get("floor", np.nan),
        "lme-python on one thread, µs": np.median(single),
        "ratio": np.median(single / mine),
        "range of the rounds": f"{min(single / mine):.3g} to {max(single / mine):.3g}",
        "ratio with compilation": np.median(single) * count / 1e6 / own.facts["first"],
        "that on all cores": np.median(together) * count / 1e6 / own.facts["first"],
        "first call, s": own.facts["first"],
        "ratio to lme-python on all cores": np.median(together / mine),
        "ratio to lme4": lme4(name) / np.median(mine) if with_lme4 else np.nan,
        "compilation, s": own.facts["first"] - np.median(mine) * count / 1e6,
        "memory beyond the input, MB": own.facts["extra"],
        "not converged": own.facts["failed"],
        "median gap to the peer's variances": np.median(gaps),
        f"gaps above 1e-3, of {PEER_FITS}": int((gaps > 1e-3).sum()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device")
    parser.add_argument("--precision", default="float64")
    parser.add_argument("--scale", type=float, default=1.0, help="of the numbers of fits")
    parser.add_argument("--fits", type=int, default=0, help="the same number for every kind of work")
    parser.add_argument("--only", choices=COUNTS)
    parser.add_argument("--worker", choices=["ours", "peer"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    counts = {name: options.fits or max(int(count * options.scale), PEER_FITS) for name, count in COUNTS.items()}
    if options.worker == "peer":
        peer(options.only, counts[options.only])
    elif options.worker:
        ours(options.only, counts[options.only], options.device, options.precision)
    else:
        arguments = [__file__, "--fits", options.fits, "--scale", options.scale, "--precision", options.precision]
        arguments += ["--device", options.device] if options.device else []
        names = [options.only] if options.only else COUNTS
        rows = pd.DataFrame(
            {name: compare(name, counts[name], [*arguments, "--only", name], not options.fits) for name in names}
        )
        print(rows.map(lambda cell: f"{cell:.5g}" if isinstance(cell, float) else cell).to_string())
        common.describe_machine(options.device)  # last, since starting JAX takes hold of an accelerator's memory


if __name__ == "__main__":
    main()
