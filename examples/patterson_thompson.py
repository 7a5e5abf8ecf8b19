"""Tables 2 and 3 of Patterson and Thompson (1971), from their Table 1: data of Cunningham and Henderson (1968)."""

import pandas as pd

import jaxblock as jb

yields = {
    ("B1", "T1"): [3, 2],
    ("B1", "T2"): [2, 3],
    ("B2", "T1"): [2, 3, 5, 6, 7],
    ("B2", "T2"): [8, 8, 9],
    ("B3", "T1"): [3],
    ("B3", "T2"): [4, 4, 3, 2, 5],
}
data = pd.DataFrame(
    [(*cell, y) for cell, values in yields.items() for y in values], columns=["block", "treatment", "y"]
)
formula = "y ~ treatment + (1 | block)"

fit = jb.fit(formula, data, solver="fisher")
cycles = jb.classical.scoring_cycles(fit, start=1.0, cycles=4)
cycles[["f12", "f22"]] *= 10
print("Table 2. Fisher's scoring from gamma = 1")
print(cycles.rename(columns={"f12": "10 f12", "f22": "10 f22"}).T.to_string(float_format="{:.4f}".format))

print('\nThe same cycles, as solver="fisher" records them')
history = fit.history.assign(gamma=lambda steps: steps["block"] / steps["residual"])
print(history.loc[1:4, ["residual", "gamma"]].T.to_string(float_format="{:.4f}".format))

methods = {
    "Analysis of variance": "yates",
    "Method I (maximum likelihood)": "ml",
    "Method II (Cunningham-Henderson)": "cunningham-henderson",
    "Method III (REML)": "reml",
}
rows = {}
for title, method in methods.items():
    block, residual = jb.fit(formula, data, method=method).variances
    rows[title] = {"sigma2": residual, "gamma": block / residual}
print("\nTable 3. Comparison of estimates")
print(pd.DataFrame(rows).T.to_string(float_format="{:.4f}".format))
print("\nThe paper prints 2.3518 and 1.0652 for method I, which is a little short of the maximum.")
