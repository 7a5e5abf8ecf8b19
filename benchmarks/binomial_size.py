"""How often the Wald test of treatments rejects a true hypothesis at 5%, in a simulated binomial block design."""

import numpy as np
import pandas as pd

import jaxblock as jb

TREATMENTS, BLOCKS, REPLICATES = 6, 4, 4000
BOOK = pd.DataFrame({"treatment": list("ABCDEF") * BLOCKS, "block": np.repeat(list("PQRS"), TREATMENTS)})


def size(trials, proportion, of_plots):
    """With a standard deviation of 0.5 between blocks, and `of_plots` that the analysis ignores."""
    rng = np.random.default_rng(0)
    eta = np.log(proportion / (1 - proportion)) + np.repeat(rng.normal(0, 0.5, (REPLICATES, BLOCKS)), TREATMENTS, 1)
    Y = rng.binomial(trials, 1 / (1 + np.exp(-eta - rng.normal(0, of_plots, eta.shape))))
    data = BOOK.assign(sick=np.arange(len(BOOK)) % 2, n=trials)
    design = jb.Design.from_formula("cbind(sick, n - sick) ~ treatment + (1|block)", data, family="binomial")
    return (jb.fit_batch(design, Y, anova="treatment").anova["treatment"].p_value < 0.05).mean()


if __name__ == "__main__":
    print("| plants a plot | proportion | standard deviation of plots | rejected |\n|---|---|---|---|")
    for case in [(50, 0.5, 0), (20, 0.3, 0), (5, 0.3, 0), (20, 0.05, 0), (20, 0.3, 0.5)]:
        print(f"| {' | '.join(map(str, case))} | {size(*case):.1%} |", flush=True)
