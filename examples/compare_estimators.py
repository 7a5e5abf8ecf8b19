"""REML against the methods of Yates and Shah as ρ grows, on simulated trials of 6 treatments in 15 blocks of 2.

ρ is the ratio of the inter-block to the intra-block variance. The table gives the variance of a treatment difference
relative to that of the intra-block analysis, so a figure below 1 is a gain from recovering inter-block information.
REML and Yates also use the inter-block error, which Shah leaves out. In a symmetric BIB design the three agree.
"""

import numpy as np

import jaxblock as jb

BLOCK_SIZE = 2
layout = jb.layouts.bib(treatments=6, block_size=BLOCK_SIZE, seed=1)
rho = np.array([1, 2, 5, 10, 20])
result = jb.study(
    layout,
    {"block": (rho - 1) / BLOCK_SIZE, "residual": 1},
    estimators=["reml", "yates", "shah", "known"],
    baseline="intra-block",
    replicates=20_000,
)

rows = result.table("efficiency")
rows = rows.assign(rho=1 + BLOCK_SIZE * rows["block_variance"], ratio=1 / rows["estimate"])
table = rows.pivot(index="rho", columns="estimator", values="ratio")
table["shah, exact"] = jb.classical.shah_verdict(layout).variance_ratio({"T1": 1, "T2": -1}, rho)
print(table.round(4))
print(f"Monte Carlo errors are up to {(rows['mc_error'] * rows['ratio'] ** 2).max():.4f}.")
