"""One to three factors over the 103 environments of agridat's george.wheat, each in a process of its own.

python benchmarks/factor_analytic.py FOLDER
"""

import json
import sys

import common
import pandas as pd


def first_fit(folder, rank):
    import jaxblock as jb

    plots, run = pd.read_table(f"{folder}/george.wheat.tsv").dropna(subset="yield"), jb.fit
    plots = plots.assign(env=plots["year"].astype(str) + plots["loc"], y=plots["yield"] / 1000)
    cells = plots.groupby(["gen", "env"])["y"].agg(y="mean", plots="size").reset_index()
    options = {"weights": cells["plots"] / 0.25, "hold": {"residual": 1}, "covariance": {"gen": f"fa({rank})"}}
    seconds, fit = common.timed(lambda: run("y ~ env + (0 + env|gen)", cells, **options))
    return seconds, fit.reml_criterion, common.peak_megabytes()


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(first_fit(*sys.argv[1:])))
        sys.exit()
    common.describe_machine()
    unit = common.unit_of_r()
    for rank in "123":
        seconds, criterion, peak = common.result_of(common.start_process(__file__, sys.argv[1], rank))
        print(
            f"fa({rank}): criterion {criterion:.3f}, {seconds:.1f} s, {seconds / unit:.1f} R, {peak:.0f} MB", flush=True
        )
