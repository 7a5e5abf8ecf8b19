"""How often the default fit of a spatial model with a nugget misses the best of a grid of starts. Fields are simulated.

python benchmarks/spatial_optimum.py [fields]
"""

import itertools
import sys

import jax
import numpy as np
import pandas as pd

import jaxblock as jb

ROWS, COLS = 20, 15


def field(seed):
    """A long-range and a short-range process, noise, and row and column effects, in random shares."""
    rng = np.random.default_rng(seed)

    def process(least, most):
        roots = []
        for size in (ROWS, COLS):
            lags = np.abs(np.subtract.outer(range(size), range(size)))
            roots.append(np.linalg.cholesky(rng.uniform(least, most) ** lags))
        return roots[0] @ rng.normal(size=(ROWS, COLS)) @ roots[1].T

    lines = rng.normal(size=(ROWS, 1)) + rng.normal(size=COLS)
    parts = [process(0.8, 0.99), process(-0.1, 0.6), rng.normal(size=(ROWS, COLS)), 0.5 * lines]
    return sum(share**0.5 * part for share, part in zip(rng.dirichlet(np.ones(4)), parts, strict=True)).ravel()


def main(count):
    jax.config.update("jax_enable_x64", True)
    plots = pd.DataFrame({"row": np.repeat(range(ROWS), COLS), "col": np.tile(range(COLS), ROWS)})
    responses = np.array([field(seed) for seed in range(count)])
    for formula in ("~ 1", "~ (1|row) + (1|col)"):
        design = jb.Design.from_formula(formula, plots, residual="ar1(col):ar1(row) + nugget")
        default, best = jb.fit_batch(design, responses), np.full(count, -np.inf)
        correlations = (-0.3, 0.2, 0.7, 0.97)
        for col, row, nugget in itertools.product(correlations, correlations, (0.1, 0.6)):
            start = {"ar1(col)": col, "ar1(row)": row, "nugget": nugget, "residual": 0.8 - nugget}
            found = jb.fit_batch(design, responses, start=start)
            best = np.fmax(best, np.where(found.converged, found.loglik, np.nan))
        gaps = best - default.loglik
        print(
            f"{formula}: of {count} fields, {(~default.converged).sum()} did not converge; {(gaps > 1e-4).sum()} end "
            f"below the best of 32 starts, {(gaps > 0.5).sum()} by more than 0.5, and the worst by {gaps.max():.2f}"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
