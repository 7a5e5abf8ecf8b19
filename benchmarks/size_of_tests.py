"""How often tests of treatments reject a true hypothesis at 5%, in simulated binomial block designs.

The bootstrap and the randomisation test are those of `Fit.anova`, with 99 draws for each of 300 trials.
"""

import warnings

import numpy as np
import pandas as pd

import jaxblock as jb

TREATMENTS, BLOCKS, REPLICATES = 6, 4, 4000
RESAMPLED, DRAWS = 300, 99
FORMULA = "cbind(sick, n - sick) ~ treatment + (1|block)"
BOOK = pd.DataFrame({"treatment": list("ABCDEF") * BLOCKS, "block": np.repeat(list("PQRS"), TREATMENTS)})


def p_value(fit, **test):
    try:
        return fit.anova(replicates=DRAWS, **test)["p_value"].iloc[0]
    except jb.JaxblockError:  # an infinite effect has no randomisation test, and so is not rejected
        return np.nan


def sizes(trials, proportion, of_plots):
    """With a standard deviation of 0.5 between blocks, and `of_plots` that the analysis ignores."""
    rng = np.random.default_rng(0)
    eta = np.log(proportion / (1 - proportion)) + np.repeat(rng.normal(0, 0.5, (REPLICATES, BLOCKS)), TREATMENTS, 1)
    Y = rng.binomial(trials, 1 / (1 + np.exp(-eta - rng.normal(0, of_plots, eta.shape))))
    data = BOOK.assign(sick=np.arange(len(BOOK)) % 2, n=trials)
    design = jb.Design.from_formula(FORMULA, data, family="binomial")
    wald = jb.fit_batch(design, Y, anova="treatment").anova["treatment"].p_value
    resampled = []
    for seed, y in enumerate(Y[:RESAMPLED]):
        fit = jb.fit(FORMULA, data.assign(sick=y), family="binomial")
        tests = ({"test": "bootstrap"}, {"test": "randomisation", "within": "block"})
        resampled.append([p_value(fit, seed=seed, **each) for each in tests])
    return [(each <= 0.05).mean() for each in (wald, *np.transpose(resampled))]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jb.JaxblockWarning)
    print(
        "| plants a plot | proportion | s.d. of plots | Wald | bootstrap | randomisation |\n|---|---|---|---|---|---|"
    )
    for case in [(20, 0.3, 0), (20, 0.05, 0), (20, 0.3, 0.5)]:
        cells = [*map(str, case), *(f"{each:.1%}" for each in sizes(*case))]
        print(f"| {' | '.join(cells)} |", flush=True)
