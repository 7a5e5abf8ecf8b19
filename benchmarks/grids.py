"""Times power studies of many layouts, each as the first work of a new process.

    python benchmarks/grids.py [complete] [holes] [binomial] [ordinal]

"first" starts from an empty cache. "next" is another process with that cache, on other layouts of about the same sizes.
"warm" repeats that study. The unit R is the time that Rscript takes to load lmerTest and emmeans, fit one simulated
alpha design and print its means. Without R, times are in seconds alone.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from common import median_time, start_process, timed

STUDIES = ("complete", "holes", "binomial", "ordinal")
TREATMENTS = {"first": (12, 20, 24), "next": (16, 20, 24)}
BLOCKS = {"first": (3, 4, 5, 6, 8, 10), "next": (4, 5, 6, 7, 9, 10)}
IN_R = """suppressMessages({library(lmerTest); library(emmeans)}); d <- read.csv(commandArgs(TRUE)[1])
d[1:3] <- lapply(d[1:3], factor); print(emmeans(lmer(y ~ treatment + rep + (1|rep:block), d), "treatment"))"""


def arguments_of(name, process):
    import jaxblock as jb

    seed = int(process == "next")
    if name in ("complete", "holes"):
        sizes = [(v, r) for v in TREATMENTS[process] for r in (2, 3, 4, 5)]
        books = [jb.layouts.alpha(treatments=v, block_size=4, replicates=r, seed=seed) for v, r in sizes]
        truth = {"variances": {"block": [0.3, 1], "residual": 1}, "effects": [2, 3]}
        return {"layouts": books, "missing": 0.05 if name == "holes" else 0, "replicates": 1000, **truth}
    model = {"formula": "~ treatment + (1|block)", "effects": [0.5]}
    if name == "ordinal":
        book = jb.layouts.complete_blocks(treatments=2, replicates=4 + seed, seed=seed)
        truth = {"variances": {"block": 0.3, "gap[2]": 1.5}, "family": "ordinal(3)"}
        return {"layouts": book, "replicates": 500, **model, **truth}
    books = [jb.layouts.complete_blocks(treatments=5, replicates=r, seed=seed).assign(n=30) for r in BLOCKS[process]]
    truth = {"variances": {"block": 0.3}, "family": "binomial", "weights": "n", "mean": -1}
    return {"layouts": books, "replicates": 1000, **model, **truth}


def twice(name, process):
    import jaxblock as jb

    study, arguments = jb.study, arguments_of(name, process)
    return [timed(lambda: study(progress=False, **arguments))[0] for _ in range(2)]


def seconds_of(name):
    with tempfile.TemporaryDirectory() as folder:
        first, later = (
            json.loads(
                start_process(__file__, "--run", name, each, environment={"JAXBLOCK_CACHE": folder}).communicate()[0]
            )
            for each in TREATMENTS
        )
    return first[0], *later


def unit():
    import numpy as np

    import jaxblock as jb

    book = jb.layouts.alpha(treatments=24, block_size=4, replicates=3, seed=1)[["treatment", "rep", "block"]]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trial.csv"
        book.assign(y=np.random.default_rng(0).normal(size=len(book))).to_csv(path, index=False)
        return median_time(lambda: subprocess.run(["Rscript", "-e", IN_R, path], capture_output=True, check=True), 3)


def main(names):
    in_r = unit() if shutil.which("Rscript") else None
    print("R is not installed\n" if in_r is None else f"R = {in_r:.2f} s\n")
    print("| study | first | next | warm |\n|---|---|---|---|")
    for name in names:
        cells = (f"{each:.1f} s" + (f", {each / in_r:.1f} R" if in_r else "") for each in seconds_of(name))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        print(json.dumps(twice(*sys.argv[2:])))
    else:
        main(sys.argv[1:] or STUDIES)
