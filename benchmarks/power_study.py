"""A power study with Kenward-Roger tests on a 72-plot alpha design, beside lme4 with pbkrtest.

    python benchmarks/power_study.py [--sizes 1e4 1e5 1e6] [--r-replicates 200] [--device gpu] [--precision float32]

For each simulated trial, R refits the model and makes the F test, on one core; drawing and reading the data are not
timed. jaxblock also draws the trial, makes the t test of all 276 pairs, and summarises. Each size runs in a process of
its own, so that the peak memory is that size's. The two programs' p-values on the same trials are compared as well.

Ratios are to the faster of lmer and refit. The p-values are lmer's: in lme4 1.1-31, refit counts one fixed effect in
the REML criterion however many there are, and so gives other variances.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import ONE_THREAD, describe_machine, peak_megabytes, result_of, start_process, timed, unit_of_r

import jaxblock as jb

VARIANCES, EFFECT, PLOTS = {"block": 0.5, "residual": 1.0}, 2.0, 72
R_SCRIPT = """
suppressMessages({library(lme4); library(pbkrtest)})
book <- read.csv("book.csv", stringsAsFactors = TRUE)
responses <- as.matrix(read.table("responses.txt"))
book$y <- responses[1, ]
model <- suppressMessages(lmer(y ~ treatment + rep + (1 | block), book))
hypothesis <- diag(length(fixef(model)))[startsWith(names(fixef(model)), "treatment"), ]
test <- function(fit) KRmodcomp(suppressMessages(fit), hypothesis)$stats$p.value
afresh <- function(y) { book$y <- y; lmer(y ~ treatment + rep + (1 | block), book) }
invisible(c(test(model), test(refit(model, responses[1, ]))))
by_lmer <- system.time(p <- apply(responses, 1, function(y) test(afresh(y))))[["elapsed"]]
by_refit <- system.time(apply(responses, 1, function(y) test(refit(model, y))))[["elapsed"]]
write(c(by_lmer, by_refit, p), "result.txt", 1)
cat("lme4", format(packageVersion("lme4")), "with pbkrtest", format(packageVersion("pbkrtest")))
"""


def field_book():
    return jb.layouts.alpha(treatments=24, block_size=4, replicates=3, seed=1)


def measure(size, options):
    """Seconds of the first call, which compiles; then wall and CPU seconds, peak MB and the power at this size."""
    book, study = field_book(), jb.study  # imports are not timed
    first = timed(lambda: study(book, VARIANCES, effects=EFFECT, replicates=size, **options).table("f_power"))[0]
    start = time.process_time()
    wall, result = timed(lambda: jb.study(book, VARIANCES, effects=EFFECT, replicates=size, **options))
    cpu, power = time.process_time() - start, result.table("f_power").iloc[0]
    return first, wall, cpu, peak_megabytes(), power["estimate"], power["mc_error"]


def against_r(count, options):
    """R's seconds for one replicate, and a line that says what was run and how well it agrees."""
    book = field_book()
    response = {f"y{plot}": (lambda trial, plot=plot: trial.y[plot]) for plot in range(PLOTS)}
    fits = jb.study(book, VARIANCES, effects=EFFECT, replicates=count, statistics=response, keep=True, **options).fits
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        book.to_csv(folder / "book.csv", index=False)
        np.savetxt(folder / "responses.txt", fits[list(response)])
        (folder / "power.R").write_text(R_SCRIPT)
        environment = os.environ | ONE_THREAD
        run = subprocess.run(["Rscript", "power.R"], cwd=folder, env=environment, capture_output=True, text=True)
        if run.returncode:
            sys.exit(f"R failed. It needs lme4 and pbkrtest; --r-replicates 0 leaves it out.\n{run.stderr}")
        by_lmer, by_refit, *p_values = np.loadtxt(folder / "result.txt")
    # At a variance of zero jaxblock drops the term, and pbkrtest still allows for its uncertainty.
    gaps = np.abs(fits["p_value"] - p_values)[fits["block"] > 0]
    agreement = f"p-values differ by at most {gaps.max():.1e} in the {len(gaps)} trials with a positive block variance"
    times = f"{1e3 * by_lmer / count:.1f} ms a replicate by lmer and {1e3 * by_refit / count:.1f} ms by refit"
    return min(by_lmer, by_refit) / count, f"{run.stdout}: {times}, over {count}\n{agreement}"


JOBS = {"measure": measure, "against_r": against_r}


def in_new_process(job, *arguments):
    return result_of(start_process(__file__, "--job", json.dumps([job, *arguments])))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sizes", nargs="+", type=lambda text: int(float(text)), default=[10**4, 10**5, 10**6])
    parser.add_argument("--r-replicates", type=int, default=200, help="0 leaves R out")
    parser.add_argument("--device")
    parser.add_argument("--precision", default="float64")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.job:
        print(json.dumps(JOBS[given.job[0]](*given.job[1:])))
        return
    options, peer = {"device": given.device, "precision": given.precision, "progress": False}, np.nan
    if given.r_replicates and shutil.which("Rscript"):
        peer, line = in_new_process("against_r", given.r_replicates, options)
        print(line)
    else:
        print("R is left out, so there are no ratios.")
    print("replicates  first call s  seconds  µs each  CPU µs each  times R  by CPU time  peak MB  power")
    for size in given.sizes:
        first, wall, cpu, peak, power, error = in_new_process("measure", size, options)
        print(
            f"{size:10,}  {first:12.1f}  {wall:7.2f}  {1e6 * wall / size:7.1f}  {1e6 * cpu / size:11.1f}  "
            f"{peer * size / wall:7,.0f}  {peer * size / cpu:11,.0f}  {peak:7.0f}  {power:.4f} ± {error:.4f}",
            flush=True,
        )
    print(f"A whole R process for one trial's means takes {unit_of_r():.2f} s.")
    print(f"\n{given.precision} on", end=" ")
    describe_machine(given.device)  # last, since a process that has started JAX holds an accelerator's memory


if __name__ == "__main__":
    main()
