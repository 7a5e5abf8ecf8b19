"""Makes a random layout and one that is optimal for a spatial model, draws both, and compares them by simulation.

All data are simulated. The picture is written to layouts.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxblock as jb

MODEL = {"formula": "~ treatment + rep", "residual": "ar1(col):ar1(row)"}
PARAMETERS = {"ar1(col)": 0.6, "ar1(row)": 0.8, "residual": 1.0}

# Twelve entries in three replicates, each of two rows of six plots.
random = jb.layouts.complete_blocks(treatments=12, replicates=3, seed=1)
random["row"], random["col"] = np.divmod(np.arange(36), 6)
optimal = jb.layouts.optimise(random, parameters=PARAMETERS, within="rep", seed=1, **MODEL)
layouts = {"random": random, "optimal": optimal}

figure, axes = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
for ax, (name, book) in zip(axes, layouts.items(), strict=True):
    criterion = jb.layouts.evaluate(book, parameters=PARAMETERS, **MODEL).criterion
    print(f"{name}: the mean variance of a difference is {criterion:.3f}")
    jb.plots.field_map(book, block="rep", label="treatment", ax=ax)
    ax.set_title(name, loc="left")
figure.savefig("layouts.png")

# The correlations are estimated afresh in every simulated trial.
result = jb.study(layouts, PARAMETERS, effects={"spread": np.linspace(-0.5, 0.5, 12)}, replicates=1000, **MODEL)
for statistic in ("f_power", "t_power", "accuracy", "best_picked"):
    print(f"\n{statistic}")
    print(result.table(statistic).set_index("layout")[["estimate", "mc_error"]].round(3))
