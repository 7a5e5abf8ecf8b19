"""This checkout beside another, such as the last release, in turn and warm. All data are simulated.

python benchmarks/against_checkout.py path/to/other/checkout
"""

import sys
from pathlib import Path

import common
import numpy as np
import pandas as pd
import throughput

ROUNDS = 7


def job_of(name):
    import jaxblock as jb

    if name == "power study":
        layout = jb.layouts.alpha(treatments=24, block_size=4, replicates=3, seed=1)
        return lambda: jb.study(layout, {"block": 0.5, "residual": 1}, effects=2.0, replicates=50_000)
    terms, data, responses, blocks = throughput.workload(name, throughput.COUNTS[name] // 4)
    if blocks is None:
        return lambda: jb.fit_batch(jb.Design.from_formula(throughput.formula(terms)[1:], data), responses)
    fixed = {column: pd.factorize(data[column])[0] for column in ("gen", "rep")}
    return lambda: jb.fit_batch(jb.Design.from_codes(fixed, {"block": blocks}), responses)


def main(other):
    common.describe_machine()
    for name in ("alpha", "lattice square", "row-column", "own designs", "power study"):
        checkouts = (Path(__file__).resolve().parents[1], other)
        workers = [
            common.Worker(__file__, "--serve", name, environment={"PYTHONPATH": str(each)}) for each in checkouts
        ]
        times = np.array([[worker.ask().answer() for worker in workers] for _ in range(ROUNDS)])
        for worker in workers:
            worker.process.communicate()
        ratios = times[:, 0] / times[:, 1]
        print(
            f"{name}: {np.median(ratios):.2f} of the other's time ({ratios.min():.2f} to {ratios.max():.2f})",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        job = job_of(sys.argv[2])
        job()
        common.serve({}, lambda: common.timed(job)[0])
    else:
        main(sys.argv[1])
