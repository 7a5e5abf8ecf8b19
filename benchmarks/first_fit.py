"""One 72-plot trial: a whole process that prints Kenward-Roger means, and a warm fit, each beside R. Simulated data.

python benchmarks/first_fit.py
"""

import subprocess
import sys
import tempfile

import common
import numpy as np

import jaxblock as jb

FORMULA = "y ~ gen + rep + (1 | rep:block)"


def main():
    common.describe_machine()
    data = common.alpha_trial()
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(f"{folder}/trial.csv", index=False)
        job = f"print(jb.fit({FORMULA!r}, '{folder}/trial.csv').means('gen'))"

        def process(setup=""):
            subprocess.run(
                [sys.executable, "-c", f"import jaxblock as jb; {setup}{job}"], check=True, capture_output=True
            )

        read = f'd <- read.csv("{folder}/trial.csv")'
        script = f"""suppressMessages({{library(lmerTest); library(emmeans)}}); {read}
            means <- summary(emmeans(lmer({FORMULA}, d), "gen", lmer.df = "kenward-roger"))
            print(means); cat(means$SE)"""
        errors = common.in_r(script)
        cached = f"jb.enable_cache('{folder}/cache'); "
        process(cached)
        jobs = (process, lambda: process(cached), lambda: common.in_r(script))
        cold, kept, in_r = np.median([[common.timed(each)[0] for each in jobs] for _ in range(7)], 0)
        warm_r = common.in_r(f"""suppressMessages(library(lme4)); {read}; fit <- lmer({FORMULA}, d)
            cat(system.time(for (i in 1:200) lmer({FORMULA}, d))[["elapsed"]] / 200)""")
    own = jb.fit(FORMULA, data).means("gen")["std_error"]
    warm = common.median_time(lambda: [jb.fit(FORMULA, data).variances for _ in range(40)]) / 40
    print(f"whole process: {cold:.2f} s, or {kept:.2f} s with the compilation cache\nwarm fit: {1e3 * warm:.1f} ms")
    if errors is not None:
        np.testing.assert_allclose(np.sort(own), np.sort(errors), rtol=1e-4)
        print(
            f"Rscript with lmerTest and emmeans: {in_r:.2f} s; ours takes {cold / in_r:.2f} times as long (target: 2)"
        )
        print(f"warm lmer: {1e3 * warm_r[0]:.1f} ms; ours takes {warm / warm_r[0]:.2f} times as long (target: 1)")


if __name__ == "__main__":
    main()
