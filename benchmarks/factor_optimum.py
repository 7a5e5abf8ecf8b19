"""How far the default factor-analytic fit ends below the best of 20 random starts, on series from agridat.

python benchmarks/factor_optimum.py FOLDER
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxblock as jb

STARTS = 20
SERIES = {  # the columns of the entries, the environments and the response
    "besag.met": ("gen", ["county"], "yield"),
    "yan.winterwheat": ("gen", ["env"], "yield"),
    "lin.superiority": ("gen", ["loc"], "yield"),
    "digby.jointregression": ("gen", ["env"], "yield"),
    "vaneeuwijk.fusarium": ("gen", ["year", "strain"], "y"),
}


def shortfall(folder, name, rank):
    gen, places, response = SERIES[name]
    plots = pd.read_table(f"{folder}/{name}.tsv").dropna(subset=response)
    plots = plots.assign(gen=plots[gen], env=plots[places].astype(str).agg(":".join, axis=1))
    cells = plots.groupby(["gen", "env"])[response].mean().reset_index(name="y")
    variance = cells.groupby("env")["y"].var().mean()
    options = {"hold": {"residual": variance / 20}, "covariance": {"gen": f"fa({rank})"}}

    def fitted(start):
        return jb.fit("y ~ env + (0 + env|gen)", cells, start=start, **options)

    usual, rng = fitted(None), np.random.default_rng(0)
    names = [each for each in usual.parameters.index if "loading" in each]
    starts = rng.normal(0, (variance / 2) ** 0.5, (STARTS, len(names)))
    others = [fitted(dict(zip(names, each, strict=True))).loglik for each in starts]
    return cells["env"].nunique(), np.ptp(others), max(max(others) - usual.loglik, 0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jb.JaxblockWarning)
    print("| series | factors | environments | range of the 20 | default below the best |\n|---|---|---|---|---|")
    for name in SERIES:
        for rank in (1, 2):
            print(
                "| {} | {} | {} | {:.3f} | {:.3f} |".format(name, rank, *shortfall(sys.argv[1], name, rank)), flush=True
            )
