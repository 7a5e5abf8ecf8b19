"""Fits the trial in Table 1 of Patterson and Thompson (1971), then a million simulated responses on its design."""

import time

import jax
import numpy as np

import jaxblock as jb

trial = {
    "block": list("AAAABBBBBBBBCCCCCC"),
    "treatment": list("112211111222122222"),
    "y": [3, 2, 2, 3, 2, 3, 5, 6, 7, 8, 8, 9, 3, 4, 4, 3, 2, 5],
}
fit = jb.fit("y ~ treatment + (1 | block)", trial)
print(fit, fit.means("treatment"), sep="\n\n")
print(f"\nVariance ratio: {fit.components.loc['block', 'ratio']:.4f}\n")

responses = np.asarray(jb.simulate(jax.random.key(0), fit.design, fit.variances, size=1_000_000))
jb.fit_batch(fit.design, responses[:50_000])  # compiles
start = time.perf_counter()
batch = jb.fit_batch(fit.design, responses)
print(f"{batch}\nin {time.perf_counter() - start:.1f} s.")
print("The middle 95% of their block variances:", np.quantile(batch.variances[:, 0], [0.025, 0.975]).round(2))
