"""REML against the methods of Yates and Shah as ρ grows, on simulated trials of 7 treatments in 7 blocks of 3.

ρ is the ratio of the inter-block to the intra-block variance. The table gives the variance of a treatment difference
relative to that of the intra-block analysis, so a figure below 1 is a gain from recovering inter-block information.
"""

import numpy as np

import jaxblock as jb

BLOCK_SIZE = 3
rho = np.array([1, 2, 5, 10, 20])
result = jb.study(
    jb.layouts.bib(treatments=7, block_size=BLOCK_SIZE, seed=1),
    {"block": (rho - 1) / BLOCK_SIZE, "residual": 1},
    estimators=["reml", "yates", "shah", "known"],
    baseline="intra-block",
    replicates=20_000,
)

rows = result.table("efficiency")
rows = rows.assign(rho=1 + BLOCK_SIZE * rows["block_variance"], ratio=1 / rows["estimate"])
table = rows.pivot(index="rho", columns="estimator", values="ratio")
table["shah, exact"] = [float(jb.classical.shah_variance_ratio(each, p=6, e0=8, c=3.5)) for each in rho]
print(table.round(4))
print(f"Monte Carlo errors are up to {(rows['mc_error'] * rows['ratio'] ** 2).max():.4f}.")
