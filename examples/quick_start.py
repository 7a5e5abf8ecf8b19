"""Analyses Yates's oats trial from its file, then refits a million responses that are simulated from that fit.

oats.csv holds the figures of Yates (1935), "Complex experiments", as given in the R package nlme: three varieties on
the whole plots of six blocks, and four rates of nitrogen on the subplots.
"""

import time
from pathlib import Path

import numpy as np

import jaxblock as jb

fit = jb.fit("yield ~ variety + nitro + (1 | block/variety)", Path(__file__).with_name("oats.csv"), factors="nitro")
print(fit, fit.anova().round(4), fit.means("nitro", letters=True).round(1), sep="\n\n")

responses = fit.simulate(1_000_000)
start = time.perf_counter()
batch = jb.fit_batch(fit.design, responses)
print(f"\n{batch}\nin {time.perf_counter() - start:.1f} s, with compilation.")
print("The middle 95% of their block variances:", np.quantile(batch.variances[:, 0], [0.025, 0.975]).round(1))
