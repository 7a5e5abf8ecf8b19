"""Optimised layouts beside the best that odw and blocksdesign are known to give. Criteria come from dense matrices.

python benchmarks/layouts.py [seeds]

The spatial models and odw's figures are those of Brien's course notes. Compilation is counted in the first seed.
"""

import sys

import common
import numpy as np
import pandas as pd

import jaxblock as jb

RESIDUAL = "ar1(col):ar1(row) + nugget"
SPATIAL = {"ar1(col)": 0.4, "ar1(row)": 0.6, "nugget": 0.5, "residual": 1.0}


def indicators(book, term):
    codes = book.groupby(term.split(":"), observed=True).ngroup().to_numpy()
    return np.eye(codes.max() + 1)[codes]


def mean_variance(book, fixed, random=None):
    covariance = np.eye(len(book))
    if random:
        rows, cols = (np.abs(np.subtract.outer(*[book[name].to_numpy()] * 2)) for name in ("row", "col"))
        covariance = 0.5 * covariance + 0.6**rows * 0.4**cols
        covariance += sum(value * indicators(book, term) @ indicators(book, term).T for term, value in random.items())
    inverse, X, T = (
        np.linalg.inv(covariance),
        np.hstack([indicators(book, each) for each in fixed]),
        indicators(book, "treatment"),
    )
    projector = inverse - inverse @ X @ np.linalg.pinv(X.T @ inverse @ X, 1e-10) @ X.T @ inverse
    errors = np.linalg.pinv(T.T @ projector @ T, 1e-10)
    return 2 * (errors.trace() - errors.sum() / len(errors)) / (len(errors) - 1)


def six_replicates(seed):
    book = pd.DataFrame(np.ndindex(10, 15), columns=["row", "col"])
    book["rep"] = (3 * (book["row"] // 5) + book["col"] // 5).astype(str)
    book["treatment"] = book.sample(frac=1, random_state=seed).groupby("rep").cumcount()
    random = {"row": 2.5, "col": 1.0, "rep:row": 0.1, "rep:col": 0.1}
    formula = " + ".join(["~ treatment + rep", *(f"(1|{term})" for term in random)])
    found = jb.layouts.optimise(book, formula, random | SPATIAL, RESIDUAL, within="rep", seed=seed)
    return lambda: mean_variance(found, ["rep"], random)


def partially_replicated(seed, steps=None):
    found = jb.layouts.partially_replicated(treatments=576, repeated=144, rows=60, cols=12, seed=seed, steps=steps)
    return lambda: mean_variance(found, ["rep"], {"row": 0.5, "col": 0.1, "rep:col": 0.05})


def row_column(rows, cols, replicates):
    def job(seed):
        found = jb.layouts.row_column(treatments=rows * cols, rows=rows, cols=cols, replicates=replicates, seed=seed)
        return lambda: 2 / replicates / mean_variance(found, ["rep:row", "rep:col"])

    return job


JOBS = {
    "25 entries: A (odw 0.3707625)": six_replicates,
    "45 entries: efficiency factor (blocksdesign 0.670273)": row_column(5, 9, 3),
    "120 entries: efficiency factor (blocksdesign 0.737952)": row_column(10, 12, 2),
    "576 entries at random: A (about 2.87)": lambda seed: partially_replicated(seed, 0),
    "576 entries: A (odw 2.734068)": partially_replicated,
}

if __name__ == "__main__":
    common.describe_machine()
    for name, job in JOBS.items():
        runs = [common.timed(lambda: job(seed)) for seed in range(1, 1 + int((sys.argv[1:] or [3])[0]))]  # noqa: B023
        print(name, *(f"{criterion():.7f} in {seconds:.1f} s" for seconds, criterion in runs), sep="; ", flush=True)
